"""Who is at risk when, and sums over those sets in linear time.

The usual way to handle delayed entry adds a row when it enters and subtracts it when it leaves.
That loses every digit once a row that dwarfs the others has left. The sums here only ever add.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.data.ties import rank_times
from parasurv.runtime.errors import InputError, at_rows
from parasurv.runtime.jit import interpreted_as, kernel
from parasurv.runtime.types import Array

_BITS = 4  # Times are taken in blocks of 2**_BITS.


@dataclass(frozen=True)
class RiskSets:
    """Rows in `order`, on a grid of each stratum's distinct times.

    The rows are sorted by stratum and exit, and at one exit the events come first.
    Row i is at risk at the grid points from `first[i]` to `last[i]`; `first` is None where all
    rows are at risk from the start. Stratum s has the grid points from `bounds[s]` to the next,
    and likewise the rows of `row_bounds`. Where subjects may have several rows, `shares` has each
    row's part of its subject's weight.
    """

    order: Array
    times: Array
    bounds: Array
    row_bounds: Array
    first: Array | None
    last: Array
    shares: Array | None = None

    @classmethod
    def of(cls, data: SurvivalData, count: int) -> "RiskSets":
        """Sort rows that fall into `count` strata."""
        surv, strata, n = data.surv, data.strata, len(data)
        counted = data.weights > 0
        events = (surv.event == 1) & counted
        start = surv.start if surv.start is not None and surv.start.any() else None
        if start is None:
            times, ranks, order = rank_times(surv.stop, counted)
        else:
            times, ranks, order = rank_times(np.r_[surv.stop, start], np.tile(counted, 2))
        bounds, order = np.array([0, len(times)]), order[order < n]
        if strata is not None:
            labels = np.tile(strata.astype(np.int64), len(ranks) // max(n, 1))
            keys, ranks = np.unique(labels * len(times) + ranks, return_inverse=True)
            bounds = np.searchsorted(keys, np.arange(count + 1) * len(times))
            times = times[keys % len(times)]
        order = order[np.argsort((2 * ranks[:n] - events)[order], kind="stable")]
        # A row that starts at 0 is at risk of an event at that very time.
        first = None if start is None else (ranks[n:] + (start > 0))[order]
        last = ranks[order]
        if first is not None and (faulty := (first > last) & events[order]).any():
            raise InputError(
                f"Start and stop differ only by rounding error in "
                f"{at_rows(faulty, data.index[order])}. Correct or drop those rows."
            )
        shares = None if data.subjects is None else data.shares[order]
        return cls(order, times, bounds, np.searchsorted(last, bounds), first, last, shares)

    def total(self, weights: Array) -> float:
        """Add up the subjects' weights, given the rows'."""
        return float((weights if self.shares is None else self.shares).sum())

    def sorted_rows(self, data: SurvivalData) -> tuple[Array, Array, Array]:
        """Put the events, weights and offset in order, without copying what is all the same."""
        parts = data.weights, data.offset
        weights, offset = (v if np.ptp(v) == 0 else v[self.order] for v in parts)
        return data.surv.event[self.order] == 1, weights, offset

    def unsorted(self, values: Array) -> Array:
        """Put values of the rows back in the data's order."""
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def on(self, points: Array) -> "RiskSets":
        """Keep some grid points, in order; one may be repeated."""
        before = np.bincount(points + 1, minlength=len(self.times) + 1).cumsum()
        first = None if self.first is None else before[self.first]
        last = before[self.last + 1] - 1
        return RiskSets(
            self.order, self.times[points], before[self.bounds], self.row_bounds, first, last
        )

    def repeated(self, count: int) -> "RiskSets":
        """Give so many copies of the sorted rows, each in strata of its own."""
        n, size, copies = len(self.order), len(self.times), np.arange(count)[:, None]

        def shifted(places: Array, step: int) -> Array:
            return (places + step * copies).ravel()

        return RiskSets(
            np.arange(n * count),
            np.tile(self.times, count),
            np.append(0, shifted(self.bounds[1:], size)),
            np.append(0, shifted(self.row_bounds[1:], n)),
            None if self.first is None else shifted(self.first, size),
            shifted(self.last, size),
        )

    def windows(self) -> tuple[Array, Array]:
        """Give each row's first grid point, and the one after its last."""
        opening = self.bounds[:-1].repeat(np.diff(self.row_bounds))
        return opening if self.first is None else self.first, self.last + 1

    @cached_property
    def _first_rows(self) -> Array:
        """The first row that has not left before each grid point."""
        return np.bincount(self.last + 1, minlength=len(self.times) + 1).cumsum()[:-1]

    @cached_property
    def scans(self) -> "Scans":
        """The kernels behind `at_risk` and `over_time`."""
        if self.first is None:
            return NestedScans(self._first_rows, self.last, self.bounds, self.row_bounds)
        return RangeScans(self.first, self.last)

    def at_risk(self, values: Array) -> Array:
        """Sum values of the rows (last axis) over those at risk at each grid point."""
        out = np.empty((*values.shape[:-1], len(self.times)))
        _each_at_risk(self.scans, _rows(values), np.atleast_2d(out))
        return out

    def over_time(self, values: Array) -> Array:
        """Sum values at the grid points (last axis) over each row's time at risk."""
        out = np.empty((*values.shape[:-1], len(self.last)))
        _each_over_time(self.scans, _rows(values), np.atleast_2d(out))
        return out

    def at_exit(self, values: Array) -> Array:
        """Sum values of the rows (last axis) over those that leave at each grid point."""
        return sums_by_code(self.last, values, len(self.times))


def sums_by_code(codes: Array, values: Array, count: int) -> Array:
    """Sum values (last axis) over those with each of so many codes."""
    rows = np.atleast_2d(values)
    out = np.zeros((len(rows), count))
    _add_by_code(codes, rows, out)
    return out.reshape(*values.shape[:-1], count)


@kernel
def _add_by_code(codes: Array, values: Array, out: Array) -> None:
    for m in range(len(values)):
        for i in range(len(codes)):
            out[m, codes[i]] += values[m, i]


def _rows(values: Array) -> Array:
    rows = np.ascontiguousarray(values[None] if values.ndim == 1 else values, float)
    return rows if rows.flags.writeable else rows.copy()  # One type for Numba.


class Scans(Protocol):
    """Sums over risk sets, of one vector at a time. It is a NamedTuple of compiled methods."""

    def scan_rows(self, values: Array, sums: Array) -> None:
        """Sum the rows' values over those at risk at each grid point."""

    def scan_times(self, values: Array, sums: Array) -> None:
        """Sum the grid points' values over each row's time at risk."""


@kernel
def _each_at_risk(scans: Scans, values: Array, out: Array) -> None:
    for m in range(len(values)):
        scans.scan_rows(values[m], out[m])


@kernel
def _each_over_time(scans: Scans, values: Array, out: Array) -> None:
    for m in range(len(values)):
        scans.scan_times(values[m], out[m])


def _common_size(row_bounds: Array) -> int:
    """Give the size of many equal strata, which NumPy can scan as one table, or else 0."""
    return int(row_bounds[1]) if len(row_bounds) > 8 and not np.ptp(np.diff(row_bounds)) else 0


class NestedScans(NamedTuple):
    """All rows are at risk from the start. Those from `first_rows[k]` on still are at point k."""

    first_rows: Array
    last: Array
    bounds: Array
    row_bounds: Array

    def _scan_rows_in_numpy(self, values: Array, sums: Array) -> None:
        running = np.empty(len(values))
        if size := _common_size(self.row_bounds):
            values.reshape(-1, size)[:, ::-1].cumsum(1, out=running.reshape(-1, size)[:, ::-1])
        else:
            for lo, hi in pairwise(self.row_bounds):
                np.add.accumulate(values[lo:hi][::-1], out=running[lo:hi][::-1])
        sums[:] = running[self.first_rows]

    def _scan_times_in_numpy(self, values: Array, sums: Array) -> None:
        if size := _common_size(self.row_bounds):
            lengths = np.diff(self.bounds)
            table = np.zeros((len(lengths), lengths.max() + 1))
            table[:, 1:][np.arange(lengths.max()) < lengths[:, None]] = values
            shifts = np.arange(len(table)) * table.shape[1] + 1 - self.bounds[:-1]
            sums[:] = table.cumsum(1).take(self.last + shifts.repeat(size))
            return
        for (first, end), (lo, hi) in zip(pairwise(self.bounds), pairwise(self.row_bounds)):
            sums[lo:hi] = np.append(0.0, values[first:end].cumsum())[self.last[lo:hi] + 1 - first]

    @interpreted_as(_scan_rows_in_numpy)
    @kernel
    def scan_rows(self, values: Array, sums: Array) -> None:
        running, first_rows = np.empty(len(values)), self.first_rows
        for s in range(len(self.row_bounds) - 1):
            total = 0.0
            for i in range(self.row_bounds[s + 1] - 1, self.row_bounds[s] - 1, -1):
                total += values[np.uint64(i)]  # An unsigned index needs no check for wrapping.
                running[np.uint64(i)] = total
        for k in range(len(sums)):
            sums[k] = running[np.uint64(first_rows[k])]

    @interpreted_as(_scan_times_in_numpy)
    @kernel
    def scan_times(self, values: Array, sums: Array) -> None:
        running, last = np.empty(len(values) + 1), self.last
        for s in range(len(self.bounds) - 1):
            total = running[self.bounds[s]] = 0.0
            for k in range(self.bounds[s], self.bounds[s + 1]):
                total += values[np.uint64(k)]
                running[np.uint64(k + 1)] = total
            for i in range(self.row_bounds[s], self.row_bounds[s + 1]):
                sums[np.uint64(i)] = running[np.uint64(last[np.uint64(i)] + 1)]


# With delayed entry, a range is the end of one block, some whole blocks and the start of another.
# The whole blocks split in turn where their numbers first differ in binary (a disjoint sparse
# table), so a range is at most four partial sums, each of which a table holds.


@kernel
def _level(a: int, b: int) -> int:
    """Give the highest bit in which two different numbers differ."""
    return int(np.float64(a ^ b).view(np.int64) >> 52) - 1023


class RangeScans(NamedTuple):
    """Row i is at risk from `first[i]` to `last[i]`. Each scan is the other's steps, backwards."""

    first: Array
    last: Array

    @kernel
    def scan_times(self, values: Array, sums: Array) -> None:
        first = self.first
        last = self.last
        size = len(values)
        mask = (1 << _BITS) - 1
        blocks = (size >> _BITS) + 1
        heads, tails = np.zeros(size), np.zeros(size + 1)
        table = np.zeros((_level(blocks, 0) + 1, blocks))
        for k in range(size):
            heads[k] = values[k] + (heads[k - 1] if k & mask else 0.0)
        for k in range(size - 1, -1, -1):
            tails[k] = values[k] + (tails[k + 1] if (k + 1) & mask else 0.0)
        for level in range(len(table)):
            for middle in range(1 << level, blocks, 2 << level):
                before = after = 0.0
                for step in range(1 << level):
                    before += tails[(middle - 1 - step) << _BITS]
                    table[level, middle - 1 - step] = before
                    if middle + step < blocks:
                        after += tails[(middle + step) << _BITS]
                        table[level, middle + step] = after
        for i in range(len(last)):
            a, b, total = (first[i] >> _BITS) + 1, (last[i] >> _BITS) - 1, 0.0
            if a > b + 1:
                for k in range(first[i], last[i] + 1):
                    total += values[k]
            else:
                total = tails[first[i]] + heads[last[i]]
                if a == b:
                    total += tails[a << _BITS]
                elif a < b:
                    total += table[_level(a, b), a] + table[_level(a, b), b]
            sums[i] = total

    @kernel
    def scan_rows(self, values: Array, sums: Array) -> None:
        first = self.first
        last = self.last
        size = len(sums)
        mask = (1 << _BITS) - 1
        blocks = (size >> _BITS) + 1
        heads, tails = np.zeros(size + 1), np.zeros(size + 1)
        table = np.zeros((_level(blocks, 0) + 1, blocks))
        sums.fill(0.0)
        for i in range(len(last)):
            a, b, value = (first[i] >> _BITS) + 1, (last[i] >> _BITS) - 1, values[i]
            if a > b + 1:
                for k in range(first[i], last[i] + 1):
                    sums[k] += value
            else:
                tails[first[i]] += value
                heads[last[i]] += value
                if a == b:
                    tails[a << _BITS] += value
                elif a < b:
                    table[_level(a, b), a] += value
                    table[_level(a, b), b] += value
        for level in range(len(table)):
            for middle in range(1 << level, blocks, 2 << level):
                before = after = 0.0
                for step in range((1 << level) - 1, -1, -1):
                    before += table[level, middle - 1 - step]
                    tails[(middle - 1 - step) << _BITS] += before
                    if middle + step < blocks:
                        after += table[level, middle + step]
                        tails[(middle + step) << _BITS] += after
        for k in range(size):
            tails[k] += tails[k - 1] if k & mask else 0.0
            sums[k] += tails[k]
        for k in range(size - 1, -1, -1):
            heads[k] += heads[k + 1] if (k + 1) & mask else 0.0
            sums[k] += heads[k]
