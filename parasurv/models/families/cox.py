"""Cox's proportional hazards model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from parasurv.core.family import Family, Specification
from parasurv.core.problem import Problem, Scaling
from parasurv.core.support import NOT_COX, ONE_CAUSE, refusing
from parasurv.core.wording import Wording
from parasurv.data.dataset import SurvivalData
from parasurv.data.moments import Moments
from parasurv.data.timed import Timed, time_averages
from parasurv.distributions.baseline import BaselineErrors
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.law import Law
from parasurv.distributions.steps import CoxLaw
from parasurv.formula.encoder import timed_terms
from parasurv.inference.baseline import Baseline
from parasurv.losses.coordinates import Coordinates
from parasurv.losses.cox.anchors import Anchors
from parasurv.losses.cox.partial import CoxLoss, CoxPoint
from parasurv.losses.cox.risksets import RiskSets
from parasurv.losses.cox.timed import TimedCoxLoss
from parasurv.losses.design.base import Design
from parasurv.losses.design.sparse import standardised
from parasurv.mixing.cox import FrailCoxLoss, FrailPoint
from parasurv.mixing.steps import FrailCoxLaw, at_unit_frailty
from parasurv.models.base import SurvivalModel, documented
from parasurv.models.families.mixed import simpler_problems
from parasurv.models.families.semiparametric import SemiparametricFamily
from parasurv.runtime.errors import check_choice
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class CoxFamily(SemiparametricFamily):
    """h = h₀(t)·exp(η), by the partial likelihood."""

    ties: str = "efron"

    wording = replace(Wording.proportional("Cox"), criterion="Partial log-likelihood")
    limits = (
        *SemiparametricFamily.limits,
        *ONE_CAUSE,
        *refusing(
            "{model} takes only a shared gamma frailty, as frailty(g) gives it, or one for "
            "subjects named by id= who are all followed from time 0: with a free baseline the "
            "others are barely identified. Use PiecewiseExponential or RoystonParmar.",
            *("frailty", "shared other", "cure"),
        ),
        *refusing(
            "A smooth function of _t cannot go with a frailty, firth=True, fit_debiased or "
            "selection_frequencies. Use steps, as in x:cut(_t, c(0, 90, Inf)).",
            *("shared gamma", "firth", "fit_debiased"),
            beside=["smooth time"],
        ),
        *refusing(NOT_COX[0].reason, "firth", beside=["shared gamma"]),
    )

    def settled(self, spec: Specification) -> Family:
        check_choice("ties", self.ties, ("efron", "breslow"))
        return super().settled(spec)

    def notes(self) -> list[str]:
        integrated = "The likelihood integrates over the frailties. Plain errors hold theta fixed."
        return [f"Ties: {self.ties.capitalize()}.", integrated if self.frailty else ""]

    def bic_size(self, spec: Specification) -> float:
        return spec.sample.events.sum()

    def why_other_likelihood(self, spec: Specification, other: Specification) -> str:
        is_same = spec.has_strata_of(other) and self.ties == other.family.options.get("ties")
        return "" if is_same else "they are partial likelihoods with different strata or ties."

    def pose(self, spec: Specification, moments: Moments) -> Problem:
        data = spec.rows("Fitting")
        if self.frailty and data.groups is not None:
            (simpler,) = simpler_problems(spec, moments)
            plain = simpler.problem
            coordinates = Coordinates.plain(0).extended(1, self.frailty.power)
            frail = FrailCoxLoss(cast(CoxLoss, plain.loss), data.groups)
            start = np.r_[0.7, plain.start]
            return Problem(frail, plain.scaling, spec.layout, coordinates, start, None, (simpler,))
        sets = RiskSets.of(data, spec.schema.n_strata)
        if spec.schema.timing == "events" and (timed := timed_terms(spec.schema, data)):
            return self._pose_in_time(spec, moments, sets, timed.take(sets.order))
        anchors = Anchors.of(data, moments, self.reach(data, sets))
        scaling = Scaling.of(moments, centred=True).anchored(anchors, data.shares)
        design = standardised(anchors.applied(data.exog), sets.order, scaling.center, scaling.scale)
        origins = {
            j: (values[sets.order] - scaling.mean[j]) / scaling.scale[j]
            for j, values in zip(anchors.columns.tolist(), anchors.by_row)
        }
        loss = self.loss(data, design, sets, anchors, origins)
        return Problem(loss, scaling, spec.layout, None, np.zeros(loss.n_columns))

    def _pose_in_time(
        self, spec: Specification, moments: Moments, sets: RiskSets, timed: Timed
    ) -> Problem:
        """Build the loss of sorted rows, some of whose columns are read at each event time."""
        data, places = spec.rows("Fitting"), timed.places
        surv, shares = data.surv[sets.order], data.shares[sets.order] / data.total_weight
        start = np.zeros(len(data)) if surv.start is None else surv.start
        grid = np.unique(surv.stop[(surv.event == 1) & (data.weights[sets.order] > 0)])
        averages, products = time_averages(timed, start, surv.stop, shares, grid)
        mean, sd = moments.mean.copy(), moments.sd.copy()
        mean[places] = means = averages @ shares
        covariances = products - np.outer(means, means)
        variances = covariances.diagonal()
        sd[places] = np.sqrt(np.where(variances > 1e-14 * means**2, variances, 0.0))
        scaling = Scaling.of(Moments(mean, sd), centred=True)
        design = standardised(data.exog, sets.order, scaling.center, scaling.scale)
        plain = self.loss(data, design, sets, Anchors.none(data, sets), {})
        units = scaling.scale[places]
        moved = (averages - means[:, None]) / units[:, None], covariances / np.outer(units, units)
        loss = TimedCoxLoss(plain, timed, scaling.center, scaling.scale, *moved)
        return Problem(loss, scaling, spec.layout, None, np.zeros(loss.n_columns))

    def reach(self, data: SurvivalData, sets: RiskSets) -> RiskSets:
        """Say in which risk sets each row has any part."""
        return sets

    def loss(
        self,
        data: SurvivalData,
        design: Design,
        sets: RiskSets,
        anchors: Anchors,
        origins: dict[int, Array],
    ) -> CoxLoss:
        """Give the loss over the sorted rows."""
        efron = self.ties == "efron"
        return CoxLoss(design, sets, *sets.sorted_rows(data), efron, anchors, origins)

    def _frail_point(self, spec: Specification, params: Array, what: str) -> FrailPoint:
        spec.rows(what)
        return cast(FrailCoxLoss, spec.problem.loss).point(spec.problem.from_user(params))

    def risk_sets(self, spec: Specification, params: Array, what: str) -> CoxPoint:
        if self.frailty:
            return self._frail_point(spec, params, what).cox
        spec.rows(what)
        return cast(CoxLoss | TimedCoxLoss, spec.problem.loss).point(spec.problem.from_user(params))

    def _baseline(self, spec: Specification, params: Array) -> Baseline:
        point = self.risk_sets(spec, params, "The baseline")
        is_timed = spec.schema.timing == "events"
        return Baseline(point, spec.problem.scaling, params[spec.layout.coefficients], is_timed)

    def laws(self, spec: Specification, params: Array) -> list[Law]:
        laws = self._baseline(spec, params).laws()
        theta = float(np.exp(params[-1])) if self.frailty else 0.0
        return [FrailCoxLaw(law, theta) if theta else law for law in laws]

    def given_frailty(self, lifetimes: Distribution, values: Array, logs: Array) -> Distribution:
        return replace(at_unit_frailty(lifetimes), _eta=lifetimes._eta + logs)

    def unmixed(self, lifetimes: Distribution, values: Array) -> Distribution:
        return at_unit_frailty(lifetimes)

    def along_histories(
        self, pieces: Distribution, values: Array, before: Array, logs: Array | None
    ) -> Distribution:
        # The survivors' frailty is gamma too, with a lower mean.
        if not (theta := float(np.exp(np.nanmax(values, initial=-np.inf)))):
            return pieces
        laws: list[Law] = [
            FrailCoxLaw(cast(CoxLaw, law), theta, is_aged=True) for law in pieces._laws
        ]
        return replace(pieces, _laws=laws, _eta=pieces._eta - np.log1p(theta * before))

    def frailties(self, spec: Specification, params: Array) -> pd.Series:
        point = self._frail_point(spec, params, "frailties")
        labels = spec.rows("frailties").group_labels
        assert labels is not None
        return pd.Series(np.exp(point.w), labels[point.loss.groups.labels], name="frailty")

    def baseline_errors(
        self,
        spec: Specification,
        params: Array,
        robust: bool,
        clusters: Array | None,
        factor: float | Array,
        cov: Array,
    ) -> BaselineErrors:
        baseline = self._baseline(spec, params)
        if self.frailty:
            return baseline.frail_errors(self._frail_point(spec, params, "The baseline"), cov)
        return baseline.errors(robust, clusters, factor)

    def jump_influence(self, spec: Specification, params: Array) -> Callable[[Array], Array]:
        baseline = self._baseline(spec, params)
        if self.frailty:
            return partial(baseline.frail_influence, self._frail_point(spec, params, "Influence"))
        return baseline.influence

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
        frailty: str | None = None,
        shared: Any = None,
        id: Any = None,
    ) -> None:
        arrays = endog, exog, weights, offset, strata, add_intercept, missing
        self._from_arrays(*arrays, id=id, ties=ties, frailty=frailty, shared=shared)
