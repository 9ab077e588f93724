"""The gamma and inverse Gaussian frailties, with the mean 1 and the variance θ."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parasurv.mixing.base import Jets, Mixing
from parasurv.runtime.jit import at, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

LARGE_VARIANCE = 50
"""Beyond this, a frailty can hardly be told from the baseline."""
_BEND_SERIES = np.array([(-1) ** n * n * (n - 1) / (n + 1) for n in range(15, 1, -1)])


class _Continuous(Mixing):
    @property
    def names(self) -> list[str]:
        return ["log(theta)"]

    def starts(self, censored: float) -> list[Array]:
        return [np.log([0.5]), np.log([4.0])]

    def concerns(self, values: Array) -> list[str]:
        if not values[0] > np.log(LARGE_VARIANCE):
            return []
        return [
            f"The frailty's variance has reached {np.exp(min(values[0], 700)):.3g}, and may run to "
            "infinity: the data can hardly tell it from the baseline. Try another frailty or "
            "family."
        ]


@kernel
def _by_root(roots: Array, gradient: Array, hessian: Array) -> None:
    """Turn derivatives by θ into those by its square root."""
    for i in range(gradient.shape[1]):
        root = at(roots, i)
        hessian[1, 1, i] = 4 * root * root * hessian[1, 1, i] + 2 * gradient[1, i]
        hessian[0, 1, i] = hessian[1, 0, i] = 2 * root * hessian[0, 1, i]
        gradient[1, i] *= 2 * root


class GammaTransform(NamedTuple):
    """F = (1/θ + D)·log(1 + θs) - Σ log(1 + jθ), over j < D."""

    @kernel
    def jets(self, s: Array, events: Array, shapes: Array) -> Jets:
        n, roots = len(s), shapes[0]
        value = np.empty(n)
        gradient = np.empty((2, n))
        hessian = np.empty((2, 2, n))
        for i in range(n):
            theta, d = at(roots, i) ** 2, events[i]
            x = theta * s[i]
            kept = 1 / (1 + x)
            if x < 0.05:  # With f = log(1 + x)/x, the first term is s·f.
                curvature = 0.0
                for factor in _BEND_SERIES:
                    curvature = curvature * x + factor
                slope = -(kept * kept + x * curvature) / 2
                plain = s[i] * (kept - x * slope)
                first = s[i] ** 2 * slope
                second = s[i] ** 3 * curvature
            else:
                inverse = 1 / theta
                plain = np.log1p(x) * inverse
                first = (s[i] * kept - plain) * inverse
                second = -((s[i] * kept) ** 2 + 2 * first) * inverse
            value[i] = plain * (1 + d * theta)
            first, second = first + d * s[i] * kept, second - d * (s[i] * kept) ** 2
            for j in range(1, int(d)):
                value[i] -= np.log1p(j * theta)
                first, second = first - j / (1 + j * theta), second + (j / (1 + j * theta)) ** 2
            gradient[0, i], gradient[1, i] = (1 + d * theta) * kept, first
            hessian[0, 0, i], hessian[1, 1, i] = -theta * kept * gradient[0, i], second
            hessian[0, 1, i] = (d - s[i]) * kept * kept
        _by_root(roots, gradient, hessian)
        return value, gradient, hessian


@stored("GammaFrailty")
@dataclass(frozen=True)
class Gamma(_Continuous):
    """E[exp(-v·s)] = (1 + θs)^(-1/θ)."""

    label = "gamma frailty"
    transform = GammaTransform()

    def total(self, log_h: Array, values: Array) -> Array:
        return np.logaddexp(0.0, values[0] + log_h) * np.exp(-values[0])

    def log_h_at(self, total: Array, values: Array) -> Array:
        x = total * np.exp(values[0])
        return x + np.log(-np.expm1(-x)) - values[0]

    def log_mean(self, log_h: Array, values: Array) -> Array:
        return -np.logaddexp(0.0, values[0] + log_h)

    def draw(self, rng: np.random.Generator, s: Array, values: Array) -> Array:
        shape = np.exp(-values[0])
        return rng.gamma(shape, 1 / (shape + s))


class InverseGaussianTransform(NamedTuple):
    """F = 2s/(1 + r) + D·log r - log P(θ/r), with r = √(1 + 2θs) and a Bessel polynomial P."""

    @kernel
    def jets(self, s: Array, events: Array, shapes: Array) -> Jets:
        n, roots = len(s), shapes[0]
        value = np.empty(n)
        gradient = np.empty((2, n))
        hessian = np.empty((2, 2, n))
        for i in range(n):
            theta, d = at(roots, i) ** 2, events[i]
            u = 1 / np.sqrt(1 + 2 * theta * s[i])
            a, y, z = 2 * s[i] * u / (1 + u), theta * u, s[i] * u * u
            log_p, p1, p2 = _bessel(y, int(d))
            y_s, y_theta = -y * y * u, u * (1 - theta * z)
            value[i] = a - d * np.log(u) - log_p
            gradient[0, i] = u + d * y * u - p1 * y_s
            gradient[1, i] = -a * a * u / 2 + d * z - p1 * y_theta
            hessian[0, 0, i] = -y * u * u * (1 + 2 * d * y + 3 * p1 * y * y) - p2 * y_s * y_s
            hessian[0, 1, i] = -z * u + d * u**4 - p1 * y * u * u * (3 * theta * z - 2)
            hessian[0, 1, i] -= p2 * y_s * y_theta
            hessian[1, 1, i] = a * a * u * (a * u + z) / 2 - 2 * d * z * z
            hessian[1, 1, i] -= p1 * z * (u - 3 * y_theta) + p2 * y_theta * y_theta
        _by_root(roots, gradient, hessian)
        return value, gradient, hessian


@kernel
def _bessel(y: float, d: int) -> tuple[float, float, float]:
    """Give log K(d - ½, 1/y) / K(½, 1/y) with two derivatives, by ratios that cannot overflow."""
    total = first = second = slope = curvature = 0.0
    ratio = 1.0
    for n in range(1, d):
        curvature = (2 * slope * slope / ratio - curvature) / ratio**2
        slope = 2 * n - 1 - slope / ratio**2
        ratio = (2 * n - 1) * y + 1 / ratio
        total, first = total + np.log(ratio), first + slope / ratio
        second += curvature / ratio - (slope / ratio) ** 2
    return total, first, second


@stored("InverseGaussianFrailty")
@dataclass(frozen=True)
class InverseGaussian(_Continuous):
    """E[exp(-v·s)] = exp((1 - √(1 + 2θs))/θ)."""

    label = "inverse Gaussian frailty"
    transform = InverseGaussianTransform()
    far_start = 40.0  # The law nears a stable one, which keeps hazards proportional, as θ = 0 does.

    def total(self, log_h: Array, values: Array) -> Array:
        return np.expm1(-self.log_mean(log_h, values)) * np.exp(-values[0])

    def log_h_at(self, total: Array, values: Array) -> Array:
        return np.log(total) + np.log1p(total * np.exp(values[0]) / 2)

    def log_mean(self, log_h: Array, values: Array) -> Array:
        return -np.logaddexp(0.0, np.log(2) + values[0] + log_h) / 2

    def draw(self, rng: np.random.Generator, s: Array, values: Array) -> Array:
        return rng.wald(1 / np.sqrt(1 + 2 * np.exp(values[0]) * s), np.exp(-values[0]))
