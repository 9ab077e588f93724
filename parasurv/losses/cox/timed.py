"""Cox's and Fine and Gray's losses, where some covariates are functions of time.

Every sum then costs rows × event times. That table is worked out in blocks and never held, and one
pass over it gives the loss, its gradient, and for a few columns its Hessian.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from parasurv.data.timed import Tile, Timed, combined, dots
from parasurv.losses.base import LocalLoss
from parasurv.losses.cox.blocks import Block, Blocks
from parasurv.losses.cox.partial import CoxLoss, CoxPoint
from parasurv.losses.cox.subdistribution import SubdistributionLoss
from parasurv.runtime.jit import exponentiate, kernel
from parasurv.runtime.loops import each, pick, smaller
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation

_FEW_COLUMNS = 24


class TimedCoxLoss(LocalLoss):
    """`plain` is the loss of the same rows, of which the design's timed columns are not used.

    Here such a column is measured from a function of time, `origins`, which keeps it near 0 in
    every risk set and so keeps the digits of its variance. `averages` and `products` are the
    standardised columns' `time_averages`.
    """

    _last: "TimedPoint | None" = None
    """The checks around a fit often come back to the point at which it starts or ends."""

    def __init__(
        self,
        plain: CoxLoss,
        timed: Timed,
        center: Array,
        scale: Array,
        averages: Array,
        products: Array,
    ) -> None:
        super().__init__(plain.design, plain.order, plain.weights, plain.total_weight, plain.shares)
        self.plain, self.places = plain, timed.places
        self.averages, self.products = averages, products
        self.row_factors, self.time_factors = (
            np.zeros(len(self.order)),
            np.zeros(len(plain.term_time)),
        )
        if isinstance(plain, SubdistributionLoss):
            self.row_factors, self.time_factors = plain.row_factors, plain.term_factors
        self.blocks = blocks = Blocks(plain.sets, plain.events, self.row_factors > 0, timed)
        self.term_time = np.searchsorted(blocks.points, plain.term_time)
        self.term_bounds = np.searchsorted(self.term_time, np.arange(len(blocks.times) + 1))
        self.fractions = np.zeros(len(self.term_time))
        self.fractions[plain.tied_terms] = plain.fraction
        self.center, self.scale = center[self.places], scale[self.places]
        self.row_means = timed.by_row @ self.weights / self.weights.sum()
        self.origins = (blocks.by_time * self.row_means - self.center) / self.scale
        self.origins[:, timed.mixed] = 0.0
        self.at_events = self._at_events(timed)
        """The timed columns of each row that has an event, at its time."""

    def _at_events(self, timed: Timed) -> Array:
        events, blocks = self.blocks.events, self.blocks
        at = blocks.last[events] - 1
        values = timed.at(events, blocks.times[at])
        return ((values - self.center) / self.scale - self.origins[at]).T

    def standardised(self, tile: Tile) -> Tile:
        """Give a tile in the loss's own coordinates."""
        by_row = np.subtract(tile.by_row, self.row_means[:, None], order="C") / self.scale[:, None]
        tables = [(t - self.center[j]) / self.scale[j] for j, t in zip(tile.mixed, tile.tables)]
        return Tile(tile.by_time, by_row, tile.mixed, tables)

    def among(self, columns: Array) -> tuple[Array, Array]:
        """Give the positions of the timed ones in some columns, and which timed ones they are."""
        positions = np.flatnonzero(np.isin(columns, self.places))
        return positions, np.searchsorted(self.places, columns[positions])

    def point(self, x: Array, columns: Array | None = None) -> "TimedPoint":
        """Work out the risk sets' sums at a point, ready for the Hessian of some columns."""
        columns = np.arange(0) if columns is None else columns
        last = self._last
        if last is None or not ((last.x == x).all() and np.isin(columns, last.columns).all()):
            last = self._last = TimedPoint(self, x.copy(), columns)
        return last

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        with np.errstate(all="ignore"):  # A trial step may overflow; it is then turned down.
            point = self.point(x, columns[: len(columns) * (len(columns) <= _FEW_COLUMNS)])
            value = float(point.value) / self.total_weight
            if not np.isfinite(value + point.sums.products.sum()):
                return Evaluation(np.inf, np.zeros(len(columns)))
        return Evaluation(value, point.gradient(columns), point)

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        return at.memo.gradient(columns)

    def curvature_cost(self, n_columns: int) -> float:
        return 0.0 if n_columns <= _FEW_COLUMNS else 1 + n_columns / 40

    def curvature(self, at: Evaluation) -> Curvature:
        return at.memo.information(1 / self.total_weight)

    def gram(self, columns: Array) -> Array:
        matrix, (positions, timed) = super().gram(columns), self.among(columns)
        weighted = self.averages[timed] * self.shares / self.total_weight
        matrix[positions] = self.design.cross(columns, weighted, (0, len(self.order)))
        matrix[:, positions] = matrix[positions].T.copy()
        matrix[np.ix_(positions, positions)] = self.products[np.ix_(timed, timed)]
        return matrix

    def spread(self, columns: Array) -> Array:
        zero = np.zeros(self.n_columns)
        even = (
            TimedPoint(self, zero, columns, False)
            if self.plain.offset.any()
            else self.point(zero, columns)
        )
        return even.information(1 / self.plain.deaths.sum()).border(columns, columns, np.float64)

    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        point = self.point(x)
        for batch in self.design.batches(columns):
            yield from point.column_scores(batch)


class Sums(NamedTuple):
    """One pass's sums of the risks, in which a row counts by its weight.

    Attributes
    ----------
    at_risk : by time, of 1 and of some vectors
    timed_at_risk : by time, of the timed columns
    over_time : by row and without its weight, of some rates
    timed_over_time : by row, of the first rate times the timed columns
    products : in all, of the first rate times two of those
    """

    at_risk: Array
    timed_at_risk: Array
    over_time: Array
    timed_over_time: Array
    products: Array


class _Risks:
    """The risks exp(η), at each time measured from the η of a row that fails then."""

    def __init__(self, loss: TimedCoxLoss, x: Array, with_offset: bool) -> None:
        plain, blocks, fixed = loss.plain, loss.blocks, x.copy()
        self.loss, self.coefficients, fixed[loss.places] = loss, x[loss.places], 0.0
        self.eta = loss.design.times(np.arange(len(x)), fixed, plain.offset * with_offset)
        at_events = self.eta[blocks.events] + self.coefficients @ loss.at_events
        self.levels = np.maximum.reduceat(at_events, blocks.event_bounds[:-1])
        at_events -= self.levels[blocks.last[blocks.events] - 1]
        self.observed = at_events @ plain.deaths[blocks.events]
        self.level = (self.levels + loss.origins @ self.coefficients)[loss.term_time]
        self.relative = np.zeros(len(self.eta))
        self.relative[blocks.events] = np.exp(at_events)
        self.risk = self.relative * loss.weights

    def _table(self, block: Block, tile: Tile, only_lingering: bool) -> Array:
        loss, rows, span, blocks = self.loss, block.rows, block.span, self.loss.blocks
        table = block.room
        for k, (j, column) in enumerate(zip(tile.mixed, tile.tables)):
            table[:] = self.coefficients[j] * column + (table if k else 0.0)
        factors = tile.by_time * self.coefficients, tile.by_row
        _exponentials(table, len(tile.mixed) > 0, *factors, self.eta[rows], self.levels[span])
        first, last = blocks.first[rows] - span.start, blocks.last[rows] - span.start
        edges = np.flatnonzero((first > 0) | (last < len(table)) | only_lingering)
        if len(edges):
            some = slice(edges[0], edges[-1] + 1)
            windows = first[some], last[some], blocks.until[rows[some]] - span.start
            factors = loss.row_factors[rows[some]], loss.time_factors[loss.term_bounds[span]]
            _weigh(table, some.start, *windows, *factors, 1.0 - only_lingering)
        return table

    def sums(
        self, vectors: Array, rates: Callable[[slice, Array], Array], only_lingering: bool = False
    ) -> Sums:
        """Make a pass. `rates` gives a row of each for a span of times, from the risks' totals."""
        loss, (q, n) = self.loss, (len(self.coefficients), len(self.eta))
        at_risk = np.empty((1 + len(vectors), len(self.levels)))
        timed_at_risk = np.empty((q, len(self.levels)))
        weighted = np.vstack([loss.weights, vectors * loss.weights])

        def job(blocks: Iterator[Block]) -> tuple[Array, Array]:
            by_row, products = np.zeros((0, n)), np.zeros((q, q))
            for block in blocks:
                with np.errstate(all="ignore"):
                    tile, span, rows = loss.standardised(block.tile), block.span, block.rows
                    table = self._table(block, tile, only_lingering)
                    some = slice(rows[0], rows[-1] + 1) if np.ptp(rows) < len(rows) else rows
                    at_risk[:, span] = dots(weighted[:, some], table)
                    timed_at_risk[:, span] = tile.time_sums(table, loss.weights[some]).T
                    found = rates(span, at_risk[0, span])
                    timed, of_block = tile.row_sums(table, found[0], loss.weights[some])
                    by_row = by_row if len(by_row) else np.zeros((q + len(found), n))
                    by_row[:q, some] += timed
                    by_row[q:, some] += combined(found, table)
                    products += of_block
            return by_row, products

        by_row, products = (sum(parts[1:], parts[0]) for parts in zip(*loss.blocks.run(job)))
        return Sums(at_risk, timed_at_risk, by_row[q:], by_row[:q] * loss.weights, products)

    def at_rates(self, vectors: Array, values: Array, only_lingering: bool = False) -> Sums:
        """Make a pass whose rates are the sums at each time of some values of the terms."""
        rates = np.add.reduceat(np.atleast_2d(values), self.loss.term_bounds[:-1], axis=1)
        return self.sums(vectors, lambda span, _: rates[:, span], only_lingering)

    def at_risk(self, values: Array | None) -> Array:
        vectors = np.ones(len(self.eta)) if values is None else values
        sums = self.at_rates(np.atleast_2d(vectors), np.zeros(len(self.level))).at_risk
        return sums[1:, self.loss.term_time].reshape(*vectors.shape[:-1], -1)

    def over_time(self, values: Array, weighted: bool) -> Array:
        sums = self.at_rates(np.empty((0, len(self.eta))), values).over_time
        return sums.reshape(*values.shape[:-1], -1) * (self.loss.weights if weighted else 1.0)


@kernel
def _exponentials(
    table: Array, is_begun: bool, by_time: Array, by_row: Array, eta: Array, levels: Array
) -> None:
    """Fill a table with the risks. If it `is_begun`, it holds a part of η already."""
    for k in range(len(table)):
        line, level = table[k], levels[k]
        for i in each(len(eta)):
            line[i] = pick(is_begun, line[i], 0.0) + eta[i] - level
        for j in range(len(by_row)):
            factor, column = by_time[k, j], by_row[j]
            for i in each(len(eta)):
                line[i] += factor * column[i]
        for i in each(len(eta)):
            line[i] = smaller(line[i], 600.0)
        exponentiate(line)


@kernel
def _weigh(
    table: Array,
    lo: int,
    first: Array,
    last: Array,
    until: Array,
    row_factors: Array,
    time_factors: Array,
    followed: float,
) -> None:
    """Multiply the risks of the rows from `lo` on by their parts in each risk set."""
    for k in range(len(table)):
        line = table[k, lo : lo + len(first)]
        for i in each(len(first)):
            part = pick(k < last[i], followed, row_factors[i] * time_factors[k])
            line[i] *= pick((first[i] <= k) & (k < until[i]), part, 0.0)


class TimedPoint(CoxPoint):
    """The partial likelihood at a point. `sums` are those of the `columns`, at the jumps."""

    def __init__(
        self, loss: TimedCoxLoss, x: Array, columns: Array, with_offset: bool = True
    ) -> None:
        self.loss, self.timed, self.x, self.columns = loss.plain, loss, x, columns
        self.risks = self.passes = _Risks(loss, x, with_offset)
        self.sums = self.passes.sums(loss.design.take(columns), self._jumps_by_time)
        self.denominator = self._denominators(
            slice(0, len(loss.blocks.times)), self.sums.at_risk[0]
        )
        self.value = np.log(self.denominator) @ self.loss.term_weight - self.risks.observed
        self.jumps = self.loss.term_weight / self.denominator

    def _of_events(self, values: Array) -> Array:
        """Sum values of the events (last axis), times their risks, at each time."""
        blocks = self.timed.blocks
        weighted = values * self.risks.risk[blocks.events]
        return np.add.reduceat(weighted, blocks.event_bounds[:-1], axis=-1)

    @cached_property
    def _failing(self) -> Array:
        return self._of_events(np.ones(1))

    def _denominators(self, span: slice, totals: Array) -> Array:
        timed = self.timed
        terms = slice(timed.term_bounds[span.start], timed.term_bounds[span.stop])
        at = timed.term_time[terms]
        return totals[at - span.start] - timed.fractions[terms] * self._failing[at]

    def _jumps_by_time(self, span: slice, totals: Array) -> Array:
        bounds = self.timed.term_bounds[span.start : span.stop + 1]
        jumps = self.loss.term_weight[bounds[0] : bounds[-1]] / self._denominators(span, totals)
        return np.add.reduceat(jumps, bounds[:-1] - bounds[0])[None]

    def _at_jumps(self, columns: Array, factor: Array | float) -> Sums:
        """Give the sums of some columns at the jumps times a factor, with Efron's correction."""
        timed, events = self.timed, self.timed.blocks.events
        if np.ndim(factor) or not np.isin(columns, self.columns).all():
            sums = self.passes.at_rates(timed.design.take(columns), self.jumps * factor)
        else:
            picks = (columns[:, None] == self.columns).nonzero()[1]
            scaled = (part * factor for part in self.sums[2:])
            sums = Sums(self.sums.at_risk[np.r_[0, 1 + picks]], self.sums.timed_at_risk, *scaled)
        spared = np.add.reduceat(timed.fractions * self.jumps * factor, timed.term_bounds[:-1])
        spared = spared[timed.blocks.last[events] - 1] * self.risks.relative[events]
        sums.over_time[0, events] -= spared
        sums.timed_over_time[:, events] -= (
            part := timed.at_events * spared * timed.weights[events]
        )
        sums.products[...] -= part @ timed.at_events.T
        return sums

    def _events_values(self, columns: Array) -> Array:
        """Give some columns of the rows that have an event, at its time."""
        values = self.timed.design.take(columns)[:, self.timed.blocks.events]
        positions, timed = self.timed.among(columns)
        values[positions] = self.timed.at_events[timed]
        return values

    def _means(self, columns: Array, sums: Sums) -> Array:
        at, (positions, timed) = self.timed.term_time, self.timed.among(columns)
        totals = sums.at_risk[1:].copy()
        totals[positions] = sums.timed_at_risk[timed]
        tied = self._of_events(self._events_values(columns))
        return (totals[:, at] - self.timed.fractions * tied[:, at]) / self.denominator

    @cached_property
    def _gradients(self) -> tuple[Array, Array]:
        """The gradient by the rows' fixed η, and along the timed columns."""
        timed, deaths, sums = self.timed, self.loss.deaths, self._at_jumps(np.arange(0), 1.0)
        along = sums.timed_over_time.sum(axis=1) - timed.at_events @ deaths[timed.blocks.events]
        residual = sums.over_time[0] * timed.weights - deaths
        return residual / timed.total_weight, along / timed.total_weight

    def gradient(self, columns: Array) -> Array:
        """Give the gradient along some columns, per unit of weight."""
        (residual, along), (positions, timed) = self._gradients, self.timed.among(columns)
        gradient = self.timed.design.gradient(columns, residual)
        gradient[positions] = along[timed]
        return gradient

    def hessian(self, columns: Array, factor: Array | float) -> Array:
        """Give the Hessian of the summed loss, with each term multiplied by `factor`."""
        design, sums = self.timed.design, self._at_jumps(columns, factor)
        positions, timed = self.timed.among(columns)
        matrix = design.gram(columns, columns, sums.over_time[0] * self.timed.weights, np.float64)
        matrix[positions] = design.cross(columns, sums.timed_over_time[timed], (0, design.n_rows))
        matrix[:, positions] = matrix[positions].T.copy()
        matrix[np.ix_(positions, positions)] = sums.products[np.ix_(timed, timed)]
        means = self._means(columns, sums)
        return matrix - means * (self.loss.term_weight * factor) @ means.T

    def curvature(self, factor: Array | float) -> Curvature:
        return _KeptBlocks(self, factor)

    def information(self, factor: float) -> Curvature:
        return _KeptBlocks(self, factor)

    def column_means(self, columns: Array) -> Array:
        means, (positions, timed) = (
            self._means(columns, self._at_jumps(columns, 1.0)),
            self.timed.among(columns),
        )
        means[positions] += self.timed.origins[self.timed.term_time][:, timed].T
        return means

    def _surprises(self, columns: Array, means: Array) -> Array:
        timed, events = self.timed, self.timed.blocks.events
        by_time = np.add.reduceat(means * self.loss.term_weight, timed.term_bounds[:-1], axis=1)
        by_time /= self.loss.mass[timed.blocks.points]
        out = np.zeros((len(columns), len(timed.order)))
        out[:, events] = self._events_values(columns) - by_time[:, timed.blocks.last[events] - 1]
        return out

    def column_surprises(self, columns: Array) -> Array:
        return self._surprises(columns, self._means(columns, self._at_jumps(columns, 1.0)))

    def column_shares(self, columns: Array, clock: Array) -> Array:
        return self._shares(columns, clock)[0]

    def _shares(self, columns: Array, clock: Array) -> tuple[Array, Array]:
        """Give `column_shares`, and the terms' means."""
        loss, factor = self.loss, clock[self.loss.term_time]
        sums = self._at_jumps(columns, factor)
        means, (positions, timed) = self._means(columns, sums), self.timed.among(columns)
        shares = loss.design.take(columns) * (sums.over_time[0] * loss.weights)
        shares[positions] = sums.timed_over_time[timed]
        shares -= self.row_sums(means * self.jumps * factor)
        return shares - clock[loss.sets.last] * loss.deaths * self._surprises(columns, means), means

    def column_scores(self, columns: Array) -> Array:
        loss = self.loss
        shares, means = self._shares(columns, np.ones(len(loss.sets.times)))
        if not isinstance(loss, SubdistributionLoss):
            return shares
        values, (positions, timed) = loss.design.take(columns), self.timed.among(columns)
        sums = self.passes.at_rates(
            values, self.jumps * np.vstack([np.ones(len(self.jumps)), means]), True
        )
        by_row, by_term = values * sums.over_time[0] * loss.weights, sums.at_risk[1:]
        by_row[positions], by_term[positions] = (
            sums.timed_over_time[timed],
            sums.timed_at_risk[timed],
        )
        by_row -= sums.over_time[1:] * loss.weights
        return loss.add_through_pairs(
            shares, by_row, (by_term - sums.at_risk[0] * means) * self.jumps
        )

    def influence(self, values: Array) -> Array:
        loss = self.loss
        if not isinstance(loss, SubdistributionLoss):
            return self.row_sums(values)
        sums = self.passes.at_rates(np.empty((0, len(loss.order))), values, only_lingering=True)
        by_row, by_term = sums.over_time[0] * loss.weights, sums.at_risk[0] * values
        return loss.add_through_pairs(self.row_sums(values), by_row, by_term)


class _KeptBlocks:
    """A block of the Hessian takes a pass however it is read, so it is kept for the next reader."""

    free_hessian = np.zeros((0, 0))

    def __init__(self, point: TimedPoint, factor: Array | float) -> None:
        self._block = lru_cache(1)(lambda key: point.hessian(np.array(key, np.int64), factor))

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        return self._block(tuple(columns))[len(columns) - len(new) :].astype(dtype)

    def product(self, columns: Array, vector: Array) -> Array:
        return self._block(tuple(columns)) @ vector

    def diagonal(self, columns: Array) -> Array:
        batches = np.split(columns, range(64, len(columns), 64))
        return np.concatenate([self._block(tuple(batch)).diagonal() for batch in batches])
