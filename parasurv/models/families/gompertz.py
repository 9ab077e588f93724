"""The Gompertz family: a hazard that is exponential in time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.support import PARAMETRIC
from parasurv.core.wording import Wording
from parasurv.distributions.law import SmoothLaw
from parasurv.distributions.proportional import ProportionalLaw
from parasurv.losses.coordinates import Coordinates
from parasurv.losses.likelihood import Likelihood, Spells, add_all
from parasurv.models.base import documented
from parasurv.models.families.parametric import ParametricFamily
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.jit import at, exponentiate, kernel, summing_kernel
from parasurv.runtime.loops import each, pick
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


class GompertzKernel(NamedTuple):
    """log h = η + θ·(t - center) / unit."""

    center: float
    unit: float

    def table(self, spells: Spells) -> Array:
        stop, length = (spells.stop - self.center) / self.unit, spells.stop - spells.start
        return np.array([spells.weights, spells.exact, stop, length / self.unit])

    @summing_kernel
    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        weights, events, stops, lengths = table[0, lo:], table[1, lo:], table[2, lo:], table[3, lo:]
        # Integrating away from the end with the higher hazard keeps the exponent from overflowing.
        shapes = theta[0]
        backs = (theta[0] <= 0) * 1.0
        curvatures = np.empty(len(eta))
        peak, m0, m1, m2 = out[3], out[0], out[1], out[2]
        for i in each(len(eta)):
            peak[i] = eta[i] + at(shapes, i) * (stops[i] - at(backs, i) * lengths[i])
        exponentiate(peak)
        _exponential_moments(lengths, -np.abs(shapes), m0, m1, m2)
        for i in each(len(eta)):
            end = stops[i] - at(backs, i) * lengths[i]
            reach = (2 * at(backs, i) - 1) * lengths[i]
            size, d = weights[i] * self.unit * lengths[i] * peak[i], weights[i] * events[i]
            h, lean = size * m0[i], size * reach * m1[i]
            curvatures[i] = end * (end * h + 2 * lean) + size * reach * reach * m2[i]
            out[0, i] = h - d * (eta[i] + at(shapes, i) * stops[i])
            out[1, i] = h - d
            out[2, i] = end * h + lean - d * stops[i]
            out[3, i] = h
            out[4, i] = end * h + lean
        add_all(free_hessian, 0, 0, curvatures)


@kernel
def _exponential_moments(lengths: Array, rates: Array, m0: Array, m1: Array, m2: Array) -> None:
    """Give ∫₀¹ vᵏ·exp(x·v) dv for k = 0, 1, 2 and x = rate·length ≤ 0."""
    for i in each(len(m0)):
        m0[i] = at(rates, i) * lengths[i]
    exponentiate(m0)
    for i in each(len(m0)):
        x, e = at(rates, i) * lengths[i], m0[i]
        # The recurrence in k is stable downwards for small x, from a series, and upwards else.
        s = 1 / 443520 + x * (1 / 4354560 + x * (1 / 47174400 + x * (1 / 558835200)))
        s = 1 / 168 + x * (1 / 960 + x * (1 / 6480 + x * (1 / 50400 + x * s)))
        down2 = 1 / 3 + x * (1 / 4 + x * (1 / 10 + x * (1 / 36 + x * s)))
        down1 = (e - x * down2) / 2
        inverse = 1 / x
        up0 = (e - 1) * inverse
        up1 = (e - up0) * inverse
        small = x > -0.25
        m2[i] = pick(small, down2, (e - 2 * up1) * inverse)
        m1[i] = pick(small, down1, up1)
        m0[i] = pick(small, e - x * down1, up0)


@stored("GompertzLaw")
@dataclass(frozen=True)
class GompertzLaw(ProportionalLaw):
    """h₀ = exp(shape·t). Having survived for a while only shifts η."""

    shape: Array

    def baseline_total(self, t: Array) -> Array:
        x = self.shape * t
        total = np.maximum(x, 0.0) + np.log(-np.expm1(-np.abs(x)) / np.abs(self.shape))
        return total if np.all(self.shape) else np.where(self.shape, total, np.log(t))

    def baseline_rate(self, t: Array) -> Array:
        return np.where(self.shape, self.shape * t, 0.0)

    def baseline_time(self, log_total: Array) -> Array:
        x = log_total + np.log(np.abs(self.shape))
        logs = np.where(self.shape > 0, np.logaddexp(0.0, x), np.log1p(-np.exp(np.minimum(x, 0.0))))
        return np.where(self.shape, logs / self.shape, np.exp(log_total))

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        return self.total(eta + self.shape * given, t)

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        return self.time_at(eta + self.shape * given, np.log(h))

    def cuts(self, eta: Array) -> list[Array]:
        # By this time a falling hazard has brought the curve to its plateau.
        return (
            [np.where(self.shape < 0, -40 / self.shape, np.inf)] if np.any(self.shape < 0) else []
        )

    def mean(self, eta: Array, given: Array) -> Array:
        return np.where(self.shape < 0, np.inf, super().mean(eta, given))

    def modes(self, eta: Array) -> list[Array]:
        return []


class GompertzFamily(ParametricFamily):
    """h = exp(η + α·t)."""

    wording = Wording.proportional("Gompertz")
    extras = ("shape",)
    special_cases = ("Exponential",)
    limits = PARAMETRIC

    def likelihood(self, spec: Specification) -> Likelihood:
        sample = spec.sample
        center = self.center(spec, sample.mean_time)
        unit = sample.sd_time or sample.mean_time
        coordinates = Coordinates(np.zeros(1), np.array([[unit]]), np.array([center / unit]))
        return Likelihood(GompertzKernel(center, unit), coordinates, np.array([sample.log_rate, 0]))

    def law(self, extras: Array) -> SmoothLaw:
        return GompertzLaw(extras[0])


@documented
class Gompertz(ParametricModel):
    """A hazard that is exponential in time: h = exp(η + α·t). It estimates ``shape``, α.

    With a negative shape, a share exp(exp(η)/α) never fails.

    Parameters
    ----------
    {arrays}
    """

    _family = GompertzFamily()
