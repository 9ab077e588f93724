"""Correct the averaged predictions by the subjects' residuals, weighted by inverse chances."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.matrices import dense
from parasurv.data.pieces import period_end
from parasurv.data.subjects import landmark
from parasurv.data.ties import tie_margin
from parasurv.distributions.nonparametric.censoring import CensoringWeights
from parasurv.formula.chunk import columns_in
from parasurv.formula.encoder import Formula, variables_of
from parasurv.formula.reading import read_formula
from parasurv.inference.propensity import Propensity
from parasurv.prediction.effects.averages import Arm
from parasurv.prediction.effects.linear import Linear
from parasurv.prediction.gradients import gradient
from parasurv.prediction.query import Query
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows, concerning, listed, warn
from parasurv.runtime.types import Array

_DOT = re.compile(r"(?<![^\s~+\-*:(])\.(?![^\s+\-*:)^])")  # A dot that stands for columns.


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
    right = terms.strip().lstrip("~") if isinstance(terms, str) else ""
    if not right or "~" in right or _DOT.search(right):
        raise InputError(f"propensity must be terms such as 'age + sex', not {terms!r}.")
    frame = _columns(spec, right, rows)
    try:
        data, schema = _read(right, frame)
    except InputError:  # Among all the columns, the error can name the one that was meant.
        data, schema = _read(right, frame := _columns(spec, None, rows))
    if treatment in (used := variables_of(schema)):
        raise InputError(f"propensity predicts {treatment!r}, and cannot use it. Leave it out.")
    if outcomes := [name for name in _outcome_columns(spec.schema) if name in used]:
        raise InputError(
            f"propensity cannot use the outcome {listed(outcomes)}. Name only what was known "
            "before the treatment."
        )
    if len(data) < len(frame):
        is_lost = ~np.isin(np.arange(len(frame)), data.positions)
        names = [name for name in used if name in frame and frame[name][is_lost].isna().any()]
        raise InputError(
            f"propensity lacks a value of {listed(names or used)} in "
            f"{at_rows(is_lost, frame.index)}, which the fit used. Fill it in, or fit the model "
            "without those rows."
        )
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


def _read(terms: str, frame: pd.DataFrame) -> tuple[SurvivalData, Schema]:
    # A formula needs a response. The name sorts last, where an error lists the first columns.
    text, frame = f"Surv(zz_any_time) ~ {terms}", frame.assign(zz_any_time=1.0)
    with concerning("propensity"):
        return read_formula(text, frame, None, None, "drop", False, {}, baseline=True)


def _outcome_columns(schema: Schema) -> list[str]:
    """Name those that make up a part of the response alone: `exit - age` leaves age free."""
    if not isinstance(formula := schema.encoder, Formula) or formula.response is None:
        return []
    parts = (columns_in([one.code], formula.variables) for one in formula.response.columns.values())
    return [names[0] for names in parts if len(names) == 1]


def _columns(spec: Specification, terms: str | None, rows: Array) -> pd.DataFrame:
    """Give the columns that the terms may name, or all, as they were at the fit."""
    data = spec.rows("propensity").uncut
    if not isinstance(spec.schema.encoder, Formula):
        return pd.DataFrame(dense(data.exog[rows]), data.index[rows], spec.schema.names)
    named = [name for name in data.source.columns if terms is None or str(name) in terms]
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
        own = self._own(is_treated)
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
        _warn_of_follow_up(self.horizon(is_treated), query, "treated" if is_treated else "controls")
        values = predicted @ arm.shares + residuals.sum(axis=1)
        parts += arm.shares * (predicted - values[:, None]) + residuals
        parts += logit.influence(residuals * by_log_odds)
        return Linear(values, np.vstack(gradients), parts)

    def horizon(self, is_treated: bool) -> float:
        """Give the time from which censoring hides all of one arm's outcomes, or inf."""
        own = self._own(is_treated)
        stop = self.outcomes.stop[own]
        is_last = stop >= stop.max() * (1 - 1e-9)
        return np.inf if self.outcomes.has_ended[own][is_last].all() else float(stop.max())

    def _own(self, is_treated: bool) -> Array:
        return np.flatnonzero((self.logit.is_treated == is_treated) & (self.logit.weights > 0))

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


def _warn_of_follow_up(last: float, query: Query, whom: str) -> None:
    if query.points.max() > last * (1 + 1e-9):
        warn(
            f"None of the {whom} was followed beyond {last:g}, so later effects are not doubly "
            "robust, and may be biased. Ask for times up to that."
        )
