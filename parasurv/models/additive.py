"""Lin and Ying's additive hazards model."""

from typing import Any

import numpy as np

from parasurv.data.moments import Moments
from parasurv.design.sparse import standardised
from parasurv.distributions.law import Law
from parasurv.distributions.steps import AdditiveLaw
from parasurv.fitting.problem import Problem, Scaling
from parasurv.losses.additive import AdditiveLoss
from parasurv.losses.risksets import RiskSets
from parasurv.models.core import documented
from parasurv.models.semiparametric import SemiparametricModel, sorted_rows
from parasurv.runtime.types import Array


@documented
class AdditiveHazards(SemiparametricModel[AdditiveLoss]):
    """Excess hazards over a free baseline: h = h₀(t) + Xβ + offset (Lin and Ying, 1994).

    It has no intercept and no likelihood. Its standard errors are Lin and Ying's sandwich.

    Parameters
    ----------
    {arrays}
    strata : array_like, optional
        Each stratum has its own baseline.
    """

    _title = "Additive hazards (Lin and Ying)"
    _meaning = "A positive coefficient means a higher hazard: excess events per unit of time."
    _effect = None
    _has_likelihood = False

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

    def _pose(self, moments: Moments) -> Problem:
        data, scaling = self._data, Scaling.of(moments, centred=True)
        sets = RiskSets.of(data, self._schema.n_strata)
        design = standardised(data.exog, sets.order, scaling.center, scaling.scale)
        loss = AdditiveLoss(design, sets, *sorted_rows(data, sets.order))
        return Problem(loss, scaling, self._layout, None, np.zeros(loss.n_columns))

    def _model_middle(self, columns: Array) -> Array:
        return self._training_loss.event_variance.border(columns, columns, np.float64)

    def _path_deviances(self, params: Array, losses: Array) -> Array:
        """Give κ·(βᵀDβ − 2βᵀd), with κ = dᵀB⁻¹d / dᵀD⁻¹d over the columns that ever enter."""
        loss = self._training_loss
        columns = np.flatnonzero(params.any(axis=0))
        null = loss.evaluate(np.zeros(loss.n_columns), columns)
        d = null.gradient * loss.total_weight
        big_d = loss.curvature(null).border(columns, columns, np.float64) * loss.total_weight
        over = d @ np.linalg.pinv(self._model_middle(columns), 1e-10, hermitian=True) @ d
        under = d @ np.linalg.pinv(big_d, 1e-10, hermitian=True) @ d
        kappa = over / under if under else 0.0
        return kappa * 2 * loss.total_weight * (losses - null.value)

    def _laws(self, params: Array) -> list[Law]:
        loss, problem = self._training_loss, self._problem
        means = loss.means(loss.linear(problem.from_user(params))) + problem.scaling.center @ params
        observed = loss.lengths > 0
        times, jumps = loss.sets.times, loss.jumps
        return [
            AdditiveLaw(times[span], jumps[span], means[span], observed[span])
            for span in self._strata_spans()
        ]

    def _accumulated(self, result: Any) -> Array:
        loss = self._training_loss
        eta = loss.linear(self._problem.from_user(result._values))
        return self._in_data_order(loss.expected(eta))
