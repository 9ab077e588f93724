"""The Hessian XᵀMX of a loss whose Hessian by η, M, is known only by its products."""

from collections.abc import Callable

import numpy as np

from parasurv.losses.design.base import Design
from parasurv.runtime import threads
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature


class OperatorCurvature:
    """`apply` multiplies each row of its argument by M."""

    free_hessian = np.zeros((0, 0))

    def __init__(self, design: Design, apply: Callable[[Array], Array]) -> None:
        self.design, self.apply = design, apply

    def _hessian_times(self, columns: Array, dtype: type = np.float64) -> Array:
        """Apply M to a few columns at a time, so that the scans stay in the cache."""
        out: Array = np.empty((len(columns), self.design.n_rows), dtype)

        def scan(span: tuple[int, int]) -> None:
            out[span[0] : span[1]] = self.apply(self.design.take(columns[span[0] : span[1]]))

        size = max(60_000 // max(self.design.n_rows, 1), 1)
        threads.run(scan, threads.spans(0, len(columns), size), 10 * out.size)
        return out

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        design, old = self.design, len(columns) - len(new)
        rows: Array = np.empty((len(new), len(columns)), dtype)
        done = 0
        for batch in design.batches(new):  # Only up to the diagonal; the rest is its mirror.
            start, done = done, done + len(batch)
            part = design.cross(
                columns[: old + done], self._hessian_times(batch, dtype), (0, design.n_rows)
            )
            rows[start:done, : old + done] = part
            rows[:start, old + start : old + done] = part[:, old : old + start].T
        return rows

    def product(self, columns: Array, vector: Array) -> Array:
        move = self.design.times(columns, vector, np.zeros(self.design.n_rows))
        return self.design.gradient(columns, self.apply(move[None])[0])

    def diagonal(self, columns: Array) -> Array:
        take, batches = self.design.take, self.design.batches(columns)
        parts = [
            np.einsum("mn,mn->m", take(batch), self._hessian_times(batch)) for batch in batches
        ]
        return np.concatenate([np.empty(0), *parts])


class MatrixCurvature:
    """A Hessian without free coordinates that is held whole."""

    free_hessian = np.zeros((0, 0))

    def __init__(self, matrix: Array) -> None:
        self.matrix = (matrix + matrix.T) / 2

    @classmethod
    def of(cls, curvature: Curvature, n_columns: int) -> "MatrixCurvature":
        """Work out all of another."""
        columns = np.arange(n_columns)
        return cls(curvature.border(columns, columns, np.float64))

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        return self.matrix[np.ix_(new, columns)].astype(dtype)

    def product(self, columns: Array, vector: Array) -> Array:
        return self.matrix[np.ix_(columns, columns)] @ vector

    def diagonal(self, columns: Array) -> Array:
        return self.matrix.diagonal()[columns]
