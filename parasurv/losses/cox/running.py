"""Running totals over some points of a grid of times, and reading them off at others."""

import numpy as np

from parasurv.runtime.jit import kernel
from parasurv.runtime.loops import each
from parasurv.runtime.types import Array


class GridPoints:
    """Sorted `points` of a grid, with running totals that start anew in each stratum.

    A stratum's totals have a *place* before each point, and one after the last. The points' values
    are at the positions `members` of a vector, or are all of it.
    """

    def __init__(self, points: Array, grid_bounds: Array, members: Array | None = None) -> None:
        self.points = points
        self.bounds = np.searchsorted(points, grid_bounds)
        self.members = np.arange(len(points)) if members is None else members
        self.n_places = len(points) + len(grid_bounds) - 1
        counts = np.bincount(points, minlength=grid_bounds[-1])
        self._through = counts.cumsum()
        self._through += np.repeat(np.arange(len(grid_bounds) - 1), np.diff(grid_bounds))
        self._before = self._through - counts

    def before(self, points: Array) -> Array:
        """Give the place just before each of some other points of the grid."""
        return self._before.take(points)

    def after(self, points: Array) -> Array:
        """Give the place just after each."""
        return self._through.take(points)

    def totals(self, values: Array, factors: Array, later: bool = False) -> Array:
        """Sum values·factors (last axis) over the points before each place, or the `later` ones."""
        shape = np.broadcast_shapes(values.shape[:-1], factors.shape[:-1])
        out = np.empty((*shape, self.n_places))
        _run(_rows(values), _rows(factors), self.members, self.bounds, later, _rows(out))
        return out


def add_at_places(out: Array, factors: Array, totals: Array, places: Array) -> Array:
    """Add factors·totals[places] (last axis) to a contiguous `out`, with no temporary vector."""
    _add(_rows(factors), _rows(totals), places, np.atleast_2d(out))
    return out


def _rows(values: Array) -> Array:
    return np.ascontiguousarray(np.atleast_2d(values))


# In both kernels an input with one row serves all rows of `out`. Indices are made unsigned, which
# spares the check for wrapping around.


@kernel
def _run(
    values: Array, factors: Array, members: Array, bounds: Array, backwards: bool, out: Array
) -> None:
    for m in range(len(out)):
        row, scales = values[m % len(values)], factors[m % len(factors)]
        for s in range(len(bounds) - 1):
            points, sums = members[bounds[s] : bounds[s + 1]], out[m, bounds[s] + s :]
            total = 0.0
            sums[len(points) * backwards] = total
            for step in range(len(points)):
                i = len(points) - 1 - step if backwards else step
                j = np.uint64(points[np.uint64(i)])
                total += row[j] * scales[j]
                sums[np.uint64(i + 1 - backwards)] = total


@kernel
def _add(factors: Array, totals: Array, places: Array, out: Array) -> None:
    for m in range(len(out)):
        scales = factors[m % len(factors)]
        table = totals[m % len(totals)]
        sums = out[m]
        for i in each(len(places)):
            sums[i] += scales[i] * table[np.uint64(places[i])]
