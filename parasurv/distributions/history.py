"""Lifetimes whose covariates change: at each moment the hazard is that of the row in force."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parasurv.data.subjects import earlier_sums
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.law import Law
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("HistoryLaw")
@dataclass(frozen=True, eq=False)
class HistoryLaw(Law):
    """Subjects with no η of their own, so the argument `eta` carries their numbers instead.

    The `pieces` are the rows, sorted by their `owners` and then by time. Each is conditioned on the
    moment at which it comes into force, which is `offsets` after the subject's time already
    survived, and it lasts for `lengths`. So that time is built in, and `given` is not used.
    """

    pieces: Distribution
    owners: Array
    offsets: Array
    lengths: Array
    is_smooth: bool = True

    def __post_init__(self) -> None:
        if not self.is_smooth:
            strata = [0] if self.pieces._strata is None else np.unique(self.pieces._strata)
            times = np.concatenate([[], *(self.pieces._laws[code].times for code in strata)])
            vars(self).update(
                times=np.unique(times), is_drawn_in_steps=self.pieces._laws[0].is_drawn_in_steps
            )

    @cached_property
    def bounds(self) -> Array:
        """Where each subject's pieces begin, and where the last one's end."""
        return np.r_[0, np.bincount(self.owners).cumsum()]

    def lifetimes(self) -> Distribution:
        """Give the subjects' distribution. One incomplete row makes its subject unknown."""
        gaps = np.bincount(self.owners, ~self.pieces._is_known)
        numbers = np.where(gaps > 0, np.nan, np.arange(len(gaps)))
        given = (self.pieces._given - self.offsets)[self.bounds[:-1]]
        is_one = len(given) and np.ptp(given) == 0
        return Distribution([self], numbers, None, np.array(given[0]) if is_one else given)

    def pieces_of(self, subjects: Array) -> Array:
        """Give the places of some subjects' pieces."""
        counts = np.diff(self.bounds)[subjects]
        return np.repeat(self.bounds[subjects] - counts.cumsum() + counts, counts) + np.arange(
            counts.sum()
        )

    def cuts(self, eta: Array) -> list[Array]:
        subjects = eta.astype(int)
        first, last = self.bounds[subjects], self.bounds[subjects + 1] - 1
        rows = (np.minimum(first + k, last) for k in range((last - first).max(initial=0) + 1))
        inner = [cut for cut in self.pieces._laws[0].cuts(self.pieces._eta) if not np.ndim(cut)]
        return inner + [self.pieces._given[row] for row in rows]

    def take(self, rows: Array) -> "HistoryLaw":
        """Keep the pieces of some whole subjects."""
        owners = np.unique(self.owners[rows], return_inverse=True)[1]
        parts = self.pieces._take(rows), owners, self.offsets[rows], self.lengths[rows]
        return HistoryLaw(*parts, self.is_smooth)

    def durations(self, t: Array | float) -> Array:
        """Give the time that each piece has been in force by t."""
        return np.clip(t - self.offsets, 0.0, self.lengths)

    @cached_property
    def _closed_lengths(self) -> Array:
        return np.where(np.isinf(self.lengths), 0.0, self.lengths)

    @cached_property
    def hazard_before(self) -> Array:
        """The cumulative hazard up to each piece."""
        return earlier_sums(self.pieces.cumhazard(self._closed_lengths), self.owners)

    @cached_property
    def area_before(self) -> Array:
        """The area under the survival curve up to each piece. Before the first, the curve is 1."""
        areas = np.exp(-self.hazard_before) * self.pieces._rmst(self._closed_lengths)
        return earlier_sums(areas, self.owners) + self.offsets[self.bounds[self.owners]]

    def _find(self, eta: Array, marks: Array, values: Array) -> Array:
        """Give each subject's last piece whose mark is below a value, or else its first to last."""
        subjects, values = np.broadcast_arrays(eta.astype(int), values)
        found = np.searchsorted(_pairs(self.owners, marks), _pairs(subjects, values)) - 1
        past = np.bincount(self.owners, self.lengths == 0).astype(int)
        return np.clip(found, self.bounds[subjects] + past[subjects], self.bounds[subjects + 1] - 1)

    def _ask(self, method: str, rows: Array, *args: Array) -> Array:
        flat = (np.broadcast_to(arg, rows.shape).ravel() for arg in args)
        return self.pieces._take(rows.ravel())._apply(method, *flat).reshape(rows.shape)

    def _in_force(self, method: str, eta: Array, t: Array) -> tuple[Array, Array]:
        rows = self._find(eta, self.offsets, t)
        return rows, self._ask(method, rows, np.maximum(t - self.offsets[rows], 0.0))

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        rows, within = self._in_force("cumhazard", eta, t)
        return self.hazard_before[rows] + within

    def log_hazard(self, eta: Array, given: Array, t: Array) -> Array:
        rows, within = self._in_force("log_hazard", eta, t)
        return np.where(t < self.offsets[rows], -np.inf, within)

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        rows = self._find(eta, self.hazard_before, h)
        within = np.minimum(
            self._ask("inverse", rows, h - self.hazard_before[rows]), self.lengths[rows]
        )
        return np.where(h == 0, 0.0, self.offsets[rows] + within)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        return np.minimum(self._area(*self._in_force("rmst", eta, t)), t)

    def mean(self, eta: Array, given: Array) -> Array:
        rows = self.bounds[eta.astype(int) + 1] - 1
        return self._area(rows, self._ask("mean", rows))

    def _area(self, rows: Array, within: Array) -> Array:
        alive = np.exp(-self.hazard_before[rows])
        return self.area_before[rows] + np.where(np.isinf(within), np.inf, alive * within)

    def peak(self, eta: Array, given: Array) -> Array:
        raise UnsupportedError(
            "Along a history the hazard jumps, so peak_hazard is not offered. Use which='hazard'."
        )


def _pairs(first: Array, second: Array) -> Array:
    """Join two keys in complex numbers, which sort by the one and then by the other."""
    pairs = first.astype(complex)
    pairs.imag = second
    return pairs
