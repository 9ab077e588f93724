"""Cox's partial likelihood, with Efron's or Breslow's treatment of ties."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from parasurv.distributions.windows import Windows, highest
from parasurv.losses.base import LocalLoss
from parasurv.losses.cox.anchors import Anchors
from parasurv.losses.cox.compiled import CoxEtaLoss, TermSets
from parasurv.losses.cox.nested import NestedCurvature, is_nested
from parasurv.losses.cox.risksets import RiskSets, Scans
from parasurv.losses.design.base import Design
from parasurv.losses.operator import OperatorCurvature
from parasurv.losses.small import Parts
from parasurv.runtime.jit import exponentiate
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation


class CoxLoss(LocalLoss):
    """The arrays follow `sets.order`.

    The loss is a sum of *terms* weight·log(S - fraction·E), where S sums w·exp(η) over a risk set
    and E over its tied events. Breslow has one term for each time, with fraction 0. Efron has one
    for each of d tied events, with fractions 0, 1/d, ... and the events' mean weight.

    `origins` holds what was taken out of the design's columns that have `anchors`.
    """

    def __init__(
        self,
        design: Design,
        sets: RiskSets,
        events: Array,
        weights: Array,
        offset: Array,
        efron: bool,
        anchors: Anchors,
        origins: dict[int, Array],
    ) -> None:
        super().__init__(design, sets.order, weights, sets.total(weights), sets.shares)
        self.sets = sets
        self.offset, self.efron = offset, efron
        self.is_unweighted = bool((weights == 1).all())
        self.events, self.anchors, self.origins = events & (weights > 0), anchors, origins
        self.deaths = weights * events
        self.mass = np.bincount(sets.last, self.deaths, len(sets.times))
        counts = np.bincount(sets.last[self.events], minlength=len(sets.times))
        counts = counts if efron else np.minimum(counts, 1)
        self.term_time = np.repeat(np.arange(len(counts)), counts)
        self.term_weight = self.mass[self.term_time] / counts[self.term_time]
        self.terms = sets.on(self.term_time)
        # Only tied events need Efron's correction. They and their terms pair off in order.
        self.tied_rows = np.flatnonzero(self.events & (counts[sets.last] > 1))
        self.tied_terms = np.flatnonzero(counts[self.term_time] > 1)
        self.tie_sizes = sizes = counts[counts > 1]
        self.tie_starts = sizes.cumsum() - sizes
        place = np.arange(len(self.tied_terms)) - np.repeat(self.tie_starts, sizes)
        self.fraction = place / np.repeat(sizes, sizes)

    @cached_property
    def small(self) -> Parts | None:
        if (values := self.small_columns(20)) is None:
            return None
        ties = self.tied_rows, self.tied_terms, np.append(self.tie_starts, len(self.fraction))
        shares = self.deaths / self.total_weight, self.term_weight / self.total_weight
        eta_loss = CoxEtaLoss(
            TermSets(self._scans(), *ties, self.fraction), self.weights.copy(), *shares
        )
        return Parts(eta_loss, values, self.offset.copy(), 0, self.roots, 0.3)

    def _scans(self) -> Scans:
        return self.terms.scans

    def stacked(self, multipliers: Array) -> "CoxLoss":
        """Give a loss with a copy of the rows for each row of multipliers of their weights.

        The design is not copied, so the answer serves only `point_at`.
        """
        return CoxLoss(*self._copies(multipliers))

    def _copies(
        self, multipliers: Array
    ) -> tuple[Design, RiskSets, Array, Array, Array, bool, Anchors, dict[int, Array]]:
        count, weights = len(multipliers), (multipliers * self.weights).ravel()
        rows = np.tile(self.events, count), weights, np.tile(self.offset, count)
        return self.design, self.sets.repeated(count), *rows, self.efron, self.anchors, {}

    def over_ties(self, values: Array) -> Array:
        """Give each tied event the sum of the values (last axis) over its tie."""
        return np.add.reduceat(values, self.tie_starts, axis=-1).repeat(self.tie_sizes, axis=-1)

    def by_time(self, values: Array) -> Array:
        """Sum values of the terms (last axis) at each grid point."""
        out = np.zeros((*values.shape[:-1], len(self.sets.times)))
        opens = np.flatnonzero(np.diff(self.term_time, prepend=-1))
        out[..., self.term_time[opens]] = np.add.reduceat(values, opens, axis=-1)
        return out

    def point(self, x: Array) -> "CoxPoint":
        """Work out the risk sets' sums at a point."""
        return self.point_at(self.design.times(np.arange(len(x)), x, self.offset))

    def point_at(self, eta: Array) -> "CoxPoint":
        """Work them out at a linear predictor."""
        return CoxPoint(self, eta)

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        with np.errstate(all="ignore"):  # A trial step may overflow; it is then turned down.
            point = self.point(x)
            value = float(point.value) / self.total_weight
            if not np.isfinite(value):
                return Evaluation(np.inf, np.zeros(len(columns)))
            residual = point.residual()
        return Evaluation(value, self.design.gradient(columns, residual), (point, residual))

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        _, residual = at.memo
        return self.design.screen(columns, residual, limits)

    def curvature_cost(self, n_columns: int) -> float:
        if is_nested(self.design, self.sets):
            return super().curvature_cost(n_columns)
        scans = n_columns / 12  # Each column takes two scans over the risk sets.
        return super().curvature_cost(n_columns) + min(scans, 25.0)

    def curvature(self, at: Evaluation) -> Curvature:
        point, _ = at.memo
        return point.information(1 / self.total_weight)

    def gram(self, columns: Array) -> Array:
        if self.origins.keys().isdisjoint(columns.tolist()):
            return super().gram(columns)
        values = self.design.take(columns)
        for row, j in zip(values, columns.tolist()):
            row += self.origins.get(j, 0.0)
        return values * self.shares @ values.T / self.total_weight

    def spread(self, columns: Array) -> Array:
        even = self.point_at(np.zeros(len(self.weights)))
        return even.information(1 / self.deaths.sum()).border(columns, columns, np.float64)

    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        point = self.point(x)
        for batch in self.design.batches(columns):
            yield from point.column_scores(batch)

    def one_at_a_time(self, values: Array, points: Array) -> tuple[Array, Array, Array]:
        point = self.point_at(values * points + self.offset)
        means = point.means(values)
        gradient = means @ self.term_weight - values @ self.deaths
        hessian = (point.means(values * values) - means * means) @ self.term_weight
        scale = self.total_weight
        return point.value / scale, gradient[:, None] / scale, hessian[:, None, None] / scale


class Risks(Protocol):
    """The rows' risks exp(η), measured in each term from its `level`.

    At its own event a row's risk is `relative`, and with its weight `risk`. `observed` is the sum
    of the events' weighted logs of the former.
    """

    level: Array
    relative: Array
    risk: Array
    observed: Array

    def at_risk(self, values: Array | None) -> Array:
        """Sum w·exp(η)·values over each term's risk set."""

    def over_time(self, values: Array, weighted: bool) -> Array:
        """Sum exp(η)·values over each row's terms, times its weight if `weighted`."""


class _OneLevel:
    """Risks exp(η) that are all measured from one `level`, so that sums of them are plain scans."""

    def __init__(self, loss: CoxLoss, eta: Array) -> None:
        counted = eta if loss.is_unweighted else eta[..., loss.weights > 0]
        top = counted.max(axis=-1, keepdims=True)
        bottom = counted.min(axis=-1, keepdims=True)
        # Measured from mid-range, exp(η) and its reciprocal both fit while η spans under 1,200.
        self.loss = loss
        self.level = np.maximum((top + bottom) / 2, top - 600)
        self.relative = eta - self.level
        self.observed = self.relative @ loss.deaths
        exponentiate(np.minimum(self.relative, 700.0, out=self.relative).reshape(-1))
        self.risk = self.relative if loss.is_unweighted else self.relative * loss.weights

    def at_risk(self, values: Array | None) -> Array:
        return self.loss.terms.at_risk(self.risk if values is None else self.risk * values)

    def over_time(self, values: Array, weighted: bool) -> Array:
        sums = self.loss.terms.over_time(values)
        sums *= self.risk if weighted else self.relative
        return sums


class _OwnLevels:
    """The same sums, slower, with each term measured from the highest η in its risk set."""

    def __init__(self, loss: CoxLoss, eta: Array, floor: Array | float) -> None:
        first, last = loss.terms.windows()
        counted = np.where(loss.weights > 0, eta, -np.inf)
        self.loss = loss
        self.level = np.maximum(highest(first, last, counted, len(loss.term_time)), floor)
        self.windows = Windows(first, last, eta, self.level)
        at_event = np.where(loss.events, eta - self.level[last - 1], 0.0)
        self.observed = at_event @ loss.deaths
        self.relative = np.exp(at_event)
        self.risk = self.relative * loss.weights

    def at_risk(self, values: Array | None) -> Array:
        return self.windows.by_place(self.loss.weights * (1.0 if values is None else values))

    def over_time(self, values: Array, weighted: bool) -> Array:
        return self.windows.by_window(values) * (self.loss.weights if weighted else 1.0)


class CoxPoint:
    """The partial likelihood at one linear predictor, or at one in each row of `eta`.

    Each term's `denominator` and `jumps` are measured from `risks.level`.
    """

    def __init__(self, loss: CoxLoss, eta: Array) -> None:
        self.loss = loss
        self.risks: Risks = _OneLevel(loss, eta)
        self.denominator = self.term_sums(None)
        if (is_lost := self.denominator.min(axis=-1, initial=1.0) < 1e-260).any():
            if eta.ndim == 1:
                self.risks = _OwnLevels(loss, eta, self.lowest_levels())
                self.denominator = self.term_sums(None)
            else:  # These models are left to be fitted singly.
                self.denominator[is_lost] = np.nan
        self.value = np.log(self.denominator) @ loss.term_weight - self.risks.observed
        self.jumps = loss.term_weight / self.denominator

    def lowest_levels(self) -> Array | float:
        """Give the highest η of any further rows in each term, where terms get their own levels."""
        return -np.inf

    def term_sums(self, values: Array | None) -> Array:
        """Give each term's S - fraction·E, with each row's risk times its value (last axis)."""
        loss, sums = self.loss, self.risks.at_risk(values)
        if len(loss.fraction):
            tied = self.risks.risk.take(loss.tied_rows, axis=-1)
            tied = tied if values is None else tied * values.take(loss.tied_rows, axis=-1)
            sums[..., loss.tied_terms] -= loss.fraction * loss.over_ties(tied)
        return sums

    def row_sums(self, values: Array, weighted: bool = True) -> Array:
        """Sum values of the terms, times a row's risk in each: `term_sums` transposed."""
        loss, risks = self.loss, self.risks
        sums = risks.over_time(values, weighted)
        if len(loss.fraction):
            tied = loss.over_ties(loss.fraction * values.take(loss.tied_terms, axis=-1))
            of_tied = (risks.risk if weighted else risks.relative).take(loss.tied_rows, axis=-1)
            sums[..., loss.tied_rows] -= of_tied * tied
        return sums

    def residual(self) -> Array:
        """Give the gradient by η, per unit of weight."""
        values = self.row_sums(self.jumps)
        values -= self.loss.deaths
        values *= 1 / self.loss.total_weight
        return values

    def means(self, values: Array) -> Array:
        """Give each term's risk-weighted mean of the values."""
        means = self.term_sums(values)
        means /= self.denominator  # In place: the vectors can be long.
        return means

    def surprise(self, values: Array) -> Array:
        """Give each row's value less the mean at its exit: for events, Schoenfeld's residual."""
        loss = self.loss
        means = loss.by_time(self.means(values) * loss.term_weight)
        return values - (means / np.where(loss.mass > 0, loss.mass, 1.0)).take(loss.sets.last, -1)

    def scores(self, values: Array) -> Array:
        """Give each row's share of the summed gradient along a column."""
        return self.hessian_times(values) - self.loss.deaths * self.surprise(values)

    def column_means(self, columns: Array) -> Array:
        """Give the `means` of a few columns of the design."""
        return self.means(self.loss.design.take(columns))

    def column_surprises(self, columns: Array) -> Array:
        """Give their `surprise`."""
        return self.surprise(self.loss.design.take(columns))

    def column_scores(self, columns: Array) -> Array:
        """Give their `scores`."""
        return self.scores(self.loss.design.take(columns))

    def column_shares(self, columns: Array, clock: Array) -> Array:
        """Give each row's share of the gradient along them times a value at each grid point."""
        loss, values = self.loss, self.loss.design.take(columns)
        at_events = clock[loss.sets.last] * loss.deaths
        return self.hessian_times(values, clock[loss.term_time]) - at_events * self.surprise(values)

    def influence(self, values: Array) -> Array:
        """Give each row's influence on Σ values·S over the terms."""
        return self.row_sums(values)

    def hessian_times(self, values: Array, factor: Array | float = 1.0) -> Array:
        """Multiply by the Hessian by η, with each term multiplied by `factor`."""
        jumps = self.jumps * factor
        return self.hessian_times_with(values, jumps, self.row_sums(jumps))

    def hessian_times_with(self, values: Array, jumps: Array, expected: Array) -> Array:
        """Give `hessian_times` from the terms' jumps times their factors, and their `row_sums`."""
        terms = self.means(values)
        terms *= jumps
        out = self.row_sums(terms)
        return np.subtract(expected * values, out, out=out)

    def curvature(self, factor: Array | float) -> Curvature:
        """Give the Hessian of the summed loss, with each term multiplied by `factor`."""
        jumps = self.jumps * factor
        expected = self.row_sums(jumps)
        return OperatorCurvature(
            self.loss.design, lambda v: self.hessian_times_with(v, jumps, expected)
        )

    def information(self, factor: float) -> Curvature:
        """Give `curvature` for one positive factor, as a Gram matrix where risk sets are nested."""
        loss, risk = self.loss, self.risks.risk
        if not is_nested(loss.design, loss.sets) or isinstance(self.risks, _OwnLevels):
            return self.curvature(factor)
        exposure = loss.terms.over_time(self.jumps)
        joined = np.zeros(len(risk), bool)
        if len(loss.fraction):  # Events are sorted first, so the rows of a tie are neighbours.
            joined[loss.tied_rows] = loss.fraction > 0
            exposure[loss.tied_rows] -= loss.over_ties(loss.fraction * self.jumps[loss.tied_terms])
            exposure[loss.tied_rows[loss.tie_starts]] += self._tie_exposure()
        exposure *= factor
        hessian_times = partial(self.hessian_times, factor=factor)
        return NestedCurvature(loss.design, hessian_times, loss.sets, risk, exposure, joined)

    def _tie_exposure(self) -> Array:
        """Give the further exposure of the update in which each tie joins the later rows.

        With R the later rows' risk, the term with fraction f weighs their distance from the tie
        by R·(1 - f)·E / (S - f·E). That is R·E/S times (1 - f) + f·(1 - f)·E / (S - f·E), and
        the tied rows' own exposure covers the first part.
        """
        loss, f = self.loss, self.loss.fraction
        share = loss.over_ties(self.risks.risk[loss.tied_rows]) / self.denominator[loss.tied_terms]
        return np.add.reduceat(f * (1 - f) * share * self.jumps[loss.tied_terms], loss.tie_starts)
