"""A sparse design. Centring would fill it in, so each product corrects for the centre instead."""

import numpy as np
import scipy.sparse

from parasurv.losses.design.base import Design, Span
from parasurv.losses.design.dense import DenseDesign
from parasurv.runtime import threads
from parasurv.runtime.jit import kernel, summing_kernel
from parasurv.runtime.types import Array, Matrix

_BAND = 65_536  # Rows whose part of a vector stays in the cache, and whose numbers fit in 16 bits.


def standardised(exog: Matrix, rows: Array, center: Array, scale: Array) -> Design:
    """Give the design of the chosen rows, dense or sparse as `exog` is."""
    kind = SparseDesign if scipy.sparse.issparse(exog) else DenseDesign
    return kind(exog, rows, center, scale)


class SparseDesign(Design):
    """Holds the scaled columns in compressed form, and the `shift` still to be subtracted."""

    widest_matrix = 200

    def __init__(self, exog: Matrix, rows: Array, center: Array, scale: Array) -> None:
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
        self.bands = threads.spans(0, self.n_rows, _BAND)
        edges = np.array([*(lo for lo, _ in self.bands), self.n_rows])
        self._arrays = edges, *_by_band(matrix.data, matrix.indices, matrix.indptr, edges)

    def block_rows(self, n_columns: int) -> int:
        return _BAND

    def add_product(self, columns: Array, coefficients: Array, span: Span, out: Array) -> None:
        out -= self.shift[columns] @ coefficients
        _add_product(self._arrays, columns, coefficients, span[0], out)

    def transposed(self, columns: Array, vector: Array, span: Span) -> Array:
        out = -self.shift[columns] * vector.sum()
        _add_transposed(self._arrays, columns, vector, span[0], False, out)
        return out

    def gradient(self, columns: Array, vector: Array) -> Array:
        parts = threads.run(
            lambda band: self.transposed(columns, vector[band[0] : band[1]], band),
            self.bands,
            self.work(columns),
        )
        return sum(parts[1:], parts[0])

    def squares(self, columns: Array, weights: Array) -> Array:
        shift = self.shift[columns]
        out = -shift * (2 * self.gradient(columns, weights) + shift * weights.sum())
        _add_transposed(self._arrays, columns, weights, 0, True, out)
        return out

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
def _by_band(
    data: Array, indices: Array, indptr: Array, edges: Array
) -> tuple[Array, Array, Array]:
    """Store each band of rows as a compressed matrix of its own, one after another."""
    values = np.empty(len(data))
    rows = np.empty(len(data), np.uint16)
    starts = np.empty((len(edges) - 1, len(indptr)), np.int64)
    cursor = indptr.copy()
    filled = 0
    for band in range(len(edges) - 1):
        for j in range(len(indptr) - 1):
            starts[band, j], k = filled, cursor[j]
            while k < indptr[j + 1] and indices[k] < edges[band + 1]:
                values[filled], rows[filled] = data[k], indices[k] - edges[band]
                filled, k = filled + 1, k + 1
            cursor[j] = k
        starts[band, -1] = filled
    return values, rows, starts


@kernel
def _entries(
    rows: Array, starts: Array, band: int, j: int, top: int, height: int, length: int
) -> tuple[np.uint64, np.uint64]:
    """Give the range of a column's entries in a band that fall within a vector of some length.

    The band's first row is at `top` in the vector.
    """
    first, last = starts[band, j], starts[band, j + 1]
    if top < 0 or top + height > length:
        held = rows[first:last]
        first, last = (
            first + np.searchsorted(held, -top),
            first + np.searchsorted(held, length - top),
        )
    return np.uint64(first), np.uint64(last)


@kernel
def _bands(edges: Array, lo: int, length: int) -> range:
    """Give the bands that meet the rows from `lo` on."""
    return range(np.searchsorted(edges, lo, "right") - 1, np.searchsorted(edges, lo + length))


@kernel
def _add_product(
    arrays: tuple[Array, ...], columns: Array, factors: Array, lo: int, out: Array
) -> None:
    edges, values, rows, starts = arrays
    for band in _bands(edges, lo, len(out)):
        top, height = edges[band] - lo, edges[band + 1] - edges[band]
        for j, factor in zip(columns, factors):
            for k in range(*_entries(rows, starts, band, j, top, height, len(out))):
                out[np.uint64(top + rows[k])] += factor * values[k]


@summing_kernel
def _add_transposed(
    arrays: tuple[Array, ...], columns: Array, vector: Array, lo: int, squared: bool, out: Array
) -> None:
    edges, values, rows, starts = arrays
    for band in _bands(edges, lo, len(vector)):
        top, height = edges[band] - lo, edges[band + 1] - edges[band]
        for place, j in enumerate(columns):
            total = 0.0
            for k in range(*_entries(rows, starts, band, j, top, height, len(vector))):
                value = values[k] * values[k] if squared else values[k]
                total += value * vector[np.uint64(top + rows[k])]
            out[place] += total
