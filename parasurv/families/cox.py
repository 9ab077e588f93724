"""Cox's proportional hazards model."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from parasurv.core.family import Family, Specification
from parasurv.core.problem import Problem, Scaling
from parasurv.core.wording import Wording
from parasurv.data.moments import Moments
from parasurv.design.sparse import standardised
from parasurv.distributions.baseline import BaselineErrors
from parasurv.distributions.law import Law
from parasurv.families.semiparametric import SemiparametricFamily
from parasurv.inference.baseline import Baseline
from parasurv.losses.anchors import Anchors
from parasurv.losses.cox import CoxLoss, CoxPoint
from parasurv.losses.risksets import RiskSets
from parasurv.models.base import SurvivalModel, documented
from parasurv.runtime.errors import check_choice
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class CoxFamily(SemiparametricFamily):
    """h = h₀(t)·exp(η), by the partial likelihood."""

    ties: str = "efron"

    wording = replace(Wording.proportional("Cox"), criterion="Partial log-likelihood")

    def settled(self, spec: Specification) -> Family:
        check_choice("ties", self.ties, ("efron", "breslow"))
        return super().settled(spec)

    def notes(self) -> list[str]:
        return [f"Ties: {self.ties.capitalize()}."]

    def bic_size(self, spec: Specification) -> float:
        return spec.sample.events.sum()

    def why_other_likelihood(self, spec: Specification, other: Specification) -> str:
        is_same = spec.has_strata_of(other) and self.options == other.family.options
        return "" if is_same else "they are partial likelihoods with different strata or ties."

    def why_no_margin(self, which: str) -> str:
        if which in ("median", "mean"):
            return f"A Cox model's {which} has no derivative. Use which='survival' or 'rmst'."
        return ""

    def pose(self, spec: Specification, moments: Moments) -> Problem:
        data = spec.rows("Fitting")
        sets = RiskSets.of(data, spec.schema.n_strata)
        anchors = Anchors.of(data, moments, sets)
        scaling = Scaling.of(moments, centred=True).anchored(anchors, data.weights)
        design = standardised(anchors.applied(data.exog), sets.order, scaling.center, scaling.scale)
        origins = {
            j: (values[sets.order] - scaling.mean[j]) / scaling.scale[j]
            for j, values in zip(anchors.columns.tolist(), anchors.by_row)
        }
        loss = CoxLoss(
            design, sets, *sets.sorted_rows(data), self.ties == "efron", anchors, origins
        )
        return Problem(loss, scaling, spec.layout, None, np.zeros(loss.n_columns))

    def risk_sets(self, spec: Specification, params: Array, what: str) -> CoxPoint:
        spec.rows(what)
        return cast(CoxLoss, spec.problem.loss).point(spec.problem.from_user(params))

    def _baseline(self, spec: Specification, params: Array) -> Baseline:
        return Baseline(self.risk_sets(spec, params, "The baseline"), spec.problem.scaling, params)

    def laws(self, spec: Specification, params: Array) -> list[Law]:
        return self._baseline(spec, params).laws()

    def baseline_errors(
        self,
        spec: Specification,
        params: Array,
        robust: bool,
        clusters: Array | None,
        factor: float,
    ) -> BaselineErrors:
        return self._baseline(spec, params).errors(robust, clusters, factor)

    def accumulated(self, spec: Specification, params: Array) -> Array:
        point = self.risk_sets(spec, params, "Computing residuals")
        with np.errstate(over="ignore"):  # Nothing holds down the risk of a row without weight.
            return point.loss.sets.unsorted(point.row_sums(point.jumps, weighted=False))


@documented
class CoxPH(SurvivalModel):
    """Proportional hazards with a free baseline: h = h₀(t)·exp(η). It has no intercept.

    Parameters
    ----------
    {arrays}
    strata : array_like, optional
        Each stratum has its own baseline.
    ties : {"efron", "breslow"}
        The treatment of tied event times.
    """

    _family = CoxFamily()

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
