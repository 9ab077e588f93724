"""Sums over windows of a sequence whose terms differ by more than floats can span.

A window [first, last) is cut into aligned blocks of 1, 2, 4, ... terms, and each block is measured
from its own largest term. Nothing is subtracted, and nothing overflows unless the answer does.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from parasurv.runtime.types import Array


def _blocks(first: Array, last: Array) -> Iterator[tuple[Array, Array]]:
    """Yield, for blocks of each size in turn, the windows that use one and the ones they use."""
    windows = np.arange(len(first))
    while (is_open := first < last).any():
        windows, first, last = windows[is_open], first[is_open], last[is_open]
        left, right = first % 2 == 1, last % 2 == 1
        yield np.r_[windows[left], windows[right]], np.r_[first[left], last[right] - 1]
        first, last = (first + 1) // 2, last // 2


def _paired(combine: np.ufunc, values: Array) -> Array:
    return combine.reduceat(values, np.arange(0, len(values), 2))


def highest(first: Array, last: Array, heights: Array, size: int) -> Array:
    """Give each of `size` places the greatest height of a window that covers it."""
    tops = np.full(size, -np.inf)
    for doublings, (windows, blocks) in enumerate(_blocks(first, last)):
        of_blocks = np.full((size >> doublings) + 1, -np.inf)
        np.maximum.at(of_blocks, blocks, heights[windows])
        tops = np.maximum(tops, of_blocks[np.arange(size) >> doublings])
    return tops


class Windows:
    """The matrix with exp(heights[i] - levels[k]) wherever first[i] ≤ k < last[i]."""

    def __init__(self, first: Array, last: Array, heights: Array, levels: Array) -> None:
        self.shape = len(first), len(levels)
        self.steps = []
        for windows, blocks in _blocks(first, last):
            factors = np.exp(np.minimum(heights[windows] - levels[blocks], 600.0))
            pick = coo_array((factors, (windows, blocks)), (len(first), len(levels)))
            places = np.arange(len(levels))
            lower = _paired(np.minimum, levels)
            fold = coo_array((np.exp(lower[places // 2] - levels), (places // 2, places)))
            self.steps.append((pick, fold))
            levels = lower

    def by_window(self, values: Array) -> Array:
        """Sum values at the places (last axis) over each window."""
        blocks = np.atleast_2d(values).T
        out = np.zeros((self.shape[0], blocks.shape[1]))
        for pick, fold in self.steps:
            out += pick @ blocks
            blocks = fold @ blocks
        return out.T.reshape(*values.shape[:-1], self.shape[0])

    def by_place(self, values: Array) -> Array:
        """Sum values of the windows (last axis) over those that cover each place."""
        columns = np.atleast_2d(values).T
        out = np.zeros(
            (self.steps[-1][1].shape[0] if self.steps else self.shape[1], columns.shape[1])
        )
        for pick, fold in reversed(self.steps):
            out = pick.T @ columns + fold.T @ out
        return out.T.reshape(*values.shape[:-1], self.shape[1])


class RunningTotal:
    """Sums of the terms sizes·exp(-levels), by a difference wherever that keeps its digits.

    `levels` is one number, or one for each term. `totals` is measured from the lowest, `floor`.
    """

    def __init__(self, sizes: Array, levels: Array | float) -> None:
        self.sizes, self.levels = sizes, levels
        self.floor = float(np.min(levels)) if np.size(levels) else 0.0
        self.terms = sizes * np.exp(self.floor - levels)
        self.totals = np.r_[0.0, np.cumsum(self.terms)]

    @cached_property
    def logs(self) -> Array:
        """The terms' logarithms."""
        return np.log(self.sizes) - self.levels

    def keeps_digits(self, rise: Array, at: Array) -> Array:
        """Say whether a rise of `totals` stands out from their rounding error at some places."""
        return rise > np.maximum(1e-6 * self.totals[at], 1e-280)

    def _rises(self, first: Array, last: Array) -> tuple[Array, Array]:
        rises = np.asarray(self.totals[last] - self.totals[first])
        return rises, (last > first) & ~self.keeps_digits(rises, last)

    def log_sums(self, first: Array, last: Array) -> Array:
        """Give the log of each window's sum, measured from `floor`."""
        rises, is_lost = self._rises(first, last)
        with np.errstate(divide="ignore"):
            sums = np.log(rises, out=rises)
        if is_lost.any():
            lost = np.full(np.count_nonzero(is_lost), -np.inf)
            logs = self.logs + self.floor
            first, last = np.broadcast_arrays(first, last)
            for windows, blocks in _blocks(first[is_lost], last[is_lost]):
                np.logaddexp.at(lost, windows, logs[blocks])
                logs = _paired(np.logaddexp, logs)
            sums[is_lost] = lost
        return sums

    def means(self, values: Array, first: Array, last: Array) -> Array:
        """Average the rows of `values` over each window, weighted by the terms; 0 over none."""
        rises, is_lost = self._rises(first, last)
        running = np.insert(self.terms[:, None] * values, 0, 0.0, axis=0).cumsum(axis=0)
        means = (running[last] - running[first]) / np.where(rises > 0, rises, 1.0)[:, None]
        if is_lost.any():
            ends = first[is_lost], last[is_lost]
            shares = Windows(*ends, self.floor - self.log_sums(*ends), -self.logs)
            # The shares sum to 1 only within the rounding error of their large logarithms.
            means[is_lost] = (shares.by_window(values.T) / shares.by_window(np.ones(len(values)))).T
        return means
