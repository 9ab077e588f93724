"""Do what `steps.py` does, for a Cox model in which some covariates are functions of time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from parasurv.data.matrices import dense
from parasurv.distributions.baseline import BaselineErrors
from parasurv.distributions.timed import Rises, TimedLaw
from parasurv.prediction.hazard import Hazard
from parasurv.prediction.steps import StepHazard
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("TimedHazard")
@dataclass(frozen=True, eq=False)
class TimedHazard(StepHazard):
    """The pieces have a `TimedLaw`, and the timed columns of `exog` are not used."""

    @property
    def has_shortcuts(self) -> bool:
        return False

    def _rises(self, horizon: float) -> Iterator[tuple[TimedLaw, int, Array, Rises]]:
        """Yield blocks of rises up to a time, with their law, its first jump and their pieces."""
        given = np.broadcast_to(self.pieces._given, len(self.pieces))
        lengths = np.broadcast_to(self._durations(horizon), len(self.pieces))
        for found, jumps, rows in self._strata():
            law = cast(TimedLaw, found)
            first, last = law.baseline.window(given[rows], lengths[rows])
            last = np.where((lengths[rows] == 0) & (self._history is not None), first, last)
            for rises in law.rises(self.pieces._eta[rows].astype(int), first, last):
                yield law, jumps.start, rows[rises.some], rises

    def _add(
        self,
        gradient: Array,
        block: tuple[TimedLaw, int, Array, Rises],
        weights: Array,
        counts: Array,
    ) -> None:
        """Differentiate, for each answer, the pieces' weighted rises at so many of the first jumps.

        `weights` has a row for each answer.
        """
        (law, start, pieces, (_, table, tile)), p = block, self.exog.shape[1]
        is_inside = np.arange(len(table)) < counts[:, None]
        by_jump = is_inside * (weights @ table.T) / law.baseline.jumps[: len(table)]
        gradient[:, p + start : p + start + len(table)] += by_jump
        direct = (is_inside @ table * weights) @ dense(self.exog[pieces])
        for j, place in enumerate(law.timed.places):
            direct[:, place] = (is_inside @ (table * tile.column(j)) * weights).sum(axis=1)
        gradient[:, :p] += direct + by_jump @ self.errors.slopes[start : start + len(table)]

    def gradients_at(self, times: Array, weights: Array) -> Array:
        gradient, given = np.zeros((len(times), self.width)), self.lifetimes._given
        if given.ndim and np.ptp(given) > 0 and len(times) > 1:  # Each time has other windows.
            return np.array([self.gradient_at(t, row) for t, row in zip(times, weights)])
        for block in self._rises(times.max()):
            counts = block[0].baseline.window(np.array(given.max()), times)[1]
            self._add(gradient, block, self._by_piece(weights)[:, block[2]], counts)
        return gradient

    def gradient_at(self, t: float, weights: Array) -> Array:
        return self.gradients_at(np.array([t]), weights[None])[0]

    def gradient_along(
        self, given: float, grid: Array, places: Array, early: Array, late: Array
    ) -> Array:
        gradient, early = self.gradients_at(grid[places], -late), self._by_piece(early)
        for law, start, pieces, (some, table, tile) in self._rises(grid[places].max()):
            counts = law.baseline.window(np.array(given), grid)[1]
            at = np.searchsorted(counts, np.arange(len(table)), "right").clip(max=len(grid) - 1)
            block = law, start, pieces, Rises(some, table * early[np.ix_(at, pieces)], tile)
            self._add(gradient, block, np.ones((len(places), len(pieces))), counts[places])
        return gradient


def step_hazard(hazard: Hazard, errors: BaselineErrors) -> StepHazard:
    """Take a hazard whose baseline is in steps apart, in the way that its rows need."""
    if hazard.in_pieces.rows.timed is None:
        return StepHazard.of(hazard, errors)
    return TimedHazard.of(hazard, errors)
