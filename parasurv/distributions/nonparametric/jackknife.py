"""The infinitesimal jackknife of a curve: how far each cluster moves it.

A cluster's influence is the derivative of an estimate by a factor on the cluster's weights, and
the variance is the sum of their squares. Each estimate here is a function of the hazard's steps, so
each influence has the form Σ jumps·(dN - Y·dH), over causes and times, with the cluster's own
events dN and weight at risk Y. An estimate is thus described by its `jumps`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parasurv.distributions.nonparametric import curves
from parasurv.distributions.nonparametric.counts import Counts
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("CurveMembers")
@dataclass(frozen=True, eq=False)
class Members:
    """The rows of one curve. Each is at risk at the curve's times[entries:exits].

    `causes` is 0 for a censoring. `clusters` are numbered alike in all curves.
    """

    entries: Array
    exits: Array
    causes: Array
    weights: Array
    clusters: Array

    @classmethod
    def of(
        cls,
        times: Array,
        start: Array | None,
        stop: Array,
        causes: Array,
        weights: Array,
        clusters: Array,
    ) -> "Members":
        """Place rows among a curve's times. One that starts at 0 is at risk at that very time."""
        entries = np.zeros(len(stop), np.int64)
        if start is not None:
            entries = np.searchsorted(times, start, "right") * (start > 0)
        exits = np.searchsorted(times, stop, "right")
        return cls(entries, exits, causes.astype(np.int64), weights, clusters)

    @cached_property
    def owners(self) -> Array:
        """Number the rows' clusters from 0, within this curve."""
        return np.unique(self.clusters, return_inverse=True)[1]

    @cached_property
    def is_one_cluster(self) -> bool:
        """Whether all rows share a cluster, whose influence is then 0 whatever the data."""
        return bool((self.clusters == self.clusters[0]).all())

    def own_jumps(self, jumps: Array) -> Array:
        """Give each row's weighted jump at its event, and 0 without one."""
        return self.weights * np.where(self.causes > 0, jumps[self.causes - 1, self.exits - 1], 0.0)

    def influences(self, counts: Counts, jumps: Array) -> Array:
        """Give each row's influence on one estimate."""
        expected = np.r_[0.0, _drift(counts, jumps).cumsum()]
        return self.own_jumps(jumps) - self.weights * (
            expected[self.exits] - expected[self.entries]
        )


def _drift(counts: Counts, jumps: Array) -> Array:
    """Give the jump that a unit of weight at risk expects at each time."""
    return (jumps * counts.share(counts.by_cause)).sum(axis=0)


def log_survival_jumps(counts: Counts) -> Array:
    """Describe log S. Where S falls to 0 nobody can move it."""
    jumps = -1 / np.where(counts.surviving > 0, counts.surviving, np.inf)
    return np.broadcast_to(jumps, counts.by_cause.shape)


def hazard_jumps(counts: Counts, cause: int) -> Array:
    """Describe one cause's cumulative hazard."""
    return counts.share(np.eye(len(counts.by_cause))[:, [cause]])


def incidence_jumps(counts: Counts, cause: int) -> Array:
    """Describe one cause's incidence F(t), but for a part that is F(t) times that of log S(t)."""
    before = np.r_[1.0, curves.survival(counts)[:-1]]
    risen = curves.incidence(counts)[cause]
    return before * hazard_jumps(counts, cause) - risen * log_survival_jumps(counts)


class _Path(NamedTuple):
    """The clusters' influences U on an estimate, as they grow with its time.

    `before` and `after` are U around each entry and exit. `exposed` is Σ U·Y ahead of each time.
    """

    drift: Array
    before: Array
    after: Array
    exposed: Array


class RunningErrors:
    """Gives the standard errors at all of a curve's times, without a table of clusters × times.

    Between its own entries and exits, a cluster's influence U only falls by Y times the drift
    that all clusters share. So Σ U² follows from Σ U·Y and Σ Y², and each of those changes at a
    record, an entry or an exit, by what that one cluster adds.
    """

    def __init__(self, counts: Counts, members: Members) -> None:
        self.counts, self.members, self.size = counts, members, len(counts.times) + 1
        places, clusters = np.r_[members.entries, members.exits], np.tile(members.clusters, 2)
        self.order = np.argsort(clusters.astype(np.int64) * self.size + places, kind="stable")
        self.places = places[self.order]
        opens = np.diff(clusters[self.order], prepend=-1) != 0
        self.firsts = np.flatnonzero(opens)[opens.cumsum() - 1]
        self.held_after = self._in_cluster(np.r_[members.weights, -members.weights][self.order])
        self.held_after[np.roll(opens, -1)] = 0.0
        self.held_before = np.roll(self.held_after, 1)
        # Summed from the end, where few are left, so that those few keep their digits.
        leaving = self._by_time(self.held_before**2 - self.held_after**2)
        self.squares = leaving[:0:-1].cumsum(dtype=np.longdouble)[::-1].astype(float)

    def log_survival(self) -> Array:
        """Give the standard error of log S."""
        path = self._path(log_survival_jumps(self.counts))
        return self._root(self._products(path, path))

    def cumhazard(self) -> Array:
        """Give the standard error of each cause's cumulative hazard."""
        causes = range(len(self.counts.by_cause))
        paths = (self._path(hazard_jumps(self.counts, cause)) for cause in causes)
        return self._root(np.array([self._products(path, path) for path in paths]))

    def incidence(self) -> Array:
        """Give the standard error of each cause's cumulative incidence."""
        shared = self._path(log_survival_jumps(self.counts))
        of_shared, variances = self._products(shared, shared), []
        for cause, risen in enumerate(curves.incidence(self.counts)):
            own = self._path(incidence_jumps(self.counts, cause))
            cross = self._products(own, shared)
            variances.append(self._products(own, own) + 2 * risen * cross + risen**2 * of_shared)
        return self._root(np.array(variances))

    def _root(self, variance: Array) -> Array:
        return variance * np.nan if self.members.is_one_cluster else np.sqrt(variance.clip(0.0))

    def _in_cluster(self, values: Array) -> Array:
        """Give the running sum of the records' values, afresh in each cluster."""
        sums = np.r_[0.0, values].cumsum(dtype=np.longdouble)
        return (sums[1:] - sums[self.firsts]).astype(float)

    def _by_time(self, values: Array) -> Array:
        """Add up the records' values ahead of the first time, and then at each."""
        return np.bincount(self.places, values, self.size)

    def _path(self, jumps: Array) -> _Path:
        drift = _drift(self.counts, jumps)
        expected = np.diff(np.r_[0.0, drift.cumsum()][self.places], prepend=0.0)
        at_exits = self.members.own_jumps(jumps)
        own = np.r_[np.zeros(len(at_exits)), at_exits][self.order]
        after = self._in_cluster(own - self.held_before * expected)
        before = after - own
        changes = self._by_time(after * self.held_after - before * self.held_before)
        changes[1:] -= drift * self.squares
        return _Path(drift, before, after, changes.cumsum()[:-1])

    def _products(self, a: _Path, b: _Path) -> Array:
        """Give, at each time, the sum over the clusters of the product of two influences."""
        at_records = self._by_time(a.after * b.after - a.before * b.before)[1:]
        between = a.drift * b.drift * self.squares - a.drift * b.exposed - b.drift * a.exposed
        return (at_records + between).cumsum()
