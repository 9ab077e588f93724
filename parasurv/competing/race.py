"""Turn the causes' hazards into cumulative incidences.

Time is cut at every jump of a baseline. Between cuts the smooth causes share the failures by
quadrature. At a cut, with steps ΔHₖ, cause k gains S(t−)·(1 − exp(−ΔH))·ΔHₖ/ΔH. Either way the
gains add up to the fall in S = exp(−ΣHₖ).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from parasurv.competing.quadrature import landmarks, masses, totals
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.steps import StepLaw
from parasurv.runtime.types import Array

Fates = list[int | None]
"""What is asked for: the place of a cause for its incidence, or None for the survival."""

_CELLS = 50_000  # Tables of this size stay in the cache.


@dataclass(frozen=True)
class Course:
    """Some rows at sorted `edges`, among which the times that were asked for have the `places`.

    `steps` holds the rises of the step causes, and `alive` is the survival just before them.
    """

    edges: Array
    places: Array
    incidences: Array
    steps: dict[int, Array]
    alive: Array

    def at_times(self, cause: int) -> Array:
        """Give a cause's incidence, in a row for each time."""
        return np.take_along_axis(self.incidences[cause], self.places, axis=0)

    def spared(self, fate: int | None, of: int) -> Array:
        """Say how far a step `of` some cause, at each edge, fails to shrink a later chance.

        That is the incidence so far, plus the derivative of the gain at the edge by the step.
        """
        if fate is None:
            return np.zeros(self.alive.shape)
        if fate not in self.steps:
            return self.incidences[fate]
        through_share, through_rise = self._by_step
        return (
            self.incidences[fate] + through_share * (fate == of) + through_rise * self.steps[fate]
        )

    @cached_property
    def _by_step(self) -> tuple[Array, Array]:
        """S(t−) times (1 − exp(−ΔH))/ΔH, and times the derivative of that."""
        rise = np.sum(list(self.steps.values()), axis=0)
        share = special.exprel(-rise)
        slope = np.where(rise > 1e-6, (np.exp(-rise) - share) / np.maximum(rise, 1e-6), -0.5)
        return self.alive * share, self.alive * slope


@dataclass(frozen=True)
class Race:
    """The lifetimes of some complete rows under each cause alone, and the rows' strata."""

    causes: list[Distribution]
    strata: Array

    def take(self, rows: Array) -> "Race":
        """Give some of the rows."""
        return Race([own._take(rows) for own in self.causes], self.strata[rows])

    @cached_property
    def stepped(self) -> list[int]:
        """The causes whose baselines are estimated in steps."""
        return [k for k, own in enumerate(self.causes) if not own._laws[0].is_smooth]

    def chances(self, fates: Fates, times: Array) -> Array:
        """Give the chance of each fate (first axis) at each time, for each row."""
        out = np.empty((len(fates), len(times), len(self.strata)))
        if fates == [None]:  # That needs no course.
            out[0] = self.survival(times)
            return out
        for rows, course in self.courses(times):
            out[..., rows] = self.take(rows).read(course, fates, times)
        return out.clip(0.0, 1.0)

    def survival(self, times: Array) -> Array:
        """Give the freedom from every cause, in a row for each time."""
        return np.exp(-totals(self.causes, times[:, None]).sum(axis=0))

    def read(self, course: Course, fates: Fates, times: Array) -> list[Array]:
        """Give the `chances` of rows whose course is known."""
        return [self.survival(times) if own is None else course.at_times(own) for own in fates]

    def courses(self, times: Array, by_given: bool = False) -> Iterator[tuple[Array, Course]]:
        """Follow a few rows at a time, all of one stratum, and `by_given` all of one age."""
        given = self.causes[0]._given
        keys = self.strata * bool(self.stepped)
        if by_given and given.ndim:
            keys = keys * len(keys) + np.unique(given, return_inverse=True)[1]
        order = np.argsort(keys, kind="stable")
        for every in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
            jumps = self._jumps(self.strata[every[0]])
            jumps = jumps[
                (jumps >= given.min()) & (jumps <= (given.max() + times.max()) * (1 + 1e-9))
            ]
            size = max(_CELLS // (len(jumps) + len(times) + 10), 8)
            for rows in np.split(every, range(size, len(every), size)):
                with np.errstate(all="ignore"):
                    course = self.take(rows)._course(times, jumps)
                yield rows, course

    def _jumps(self, stratum: int) -> Array:
        found = [np.empty(0)]
        for law in (self.causes[k]._laws[stratum] for k in self.stepped):
            assert isinstance(law, StepLaw)
            # An additive hazard also drifts between its jumps, so each gets a stretch to itself.
            margins = [1.0] if law.is_drawn_in_steps else [1 - 1e-12, 1 + 1e-12]
            found += [law.times * margin for margin in margins]
        return np.unique(np.concatenate(found))

    def _course(self, times: Array, jumps: Array) -> Course:
        smooth = [k for k in range(len(self.causes)) if k not in self.stepped]
        flowing = [self.causes[k] for k in smooth]
        marks = [times[:, None], np.maximum(jumps[:, None] - self.causes[0]._given, 0.0)]
        marks += [np.minimum(landmarks(flowing), times.max())] if smooth else []
        width = max(part.shape[1] for part in marks)
        edges = np.vstack([np.broadcast_to(part, (len(part), width)) for part in marks])
        order = np.argsort(edges, axis=0, kind="stable")
        edges = np.take_along_axis(edges, order, 0)
        places = np.argsort(order, 0)[: len(times)]

        gains = np.empty((len(self.causes), len(edges), len(self.strata)))
        alive, steps = np.ones(gains.shape[1:]), {}
        if self.stepped:
            hazards = totals([self.causes[k] for k in self.stepped], edges)
            steps = dict(zip(self.stepped, rises := np.diff(hazards, axis=1, prepend=0.0)))
            np.exp(-hazards[:, :-1].sum(axis=0), out=alive[1:])
        if smooth:
            hazards = totals(flowing, edges)
            gains[smooth] = alive * masses(flowing, edges, hazards)
            alive *= np.exp(-hazards.sum(axis=0))
        if self.stepped:
            rise = np.maximum(rises.sum(axis=0), 1e-300)
            gains[self.stepped] = rises * (alive * -np.expm1(-rise) / rise)
        return Course(edges, places, gains.cumsum(axis=1, out=gains), steps, alive)
