"""Cox's model, its baseline and its diagnostics."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from parasurv.data.surv import Surv
from parasurv.distributions.law import Law
from parasurv.distributions.steps import CoxLaw
from parasurv.losses.cox import CoxLoss, CoxPoint
from parasurv.losses.design import Design
from parasurv.losses.risksets import RiskSets
from parasurv.metrics._curves import kaplan_meier
from parasurv.models.core import documented
from parasurv.models.cox_errors import baseline_errors
from parasurv.models.semiparametric import SemiparametricModel
from parasurv.results.baseline import BaselineErrors
from parasurv.runtime.errors import InputError, check_choice
from parasurv.runtime.types import Array
from parasurv.special.ties import rank_times


@documented
class CoxPH(SemiparametricModel):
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

    def _settle(self, **options: Any) -> dict[str, Any]:
        check_choice("ties", options["ties"], ("efron", "breslow"))
        return super()._settle(**options)

    def _notes(self) -> list[str]:
        return [f"Ties: {self._settings['ties'].capitalize()}."]

    @property
    def _bic_size(self) -> float:
        return self._sample.events.sum()

    def _risk_loss(self, design: Design, sets: RiskSets, *columns: Array) -> CoxLoss:
        return CoxLoss(design, sets, *columns, efron=self._settings["ties"] == "efron")  # type: ignore

    def _held_out_loss(self, trained: Any, test: Any) -> Callable[[Array], float]:
        # Verweij and van Houwelingen: what the held-out rows add to the partial likelihood.
        whole, part = self._problem, trained._problem
        return lambda x: (
            whole.loss.value(whole.from_user(part.to_user(x))) * whole.loss.total_weight
            - part.loss.value(x) * part.loss.total_weight
        )

    def _point(self, params: Array, what: str) -> CoxPoint:
        self._rows(what)
        return self._problem.loss.point(self._problem.from_user(params))  # type: ignore

    def _laws(self, params: Array) -> list[Law]:
        point = self._point(params, "The baseline")
        loss, level = point.loss, point.level.item() + self._problem.scaling.center @ params
        jumps, has_events = loss.by_time(point.jumps), loss.mass > 0
        return [
            CoxLaw(loss.sets.times[span][has_events[span]], jumps[span][has_events[span]], level)
            for span in self._strata_spans()
        ]

    def _baseline_errors(self, params: Array, *sandwich: Any) -> BaselineErrors:
        point = self._point(params, "The baseline")
        return baseline_errors(point, self._problem.scaling, *sandwich)

    def _accumulated(self, result: Any) -> Array:
        point = self._point(result._values, "Computing residuals")
        return self._in_data_order(point.relative * point.exposure)

    def _schoenfeld(self, params: Array) -> pd.DataFrame:  # type: ignore[override]
        point, data = self._point(params, "Computing residuals"), self._data
        loss, design = point.loss, point.loss.design
        events = np.flatnonzero(loss.events)
        events = events[np.argsort(loss.order[events])]
        parts = [
            point.surprise(design.take(b))[:, events]
            for b in design.batches(np.arange(len(params)))
        ]
        values = np.vstack([np.empty((0, len(events))), *parts]).T * self._problem.scaling.scale
        return pd.DataFrame(values, data.index[loss.order[events]], self._names)

    def _drift(self, params: Array) -> tuple[Array, Array, Array]:
        """Give the score and the variance of a drift in each coefficient, and the information."""
        point, surv, columns = (
            self._point(params, "test_ph"),
            self._data.surv,
            np.arange(len(params)),
        )
        if not len(columns):
            raise InputError(
                "The model has no covariates whose hazards could be out of proportion."
            )
        loss = point.loss
        both = surv.stop if surv.start is None else np.r_[surv.stop, surv.start]
        times, ranks, _ = rank_times(both)
        stop, start = np.split(times[ranks], [len(surv)])
        tied = Surv(start, stop, surv.event) if len(start) else Surv(stop, surv.event)
        curve = kaplan_meier(tied, np.ones(len(surv)))
        clock = 1 - curve(loss.sets.times, "left")
        clock -= clock[loss.sets.last] @ loss.events / loss.events.sum()
        weights = clock[loss.sets.last] * loss.deaths
        score = np.concatenate(
            [point.surprise(loss.design.take(b)) @ weights for b in loss.design.batches(columns)]
        )
        plain, mixed, drifting = (
            point.curvature(clock[loss.term_time] ** power).border(columns, columns, np.float64)
            for power in range(3)
        )
        return score, drifting - mixed @ np.linalg.solve(plain, mixed), plain

    def _test_ph(self, params: Array) -> pd.DataFrame:  # type: ignore[override]
        score, variance, _ = self._drift(params)
        rows = {}
        for term, own in (
            self._schema.term_columns() | {"GLOBAL": list(range(len(score)))}
        ).items():
            inverse = np.linalg.pinv(variance[np.ix_(own, own)], hermitian=True)
            statistic = score[own] @ inverse @ score[own]
            rows[term] = statistic, len(own), special.chdtrc(len(own), statistic)
        return pd.DataFrame(rows.values(), list(rows), ["statistic", "df", "pvalue"])

    def _scaled_schoenfeld(self, params: Array, column: str | None) -> pd.Series:  # type: ignore
        score, variance, information = self._drift(params)
        j = (
            (score**2 / variance.diagonal()).argmax()
            if column is None
            else self._names.get_loc(column)
        )
        scale, data = self._problem.scaling.scale, self._data
        row = np.linalg.inv(information)[j] / (scale * scale[j])
        values = params[j] + self._bic_size * self._schoenfeld(params).to_numpy() @ row
        times = data.surv.stop[(data.surv.event == 1) & (data.weights > 0)]
        return pd.Series(values, times, name=self._names[j])
