"""Standard errors of Cox predictions, which also depend on the baseline's jumps.

A row's hazard at an event time is exp(η) times a jump that falls as the risk set's mean η rises. So
a prediction moves with β by the row's distance from those means, which is formed before anything
is multiplied: both may be large. Each jump also has a noise of its own.
"""

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from parasurv.data.matrices import dense
from parasurv.data.moments import shares_of
from parasurv.distributions.baseline import BaselineErrors
from parasurv.distributions.cohort import Cohort
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.steps import CoxLaw
from parasurv.runtime.types import Array, Matrix
from parasurv.special.windows import RunningTotal, Windows


@dataclass(frozen=True)
class StepDelta:
    """Differentiates predictions for the complete rows of a design."""

    lifetimes: Distribution
    exog: Matrix
    cov: Array
    errors: BaselineErrors
    weights: Array | None = None

    def one(self, i: int) -> "StepDelta":
        """Keep one row."""
        return replace(self, lifetimes=self.lifetimes._take([i]), exog=self.exog[[i]], weights=None)

    @cached_property
    def _laws(self) -> list[CoxLaw]:
        return cast(list[CoxLaw], self.lifetimes._laws)

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(len(law.times) for law in self._laws)])

    def _strata(self) -> Iterator[tuple[CoxLaw, slice, Array]]:
        """Yield each stratum that has both jumps and rows: its law, its jumps and its rows."""
        strata = self.lifetimes._strata
        strata = np.zeros(len(self.lifetimes), int) if strata is None else strata
        for code in np.unique(strata):
            law = self._laws[code]
            if len(law.times):
                yield law, slice(*self._starts[code : code + 2]), np.flatnonzero(strata == code)

    def row_errors(self, which: str, points: Array) -> Array:
        """Give the standard error of each row's "rmst" or "cumhazard" at each time."""
        if which == "rmst":
            singles = map(self.one, range(len(self.lifetimes)))
            by_row = [[row.variance(row.gradient(which, t)) for t in points] for row in singles]
            return np.sqrt(by_row).T
        variances = np.zeros((len(points), len(self.lifetimes)))
        size = max(1, 2_000_000 // (len(self.cov) + 200))  # Bounds the memory of the gradients.
        for law, jumps, rows in self._strata():
            for part in np.split(rows, range(size, len(rows), size)):
                variances[:, part] = self._log_variances(law, jumps, part, points)
        return np.sqrt(np.maximum(variances, 0.0)) * self.lifetimes.cumhazard(points[:, None])

    def _log_variances(self, law: CoxLaw, jumps: slice, rows: Array, points: Array) -> Array:
        """Give the variances of the log cumulative hazards of some rows of one stratum."""
        errors, exog = self.errors, dense(self.exog[rows])
        means = -errors.slopes[jumps] / law.jumps[:, None]
        noises = RunningTotal(errors.variances[jumps], 2 * law.level)
        given = np.atleast_1d(self.lifetimes._take(rows)._given)
        variances = []
        for t in points:
            first, last = law.window(given, t)
            log_sums = np.where(last > first, law.running.log_sums(first, last), 0.0)
            by_beta = exog - law.running.means(means, first, last)
            noise = np.exp(noises.log_sums(first, last) - 2 * log_sums)
            if errors.joint is None:
                variances.append(((by_beta @ self.cov) * by_beta).sum(axis=1) + noise)
                continue
            runs, by_run, explained = errors.clustered_parts(
                jumps, law.level, first, last, log_sums
            )
            both = np.hstack([by_beta, np.broadcast_to(by_run, (len(rows), by_run.shape[1]))])
            places = np.r_[: len(self.cov), len(self.cov) + np.r_[runs]]
            joint = errors.joint[np.ix_(places, places)]
            variances.append(((both @ joint) * both).sum(axis=1) + noise - explained)
        return np.array(variances)

    def gradient(self, which: str, t: float, weights: Array | None = None) -> Array:
        """Differentiate the weighted mean "rmst" or "survival", by β and then by the jumps."""
        n = len(self.lifetimes)
        shares = shares_of(weights, n)
        by_eta = np.zeros(n)
        by_jump = np.zeros(len(self.errors.variances))
        for law, jumps, rows in self._strata():
            own = self.lifetimes._take(rows)
            if which == "rmst":
                _, by_eta[rows], pulls = law.areas(own._eta, own._given, np.array(t), shares[rows])
            else:
                by_eta[rows], pulls = _survival_pulls(law, own, t, shares[rows])
            by_jump[jumps] = pulls / law.jumps
        return np.r_[(shares * by_eta) @ self.exog + by_jump @ self.errors.slopes, by_jump]

    def variance(self, gradient: Array) -> float:
        """Give the variance that goes with a `gradient`."""
        return self.errors.variance(gradient[: len(self.cov)], gradient[len(self.cov) :], self.cov)

    def cohort_variance(self, which: str, t: float, value: float) -> float:
        """Give the variance of a cohort's "rmst" or "cumhazard", whose estimate is `value`."""
        if which == "cumhazard":
            return self.variance(self.gradient("survival", t, self.weights) / np.exp(-value))
        return self.variance(self.gradient(which, t, self.weights))

    def quantile_limits(self, q: float, z: float) -> list[float]:
        """Give the times at which the ends of the survival curve's band reach 1 - q."""
        rows = self.lifetimes
        return self.band_times(q, z, rows._given, Cohort(rows, self.weights), self.cohort_variance)

    def band_times(
        self,
        q: float,
        z: float,
        given: Array,
        cohort: Cohort,
        variance: Callable[[str, float, float], float],
    ) -> list[float]:
        """Give `quantile_limits` for any cohort whose curve steps at these rows' jumps."""
        times = np.unique(np.concatenate([[], *(law.times for law, _, _ in self._strata())]))
        times = times[times >= given.min()] - given.min()
        if given.ndim and np.ptp(given) > 0:  # Each row has jumps of its own.
            times = np.linspace(0, times.max(initial=0.0), 4096)

        def reached(t: float, side: float) -> bool:
            h = float(cohort.cumhazard(t))
            if h > 700:  # Nobody is left, to within rounding error.
                return True
            error = np.sqrt(variance("cumhazard", t, h))
            return h > 0 and h * np.exp(side * z * error / h) >= -np.log1p(-q)

        places = (bisect.bisect_left(times, True, key=lambda t: reached(t, s)) for s in (1, -1))
        return [times[k] if k < len(times) else np.nan for k in places]


def _survival_pulls(
    law: CoxLaw, rows: Distribution, t: float, shares: Array
) -> tuple[Array, Array]:
    """Differentiate each row's survival by η, and the weighted sum by each jump's log."""
    h = np.minimum(rows.cumhazard(t), 1e300)
    first, last = law.window(np.atleast_1d(rows._given), np.array(t))
    heights, pulls = rows._eta - h, np.zeros(len(law.times))
    if len(first) == 1:  # All rows have one window.
        own = slice(first[0], last[0])
        pulls[own] = shares @ np.exp(heights - heights.max())
        pulls[own] *= np.exp(heights.max() + law.running.logs[own])
    else:
        pulls = Windows(first, last, heights, -law.running.logs).by_place(shares)
    return -h * np.exp(-h), -pulls
