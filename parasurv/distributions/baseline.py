"""The uncertainty of a baseline in steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from parasurv.distributions.windows import RunningTotal
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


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

    @property
    def run_variances(self) -> Array:
        """The variance that each run's total would have if its jumps were independent."""
        return self._runs[1]

    def split(self, by_jump: Array) -> tuple[Array, Array]:
        """Part rows of derivatives by the jumps into those by the runs' totals, and the rest."""
        if self.joint is None or self.edges is None:
            return by_jump[:, :0], by_jump
        run, _, shares = self._runs
        by_run = np.add.reduceat(shares * by_jump, self.edges[:-1], axis=1)
        return by_run, by_jump - by_run[:, run]

    def of_windows(
        self, jumps: slice, levels: Array | float, first: Array, last: Array, log_risks: Array
    ) -> tuple[slice, Array]:
        """Give one stratum's runs, and the derivatives by their totals of sums over windows.

        Each sum has the stratum's `jumps` from `first` up to `last`, times exp(log_risk − level).
        """
        assert self.edges is not None
        run, _, shares = self._runs
        runs = slice(run[jumps.start], run[jumps.stop - 1] + 1)
        edges = self.edges[runs.start : runs.stop + 1] - jumps.start
        running = RunningTotal(shares[jumps], levels)
        ends = (np.clip(end[:, None], edges[:-1], edges[1:]) for end in (first, last))
        return runs, np.exp(running.log_sums(*ends) + (log_risks - running.floor)[:, None])


def in_runs(edges: Array) -> Iterator[Array]:
    """Yield, for each run of jumps, a vector that is 1 for those in it and 0 for the others."""
    places = np.arange(edges[-1])
    return (1.0 * ((low <= places) & (places < high)) for low, high in pairwise(edges))
