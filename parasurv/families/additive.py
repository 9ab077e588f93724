"""Lin and Ying's additive hazards, with the quadratic loss ½βᵀDβ - βᵀd."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.problem import Problem, Scaling
from parasurv.core.wording import Wording
from parasurv.data.moments import Moments
from parasurv.design.base import Design
from parasurv.design.sparse import standardised
from parasurv.distributions.law import Law
from parasurv.distributions.steps import StepLaw, flat
from parasurv.families.semiparametric import SemiparametricFamily
from parasurv.losses.base import LocalLoss
from parasurv.losses.nested import NestedCurvature, is_nested
from parasurv.losses.operator import MatrixCurvature, OperatorCurvature
from parasurv.losses.risksets import RiskSets
from parasurv.models.base import SurvivalModel, documented
from parasurv.runtime.jit import kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation


class AdditiveLoss(LocalLoss):
    """The arrays follow `sets.order`. D is XᵀMX, where a product with M takes two scans."""

    is_quadratic = True

    def __init__(
        self, design: Design, sets: RiskSets, events: Array, weights: Array, offset: Array
    ) -> None:
        super().__init__(design, sets.order, weights, float(weights.sum()))
        self.sets, self.offset, self.deaths = sets, offset, weights * events
        size = sets.at_risk(weights)
        self.share = np.divide(1.0, size, out=np.zeros(len(size)), where=size > 0)
        lengths, opens = np.diff(sets.times, prepend=0.0), sets.bounds[:-1]
        opens = opens[opens < len(lengths)]
        lengths[opens] = sets.times[opens]
        self.lengths = lengths * (size > 0)
        """The time at risk that ends at each grid point."""
        self.jumps = sets.at_exit(self.deaths) * self.share
        self.exposure = sets.over_time(self.lengths)
        self.pull = self.deaths - weights * sets.over_time(self.jumps)

    def means(self, values: Array) -> Array:
        """Give the mean of the values over each risk set."""
        return self.sets.at_risk(self.weights * values) * self.share

    def bend(self, values: Array) -> Array:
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
            return OperatorCurvature(self.design, self.bend)
        exposure, joined = self.exposure / self.total_weight, np.zeros(len(self.weights), bool)
        return NestedCurvature(self.design, self.bend, self.sets, self.weights, exposure, joined)

    @cached_property
    def _whole(self) -> tuple[Evaluation, MatrixCurvature] | None:
        """The loss at β = 0, and D. With few columns the rows are then not read again."""
        if self.n_columns > min(300, self.design.n_rows):
            return None
        null = self._scan(np.zeros(self.n_columns), np.arange(self.n_columns))
        return replace(null, memo=None), MatrixCurvature(self._operator, self.n_columns)

    @property
    def _hessian(self) -> Curvature:
        return self._whole[1] if self._whole else self._operator

    def _scan(self, x: Array, columns: Array) -> Evaluation:
        eta, pull = self.linear(x), self.pull / self.total_weight
        residual = self.bend(eta) - pull
        value = float(eta @ (residual - pull)) / 2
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
            scores = self.surprise(values)
            scores *= self.deaths  # In place: the vectors can be long.
            sums = self.sets.at_exit(scores)
            sums *= self.share
            shared = self.sets.over_time(sums)
            shared *= self.weights
            scores -= shared
            return scores

        operator = OperatorCurvature(self.design, apply)
        return MatrixCurvature(operator, self.n_columns) if self._whole else operator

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
        bend = np.einsum("mn,mn->m", values, self.bend(values))
        slope, b = values @ (self.bend(self.offset) - self.pull / self.total_weight), points[:, 0]
        return b * (slope + bend * b / 2), (slope + bend * b)[:, None], bend[:, None, None]


class _Walk(NamedTuple):
    cumhazard: Array
    time: Array
    area: Array


@stored("AdditiveLaw")
@dataclass(frozen=True)
class AdditiveLaw(StepLaw):
    """Up to each of `times` the hazard is η - `means`, where `observed`; then it adds `jumps`.

    That sum can fall, so the cumulative hazard is its running maximum (Lin and Ying, 1994).
    """

    times: Array
    jumps: Array
    means: Array
    observed: Array

    def _walk(self, eta: Array, given: Array, t: Any, h: Any, with_area: bool = False) -> _Walk:
        shape = np.broadcast(eta, given, t, h).shape
        eta, given, t, h = flat(eta, given, t, h)
        tables = self.times, self.jumps, self.means, self.observed
        answers = _additive_walk(*tables, eta, given, t, h, with_area)
        return _Walk(*(answer.reshape(shape) for answer in answers))

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        # A walk for each of many times is quadratic. A table over all knots is then little larger.
        if (t.ndim, eta.ndim) == (2, 1) and len(t) > max(100, len(self.times) / 8):
            return self._peak(eta, given + t) - self._peak(eta, np.atleast_2d(given)) * (given > 0)
        return self._walk(eta, given, t, np.inf).cumhazard

    def _peak(self, eta: Array, t: Array) -> Array:
        """Give the running maximum at a table of times since the origin."""
        knots, rates = np.r_[0.0, self.times], (eta - self.means[:, None]) * self.observed[:, None]
        rises, none = rates * np.diff(knots)[:, None] + self.jumps[:, None], np.zeros((1, len(eta)))
        sums, t = np.vstack([none, rises.cumsum(axis=0)]), np.minimum(t, knots[-1])
        k, rows = np.searchsorted(self.times, t, "right"), np.arange(len(eta))
        now = sums[k, rows] + np.vstack([rates, none])[k, rows] * (t - knots[k])
        return np.maximum(now, np.maximum.accumulate(sums)[k, rows])

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        return np.where(h == 0, 0.0, self._walk(eta, given, np.inf, h).time)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        return self._walk(eta, given, t, np.inf, with_area=True).area


@kernel
def _additive_walk(
    times: Array,
    jumps: Array,
    means: Array,
    observed: Array,
    eta: Array,
    given: Array,
    t: Array,
    h: Array,
    with_area: bool,
) -> Array:
    """Follow each row until given + t: its cumulative hazard, when that reaches h, and the area."""
    out = np.zeros((3, len(eta)))
    for i in range(len(eta)):
        now = total = area = 0.0
        lag = 0.0  # How far the raw sum lies below its running maximum.
        reached = np.inf
        k = 0
        for counting, end in ((False, given[i]), (True, given[i] + t[i])):
            while k < len(times) and (counting or end > 0) and reached == np.inf:
                stop = min(times[k], end)
                rate = (eta[i] - means[k]) * observed[k]
                rise = max(rate * (stop - now) - lag, 0.0)
                lag += rise - rate * (stop - now)
                jump = max(jumps[k] - lag, 0.0) if times[k] <= end else 0.0
                if counting:
                    climbing = rise / rate if rise > 0 else 0.0
                    if with_area:
                        climb = -np.expm1(-rise) / rate if rise > 0 else 0.0
                        area += np.exp(-total) * (stop - now - climbing + climb)
                    if total + rise > h[i]:
                        reached = stop - (total + rise - h[i]) / rate
                    elif total + rise + jump >= h[i]:
                        reached = stop
                    total += rise + jump
                now = stop
                if times[k] > end:
                    break
                lag = max(lag - jumps[k], 0.0)
                k += 1
            if counting:
                area += np.exp(-total) * (end - now)
            now = end
        out[0, i] = total
        out[1, i] = reached - given[i]
        out[2, i] = area
    return out


class AdditiveFamily(SemiparametricFamily):
    """h = h₀(t) + η."""

    wording = Wording(
        name="Additive hazards",
        form="(Lin and Ying)",
        meaning="A positive coefficient means a higher hazard: excess events per unit of time.",
        ratio=None,
        coefficient="excess hazard",
        criterion=None,
    )

    def why_no_interval(self, which: str) -> str:
        if which == "linear":
            return ""
        return (
            "AdditiveHazards has intervals only for which='linear': its curves are made monotone, "
            "which the delta method cannot follow. Use a bootstrap."
        )

    def why_no_margin(self, which: str) -> str:
        return "AdditiveHazards has no get_margeff. Its coefficients are effects on the hazard."

    def pose(self, spec: Specification, moments: Moments) -> Problem:
        data, scaling = spec.rows("Fitting"), Scaling.of(moments, centred=True)
        sets = RiskSets.of(data, spec.schema.n_strata)
        design = standardised(data.exog, sets.order, scaling.center, scaling.scale)
        loss = AdditiveLoss(design, sets, *sets.sorted_rows(data))
        return Problem(loss, scaling, spec.layout, None, np.zeros(loss.n_columns))

    def log_likelihood(self, spec: Specification, losses: Array) -> Array:
        return losses * np.nan

    def deviances(self, spec: Specification, params: Array, losses: Array) -> Array:
        """Give κ·(βᵀDβ − 2βᵀd), with κ = dᵀB⁻¹d / dᵀD⁻¹d over the columns that ever enter."""
        loss = cast(AdditiveLoss, spec.problem.loss)
        columns = np.flatnonzero(params.any(axis=0))
        null = loss.evaluate(np.zeros(loss.n_columns), columns)
        d = null.gradient * loss.total_weight
        big_d = loss.curvature(null).border(columns, columns, np.float64) * loss.total_weight
        big_b = loss.gradient_variance.border(columns, columns, np.float64)
        over = d @ np.linalg.pinv(big_b, 1e-10, hermitian=True) @ d
        under = d @ np.linalg.pinv(big_d, 1e-10, hermitian=True) @ d
        kappa = over / under if under else 0.0
        return kappa * 2 * loss.total_weight * (losses - null.value)

    def laws(self, spec: Specification, params: Array) -> list[Law]:
        loss, problem = cast(AdditiveLoss, spec.problem.loss), spec.problem
        means = loss.means(loss.linear(problem.from_user(params))) + problem.scaling.center @ params
        times, bounds, observed = loss.sets.times, loss.sets.bounds, loss.lengths > 0
        return [
            AdditiveLaw(times[span], loss.jumps[span], means[span], observed[span])
            for span in map(slice, bounds[:-1], bounds[1:])
        ]

    def accumulated(self, spec: Specification, params: Array) -> Array:
        loss = cast(AdditiveLoss, spec.problem.loss)
        return loss.sets.unsorted(loss.expected(loss.linear(spec.problem.from_user(params))))


@documented
class AdditiveHazards(SurvivalModel):
    """Excess hazards over a free baseline: h = h₀(t) + Xβ + offset (Lin and Ying, 1994).

    It has no intercept and no likelihood. Its standard errors are Lin and Ying's sandwich.

    Parameters
    ----------
    {arrays}
    strata : array_like, optional
        Each stratum has its own baseline.
    """

    _family = AdditiveFamily()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        add_intercept: bool = True,
        missing: str = "raise",
        strata: Any = None,
    ) -> None:
        self._from_arrays(endog, exog, weights, offset, strata, add_intercept, missing)
