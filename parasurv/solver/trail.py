"""Forecast the next solution on a path from the last few."""

import numpy as np

from parasurv.runtime.jit import kernel
from parasurv.runtime.loops import each
from parasurv.runtime.types import Array

_LENGTH = 4


class Trail:
    """The last solutions and their gradients, by alpha.

    A solution has kinks along a path, but gradient - H·x is nearly smooth, so the pair stays
    consistent when both are extrapolated. It anchors the quadratic model, which gets the kinks
    right. Between kinks a lasso path is almost linear in alpha, which is why no logarithm is taken.
    """

    def __init__(self, size: int) -> None:
        self.alphas = np.empty(_LENGTH)
        self.points = np.empty((_LENGTH, 2, size))
        self.count = 0

    def record(self, alpha: float, x: Array, gradient: Array) -> None:
        """Add a solution in place of the oldest. A step back up starts a new trail."""
        if self.count and alpha >= self.alphas[(self.count - 1) % _LENGTH]:
            self.count = self.count - 1 if alpha == self.alphas[(self.count - 1) % _LENGTH] else 0
        self.alphas[self.count % _LENGTH] = alpha
        _store(x, gradient, self.points[self.count % _LENGTH])
        self.count += 1

    def reaches(self, alpha: float) -> bool:
        """Say whether alpha lies ahead, and near enough for a forecast."""
        if self.count < 2:
            return False
        last = self.alphas[(self.count - 1) % _LENGTH]
        return 0 < last - alpha <= 2 * (self.alphas[(self.count - 2) % _LENGTH] - last)

    def forecast(self, alpha: float, slots: Array) -> tuple[Array, Array]:
        """Extrapolate some coordinates, and their gradient."""
        return _extrapolated(self.alphas[: self.count], self.points, alpha, slots)


@kernel
def _store(x: Array, gradient: Array, point: Array) -> None:
    for j in each(len(x)):
        point[0, j], point[1, j] = x[j], gradient[j]


@kernel
def _extrapolated(known: Array, points: Array, alpha: float, slots: Array) -> tuple[Array, Array]:
    """Apply Lagrange's formula."""
    x, gradient = np.zeros(len(slots)), np.zeros(len(slots))
    for turn in range(len(known)):
        weight = 1.0
        for other in range(len(known)):
            if other != turn:
                weight *= (alpha - known[other]) / (known[turn] - known[other])
        for k in each(len(slots)):
            x[k] += weight * points[turn, 0, slots[k]]
            gradient[k] += weight * points[turn, 1, slots[k]]
    return x, gradient
