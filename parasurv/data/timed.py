"""Covariates that are functions of time, and the sums over a few times and rows of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
import scipy.sparse

from parasurv.runtime.types import Array, Matrix

_FEW = 4


class Timed(Protocol):
    """The columns of some rows that read `_t`.

    Most are a factor of the row times one of the time. The `mixed` ones are not, and both of their
    factors are 0.
    """

    @property
    def places(self) -> Array:
        """The columns' positions in the design."""

    @property
    def mixed(self) -> Array:
        """The positions, among these columns, of those that are no product."""

    @property
    def by_row(self) -> Array:
        """The rows' factors, in a row for each column."""

    def by_time(self, times: Array) -> Array:
        """Give the times' factors, in a row for each time."""

    def at(self, rows: Array, times: Array) -> Array:
        """Give all the columns in some rows, each at a time of its own."""

    def tables(self, rows: Array, times: Array) -> Array:
        """Give the mixed columns, by column, time and row."""

    def take(self, rows: Array) -> "Timed":
        """Give those of some of the rows."""

    def within(self, columns: Array) -> "Timed":
        """Place the columns in a wider design, in which the present one has these `columns`."""


@dataclass(frozen=True)
class Tile:
    """The timed columns at some times (first axis of any table) and in some rows (second axis)."""

    by_time: Array
    by_row: Array
    mixed: Array
    tables: Array | Sequence[Array]

    @classmethod
    def of(cls, timed: Timed, rows: Array, times: Array, by_time: Array) -> "Tile":
        """Cut one out, given the times' factors."""
        tables = timed.tables(rows, times) if len(timed.mixed) else ()
        return cls(by_time, timed.by_row[:, rows], timed.mixed, tables)

    def linear(self, coefficients: Array) -> Array:
        """Give the columns' part of η."""
        eta = (self.by_time * coefficients) @ self.by_row
        for j, table in zip(self.mixed, self.tables):
            eta += coefficients[j] * table
        return eta

    def column(self, j: int) -> Array:
        """Give the table of one column."""
        return self.linear(1.0 * (np.arange(len(self.by_row)) == j))

    def time_sums(self, risks: Array, weights: Array) -> Array:
        """Sum each column times a table and the rows' weights, in a row for each time."""
        sums = dots(self.by_row * weights, risks).T * self.by_time
        for j, table in zip(self.mixed, self.tables):
            sums[:, j] = (risks * table) @ weights
        return sums

    def row_sums(self, risks: Array, rates: Array, weights: Array) -> tuple[Array, Array]:
        """Sum each column times a table and the times' rates, in a row for each column.

        Also give such sums of the columns' products, added over the rows with their weights.
        """
        left, right = _pairs(q := len(self.by_row))
        factors = np.hstack([self.by_time, self.by_time[:, left] * self.by_time[:, right]])
        found = combined(factors.T * rates, risks)
        sums, products = found[:q] * self.by_row, np.empty((q, q))
        products[left, right] = (found[q:] * self.by_row[left] * self.by_row[right]) @ weights
        products[right, left] = products[left, right]
        for j, table in zip(self.mixed, self.tables):
            sums[j] = rates @ (scaled := risks * table)
            products[j] = products[:, j] = rates @ self.time_sums(scaled, weights)
        return sums, products


_pairs = cache(np.triu_indices)


def dots(vectors: Array, table: Array) -> Array:
    """Give vectors·tableᵀ. For a few vectors, a matrix product would spend its time on copies."""
    return vectors @ table.T if len(vectors) > _FEW else np.array([table @ one for one in vectors])


def combined(rates: Array, table: Array) -> Array:
    """Give rates·table, in the same way."""
    return rates @ table if len(rates) > _FEW else np.array([one @ table for one in rates])


def time_averages(
    timed: Timed, start: Array, stop: Array, shares: Array, grid: Array
) -> tuple[Array, Array]:
    """Average the columns over each row's time, and sum their mean products by the rows' shares.

    A column is taken to have its value at the next time of the sorted `grid`, or else at the last.
    """
    edges = np.r_[0.0, grid[:-1], max(grid[-1], stop.max())]
    lengths = np.where(stop > start, stop - start, np.inf)
    factors, by_row = timed.by_time(grid), timed.by_row
    if len(timed.mixed):
        sums, products = np.zeros(by_row.shape), np.zeros((len(by_row),) * 2)
        size = 1 + 500_000 // len(stop)
        for lo in range(0, len(grid), size):
            some, ends = slice(lo, lo + size), edges[lo : lo + size + 1, None]
            rows = np.flatnonzero((start < ends[-1]) & (stop > ends[0]))
            overlaps = np.diff(ends.clip(start[rows], stop[rows]), axis=0) / lengths[rows]
            tile = Tile.of(timed, rows, grid[some], factors[some])
            found = tile.row_sums(overlaps, np.ones(len(overlaps)), shares[rows])
            sums[:, rows] += found[0]
            products += found[1]
        return sums, products

    def averaged(values: Array) -> Array:
        totals = np.r_[0.0, np.cumsum(values * np.diff(edges))]
        return (np.interp(stop, edges, totals) - np.interp(start, edges, totals)) / lengths

    pairs = list(zip(factors.T, by_row))
    products = np.array([[averaged(f * g) * a * b @ shares for f, a in pairs] for g, b in pairs])
    return np.array([averaged(f) * a for f, a in pairs]), products


def with_columns(matrix: Matrix, places: Array, values: Array) -> Matrix:
    """Give a copy of a design with other values in some columns."""
    if not scipy.sparse.issparse(matrix):
        matrix = matrix.copy(order="K")
        matrix[:, places] = values
        return matrix
    picks = np.arange(matrix.shape[1])
    picks[places] = len(picks) + np.arange(len(places))
    return scipy.sparse.hstack([matrix, scipy.sparse.csc_array(values)], "csc")[:, picks]
