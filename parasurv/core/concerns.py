"""What the user must be told about an estimated frailty or cure fraction."""

import numpy as np

from parasurv.core.family import Specification
from parasurv.data.dataset import SurvivalData
from parasurv.runtime.types import Array

_MOST_UNSEEN = 0.15


def mixing_concerns(spec: Specification, params: Array) -> list[str]:
    """Say why the estimates of the mixings should not be trusted, if they should not."""
    mixings = spec.family.mixings.values()
    found = [
        text for mixing in mixings for text in mixing.concerns(params[spec.places_of(mixing.names)])
    ]
    if spec.family.cure and spec.data is not None:
        unseen = sum(spec.data.map(_unseen, spec.without_rows(), params)) / spec.sample.total_weight
        if unseen > _MOST_UNSEEN:
            found.append(
                f"Follow-up is too short to identify a cure fraction: by the fit, {unseen:.0%} of "
                "those who will fail have not done so by the last time, "
                f"{spec.sample.last_time:.4g}. The estimate rests on the family's tail, so compare "
                "families, or leave out cure."
            )
    return found


def _unseen(data: SurvivalData, spec: Specification, params: Array) -> float:
    """Sum the subjects' chances of outlasting the follow-up without being cured."""
    data = (data if data.subjects is None else data.take(data.subjects.firsts)).counted()
    layout = spec.layout
    data = data.take(np.arange(0, len(data), step := 1 + len(data) // 5000))
    values = layout.row_extras(params, data.ancillary, data.strata, len(data))[:-1]
    eta = layout.linear(params, data.exog, data.offset, data.strata)
    with np.errstate(all="ignore"):
        law = spec.family.with_options({"cure": None}).row_law(values)
        hazards = law.cumhazard(eta, np.zeros(()), np.array(spec.sample.last_time))
    return step * float(data.weights @ np.exp(-hazards))
