"""Cox's proportional hazards model."""

from typing import Any, ClassVar

import numpy as np

from parasurv.data.moments import Moments
from parasurv.design.sparse import standardised
from parasurv.distributions.law import Law
from parasurv.fitting.problem import Problem, Scaling
from parasurv.losses.anchors import Anchors
from parasurv.losses.cox import CoxLoss, CoxPoint
from parasurv.losses.risksets import RiskSets
from parasurv.models.core import documented
from parasurv.models.cox_baseline import Baseline
from parasurv.models.cox_diagnostics import Diagnostics
from parasurv.models.semiparametric import SemiparametricModel, sorted_rows
from parasurv.results.baseline import BaselineErrors
from parasurv.runtime.errors import check_choice
from parasurv.runtime.types import Array


@documented
class CoxPH(SemiparametricModel[CoxLoss]):
    """Proportional hazards with a free baseline: h = h₀(t)·exp(η). It has no intercept.

    Parameters
    ----------
    {arrays}
    strata : array_like, optional
        Each stratum has its own baseline.
    ties : {"efron", "breslow"}
        The treatment of tied event times.
    """

    _title = "Cox proportional hazards"
    _defaults: ClassVar[dict[str, Any]] = {"ties": "efron"}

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
        ties: str = "efron",
    ) -> None:
        self._from_arrays(endog, exog, weights, offset, strata, add_intercept, missing, ties=ties)

    def _settle(self, options: dict[str, Any]) -> dict[str, Any]:
        check_choice("ties", options["ties"], ("efron", "breslow"))
        return super()._settle(options)

    def _notes(self) -> list[str]:
        return [f"Ties: {self._settings['ties'].capitalize()}."]

    @property
    def _bic_size(self) -> float:
        return self._sample.events.sum()

    def _pose(self, moments: Moments) -> Problem:
        data = self._data
        sets = RiskSets.of(data, self._schema.n_strata)
        self._anchors = anchors = Anchors.of(data, moments, sets)
        scaling = Scaling.of(moments, centred=True).anchored(anchors, data.weights)
        design = standardised(anchors.applied(data.exog), sets.order, scaling.center, scaling.scale)
        origins = {
            j: (values[sets.order] - scaling.mean[j]) / scaling.scale[j]
            for j, values in zip(anchors.columns.tolist(), anchors.by_row)
        }
        efron = self._settings["ties"] == "efron"
        loss = CoxLoss(design, sets, *sorted_rows(data, sets.order), efron, origins)
        return Problem(loss, scaling, self._layout, None, np.zeros(loss.n_columns))

    def _point(self, params: Array, what: str) -> CoxPoint:
        self._rows(what)
        return self._training_loss.point(self._problem.from_user(params))

    def _baseline(self, params: Array) -> Baseline:
        point = self._point(params, "The baseline")
        return Baseline(point, self._problem.scaling, self._anchors, params)

    def _laws(self, params: Array) -> list[Law]:
        return self._baseline(params).laws()

    def _baseline_errors(
        self, params: Array, robust: bool, clusters: Array | None, correction: float
    ) -> BaselineErrors:
        return self._baseline(params).errors(robust, clusters, correction)

    def _accumulated(self, result: Any) -> Array:
        point = self._point(result._values, "Computing residuals")
        with np.errstate(over="ignore"):  # Nothing holds down the risk of a row without weight.
            return self._in_data_order(point.row_sums(point.jumps, weighted=False))

    def _diagnostics(self, params: Array, what: str) -> Diagnostics:
        point = self._point(params, what)
        return Diagnostics(params, point, self._problem.scaling.scale, self._data, self._schema)
