"""The piecewise exponential likelihood. With no breaks it is the exponential."""

from dataclasses import dataclass

import numpy as np

from parasurv.losses.likelihood import ProportionalHazards, Spells
from parasurv.runtime.jit import exponentiate, kernel
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class PiecewiseLikelihood(ProportionalHazards):
    """log h = η up to the first break, and η + θ[k] after break k."""

    breaks: Array

    @property
    def n_shapes(self) -> int:  # type: ignore[override]
        return len(self.breaks)

    def spell_table(self, spells: Spells) -> Array:
        return np.array([spells.weights, spells.exact, spells.start, spells.stop])

    def spell_derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array
    ) -> Array:
        corner = np.zeros((len(theta), len(theta)))
        _piecewise(table, lo, np.append(self.breaks, np.inf), theta, eta, out, corner)
        return corner

    def start(self, rate: float) -> tuple[float, Array]:
        return np.log(rate), np.zeros(self.n_shapes)

    def natural(self, intercept: Array, theta: Array) -> tuple[Array, Array]:
        return intercept, theta

    def inner(self, intercept: Array, extras: Array) -> tuple[Array, Array]:
        return intercept, extras


@kernel
def _piecewise(
    table: Array, lo: int, ends: Array, theta: Array, eta: Array, out: Array, corner: Array
) -> None:
    weights, events, starts, stops = table[0, lo:], table[1, lo:], table[2, lo:], table[3, lo:]
    k = len(theta)
    risk, total = out[1], out[2 + k]
    for i in range(len(eta)):
        risk[i] = eta[i]
    exponentiate(risk)
    for i in range(len(eta)):
        risk[i] *= weights[i]
        total[i] = risk[i] * max(min(stops[i], ends[0]) - starts[i], 0.0)
        out[0, i] = -weights[i] * events[i] * eta[i]
    for a in range(k):
        ratio, left, right = np.exp(theta[a]), ends[a], ends[a + 1]
        for i in range(len(eta)):
            h = risk[i] * ratio * max(min(stops[i], right) - max(starts[i], left), 0.0)
            d = weights[i] * events[i] * (left < stops[i] <= right)
            total[i] += h
            out[0, i] -= d * theta[a]
            out[2 + a, i] = h - d
            out[3 + k + a, i] = h
            corner[a, a] += h
    for i in range(len(eta)):
        out[0, i] += total[i]
        out[1, i] = total[i] - weights[i] * events[i]
