"""Average marginal effects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.dataset import NewRows
from parasurv.data.moments import shares_of
from parasurv.formula.encoder import rows_of
from parasurv.formula.variations import Variation, Varying, variations
from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.prediction.gradients import gradient
from parasurv.prediction.hazard import Hazard, answers
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request
from parasurv.prediction.settings import check_variable, with_values
from parasurv.prediction.subjects import why_not_set
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice, warn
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

    def varying(self, hazard: Hazard, held: list[str]) -> Varying:
        """Check that the options suit a hazard's complete rows, and say how to vary those."""
        spec, rows, history = hazard.estimate.spec, hazard.rows, hazard.history
        if self.at == "mean" and (rows.strata is not None or rows.timed or history):
            what = "Strata have" if rows.strata is not None else "What changes with time has"
            raise UnsupportedError(f"{what} no mean. Use at='overall'.")
        original = rows
        if spec.has_rows:
            original = rows_of(spec.schema, spec.rows("get_margeff").uncut.counted())
        if isinstance(self.atexog, Mapping) and self.atexog:
            rows = _fixed(spec, rows, self.atexog)
        owners = None if history is None else history.subjects
        return Varying(rows, original, self.dummy, held, owners, self.method.endswith("ex"))

    def contrast(self, shares: Array, variation: Variation) -> tuple[NewRows, NewRows, Array]:
        """Give the rows with the variable raised and lowered, and their differences' weights."""
        factors = np.ones(len(shares))
        if self.method.endswith("ex") and variation.values is not None:
            factors = variation.values
        if self.at == "mean":
            high, low, weights = _at_mean(shares, variation)
            return high, low, weights * (shares @ factors)
        return variation.high, variation.low, shares * factors / variation.step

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


def _fixed(spec: Specification, rows: NewRows, values: Mapping[object, object]) -> NewRows:
    """Give the rows with some variables fixed. A number is a position in `params`."""
    named, names = {}, spec.layout.names
    for key, value in values.items():
        name = names[key] if isinstance(key, int) and 0 <= key < len(names) else key
        check_variable(spec.schema, name, "atexog")
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise InputError(f"atexog needs one value for {name!r}, not {value!r}.")
        named[str(name)] = value
    if not (rows := with_values(spec.schema, rows, named)).complete.all():
        raise InputError(f"The formula has no value at atexog={named}.")
    return rows


def _subjects(request: Request, query: Query) -> tuple[list[Hazard], list[str]]:
    """Give the hazards of the subjects to average over, and the variables to leave out."""
    request = request.for_query(query, average=True).with_frames()
    request.check(query, average=True)
    request.check_known()
    changes, weights = request.changes or [], request.hazards[0].weights
    held = list(dict.fromkeys(name for change in changes for name in change.variables))
    for name in held:
        warn(f"{name!r} has no marginal effect, and is left out: {why_not_set(name, changes)}")
    keep = request.known if weights is None else request.known & (weights > 0)
    return [hazard.take(keep, with_frame=True) for hazard in request.hazards], held


def marginal_effects(
    fits: list[Inference], errors: Errors, request: Request, query: Query, margins: Margins
) -> list[tuple[str, float, float]]:
    """Give each variable's name, its effect through all the hazards, and the standard error."""
    if len(query.points) > 1:
        raise InputError("get_margeff takes one time. Call it once for each.")
    subjects, held = _subjects(request, query)
    hows = [margins.varying(hazard, held) for hazard in subjects]
    found = [variations(one.estimate.spec.schema, how) for one, how in zip(subjects, hows)]
    shares, effects = shares_of(subjects[0].weights, len(subjects[0].lifetimes)), []
    for changes in _by_variable(found, [how.rows for how in hows]):
        *ends, weights = zip(*(margins.contrast(shares, change) for change in changes))
        effect, slopes = 0.0, np.zeros(())
        for sign, end in zip((1, -1), ends):
            hazards = [replace(hazard, rows=rows) for hazard, rows in zip(subjects, end)]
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
    found: Sequence[Iterator[Variation]], still: Sequence[NewRows]
) -> Iterator[list[Variation]]:
    """Give each variable's change in every hazard. One that lacks the variable stands still."""
    if len(found) == 1:  # Each change holds two designs, so they are made one at a time.
        yield from ([change] for change in found[0])
        return
    named = [{change.name: change for change in changes} for changes in found]
    for name, change in {name: changes[name] for changes in named for name in changes}.items():
        yield [
            changes.get(name, replace(change, high=x, low=x)) for changes, x in zip(named, still)
        ]


def _at_mean(shares: Array, variation: Variation) -> tuple[NewRows, NewRows, Array]:
    """Give the same as `Margins.contrast`, for one row at the mean of the designs' columns."""
    step = float(shares @ np.broadcast_to(variation.step, shares.shape))

    def between(high: Matrix, low: Matrix, sign: float) -> Array:
        slope = (shares / variation.step) @ (high - low)
        return (shares @ (high + low) + sign * step * slope)[None] / 2

    def moved(sign: float) -> NewRows:
        high, low = variation.high, variation.low
        ancillary = None if high.ancillary is None else between(high.ancillary, low.ancillary, sign)
        exog, offset = between(high.exog, low.exog, sign), between(high.offset, low.offset, sign)
        return NewRows(pd.RangeIndex(1), np.ones(1, bool), exog, offset, None, ancillary=ancillary)

    return moved(1.0), moved(-1.0), np.array([1 / step])
