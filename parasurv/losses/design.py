"""The standardised design matrix, and the few products that losses take with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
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
            threads.spans(0, self.n_rows, self.block_rows(len(columns))),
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
        self.widest_matrix = min(max(3 * self.n_rows, 1500), 4000)
        self.values = np.empty((self.n_columns, self.n_rows))
        source = exog.view()
        source.flags.writeable = False  # One type for Numba, whoever owns the array.
        threads.run(
            lambda span: _standardise(source, rows, center, 1 / scale, *span, self.values),
            threads.spans(0, self.n_rows, max(256, self.n_rows // 8)),
            self.values.size,
        )

    def block_rows(self, n_columns: int) -> int:
        return min(max(600_000 // max(n_columns, 1), 256), 16_384)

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

    def _blocks(
        self, columns: Array, weights: Array | None, span: Span, size: int, dtype: type
    ) -> Iterator[tuple[slice, Array]]:
        """Yield weighted copies of blocks of rows, all in one buffer that stays in the cache."""
        blocks = threads.spans(*span, size)
        height = max(hi - lo for lo, hi in blocks)
        buffer: Array = np.empty(len(columns) * height, dtype)
        ones = np.ones(height)
        for lo, hi in blocks:
            out = buffer[: len(columns) * (hi - lo)].reshape(len(columns), hi - lo)
            own = ones[: hi - lo] if weights is None else weights[lo:hi]
            _weigh(self.values, columns, own, lo, out)
            yield slice(lo - span[0], hi - span[0]), out

    @staticmethod
    def _summed(part: Callable[[Span], Array], span: Span, size: int, work: float) -> Array:
        """Add up a product over a few stretches of rows, fewer if each needs a large matrix."""
        count = 1 if work < 1e6 else 2 if size > 40_000 else 4
        parts = threads.run(part, threads.spans(*span, -(-(span[1] - span[0]) // count)), work)
        return sum(parts[1:], parts[0])

    def gram(self, left: Array, right: Array, weights: Array, dtype: type) -> Array:
        if not len(left):
            return np.zeros((0, len(right)), dtype)
        symmetric = left is right and weights.min(initial=0.0) >= 0
        size = max(60_000 // len(right), 512)

        def part(span: Span) -> Array:
            total: Array = np.zeros((len(left), len(right)), dtype)
            if symmetric:
                for _, block in self._blocks(left, root, span, size, dtype):
                    total += block @ block.T
                return total
            others = self._blocks(right, None, span, size, dtype)
            for (_, a), (_, b) in zip(self._blocks(left, weights, span, size, dtype), others):
                total += a @ b.T
            return total

        root, work = np.sqrt(np.abs(weights)), self.work(right) * (1 + len(left) / 16)
        return self._summed(part, (0, self.n_rows), len(left) * len(right), work)

    def cross(self, columns: Array, vectors: Array, span: Span) -> Array:
        def part(stretch: Span) -> Array:
            own = vectors[:, stretch[0] - span[0] : stretch[1] - span[0]]
            total = np.zeros((len(vectors), len(columns)), vectors.dtype)
            if len(vectors) <= 2:
                for row, vector in zip(total, own):
                    row += self.transposed(columns, np.ascontiguousarray(vector, float), stretch)
                return total
            size = max(60_000 // max(len(columns), 1), 256)
            for rows, block in self._blocks(columns, None, stretch, size, vectors.dtype.type):
                total += own[:, rows] @ block.T
            return total

        work = (span[1] - span[0]) * len(columns) * (1 + len(vectors) / 8)
        return self._summed(part, span, len(vectors) * len(columns), work)


@kernel
def _standardise(
    exog: Array, rows: Array, center: Array, factor: Array, lo: int, hi: int, out: Array
) -> None:
    # Square tiles keep a transposition in the cache; a copy by columns needs none.
    height = 64 if exog.strides[0] > exog.strides[1] else hi - lo
    for top in range(lo, hi, max(height, 1)):
        own = rows[top : min(top + height, hi)]
        for j in range(exog.shape[1]):
            target, middle, unit = out[j, top:], center[j], factor[j]
            for i in range(len(own)):
                target[i] = (exog[np.uint64(own[i]), j] - middle) * unit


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
