"""Predict for the rows of one call: the code behind every kind of result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.data.columns import comes_from
from parasurv.data.dataset import Inputs, NewRows
from parasurv.data.encoder import design_encoder
from parasurv.distributions.censoring import censoring_rate
from parasurv.distributions.cohort import Cohort
from parasurv.distributions.frozen import Distribution
from parasurv.formula.encoder import Formula
from parasurv.prediction.cautions import warn_of_horizon, warn_of_spells, warn_past_the_data
from parasurv.prediction.frailties import groups_of, shared_draws, with_frailty
from parasurv.prediction.history import History
from parasurv.prediction.query import Query, check_average, read_given
from parasurv.runtime.errors import InputError, UnsupportedError, check_count, check_number, warn
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Request:
    """Encoded rows, with the time that each has survived, under some parameters."""

    estimate: Estimate
    rows: NewRows
    given: Array
    is_training: bool
    is_conditional: bool
    history: History | None = None

    @classmethod
    def of(cls, estimate: Estimate, inputs: Inputs, given: object, id: object = None) -> "Request":
        """Encode new rows, or take the training rows where there is no `exog`."""
        spec, training = estimate.spec, None
        for name in (name for name, value in (("given", given), ("id", id)) if value is not None):
            spec.family.check_request(name)
        if comes_from(inputs.exog, "dask"):
            raise UnsupportedError("Only predict, row by row, takes a Dask frame. Pass a sample.")
        if (
            inputs.exog is None
            and spec.counts is None
            and not (spec.schema.names or spec.schema.side)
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
        if (
            id is not None
            and spec.schema.has_groups
            and (rows.frailty is None or not estimate.laws[0].is_smooth)
        ):
            raise UnsupportedError(
                "With a shared frailty, id= needs a parametric family and frailty=, since the "
                "population's hazard then depends on the whole history. Pass frailty=1, say."
            )
        start = read_given(given, rows, training, spec.has_unknown_unit)
        warn_past_the_data(estimate, rows, start)
        history = None if id is None else History.of(spec.schema, rows, training, id, start)
        request = cls(estimate, rows, start, training is not None, given is not None, history)
        by_row = request.lifetimes if history is None else estimate.lifetimes(rows)
        for defect in sorted(by_row._defects):
            warn(defect)
        return request

    @cached_property
    def lifetimes(self) -> Distribution:
        """The distribution of every row, or of every subject with a history."""
        if self.history is None:
            lifetimes = self.estimate.lifetimes(self.rows, self.given)
        else:
            lifetimes = self.history.law(self.estimate, self.rows).lifetimes()
        return replace(lifetimes, _has_unknown_unit=self.estimate.spec.has_unknown_unit)

    @property
    def index(self) -> pd.Index:
        """The labels of the `lifetimes`."""
        return (self.history or self.rows).index

    @property
    def weights(self) -> Array | None:
        """The weight of each of the `lifetimes` in an average, if those differ."""
        weights, history = self.rows.weights, self.history
        if weights is None or history is None:
            return weights
        return weights[history.order[np.diff(history.owners, prepend=-1) != 0]]

    def check(self, query: Query) -> None:
        """Warn of times in an unknown unit, or beyond those that the baseline knows."""
        query.check_unit(self.estimate.spec)
        if not query.is_default:
            warn_of_horizon(self.estimate, self.rows, self.given, query)

    def answer(self, query: Query, average: bool) -> Array:
        """Give a table with a row for each point, and a column for each row or for the cohort."""
        self.estimate.spec.family.check_request(query.which)
        lifetimes = self.lifetimes
        if self.rows.frailty is not None and query.which == "linear":
            raise InputError("which='linear' is η, and does not take the argument frailty.")
        if self.history is not None and query.which == "linear":
            raise InputError("A history has no one η. Ask for which='survival', or leave out id.")
        self.check(query)
        if not average:
            return lifetimes._eta[None] if query.which == "linear" else query.ask(lifetimes)
        known = lifetimes._is_known
        if not known.any():
            raise InputError("There is no complete row to average over.")
        if self.history is None:
            warn_of_spells(self.estimate.spec, None if self.is_training else self.rows)
        if not known.all():
            count = np.count_nonzero(~known)
            noun = "subjects" if self.history else "rows"
            warn(f"The average leaves out {count:,} {noun} with missing values.")
            lifetimes = lifetimes._take(known)
        weights = None if self.weights is None else self.weights[known]
        if query.which == "linear":
            return np.average(lifetimes._eta, weights=weights).reshape(1, 1)
        return query.ask(Cohort(lifetimes, weights))

    def predict(self, query: Query, average: bool = False) -> pd.DataFrame | pd.Series | float:
        """Give the answer with its labels."""
        return query.shape(self.answer(query, average), None if average else self.index)

    def simulate(self, nsim: int, censoring: float, rng: Any, shared: object) -> pd.DataFrame:
        """Draw lifetimes, and censor the given share of them."""
        self.estimate.spec.family.check_request("simulate")
        check_count("nsim", nsim)
        if censoring != 0:
            check_number("censoring", censoring, 0, 1, strict=True)
        lifetimes, rows = self.lifetimes, self.rows
        generator = np.random.default_rng(rng)
        groups = groups_of(self.estimate.spec, rows, self.is_training, shared)
        if groups is None or rows.frailty is not None:
            failures = lifetimes.rvs((nsim, len(lifetimes)), generator)
        else:
            failures = shared_draws(self.estimate, rows, self.given, groups, nsim, generator)
        known = lifetimes._is_known
        ends = np.array(np.inf)
        if censoring and known.any():
            rate = censoring_rate(lifetimes._take(known), censoring)
            ends = generator.standard_exponential(failures.shape) / rate
        events = (failures < ends).astype(int)
        return pd.DataFrame(
            {
                "row": rows.index.to_flat_index()[np.tile(np.arange(len(lifetimes)), nsim)],
                "sim": np.repeat(np.arange(nsim), len(lifetimes)),
                "time": np.minimum(failures, ends).ravel(),
                "event": (events if known.all() else np.where(known, events, np.nan)).ravel(),
            }
        )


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
    estimate.spec.family.check_request(query.which)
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
