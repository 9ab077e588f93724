"""Nodes over which to sum a group's likelihood, where its events lie in periods.

Mass points are their own nodes. A continuous frailty gets a trapezoid rule across each posterior,
in z = log v / √θ. There both priors are exp(-z²·c(w) + λ·w), with w = log v, and stay smooth
through θ = 0, where they are standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from parasurv.mixing.base import Jets, LaplaceTransform
from parasurv.mixing.continuous import GammaTransform
from parasurv.mixing.points import PointsTransform
from parasurv.runtime.types import Array

_DEPTH = 36.0
"""How far a log posterior falls between its mode and the last nodes."""
_EXCESS = np.polynomial.Polynomial(1 / special.factorial(np.arange(2, 16)))
_EXCESS_SERIES: list[Array] = [_EXCESS.deriv(order).coef[::-1] for order in range(3)]
_STIRLING = np.poly1d([-1 / 1680, 0, 0, 0, 1 / 1260, 0, 0, 0, -1 / 360, 0, 0, 0, 1 / 12, 0, 0])


class Nodes(NamedTuple):
    """The nodes `w` and the `logs` of their weights. Axes of groups, shapes and nodes broadcast.

    `moves` are the derivatives of w by the shapes, and `slopes` and `curvatures` those of the logs.
    """

    w: Array
    moves: Array
    logs: Array
    slopes: Array
    curvatures: Array


def evidence(w: Array, s: Array, u: Array) -> tuple[Jets, tuple[Array, Array]]:
    """Give -v·S + Σ log(1 - exp(-v·u)) and two derivatives by w, and the events' parts in them."""
    v = np.exp(w)
    x = np.minimum(v[:, None] * u, 700.0)
    chance = -np.expm1(-x)
    first = x * np.exp(-x) / chance
    second = first * (1 - first - x)
    value, slope, curvature = (part.sum(axis=1) - v * s for part in (np.log(chance), first, second))
    return (value, slope, curvature), (first, second)


def nodes_for(transform: LaplaceTransform, shapes: Array, s: Array, u: Array) -> Nodes:
    """Place the nodes of groups with the sums `s` (group, 1) and `u` (group, event, 1)."""
    if isinstance(transform, PointsTransform):
        return _points(shapes, len(s))
    root = float(shapes[0])
    is_gamma = isinstance(transform, GammaTransform)
    tilt = 0.0 if is_gamma else -0.5

    def excess(w: Array) -> Array:
        return _excess(w) if is_gamma else _even_excess(w)

    def posterior(z: Array) -> Jets:
        w = root * z
        value, slope, curvature = evidence(w, s, u)[0]
        c, c1, c2 = excess(w)
        return (
            value - z * z * c + tilt * w,
            root * (slope + tilt) - z * (2 * c + w * c1),
            root * root * curvature - (2 * c + w * (4 * c1 + w * c2)),
        )

    guess = np.log1p(root * root * u.shape[1]) - np.log1p(root * root * (s + u.sum(axis=1) / 2))
    z, step = _grid(posterior, guess / (root or 1.0), 1 / max(abs(root), 1e-3))
    c, c1, c2 = excess(root * z)
    scale = _stirling(root) if is_gamma else np.zeros(3)
    logs = np.log(step / np.sqrt(2 * np.pi)) - z * z * c + tilt * root * z - scale[0]
    slopes, curvatures = z * (tilt - z * z * c1) - scale[1], -((z * z) ** 2) * c2 - scale[2]
    return Nodes(root * z, z[:, None], logs, slopes[:, None], curvatures[:, None, None])


def _points(shapes: Array, n_groups: int) -> Nodes:
    m = len(shapes) // 2
    w = np.r_[0.0, shapes[:m]]
    logs = special.log_softmax(np.r_[0.0, shapes[m:]])
    shares = np.exp(logs[1:])
    identity = np.eye(m + 1)[1:]
    none = np.zeros((m, m + 1))
    curvatures = np.zeros((2 * m, 2 * m, 1))
    curvatures[m:, m:, 0] = np.outer(shares, shares) - np.diag(shares)
    w = np.tile(w if (np.diff(w) > 0).all() else w * np.nan, (n_groups, 1))
    return Nodes(
        w,
        np.vstack([identity, none]),
        logs,
        np.vstack([none, identity - shares[:, None]]),
        curvatures,
    )


def _grid(posterior: Callable[[Array], Jets], z: Array, stride: float) -> tuple[Array, Array]:
    """Span concave log densities by even steps. `stride` is the change of z that moves w by 1."""
    for _ in range(100):
        top, slope, curvature = posterior(z)
        if not (slope * slope > -1e-2 * curvature).any():
            break
        z = z - np.clip(slope / curvature, -stride, stride)
    sd = 1 / np.sqrt(-curvature)
    ends = z + np.minimum(np.sqrt(2 * _DEPTH) * sd, 3 * stride) * [-1, 1]
    for _ in range(100):
        value, slope, curvature = posterior(ends)
        if not (np.abs(gap := value - top + _DEPTH) > 2).any():
            break
        ends = ends - np.clip(gap / slope, -3 * stride, 3 * stride)
    # A flank may be far steeper than the top, and the steps must resolve both.
    step = np.minimum(0.6 * sd, 1.2 / np.sqrt(-curvature.min(axis=1, keepdims=True)))
    length = np.diff(ends)
    count = int(np.clip(np.nan_to_num(length / step).max() + 2, 2, 2000))
    return ends[:, :1] + length * np.linspace(0, 1, count), length / (count - 1)


def _excess(w: Array) -> Array:
    """Give the gamma's c = (exp(w) - 1 - w)/w², with two derivatives."""
    is_small = np.abs(w) < 0.3
    far, jets = np.where(is_small, 1.0, w), np.empty((3, *w.shape))
    rise = np.expm1(far)
    inverse = 1 / (far * far)
    near = w[is_small]
    jets[0] = (rise - far) * inverse
    jets[1] = (rise - 2 * far * jets[0]) * inverse
    jets[2] = (rise + 1 - 4 * far * jets[1] - 2 * jets[0]) * inverse
    jets[:, is_small] = [np.polyval(series, near) for series in _EXCESS_SERIES]
    return jets


def _even_excess(w: Array) -> Array:
    """Give the inverse Gaussian's c = (cosh w - 1)/w², with two derivatives."""
    mirrored = _excess(-w)
    mirrored[1] *= -1
    return (_excess(w) + mirrored) / 2


def _stirling(root: float) -> Array:
    """Give the error of Stirling's formula for log Γ(1/root²), with two derivatives by the root."""
    if abs(root) < 0.2:
        return np.array([_STIRLING.deriv(order)(root) for order in range(3)])
    nu = np.float64(root) ** -2
    value = special.gammaln(nu) - (nu - 0.5) * np.log(nu) + nu - np.log(2 * np.pi) / 2
    first = nu * (special.digamma(nu) - np.log(nu)) + 0.5
    second = nu * nu * special.polygamma(1, nu) - nu - 0.5
    return np.array([value, -2 * first / root, (4 * second + 6 * first) * nu])
