"""The engine of transitions: it turns hazards into the chances of where subjects are.

Time is cut at every jump of a baseline. Between cuts the smooth hazards share the failures by
quadrature. At a cut, with steps ΔHₖ, cause k gains S(t−)·(1 − exp(−ΔH))·ΔHₖ/ΔH. Either way the
gains add up to the fall in S = exp(−ΣHₖ). A hazard may follow a path of covariates, since the
engine asks only for its cumulative values.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from parasurv.distributions.frozen import Distribution
from parasurv.distributions.quadrature import landmarks, masses, totals
from parasurv.runtime.types import Array

_CELLS = 50_000  # Tables of this size stay in the cache.
_MARKS = np.linspace(0, 1, 65)[1:] ** 3  # They crowd near 0, where a hazard may be infinite.


@dataclass(frozen=True)
class ProductIntegral:
    """Some subjects at sorted edges, among which the times that were asked for have the `places`.

    `steps` holds the rises of the hazards that are estimated in steps, and `alive` is the survival
    just before them.
    """

    places: Array
    incidences: Array
    steps: dict[int, Array]
    alive: Array

    def at_times(self, values: Array) -> Array:
        """Pick the times that were asked for out of a table over the edges."""
        return np.take_along_axis(values, self.places, axis=0)

    def sensitivity(self, cause: int, hazard: int) -> Array:
        """Give A, such that a step at time u moves the incidence F(t) by A(u) − F(t), for u ≤ t.

        The step changes the gain at its own time, and shrinks all later gains in proportion.
        """
        table = self.incidences[cause]
        if cause in self.steps:
            rise = np.sum(list(self.steps.values()), axis=0)
            share = special.exprel(-rise)
            slope = np.where(rise > 1e-6, (np.exp(-rise) - share) / np.maximum(rise, 1e-6), -0.5)
            table = table + self.alive * (share * (cause == hazard) + slope * self.steps[cause])
        return self.at_times(table)


@dataclass(frozen=True)
class Transitions:
    """The lifetimes of some complete rows or subjects, under each hazard alone."""

    hazards: list[Distribution]

    def __len__(self) -> int:
        return len(self.hazards[0])

    def take(self, subjects: Array) -> "Transitions":
        """Give some of the subjects."""
        return Transitions([hazard._take(subjects) for hazard in self.hazards])

    @cached_property
    def stepped(self) -> list[int]:
        """The places of the hazards whose baselines are estimated in steps."""
        return [k for k, hazard in enumerate(self.hazards) if not hazard._laws[0].is_smooth]

    def chances(self, cause: int | None, times: Array) -> Array:
        """Give a cause's incidence, or without one the survival, in a row for each time."""
        if cause is None:
            return np.exp(-totals(self.hazards, times[:, None]).sum(axis=0))
        out = np.empty((len(times), len(self)))
        for subjects, jumps in self.batches(times):
            found = self.take(subjects).integrate(times, jumps)
            out[:, subjects] = found.at_times(found.incidences[cause])
        return out.clip(0.0, 1.0)

    def of_any_cause(self, which: str, times: Array) -> Array:
        """Give the "survival", "cdf", "pdf" or "rmst" of the time to the first exit."""
        if which == "cdf":
            return -np.expm1(-totals(self.hazards, times[:, None]).sum(axis=0))
        if which == "rmst":
            areas = np.empty((len(times), len(self)))
            for subjects, jumps in self.batches(times, by_given=True):
                grid = (batch := self.take(subjects)).grid(times, jumps)
                areas[:, subjects] = batch.areas(grid)[np.searchsorted(grid, times)]
            return areas
        alive = self.chances(None, times)
        if which == "pdf":
            rates = np.sum([hazard.hazard(times[:, None]) for hazard in self.hazards], axis=0)
            return np.where(alive > 0, rates, 0.0) * alive
        return alive

    @cached_property
    def _is_flat(self) -> bool:
        """Whether nothing happens between the jumps."""
        return all(hazard._laws[0].is_drawn_in_steps for hazard in self.hazards)

    def grid(self, times: Array, jumps: Array) -> Array:
        """Cut time into stretches without a jump, for subjects that have survived equally long."""
        marks = [] if self._is_flat else _MARKS * times[np.isfinite(times)].max(initial=0.0)
        return np.unique(np.r_[times, jumps - np.ravel(self.hazards[0]._given)[0], marks])

    def areas(self, grid: Array) -> Array:
        """Give the area under the survival curve up to each point of a `grid`."""
        nodes, weights = np.polynomial.legendre.leggauss(1 if self._is_flat else 3)
        halves = np.diff(grid, prepend=0.0) / 2
        heights = (w * self.chances(None, grid - halves * (1 + x)) for x, w in zip(nodes, weights))
        return (halves[:, None] * sum(heights)).cumsum(axis=0)

    def batches(self, times: Array, by_given: bool = False) -> Iterator[tuple[Array, Array]]:
        """Yield a few subjects at a time, with the times at which their baselines jump.

        They are all of one stratum, and `by_given` they have all survived equally long.
        """
        given, strata = self.hazards[0]._given, np.zeros(len(self), int)
        if self.stepped and (codes := self.hazards[self.stepped[0]]._strata) is not None:
            strata = codes.astype(int)
        keys = strata
        if by_given and given.ndim:
            keys = keys * len(keys) + np.unique(given, return_inverse=True)[1]
        order = np.argsort(keys, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
            ages = given[alike] if given.ndim else given
            laws = (self.hazards[k]._laws[strata[alike[0]]] for k in self.stepped)
            jumps = np.unique(np.concatenate([[], *(law.step_edges for law in laws)]))
            jumps = jumps[
                (jumps >= ages.min()) & (jumps <= (ages.max() + times.max()) * (1 + 1e-9))
            ]
            size = max(_CELLS // (len(jumps) + len(times) + 10), 8)
            for subjects in np.split(alike, range(size, len(alike), size)):
                yield subjects, jumps

    @np.errstate(all="ignore")
    def integrate(self, times: Array, jumps: Array) -> ProductIntegral:
        """Follow the subjects through some times, and through the `jumps` of their baselines."""
        smooth = [k for k in range(len(self.hazards)) if k not in self.stepped]
        flowing = [self.hazards[k] for k in smooth]
        marks = [times[:, None], np.maximum(jumps[:, None] - self.hazards[0]._given, 0.0)]
        marks += [np.minimum(landmarks(flowing), times.max())] if smooth else []
        width = max(part.shape[1] for part in marks)
        edges = np.vstack([np.broadcast_to(part, (len(part), width)) for part in marks])
        order = np.argsort(edges, axis=0, kind="stable")
        edges = np.take_along_axis(edges, order, 0)
        places = np.argsort(order, 0)[: len(times)]
        gains = np.empty((len(self.hazards), len(edges), len(self)))
        alive, steps = np.ones(gains.shape[1:]), {}
        if self.stepped:
            hazards = totals([self.hazards[k] for k in self.stepped], edges)
            steps = dict(zip(self.stepped, rises := np.diff(hazards, axis=1, prepend=0.0)))
            np.exp(-hazards[:, :-1].sum(axis=0), out=alive[1:])
        if smooth:
            hazards = totals(flowing, edges)
            gains[smooth] = alive * masses(flowing, edges, hazards)
            alive *= np.exp(-hazards.sum(axis=0))
        if self.stepped:
            rise = np.maximum(rises.sum(axis=0), 1e-300)
            gains[self.stepped] = rises * (alive * -np.expm1(-rise) / rise)
        return ProductIntegral(places, gains.cumsum(axis=1, out=gains), steps, alive)
