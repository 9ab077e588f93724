"""Warn where an answer would differ if the model knew which rows belong to one subject."""

import numpy as np

from parasurv.core.family import Specification
from parasurv.runtime.errors import listed, warn


def warn_without_id(spec: Specification, harm: str) -> None:
    """Say what goes wrong if the rows, which seem to continue one another, really do."""
    if spec.seems_cut:
        warn(
            f"These start-stop rows seem to continue one another, but each is taken for a subject "
            f"of its own, so {harm}. Name the subjects with id=, as in from_formula(..., id='id')."
        )


def warn_of_penalty(spec: Specification) -> None:
    """Warn that a penalty is measured against rows."""
    warn_without_id(spec, "the penalty's strength and the columns' scales depend on the cuts")


def warn_of_mixing(spec: Specification) -> None:
    """Warn of a frailty or a cure that is not conditioned on the right past."""
    if not (spec.family.mixings and spec.sample.enters_late and spec.has_rows):
        return
    data = spec.rows("Fitting").counted()
    if data.groups is None or data.group_labels is None:
        warn_without_id(spec, "each row gets a frailty or a chance of cure of its own")
    elif len(late := np.setdiff1d(data.groups, data.groups[data.surv.start == 0])):
        warn(
            f"The first row of {len(late):,} groups starts after time 0 "
            f"({listed(data.group_labels[late])}), but a shared frailty is not conditioned on "
            "survival up to there. If those who failed earlier are missing, as in a stock sample, "
            "the estimates are biased. A parametric family with id= and frailty='gamma', in place "
            "of the frailty() term, conditions each subject on its entry."
        )
