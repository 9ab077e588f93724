"""A sparse design. Centring would fill it in, so each product corrects for the centre instead."""

from typing import Any

import numpy as np
import scipy.sparse

from parasurv.losses.design import DenseDesign, Design, Span
from parasurv.runtime.jit import kernel, summing_kernel
from parasurv.runtime.types import Array


def standardised(exog: Any, rows: Array, center: Array, scale: Array) -> Design:
    """Give the design of the chosen rows, dense or sparse as `exog` is."""
    kind = SparseDesign if scipy.sparse.issparse(exog) else DenseDesign
    return kind(exog, rows, center, scale)


class SparseDesign(Design):
    """Holds the scaled columns in compressed form, and the `shift` still to be subtracted."""

    widest_matrix = 200

    def __init__(self, exog: Any, rows: Array, center: Array, scale: Array) -> None:
        in_place = len(rows) == exog.shape[0] and bool((np.diff(rows) > 0).all())
        matrix = scipy.sparse.csc_array(exog if in_place else exog[rows], copy=in_place)
        matrix.sort_indices()
        self.n_rows, self.n_columns = matrix.shape
        self.density = matrix.nnz / max(self.n_rows * self.n_columns, 1)
        counts = np.diff(matrix.indptr)
        # A column without zeros can be centred as it is, and may need it: think of a year.
        full = counts == self.n_rows
        if full.any():
            matrix.data -= np.repeat(center * full, counts)
        matrix.data /= np.repeat(scale, counts)
        self.matrix, self.shift = matrix, center * ~full / scale

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.matrix.data, self.matrix.indices, self.matrix.indptr

    def block_rows(self, n_columns: int) -> int:
        return 131_072

    def add_product(self, columns: Array, coefficients: Array, span: Span, out: Array) -> None:
        out -= self.shift[columns] @ coefficients
        _add_product(*self._arrays, columns, coefficients, span[0], out)

    def transposed(self, columns: Array, vector: Array, span: Span) -> Array:
        out = -self.shift[columns] * vector.sum()
        _add_transposed(*self._arrays, columns, vector, span[0], out)
        return out

    def squares(self, columns: Array, weights: Array) -> Array:
        part, shift = self.matrix[:, columns], self.shift[columns]
        return weights @ part.power(2) - 2 * shift * (weights @ part) + shift**2 * weights.sum()

    def gram(self, left: Array, right: Array, weights: Array, dtype: type) -> Array:
        a, b = self.matrix[:, left], self.matrix[:, right]
        sums = weights @ a
        a.data *= weights[a.indices]
        gram = (a.T @ b).toarray() - np.outer(sums, self.shift[right])
        gram -= np.outer(self.shift[left], weights @ b - self.shift[right] * weights.sum())
        return gram.astype(dtype)

    def cross(self, columns: Array, vectors: Array, span: Span) -> Array:
        rows = [self.transposed(columns, np.ascontiguousarray(v, float), span) for v in vectors]
        return np.reshape(rows, (len(vectors), len(columns)))

    def take(self, columns: Array) -> Array:
        return self.matrix[:, columns].T.toarray(order="C") - self.shift[columns, None]


@kernel
def _entries(indices: Array, indptr: Array, j: int, lo: int, hi: int) -> tuple[int, int]:
    """Find the entries of column j that lie in the rows from lo to hi."""
    rows = indices[indptr[j] : indptr[j + 1]]
    return indptr[j] + np.searchsorted(rows, lo), indptr[j] + np.searchsorted(rows, hi)


@kernel
def _add_product(
    data: Array, indices: Array, indptr: Array, columns: Array, factors: Array, lo: int, out: Array
) -> None:
    for j in range(len(columns)):
        first, last = _entries(indices, indptr, columns[j], lo, lo + len(out))
        for k in range(first, last):
            out[indices[k] - lo] += factors[j] * data[k]


@summing_kernel
def _add_transposed(
    data: Array, indices: Array, indptr: Array, columns: Array, vector: Array, lo: int, out: Array
) -> None:
    for j in range(len(columns)):
        first, last = _entries(indices, indptr, columns[j], lo, lo + len(vector))
        total = 0.0
        for k in range(first, last):
            total += data[k] * vector[indices[k] - lo]
        out[j] += total
