"""Rebuild the intervals that releases 0.1 and 0.2 pickled with their working parts.

Those parts' classes are gone, so they arrive as bare holders of attributes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from parasurv.prediction.hazard import Hazard
from parasurv.prediction.intervals import Intervals, QuantileBand
from parasurv.prediction.request import Request
from parasurv.prediction.steps import StepHazard
from parasurv.runtime.types import Array


def old_intervals(state: dict[str, Any]) -> Intervals:
    """Give the intervals of an old `PredictionResults`, from its attributes."""
    if (old := state.get("_intervals")) is None:
        return _of_first_release(state)
    delta, is_cohort, band = old.delta, old.index is None, None
    if old.query.which in ("quantile", "median") and not hasattr(delta, "rows"):
        steps = getattr(delta, "pieces", delta)  # A history had a further holder around its rows.
        n_columns = steps.exog.shape[1] - hasattr(steps.lifetimes._laws[0], "theta")
        hazard = StepHazard.of_rows(steps.lifetimes, steps.exog[:, :n_columns], steps.errors)
        if steps is not delta:
            hazard = replace(hazard, lifetimes=replace(delta.law).lifetimes())
        band = QuantileBand(hazard, steps.cov, None, is_cohort)
    return Intervals(old.query, old.index, old.known, old.value, vars(old)["_error"], band)


def _of_first_release(state: dict[str, Any]) -> Intervals:
    delta, query, index, known = (state[key] for key in ("_delta", "_query", "_index", "_known"))
    fit = delta.result._fit
    request = Request([Hazard(fit.estimate, delta.rows, delta.lifetimes._given)], False, False)
    found = Intervals.of(
        fit.errors(query.which), request, replace(query, is_default=True), index is None
    )
    if index is None:
        return found
    value, error = (_among_all(part, known) for part in (found.value, found.error))
    return replace(found, index=index, known=known, value=value, error=error)


def _among_all(table: Array, known: Array) -> Array:
    out = np.full((len(table), len(known)), np.nan)
    out[:, known] = table
    return out
