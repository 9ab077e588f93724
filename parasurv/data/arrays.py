"""Read the training rows, and new rows, of a model that is made from arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from parasurv.data.causes import Expected
from parasurv.data.columns import (
    aligned,
    as_frame,
    as_numbers,
    check_finite,
    columns_of,
    complete_rows,
    has_labels,
    open_frame,
    without_labels,
)
from parasurv.data.dataset import (
    CURE,
    Inputs,
    NewRows,
    Schema,
    SideColumn,
    SurvivalData,
    check_weights,
)
from parasurv.data.exact import exact
from parasurv.data.foreign import Frame, dimensions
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
from parasurv.runtime.errors import InputError, check_choice, listed, nearest
from parasurv.runtime.state import stored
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
    side: Mapping[str, object],
    shared: object = None,
    baseline: bool,
    causes: Expected = "one",
) -> tuple[SurvivalData, Schema]:
    """Check and combine the arrays. A free `baseline` stands in for the intercept.

    `side` has a matrix for each extra parameter that gets covariates, and `shared` labels the rows
    that share a frailty.
    """
    check_choice("missing", missing, ("drop", "raise"))
    surv = as_surv(endog, causes=causes)
    if not len(surv):
        raise InputError("The data is empty: it has no rows.")
    exog = _framed(exog)
    matrix, names, source = _read_exog(exog, len(surv))
    reported = surv.event if surv._reported is None else surv._reported
    surv = _match_rows(surv, source)
    sides = {name: _read_side(name, values, source) for name, values in side.items()}
    data, known = _complete_data(
        surv, matrix, names, source, weights, offset, strata, sides, shared, missing
    )
    if len(data) < len(surv) == len(reported) and surv.upper is None:
        left = outcome_counts(data.surv.event)
        warn_lost_censoring(left, outcome_counts(reported) - left, "a value")
    if (twin := copy_of_time(data)) is not None and not is_cut_at_events(data):
        warn_own_time(names[twin], "whose values it has")
    encoders = {
        name: replace(encoder, is_apart=_is_apart(encoder, values, matrix, names))
        for name, (encoder, values) in sides.items()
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
        side=tuple(SideColumn(p, name, name) for p, e in encoders.items() for name in e.wanted),
    )
    return replace(data, exog=pick_columns(data.exog, kept)), schema


def _framed(values: object) -> object:
    if isinstance(values, pd.Series):
        return values.to_frame("x1" if values.name is None else values.name)
    return values


def _read_side(parameter: str, values: object, source: pd.DataFrame) -> tuple["Columns", Array]:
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


def _is_apart(encoder: "Columns", values: Array, exog: Any, names: list[str]) -> bool:
    """Say whether a covariate has the name of a column of `exog`, but other values."""
    return any(
        not np.array_equal(column, dense_column(exog, names.index(name)), equal_nan=True)
        for name, column in zip(encoder.wanted, values.T)
        if name in names
    )


def _side_gaps(
    sides: Mapping[str, tuple["Columns", Array]], index: pd.Index
) -> list[tuple[str, Array]]:
    return [
        gap
        for parameter, (encoder, matrix) in sides.items()
        for gap in gaps_in(matrix, [f"{parameter}:{name}" for name in encoder.wanted], index)
    ]


def _side_by_side(sides: Mapping[str, tuple["Columns", Array]]) -> Array | None:
    matrices = [matrix for _, matrix in sides.values() if matrix.shape[1]]
    return np.hstack(matrices) if matrices else None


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
    sides: Mapping[str, tuple["Columns", Array]],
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
    by = [] if strata is None else _strata_columns(strata, index, by_label)
    if isinstance(shared, str):
        raise InputError("shared must be a vector here. A column's name goes in frailty(id).")
    groups = [] if shared is None else [aligned(shared, index, "shared", by_label)]
    gaps = [
        *(("shared", column.isna().to_numpy()) for column in groups),
        *gaps_in(matrix, names, index),
        *_side_gaps(sides, index),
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

    positions, side = np.arange(len(index)), _side_by_side(sides)
    data = SurvivalData(surv, matrix, weights, offset, None, None, source, positions, side)
    if not complete.all():
        data = data.take(np.flatnonzero(complete))
    if groups:
        data = data.grouped(exact(groups[0][complete]))
    if not by:
        return data, None
    by = [exact(column[complete]) for column in by]
    known = Strata.learn(["strata"] * len(by), [Strata.survey(by)])
    return replace(data, strata=known.codes(by, None)), known


def _strata_columns(strata: Any, index: pd.Index, by_label: bool) -> list[pd.Series]:
    if isinstance(strata, str):
        raise InputError("strata must be a vector here. Column names go in a formula's strata().")
    parts = [strata] if dimensions(strata) < 2 else columns_of(strata)
    return [aligned(part, index, "strata", by_label) for part in parts]


def _for_each_row(values: Any, n: int) -> Any:
    return [values] * n if dimensions(values) == 0 else values


@stored("Columns")
@dataclass(frozen=True, eq=False)
class Columns:
    """Encodes new rows for a model of arrays. `kept` picks the covariates among `names`.

    `side` has the encoder of each extra parameter's covariates. One that `is_apart` must not
    look for its columns in `exog`, where those names mean something else.
    """

    names: list[str]
    kept: Array
    by_name: bool
    has_offset: bool
    side: "dict[str, Columns] | None" = None
    is_apart: bool = False

    @property
    def wanted(self) -> list[str]:
        """Name the covariates."""
        return [self.names[j] for j in self.kept]

    def select(self, columns: Array) -> "Columns":
        """Give the encoder of some of the columns."""
        return replace(self, kept=self.kept[columns])

    def _read(self, exog: Any) -> tuple[Any, Frame | None, pd.Index, bool]:
        """Give the matrix, its frame if any, its rows' index, and whether the user labelled it."""
        wanted = self.wanted
        is_row = isinstance(exog, pd.Series) and self.by_name and set(wanted) <= set(exog.index)
        if has_names(exog) or is_row:
            frame = open_frame(exog, "exog")
            return self._from_frame(frame, wanted), frame, frame.index, has_labels(frame)
        matrix = self._by_position(exog)
        by_label = isinstance(exog, pd.Series) and len(exog) == matrix.shape[0]
        return matrix, None, exog.index if by_label else pd.RangeIndex(matrix.shape[0]), by_label

    def beside(self, parameter: str, values: object, index: pd.Index, by_label: bool) -> Array:
        """Give a parameter's covariates as a dense matrix, lined up with the rows of `index`."""
        name = f"The matrix for {parameter}"
        try:
            matrix, _, own, is_labelled = self._read(values)
        except InputError as error:
            raise InputError(str(error).replace("exog", f"The matrix for {parameter}")) from None
        rows = aligned(pd.Series(range(len(own)), own), index, name, by_label and is_labelled)
        return (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)[rows.to_numpy()]

    def _side_inputs(
        self, inputs: Inputs, frame: Frame | None, keyword: str
    ) -> Mapping[str, object]:
        """Give the covariates that come as "ancillary" or "cure". Named ones may be in `exog`."""
        side = {
            p: own for p, own in (self.side or {}).items() if (p == CURE) == (keyword == "cure")
        }
        if (given := getattr(inputs, keyword)) is None:
            present = set() if frame is None else set(frame.columns.tolist())
            usable = [own.by_name and not own.is_apart for own in side.values()]
            if all(usable) and all(present.issuperset(own.wanted) for own in side.values()):
                return dict.fromkeys(side, inputs.exog)
            raise InputError(f"The model has {keyword} covariates, so {keyword}= is required.")
        if not side:
            raise InputError(f"The model has no {keyword} covariates. Leave out {keyword}=.")
        if isinstance(given, Mapping) and given.keys() == side.keys():
            return given
        if len(side) > 1:
            raise InputError(f"{keyword} must be a dict with a matrix for each of {listed(side)}.")
        return dict.fromkeys(side, given)

    def encode(self, inputs: Inputs, known: Strata | None) -> NewRows:
        """Encode new rows."""
        offset, strata = inputs.offset, inputs.strata
        matrix, frame, index, by_label = self._read(inputs.exog)
        self._check_arguments(offset, strata, known)
        given = {
            **self._side_inputs(inputs, frame, "ancillary"),
            **self._side_inputs(inputs, frame, "cure"),
        }
        sides = {
            name: (own, own.beside(name, given[name], index, by_label))
            for name, own in (self.side or {}).items()
        }
        n = len(index)
        if offset is None:
            offset = np.zeros(n)
        else:
            column = aligned(_for_each_row(offset, n), index, "offset", by_label)
            offset = as_numbers(column, "offset")
        by = [] if known is None else _strata_columns(_for_each_row(strata, n), index, by_label)
        gaps = [
            *gaps_in(matrix, self.wanted, index),
            *_side_gaps(sides, index),
            ("offset", np.isnan(offset)),
            *(("strata", column.isna().to_numpy()) for column in by),
        ]
        complete = complete_rows(gaps, index, drop=True)
        check_finite(np.where(complete, offset, 0.0), "offset", index)
        by = [exact(column[complete]) for column in by]
        codes = None if known is None else known.codes(by, index[complete])
        if not complete.all():
            matrix = matrix[complete]
        side = _side_by_side({name: (own, part[complete]) for name, (own, part) in sides.items()})
        return NewRows(index, complete, matrix, offset[complete], codes, frame, by_label, side)

    def _check_arguments(self, offset: Any, strata: Any, known: Strata | None) -> None:
        if offset is None and self.has_offset:
            raise InputError("The model was fitted with an offset, so offset= is required.")
        if strata is None and known is not None:
            raise InputError("The model was fitted with strata, so strata= is required.")
        if strata is not None and known is None:
            raise InputError("The model has no strata. Leave out strata=.")

    def _from_frame(self, frame: Frame, wanted: list[str]) -> Any:
        present = set(frame.columns.tolist())
        absent = [name for name in wanted if name not in present]
        if not absent:
            return frame_matrix(frame[wanted])
        if self.by_name:
            hint = nearest(absent[0], frame.columns)
            raise InputError(f"exog has no column {listed(absent)}, which is needed.{hint}")
        return self._by_position(frame_matrix(frame.iloc[:]))

    def _by_position(self, exog: Any) -> Any:
        matrix = bare_matrix(exog)
        if dimensions(exog) == 1 and len(self.kept) > 1:  # One row, not one column.
            matrix = bare_matrix(matrix.T)
        if matrix.shape[1] == len(self.names):
            return pick_columns(matrix, self.kept)
        if matrix.shape[1] != len(self.kept):
            raise InputError(
                f"exog has {matrix.shape[1]:,} columns, but the model needs {len(self.names):,}: "
                f"{listed(self.names)}."
            )
        return matrix


class _Design(Columns):
    """Covariates that may have an intercept before them."""

    def _by_position(self, exog: Any) -> Any:
        matrix = bare_matrix(exog)
        if (
            dimensions(exog) == 2
            and matrix.shape[1] == len(self.names)
            and (dense_column(matrix, 0) != 1).any()
        ):
            raise InputError(
                f"exog has one column more than {listed(self.wanted)}, but its first is no "
                "intercept. Pass a frame with those names."
            )
        return super()._by_position(exog)


def design_encoder(schema: Schema, has_offset: bool) -> Columns:
    """Give the encoder of rows that have a schema's columns already."""

    def columns(names: list[str], has_offset: bool = False) -> Columns:
        return _Design(["Intercept", *names], np.arange(len(names)) + 1, True, has_offset)

    side = {p: columns([c.name for c in schema.side if c.parameter == p]) for p in schema.varied}
    return replace(columns(schema.names, has_offset), side=side or None)
