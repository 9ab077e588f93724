"""Find out by trial whether a term jumps as one of its variables moves."""

from collections.abc import Callable

import numpy as np

from parasurv.data.times import short_decimals
from parasurv.runtime.types import Array

Term = Callable[[Array, Array], Array]
"""Gives a term's columns in some rows, with the variable set to a value in each."""
_ROWS, _CELLS, _ZOOMS = 12, 32, 6


def has_jump(term: Term, values: Array) -> bool:
    """Look for a jump at the rows' own values, and anywhere between the least and the greatest."""
    values = short_decimals(values)  # A term reads them so, which is no jump of its own.
    rows = np.flatnonzero(np.isfinite(values))
    low, high = values[rows].min(), values[rows].max()
    if low == high:
        return False
    rows = rows[np.unique(values[rows], return_index=True)[1]]
    rows = rows[:: 1 + len(rows) // 2000]
    reach = 1e-6 * (high - low)
    ends = (np.clip(values[rows] + step, low, high) for step in (-reach, reach))
    wide = _change(term, rows, values[rows], *ends)
    ends = (np.clip(values[rows] + step / 1000, low, high) for step in (-reach, reach))
    narrow = _change(term, rows, values[rows], *ends)
    noise = 1e-9 * np.abs(term(rows, values[rows])).max()
    if ((narrow > noise) & (narrow > wide / 2)).any():
        return True
    some = np.flatnonzero(np.isfinite(values))
    return _zooms_in_on_jump(term, some[:: 1 + len(some) // _ROWS], low, high, noise)


def _change(term: Term, rows: Array, values: Array, low: Array, high: Array) -> Array:
    middle = term(rows, values)
    return np.maximum(*(np.abs(term(rows, end) - middle).max(axis=1) for end in (low, high)))


def _zooms_in_on_jump(term: Term, rows: Array, low: float, high: float, noise: float) -> bool:
    """Narrow down on each row's oddest rise. Only a jump keeps its size as the cell shrinks."""
    # The grid avoids round binary numbers, which a term may take for decimals in single precision.
    shift = (high - low) * 1e-7 / np.pi
    starts, width = np.full(len(rows), low + shift), high - low - 2 * shift
    sizes = before = np.zeros(len(rows))
    for cells in (16 * _CELLS, *[_CELLS] * _ZOOMS):
        width /= cells
        grid = np.minimum(starts[:, None] + width * np.arange(cells + 1), high)
        columns = term(rows.repeat(cells + 1), grid.ravel()).reshape(*grid.shape, -1)
        rises = np.diff(columns, axis=1)
        around = np.pad(rises, [(0, 0), (1, 1), (0, 0)], "reflect")
        odd = np.minimum(np.abs(rises - around[:, :-2]), np.abs(rises - around[:, 2:])).max(axis=2)
        before, sizes, starts = sizes, odd.max(axis=1), starts + width * odd.argmax(axis=1)
    return bool(((sizes > noise) & (sizes > before / 2)).any())
