"""Predict for the rows of one call: the code behind every kind of result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.columns import comes_from
from parasurv.data.dataset import Inputs, NewRows
from parasurv.data.encoder import design_encoder
from parasurv.data.moments import shares_of
from parasurv.distributions.cohort import Cohort
from parasurv.formula.encoder import Formula
from parasurv.prediction.cautions import warn_of_horizon, warn_of_spells, warn_past_the_data
from parasurv.prediction.frailties import with_frailty
from parasurv.prediction.hazard import Hazard, answers, blocks
from parasurv.prediction.history import History
from parasurv.prediction.query import Query, check_average, read_given
from parasurv.prediction.settings import training_rows, variables_of, with_values
from parasurv.runtime.errors import InputError, UnsupportedError, warn
from parasurv.runtime.types import Array


def _hazard_of(estimate: Estimate, inputs: Inputs, given: object, id: object) -> Hazard:
    """Encode new rows, or take the training rows where there is no `exog`."""
    spec, training = estimate.spec, None
    for name in (name for name, value in (("given", given), ("id", id)) if value is not None):
        spec.require(name)
    if comes_from(inputs.exog, "dask"):
        raise UnsupportedError(
            "Only the predict of one hazard, row by row, takes a Dask frame. Pass a sample."
        )
    if (
        inputs.exog is None
        and spec.counts is None
        and not (spec.schema.names or spec.schema.ancillary)
    ):
        inputs = replace(inputs, exog=pd.DataFrame(index=range(np.asarray(inputs.offset).size)))
    if inputs.exog is not None:
        rows = estimate.encode(inputs)
    elif inputs.further:
        raise InputError(f"{inputs.further[0]} describes the rows of exog. Pass exog too.")
    else:
        rows = NewRows.of(training := spec.rows("Predicting without exog"))
    if inputs.frailty is not None:
        rows = with_frailty(spec, rows, inputs.frailty, training is not None)
    start = read_given(given, rows, training, spec.has_unknown_unit)
    warn_past_the_data(estimate, rows, start)
    history = None if id is None else History.of(spec.schema, rows, training, id, start)
    hazard = Hazard(estimate, rows, start, history)
    for defect in sorted(
        (hazard.lifetimes if history is None else estimate.lifetimes(rows))._defects
    ):
        warn(defect)
    return hazard


@dataclass(frozen=True, eq=False)
class Request:
    """The rows of one call, under one hazard or under each of several."""

    hazards: list[Hazard]
    is_training: bool
    is_conditional: bool

    @classmethod
    def of(cls, estimate: Estimate, inputs: Inputs, given: object, id: object = None) -> "Request":
        """Read the rows for one hazard."""
        return cls.of_several([estimate], [inputs], given, id)

    @classmethod
    def of_several(
        cls, estimates: list[Estimate], inputs: list[Inputs], given: object, id: object = None
    ) -> "Request":
        """Read the same rows for each of several hazards."""
        hazards = [_hazard_of(*pair, given, id) for pair in zip(estimates, inputs)]
        is_training = inputs[0].exog is None and estimates[0].spec.counts is not None
        return cls(hazards, is_training, given is not None)

    @property
    def spec(self) -> Specification:
        """The first hazard's model. All have the same rows and response."""
        return self.hazards[0].estimate.spec

    @property
    def index(self) -> pd.Index:
        """The labels of the rows, or with histories those of the subjects."""
        return (self.hazards[0].history or self.hazards[0].rows).index

    @cached_property
    def known(self) -> Array:
        """Mark the subjects that every hazard can answer for."""
        return np.logical_and.reduce([hazard.lifetimes._is_known for hazard in self.hazards])

    @cached_property
    def known_hazards(self) -> list[Hazard]:
        """The hazards of those subjects."""
        return [hazard.take(self.known) for hazard in self.hazards]

    def with_value(self, name: str, value: object) -> "Request":
        """Give the request with one variable set in all rows. Training rows keep their weights."""
        hazards = []
        for hazard in self.hazards:
            spec, rows = hazard.estimate.spec, hazard.rows
            if name in variables_of(spec.schema):
                if self.is_training:
                    rows = replace(training_rows(spec, "by"), frailty=rows.frailty)
                rows = with_values(spec.schema, rows, {name: value})
                if self.is_training and not rows.complete.all():
                    raise InputError(f"The formula has no value at {name} = {value!r}.")
            hazards.append(replace(hazard, rows=replace(rows, weights=hazard.rows.weights)))
        return replace(self, hazards=hazards)

    def check(self, query: Query) -> None:
        """Refuse what cannot be answered, and warn of times that the model cannot know about."""
        first = self.hazards[0]
        if not query.is_joint:
            self.spec.require(query.which)
        if first.rows.frailty is not None and query.which == "linear":
            raise InputError("which='linear' is η, and does not take the argument frailty.")
        if first.history is not None and query.which == "linear":
            raise InputError("A history has no one η. Ask for which='survival', or leave out id.")
        query.check_unit(self.spec)
        free = [hazard for hazard in self.hazards if hazard.estimate.spec.family.has_free_baseline]
        if free and not query.is_default:
            warn_of_horizon(free[0].estimate, free[0].rows, free[0].given, query)

    def answer(self, query: Query, average: bool) -> Array:
        """Give a table with a row for each point, and a column for each subject or the cohort."""
        check_average(average)
        self.check(query)
        if average:
            return self._average(query)
        if not query.is_joint:
            return answers([self.hazards[0].lifetimes], query)
        table = np.full((len(query.points), len(self.known)), np.nan)
        table[:, self.known] = answers([hazard.lifetimes for hazard in self.known_hazards], query)
        return table

    def _average(self, query: Query) -> Array:
        first, known = self.hazards[0], self.known
        if not known.any():
            raise InputError("There is no complete row to average over.")
        if first.history is None:
            warn_of_spells(self.spec, None if self.is_training else first.rows)
        if not known.all():
            noun = "subjects" if first.history else "rows"
            warn(f"The average leaves out {np.count_nonzero(~known):,} {noun} with missing values.")
        hazards = self.known_hazards
        if not (query.is_joint or query.which == "linear"):
            return query.ask(Cohort(hazards[0].lifetimes, hazards[0].weights))
        shares = shares_of(hazards[0].weights, int(known.sum()))
        parts = [
            answers([hazard.lifetimes for hazard in block], query) @ shares[mask]
            for mask, block in blocks(hazards, len(query.points))
        ]
        return np.minimum(np.sum(parts, axis=0), 1.0 if query.is_joint else np.inf)[:, None]

    def predict(self, query: Query, average: bool = False) -> pd.DataFrame | pd.Series | float:
        """Give the answer with its labels."""
        return query.shape(self.answer(query, average), None if average else self.index)


def taking_designs(estimate: Estimate) -> Estimate:
    """Give the estimate for rows that come as a design, so that no formula is applied to them."""
    spec, formula = estimate.spec, estimate.spec.schema.encoder
    if not isinstance(formula, Formula):
        return estimate
    schema = replace(spec.schema, encoder=design_encoder(spec.schema, bool(formula.offsets)))
    return replace(estimate, spec=replace(spec, schema=schema), stored_laws=estimate.laws)


def predict(
    estimate: Estimate, inputs: Inputs, query: Query, given: Any, average: bool, id: object = None
) -> Any:
    """Predict for rows in memory, or lazily for a Dask frame."""
    check_average(average)
    exog: Any = getattr(estimate.spec.data, "frame", None) if inputs.exog is None else inputs.exog
    if not comes_from(exog, "dask"):
        return Request.of(estimate, inputs, given, id).predict(query, average)
    if id is not None:
        raise UnsupportedError("id= needs a subject's rows together in memory. Use exog.compute().")
    if average or np.ndim(given) or inputs.further or np.asarray(inputs.frailty).ndim:
        raise UnsupportedError(
            "With a Dask frame, average and arrays beside exog are not available, and given must "
            "be a number or a column's name. Take .mean() of the lazy answer."
        )
    estimate.spec.require(query.which)
    query.check_unit(estimate.spec)
    light = replace(estimate, spec=estimate.spec.without_rows(), stored_laws=estimate.laws)
    meta = query.shape(np.empty((len(query.points), 0)), exog._meta.index)
    return exog.map_partitions(
        _PartitionPredictor(light, replace(query, is_duration=False), given, inputs.frailty),
        meta=meta,
    )


class _PartitionPredictor:
    """What a worker needs to predict for a partition. Dask would look inside a dataclass."""

    def __init__(self, estimate: Estimate, query: Query, given: object, frailty: object) -> None:
        self.estimate, self.query, self.given, self.frailty = estimate, query, given, frailty

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame | pd.Series:
        return Request.of(self.estimate, Inputs(frame, frailty=self.frailty), self.given).predict(
            self.query
        )
