"""A dense design: a standardised copy of the columns, and kernels that stream through it."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from parasurv.losses.design import gram
from parasurv.losses.design.base import Design, Span
from parasurv.losses.design.screening import CoarseColumns
from parasurv.runtime import threads
from parasurv.runtime.jit import interpreted_as, kernel, summing_kernel
from parasurv.runtime.loops import each
from parasurv.runtime.types import Array


class DenseDesign(Design):
    """Holds a standardised copy, with each column contiguous."""

    density = 1.0

    def __init__(self, exog: Array, rows: Array, center: Array, scale: Array) -> None:
        self.n_rows, self.n_columns = len(rows), exog.shape[1]
        self.widest_matrix = min(max(3 * self.n_rows, 1500), 4000)
        self.values = np.empty((self.n_columns, self.n_rows))
        source = exog.view()
        source.flags.writeable = False  # One type for Numba, whoever owns the array.
        # Whichever way the source is laid out, a thread reads a contiguous part of it.
        by_rows, whole = exog.strides[0] > exog.strides[1], (0, self.n_columns)
        if self.values.size < 50_000:
            tiles = [(*whole, 0, self.n_rows)]
        elif by_rows:
            tiles = [(*whole, *span) for span in threads.shares(self.n_rows, 256)]
        else:
            tiles = [(*span, 0, self.n_rows) for span in threads.shares(self.n_columns)]
        threads.run(
            lambda tile: _standardise(source, rows, center, 1 / scale, *tile, self.values),
            tiles,
            self.values.size,
        )

    def block_rows(self, n_columns: int) -> int:
        return min(max(600_000 // max(n_columns, 1), 256), 32_768)

    def add_product(self, columns: Array, coefficients: Array, span: Span, out: Array) -> None:
        add_product(self.values, columns, coefficients, span[0], out)

    def transposed(self, columns: Array, vector: Array, span: Span) -> Array:
        out = np.empty(len(columns))
        transposed(self.values, columns, vector, span[0], out)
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
        self, factors: Callable[[Span], Array], columns: Array, span: Span, height: int, dtype: type
    ) -> Iterator[Array]:
        for lo, out in gram.buffers(len(columns), span, height, dtype):
            _weigh(self.values, columns, factors((lo, lo + out.shape[1])), lo, out)
            yield out

    def gram(self, left: Array, right: Array, weights: Array, dtype: type) -> Array:
        stretches = gram.stretches((0, self.n_rows), len(left), len(right))
        if left is right and weights.min(initial=0.0) >= 0:
            roots = partial(self._blocks, lambda span: np.sqrt(weights[slice(*span)]))
            return gram.products(roots, left, roots, left, stretches, dtype)
        weighted = partial(self._blocks, lambda span: weights[slice(*span)])
        return gram.products(weighted, left, partial(self._blocks, _ones), right, stretches, dtype)

    def cross(self, columns: Array, vectors: Array, span: Span) -> Array:
        if len(vectors) <= 2:  # Too few to repay a copy of the columns.
            rows = [np.ascontiguousarray(vector, float) for vector in vectors]

            def part(block: Span) -> Array:
                within = slice(block[0] - span[0], block[1] - span[0])
                return np.array([self.transposed(columns, row[within], block) for row in rows])

            blocks = threads.spans(*span, self.block_rows(len(columns)))
            parts = threads.run(part, blocks, (span[1] - span[0]) * len(columns))
            return np.sum(parts, axis=0).reshape(len(vectors), len(columns))

        def given(_: Array, stretch: Span, height: int, dtype: type) -> Iterator[Array]:
            for lo, hi in threads.spans(*stretch, height):
                yield np.ascontiguousarray(vectors[:, lo - span[0] : hi - span[0]])

        stretches = gram.stretches(span, len(vectors), len(columns))
        plain, dtype = partial(self._blocks, _ones), vectors.dtype.type
        return gram.products(given, np.arange(len(vectors)), plain, columns, stretches, dtype)


def _ones(span: Span) -> Array:
    return np.ones(span[1] - span[0])


def _standardise_in_numpy(
    exog: Array,
    rows: Array,
    center: Array,
    factor: Array,
    first: int,
    last: int,
    lo: int,
    hi: int,
    out: Array,
) -> None:
    within = slice(first, last)
    out[within, lo:hi] = ((exog[rows[lo:hi], within] - center[within]) * factor[within]).T


@interpreted_as(_standardise_in_numpy)
@kernel
def _standardise(
    exog: Array,
    rows: Array,
    center: Array,
    factor: Array,
    first: int,
    last: int,
    lo: int,
    hi: int,
    out: Array,
) -> None:
    # Square tiles keep a transposition in the cache; a copy by columns needs none.
    height = 64 if exog.strides[0] > exog.strides[1] else hi - lo
    for top in range(lo, hi, max(height, 1)):
        chunk = rows[top : min(top + height, hi)]
        for j in range(first, last):
            target, middle, unit = out[j, top:], center[j], factor[j]
            for i in range(len(chunk)):
                target[i] = (exog[np.uint64(chunk[i]), j] - middle) * unit


@kernel
def _weigh(values: Array, columns: Array, weights: Array, lo: int, out: Array) -> None:
    for j in range(len(columns)):
        column, target = values[columns[j], lo:], out[j]
        for i in each(len(weights)):
            target[i] = column[i] * weights[i]


@interpreted_as(
    lambda values, columns, coefficients, lo, out: np.add(
        out, coefficients @ values[columns, lo : lo + len(out)], out=out
    )
)
@kernel
def add_product(values: Array, columns: Array, coefficients: Array, lo: int, out: Array) -> None:
    """Add the product of some columns with their coefficients, from row `lo` on."""
    # Four columns at a time keep four streams from memory going; a short last group repeats one.
    last = len(columns) - 1
    for j in range(0, last + 1, 4):
        a = values[columns[j], lo:]
        b = values[columns[min(j + 1, last)], lo:]
        c = values[columns[min(j + 2, last)], lo:]
        d = values[columns[min(j + 3, last)], lo:]
        p = coefficients[j]
        q = coefficients[j + 1] if j + 1 <= last else 0.0
        r = coefficients[j + 2] if j + 2 <= last else 0.0
        s = coefficients[j + 3] if j + 3 <= last else 0.0
        for i in range(len(out)):
            out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]


@interpreted_as(
    lambda values, columns, vector, lo, out: np.matmul(
        values[columns, lo : lo + len(vector)], vector, out=out
    )
)
@summing_kernel
def transposed(values: Array, columns: Array, vector: Array, lo: int, out: Array) -> None:
    """Multiply some columns, from row `lo` on, by a vector."""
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
