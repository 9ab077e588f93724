"""Predict for the rows of one call: the code behind every kind of result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.columns import comes_from
from parasurv.data.dataset import Inputs
from parasurv.data.encoder import design_encoder
from parasurv.data.moments import shares_of
from parasurv.distributions.cohort import Cohort
from parasurv.formula.changes import Change
from parasurv.formula.encoder import Formula, rows_of, variables_of
from parasurv.prediction.cautions import (
    warn_of_horizon,
    warn_of_last_period,
    warn_of_short,
    warn_of_spells,
    warn_past_the_data,
)
from parasurv.prediction.frailties import with_frailty
from parasurv.prediction.hazard import Hazard, answers, blocks
from parasurv.prediction.history import History, spells_of
from parasurv.prediction.query import CURVES, Query, check_average, read_given
from parasurv.prediction.settings import with_values
from parasurv.prediction.subjects import first_rows, warn_of_held, why_not_set
from parasurv.runtime.errors import InputError, UnsupportedError, warn
from parasurv.runtime.types import Array


def _hazard_of(estimate: Estimate, inputs: Inputs, given: object, id: object) -> Hazard:
    """Encode new rows, or take the training rows where there is no `exog`."""
    spec, training = estimate.spec, None
    for name in (name for name, value in (("given", given), ("id", id)) if value is not None):
        spec.require(name)
    if comes_from(inputs.exog, "dask"):
        raise UnsupportedError(
            "This call cannot use a Dask frame. Only predict can, row by row, and not that of "
            "CompetingRisks. Pass a sample that fits in memory."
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
        training = spec.rows("Predicting without exog").uncut
        rows = rows_of(spec.schema, training, with_frame=False)
    if inputs.frailty is not None:
        rows = with_frailty(spec, rows, inputs.frailty, training is not None)
    start = read_given(given, rows, training, spec.has_unknown_unit)
    warn_past_the_data(estimate, rows, start)
    history = None if id is None else History.of(spec.schema, rows, training, id, start)
    hazard = Hazard(estimate, rows, start, history)
    is_plain = history is None and rows.timed is None
    for defect in sorted((hazard.lifetimes if is_plain else estimate.lifetimes(rows))._defects):
        warn(defect)
    return hazard


@dataclass(frozen=True, eq=False)
class Request:
    """The rows of one call, under one hazard or under each of several.

    Once they are the subjects of an average, `changes` has the terms that their later rows changed.
    """

    hazards: list[Hazard]
    is_training: bool
    is_conditional: bool
    changes: list[Change] | None = None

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

    def as_subjects(self) -> "Request":
        """Give the request for an average: over histories, or else over subjects' first rows."""
        if self.changes is not None:
            return self
        first = self.hazards[0]
        if first.history is not None:
            return replace(self, changes=[])
        if found := first_rows(self.hazards, self.is_training):
            return replace(self, hazards=found.hazards, changes=found.changes)
        warn_of_spells(self.spec, None if self.is_training else first.rows)
        return replace(self, changes=[])

    def with_frames(self) -> "Request":
        """Give training rows the frame of their variables, which they lack until it is needed."""
        hazards = []
        for hazard in self.hazards:
            spec, rows = hazard.estimate.spec, hazard.rows
            if rows.frame is None and isinstance(spec.schema.encoder, Formula):
                frame = rows_of(spec.schema, spec.rows("Setting a variable").uncut).frame
                rows = replace(rows, frame=frame)
            hazards.append(replace(hazard, rows=rows))
        return replace(self, hazards=hazards)

    def with_value(self, name: str, value: object) -> "Request":
        """Give the request for an average with one variable set in all rows."""
        request, hazards = self.as_subjects().with_frames(), []
        if reason := why_not_set(name, request.changes or []):
            raise UnsupportedError(reason)
        for hazard in request.hazards:
            spec, rows = hazard.estimate.spec, hazard.rows
            if name in variables_of(spec.schema):
                rows = with_values(spec.schema, rows, {name: value})
                if self.is_training and not rows.complete.all():
                    raise InputError(f"The formula has no value at {name} = {value!r}.")
            hazards.append(replace(hazard, rows=rows))
        return replace(request, hazards=hazards)

    def for_query(self, query: Query, average: bool) -> "Request":
        """Give the request with the right subjects for a query, followed for long enough."""
        request = self.as_subjects() if average else self
        if self.spec.schema.timing != "periods" or query.which not in CURVES:
            return request
        times = query.points[np.isfinite(query.points)]
        horizon = times.max(initial=0.0) + np.nanmax(request.hazards[0].given, initial=0.0)
        if horizon <= max(request.hazards[0].horizon, self.spec.sample.last_time):
            return request
        return replace(request, hazards=[replace(one, horizon=horizon) for one in request.hazards])

    def check_time(self, query: Query | None = None) -> None:
        """Refuse a question, or without one all of the lifetimes, that would not follow time."""
        for hazard in self.hazards:
            spec, formula = hazard.estimate.spec, hazard.estimate.spec.schema.encoder
            if spec.schema.timing and not isinstance(formula, Formula):
                raise UnsupportedError("A design cannot follow _t. Leave out transform=False.")
            if isinstance(formula, Formula) and formula.reads_stop and not self._stays(query):
                raise UnsupportedError(
                    "A term is made of the time at which its row stops, so a curve would freeze "
                    "that time. Write _t in its place, as in x:log(_t), and fit the rows uncut. Or "
                    "pass rows that are cut as the training rows were, with id=."
                )
            is_open = query is None or query.which in ("quantile", "median", "mean")
            if spec.schema.timing == "periods" and is_open and hazard.rows.timed:
                share = 0.999 if query is None or query.which == "mean" else query.points.max()
                warn_of_last_period(spec, hazard.lifetimes, share)

    def _stays(self, query: Query | None) -> bool:
        """Say whether the rows follow a history, or are each asked only about their own times."""
        first = self.hazards[0]
        if first.history is not None or query is None or query.which not in CURVES:
            return first.history is not None
        try:
            training = self.spec.rows("") if self.is_training else None
            start, stop = spells_of(self.spec.schema, first.rows, training)
        except InputError:
            return False
        if len(start) != len(first.rows.index):
            return False
        reach = first.given + query.points.max()
        return not ((first.given < start) | (reach > stop * (1 + 1e-9))).any()

    def check(self, query: Query, average: bool = False) -> None:
        """Refuse what cannot be answered, and warn of what the answer does not show."""
        first = self.hazards[0]
        if not query.is_joint:
            self.spec.require(query.which)
        if first.rows.frailty is not None and query.which == "linear":
            raise InputError("which='linear' is η, and does not take the argument frailty.")
        if first.history is not None and query.which == "linear":
            raise InputError("A history has no one η. Ask for which='survival', or leave out id.")
        if query.which != "linear":
            self.check_time(query)
        query.check_unit(self.spec)
        free = [hazard for hazard in self.hazards if hazard.estimate.spec.family.has_free_baseline]
        if free and not query.is_default:
            warn_of_horizon(free[0].estimate, free[0].rows, free[0].given, query)
        if average:
            warn_of_held(self.changes or [])
            if first.history is not None and not query.is_default:
                warn_of_short(first.history, query)

    def answer(self, query: Query, average: bool) -> Array:
        """Give a table with a row for each point, and a column for each subject or the cohort."""
        check_average(average)
        request = self.for_query(query, average)
        request.check(query, average)
        if average:
            return request._average(query)
        if not query.is_joint:
            return answers([request.hazards[0].lifetimes], query)
        table = np.full((len(query.points), len(request.known)), np.nan)
        table[:, request.known] = answers([one.lifetimes for one in request.known_hazards], query)
        return table

    def check_known(self) -> None:
        """Say which subjects an average leaves out."""
        if not self.known.any():
            raise InputError("There is no complete row to average over.")
        if count := np.count_nonzero(~self.known):
            noun = "subjects" if self.hazards[0].history else "rows"
            warn(f"The average leaves out {count:,} {noun} with missing values.")

    def _average(self, query: Query) -> Array:
        self.check_known()
        hazards = self.known_hazards
        if not (query.is_joint or query.which == "linear"):
            return query.ask(Cohort(hazards[0].lifetimes, hazards[0].weights))
        shares = shares_of(hazards[0].weights, int(self.known.sum()))
        parts = [
            answers([hazard.lifetimes for hazard in block], query) @ shares[mask]
            for mask, block in blocks(hazards, len(query.points))
        ]
        return np.minimum(np.sum(parts, axis=0), 1.0 if query.is_joint else np.inf)[:, None]

    def predict(self, query: Query, average: bool = False) -> pd.DataFrame | pd.Series | float:
        """Give the answer with its labels."""
        return query.shape(self.answer(query, average), None if average else self.index)


def reading(estimate: Estimate, which: str, transform: bool = True) -> Estimate:
    """Give the estimate that reads new rows as a question needs them.

    Without `transform` they come as a design. For η itself, `_t` is one of their columns.
    """
    spec, formula = estimate.spec, estimate.spec.schema.encoder
    if not isinstance(formula, Formula) or (
        transform and not (formula.is_timed and which == "linear")
    ):
        return estimate
    encoder = (
        formula.at_given_times()
        if transform
        else design_encoder(spec.schema, bool(formula.offsets))
    )
    schema = replace(spec.schema, encoder=encoder)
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
