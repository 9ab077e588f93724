"""Condition rows on known frailties, or draw those that their groups share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.columns import aligned, as_numbers
from parasurv.data.dataset import NewRows
from parasurv.formula.encoder import Formula
from parasurv.runtime.errors import InputError, at_rows
from parasurv.runtime.types import Array


def with_frailty(spec: Specification, rows: NewRows, frailty: Any) -> NewRows:
    """Give the rows at a frailty, which is a number or a vector."""
    if not spec.family.frailty:
        raise InputError("The model has no frailty to condition on. Leave out frailty=.")
    given = frailty if np.ndim(frailty) else [frailty] * len(rows.index)
    values = as_numbers(aligned(given, rows.index, "frailty", rows.has_labels), "frailty")
    if (faulty := ~((values > 0) & (values < np.inf)) & rows.complete).any():
        raise InputError(
            f"frailty must be a finite number above 0, unlike in {at_rows(faulty, rows.index)}. "
            "The average is 1, so use that for a new group, or leave frailty out for the "
            "population."
        )
    return replace(rows, frailty=values[rows.complete])


def groups_of(
    spec: Specification, rows: NewRows, is_training: bool, shared: object
) -> Array | None:
    """Number the rows that share a frailty, if any are known to. One without a label is alone."""
    if not spec.schema.has_groups:
        if shared is not None:
            raise InputError("The model has no shared frailty. Leave out shared=.")
        return None
    labels, encoder = None, spec.schema.encoder
    if shared is not None:
        labels = aligned(shared, rows.index, "shared", rows.has_labels)
    elif is_training:
        labels = spec.rows("simulate").groups
    elif isinstance(encoder, Formula) and rows.frame is not None:
        labels = encoder.groups_in(rows.frame)
    if labels is None:
        return None
    codes = pd.factorize(labels)[0]
    return np.where(codes < 0, len(codes) + np.arange(len(codes)), codes)


def shared_draws(
    estimate: Estimate,
    rows: NewRows,
    given: Array,
    groups: Array,
    nsim: int,
    rng: np.random.Generator,
) -> Array:
    """Draw lifetimes with one frailty for each group, among those that fit its time survived."""
    spec, unit = estimate.spec, replace(rows, frailty=np.ones(len(rows.offset)))
    frailty, codes = spec.family.frailty, np.unique(groups, return_inverse=True)[1]
    assert frailty is not None
    values = estimate.params[spec.places_of(frailty.names)]
    hazards = rng.standard_exponential((nsim, len(codes)))
    if not np.isneginf(values).all():
        past = np.nan_to_num(estimate.lifetimes(unit).cumhazard(given) * (given > 0))
        sums = np.tile(np.bincount(codes, past), (nsim, 1))
        with np.errstate(divide="ignore", over="ignore"):
            hazards /= frailty.draw(rng, sums, values)[:, codes]
    return estimate.lifetimes(unit, given)._apply("inverse", hazards)
