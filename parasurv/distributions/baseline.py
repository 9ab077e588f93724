"""The uncertainty of a baseline in steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parasurv.runtime.state import stored
from parasurv.runtime.types import Array
from parasurv.special.windows import RunningTotal


@stored("BaselineErrors")
@dataclass(frozen=True)
class BaselineErrors:
    """For the jumps of all strata in turn: their variances, and their derivatives by β.

    Without clusters the jumps' noises are independent, of each other and of β. Clusters tie them
    together, and a covariance for every pair of jumps would be too large to keep. So the jumps are
    cut into runs at `edges`: `joint` is the covariance of β and the runs' totals, and only the way
    a total is shared within its run is still taken from `variances`.
    """

    variances: Array
    slopes: Array
    edges: Array | None = None
    joint: Array | None = None

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array]:
        """Each jump's run, each run's variance, and each jump's share of that."""
        assert self.edges is not None
        run = np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))
        totals = np.bincount(run, self.variances)
        return run, totals, self.variances / np.where(totals > 0, totals, 1.0)[run]

    def widened(self, is_kept: Array) -> "BaselineErrors":
        """Give the errors of a fit that has further coefficients, which are held at 0."""
        slopes = np.zeros((len(self.slopes), len(is_kept)))
        slopes[:, is_kept] = self.slopes
        if self.joint is None:
            return BaselineErrors(self.variances, slopes)
        places = np.r_[is_kept, np.ones(len(self.joint) - is_kept.sum(), bool)]
        joint = np.zeros((len(places),) * 2)
        joint[np.ix_(places, places)] = self.joint
        return BaselineErrors(self.variances, slopes, self.edges, joint)

    def by_run(self, by_jump: Array) -> Array:
        """Turn derivatives by the jumps into those by the runs' totals, if there are runs."""
        if self.joint is None:
            return np.empty(0)
        run, _, shares = self._runs
        return np.bincount(run, shares * by_jump)

    def variance(self, by_beta: Array, by_jump: Array, cov: Array) -> float:
        """Give the variance of a quantity with these derivatives."""
        if self.joint is None:
            return by_beta @ cov @ by_beta + by_jump**2 @ self.variances
        run, by_run = self._runs[0], self.by_run(by_jump)
        both = np.r_[by_beta, by_run]
        return both @ self.joint @ both + (by_jump - by_run[run]) ** 2 @ self.variances

    def clustered_parts(
        self, own: slice, level: Array | float, first: Array, last: Array, log_sums: Array
    ) -> tuple[slice, Array, Array]:
        """Say how the sums of one stratum's jumps over windows depend on the runs' totals.

        The answer is the stratum's runs, each log sum's derivatives by their totals, and the part
        of its unclustered variance that those totals explain.
        """
        assert self.edges is not None
        run, totals, shares = self._runs
        runs = slice(run[own.start], run[own.stop - 1] + 1)
        edges = self.edges[runs.start : runs.stop + 1] - own.start
        running = RunningTotal(shares[own], level)
        ends = (np.clip(end[:, None], edges[:-1], edges[1:]) for end in (first, last))
        by_run = np.exp(running.log_sums(*ends) - log_sums[:, None])
        return runs, by_run, by_run**2 @ totals[runs]
