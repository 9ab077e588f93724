"""The curve of a cohort in which everyone has one value of the treatment."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parasurv.distributions.numerics import first_time
from parasurv.prediction.effects.linear import Linear, Sampling
from parasurv.prediction.gradients import gradient
from parasurv.prediction.hazard import Hazard, answers, blocks
from parasurv.prediction.query import Query
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Arm:
    """Complete subjects under one value of the treatment, with their `shares` in the average."""

    hazards: list[Hazard]
    shares: Array
    sampling: Sampling

    def table(self, query: Query) -> Array:
        """Give the subjects' own answers, in a row for each point."""
        parts = blocks(self.hazards, len(query.points))
        return np.hstack([answers([one.lifetimes for one in block], query) for _, block in parts])

    def average(self, query: Query) -> Linear:
        """Answer for the cohort."""
        if query.which == "quantile":
            return self._quantiles(query)
        if query.which == "hazard":  # It is that of the survivors.
            density = self._mean(replace(query, which="pdf"))
            return density / self._mean(replace(query, which="survival"))
        return self._mean(query)

    def _mean(self, query: Query) -> Linear:
        table = self.table(query)
        values = table @ self.shares
        table -= values[:, None]
        table *= self.shares
        return Linear(
            values, gradient(self.hazards, self.sampling.errors, query, self.shares), table
        )

    def _failed(self, query: Query, t: float) -> float:
        at = replace(query, which="cdf", points=np.array([t]))
        return (answers([one.lifetimes for one in self.hazards], at) @ self.shares).item()

    def _quantiles(self, query: Query) -> Linear:
        """Divide the error of the share failed by the curve's slope.

        A curve in steps has none, so it takes the secant across the share's own 95% interval, as
        Woodruff (1952) did.
        """
        failed = partial(self._failed, query)

        invert = np.vectorize(lambda q: first_time(lambda t: failed(t) >= q), otypes=[float])
        times = invert(query.points)
        is_reached = np.isfinite(times)
        at = replace(query, which="cdf", points=np.where(is_reached, times, 0.0))
        shares = self._mean(at)
        if all(hazard.is_smooth for hazard in self.hazards):
            slopes = 1 / (self.table(replace(at, which="pdf")) @ self.shares)
        else:
            reach = 1.96 * np.sqrt(self.sampling.cov(shares).diagonal())
            low = np.maximum(query.points - reach, 1e-300)
            high = np.minimum(query.points + reach, failed(1e300))
            slopes = (invert(high) - invert(low)) / (high - low)
            slopes[slopes == 0] = np.nan  # One jump spans the interval, and hides the slope.
        return shares.chained(np.where(is_reached, times, np.nan), np.where(is_reached, -slopes, 0))
