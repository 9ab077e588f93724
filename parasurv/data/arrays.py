"""Read the training rows of a model that is made from arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.causes import Expected
from parasurv.data.columns import (
    aligned,
    as_frame,
    as_numbers,
    check_finite,
    complete_rows,
    has_labels,
    without_labels,
)
from parasurv.data.dataset import (
    AncillaryColumn,
    Schema,
    SurvivalData,
    check_weights,
)
from parasurv.data.encoder import Columns, ancillary_gaps, joined_ancillary, strata_columns
from parasurv.data.exact import exact
from parasurv.data.levels import Strata
from parasurv.data.matrices import (
    bare_matrix,
    column_of_ones,
    dense_column,
    frame_matrix,
    gaps_in,
    has_names,
    numbered,
    pick_columns,
)
from parasurv.data.surv import Surv, as_surv
from parasurv.data.traps import (
    copy_of_time,
    is_cut_at_events,
    outcome_counts,
    warn_lost_censoring,
    warn_own_time,
)
from parasurv.runtime.errors import InputError, check_choice
from parasurv.runtime.types import Array


def read_arrays(
    endog: Any,
    exog: Any,
    weights: Any,
    offset: Any,
    strata: Any,
    add_intercept: bool,
    missing: str,
    *,
    ancillary: Mapping[str, object],
    shared: object = None,
    id: object = None,
    baseline: bool,
    causes: Expected = "one",
) -> tuple[SurvivalData, Schema]:
    """Check and combine the arrays. A free `baseline` stands in for the intercept.

    `ancillary` has a matrix for each extra parameter that gets covariates, and `shared` labels the
    rows that share a frailty. `id` labels the subjects.
    """
    check_choice("missing", missing, ("drop", "raise"))
    surv = as_surv(endog, causes=causes)
    if not len(surv):
        raise InputError("The data is empty: it has no rows.")
    exog = _framed(exog)
    matrix, names, source = _read_exog(exog, len(surv))
    reported = surv.event if surv._reported is None else surv._reported
    surv = _match_rows(surv, source)
    designs = {name: _read_ancillary(name, values, source) for name, values in ancillary.items()}
    data, known = _complete_data(
        surv, matrix, names, source, weights, offset, strata, designs, shared, missing
    )
    if isinstance(id, str):
        raise InputError("id must be a vector here. A column's name goes to from_formula.")
    if id is not None:
        ids = aligned(id, source.index, "id", has_labels(source))
        data = data.with_subjects(exact(ids if len(data) == len(ids) else ids.iloc[data.positions]))
    if len(data) < len(surv) == len(reported) and surv.upper is None:
        left = outcome_counts(data.surv.event)
        warn_lost_censoring(left, outcome_counts(reported) - left, "a value")
    if (twin := copy_of_time(data)) is not None and not is_cut_at_events(data):
        warn_own_time(names[twin], "whose values it has")
    encoders = {
        name: replace(encoder, is_apart=_is_apart(encoder, values, matrix, names))
        for name, (encoder, values) in designs.items()
        if len(encoder.kept)
    }

    by_name = has_names(exog)
    intercept = "Intercept" if add_intercept else None
    covariates = names
    kept = np.arange(len(names))
    ones = column_of_ones(data.exog)
    if ones is not None:
        if not by_name:
            names = numbered(len(names) - 1)
            names.insert(ones, "Intercept")
        intercept = names[ones]
        covariates = names[:ones] + names[ones + 1 :]
        kept = np.delete(kept, ones)
    schema = Schema(
        encoder=Columns(names, kept, by_name, offset is not None, encoders or None),
        names=covariates,
        terms=covariates,
        intercept=None if baseline else intercept,
        intercept_at=ones or 0,
        strata=known,
        response=surv._name,
        n_dropped=len(surv) - len(data),
        has_groups=shared is not None,
        id=None if data.subjects is None else str(data.subjects.labels.name),
        ancillary=tuple(
            AncillaryColumn(p, name, name) for p, e in encoders.items() for name in e.wanted
        ),
    )
    return replace(data, exog=pick_columns(data.exog, kept)), schema


def _framed(values: object) -> object:
    if isinstance(values, pd.Series):
        return values.to_frame("x1" if values.name is None else values.name)
    return values


def _read_ancillary(parameter: str, values: object, source: pd.DataFrame) -> tuple[Columns, Array]:
    """Read a parameter's covariates. The parameter is their intercept, so ones are left out."""
    if isinstance(values, str):
        raise InputError(
            f"The covariates of {parameter} must be a matrix here. Terms go to from_formula."
        )
    if by_name := has_names(values := _framed(values)):
        frame = as_frame(values, f"The covariates of {parameter}")
        names, matrix = frame.columns.tolist(), frame_matrix(frame)
    else:
        matrix = bare_matrix(values)
        names = numbered(matrix.shape[1])
    kept = np.flatnonzero(np.arange(len(names)) != column_of_ones(matrix))
    encoder = Columns(names, kept, by_name, has_offset=False)
    return encoder, encoder.beside(parameter, values, source.index, has_labels(source))


def _is_apart(encoder: Columns, values: Array, exog: Any, names: list[str]) -> bool:
    """Say whether a covariate has the name of a column of `exog`, but other values."""
    return any(
        not np.array_equal(column, dense_column(exog, names.index(name)), equal_nan=True)
        for name, column in zip(encoder.wanted, values.T)
        if name in names
    )


def _read_exog(exog: Any, n: int) -> tuple[Any, list[str], pd.DataFrame]:
    """Give the matrix, its columns' names, and a frame that has at least the rows' index."""
    if has_names(exog):
        source = as_frame(exog, "exog")
        matrix = frame_matrix(source)
        names = source.columns.tolist()
    else:
        source = without_labels(pd.DataFrame(np.empty((n, 0)), copy=False))
        matrix = np.empty((n, 0)) if exog is None else bare_matrix(exog)
        names = numbered(matrix.shape[1])
    if matrix.shape[0] != n:
        raise InputError(f"exog has {matrix.shape[0]:,} rows, but endog has {n:,}.")
    return matrix, names, source


def _match_rows(surv: Surv, source: pd.DataFrame) -> Surv:
    """Put a labelled response in the order of `source`, or lend its labels if that has none."""
    if surv._index is None:
        return surv
    if not has_labels(source):
        source.index = surv._index
        source.attrs = {}
    if surv._index.equals(source.index):
        return surv
    positions = pd.Series(range(len(surv)), surv._index)
    return surv[aligned(positions, source.index, "endog")]


def _complete_data(
    surv: Surv,
    matrix: Any,
    names: list[str],
    source: pd.DataFrame,
    weights: Any,
    offset: Any,
    strata: Any,
    designs: Mapping[str, tuple[Columns, Array]],
    shared: object,
    missing: str,
) -> tuple[SurvivalData, Strata | None]:
    """Line the vectors up with the rows, and keep the rows that have everything."""
    index = source.index
    by_label = has_labels(source)

    def numbers(values: Any, name: str) -> Array:
        return as_numbers(aligned(values, index, name, by_label), name, copy=True)

    weights = np.ones(len(index)) if weights is None else numbers(weights, "weights")
    offset = np.broadcast_to(0.0, len(index)) if offset is None else numbers(offset, "offset")
    by = [] if strata is None else strata_columns(strata, index, by_label)
    if isinstance(shared, str):
        raise InputError("shared must be a vector here. A column's name goes in frailty(id).")
    groups = [] if shared is None else [aligned(shared, index, "shared", by_label)]
    gaps = [
        *(("shared", column.isna().to_numpy()) for column in groups),
        *gaps_in(matrix, names, index),
        *ancillary_gaps(designs, index),
        (surv._name, np.isnan(surv.event)),
        ("weights", np.isnan(weights)),
        ("offset", np.isnan(offset)),
        *(("strata", column.isna().to_numpy()) for column in by),
    ]
    complete = complete_rows(gaps, index, drop=missing == "drop")
    if not complete.any():
        raise InputError("No rows are left: each has a missing value.")
    check_weights(weights, "weights", index)
    check_finite(np.where(complete, offset, 0.0), "offset", index)

    positions, ancillary = np.arange(len(index)), joined_ancillary(designs)
    data = SurvivalData(surv, matrix, weights, offset, None, None, source, positions, ancillary)
    if not complete.all():
        data = data.take(np.flatnonzero(complete))
    if groups:
        data = data.grouped(exact(groups[0][complete]))
    if not by:
        return data, None
    by = [exact(column[complete]) for column in by]
    known = Strata.learn(["strata"] * len(by), [Strata.survey(by)])
    return replace(data, strata=known.codes(by, None)), known
