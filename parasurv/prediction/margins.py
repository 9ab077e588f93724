"""Average marginal effects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.estimate import AT_ORIGIN
from parasurv.core.family import Specification
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.formula.variations import Variation, variations
from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.prediction.cautions import warn_of_horizon, warn_of_spells
from parasurv.prediction.gradients import gradient
from parasurv.prediction.hazard import Hazard, answers
from parasurv.prediction.query import Query
from parasurv.prediction.settings import check_variable, training_rows, with_values
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice
from parasurv.runtime.types import Array, Matrix


@dataclass(frozen=True)
class Margins:
    """The options of `get_margeff` that say where and how a variable is changed."""

    at: str
    method: str
    dummy: bool
    atexog: object

    def __post_init__(self) -> None:
        check_choice("at", self.at, ("overall", "mean"))
        check_choice("method", self.method, ("dydx", "eydx", "dyex", "eyex"))
        check_choice("dummy", self.dummy, (True, False))
        if not (self.atexog is None or isinstance(self.atexog, Mapping)):
            raise InputError("atexog must be a dict of values by variable, such as {'age': 60}.")
        if self.dummy and self.method.endswith("ex"):
            raise InputError(
                f"dummy=True cannot go with method={self.method!r}: a step from 0 to 1 is no "
                "relative change. Use 'dydx' or 'eydx'."
            )

    @property
    def is_relative(self) -> bool:
        """Whether the effect is on the log of the prediction."""
        return self.method.startswith("ey")

    def rows(self, spec: Specification, query: Query) -> tuple[SurvivalData, Iterator[Variation]]:
        """Check a request, and give the rows to average over and each variable's change."""
        if len(query.points) > 1:
            raise InputError("get_margeff takes one time. Call it once for each.")
        data = original = spec.rows("get_margeff")
        if not data.weights.all():
            data = original = data.take(np.flatnonzero(data.weights))
        if self.at == "mean" and data.strata is not None:
            raise UnsupportedError("Strata have no mean. Use at='overall'.")
        query.check_unit(spec)
        if isinstance(self.atexog, Mapping) and self.atexog:
            data = _fixed(replace(spec, data=data), self.atexog)
        return data, variations(data, spec.schema, original, self.dummy)

    def contrast(self, data: SurvivalData, variation: Variation) -> tuple[NewRows, NewRows, Array]:
        """Give the rows with the variable raised and lowered, and their differences' weights."""
        shares = data.weights / data.weights.sum()
        factors = np.ones(len(data))
        if self.method.endswith("ex") and variation.values is not None:
            factors = variation.values
        if self.at == "mean":
            high, low, weights = _at_mean(data, variation)
            return high, low, weights * (shares @ factors)
        rows = NewRows.of(data)
        high, low = (
            replace(rows, exog=x, ancillary=z, offset=o)
            for x, z, o in (variation.high, variation.low)
        )
        return high, low, shares * factors / variation.step

    def total(self, values: Array, weights: Array, which: str) -> tuple[float, Array]:
        """Give the weighted sum of the predictions or their logs, and its slope by each."""
        if not np.isfinite(values).all():
            raise InputError(
                f"The {which} is infinite for some rows, so it has no average effect. Use "
                "which='rmst' or 'survival' with times."
            )
        if not self.is_relative:
            return float(weights @ values), weights
        if not (values > 0).all():
            raise InputError(
                f"The {which} is 0 for some rows, so it has no log. Use 'dydx' or 'dyex'."
            )
        return float(weights @ np.log(values)), weights / values


def _fixed(spec: Specification, values: Mapping[object, object]) -> SurvivalData:
    """Give the training rows with some variables fixed. A number is a position in `params`."""
    named, names = {}, spec.layout.names
    for key, value in values.items():
        name = names[key] if isinstance(key, int) and 0 <= key < len(names) else key
        check_variable(spec.schema, name, "atexog")
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise InputError(f"atexog needs one value for {name!r}, not {value!r}.")
        named[str(name)] = value
    data = spec.rows("get_margeff")
    rows = with_values(spec.schema, training_rows(spec, "get_margeff"), named)
    if not rows.complete.all():
        raise InputError(f"The formula has no value at atexog={named}.")
    data = replace(
        data, exog=rows.exog, ancillary=rows.ancillary, offset=rows.offset, strata=rows.strata
    )
    if rows.frame is None:
        return data
    return replace(data, source=rows.frame, positions=np.arange(len(data)))


def marginal_effects(
    fits: list[Inference], errors: Errors, query: Query, margins: Margins
) -> list[tuple[str, float, float]]:
    """Give each variable's name, its effect through all the hazards, and the standard error."""
    estimates = [fit.estimate for fit in fits]
    if not query.is_joint:
        kind = "margins of times" if query.which in ("median", "mean") else "margins"
        estimates[0].spec.require(
            kind, what="get_margeff" if estimates[0].laws[0].is_smooth else query.which
        )
        estimates[0].spec.require(query.which)
    data, found = zip(*(margins.rows(estimate.spec, query) for estimate in estimates))
    warn_of_spells(estimates[0].spec)
    for estimate, rows in zip(estimates, data):
        if estimate.spec.family.has_free_baseline:
            warn_of_horizon(estimate, NewRows.of(rows), AT_ORIGIN, query)
            break
    effects = []
    for changes in _by_variable(found, data):
        *ends, weights = zip(*map(margins.contrast, data, changes))
        effect, slopes = 0.0, np.zeros(())
        for sign, end in zip((1, -1), ends):
            hazards = [Hazard(estimate, rows, AT_ORIGIN) for estimate, rows in zip(estimates, end)]
            values = answers([hazard.lifetimes for hazard in hazards], query)[0]
            total, by_value = margins.total(values, weights[0], query.which)
            effect += sign * total
            slopes = slopes + sign * gradient(hazards, errors, query, by_value)
        # A variable that only omitted columns hold moves nothing, and its 0 is no estimate.
        is_void = effect == 0 and any(fit.omitted for fit in fits)
        effects.append(
            (changes[0].name, effect, np.nan if is_void else errors.variances(slopes)[0] ** 0.5)
        )
    return effects


def _by_variable(
    found: Sequence[Iterator[Variation]], data: Sequence[SurvivalData]
) -> Iterator[list[Variation]]:
    """Give each variable's change in every hazard. One that lacks the variable stands still."""
    if len(found) == 1:  # Each change holds two designs, so they are made one at a time.
        yield from ([change] for change in found[0])
        return
    named = [{change.name: change for change in changes} for changes in found]
    for name, change in {name: changes[name] for changes in named for name in changes}.items():
        still = [(rows.exog, rows.ancillary, rows.offset) for rows in data]
        yield [
            changes.get(name, replace(change, high=x, low=x)) for changes, x in zip(named, still)
        ]


def _at_mean(data: SurvivalData, variation: Variation) -> tuple[NewRows, NewRows, Array]:
    """Give the same as `Margins.contrast`, for one row at the mean of the designs' columns."""
    shares = data.weights / data.weights.sum()
    step = float(shares @ np.broadcast_to(variation.step, shares.shape))

    def between(high: Matrix, low: Matrix, sign: float) -> Array:
        slope = (shares / variation.step) @ (high - low)
        return (shares @ (high + low) + sign * step * slope)[None] / 2

    def moved(sign: float) -> NewRows:
        (x, z, offset), (other_x, other_z, other_offset) = variation.high, variation.low
        ancillary = None if z is None else between(z, other_z, sign)
        exog = between(x, other_x, sign)
        offset = between(offset, other_offset, sign)
        return NewRows(pd.RangeIndex(1), np.ones(1, bool), exog, offset, None, ancillary=ancillary)

    return moved(1.0), moved(-1.0), np.array([1 / step])
