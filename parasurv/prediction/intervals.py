"""Standard errors and intervals of predictions."""

import bisect
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from parasurv.data.moments import shares_of
from parasurv.distributions.cohort import Cohort
from parasurv.inference.errors import Errors
from parasurv.inference.normal import critical_value, normal_quantile
from parasurv.prediction import gradients
from parasurv.prediction.query import CURVES, SHARES, Query, check_average
from parasurv.prediction.request import Request
from parasurv.prediction.steps import StepHazard
from parasurv.prediction.timed import step_hazard
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("QuantileBand")
@dataclass(frozen=True, eq=False)
class QuantileBand:
    """A quantile of a curve in steps has no derivative, so its limits come from the band."""

    hazard: StepHazard
    cov: Array
    weights: Array | None
    is_cohort: bool

    def limits(self, fractions: Array, z: float) -> Array:
        """Give the lower and the upper limit, for each fraction and each subject or the cohort."""
        singles = np.arange(len(self.hazard.lifetimes))[:, None]
        cohorts = [self.hazard] if self.is_cohort else map(self.hazard.take, singles)
        found = [[self._crossings(cohort, q, z) for q in fractions] for cohort in cohorts]
        return np.reshape(found, (-1, len(fractions), 2)).T

    def _crossings(self, hazard: StepHazard, q: float, z: float) -> list[float]:
        """Give the times at which the ends of the survival curve's band reach 1 - q."""
        lifetimes, pieces = hazard.lifetimes, hazard.pieces
        weights = self.weights if self.is_cohort else None
        cohort, shares = Cohort(lifetimes, weights), shares_of(weights, len(lifetimes))
        errors, given = Errors([self.cov], [hazard.errors]), lifetimes._given
        strata = [0] if pieces._strata is None else np.unique(pieces._strata)
        times = np.unique(np.concatenate([pieces._laws[code].turning_times for code in strata]))
        times = times[times >= given.min()] - given.min()
        if given.ndim and np.ptp(given) > 0:  # Each subject has jumps of its own.
            times = np.linspace(0, times.max(initial=0.0), 4096)

        def reached(t: float, sign: float) -> bool:
            h = float(cohort.cumhazard(t))
            if h > 700:  # Nobody is left, to within rounding error.
                return True
            gradient = hazard.gradient_at(t, shares * np.exp(h + lifetimes.logsf(t)))
            error = np.sqrt(errors.variances(gradient[None])[0])
            return h > 0 and h * np.exp(sign * z * error / h) >= -np.log1p(-q)

        places = (bisect.bisect_left(times, True, key=lambda t: reached(t, s)) for s in (1, -1))
        return [times[k] if k < len(times) else np.nan for k in places]


@stored("Intervals")
@dataclass(frozen=True, eq=False)
class Intervals:
    """Answers with their errors. `index` is None for a cohort.

    For a chance, `value` and `error` are those of the cumulative hazard that goes with it, in whose
    log the limits are symmetric. The quantiles of the `known` subjects may have a `band` instead.
    The limits are those of Student's t where `df` is finite.
    """

    query: Query
    index: pd.Index | None
    known: Array
    value: Array
    error: Array
    band: QuantileBand | None = None
    df: float = np.inf

    @classmethod
    def of(cls, errors: Errors, request: Request, query: Query, average: bool) -> "Intervals":
        """Answer a query, if it can have intervals."""
        check_average(average)
        if average and query.which == "peak_hazard":
            raise UnsupportedError("A cohort's peak_hazard has no interval. Leave out average.")
        if not query.is_joint:  # A chance is asked for as a cumulative hazard, which all serve.
            request.spec.require(query.which)
        request = request.for_query(query, average)
        is_chance = query.which in SHARES
        base = replace(query, which="cumhazard") if is_chance and not query.is_joint else query
        value = request.answer(base, average)
        hazards, baseline = request.known_hazards, errors.baselines[0]
        index = None if average else request.index
        found = cls(query, index, request.known, value, np.full(value.shape, np.nan), df=errors.df)
        with np.errstate(all="ignore"):
            if baseline is not None and query.which in ("quantile", "median"):
                steps = step_hazard(hazards[0], baseline)
                found = replace(
                    found, band=QuantileBand(steps, errors.covs[0], hazards[0].weights, average)
                )
                low, high = found._limits(z := normal_quantile(0.05))
                return replace(found, error=(high - low) / (2 * z))
            if average:
                slopes = gradients.cohort_gradient(hazards, errors, base, value[:, 0])
                found.error[:, 0] = np.sqrt(errors.variances(slopes))
            else:
                found.error[:, request.known] = np.sqrt(gradients.variances(hazards, errors, base))
            if not query.is_joint:
                return found
            totals = 0.0 - (np.log(value) if query.cause is None else np.log1p(-value))
            error = np.where(found.error == 0, 0.0, found.error * np.exp(totals))
            return replace(found, value=totals, error=error)

    def tables(self) -> tuple[Array, Array]:
        """Give the predictions and their standard errors."""
        with np.errstate(all="ignore"):
            error = self.error
            if self.query.which in SHARES:
                # Where nobody is left, the error of so large a hazard does not matter.
                error = np.where(self.value > 750, 0.0, error * np.exp(-self.value))
            return self._natural(self.value), error

    def _natural(self, values: Array) -> Array:
        if self.query.which == "survival":
            return np.exp(-values)
        return 0.0 - np.expm1(-values) if self.query.which in SHARES else values

    def _limits(self, z: float) -> tuple[Array, Array]:
        value, which = self.value, self.query.which
        if self.band is not None:
            limits = np.full((2, *value.shape), np.nan)
            limits[..., slice(None) if self.index is None else self.known] = self.band.limits(
                self.query.points, z
            )
            return limits[0], limits[1]
        reach = z * self.error * np.array([-1.0, 1.0])[:, None, None]
        limits = value + reach if which == "linear" else value * np.exp(reach / value)
        if which == "rmst":  # On the logit scale, between 0 and the horizon.
            top = self.query.points[:, None]
            share = special.expit(special.logit(value / top) + reach / (value * (1 - value / top)))
            limits = np.where(np.isinf(top), limits, np.where(value >= top, top, top * share))
        is_certain = (reach == 0) | ((value == np.inf) & (which in (*SHARES, "cumhazard")))
        a, b = self._natural(np.where(is_certain, value, limits))
        return np.minimum(a, b), np.maximum(a, b)

    def frame(self, alpha: float) -> pd.DataFrame:
        """Give the predictions with their errors and limits, in a row for each."""
        with np.errstate(all="ignore"):
            tables = (*self.tables(), *self._limits(critical_value(alpha, self.df)))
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
