"""A loss seen in coordinates in which each group of columns is orthonormal."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from parasurv.losses.base import DataLoss
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation


def _from_blocks(blocks: list[Array], order: Array) -> scipy.sparse.csr_array:
    """Give the matrix that is block-diagonal once its rows and columns are put in `order`."""
    first = scipy.sparse.coo_array(blocks[0])  # One sparse block settles the type of the answer.
    matrix = scipy.sparse.csr_array(scipy.sparse.block_diag([first, *blocks[1:]]))
    back = np.argsort(order)
    return matrix[back][:, back]


class GroupedLoss:
    """The loss at b = root·c, where each block of `root` is a group's Gram matrix to the -1/2.

    The columns passed to any method must be whole groups. `ranks` gives each column the number of
    independent columns in its group; collinear ones share their effect. `sd` is the standard
    deviation of each of the loss's columns.
    """

    compiled = account = None

    def __init__(self, loss: DataLoss, groups: Array, sd: Array) -> None:
        self.loss, self.n_free, self.sd = loss, loss.n_free, sd
        self.n_columns, self.widest_matrix = loss.n_columns, loss.widest_matrix
        self.curvature_cost, self.is_quadratic = loss.curvature_cost, loss.is_quadratic
        self.roots = loss.roots
        order = np.argsort(groups, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
        self.ranks = np.ones(len(groups))
        roots, inverses = [], []
        for columns in members:
            values, vectors = np.ones(len(columns)), np.eye(len(columns))
            spreads = sd[columns]
            if len(columns) > 1:
                values, vectors = np.linalg.eigh(loss.gram(columns) / np.outer(spreads, spreads))
                kept = values > 1e-10 * values.max()
                values, vectors = values[kept], vectors[:, kept]
                self.ranks[columns] = kept.sum()
            roots.append(vectors / np.sqrt(values) @ vectors.T / spreads[:, None])
            inverses.append(vectors * np.sqrt(values) @ vectors.T * spreads)
        self.root = _from_blocks(roots, order)
        self.inverse = _from_blocks(inverses, order)
        self.transposed = self.root.T

    @property
    def quick(self) -> "GroupedLoss":
        """As for a `DataLoss`."""
        return self

    def outer(self, x: Array) -> Array:
        """Move a point to the coordinates of the plain loss."""
        return np.concatenate([x[: self.n_free], self.root @ x[self.n_free :]]) + 0.0

    def inner(self, x: Array) -> Array:
        """Undo `outer`."""
        return np.concatenate([x[: self.n_free], self.inverse @ x[self.n_free :]])

    def mix(self, columns: Array, vector: Array, is_gradient: bool = True) -> Array:
        """Carry a gradient to these coordinates, or a move from them. It ends with `columns`."""
        lead = len(vector) - len(columns)
        full = np.zeros(self.n_columns)
        full[columns] = vector[lead:]
        mixed = (self.transposed if is_gradient else self.root) @ full
        return np.concatenate([vector[:lead], mixed[columns]])

    def spread(self, columns: Array) -> Array:
        """Give the plain loss's `spread` in these coordinates."""
        root = self.root[columns][:, columns]
        return root.T @ self.loss.spread(columns) @ root

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        at = self.loss.evaluate(self.outer(x), columns)
        return Evaluation(at.value, self.mix(columns, at.gradient), at)

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        return self.mix(columns, self.loss.column_gradient(at.memo, columns))

    def curvature(self, at: Evaluation) -> Curvature:
        plain = self.loss.curvature(at.memo)
        return _GroupedCurvature(self, plain, plain.free_hessian)


@dataclass
class _GroupedCurvature:
    loss: GroupedLoss
    plain: Curvature
    free_hessian: Array

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        root, lead = self.loss.root, len(self.free_hessian)
        border = root[new][:, new].T @ self.plain.border(new, columns, np.float64)
        border[:, lead:] = border[:, lead:] @ root[columns][:, columns]
        return border.astype(dtype)

    def product(self, columns: Array, vector: Array) -> Array:
        move = self.loss.mix(columns, vector, is_gradient=False)
        return self.loss.mix(columns, self.plain.product(columns, move))

    def diagonal(self, columns: Array) -> Array:
        # This only preconditions, and each new coordinate is close to its old one.
        return self.plain.diagonal(columns) / self.loss.sd[columns] ** 2
