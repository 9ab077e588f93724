"""Correct the averaged predictions by the subjects' residuals, weighted by inverse chances."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.dataset import SurvivalData
from parasurv.data.matrices import dense
from parasurv.data.pieces import period_end
from parasurv.data.subjects import landmark
from parasurv.data.ties import tie_margin
from parasurv.distributions.nonparametric.censoring import CensoringWeights
from parasurv.formula.encoder import Formula, variables_of
from parasurv.formula.reading import read_formula
from parasurv.inference.propensity import Propensity
from parasurv.prediction.effects.averages import Arm
from parasurv.prediction.effects.linear import Linear
from parasurv.prediction.gradients import gradient
from parasurv.prediction.query import Query
from parasurv.runtime.errors import InputError, UnsupportedError, concerning, warn
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Outcomes:
    """When each subject's first spell stopped, and whether by any event, or by the one asked."""

    stop: Array
    has_ended: Array
    has_event: Array

    @classmethod
    def of(cls, specs: list[Specification], rows: Array, query: Query) -> "Outcomes":
        """Follow the training subjects that begin in these `rows`, under all the hazards."""
        _check_periods(specs[0], query)
        events, has_ended = [], np.zeros(len(rows), bool)
        for spec in specs:
            data = spec.rows("propensity").outcomes
            firsts, surv = landmark(data.surv, data.subjects, np.zeros(()))
            order = np.argsort(firsts)
            surv = surv[order[np.searchsorted(firsts, rows, sorter=order)]]
            events.append(surv.event == 1)
            has_ended |= surv._has_any_event > 0
        if query.is_joint:
            return cls(
                surv.stop, has_ended, has_ended if query.cause is None else events[query.cause]
            )
        return cls(surv.stop, has_ended, events[0])

    def observed(self, which: str, t: float) -> Array:
        """Give what each subject shows of the curve at t, if its outcome is known by then."""
        if which == "rmst":
            return np.minimum(self.stop, t)
        has_failed = self.has_event & (self.stop <= t + tie_margin(np.asarray(t), self.stop.mean()))
        return 1.0 * (~has_failed if which == "survival" else has_failed)


def _check_periods(spec: Specification, query: Query) -> None:
    if (width := spec.sample.width) and (
        query.which == "rmst" or not np.allclose(period_end(query.points, width), query.points)
    ):
        raise UnsupportedError(
            "Grouped times show who has left only at the ends of periods, so propensity cannot "
            "serve other times, or the restricted mean. Ask for a chance at such an end."
        )


def confounders(spec: Specification, terms: object, rows: Array, treatment: str) -> Array:
    """Give the logit's design, for the training subjects that begin in these `rows`."""
    if not isinstance(terms, str) or "~" in terms.strip().lstrip("~"):
        raise InputError(f"propensity must be terms such as 'age + sex', not {terms!r}.")
    frame = _columns(spec, spec.rows("propensity").uncut, terms, rows).assign(_any_time=1.0)
    text = "Surv(_any_time) ~ " + terms.strip().lstrip("~")
    with concerning("propensity"):
        data, schema = read_formula(text, frame, None, None, "raise", False, {}, baseline=True)
    if treatment in variables_of(schema):
        raise InputError(f"propensity predicts {treatment!r}, and cannot use it. Leave it out.")
    if (
        schema.strata
        or schema.has_clusters
        or schema.has_groups
        or schema.timing
        or data.offset.any()
    ):
        raise InputError(
            "propensity takes no strata, cluster, frailty, offset or _t. Write groups as C(g)."
        )
    return dense(data.exog)


def _columns(spec: Specification, data: SurvivalData, terms: str, rows: Array) -> pd.DataFrame:
    if not isinstance(spec.schema.encoder, Formula):
        return pd.DataFrame(dense(data.exog[rows]), data.index[rows], spec.schema.names)
    named = [name for name in data.source.columns if str(name) in terms]
    return data.source[named].iloc[data.positions[rows]]


@dataclass(frozen=True, eq=False)
class Correction:
    """What makes the averages doubly robust, over all subjects or only `of_treated`."""

    logit: Propensity
    outcomes: Outcomes
    of_treated: bool

    def average(self, arm: Arm, query: Query, is_treated: bool) -> Linear:
        """Give one arm's mean prediction plus its weighted residuals, with all that moves those."""
        logit, outcomes = self.logit, self.outcomes
        own = np.flatnonzero((logit.is_treated == is_treated) & (logit.weights > 0))
        factors, by_log_odds = self._inverse_chances(own, is_treated)
        censoring = CensoringWeights.of(
            outcomes.stop[own], outcomes.has_ended[own], logit.weights[own], inclusive=True
        )
        predicted = arm.table(query)
        residuals, parts, gradients = np.zeros(predicted.shape), np.zeros(predicted.shape), []
        for k, t in enumerate(query.points):
            weights = np.zeros(len(arm.shares))
            weights[own] = factors * censoring.at(t)
            residuals[k] = weights * (outcomes.observed(query.which, t) - predicted[k])
            parts[k, own] = censoring.influence(t, residuals[k, own])
            at = replace(query, points=query.points[[k]])
            gradients.append(gradient(arm.hazards, arm.sampling.errors, at, arm.shares - weights))
        _warn_of_follow_up(censoring, query, "treated" if is_treated else "controls")
        values = predicted @ arm.shares + residuals.sum(axis=1)
        parts += arm.shares * (predicted - values[:, None]) + residuals
        parts += logit.influence(residuals * by_log_odds)
        return Linear(values, np.vstack(gradients), parts)

    def _inverse_chances(self, own: Array, is_treated: bool) -> tuple[Array, Array]:
        """Weigh one arm's subjects up to the target, and differentiate the logs by the log odds."""
        logit = self.logit
        sign = -1 if is_treated else 1
        odds = np.exp(sign * logit.log_odds[own])
        if not self.of_treated:
            shares = logit.weights[own] / logit.weights.sum()
            return shares * (1 + odds), logit.chances - is_treated
        shares = logit.weights[own] / (logit.weights @ logit.is_treated)
        return (shares if is_treated else shares * odds), np.array(1.0 - is_treated)


def _warn_of_follow_up(censoring: CensoringWeights, query: Query, whom: str) -> None:
    last = censoring.times[-1]
    if query.points.max() > last * (1 + 1e-9) and censoring.censored[-1] > 0:
        warn(
            f"None of the {whom} was followed beyond {last:g}, so later effects are not doubly "
            "robust, and may be biased. Ask for times up to that."
        )
