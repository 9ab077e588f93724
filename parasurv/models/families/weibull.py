"""The Weibull family: a hazard that is a power of time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from parasurv.core.family import Specification
from parasurv.core.wording import Wording
from parasurv.distributions.law import SmoothLaw
from parasurv.distributions.proportional import ProportionalLaw
from parasurv.losses.coordinates import Coordinates
from parasurv.losses.likelihood import Likelihood, Spells, add_all
from parasurv.models.base import documented
from parasurv.models.families.parametric import ParametricFamily
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.jit import at, exponentiate, kernel, summing_kernel
from parasurv.runtime.loops import each
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


class WeibullKernel(NamedTuple):
    """log H = η + θ·(log t - center); θ is the shape. An offset may scale the time."""

    center: float
    offset_scales_time: bool = False

    def table(self, spells: Spells) -> Array:
        origin = self.center + (spells.offset if self.offset_scales_time else 0.0)
        facts = [spells.weights, spells.exact, spells.log_stop - origin]
        has_gaps = spells.start.any() or np.isfinite(spells.upper).any()
        return np.array([*facts, spells.log_gap] if has_gaps else facts)

    @summing_kernel
    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        weights, events, log_time = table[0, lo:], table[1, lo:], table[2, lo:]
        shapes, hazard, curvatures = theta[0], out[3], np.empty(len(eta))
        constants, inverses = np.log(shapes) - self.center, 1 / shapes
        for i in each(len(eta)):
            hazard[i] = eta[i] + at(shapes, i) * log_time[i]
        exponentiate(hazard)
        if len(table) == 4:
            _since_entry(table, lo, shapes, hazard, out[4], curvatures)
        for i in each(len(eta)):
            w = weights[i]
            d = weights[i] * events[i]
            t = log_time[i]
            inverse = at(inverses, i)
            h = w * hazard[i]
            first, second = h * t, h * t * t
            if len(table) == 4:
                first, second = first + w * out[4, i], second + w * curvatures[i]
            out[0, i] = h - d * (eta[i] + (at(shapes, i) - 1) * t + at(constants, i))
            out[1, i] = h - d
            out[2, i] = first - d * (t + inverse)
            out[3, i] = h
            out[4, i] = first
            curvatures[i] = second + d * inverse * inverse
        add_all(free_hessian, 0, 0, curvatures)


@kernel
def _since_entry(
    table: Array, lo: int, shapes: Array, hazard: Array, first: Array, second: Array
) -> None:
    """Keep the part of the hazard that follows entry, and give what entry adds to its derivatives.

    They are written with the gap in log time, so that a short spell loses no digits.
    """
    for i in range(len(hazard)):
        t = table[2, lo + i]
        gap = table[3, lo + i]
        shape = at(shapes, i)
        first[i] = second[i] = 0.0
        if gap < np.inf:
            first[i] = gap * hazard[i] * np.exp(-shape * gap)
            second[i] = first[i] * (2 * t - gap)
            hazard[i] *= -np.expm1(-shape * gap)


@stored("WeibullLaw")
@dataclass(frozen=True)
class WeibullLaw(ProportionalLaw):
    """H₀ = t^shape."""

    shape: Array

    def baseline_total(self, t: Array) -> Array:
        return self.shape * np.log(t)

    def baseline_rate(self, t: Array) -> Array:
        return np.log(self.shape) + special.xlogy(self.shape - 1, t)

    def baseline_time(self, log_total: Array) -> Array:
        return np.exp(log_total / self.shape)

    def mean(self, eta: Array, given: Array) -> Array:
        if given.any():
            return super().mean(eta, given)
        return np.exp(special.gammaln(1 + 1 / self.shape) - eta / self.shape)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        if given.any() or (self.shape < 0.1).any():
            return super().rmst(eta, given, t)
        h = self.total(eta, t)
        return np.where(h < 1e-16, t, self.mean(eta, given) * special.gammainc(1 / self.shape, h))

    def modes(self, eta: Array) -> list[Array]:
        return []


class WeibullFamily(ParametricFamily):
    """h = α·t^(α − 1)·exp(η)."""

    wording = Wording.proportional("Weibull")
    extras = ("log(shape)",)
    special_cases = ("Exponential", "WeibullAFT")

    def likelihood(self, spec: Specification) -> Likelihood:
        center = self.center(spec, spec.sample.log_time)
        coordinates = Coordinates(powers=np.ones(1), mixing=np.eye(1), centers=np.array([center]))
        return Likelihood(WeibullKernel(center), coordinates, np.array([spec.sample.log_rate, 0.0]))

    def law(self, extras: Array) -> SmoothLaw:
        return WeibullLaw(np.exp(extras[0]))


@documented
class Weibull(ParametricModel):
    """A hazard that is a power of time: h = α·t^(α − 1)·exp(η). It estimates ``log(shape)``.

    Parameters
    ----------
    {arrays}

    Examples
    --------
    >>> lung = datasets.load("lung")
    >>> Weibull.from_formula("Surv(time, status) ~ age + sex", data=lung).fit()
    <Weibull fit: 4 parameters, 228 rows, 165 events>
    """

    _family = WeibullFamily()
