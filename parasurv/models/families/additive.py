"""Lin and Ying's additive hazards."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.problem import Problem, Scaling
from parasurv.core.support import NOT_COX, ONE_CAUSE, ONLY_STEPS, refusing
from parasurv.core.wording import Wording
from parasurv.data.moments import Moments
from parasurv.distributions.additive import AdditiveLaw
from parasurv.distributions.baseline import BaselineErrors
from parasurv.distributions.law import Law
from parasurv.inference.additive import additive_errors, additive_influence
from parasurv.losses.additive import AdditiveLoss
from parasurv.losses.cox.risksets import RiskSets
from parasurv.losses.design.sparse import standardised
from parasurv.models.base import SurvivalModel, documented
from parasurv.models.families.semiparametric import SemiparametricFamily
from parasurv.runtime.types import Array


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
    limits = (
        *SemiparametricFamily.limits,
        *NOT_COX,
        *ONE_CAUSE,
        *ONLY_STEPS,
        *refusing(
            "{model} cannot have a frailty or a cure fraction: they multiply the hazard. Use a "
            "parametric family, or CoxPH with frailty(id).",
            *("frailty", "shared gamma", "shared other", "cure"),
        ),
        *refusing(
            "{model} has no likelihood, and so no score, Hessian or profile. Use Wald's intervals.",
            *("likelihood", "profile"),
        ),
    )

    def baseline_errors(
        self,
        spec: Specification,
        params: Array,
        robust: bool,
        clusters: Array | None,
        factor: float | Array,
        cov: Array,
    ) -> BaselineErrors:
        n, problem = len(spec.rows("The baseline")), spec.problem
        units = np.arange(n) if robust and clusters is None else clusters
        return additive_errors(problem, problem.from_user(params), units, factor)

    def jump_influence(self, spec: Specification, params: Array) -> Callable[[Array], Array]:
        return additive_influence(
            cast(AdditiveLoss, spec.problem.loss), spec.problem.from_user(params)
        )

    def pose(self, spec: Specification, moments: Moments) -> Problem:
        data = spec.rows("Fitting")
        scaling = Scaling.of(moments, centred=True)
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
        loss = cast(AdditiveLoss, spec.problem.loss)
        problem = spec.problem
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
        id: Any = None,
    ) -> None:
        self._from_arrays(endog, exog, weights, offset, strata, add_intercept, missing, id=id)
