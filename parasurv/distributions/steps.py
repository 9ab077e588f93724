"""Laws whose baseline is estimated at the observed times, and stays flat after the last."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parasurv.distributions.law import Law
from parasurv.distributions.proportional import exp_of_sum
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.jit import kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array
from parasurv.special.windows import RunningTotal


class StepLaw(Law):
    """A law without a density."""

    is_smooth = False
    times: Array

    def _refuse(self, what: str, instead: str) -> UnsupportedError:
        return UnsupportedError(
            f"A baseline that is estimated in steps has no {what}. Use {instead}, or fit a "
            "parametric model such as RoystonParmar."
        )

    def log_hazard(self, eta: Array, given: Array, t: Array) -> Array:
        raise self._refuse("hazard or density", "which='cumhazard'")

    def mean(self, eta: Array, given: Array) -> Array:
        raise self._refuse("tail, and so no mean", "which='rmst' with a time")

    def peak(self, eta: Array, given: Array) -> Array:
        raise self._refuse("hazard, and so no peak", "which='cumhazard'")


def _flat(*arrays: Array) -> list[Array]:
    return [np.array(array, float).ravel() for array in np.broadcast_arrays(*arrays)]


@stored("CoxLaw")
@dataclass(frozen=True)
class CoxLaw(StepLaw):
    """The cumulative hazard at η = `level` rises by `jumps` at the event `times`.

    The level is one number, or one for each time.
    """

    times: Array
    jumps: Array
    level: Array | float

    @cached_property
    def running(self) -> RunningTotal:
        """The sums of the jumps."""
        return RunningTotal(self.jumps, self.level)

    def window(self, given: Array, t: Array) -> tuple[Array, Array]:
        """Count the jumps up to `given` and up to `given + t`. One at time 0 lies ahead of all."""
        # The margin keeps a jump at given + t inside, however that sum was rounded.
        margin = np.where(given > 0, 1 + 1e-15, 1.0)
        first = np.where(given > 0, np.searchsorted(self.times, given * margin, "right"), 0)
        return first, np.searchsorted(self.times, (given + t) * margin, "right")

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        return exp_of_sum(eta - self.running.floor, self.running.log_sums(*self.window(given, t)))

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        running = self.running
        first, goal = np.broadcast_arrays(
            self.window(given, given)[0], np.log(h) + running.floor - eta
        )
        rise = np.exp(goal)
        k = np.maximum(np.searchsorted(running.totals[1:], running.totals[first] + rise), first)
        if (is_lost := ~running.keeps_digits(rise, first)).any():
            k[is_lost] = self._bisect(first[is_lost], goal[is_lost])
        return np.where(h == 0, 0.0, np.append(self.times, np.inf)[k] - given)

    def _bisect(self, first: Array, goal: Array) -> Array:
        """Find the jumps with which the log sums from `first` on reach their goals."""
        low, high = first, np.full(len(first), len(self.times))
        while (is_open := low < high).any():
            middle = (low + high) // 2
            reached = self.running.log_sums(first, middle + is_open) >= goal
            low, high = np.where(reached, low, middle + is_open), np.where(reached, middle, high)
        return low

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        return self.areas(eta, given, t, np.zeros(()))[0]

    def areas(self, eta: Array, given: Array, t: Array, weights: Array) -> tuple[Array, ...]:
        """Give `rmst`, its derivative by η, and that of its weighted sum by each jump's log."""
        shape = np.broadcast(eta, given, t).shape
        eta, start, length, own = _flat(eta, given, t, weights)
        levels, pulls = np.zeros(len(self.times)) + self.level, np.zeros(len(self.times))
        steps, window = (self.times, self.jumps, levels), self.window(start, length)
        areas, by_eta = _cox_areas(*steps, eta, start, length, *window, own, pulls)
        return areas.reshape(shape), by_eta.reshape(shape), pulls


@kernel
def _cox_areas(
    times: Array,
    jumps: Array,
    levels: Array,
    eta: Array,
    given: Array,
    t: Array,
    first: Array,
    last: Array,
    weights: Array,
    pulls: Array,
) -> Array:
    out = np.zeros((2, len(eta)))
    rises, totals = np.empty(len(times)), np.empty(len(times))
    for i in range(len(eta)):
        risk = total = area = 0.0
        for k in range(first[i], last[i]):
            if k == first[i] or levels[k] != levels[k - 1]:
                risk = np.exp(min(eta[i] - levels[k], 600.0))
            rises[k] = risk * jumps[k]
            totals[k] = total = total + rises[k]
        end = given[i] + t[i]
        for k in range(last[i] - 1, first[i] - 1, -1):
            area += (end - times[k]) * np.exp(-totals[k])
            out[1, i] -= rises[k] * area
            pulls[k] -= weights[i] * rises[k] * area
            end = times[k]
        out[0, i] = area + end - given[i]
    return out


class _Walk(NamedTuple):
    cumhazard: Array
    time: Array
    area: Array


@stored("AdditiveLaw")
@dataclass(frozen=True)
class AdditiveLaw(StepLaw):
    """Up to each of `times` the hazard is η - `means`, where `observed`; then it adds `jumps`.

    That sum can fall, so the cumulative hazard is its running maximum (Lin and Ying, 1994).
    """

    times: Array
    jumps: Array
    means: Array
    observed: Array

    def _walk(self, eta: Array, given: Array, t: Any, h: Any, with_area: bool = False) -> _Walk:
        shape = np.broadcast(eta, given, t, h).shape
        eta, given, t, h = _flat(eta, given, t, h)
        tables = self.times, self.jumps, self.means, self.observed
        answers = _additive_walk(*tables, eta, given, t, h, with_area)
        return _Walk(*(answer.reshape(shape) for answer in answers))

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        return self._walk(eta, given, t, np.inf).cumhazard

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        return np.where(h == 0, 0.0, self._walk(eta, given, np.inf, h).time)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        return self._walk(eta, given, t, np.inf, with_area=True).area


@kernel
def _additive_walk(
    times: Array,
    jumps: Array,
    means: Array,
    observed: Array,
    eta: Array,
    given: Array,
    t: Array,
    h: Array,
    with_area: bool,
) -> Array:
    """Follow each row until given + t: its cumulative hazard, when that reaches h, and the area."""
    out = np.zeros((3, len(eta)))
    for i in range(len(eta)):
        now = total = area = 0.0
        lag = 0.0  # How far the raw sum lies below its running maximum.
        reached = np.inf
        k = 0
        for counting, end in ((False, given[i]), (True, given[i] + t[i])):
            while k < len(times) and (counting or end > 0) and reached == np.inf:
                stop = min(times[k], end)
                rate = (eta[i] - means[k]) * observed[k]
                rise = max(rate * (stop - now) - lag, 0.0)
                lag += rise - rate * (stop - now)
                jump = max(jumps[k] - lag, 0.0) if times[k] <= end else 0.0
                if counting:
                    climbing = rise / rate if rise > 0 else 0.0
                    if with_area:
                        climb = -np.expm1(-rise) / rate if rise > 0 else 0.0
                        area += np.exp(-total) * (stop - now - climbing + climb)
                    if total + rise > h[i]:
                        reached = stop - (total + rise - h[i]) / rate
                    elif total + rise + jump >= h[i]:
                        reached = stop
                    total += rise + jump
                now = stop
                if times[k] > end:
                    break
                lag = max(lag - jumps[k], 0.0)
                k += 1
            if counting:
                area += np.exp(-total) * (end - now)
            now = end
        out[0, i] = total
        out[1, i] = reached - given[i]
        out[2, i] = area
    return out
