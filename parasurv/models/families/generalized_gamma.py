"""The generalised gamma family, in Prentice's (1974) form."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from parasurv.core.wording import Wording
from parasurv.distributions.accelerated import AcceleratedLaw, log_total_of
from parasurv.distributions.law import SmoothLaw
from parasurv.distributions.numerics import solve_increasing
from parasurv.distributions.steps import flat
from parasurv.losses.accelerated import LocationScale
from parasurv.losses.likelihood import Kernel
from parasurv.losses.noise import LOG_ROOT_2PI, Density, range_jet
from parasurv.models.base import documented
from parasurv.models.families.accelerated import AcceleratedFamily
from parasurv.models.parametric import ParametricModel
from parasurv.runtime.jit import costing, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

_MOMENT_SERIES = np.array([1 / (math.factorial(n) * (n + 4)) for n in range(17, -1, -1)])
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])


class LogGamma(NamedTuple):
    """Prentice's law, as a `Noise`: Q, and the log of its constant with two derivatives by Q."""

    q: float = 0.0
    constant: float = -LOG_ROOT_2PI
    slope: float = 0.0
    curvature: float = -1 / 6
    is_symmetric: bool = False

    @kernel
    def shaped(self, q: float) -> "LogGamma":
        """Stirling's error at k = 1/Q² is a series in Q, so it is smooth through Q = 0."""
        error = first = second = 0.0
        if abs(q) < 0.25:
            for j, factor in enumerate(_STIRLING):
                n = 4 * j + 2
                error += factor * q**n
                first += factor * n * q ** (n - 1)
                second += factor * n * (n - 1) * q ** (n - 2)
        else:
            k = 1 / (q * q) if abs(q) < 100 else np.nan  # Beyond that, the digits are gone.
            while k < 16:  # Its recurrence leads to where the series holds.
                error += (k + 0.5) * np.log1p(1 / k) - 1
                first += np.log1p(1 / k) - (k + 0.5) / (k * (k + 1))
                second += 0.5 / (k * (k + 1)) ** 2
                k += 1
            for j, factor in enumerate(_STIRLING):
                n = 2 * j + 1
                term = factor / k**n
                error, first = error + term, first - n * term / k
                second += n * (n + 1) * term / k**2
            first, second = -2 * first / q**3, 4 * second / q**6 + 6 * first / q**4
        return LogGamma(q, -LOG_ROOT_2PI - error, -first, -second, False)

    @kernel
    def log_density(self, z: float) -> Density:
        x = self.q * z
        e = np.exp(x)
        if abs(x) < 1:  # mk is ∫₀¹ vᵏ·exp(x·v) dv, by the recurrence that is stable for this x.
            m3 = 0.0
            for coefficient in _MOMENT_SERIES:
                m3 = m3 * x + coefficient
            m2 = (e - x * m3) / 3
            m1 = (e - x * m2) / 2
            m0 = e - x * m1
        else:
            m0 = (e - 1) / x
            m1 = (e - m0) / x
            m2 = (e - 2 * m1) / x
            m3 = (e - 3 * m2) / x
        zz = z * z
        by_q = self.slope - zz * z * (m1 - m2)
        by_qq = self.curvature - zz * zz * (m2 - m3)
        return self.constant - zz * (m0 - m1), -z * m0, -e, by_q, -zz * m1, by_qq

    @kernel
    def log_tail(self, z: float) -> tuple[float, float, float]:
        return np.nan, np.nan, np.nan

    @kernel
    def widest_panel(self, z: float, direction: float) -> float:
        return (1.5 if self.q * direction > 0 else 3 + abs(self.q * z)) / abs(self.q)


@costing(lambda _noise, _q, z, tails: 30 * len(z) + 1000 * np.sum(~(tails > -600)))
@kernel
def _densities_and_tails(noise: LogGamma, q: Array, z: Array, tails: Array) -> Array:
    """Give log f and its slope. Integrate the tails beyond z, away from 0, that SciPy could not."""
    out, jet = np.empty((2, len(z))), np.empty((4, 4))
    for i in range(len(z)):
        noise = noise if q[i] == noise.q else noise.shaped(q[i])
        out[0, i], out[1, i], _, _, _, _ = noise.log_density(z[i])
        if not tails[i] > -600 and np.isfinite(out[0, i]):
            low, high = (0.0, np.inf) if z[i] > 0 else (-np.inf, 0.0)
            range_jet(noise, z[i], low, high, jet)
            tails[i] = jet[0, 0]
    return out


@stored("LogGammaLaw")
@dataclass(frozen=True)
class LogGammaLaw(AcceleratedLaw):
    """W = log(Q²·G) / Q, where G is gamma with shape 1/Q². At Q = 0 it is standard normal."""

    q: Array

    def _both(self, z: Array) -> tuple[Array, Array]:
        """Give W's log cumulative hazard and log hazard."""
        shape = np.broadcast(z, self.q).shape
        z, q = flat(z, self.q)
        tail = np.full(len(z), -np.inf)
        x = np.exp(q * z) / q**2
        right = z > 0
        is_easy = np.abs(q) > 0.05  # Nearer 0, SciPy would lose digits.
        upper, lower = is_easy & (right == (q > 0)), is_easy & (right != (q > 0)) & (x > 1e-290)
        tail[upper] = np.log(special.gammaincc(q[upper] ** -2, x[upper]))
        tail[lower] = np.log(special.gammainc(q[lower] ** -2, x[lower]))
        log_f, slope = _densities_and_tails(LogGamma(), q, z, tail)
        # So far out that the difference has no digits, the tail is exponential.
        ratio = np.where(tail < -1e8, np.log(np.abs(slope)), log_f - tail)
        log_sf = np.where(right, tail, np.log1p(-np.exp(tail)))
        total = np.where(right, np.log(-tail), log_total_of(tail, log_sf))
        overflowed = np.where(right, q * z - np.log(np.abs(q)), -np.inf)
        rate = np.where(np.isfinite(log_f), np.where(right, ratio, log_f - log_sf), overflowed)
        return total.reshape(shape), rate.reshape(shape)

    def noise_total(self, z: Array) -> Array:
        return self._both(z)[0]

    def noise_rate(self, z: Array) -> Array:
        return self._both(z)[1]

    def noise_at(self, log_total: Array) -> Array:
        def function(y: Array) -> tuple[Array, Array]:  # On the asinh scale, any z is bracketed.
            total, rate = self._both(np.sinh(y))
            return total, np.exp(rate - total) * np.cosh(y)

        finite = np.where(np.isfinite(log_total), log_total, 0.0)
        bound = np.full(np.shape(finite), 30.0)
        z = np.sinh(solve_increasing(function, finite, -bound, bound))
        return np.where(np.isfinite(log_total), z, log_total)

    def log_moment(self) -> Array:
        s, q = self.scale, self.q
        x = s * q
        # Near Q = 0 this is Stirling's formula, with the large terms cancelled by hand.
        series = sum((-x) ** n / ((n + 1) * (n + 2)) for n in range(16))
        near = s * s * series - np.log1p(x) / 2 - q * q * x / (12 * (1 + x))
        far = s / q * np.log(q * q) + special.gammaln((1 + x) / q**2) - special.gammaln(1 / q**2)
        return np.where(x <= -1, np.inf, np.where(np.abs(q) < 0.01, near, far))

    def noise_mode(self) -> Array:
        # The hazard rises and then falls exactly in this region (Cox and others, 2007).
        has_peak = self.q < np.minimum(self.scale, 1 / self.scale)
        return np.where(has_peak, super().noise_mode(), -np.inf)

    def asymptotes(self) -> list[tuple[Array | float, Array | float]]:
        q = np.maximum(self.q, 0.0)
        level = np.log(q) * (1 - 2 / q**2) - special.gammaln(1 / q**2)
        return [(1 / q, level), (q, -np.log(q))]


class GeneralizedGammaFamily(AcceleratedFamily):
    """W follows Prentice's law, with the shape Q."""

    wording = Wording.accelerated("Generalised gamma")
    extras = ("log(scale)", "Q")
    special_cases = ("Exponential", "Weibull", "WeibullAFT", "LogNormal")
    further_start = (0.5,)

    def kernel(self, center: float) -> Kernel:
        return LocationScale(center, LogGamma())

    def law(self, extras: Array) -> SmoothLaw:
        return LogGammaLaw(np.exp(extras[0]), extras[1])


@documented
class GeneralizedGamma(ParametricModel):
    """The model log T = η + σW in Prentice's (1974) form. It estimates ``log(scale)`` and ``Q``.

    Q = 1 is the Weibull, Q = 0 the log-normal and Q = σ the gamma.

    Parameters
    ----------
    {arrays}
    """

    _family = GeneralizedGammaFamily()
