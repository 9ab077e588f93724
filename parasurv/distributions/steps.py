"""Laws whose baseline is estimated at the observed times, and stays flat after the last."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parasurv.distributions.law import Law
from parasurv.distributions.proportional import exp_of_sum
from parasurv.distributions.windows import RunningTotal
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.jit import costing, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

NO_DENSITY = (
    "A baseline that is estimated in steps has no hazard or density. Use which='cumhazard', or fit "
    "a parametric model such as RoystonParmar."
)
NO_TAIL = (
    "A baseline that is estimated in steps has no tail, and so no mean, and no hazard, and so no "
    "peak. Use which='rmst' with a time, or fit a parametric model such as RoystonParmar."
)


class StepLaw(Law):
    """A law without a density."""

    is_smooth = False

    def log_hazard(self, eta: Array, given: Array, t: Array) -> Array:
        raise UnsupportedError(NO_DENSITY)

    def mean(self, eta: Array, given: Array) -> Array:
        raise UnsupportedError(NO_TAIL)

    def peak(self, eta: Array, given: Array) -> Array:
        raise UnsupportedError(NO_TAIL)


def flat(*arrays: Array) -> list[Array]:
    """Broadcast, and give the vectors that a kernel takes."""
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
    is_drawn_in_steps = True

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
            low = np.where(reached, low, middle + is_open)
            high = np.where(reached, middle, high)
        return low

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        return self.areas(eta, given, t, np.zeros(()))[0]

    def areas(self, eta: Array, given: Array, t: Array, weights: Array) -> tuple[Array, ...]:
        """Give `rmst`, its derivative by η, and that of its weighted sum by each jump's log."""
        shape = np.broadcast(eta, given, t).shape
        eta, start, length, shares = flat(eta, given, t, weights)
        levels = np.zeros(len(self.times)) + self.level
        by_log_jump = np.zeros(len(self.times))
        steps = (self.times, self.jumps, levels)
        window = self.window(start, length)
        areas, by_eta = _cox_areas(*steps, eta, start, length, *window, shares, by_log_jump)
        return areas.reshape(shape), by_eta.reshape(shape), by_log_jump


@costing(lambda times, _jumps, _levels, eta, *_: 2 * len(times) * len(eta))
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
    by_log_jump: Array,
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
            by_log_jump[k] -= weights[i] * rises[k] * area
            end = times[k]
        out[0, i] = area + end - given[i]
    return out
