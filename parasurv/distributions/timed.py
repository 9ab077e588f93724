"""The law of a Cox model in which some covariates are functions of time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parasurv.data.timed import Tile, Timed
from parasurv.distributions.steps import CoxLaw, StepLaw, flat
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

_CELLS = 500_000


class Rises(NamedTuple):
    """The rise of the cumulative hazard at each jump, for the rows at `some` places of a list."""

    some: slice
    table: Array
    tile: Tile


@stored("TimedLaw")
@dataclass(frozen=True, eq=False)
class TimedLaw(StepLaw):
    """Rows with no one η, so the argument `eta` carries their numbers instead.

    `fixed` is the part of their η that stands still, and `coefficients` are the timed columns'.
    """

    baseline: CoxLaw
    fixed: Array
    timed: Timed
    coefficients: Array
    is_drawn_in_steps = True

    def __post_init__(self) -> None:
        vars(self)["times"] = self.baseline.times

    @cached_property
    def _by_time(self) -> Array:
        return self.timed.by_time(self.times)

    def rises(self, rows: Array, first: Array, last: Array) -> Iterator[Rises]:
        """Yield them for a few rows at a time, with 0 before `first` and from `last` on."""
        count, baseline = int(last.max(initial=0)), self.baseline
        logs = (np.log(baseline.jumps) - baseline.level)[:count, None]
        size, places = 1 + _CELLS // (count + 1), np.arange(count)[:, None]
        for lo in range(0, len(rows) if count else 0, size):
            some = slice(lo, lo + size)
            tile = Tile.of(self.timed, rows[some], self.times[:count], self._by_time[:count])
            table = tile.linear(self.coefficients)
            table += logs
            table += self.fixed[rows[some]]
            np.exp(np.minimum(table, 600.0, out=table), out=table)
            if first[some].any() or last[some].min() < count:
                table *= (first[some] <= places) & (places < last[some])
            yield Rises(some, table, tile)

    def _answer(
        self,
        read: Callable[[Array, Array, Array, Array], Array],
        eta: Array,
        given: Array,
        values: Array,
        reach: Array | float,
    ) -> Array:
        """Answer from each row's running totals since `given`, up to `reach` later.

        `read` takes a table of those with a first line of 0, and for each question its column,
        the time already survived and its value.
        """
        pairs, columns = np.unique(
            np.add(*np.broadcast_arrays(eta, 1j * given)), return_inverse=True
        )
        shape = np.broadcast(eta, given, values).shape
        columns = np.broadcast_to(columns.reshape(np.broadcast(eta, given).shape), shape).ravel()
        given, values = flat(given + np.zeros(shape), values)
        first, last = self.baseline.window(pairs.imag, np.asarray(reach))
        out = read(np.zeros((1, len(pairs))), columns, given, values)
        order = np.argsort(columns, kind="stable")
        bounds = np.searchsorted(columns[order], np.arange(len(pairs) + 1))
        for some, table, _ in self.rises(pairs.real.astype(int), first, last):
            at = order[bounds[some.start] : bounds[min(some.stop, len(pairs))]]
            totals = np.zeros((len(table) + 1, table.shape[1]))
            np.cumsum(table, axis=0, out=totals[1:])
            out[at] = read(totals, columns[at] - some.start, given[at], values[at])
        return out.reshape(shape)

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        def read(totals: Array, columns: Array, given: Array, t: Array) -> Array:
            return totals[self.baseline.window(given, t)[1].clip(max=len(totals) - 1), columns]

        return self._answer(read, eta, given, t, np.nanmax(t, initial=0.0))

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        def read(totals: Array, columns: Array, given: Array, h: Array) -> Array:
            low, high = np.zeros(len(h), int), np.full(len(h), len(totals))
            while (is_open := low < high).any():
                middle = ((low + high) // 2).clip(max=len(totals) - 1)
                is_short = is_open & ~(totals[middle, columns] >= h)
                low, high = (
                    np.where(is_short, middle + 1, low),
                    np.where(is_open & ~is_short, middle, high),
                )
            times = np.r_[0.0, self.times[: len(totals) - 1], np.inf]
            return np.where(h == 0, 0.0, times[low] - given)

        return self._answer(read, eta, given, h, np.inf)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        def read(totals: Array, columns: Array, given: Array, t: Array) -> Array:
            # Before `given` the totals are 0, so the area up to there is `given` itself.
            knots, heights = np.r_[0.0, self.times[: len(totals) - 1]], np.exp(-totals)
            areas = np.zeros(totals.shape)
            np.cumsum(heights[:-1] * np.diff(knots)[:, None], axis=0, out=areas[1:])
            k = self.baseline.window(given, t)[1].clip(max=len(totals) - 1)
            return areas[k, columns] + heights[k, columns] * (given + t - knots[k]) - given

        return self._answer(read, eta, given, t, np.nanmax(t, initial=0.0))
