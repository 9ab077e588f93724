"""Carry derivatives by a hazard's increments on to its parameters and its baseline's jumps.

A subject's hazard accumulates over pieces, one for each of its rows. A piece's share moves with β
by the row's distance from the risk sets' mean columns, and each jump has a noise of its own. With a
gamma frailty the population's hazard is G(B + H) − G(B), where G(s) = log(1 + θs)/θ, and B and H
are the hazards at a frailty of 1 before and after the time already survived.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from parasurv.data.matrices import dense
from parasurv.distributions.additive import AdditiveLaw
from parasurv.distributions.baseline import BaselineErrors
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.history import HistoryLaw
from parasurv.distributions.steps import CoxLaw
from parasurv.distributions.windows import RunningTotal, Windows
from parasurv.mixing.steps import FrailCoxLaw, at_unit_frailty
from parasurv.prediction.hazard import Hazard
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array, Matrix

_NODES = (np.arange(200) + 0.5) / 200  # An additive area's derivative is a sum over so many times.


class _Window(NamedTuple):
    """The derivatives of the hazard that some `pieces` of one stratum gather over some time.

    By η it is `by_eta`, and by the parameters that times the pieces' columns less `means`. By
    each of the stratum's `jumps` from `first` up to `last`, it is exp(`log_risks` − `levels`).
    """

    pieces: Array
    jumps: slice
    first: Array
    last: Array
    by_eta: Array
    means: Array
    log_risks: Array
    levels: Array | float


@stored("StepHazard")
@dataclass(frozen=True, eq=False)
class StepHazard:
    """Complete subjects under a baseline in steps.

    Attributes
    ----------
    lifetimes : those of the subjects
    pieces : those of their rows at a frailty of 1, each from when it comes into force
    exog : the rows' covariates
    theta : the variance of the frailty, or 0
    past : with a frailty, when each row began and how long it held before the time survived
    """

    lifetimes: Distribution
    pieces: Distribution
    exog: Matrix
    errors: BaselineErrors
    theta: float = 0.0
    past: Array | None = None

    @classmethod
    def of(cls, hazard: Hazard, errors: BaselineErrors) -> "StepHazard":
        """Take a hazard apart into its pieces."""
        hazard = hazard.in_pieces
        if (history := hazard.history) is None:
            return cls.of_rows(hazard.lifetimes, hazard.rows.exog, errors)
        pieces = history.pieces(hazard.estimate, hazard.rows)
        parts = cls.of_rows(pieces, hazard.rows.exog[history.order], errors)
        past = np.array(history.past) if parts.theta else None
        return replace(parts, lifetimes=hazard.lifetimes, past=past)

    @classmethod
    def of_rows(cls, lifetimes: Distribution, exog: Matrix, errors: BaselineErrors) -> "StepHazard":
        """Take subjects that each have one row."""
        if not isinstance(law := lifetimes._laws[0], FrailCoxLaw):
            return cls(lifetimes, lifetimes, exog, errors)
        past = np.outer([0, 1], np.broadcast_to(lifetimes._given, len(lifetimes)))
        return cls(lifetimes, at_unit_frailty(lifetimes), exog, errors, law.theta, past)

    @property
    def width(self) -> int:
        """Count the parameters and the jumps."""
        return sum(self.errors.slopes.shape)

    @property
    def _history(self) -> HistoryLaw | None:
        return law if isinstance(law := self.lifetimes._laws[0], HistoryLaw) else None

    def take(self, subjects: Array) -> "StepHazard":
        """Give some of the subjects, in their order."""
        rows, lifetimes = subjects, self.lifetimes._take(subjects)
        if (history := self._history) is not None:
            rows = history.pieces_of(subjects)
            lifetimes = history.take(rows).lifetimes()
        past = None if self.past is None else self.past[:, rows]
        pieces, exog = self.pieces._take(rows), self.exog[rows]
        return replace(self, lifetimes=lifetimes, pieces=pieces, exog=exog, past=past)

    def _by_piece(self, values: Array) -> Array:
        """Give each piece the value (last axis) of its subject."""
        return values if self._history is None else values[..., self._history.owners]

    def _by_subject(self, values: Array) -> Array:
        """Sum the values (last axis) of each subject's pieces."""
        history = self._history
        return values if history is None else np.add.reduceat(values, history.bounds[:-1], axis=-1)

    def _durations(self, t: Array | float) -> Array:
        return np.asarray(t) if self._history is None else self._history.durations(t)

    def _strata(self) -> Iterator[tuple[CoxLaw | AdditiveLaw, slice, Array]]:
        """Yield each stratum that has both jumps and pieces: its law, its jumps and its pieces."""
        laws, strata = cast(list[CoxLaw | AdditiveLaw], self.pieces._laws), self.pieces._strata
        starts = np.cumsum([0, *(len(law.times) for law in laws)])
        codes = np.zeros(len(self.pieces), int) if strata is None else strata
        for code in [0] if strata is None else np.unique(strata):
            if len(laws[code].times):
                yield laws[code], slice(*starts[code : code + 2]), np.flatnonzero(codes == code)

    def _windows(self, given: Array, lengths: Array) -> Iterator[_Window]:
        """Differentiate the hazard that each piece gathers over (given, given + length]."""
        for law, jumps, rows in self._strata():
            start, length = (part[rows] if part.ndim else part[None] for part in (given, lengths))
            eta, slopes = self.pieces._eta[rows], self.errors.slopes[jumps]
            first, last = np.broadcast_arrays(*law.window(start, length))
            last = np.where((start == 0) & (length == 0) & (lengths.ndim > 0), first, last)
            if isinstance(law, AdditiveLaw):
                spans = law.time_observed(start, length)
                means = -law.drift(slopes, start, length) / np.where(spans > 0, spans, 1.0)[:, None]
                yield _Window(rows, jumps, first, last, spans + 0 * eta, means, 0 * eta, 0.0)
            else:
                totals = np.minimum(law.cumhazard(eta, start, length), 1e300) * (last > first)
                means = law.running.means(-slopes / law.jumps[:, None], first, last)
                yield _Window(rows, jumps, first, last, totals, means, eta, law.level)

    @cached_property
    def _before(self) -> Array:
        """Give B, the hazard that each subject gathered up to the time already survived."""
        assert self.past is not None
        gathered = replace(self.pieces, _given=self.past[0]).cumhazard(self.past[1])
        return self._by_subject(gathered * (self.past[1] > 0))

    def _frailty_slopes(self, t: Array | float) -> tuple[Array, Array, Array]:
        """Differentiate the population's cumulative hazard by H, by B and by log θ."""
        ahead = self._by_subject(self.pieces.cumhazard(self._durations(t)))
        early, late = 1 + self.theta * self._before, 1 + self.theta * (self._before + ahead)
        total = np.log1p(self.theta * ahead / early) / self.theta
        return 1 / late, 1 / late - 1 / early, ahead / (early * late) - total

    def _weighted_windows(self, t: float) -> tuple[list[tuple[_Window, Array]], Array | None]:
        """Pair each window with the cumulative hazard's slope by it, and give that by log θ."""
        ahead = self._windows(self.pieces._given, self._durations(t))
        if self.past is None:
            return [(window, np.ones(len(window.pieces))) for window in ahead], None
        *slopes, by_theta = self._frailty_slopes(t)
        both = zip((ahead, self._windows(*self.past)), map(self._by_piece, slopes))
        return [(window, by[window.pieces]) for windows, by in both for window in windows], by_theta

    def _sum(self, windows: list[tuple[_Window, Array]]) -> Array:
        """Give the gradient of a weighted sum of the hazards in some windows."""
        n_jumps, n_params = self.errors.slopes.shape
        by_eta, by_params, by_jump = map(np.zeros, (len(self.pieces), n_params, n_jumps))
        for window, weights in windows:
            by_eta[window.pieces] += (parts := weights * window.by_eta)
            levels = window.levels + np.zeros(window.jumps.stop - window.jumps.start)
            if len(window.first) == 1:  # All pieces have one window.
                by_params -= parts.sum() * window.means[0]
                sizes = window.log_risks + np.log(np.abs(weights))
                if (top := sizes.max()) > -np.inf:
                    inside = slice(window.first[0], window.last[0])
                    total = np.sign(weights) @ np.exp(sizes - top)
                    by_jump[window.jumps][inside] += total * np.exp(top - levels[inside])
            else:
                by_params -= parts @ window.means
                matrix = Windows(window.first, window.last, window.log_risks, levels)
                by_jump[window.jumps] += matrix.by_place(weights)
        by_params[: self.exog.shape[1]] += by_eta @ self.exog
        return np.r_[by_params, by_jump]

    def gradient_at(self, t: float, weights: Array) -> Array:
        """Differentiate the weighted sum of the subjects' cumulative hazards at one time."""
        windows, by_theta = self._weighted_windows(t)
        by_piece = self._by_piece(weights)
        gradient = self._sum([(window, by * by_piece[window.pieces]) for window, by in windows])
        if by_theta is not None:
            gradient[self.exog.shape[1]] += weights @ by_theta
        return gradient

    def gradients_at(self, times: Array, weights: Array) -> Array:
        """Do `gradient_at` for several times, with a row of weights for each."""
        return np.array([self.gradient_at(t, row) for t, row in zip(times, weights)])

    @property
    def has_shortcuts(self) -> bool:
        """Whether each piece has one η, as `variances_at` and `area_gradient` need."""
        return True

    def variances_at(self, t: float, cov: Array) -> Array:
        """Give the variance of each subject's cumulative hazard, without a table by the jumps.

        That is possible because no two windows of a subject share a jump.
        """
        errors, p = self.errors, self.exog.shape[1]
        joint = cov if errors.joint is None else errors.joint
        slopes, noise = np.zeros((len(self.pieces), len(joint))), np.zeros(len(self.pieces))
        windows, by_theta = self._weighted_windows(t)
        for window, by in windows:
            rows, ends = window.pieces, (window.first, window.last)
            # The distances come first, since the columns and their means may both be large.
            distances = np.pad(dense(self.exog[rows]), [(0, 0), (0, len(cov) - p)]) - window.means
            slopes[rows, : len(cov)] += (by * window.by_eta)[:, None] * distances
            squares = RunningTotal(errors.variances[window.jumps], 2 * window.levels)
            noise[rows] += by**2 * np.exp(
                2 * window.log_risks - squares.floor + squares.log_sums(*ends)
            )
            if errors.joint is not None:
                runs, by_run = errors.of_windows(
                    window.jumps, window.levels, *ends, window.log_risks
                )
                slopes[rows, len(cov) + runs.start : len(cov) + runs.stop] += by[:, None] * by_run
        slopes = self._by_subject(slopes.T).T
        if by_theta is not None:
            slopes[:, p] += by_theta
        used = np.flatnonzero(slopes.any(axis=0))
        variances = ((slopes[:, used] @ joint[np.ix_(used, used)]) * slopes[:, used]).sum(axis=1)
        if errors.joint is not None:  # A part of the jumps' own noise is in the runs' totals.
            variances -= slopes[:, len(cov) :] ** 2 @ errors.run_variances
        return np.maximum(variances + self._by_subject(noise), 0.0)

    @property
    def has_area_gradient(self) -> bool:
        """Whether the restricted mean has a shorter way than `gradient_along`."""
        return self.has_shortcuts and self._history is None and not self.theta

    def area_gradient(self, t: float, weights: Array) -> Array:
        """Differentiate the weighted sum of the rows' restricted means."""
        if isinstance(self.pieces._laws[0], AdditiveLaw):
            return self._additive_area_gradient(t, weights)
        by_eta, by_jump = np.zeros(len(weights)), np.zeros(len(self.errors.variances))
        for law, jumps, rows in self._strata():
            part, law = self.pieces._take(rows), cast(CoxLaw, law)
            _, by_eta[rows], by_log = law.areas(part._eta, part._given, np.array(t), weights[rows])
            by_jump[jumps] = by_log / law.jumps
        by_params = by_jump @ self.errors.slopes
        by_params[: self.exog.shape[1]] += (weights * by_eta) @ self.exog
        return np.r_[by_params, by_jump]

    def _additive_area_gradient(self, t: float, weights: Array) -> Array:
        """Sum over nodes in time, since an additive hazard also drifts between its jumps."""
        gradient, size = np.zeros(self.width), 1 + 2**20 // (len(self.errors.variances) + 200)
        for rows in np.split(np.arange(len(weights)), range(size, len(weights), size)):
            heights = self.pieces._take(rows).sf(t * _NODES[:, None]).ravel()
            nodes = self.take(every := np.tile(rows, len(_NODES)))
            slopes = -t / len(_NODES) * weights[every] * heights
            windows = nodes._windows(nodes.pieces._given, t * _NODES.repeat(len(rows)))
            gradient += nodes._sum([(window, slopes[window.pieces]) for window in windows])
        return gradient

    def _parts_in_force(self, grid: Array) -> Array:
        """Give each piece's share of the time up to each point of a grid from the one before."""
        if self._history is None:
            return np.broadcast_to(1.0, (len(grid), len(self.pieces)))
        edges = np.r_[0.0, np.maximum(grid, 1e-300)][:, None]
        return np.diff(self._durations(edges), axis=0) / np.diff(edges, axis=0)

    def gradient_along(
        self, given: float, grid: Array, places: Array, early: Array, late: Array
    ) -> Array:
        """Differentiate answers that depend on the hazard's whole course, summed over subjects.

        All subjects have survived to `given`, and the `grid` has every jump from there on. The
        increment at grid point e moves answer a by early[e] − late[a], as long as e ≤ places[a].
        """
        is_past = 1.0 * (np.arange(len(grid)) <= places[:, None])

        def through(changes: Array, early: Array, late: Array) -> Array:
            """Sum the effect of changes in the increments, for each answer and column."""
            return is_past @ (early * changes) - late * (is_past @ changes)

        gradient, p = np.zeros((len(places), self.width)), self.exog.shape[1]
        if self.past is not None:
            by_ahead, *further = self._frailty_slopes(grid[:, None])
            by_before, by_theta = (np.diff(part, axis=0, prepend=0.0) for part in further)
            gradient[:, p] = through(by_theta, early, late).sum(axis=1)
            windows = list(self._windows(*self.past)) if self.past[1].any() else []
            for row, by in zip(gradient, self._by_piece(through(by_before, early, late))):
                row += self._sum([(window, by[window.pieces]) for window in windows])
            # An increment of H also weakens all later ones.
            weakened = (early * by_before).cumsum(axis=0)
            early, late = early * by_ahead - weakened, late * by_ahead[places] - weakened[places]
        early, late = self._by_piece(early), self._by_piece(late)
        by_params, by_jump = np.hsplit(gradient, [self.errors.slopes.shape[1]])
        durations, start = self._durations(grid[:, None]), np.array([given])
        for law, jumps, rows in self._strata():
            first, last = law.window(start, grid)
            at = np.flatnonzero(np.diff(last, prepend=first[0]) > 0)
            tables, slopes = (early[:, rows], late[:, rows]), self.errors.slopes[jumps]
            if isinstance(law, AdditiveLaw):
                parts = self._parts_in_force(grid)[:, rows]
                by_eta = np.diff(law.time_observed(start, grid), prepend=0.0)[:, None] * parts
                totals = is_past * ((tables[0] * parts).sum(axis=1) - tables[1] @ parts.T)
                by_params += totals @ np.diff(law.drift(slopes, start, grid), axis=0, prepend=0.0)
                by_jump[:, jumps.start + last[at] - 1] += totals[:, at]
            else:
                lengths = durations if self._history is None else durations[:, rows]
                hazards = np.minimum(self.pieces._take(rows).cumhazard(lengths), 1e300)
                by_eta = np.diff(hazards, axis=0, prepend=0.0)
                by_log = is_past * ((tables[0] * by_eta).sum(axis=1) - tables[1] @ by_eta.T)
                direct = by_log[:, at] / law.jumps[last[at] - 1]
                by_params += direct @ slopes[last[at] - 1]
                by_jump[:, jumps.start + last[at] - 1] += direct
            by_params[:, :p] += through(by_eta, *tables) @ self.exog[rows]
        return gradient
