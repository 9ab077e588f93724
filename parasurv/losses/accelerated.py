"""The likelihoods of log T = Xβ + σW.

Inside, W = η + θ₀·(log t - offset - center) with θ₀ = 1/σ and η = -Xβ/σ. The loss is convex in
these coordinates, and the penalty acts on them.
"""

from dataclasses import dataclass

import numpy as np

from parasurv.losses.likelihood import Likelihood, Spells
from parasurv.losses.monotone import WeibullLikelihood
from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array
from parasurv.special.noise import log_gamma_law, point_jet, range_jet


class _Accelerated(Likelihood):
    center: float
    offset_is_linear = False

    def constant(self, spells: Spells) -> float:
        return float(spells.weights * spells.exact @ spells.offset)

    def feasible(self, theta: Array) -> bool:
        return theta[0] > 0 and np.abs(theta[1:]).sum() < 100

    def start(self, rate: float) -> tuple[float, Array]:
        return np.log(rate) + self.center, np.array([1.0, 0.5])[: self.n_shapes]

    def natural(self, intercept: Array, theta: Array) -> tuple[Array, Array]:
        extras = np.column_stack([-np.log(theta[:, 0]), theta[:, 1:]])
        return self.center - intercept / theta[:, 0], extras

    def inner(self, intercept: Array, extras: Array) -> tuple[Array, Array]:
        theta = np.column_stack([np.exp(-extras[:, 0]), extras[:, 1:]])
        return (self.center - intercept) * theta[:, 0], theta

    def coefficient_unit(self, theta: Array) -> Array | float:
        return -1 / theta[0, 0]


class AcceleratedWeibullLikelihood(_Accelerated, WeibullLikelihood):
    """The Weibull's own kernels, under other names for the parameters."""

    def spell_table(self, spells: Spells) -> Array:
        table = super().spell_table(spells)
        table[2] -= spells.offset
        return table


@dataclass(frozen=True)
class LocationScaleLikelihood(_Accelerated):
    """W follows `law`, or the generalised gamma's law with Q = θ₁ where that is None."""

    center: float
    law: Array | None

    @property
    def n_shapes(self) -> int:  # type: ignore[override]
        return 2 if self.law is None else 1

    def table(self, spells: Spells) -> Array:
        origin, left = self.center + spells.offset, spells.stop == 0
        with np.errstate(divide="ignore"):
            point = np.log(np.where(left, spells.upper, spells.stop)) - origin
            entry = np.log(spells.start) - origin
            high = np.where(left, 0.0, np.log1p((spells.upper - spells.stop) / spells.stop))
        low = np.where(left, -np.inf, 0.0)
        return np.array([spells.weights, spells.exact, point, low, high, entry])

    def derivatives(self, table: Array, lo: int, theta: Array, eta: Array, out: Array) -> Array:
        law = log_gamma_law(theta[1]) if self.law is None else self.law
        corner = np.zeros((len(theta), len(theta)))
        out.fill(0.0)
        _location_scale(table, lo, law, theta[0], self.center, eta, out, corner)
        return corner


@kernel
def _location_scale(
    table: Array,
    lo: int,
    law: Array,
    shape: float,
    center: float,
    eta: Array,
    out: Array,
    corner: Array,
) -> None:
    jet = np.empty((4, 4))
    weights, events, points = table[0, lo:], table[1, lo:], table[2, lo:]
    lows, highs, entries = table[3, lo:], table[4, lo:], table[5, lo:]
    for i in range(len(eta)):
        z = eta[i] + shape * points[i]
        if events[i]:
            point_jet(law, z, jet)
            jet[0, 0] += np.log(shape) - points[i] - center
        else:
            range_jet(law, z, shape * lows[i], shape * highs[i], jet)
        _add_jet(jet, -weights[i], points[i], 1 / shape, i, out, corner)
        if entries[i] > -np.inf:
            range_jet(law, eta[i] + shape * entries[i], 0.0, np.inf, jet)
            _add_jet(jet, weights[i], entries[i], 1 / shape, i, out, corner)


@kernel
def _add_jet(
    jet: Array, w: float, shift: float, stretch: float, i: int, out: Array, corner: Array
) -> None:
    """Add w times a jet, where a unit change of θ₀ causes the given shift and stretch."""
    k = len(corner)
    mixed = shift * jet[1, 1] + stretch * jet[1, 2]
    out[0, i] += w * jet[0, 0]
    out[1, i] += w * jet[0, 1]
    out[2, i] += w * (shift * jet[0, 1] + stretch * jet[0, 2])
    out[2 + k, i] += w * jet[1, 1]
    out[3 + k, i] += w * mixed
    corner[0, 0] += w * (shift * mixed + stretch * (shift * jet[1, 2] + stretch * jet[2, 2]))
    if k == 2:
        out[3, i] += w * jet[0, 3]
        out[6, i] += w * jet[1, 3]
        corner[1, 1] += w * jet[3, 3]
        corner[0, 1] += w * (shift * jet[1, 3] + stretch * jet[2, 3])
        corner[1, 0] = corner[0, 1]


class SharedLocation(Likelihood):
    """An accelerated family with η = -Xβ, so that strata with different σ can share β."""

    offset_is_linear = False

    def __init__(self, family: Likelihood) -> None:
        self.family, self.n_shapes = family, family.n_shapes

    def table(self, spells: Spells) -> Array:
        return self.family.table(spells)

    def derivatives(self, table: Array, lo: int, theta: Array, eta: Array, out: Array) -> Array:
        shape, k = theta[0], self.n_shapes
        corner = self.family.derivatives(table, lo, theta, shape * eta, out)
        slope, bend, mixed = out[1], out[2 + k], out[3 + k :]
        corner[0] += mixed @ eta
        corner[:, 0] += mixed @ eta
        corner[0, 0] += bend @ eta**2
        mixed[0] += eta * bend + slope / shape
        mixed *= shape
        out[2] += eta * slope
        slope *= shape
        bend *= shape**2
        return corner

    def constant(self, spells: Spells) -> float:
        return self.family.constant(spells)

    def feasible(self, theta: Array) -> bool:
        return self.family.feasible(theta)

    def start(self, rate: float) -> tuple[float, Array]:
        intercept, theta = self.family.start(rate)
        return intercept / theta[0], theta

    def natural(self, intercept: Array, theta: Array) -> tuple[Array, Array]:
        return self.family.natural(intercept * theta[:, 0], theta)

    def inner(self, intercept: Array, extras: Array) -> tuple[Array, Array]:
        intercept, theta = self.family.inner(intercept, extras)
        return intercept / theta[:, 0], theta

    def coefficient_unit(self, theta: Array) -> Array | float:
        return -1.0
