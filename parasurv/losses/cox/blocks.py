"""Go through all pairs of an event time and a row at risk then, a few times at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.data.timed import Tile, Timed
from parasurv.losses.cox.risksets import RiskSets
from parasurv.runtime import threads
from parasurv.runtime.jit import costing, kernel
from parasurv.runtime.types import Array

Answer = TypeVar("Answer")

_CELLS = 200_000  # A table of this size stays in the cache.


@dataclass(frozen=True)
class Block:
    """The event times of a `span`, the sorted `rows` that are at risk at any, and their columns.

    `room` is a table of their shape to work in, which the next block uses again.
    """

    span: slice
    rows: Array
    tile: Tile
    room: Array


class Blocks:
    """The event times of all strata in turn, and the rows in the order of some risk sets.

    Row i is followed at the times from `first[i]` up to `last[i]`, which is excluded. It stays at
    risk up to `until[i]`, which is later only if it lingers after a competing failure.
    """

    def __init__(self, sets: RiskSets, events: Array, lingers: Array, timed: Timed) -> None:
        self.points = np.unique(sets.last[events])
        """The event times' places in the risk sets' grid."""
        failures = sets.on(self.points)
        self.first, self.last = failures.windows()
        ends = failures.bounds[1:].repeat(np.diff(sets.row_bounds))
        self.until = np.where(lingers, ends, self.last)
        self.times, self.timed = failures.times, timed
        self.by_time = timed.by_time(self.times)
        self.events = np.flatnonzero(events)
        self.event_bounds = np.searchsorted(
            self.last[self.events] - 1, np.arange(len(self.times) + 1)
        )
        """Where the `events` of each time begin."""
        count = len(self.times) + 1
        changes = np.bincount(self.first, minlength=count) - np.bincount(
            self.until, minlength=count
        )
        self.sizes = changes.cumsum()[:-1]

    def run(self, job: Callable[[Iterator[Block]], Answer]) -> list[Answer]:
        """Hand each of a few jobs, which run on threads, its share of the blocks."""
        work = self.sizes.cumsum()
        count = int(np.clip(work[-1] // (4 * _CELLS), 1, 8))
        edges = np.unique(
            np.r_[0, np.searchsorted(work, work[-1] * np.arange(1, count) / count), len(work)]
        )
        spans = list(zip(edges[:-1].tolist(), edges[1:].tolist()))
        return threads.run(lambda span: job(self._within(*span)), spans, 5.0 * work[-1])

    def _within(self, low: int, end: int) -> Iterator[Block]:
        near = np.flatnonzero((self.first < end) & (self.until > low))
        first, until, room = self.first[near], self.until[near], np.zeros(0)
        while low < end:
            size = int(self.sizes[low : low + 256].max())
            # Several times must share the cost of gathering the rows, however many those are.
            high = min(low + int(np.clip(_CELLS // size, min(16, 1 + 2_000_000 // size), 256)), end)
            rows, span = near[(first < high) & (until > low)], slice(low, high)
            if (cells := (high - low) * len(rows)) > len(room):
                room = np.zeros(cells + cells // 4)
            tile = Tile.of(self.timed, rows, self.times[span], self.by_time[span])
            yield Block(span, rows, tile, room[:cells].reshape(high - low, len(rows)))
            low = high


def timed_concordance(
    data: SurvivalData, n_strata: int, timed: Timed, eta: Array, coefficients: Array
) -> tuple[float, Array]:
    """Give Harrell's concordance of risks that change with time, and each row's influence on it.

    `eta` is the part of the linear predictor that does not change.
    """
    sets = RiskSets.of(data, n_strata)
    (events, weights, _), eta = sets.sorted_rows(data), eta[sets.order]
    if not (events := events & (weights > 0)).any():
        return np.nan, np.full(len(data), np.nan)
    blocks = Blocks(sets, events, data.surv._competing[sets.order], timed.take(sets.order))
    failing = np.where(events, blocks.last - 1, -1)

    def count(some: Iterator[Block]) -> Array:
        sums = np.zeros((2, len(data)))
        for block in some:
            rows, out = block.rows, np.zeros((2, len(block.rows)))
            first, until, fails = (
                part[rows] - block.span.start for part in (blocks.first, blocks.until, failing)
            )
            risks = block.tile.linear(coefficients) + eta[rows]
            _count_pairs(risks, weights[rows], first, until, fails, out)
            sums[:, rows] += out
        return sums

    agreeing, total = np.sum(blocks.run(count), axis=0)
    if not (weight := total.sum() / 2) > 0:
        return np.nan, np.full(len(data), np.nan)
    share = agreeing.sum() / 2 / weight
    return share, sets.unsorted(agreeing - share * total) / weight


@costing(lambda risks, *_: 10 * risks.size)
@kernel
def _count_pairs(
    risks: Array, weights: Array, first: Array, until: Array, failing: Array, out: Array
) -> None:
    """Add the weight of each pair in order, and then that of each pair, to both of its rows."""
    for k in range(len(risks)):
        failed = np.nonzero(failing == k)[0]
        failed = failed[np.argsort(risks[k][failed])]
        ordered, d = risks[k][failed], len(failed)
        above = np.zeros(d + 1)
        for j in range(d - 1, -1, -1):
            above[j] = above[j + 1] + weights[failed[j]]
        outranked, others = np.zeros(d + 1), 0.0
        for i in range(len(weights)):
            if first[i] <= k < until[i] and failing[i] != k:
                reach = 1e-13 * (1 + abs(risks[k, i]))
                low = high = np.searchsorted(ordered, risks[k, i] - reach)
                if low < d and ordered[low] <= risks[k, i] + reach:
                    high = np.searchsorted(ordered, risks[k, i] + reach, "right")
                out[0, i] += weights[i] * (above[low] + above[high]) / 2
                out[1, i] += weights[i] * above[0]
                outranked[low] += weights[i] / 2
                outranked[high] += weights[i] / 2
                others += weights[i]
        below = 0.0
        for j in range(d):
            below += outranked[j]
            out[0, failed[j]] += weights[failed[j]] * below
            out[1, failed[j]] += weights[failed[j]] * others
