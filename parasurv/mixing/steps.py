"""The population's law under Cox's model with a gamma frailty."""

from dataclasses import dataclass

import numpy as np

from parasurv.distributions.steps import CoxLaw, StepLaw, flat
from parasurv.runtime.jit import costing, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

_ORIGIN = np.zeros(())


@stored("FrailCoxLaw")
@dataclass(frozen=True)
class FrailCoxLaw(StepLaw):
    """S = (1 + θH)^(-1/θ), where H is the cumulative hazard of `inner`."""

    inner: CoxLaw
    theta: float
    is_drawn_in_steps = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", self.inner.times)

    def _past(self, eta: Array, given: Array) -> Array:
        return self.inner.cumhazard(eta, _ORIGIN, given) * (given > 0)

    def _aged(self, eta: Array, given: Array) -> Array:
        """Give η among the survivors, whose frailty is gamma too, with a lower mean."""
        return eta - np.log1p(self.theta * self._past(eta, given))

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        h = self.inner.cumhazard(self._aged(eta, given), given, t)
        return np.log1p(self.theta * h) / self.theta

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        own = np.expm1(self.theta * h) / self.theta
        return self.inner.inverse(self._aged(eta, given), given, own)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        shape = np.broadcast(eta, given, t).shape
        return self.area_pulls(*flat(eta, given, t, _ORIGIN))[0].reshape(shape)

    def area_pulls(self, eta: Array, given: Array, t: Array, shares: Array) -> tuple[Array, ...]:
        """Give `rmst`, its derivatives by η and log θ, and its weighted sum's by the log jumps."""
        running, pulls = self.inner.running, np.zeros(len(self.times))
        risks = np.exp(eta - running.floor)
        window = self.inner.window(given, t)
        found = _areas(
            self.times, running.terms, self.theta, risks, given, t, *window, shares, pulls
        )
        return *found, pulls

    def survival_pulls(
        self, eta: Array, given: Array, t: Array, shares: Array
    ) -> tuple[Array, ...]:
        """Do the same for the survival curve."""
        running = self.inner.running
        total = self.cumhazard(eta, given, t)
        survival, risks = np.exp(-total), np.exp(eta - running.floor)
        by_eta = np.zeros(len(eta))
        by_end = np.zeros(len(self.times) + 1)
        for sign, ends in zip((1.0, -1.0), self.inner.window(given, t)):
            slopes = sign * survival * risks / (1 + self.theta * risks * running.totals[ends])
            by_eta += slopes * running.totals[ends]
            by_end += np.bincount(ends, shares * slopes, len(by_end))
        pulls = by_end[::-1].cumsum()[::-1][1:] * running.terms
        return survival, by_eta, by_eta + survival * total, pulls


@costing(lambda times, _terms, _theta, risks, *_: 4 * len(times) * len(risks))
@kernel
def _areas(
    times: Array,
    terms: Array,
    theta: float,
    risks: Array,
    given: Array,
    t: Array,
    first: Array,
    last: Array,
    shares: Array,
    pulls: Array,
) -> Array:
    out = np.zeros((3, len(risks)))
    totals = np.append(0.0, np.cumsum(terms))
    for i in range(len(risks)):
        before, end = 1 + theta * risks[i] * totals[first[i]], given[i] + t[i]
        area = slope = 0.0  # `slope` is the area's derivative by the jump in hand.
        for k in range(last[i] - 1, -1, -1):
            if k >= first[i]:
                rise = theta * risks[i] * (totals[k + 1] - totals[first[i]])
                total = np.log1p(rise / before) / theta
                piece, end = (end - times[k]) * np.exp(-total), times[k]
                area, slope = area + piece, slope - piece / (before + rise)
                out[2, i] += piece * total
            elif k == first[i] - 1:
                slope += area / before
            out[1, i] += slope * risks[i] * terms[k]
            pulls[k] += shares[i] * slope * risks[i] * terms[k]
        out[0, i] = area + end - given[i]
        out[2, i] += out[1, i]
    return out
