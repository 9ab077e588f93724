"""Sum products of columns over the rows, a block at a time, so that no whole copy is made."""

from collections.abc import Callable, Iterator

import numpy as np

from parasurv.losses.design.base import Span
from parasurv.runtime import threads
from parasurv.runtime.jit import interpreted_as, summing_kernel
from parasurv.runtime.types import Array

Blocks = Callable[[Array, Span, int, type], Iterator[Array]]
"""Takes columns, a span, a height and a dtype, and yields blocks with one row for each column."""

_NARROW = 128  # Up to this many columns, BLAS spends more on rearranging than on multiplying.
_RUN = 512  # Rows of which a few columns fit in the first cache.


def buffers(
    n_columns: int, span: Span, height: int, dtype: type, backwards: bool = False
) -> Iterator[tuple[int, Array]]:
    """Yield each block's first row and room for it, all in one buffer that stays in the cache."""
    blocks = threads.spans(*span, height)
    buffer: Array = np.empty(n_columns * max(hi - lo for lo, hi in blocks), dtype)
    for lo, hi in reversed(blocks) if backwards else blocks:
        yield lo, buffer[: n_columns * (hi - lo)].reshape(n_columns, hi - lo)


def stretches(span: Span, n_left: int, n_right: int) -> list[Span]:
    """Cut rows into a few stretches for the threads, fewer if each needs a large matrix."""
    length = span[1] - span[0]
    if length * n_right * (1 + n_left / 16) < 1e6:
        return [span]
    return threads.spans(*span, -(-length // (2 if n_left * n_right > 40_000 else 4)))


def products(
    left_blocks: Blocks,
    left: Array,
    right_blocks: Blocks,
    right: Array,
    spans: list[Span],
    dtype: type,
) -> Array:
    """Give the sum of a·bᵀ over the pairs of blocks."""
    if not (len(left) and len(right)):
        return np.zeros((len(left), len(right)), dtype)
    height = max(200_000 // len(right), 1024)
    is_square = left is right and left_blocks is right_blocks
    is_tiled = len(right) <= _NARROW and len(spans) > 1  # Small data is spared the compilation.

    def part(span: Span) -> Array:
        total: Array = np.zeros((len(left), len(right)), float if is_tiled else dtype)
        others = right_blocks(right, span, height, dtype)
        for a in left_blocks(left, span, height, dtype):
            b = a if is_square else next(others)
            if is_tiled:
                add_products(a, b, np.arange(len(b)), 0 if is_square else len(b), total)
            else:
                total += a @ b.T
        return total

    first, *rest = threads.run(part, spans, np.inf)
    total = sum(rest, first)
    if is_square and is_tiled:
        total = np.tril(total) + np.tril(total, -1).T
    return total.astype(dtype, copy=False)


@interpreted_as(lambda left, right, rows, _, out: np.add(out, left @ right[rows].T, out=out))
@summing_kernel
def add_products(left: Array, right: Array, rows: Array, diagonal: int, out: Array) -> None:
    """Add left·right[rows]ᵀ, at least up to a `diagonal` that is counted from the main one.

    It works in tiles of 4 × 2, whose sums stay in registers. Short tiles repeat a row.
    """
    bottom = len(left) - 1
    edge = len(rows) - 1
    tile = np.empty((4, 2))
    for lo in range(0, left.shape[1], _RUN):
        for j in range(0, bottom + 1, 4):
            a, b = left[j, lo : lo + _RUN], left[min(j + 1, bottom), lo:]
            c = left[min(j + 2, bottom), lo:]
            d = left[min(j + 3, bottom), lo:]
            for k in range(0, min(j + 3 + diagonal, edge) + 1, 2):
                u, v = right[rows[k], lo:], right[rows[min(k + 1, edge)], lo:]
                au = bu = cu = du = av = bv = cv = dv = left.dtype.type(0)
                for i in range(len(a)):
                    au, av = au + a[i] * u[i], av + a[i] * v[i]
                    bu, bv = bu + b[i] * u[i], bv + b[i] * v[i]
                    cu, cv = cu + c[i] * u[i], cv + c[i] * v[i]
                    du, dv = du + d[i] * u[i], dv + d[i] * v[i]
                tile[0, 0], tile[1, 0], tile[2, 0], tile[3, 0] = au, bu, cu, du
                tile[0, 1], tile[1, 1], tile[2, 1], tile[3, 1] = av, bv, cv, dv
                for row in range(min(4, bottom + 1 - j)):
                    for column in range(min(2, edge + 1 - k)):
                        out[j + row, k + column] += tile[row, column]
