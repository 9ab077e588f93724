"""Fine and Gray's pseudo-likelihood: Breslow's, with risk sets that competing failures never leave.

A row that failed from another cause at T *lingers*: at a later event time t it weighs G(t−)/G(T−),
where G is the chance of being uncensored. That weight is a factor of the row times one of the time,
so each sum over the lingering rows is a running total, which is added to Cox's own.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from parasurv.losses.cox.compiled import LingeringScans
from parasurv.losses.cox.partial import CoxLoss, CoxPoint
from parasurv.losses.cox.risksets import NestedScans, Scans, sums_by_code
from parasurv.losses.cox.running import GridPoints, add_at_places
from parasurv.losses.design.dense import DenseDesign
from parasurv.losses.operator import OperatorCurvature
from parasurv.runtime import threads
from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature

_MOST_MEANS = 30_000_000


class SubdistributionLoss(CoxLoss):
    """Takes Cox's arguments, and marks the `competing` rows in their order.

    G is the Kaplan-Meier curve of each stratum's censorings, with tied failures still at risk. The
    totals run over its steps (`losses`), the lingering rows (`exits`) and the terms (`failures`).
    """

    def __init__(self, competing: Array, *args: Any) -> None:
        super().__init__(*args)
        sets, weights = self.sets, self.weights
        self.competing = competing
        self.censorings = weights * ~(competing | self.events)
        lost = np.bincount(sets.last, self.censorings, len(sets.times))
        self.losses = GridPoints(np.flatnonzero(lost), sets.bounds)
        self.followed = sets.at_risk(weights)[self.losses.points]
        self.loss_rates = np.minimum(lost[self.losses.points] / self.followed, 1.0)
        with np.errstate(divide="ignore"):
            logs = np.log1p(-self.loss_rates)
        uncensored = np.exp(self.losses.totals(logs, np.ones(len(logs))))

        rows = np.flatnonzero(competing)
        at_exit = uncensored[self.losses.before(sets.last[rows])]
        rows, at_exit = rows[at_exit > 0], at_exit[at_exit > 0]  # No row with weight outlasts G.
        self.row_factors = np.zeros(len(weights))
        self.row_factors[rows] = 1 / at_exit
        self.term_factors = uncensored[self.losses.before(self.term_time)]
        self.exits = GridPoints(sets.last[rows], sets.bounds, rows)
        self.failures = GridPoints(self.term_time, sets.bounds)
        self.exits_before_term = self.exits.before(self.term_time)
        self.terms_after_row = self.failures.after(sets.last)
        self.own_terms = np.maximum(self.terms.last, 0)  # Only those of events count.

    def _scans(self) -> Scans:
        return LingeringScans(
            cast(NestedScans, self.terms.scans), self.row_factors, self.term_factors
        )

    def stacked(self, multipliers: Array) -> "SubdistributionLoss":
        competing = np.tile(self.competing, len(multipliers))
        return SubdistributionLoss(competing, *self._copies(multipliers))

    def point_at(self, eta: Array) -> "SubdistributionPoint":
        return SubdistributionPoint(self, eta)

    @cached_property
    def around_losses(self) -> tuple[Array, Array]:
        """The places of each censoring time u among the exits and the terms: T < u ≤ t."""
        return self.exits.before(self.losses.points), self.failures.before(self.losses.points)

    @cached_property
    def _losses_of_rows(self) -> tuple[Array, Array]:
        """Each row's place among the censoring times, and a censored row's own among them."""
        places = np.zeros(len(self.sets.times), np.int64)
        places[self.losses.points] = np.arange(len(self.losses.points))
        return self.losses.after(self.sets.last), places[self.sets.last]

    def add_through_censoring(self, influence: Array, spanning: Array) -> Array:
        """Add each row's influence, through G, on a sum over pairs of lingering rows and terms.

        `spanning` has, for each censoring time u, the part of that sum with T < u ≤ t.
        """
        if not len(self.followed):
            return influence
        passed, place = self._losses_of_rows
        shares = spanning / self.followed
        add_at_places(influence, self.weights, self.losses.totals(shares, self.loss_rates), passed)
        return add_at_places(influence, self.censorings, np.negative(shares, out=shares), place)

    def add_through_pairs(self, influence: Array, by_row: Array, by_term: Array) -> Array:
        """Do `add_through_censoring`, given that sum's part of each row and of each term."""
        size = len(self.sets.times)
        opened = self.sets.at_exit(by_row) - sums_by_code(self.term_time, by_term, size)
        spanning = (opened.cumsum(axis=-1) - opened)[..., self.losses.points]
        return self.add_through_censoring(influence, np.ascontiguousarray(spanning))

    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        point, batches = self.point(x), self.design.batches(columns)
        for lo, hi in threads.spans(0, len(batches), 4):
            work = 20 * self.design.n_rows * sum(map(len, batches[lo:hi]))
            for part in threads.run(point.column_scores, batches[lo:hi], work):
                yield from part


class SubdistributionPoint(CoxPoint):
    """A lingering row's risk in a term is its `carried` risk times the term's `factors`."""

    loss: SubdistributionLoss

    def __init__(self, loss: SubdistributionLoss, eta: Array) -> None:
        self.eta = eta
        self.tops: Array | None = None
        super().__init__(loss, eta)

    def lowest_levels(self) -> Array:
        # A competing failure is in every risk set of its stratum, so none has a lower level.
        loss = self.loss
        counted = np.where(loss.weights * loss.row_factors > 0, self.eta, -np.inf)
        self.tops = np.array(
            [part.max(initial=-np.inf) for part in np.split(counted, loss.sets.row_bounds[1:-1])]
        )
        return self.tops.repeat(np.diff(loss.failures.bounds))

    def term_sums(self, values: Array | None) -> Array:
        loss = self.loss
        if values is None:  # The levels have just been chosen.
            self._set_factors()
        elif self.tops is None and self.eta.ndim == 1:  # The usual case, with fewer passes.
            rows = np.ascontiguousarray(np.atleast_2d(values))
            sums = np.empty((len(rows), len(self.factors)))
            layout = loss.terms_after_row, loss.sets.row_bounds, loss.failures.bounds
            _sum_from_both_ends(rows, self.risks.risk, self.carried, self.factors, *layout, sums)
            return sums.reshape(*values.shape[:-1], len(self.factors))
        parts = (self.unweighted, loss.weights) if values is None else (self.carried, values)
        earlier = loss.exits.totals(*parts)
        return add_at_places(
            super().term_sums(values), self.factors, earlier, loss.exits_before_term
        )

    def _set_factors(self) -> None:
        loss, relative, self.factors = self.loss, self.risks.relative, self.loss.term_factors
        if self.tops is not None:
            by_row = self.tops.repeat(np.diff(loss.sets.row_bounds))
            by_term = self.tops.repeat(np.diff(loss.failures.bounds))
            relative = np.exp(np.minimum(self.eta - by_row, 600.0))
            self.factors = self.factors * np.exp(by_term - self.risks.level)
        self.unweighted = relative * loss.row_factors
        self.carried = self.unweighted if loss.is_unweighted else self.unweighted * loss.weights

    def row_sums(self, values: Array, weighted: bool = True) -> Array:
        loss = self.loss
        risk = self.carried if weighted else self.unweighted
        later = loss.failures.totals(values, self.factors, later=True)
        return add_at_places(super().row_sums(values, weighted), risk, later, loss.terms_after_row)

    @cached_property
    def expected(self) -> Array:
        """Each row's expected weight of events."""
        return self.row_sums(self.jumps)

    def _before_losses(self, values: Array) -> Array:
        """Sum `carried` times the rows' values, before each censoring time."""
        return self.loss.exits.totals(self.carried, values).take(self.loss.around_losses[0], -1)

    def _from_losses(self, values: Array) -> Array:
        """Sum `factors` times the terms' values, from each censoring time on."""
        totals = self.loss.failures.totals(values, self.factors, later=True)
        return totals.take(self.loss.around_losses[1], -1)

    @cached_property
    def _risk_before_losses(self) -> Array:
        return self._before_losses(np.ones(len(self.carried)))

    @cached_property
    def _jumps_from_losses(self) -> Array:
        return self._from_losses(self.jumps)

    @cached_property
    def _excess(self) -> Array:
        return self.expected - self.loss.deaths

    def influence(self, values: Array) -> Array:
        spanning = self._risk_before_losses * self._from_losses(values)
        return self.loss.add_through_censoring(self.row_sums(values), spanning)

    def scores(self, values: Array) -> Array:
        # A row's share is Σ (its expected − its observed events)·(value − mean) over the terms.
        loss, means = self.loss, self.means(values)
        shifts = means * -self.jumps
        shares = self.row_sums(shifts)
        shares += self._excess * values
        add_at_places(shares, loss.deaths, means, loss.own_terms)
        spanning = self._before_losses(values) * self._jumps_from_losses
        spanning += self._risk_before_losses * self._from_losses(shifts)
        return loss.add_through_censoring(shares, spanning)

    def information(self, factor: float) -> Curvature:
        return _Information(self, factor)


@kernel
def _sum_from_both_ends(
    values: Array,
    risk: Array,
    carried: Array,
    factors: Array,
    places: Array,
    row_bounds: Array,
    term_bounds: Array,
    out: Array,
) -> None:
    """Scan back over the rows at risk and forward over the lingering ones, in one loop.

    Each row writes the running total at its place, where the last one stays, so nothing branches.
    """
    later, earlier = np.empty((2, len(factors) + len(row_bounds)))
    for m in range(len(values)):
        row = values[m]
        for s in range(len(row_bounds) - 1):
            lo, hi = row_bounds[s], row_bounds[s + 1]
            back = forward = earlier[term_bounds[s] + s] = 0.0
            for step in range(hi - lo):
                i, j = np.uint64(lo + step), np.uint64(hi - 1 - step)
                forward += carried[i] * row[i]
                back += risk[j] * row[j]
                earlier[np.uint64(places[i])], later[np.uint64(places[j])] = forward, back
            for k in range(term_bounds[s], term_bounds[s + 1]):
                out[m, k] = later[k + s + 1] + factors[k] * earlier[k + s]


class _Information(OperatorCurvature):
    """The Hessian. A whole block is the rows' second moments less those of the terms' means."""

    def __init__(self, point: SubdistributionPoint, factor: float) -> None:
        jumps, self.expected = point.jumps * factor, point.expected * factor
        hessian_times = partial(point.hessian_times_with, jumps=jumps, expected=self.expected)
        super().__init__(point.loss.design, hessian_times)
        self.point = point
        self.roots = np.sqrt(point.loss.term_weight * factor)

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        design, size = self.design, len(columns) * len(self.roots)
        if len(new) < len(columns) or size > _MOST_MEANS or not isinstance(design, DenseDesign):
            return super().border(new, columns, dtype)
        means: Array = np.empty((len(columns), len(self.roots)), dtype)
        scales = self.roots / self.point.denominator

        def scan(span: tuple[int, int]) -> None:
            some = slice(*span)
            np.multiply(self.point.term_sums(design.take(columns[some])), scales, out=means[some])

        few = max(60_000 // design.n_rows, 1)  # So that the scans stay in the cache.
        threads.run(scan, threads.spans(0, len(columns), few), 5 * design.work(columns))
        return design.gram(columns, columns, self.expected, dtype) - means @ means.T
