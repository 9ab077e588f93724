"""The kernels of log T = Xβ + σW.

Inside, W = η + θ₀·(log t - offset - center) with θ₀ = 1/σ and η = (center - Xβ)/σ. The loss is
convex in these coordinates, and the penalty acts on them.
"""

from typing import NamedTuple

import numpy as np

from parasurv.losses.likelihood import Kernel, Spells, add
from parasurv.losses.noise import Noise, point_jet, range_jet
from parasurv.runtime.jit import at, costing, glue, kernel
from parasurv.runtime.types import Array


class LocationScale(NamedTuple):
    """W follows `noise`, with Q = θ₁ where there are two shapes. It handles intervals itself."""

    center: float
    noise: Noise

    def table(self, spells: Spells) -> Array:
        origin, left = self.center + spells.offset, spells.stop == 0
        with np.errstate(divide="ignore"):
            point = np.log(np.where(left, spells.upper, spells.stop)) - origin
            entry = np.log(spells.start) - origin
            high = np.where(left, 0.0, np.log1p((spells.upper - spells.stop) / spells.stop))
        low = np.where(left, -np.inf, 0.0)
        return np.array([spells.weights, spells.exact, point, low, high, entry])

    def _count_steps(self, table: Array, lo: int, theta: Array, eta: Array, *_: Array) -> float:
        """Estimate the work of `derivatives`. A chance without a closed form takes a quadrature."""
        facts = table[:, lo : lo + len(eta)]
        has_closed_form = self.noise.is_symmetric & (facts[4] - facts[3] == np.inf)
        return 15 * len(eta) + 1e3 * np.count_nonzero((facts[1] == 0) & ~has_closed_form)

    @costing(_count_steps)
    @kernel
    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        weights, events, points = table[0, lo:], table[1, lo:], table[2, lo:]
        lows, highs, entries = table[3, lo:], table[4, lo:], table[5, lo:]
        jet = np.empty((4, 4))
        noise = self.noise
        shapes = theta[0]
        qs = theta[-1]
        out.fill(0.0)
        for i in range(len(eta)):
            if i == 0 or theta.ndim == 2:
                noise = noise.shaped(at(qs, i))
            if not weights[i]:
                continue
            shape = at(shapes, i)
            z = eta[i] + shape * points[i]
            if events[i]:
                point_jet(noise, z, jet)
                jet[0, 0] += np.log(shape) - points[i] - self.center
            else:
                range_jet(noise, z, shape * lows[i], shape * highs[i], jet)
            _add_jet(jet, -weights[i], points[i], 1 / shape, i, out, free_hessian)
            if entries[i] > -np.inf:
                range_jet(noise, eta[i] + shape * entries[i], 0.0, np.inf, jet)
                _add_jet(jet, weights[i], entries[i], 1 / shape, i, out, free_hessian)


@kernel
def _add_jet(
    jet: Array, w: float, shift: float, stretch: float, i: int, out: Array, free_hessian: Array
) -> None:
    """Add w times a jet, where a unit change of θ₀ causes the given shift and stretch."""
    k = len(free_hessian)
    mixed = shift * jet[1, 1] + stretch * jet[1, 2]
    out[0, i] += w * jet[0, 0]
    out[1, i] += w * jet[0, 1]
    out[2, i] += w * (shift * jet[0, 1] + stretch * jet[0, 2])
    out[2 + k, i] += w * jet[1, 1]
    out[3 + k, i] += w * mixed
    add(
        free_hessian,
        0,
        0,
        i,
        w * (shift * mixed + stretch * (shift * jet[1, 2] + stretch * jet[2, 2])),
    )
    if k == 2:
        out[3, i] += w * jet[0, 3]
        out[6, i] += w * jet[1, 3]
        across = w * (shift * jet[1, 3] + stretch * jet[2, 3])
        add(free_hessian, 0, 1, i, across)
        add(free_hessian, 1, 0, i, across)
        add(free_hessian, 1, 1, i, w * jet[3, 3])


class SharedLocation(NamedTuple):
    """An accelerated kernel whose η is -Xβ, so that strata with different σ can share β."""

    inner: Kernel
    center: float

    def table(self, spells: Spells) -> Array:
        return self.inner.table(spells)

    @glue
    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        levers = eta + self.center
        self.inner.derivatives(table, lo, theta, theta[0] * levers, out, free_hessian)
        _through_product(theta[0], levers, out, free_hessian)


@kernel
def _through_product(shapes: Array, levers: Array, out: Array, free_hessian: Array) -> None:
    """Turn derivatives by shape·lever into those by the lever."""
    k = len(free_hessian)
    for i in range(len(levers)):
        shape = at(shapes, i)
        lever = levers[i]
        slope = out[1, i]
        curvature = out[2 + k, i]
        add(free_hessian, 0, 0, i, curvature * lever**2)
        for a in range(k):
            add(free_hessian, 0, a, i, out[3 + k + a, i] * lever)
            add(free_hessian, a, 0, i, out[3 + k + a, i] * lever)
            out[3 + k + a, i] *= shape
        out[3 + k, i] += shape * lever * curvature + slope
        out[1, i], out[2 + k, i] = shape * slope, shape**2 * curvature
        out[2, i] += lever * slope
