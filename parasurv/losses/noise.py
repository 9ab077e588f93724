"""Log probabilities of W in log T = η + σW, with their derivatives.

A probability is returned as a *jet*: a 4 × 4 array with its logarithm at [0, 0], the gradient in
the rest of the first row and the Hessian in the lower right block. The three variables are a shift
of the range, a stretch of it about the point z, and W's own shape Q, if it has one.
"""

from typing import Protocol, Self

import numpy as np

from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)

Density = tuple[float, float, float, float, float, float]
"""log f, and its derivatives by z, zz, Q, zQ and QQ."""


class Noise(Protocol):
    """A log-concave law with its mode at 0. It is a NamedTuple whose methods are kernels."""

    @property
    def is_symmetric(self) -> bool:
        """Whether `log_tail` serves both tails. Otherwise they are integrated."""

    def shaped(self, q: float) -> Self:
        """Give the law with this Q."""

    def log_density(self, z: float) -> Density:
        """Give the log density."""

    def log_tail(self, z: float) -> tuple[float, float, float]:
        """Give log P(W > z) and two derivatives."""

    def widest_panel(self, z: float, direction: float) -> float:
        """Give the distance from z over which the log density stays near a parabola."""


@kernel
def point_jet(noise: Noise, z: float, jet: Array) -> None:
    """Fill the jet of the density at z."""
    jet[0, 0], jet[0, 1], jet[1, 1], jet[0, 3], jet[1, 3], jet[3, 3] = noise.log_density(z)
    jet[0, 2] = 1.0
    jet[2, 2] = -1.0
    jet[1, 2] = jet[2, 3] = 0.0


@kernel
def range_jet(noise: Noise, z: float, low: float, high: float, jet: Array) -> None:
    """Fill the jet of P(z + low < W ≤ z + high).

    The density is log-concave with its mode at 0, so it is integrated outwards from the range's
    highest point, relative to that point. Nothing cancels, however far out or narrow the range.
    """
    for a in range(4):
        for b in range(4):
            jet[a, b] = 0.0
    if noise.is_symmetric and high - low == np.inf:
        sign = 1.0 if high == np.inf else -1.0
        jet[0, 0], slope, jet[1, 1] = noise.log_tail(sign * z)
        jet[0, 1] = sign * slope
        return
    peak = min(max(-z, low), high)
    top, top_slope, _, top_q, _, _ = noise.log_density(z + peak)
    for direction, end in ((1.0, high), (-1.0, low)):
        edge = peak
        left = abs(end - peak)
        for _ in range(60):
            if not left > 0:
                break
            # Over this width, sixteen Gauss nodes integrate the density to rounding error.
            _, slope, curvature, _, _, _ = noise.log_density(z + edge)
            width = 1 / (abs(slope) / 14 + np.sqrt(-curvature) / 5)
            width = min(width, noise.widest_panel(z + edge, direction), left)
            drop = 0.0
            for n in range(len(_NODES)):
                u = edge + direction * width * (1 + _NODES[n]) / 2
                g, gz, gzz, gq, gzq, gqq = noise.log_density(z + u)
                drop = top - g
                if drop > 700:
                    break
                mass = _WEIGHTS[n] * width / 2 * np.exp(-max(drop, 0.0))
                # The Hessian of a log mixture is the mean Hessian plus the scores' covariance.
                score = (1.0, gz - top_slope, gz * u, gq - top_q)
                for a in range(4):
                    for b in range(a, 4):
                        jet[a, b] += mass * score[a] * score[b]
                jet[1, 1] += mass * gzz
                jet[1, 2] += mass * gzz * u
                jet[2, 2] += mass * (gzz * u * u - 1)
                jet[1, 3] += mass * gzq
                jet[2, 3] += mass * gzq * u
                jet[3, 3] += mass * gqq
            edge += direction * width
            left = left - width if drop < 40 else 0.0
    total = jet[0, 0]
    for a in range(1, 4):
        for b in range(a, 4):
            jet[a, b] = jet[a, b] / total - (jet[0, a] / total) * (jet[0, b] / total)
    jet[0, 0] = top + np.log(total)
    jet[0, 1] = top_slope + jet[0, 1] / total
    jet[0, 2] = 1 + jet[0, 2] / total
    jet[0, 3] = top_q + jet[0, 3] / total
