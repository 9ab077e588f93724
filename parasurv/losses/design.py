"""The standardised design matrix, and the few products that losses take with it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from parasurv.losses.screening import CoarseColumns
from parasurv.runtime import threads
from parasurv.runtime.jit import kernel, summing_kernel
from parasurv.runtime.types import Array

Span = tuple[int, int]


class Design(ABC):
    """Columns (x - center) / scale. A `span` is a range of rows, and vectors match its length."""

    n_rows: int
    n_columns: int
    widest_matrix: int
    density: float

    @abstractmethod
    def block_rows(self, n_columns: int) -> int:
        """Give the number of rows that stay in the cache between two products."""

    @abstractmethod
    def add_product(self, columns: Array, coefficients: Array, span: Span, out: Array) -> None:
        """Add X·coefficients to `out`."""

    @abstractmethod
    def transposed(self, columns: Array, vector: Array, span: Span) -> Array:
        """Give Xᵀ·vector."""

    @abstractmethod
    def squares(self, columns: Array, weights: Array) -> Array:
        """Give the diagonal of Xᵀ·diag(weights)·X."""

    @abstractmethod
    def gram(self, left: Array, right: Array, weights: Array, dtype: type) -> Array:
        """Give X[:, left]ᵀ·diag(weights)·X[:, right]."""

    @abstractmethod
    def cross(self, columns: Array, vectors: Array, span: Span) -> Array:
        """Give vectors·X, for one vector in each row, in the vectors' precision."""

    @abstractmethod
    def take(self, columns: Array) -> Array:
        """Give a few columns densely, one in each row of the answer."""

    @property
    def nbytes(self) -> int:
        """Count the bytes held, roughly."""
        return int(self.n_rows * self.n_columns * self.density * (8 if self.density == 1 else 16))

    def work(self, columns: Array) -> float:
        """Count the numbers that one product reads."""
        return self.n_rows * len(columns) * self.density

    def batches(self, columns: Array) -> list[Array]:
        """Cut columns into batches that are small enough to `take`."""
        size = max(1, min(4_000_000 // max(self.n_rows, 1), 256))
        return [columns[a:b] for a, b in threads.spans(0, len(columns), size) if b > a]

    def times(self, columns: Array, coefficients: Array, start: Array) -> Array:
        """Give start + X·coefficients over all rows."""
        out, used = start.copy(), coefficients.nonzero()[0]
        columns, coefficients = columns[used], coefficients[used]
        threads.run(
            lambda span: self.add_product(columns, coefficients, span, out[span[0] : span[1]]),
            threads.spans(0, self.n_rows, 2 * self.block_rows(len(columns))),
            self.work(columns),
        )
        return out

    def gradient(self, columns: Array, vector: Array) -> Array:
        """Give Xᵀ·vector over all rows."""
        work, everything = self.work(columns), (0, self.n_rows)
        if work < 400_000:
            return self.transposed(columns, vector, everything)
        parts = threads.run(
            lambda part: self.transposed(columns[part[0] : part[1]], vector, everything),
            threads.spans(0, len(columns), max(4, -(-len(columns) // 8))),
            work,
        )
        return np.concatenate(parts)

    def screen(self, columns: Array, vector: Array, limits: Array | None) -> Array:
        """Give `gradient`, except that entries surely smaller than `limits` may be rough."""
        return self.gradient(columns, vector)


class DenseDesign(Design):
    """Holds a standardised copy, with each column contiguous."""

    density = 1.0

    def __init__(self, exog: Array, rows: Array, center: Array, scale: Array) -> None:
        self.n_rows, self.n_columns = len(rows), exog.shape[1]
        self.widest_matrix = min(max(2 * self.n_rows, 500), 4000)
        self.values = np.empty((self.n_columns, self.n_rows))
        source = exog.view()
        source.flags.writeable = False  # One type for Numba, whoever owns the array.
        threads.run(
            lambda span: _standardise(source, rows, center, 1 / scale, *span, self.values),
            threads.spans(0, self.n_rows, max(256, self.n_rows // 8)),
            self.values.size,
        )

    def block_rows(self, n_columns: int) -> int:
        return min(max(400_000 // max(n_columns, 1), 256), 16_384)

    def add_product(self, columns: Array, coefficients: Array, span: Span, out: Array) -> None:
        _add_product(self.values, columns, coefficients, span[0], out)

    def transposed(self, columns: Array, vector: Array, span: Span) -> Array:
        out = np.empty(len(columns))
        _transposed(self.values, columns, vector, span[0], out)
        return out

    @cached_property
    def _coarse(self) -> CoarseColumns:
        return CoarseColumns(self.values)

    def screen(self, columns: Array, vector: Array, limits: Array | None) -> Array:
        if limits is None or self.work(columns) < 400_000:
            return self.gradient(columns, vector)
        products, errors = self._coarse.products(columns, vector)
        unsure = np.flatnonzero(~(np.abs(products) + errors < limits))
        products[unsure] = self.gradient(columns[unsure], vector)
        return products

    def squares(self, columns: Array, weights: Array) -> Array:
        parts = [self.values[batch] ** 2 @ weights for batch in self.batches(columns)]
        return np.concatenate([np.empty(0), *parts])

    def take(self, columns: Array) -> Array:
        return self.values[columns]

    def _weighted(self, columns: Array, weights: Array, span: Span, dtype: type) -> Array:
        out: Array = np.empty((len(columns), span[1] - span[0]), dtype)
        _weigh(self.values, columns, weights[span[0] : span[1]], span[0], out)
        return out

    def gram(self, left: Array, right: Array, weights: Array, dtype: type) -> Array:
        symmetric = left is right and weights.min(initial=0.0) >= 0
        root = np.sqrt(np.abs(weights))
        signed = root if symmetric else np.copysign(root, weights)
        size = max(100_000 // max(len(right), 1), 1024)

        def part(span: Span) -> Array:
            total: Array = np.zeros((len(left), len(right)), dtype)
            for block in threads.spans(*span, size):
                a = self._weighted(left, root, block, dtype)
                total += a @ (a if symmetric else self._weighted(right, signed, block, dtype)).T
            return total

        work = self.work(right) * (1 + len(left) / 16)
        count = 1 if work < 1e6 else 2 if len(left) * len(right) > 40_000 else 8
        parts = threads.run(part, threads.spans(0, self.n_rows, -(-self.n_rows // count)), work)
        return sum(parts[1:], parts[0])

    def cross(self, columns: Array, vectors: Array, span: Span) -> Array:
        ones = np.ones(span[1])

        def part(block: Span) -> Array:
            inside = vectors[:, block[0] - span[0] : block[1] - span[0]]
            if len(vectors) > 3:
                return inside @ self._weighted(columns, ones, block, vectors.dtype.type).T
            rows = [self.transposed(columns, row.astype(float), block) for row in inside]
            return np.reshape(rows, (len(vectors), len(columns)))

        blocks = threads.spans(*span, max(100_000 // max(len(columns), 1), 400))
        work = (span[1] - span[0]) * len(columns) * (1 + len(vectors) / 8)
        parts = threads.run(part, blocks, work)
        return sum(parts[1:], parts[0])


@kernel
def _standardise(
    exog: Array, rows: Array, center: Array, factor: Array, lo: int, hi: int, out: Array
) -> None:
    # Square tiles keep a transposition in the cache; a copy by columns needs none.
    height = 64 if exog.strides[0] > exog.strides[1] else hi - lo
    for top in range(lo, hi, max(height, 1)):
        for j in range(exog.shape[1]):
            for i in range(top, min(top + height, hi)):
                out[j, i] = (exog[rows[i], j] - center[j]) * factor[j]


@kernel
def _weigh(values: Array, columns: Array, weights: Array, lo: int, out: Array) -> None:
    for j in range(len(columns)):
        column, target = values[columns[j], lo:], out[j]
        for i in range(len(weights)):
            target[i] = column[i] * weights[i]


@kernel
def _add_product(values: Array, columns: Array, coefficients: Array, lo: int, out: Array) -> None:
    # Four columns at a time keep four streams from memory going; a short last group repeats one.
    last = len(columns) - 1
    for j in range(0, last + 1, 4):
        a, b = values[columns[j], lo:], values[columns[min(j + 1, last)], lo:]
        c, d = values[columns[min(j + 2, last)], lo:], values[columns[min(j + 3, last)], lo:]
        p, q = coefficients[j], coefficients[j + 1] if j + 1 <= last else 0.0
        r = coefficients[j + 2] if j + 2 <= last else 0.0
        s = coefficients[j + 3] if j + 3 <= last else 0.0
        for i in range(len(out)):
            out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]


@summing_kernel
def _transposed(values: Array, columns: Array, vector: Array, lo: int, out: Array) -> None:
    last = len(columns) - 1
    for j in range(0, last + 1, 4):
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b = values[columns[j], lo:], values[columns[k], lo:]
        c, d = values[columns[m], lo:], values[columns[n], lo:]
        p = q = r = s = 0.0
        for i in range(len(vector)):
            p += a[i] * vector[i]
            q += b[i] * vector[i]
            r += c[i] * vector[i]
            s += d[i] * vector[i]
        out[n], out[m], out[k], out[j] = s, r, q, p
