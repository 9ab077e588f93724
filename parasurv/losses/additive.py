"""Lin and Ying's quadratic loss ½βᵀDβ - βᵀd."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from parasurv.losses.base import LocalLoss
from parasurv.losses.by_eta import QuadraticEtaLoss
from parasurv.losses.cox.nested import NestedCurvature, is_nested
from parasurv.losses.cox.risksets import RiskSets
from parasurv.losses.design.base import Design
from parasurv.losses.operator import MatrixCurvature, OperatorCurvature
from parasurv.losses.small import Parts
from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation


class AdditiveLoss(LocalLoss):
    """The arrays follow `sets.order`. D is XᵀMX, where a product with M takes two scans."""

    is_quadratic = True

    def __init__(
        self, design: Design, sets: RiskSets, events: Array, weights: Array, offset: Array
    ) -> None:
        super().__init__(design, sets.order, weights, sets.total(weights), sets.shares)
        self.sets, self.offset, self.deaths = sets, offset, weights * events
        size = sets.at_risk(weights)
        self.share = np.divide(1.0, size, out=np.zeros(len(size)), where=size > 0)
        lengths = np.diff(sets.times, prepend=0.0)
        opens = sets.bounds[:-1]
        opens = opens[opens < len(lengths)]
        lengths[opens] = sets.times[opens]
        self.lengths = lengths * (size > 0)
        """The time at risk that ends at each grid point."""
        self.jumps = sets.at_exit(self.deaths) * self.share
        self.exposure = sets.over_time(self.lengths)
        self.excess = self.deaths - weights * sets.over_time(self.jumps)

    def means(self, values: Array) -> Array:
        """Give the mean of the values over each risk set."""
        return self.sets.at_risk(self.weights * values) * self.share

    def hessian_times(self, values: Array) -> Array:
        """Multiply by M, per unit of weight."""
        centred = self.exposure * values - self.sets.over_time(self.lengths * self.means(values))
        return centred * (self.weights / self.total_weight)

    def surprise(self, values: Array) -> Array:
        """Give each row's value less the mean at its exit."""
        return values - self.means(values).take(self.sets.last, axis=-1)

    def linear(self, x: Array) -> Array:
        """Give η, the excess hazard."""
        return self.design.times(np.arange(len(x)), x, self.offset)

    @cached_property
    def _operator(self) -> Curvature:
        if not is_nested(self.design, self.sets):
            return OperatorCurvature(self.design, self.hessian_times)
        exposure = self.exposure / self.total_weight
        joined = np.zeros(len(self.weights), bool)
        return NestedCurvature(
            self.design, self.hessian_times, self.sets, self.weights, exposure, joined
        )

    @cached_property
    def _whole(self) -> tuple[Evaluation, MatrixCurvature] | None:
        """The loss at β = 0, and D. With few columns the rows are then not read again."""
        if self.n_columns > min(300, self.design.n_rows):
            return None
        null = self._scan(np.zeros(self.n_columns), np.arange(self.n_columns))
        return null._replace(memo=None), MatrixCurvature.of(self._operator, self.n_columns)

    @cached_property
    def small(self) -> Parts | None:
        if self._whole is None:
            return None
        (null, hessian), p = self._whole, self.n_columns
        eta_loss = QuadraticEtaLoss(float(null.value), null.gradient, hessian.matrix)
        return Parts(eta_loss, np.eye(p), np.zeros(p), 0, self.roots, 0.0)

    @property
    def _hessian(self) -> Curvature:
        return self._whole[1] if self._whole else self._operator

    def _scan(self, x: Array, columns: Array) -> Evaluation:
        eta, moments = self.linear(x), self.excess / self.total_weight
        residual = self.hessian_times(eta) - moments
        value = float(eta @ (residual - moments)) / 2
        return Evaluation(value, self.design.gradient(columns, residual), residual)

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        if self._whole is None:
            return self._scan(x, columns)
        null, hessian = self._whole
        gradient = null.gradient + hessian.matrix @ x
        value = null.value + x @ (null.gradient + gradient) / 2
        return Evaluation(value, gradient[columns], gradient)

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        return at.memo[columns] if self._whole else self.design.screen(columns, at.memo, limits)

    def curvature(self, at: Evaluation) -> Curvature:
        return self._hessian

    def spread(self, columns: Array) -> Array:
        matrix = self._hessian.border(columns, columns, np.float64)
        # A column that differs in no event's risk set has a variance of 0, and so no valid test.
        varies = self.gradient_variance.diagonal(columns) > 1e-13 * self.deaths.sum()
        matrix *= np.outer(varies, varies)
        return matrix * self.total_weight / max(float(self.weights @ self.exposure), 1e-300)

    @cached_property
    def gradient_variance(self) -> Curvature:
        """B = Σ δ·w·(x - x̄)(x - x̄)ᵀ, the variance of d, which has the form of a Hessian."""

        def apply(values: Array) -> Array:
            if self.sets.first is None:
                scores = np.empty(values.shape)
                rows = self.sets.row_bounds, self.sets.last, self.weights, self.deaths
                _nested_variance(*rows, self.share, values, scores)
                return scores
            scores = self.surprise(values)
            scores *= self.deaths  # In place: the vectors can be long.
            sums = self.sets.at_exit(scores)
            sums *= self.share
            shared = self.sets.over_time(sums)
            shared *= self.weights
            scores -= shared
            return scores

        operator = OperatorCurvature(self.design, apply)
        return MatrixCurvature.of(operator, self.n_columns) if self._whole else operator

    def baseline_steps(self, eta: Array) -> Array:
        """Give the rise of the baseline's cumulative hazard up to each grid point."""
        return self.jumps - self.lengths * self.means(eta)

    def expected(self, eta: Array) -> Array:
        """Give the hazard that each row accumulates."""
        return self.sets.over_time(self.baseline_steps(eta)) + eta * self.exposure

    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        eta, over_time = self.linear(x), self.sets.over_time
        steps, expected = self.baseline_steps(eta), self.expected(eta)
        for batch in self.design.batches(columns):
            values = self.design.take(batch)
            means = self.means(values)
            drift = values * expected - over_time(means * steps)
            drift -= eta * over_time(means * self.lengths)
            yield from self.weights * drift - self.deaths * self.surprise(values)

    def one_at_a_time(self, values: Array, points: Array) -> tuple[Array, Array, Array]:
        curvature = np.einsum("mn,mn->m", values, self.hessian_times(values))
        slope = values @ (self.hessian_times(self.offset) - self.excess / self.total_weight)
        b = points[:, 0]
        return (
            b * (slope + curvature * b / 2),
            (slope + curvature * b)[:, None],
            curvature[:, None, None],
        )


@kernel
def _nested_variance(
    row_bounds: Array,
    last: Array,
    weights: Array,
    deaths: Array,
    share: Array,
    values: Array,
    out: Array,
) -> None:
    """Apply `gradient_variance` without delayed entry, in two scans and with no long temporaries.

    Both take the rows that leave at one time, from `lo` to `hi`, together.
    """
    for m in range(len(values)):
        x, scores = values[m], out[m]
        for s in range(len(row_bounds) - 1):
            top, lo, total = row_bounds[s], row_bounds[s + 1], 0.0
            while lo > top:
                hi, time = lo, last[lo - 1]
                while lo > top and last[lo - 1] == time:
                    lo -= 1
                    total += weights[lo] * x[lo]
                for i in range(lo, hi):
                    scores[i] = deaths[i] * (x[i] - total * share[time])
            hi, end, shared = top, row_bounds[s + 1], 0.0
            while hi < end:
                lo, time = hi, last[hi]
                while hi < end and last[hi] == time:
                    shared += scores[hi] * share[time]
                    hi += 1
                for i in range(lo, hi):
                    scores[i] -= weights[i] * shared
