"""Minimise a quadratic model of the loss plus the penalty. Kernels also run `Quadratic`."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from parasurv.runtime.types import Array
from parasurv.solver.penalty import ElasticNet

_ROUNDS = 40


class Quadratic(ABC):
    """The Hessian of the free coordinates and a working set of columns."""

    size: float
    """The typical diagonal entry. It stays as it is when columns are added."""
    lowest: float
    """The least diagonal entry, or NaN if any is not finite."""
    rounding: float
    """The damping, relative to `size`, that covers the Hessian's rounding errors."""

    @abstractmethod
    def extend(self, columns: Array) -> None:
        """Grow to `columns`, which begin with the present ones."""

    @abstractmethod
    def restrict(self, kept: Array) -> bool:
        """Shrink to some of the coordinates, or say that this cannot be done."""

    @abstractmethod
    def learn(self, old: Array, new: Array, old_gradient: Array, gradient: Array) -> None:
        """Take in what a step has shown about the curvature, if that can be done."""

    @abstractmethod
    def _minimise(
        self, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float
    ) -> bool:
        """Do `minimise`, with an absolute damping. `slope` is overwritten."""

    def minimise(
        self, net: ElasticNet, x: Array, gradient: Array, damping: float, tol: float
    ) -> bool:
        """Move `x` to the model's minimum, or say that it has none without more damping."""
        if not len(x):
            return True
        damping = (damping + self.rounding) * self.size
        return self.lowest + damping > 0 and self._minimise(net, damping, x, gradient.copy(), tol)


class Movable(Protocol):
    """A model with two kinds of move."""

    def product(self, vector: Array) -> Array:
        """Multiply by a vector."""

    def descend(self, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float) -> float:
        """Improve `x` and `slope` in place; return the violation that is left."""

    def newton(
        self, net: ElasticNet, damping: float, x: Array, descent: Array, support: Array, tol: float
    ) -> Array | None:
        """Solve for the step on the support, or give None if the matrix is indefinite there."""


def alternate(
    model: Movable, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float
) -> bool:
    """Move `x` to the minimum by both kinds of move, and say whether there is one.

    Descent finds out which coordinates are zero, but crawls when columns are correlated. A Newton
    step on the other coordinates, with their signs fixed, does not.
    """
    smooth, blocked = not net.l1.any(), 0
    for _ in range(_ROUNDS):
        # On a nearly singular support, descent would keep reviving the coordinate that has just
        # blocked a step. So after a few such steps, the support only shrinks until one fits.
        if not smooth and blocked < 3 and model.descend(net, damping, x, slope, tol) <= tol:
            break
        support = (net.sizes(x) > 0) | (net.l1 == 0)
        step = model.newton(net, damping, x, -(slope + net.slope(x)) * support, support, tol)
        if step is None:
            return False
        if smooth:
            x += step
            return True
        blocked = blocked + 1 if 0 < _advance(model, net, damping, x, slope, step) < 1 else 0
    return bool(np.isfinite(x).all())


def _advance(
    model: Movable, net: ElasticNet, damping: float, x: Array, slope: Array, step: Array
) -> float:
    """Take as much of a step as lowers the model, stopping at zeros; say how much."""
    crossing = (net.project(x, x + step) == 0) & (x != 0)
    first = (net.sizes(x)[crossing] / net.sizes(step)[crossing]).min(initial=1.0)
    # Up to the first crossing the model is sure to fall; beyond it, it often does.
    for length in [t for t in (1.0, 0.25) if t > first] + [first * (1 + 1e-12), first / 4]:
        new = net.project(x, x + length * step)
        move = new - x
        product = model.product(move) + damping * move
        if move @ (slope + product / 2) + net.change(x, new) < 0:
            x[:] = new
            slope += product
            return length
    return 0.0
