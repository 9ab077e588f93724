"""What the solver asks of a loss.

A point `x` holds `n_free` coordinates that are never penalised (intercepts and shapes), then one
coefficient for each standardised column. Values and derivatives are per unit of weight.
Kernels pass an `Evaluation` as Python does.
"""

from typing import Any, NamedTuple, Protocol

from parasurv.runtime.types import Array


class Evaluation(NamedTuple):
    """A loss at a point.

    `value` is infinite outside the domain. `gradient` covers the free coordinates and the columns
    that were asked for. `memo` is whatever the loss needs to say more about the same point.
    """

    value: float
    gradient: Array
    memo: Any = None


class Curvature(Protocol):
    """The Hessian at one point, read a part at a time."""

    @property
    def free_hessian(self) -> Array:
        """The block of the free coordinates."""

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        """Give the rows of `new`, which ends `columns`, for the free coordinates and `columns`."""

    def product(self, columns: Array, vector: Array) -> Array:
        """Multiply the block of the free coordinates and `columns` by a vector."""

    def diagonal(self, columns: Array) -> Array:
        """Give the second derivative along each column."""


class Loss(Protocol):
    """A smooth function of free coordinates and coefficients."""

    n_free: int
    n_columns: int
    widest_matrix: int
    """Past this many columns, products with the Hessian are cheaper than the matrix."""
    is_quadratic: bool
    """Whether the Hessian is the same everywhere."""
    roots: Array
    """Free coordinates on which the loss depends only through their squares."""

    def curvature_cost(self, n_columns: int) -> float:
        """Estimate the price of a new Hessian in evaluations; 0 if each evaluation brings one."""

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        """Evaluate at a point whose coefficients are zero outside `columns`."""

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        """Give the gradient along further columns; roughly, where it is surely within `limits`."""

    def curvature(self, at: Evaluation) -> Curvature:
        """Give the Hessian."""
