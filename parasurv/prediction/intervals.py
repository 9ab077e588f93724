"""Standard errors and intervals of predictions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from parasurv.inference.fit import Inference
from parasurv.inference.normal import normal_quantile
from parasurv.prediction.delta import Delta, delta_of
from parasurv.prediction.history_delta import HistoryDelta, HistoryStepDelta, history_delta
from parasurv.prediction.query import CURVES, SHARES, Query, check_average
from parasurv.prediction.request import Request
from parasurv.prediction.step_delta import StepDelta
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.types import Array

Steps = StepDelta | HistoryStepDelta
Deltas = Delta | HistoryDelta | Steps


def _base(query: Query) -> Query:
    """Survival and cdf take their interval from that of the cumulative hazard."""
    return replace(query, which="cumhazard") if query.which in SHARES else query


@dataclass(frozen=True, eq=False)
class Intervals:
    """The `value` of the base of a query. `index` is None for a cohort.

    `delta` differentiates it for the `known` rows, or is the table of its errors.
    """

    query: Query
    index: pd.Index | None
    known: Array
    delta: Deltas | Array
    value: Array

    @classmethod
    def of(cls, fit: Inference, request: Request, query: Query, average: bool) -> "Intervals":
        """Answer a query, if it can have intervals."""
        check_average(average)
        fit.estimate.spec.family.check_request(query.which)
        if query.which != "linear" and not fit.has_curve_errors:
            raise UnsupportedError(
                "This result was saved by a release that had no intervals for its curves. Fit it "
                "again."
            )
        if average and query.which == "peak_hazard":
            raise UnsupportedError("A cohort's peak_hazard has no interval. Leave out average.")
        rows, given = request.rows, request.given
        value = request.answer(_base(query), average)
        known = request.lifetimes._is_known
        if request.history is None:
            given = given[known] if given.ndim else given
            delta: Deltas = delta_of(fit, rows.take(known), given, query.which)
        else:
            delta = history_delta(fit, rows, request.history, known, request.weights)
        return cls(query, None if average else request.index, known, delta, value)

    @property
    def _is_step(self) -> bool:
        return isinstance(self.delta, Steps) and self.query.which in ("quantile", "median")

    @cached_property
    def _error(self) -> Array:
        base = _base(self.query)
        if isinstance(self.delta, np.ndarray):
            return self.delta
        if self._is_step:
            z = normal_quantile(0.05)
            low, high = self._step_limits(z)
            return (high - low) / (2 * z)
        if self.index is None:
            pairs = zip(base.points, self.value[:, 0])
            return np.sqrt([[self.delta.cohort_variance(base.which, *p)] for p in pairs])
        errors = np.full(self.value.shape, np.nan)
        errors[:, self.known] = self.delta.row_errors(base.which, base.points)
        return errors

    def tables(self) -> tuple[Array, Array]:
        """Give the predictions and their standard errors."""
        with np.errstate(all="ignore"):
            error = self._error
            if self.query.which in SHARES:
                # Where nobody is left, the error of so large a hazard does not matter.
                error = np.where(self.value > 750, 0.0, error * np.exp(-self.value))
            return self._natural(self.value), error

    def _natural(self, values: Array) -> Array:
        if self.query.which == "survival":
            return np.exp(-values)
        return 0.0 - np.expm1(-values) if self.query.which in SHARES else values

    def _step_limits(self, z: float) -> tuple[Array, Array]:
        """Give the limits of a step curve's quantiles, which have no derivative."""
        assert isinstance(self.delta, Steps)
        limits = np.full((2, *self.value.shape), np.nan)
        places = [0] if self.index is None else np.flatnonzero(self.known).tolist()
        for i, place in enumerate(places):
            delta = self.delta if self.index is None else self.delta.one(i)
            for k, q in enumerate(self.query.points):
                limits[:, k, place] = delta.quantile_limits(q, z)
        return limits[0], limits[1]

    def _limits(self, z: float) -> tuple[Array, Array]:
        if self._is_step:
            return self._step_limits(z)
        value = self.value
        reach = z * self._error * np.array([-1.0, 1.0])[:, None, None]
        limits = value + reach if self.query.which == "linear" else value * np.exp(reach / value)
        if self.query.which == "rmst":  # On the logit scale, between 0 and the horizon.
            top = self.query.points[:, None]
            share = special.expit(special.logit(value / top) + reach / (value * (1 - value / top)))
            limits = np.where(np.isinf(top), limits, np.where(value >= top, top, top * share))
        is_certain = (reach == 0) | ((value == np.inf) & (_base(self.query).which == "cumhazard"))
        a, b = self._natural(np.where(is_certain, value, limits))
        return np.minimum(a, b), np.maximum(a, b)

    def frame(self, alpha: float) -> pd.DataFrame:
        """Give the predictions with their errors and limits, in a row for each."""
        with np.errstate(all="ignore"):
            tables = (*self.tables(), *self._limits(normal_quantile(alpha)))
        query, index = self.query, self.index
        if index is None:
            has_axis = query.which in CURVES or query.which == "quantile"
            index = query.axis if has_axis else pd.Index([query.which])
        elif query.is_list:
            outer = index.repeat(len(query.points))
            levels = [outer.get_level_values(k) for k in range(outer.nlevels)]
            inner = query.axis[np.tile(np.arange(len(query.points)), len(index))]
            index = pd.MultiIndex.from_arrays([*levels, inner])
        names = ("predicted", "se", "ci_lower", "ci_upper")
        return pd.DataFrame({name: table.T.ravel() for name, table in zip(names, tables)}, index)
