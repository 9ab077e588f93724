"""The population's law under Cox's model with a gamma frailty."""

from dataclasses import dataclass, replace

import numpy as np

from parasurv.distributions.frozen import Distribution
from parasurv.distributions.steps import CoxLaw, StepLaw, flat
from parasurv.runtime.jit import costing, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

_ORIGIN = np.zeros(())


@stored("FrailCoxLaw")
@dataclass(frozen=True)
class FrailCoxLaw(StepLaw):
    """S = (1 + θH)^(-1/θ), where H is the cumulative hazard of `inner`.

    Where it `is_aged`, η is already that of the survivors, whatever time they have survived.
    """

    inner: CoxLaw
    theta: float
    is_aged: bool = False
    is_drawn_in_steps = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", self.inner.times)

    def _past(self, eta: Array, given: Array) -> Array:
        return self.inner.cumhazard(eta, _ORIGIN, given) * (given > 0) * (not self.is_aged)

    def _aged(self, eta: Array, given: Array) -> Array:
        """Give η among the survivors, whose frailty is gamma too, with a lower mean."""
        return eta - np.log1p(self.theta * self._past(eta, given))

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        h = self.inner.cumhazard(self._aged(eta, given), given, t)
        return np.log1p(self.theta * h) / self.theta

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        inner = np.expm1(self.theta * h) / self.theta
        return self.inner.inverse(self._aged(eta, given), given, inner)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        shape, running = np.broadcast(eta, given, t).shape, self.inner.running
        eta, given, t = flat(self._aged(eta, given), given, t)
        risks, window = np.exp(eta - running.floor), self.inner.window(given, t)
        return _areas(self.times, running.totals, self.theta, risks, given, t, *window).reshape(
            shape
        )


def at_unit_frailty(lifetimes: Distribution) -> Distribution:
    """Give the lifetimes of rows under Cox's model whose frailty is known to be 1."""
    laws = [law.inner if isinstance(law, FrailCoxLaw) else law for law in lifetimes._laws]
    return replace(lifetimes, _laws=laws)


@costing(lambda times, _totals, _theta, risks, *_: 2 * len(times) * len(risks))
@kernel
def _areas(
    times: Array,
    totals: Array,
    theta: float,
    risks: Array,
    given: Array,
    t: Array,
    first: Array,
    last: Array,
) -> Array:
    areas = np.zeros(len(risks))
    for i in range(len(risks)):
        end = given[i] + t[i]
        for k in range(last[i] - 1, first[i] - 1, -1):
            rise = theta * risks[i] * (totals[k + 1] - totals[first[i]])
            areas[i] += (end - times[k]) * np.exp(-np.log1p(rise) / theta)
            end = times[k]
        areas[i] += end - given[i]
    return areas
