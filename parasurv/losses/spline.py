"""Royston and Parmar's likelihood."""

from dataclasses import dataclass

import numpy as np

from parasurv.losses.likelihood import ProportionalHazards, Spells
from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array
from parasurv.special.spline import spline_basis


@dataclass(frozen=True)
class SplineLikelihood(ProportionalHazards):
    """log H = η + θ·mixingᵀ·(basis(log t) - center).

    The published basis is nearly collinear; `mixing` makes it orthonormal between the knots.
    """

    knots: Array
    center: Array
    mixing: Array

    @classmethod
    def on(cls, knots: Array, centred: bool) -> "SplineLikelihood":
        """Set up for knots on the log scale."""
        grid = np.interp(np.linspace(0, len(knots) - 1, 200), np.arange(len(knots)), knots)
        basis = spline_basis(grid, knots)
        center = basis.mean(axis=1)
        triangle = np.linalg.qr((basis.T - center) / np.sqrt(len(grid)), mode="r")
        return cls(knots, center * centred, np.linalg.inv(triangle))

    @property
    def n_shapes(self) -> int:  # type: ignore[override]
        return len(self.center)

    def spell_table(self, spells: Spells) -> Array:
        x, gap = spells.log_stop, spells.log_gap
        entered = np.isfinite(gap)
        gap = np.where(entered, gap, 0.0)
        basis = spline_basis(x, self.knots)
        rise = np.where(  # Over a very short spell a difference would lose its digits.
            gap < 1e-5,
            gap * spline_basis(x - gap / 2, self.knots, 1),
            basis - spline_basis(x - gap, self.knots),
        )
        parts = basis - self.center[:, None], spline_basis(x, self.knots, 1), rise
        return np.vstack(
            [spells.weights, spells.exact, x, entered, *(self.mixing.T @ part for part in parts)]
        )

    def spell_derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array
    ) -> Array:
        corner = np.zeros((len(theta), len(theta)))
        _spline(table, lo, theta, eta, out, corner)
        return corner

    def start(self, rate: float) -> tuple[float, Array]:
        return np.log(rate) + self.center[0], np.linalg.inv(self.mixing)[:, 0]

    def natural(self, intercept: Array, theta: Array) -> tuple[Array, Array]:
        extras = theta @ self.mixing.T
        return intercept - extras @ self.center, extras

    def inner(self, intercept: Array, extras: Array) -> tuple[Array, Array]:
        return intercept + extras @ self.center, extras @ np.linalg.inv(self.mixing).T


@kernel
def _spline(table: Array, lo: int, theta: Array, eta: Array, out: Array, corner: Array) -> None:
    k = len(theta)
    basis, slopes, rises = table[4 : 4 + k], table[4 + k : 4 + 2 * k], table[4 + 2 * k :]
    for i in range(len(eta)):
        row = lo + i
        w, d = table[0, row], table[0, row] * table[1, row]
        z, slope, rise = eta[i], 0.0, 0.0
        for a in range(k):
            z += theta[a] * basis[a, row]
            slope += theta[a] * slopes[a, row]
            rise += theta[a] * rises[a, row]
        h, entry = w * np.exp(z), 0.0
        if table[3, row]:
            h, entry = -h * np.expm1(-rise), h * np.exp(-rise)
        slope = slope if d else 1.0
        # A hazard that sums to less than zero would be rewarded without end.
        out[0, i] = h - d * (z + np.log(slope) - table[2, row]) if h >= 0 else np.inf
        out[1, i] = h - d
        out[2 + k, i] = h
        for a in range(k):
            first = h * basis[a, row] + entry * rises[a, row]
            out[2 + a, i] = first - d * (basis[a, row] + slopes[a, row] / slope)
            out[3 + k + a, i] = first
            for b in range(k):
                corner[a, b] += (
                    first * basis[b, row]
                    + entry * (basis[a, row] - rises[a, row]) * rises[b, row]
                    + d * slopes[a, row] * slopes[b, row] / slope**2
                )
