"""Average marginal effects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from parasurv.core.estimate import AT_ORIGIN
from parasurv.core.family import Specification
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.formula.variations import Variation, variations
from parasurv.inference.fit import Inference
from parasurv.prediction.cautions import warn_of_spells
from parasurv.prediction.delta import delta_of
from parasurv.prediction.query import SHARES, Query
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice
from parasurv.runtime.types import Array, Matrix


def marginal_effects(fit: Inference, query: Query, at: str) -> list[tuple[str, float, float]]:
    """Give each variable's name, its effect and the standard error."""
    spec = fit.estimate.spec
    if reason := spec.family.why_no_margin(query.which):
        raise UnsupportedError(reason)
    spec.family.check_request(query.which)
    data = margin_rows(spec, query, at)
    changes = variations(data, spec.schema)
    return [(change.name, *_effect(fit, query, *contrast(data, change, at))) for change in changes]


def margin_rows(spec: Specification, query: Query, at: str) -> SurvivalData:
    """Check a request, and give the training rows that have weight."""
    check_choice("at", at, ("overall", "mean"))
    if len(query.points) > 1:
        raise InputError("get_margeff takes one time. Call it once for each.")
    data = spec.rows("get_margeff")
    if not data.weights.all():
        data = data.take(np.flatnonzero(data.weights))
    if at == "mean" and data.strata is not None:
        raise UnsupportedError("Strata have no mean. Use at='overall'.")
    query.check_unit(spec)
    warn_of_spells(spec)
    return data


def contrast(data: SurvivalData, variation: Variation, at: str) -> tuple[NewRows, NewRows, Array]:
    """Give the rows with the variable raised and lowered, and the weights of their differences."""
    if at == "mean":
        return _at_mean(data, variation)
    rows = NewRows.of(data)
    weights = data.weights / data.weights.sum() / variation.step
    high, low = (replace(rows, exog=x, side=z) for x, z in (variation.high, variation.low))
    return high, low, weights


def _at_mean(data: SurvivalData, variation: Variation) -> tuple[NewRows, NewRows, Array]:
    """Give the same as `contrast`, for one row at the mean of the designs' columns."""
    shares = data.weights / data.weights.sum()
    step = float(shares @ np.broadcast_to(variation.step, shares.shape))

    def between(high: Matrix, low: Matrix, sign: float) -> Array:
        slope = (shares / variation.step) @ (high - low)
        return (shares @ (high + low) + sign * step * slope)[None] / 2

    def moved(sign: float) -> NewRows:
        (x, z), (other_x, other_z) = variation.high, variation.low
        side = None if z is None else between(z, other_z, sign)
        exog, offset = between(x, other_x, sign), shares[None] @ data.offset
        return NewRows(pd.RangeIndex(1), np.ones(1, bool), exog, offset, None, side=side)

    return moved(1.0), moved(-1.0), np.array([1 / step])


def _effect(
    fit: Inference, query: Query, raised: NewRows, lowered: NewRows, weights: Array
) -> tuple[float, float]:
    """Give the weighted sum of the differences in a prediction, and its standard error."""
    high = delta_of(fit, raised, AT_ORIGIN, query.which)
    low = delta_of(fit, lowered, AT_ORIGIN, query.which)
    kind = "survival" if query.which in SHARES else query.which  # They have the same error.
    point = query.points[0]
    with np.errstate(all="ignore"):
        effect = weights @ (query.ask(high.lifetimes) - query.ask(low.lifetimes))[0]
        if not np.isfinite(effect):
            raise InputError(
                f"The {query.which} is infinite for some rows, so it has no average effect. Use "
                "which='rmst' or 'survival' with times."
            )
        gradient = high.gradient(kind, point, weights) - low.gradient(kind, point, weights)
        error = np.sqrt(high.variance(gradient * weights.sum()))
        # A variable that only omitted columns hold moves nothing, and its 0 is no estimate.
        return effect, np.nan if fit.omitted and effect == 0 else error
