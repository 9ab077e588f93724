"""Many rows as one cohort: the mixture of their lifetimes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from parasurv.distributions.frozen import Distribution
from parasurv.distributions.numerics import first_time, refine_maximum
from parasurv.runtime.types import Array


class Cohort:
    """Has the methods of a `Distribution` of one row. It never holds a large row × time table."""

    def __init__(self, rows: Distribution, weights: Array | None = None) -> None:
        if weights is not None and not weights.all():  # Such a row's inf would spoil a mean.
            rows, weights = rows._take(weights > 0), weights[weights > 0]
        self.rows, self.weights = rows, weights

    def _mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.weights))

    @staticmethod
    def _each(function: Callable[[float], float], values: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.reshape([function(value) for value in np.ravel(values)], np.shape(values))

    def _means(self, function: Callable[[Array], Array], t: Any) -> Array:
        """Average a function of time over the rows, for several times at once."""
        # A baseline in steps may be walked through in each call, whatever the number of times.
        cells = 40_000 if self.rows._laws[0].is_smooth else 1_000_000
        times, size = np.ravel(t), 1 + cells // len(self.rows)
        parts = (function(times[lo : lo + size, None]) for lo in range(0, len(times), size))
        with np.errstate(all="ignore"):
            means = [np.average(part, axis=1, weights=self.weights) for part in parts]
        return np.concatenate(means).reshape(np.shape(t))

    def _log_mean(self, logs: Array) -> float:
        total = len(self.rows) if self.weights is None else self.weights.sum()
        return special.logsumexp(logs, b=self.weights) - np.log(total)

    def sf(self, t: Any) -> Array:
        """Give the share that survives."""
        return self._means(self.rows.sf, t)

    def cdf(self, t: Any) -> Array:
        """Give the share that has failed."""
        return self._means(self.rows.cdf, t)

    def pdf(self, t: Any) -> Array:
        """Give the density of failures."""
        return self._means(self.rows.pdf, t)

    def _rmst(self, t: Any) -> Array:
        return self._means(self.rows._rmst, t)

    def _cumhazard(self, t: float) -> float:
        logs = self.rows.logsf(t)
        failed = self._mean(-np.expm1(logs))
        return -np.log1p(-failed) if failed < 0.5 else -self._log_mean(logs)

    def cumhazard(self, t: Any) -> Array:
        """Give minus the log of the share that survives."""
        failed = self.cdf(t)
        totals = np.array(-np.log1p(-np.minimum(failed, 0.999)))
        if (is_late := ~(failed < 0.999)).any():  # So few survivors need their own digits.
            totals[is_late] = self._each(self._cumhazard, np.asarray(t)[is_late])
        return totals

    def _hazard(self, t: float) -> float:
        logs = self.rows.logsf(t)
        if logs.max() == -np.inf:  # The hardiest row outlasts the others.
            return self.rows.hazard(t).min()
        shares = logs - logs.max()
        weighted = np.where(shares > -np.inf, shares + self.rows._log_hazard(t), -np.inf)
        return np.exp(self._log_mean(weighted) - self._log_mean(shares))

    def hazard(self, t: Any) -> Array:
        """Give the mean hazard of those that survive."""
        return self._each(self._hazard, t)

    def _quantile(self, q: float) -> float:
        if q == 1:
            return self.rows.ppf(1.0).max()
        return first_time(lambda t: self._cumhazard(t) >= -np.log1p(-q))

    def ppf(self, q: Any) -> Array:
        """Give the time by which a fraction `q` has failed."""
        return self.rows._reached(self._each(self._quantile, q))

    def mean(self) -> Array:
        """Give the mean time."""
        return np.array([self._mean(self.rows.mean())])

    def _apply(self, method: str) -> Array:
        """Find the peak of the hazard, on a grid over all but the last billionth of the cohort."""
        peaks = self.rows._apply(method)
        if (peaks == 0).all():  # A mixture of hazards that never rise does not rise either.
            return np.zeros(1)
        if self.rows._are_alike:
            return peaks[:1]
        ends = np.r_[self.rows.ppf(1e-6).min(), self.rows.isf(1e-9).max(), peaks[peaks > 0]]
        ends = ends[np.isfinite(ends) & (ends > 0)]
        grid = np.r_[0.0, np.geomspace(ends.min() / 10, ends.max() * 10, 400), np.inf]
        k = int(np.nan_to_num(self.hazard(grid), nan=-1.0).argmax())
        if k == 0 or k >= len(grid) - 2:
            return np.array([0.0 if k == 0 else np.inf])
        return refine_maximum(self.hazard, grid[[k - 1]], grid[[k + 1]])
