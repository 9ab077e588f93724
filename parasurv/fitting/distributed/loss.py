"""The sum of the partitions' losses. Workers run the kernels, and only sums come back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from parasurv.losses.base import DataLoss
from parasurv.losses.rowwise import RowLoss, within_strata
from parasurv.runtime.types import Array
from parasurv.solver.matrix import assemble
from parasurv.solver.protocol import Curvature, Evaluation


@sizeof.register(RowLoss)
def _size(loss: RowLoss) -> int:
    """Let workers know what they hold, so that they spill in time."""
    return loss.nbytes


def _evaluate(loss: RowLoss, x: Array, columns: Array) -> Array:
    """Give the value, the whole gradient and the Hessian of some columns, in one vector."""
    at = loss.evaluate(x, np.arange(loss.n_columns))
    size = loss.n_free + len(columns)
    if not np.isfinite(at.value):
        return np.r_[np.inf, np.zeros(len(x) + size**2)]
    with np.errstate(all="ignore"):
        return np.r_[at.value, at.gradient, assemble(loss.curvature(at), columns).ravel()]


def _value(loss: RowLoss, x: Array) -> float:
    return loss.value(x)


def _curvature(loss: RowLoss, x: Array, method: str, *args: Any) -> Array:
    return getattr(loss.curvature_at(x), method)(*args)


def _spread(loss: RowLoss, columns: Array) -> Array:
    return np.r_[loss.gram(columns).ravel(), loss.stratum_sums(columns).ravel()]


class SummedLoss(DataLoss):
    """One round trip brings the value, the whole gradient and the working set's Hessian."""

    widest_matrix = 2000

    def __init__(
        self, parts: Any, n_free: int, n_columns: int, total_weight: float, roots: Array
    ) -> None:
        self.roots = roots
        self.parts = parts
        self.n_free = n_free
        self.n_columns = n_columns
        self.total_weight = total_weight

    def curvature_cost(self, n_columns: int) -> float:
        return 0.0

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        covered = columns if len(columns) <= self.widest_matrix else columns[:0]
        sums = self.parts.total(_evaluate, x, covered)
        size = self.n_free + len(covered)
        gradient = sums[1 : 1 + len(x)]
        hessian = sums[1 + len(x) :].reshape(size, size)
        point = _Point(self, x.copy(), gradient, covered, hessian)
        slots = np.r_[np.arange(self.n_free), self.n_free + columns]
        return Evaluation(sums[0], gradient[slots], point)

    def value(self, x: Array) -> float:
        return self.parts.total(_value, x)

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        return at.memo.gradient[self.n_free + columns]

    def curvature(self, at: Evaluation) -> Curvature:
        return at.memo

    def shifted_curvatures(self, x: Array, shift: Array) -> Array:
        return self.parts.total(RowLoss.shifted_curvatures, x, shift)

    def gram(self, columns: Array) -> Array:
        return self.parts.total(RowLoss.gram, columns)

    def spread(self, columns: Array) -> Array:
        k = len(columns)
        gram, sums = np.split(self.parts.total(_spread, columns), [k * k])
        return within_strata(gram.reshape(k, k), sums.reshape(-1, k + 1))

    def score_products(self, x: Array, columns: Array, clusters: Any) -> Array:
        if clusters is None:
            return self.parts.total(RowLoss.score_products, x, columns, None)
        return clusters.score_products(self.parts.step, x, columns)


@dataclass(frozen=True)
class _Point:
    """A point's derivatives. What the last round trip did not bring takes another."""

    loss: SummedLoss
    x: Array
    gradient: Array
    columns: Array
    hessian: Array

    @property
    def free_hessian(self) -> Array:
        return self.hessian[: self.loss.n_free, : self.loss.n_free]

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        n_free = self.loss.n_free
        places = np.full(self.loss.n_columns, -1)
        places[self.columns] = n_free + np.arange(len(self.columns))
        if (places[columns] < 0).any():
            return self.loss.parts.total(_curvature, self.x, "border", new, columns, np.float64)
        return self.hessian[np.ix_(places[new], np.r_[np.arange(n_free), places[columns]])]

    def product(self, columns: Array, vector: Array) -> Array:
        return self.loss.parts.total(_curvature, self.x, "product", columns, vector)

    def diagonal(self, columns: Array) -> Array:
        return self.loss.parts.total(_curvature, self.x, "diagonal", columns)
