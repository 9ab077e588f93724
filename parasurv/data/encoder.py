"""Encode new rows for a model that is made from arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import (
    aligned,
    as_numbers,
    check_finite,
    columns_of,
    complete_rows,
    has_labels,
    open_frame,
)
from parasurv.data.dataset import (
    CURE,
    Inputs,
    NewRows,
    Schema,
)
from parasurv.data.exact import exact
from parasurv.data.foreign import Frame, dimensions
from parasurv.data.levels import Strata
from parasurv.data.matrices import (
    bare_matrix,
    dense,
    dense_column,
    frame_matrix,
    gaps_in,
    has_names,
    pick_columns,
)
from parasurv.runtime.errors import InputError, listed, nearest
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("Columns")
@dataclass(frozen=True, eq=False)
class Columns:
    """Encodes new rows for a model of arrays. `kept` picks the covariates among `names`.

    `ancillary` has the encoder of each extra parameter's covariates. One that `is_apart` must not
    look for its columns in `exog`, where those names mean something else.
    """

    names: list[str]
    kept: Array
    by_name: bool
    has_offset: bool
    ancillary: "dict[str, Columns] | None" = None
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
            matrix, _, labels, is_labelled = self._read(values)
        except InputError as error:
            raise InputError(re.sub(r"^exog\b", lambda _: name, str(error))) from None
        rows = aligned(pd.Series(range(len(labels)), labels), index, name, by_label and is_labelled)
        return dense(matrix)[rows.to_numpy()]

    def _ancillary_inputs(
        self, inputs: Inputs, frame: Frame | None, keyword: str
    ) -> Mapping[str, object]:
        """Give the covariates that come as "ancillary" or "cure". Named ones may be in `exog`."""
        ancillary = {
            p: encoder
            for p, encoder in (self.ancillary or {}).items()
            if (p == CURE) == (keyword == "cure")
        }
        if (given := getattr(inputs, keyword)) is None:
            present = set() if frame is None else set(frame.columns.tolist())
            usable = [encoder.by_name and not encoder.is_apart for encoder in ancillary.values()]
            if all(usable) and all(
                present.issuperset(encoder.wanted) for encoder in ancillary.values()
            ):
                return dict.fromkeys(ancillary, inputs.exog)
            raise InputError(f"The model has {keyword} covariates, so {keyword}= is required.")
        if not ancillary:
            raise InputError(f"The model has no {keyword} covariates. Leave out {keyword}=.")
        if isinstance(given, Mapping) and given.keys() == ancillary.keys():
            return given
        if len(ancillary) > 1:
            raise InputError(
                f"{keyword} must be a dict with a matrix for each of {listed(ancillary)}."
            )
        return dict.fromkeys(ancillary, given)

    def encode(self, inputs: Inputs, known: Strata | None) -> NewRows:
        """Encode new rows."""
        offset, strata = inputs.offset, inputs.strata
        matrix, frame, index, by_label = self._read(inputs.exog)
        self._check_arguments(offset, strata, known)
        given = {
            **self._ancillary_inputs(inputs, frame, "ancillary"),
            **self._ancillary_inputs(inputs, frame, "cure"),
        }
        designs = {
            name: (encoder, encoder.beside(name, given[name], index, by_label))
            for name, encoder in (self.ancillary or {}).items()
        }
        n = len(index)
        if offset is None:
            offset = np.zeros(n)
        else:
            column = aligned(_for_each_row(offset, n), index, "offset", by_label)
            offset = as_numbers(column, "offset")
        by = [] if known is None else strata_columns(_for_each_row(strata, n), index, by_label)
        gaps = [
            *gaps_in(matrix, self.wanted, index),
            *ancillary_gaps(designs, index),
            ("offset", np.isnan(offset)),
            *(("strata", column.isna().to_numpy()) for column in by),
        ]
        complete = complete_rows(gaps, index, drop=True)
        check_finite(np.where(complete, offset, 0.0), "offset", index)
        by = [exact(column[complete]) for column in by]
        codes = None if known is None else known.codes(by, index[complete])
        if not complete.all():
            matrix = matrix[complete]
        ancillary = joined_ancillary(
            {name: (encoder, part[complete]) for name, (encoder, part) in designs.items()}
        )
        return NewRows(index, complete, matrix, offset[complete], codes, frame, by_label, ancillary)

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

    ancillary = {
        p: columns([c.name for c in schema.ancillary if c.parameter == p]) for p in schema.varied
    }
    return replace(columns(schema.names, has_offset), ancillary=ancillary or None)


def ancillary_gaps(
    designs: Mapping[str, tuple[Columns, Array]], index: pd.Index
) -> list[tuple[str, Array]]:
    """Name each covariate of an extra parameter that has gaps, and mark its rows."""
    return [
        gap
        for parameter, (encoder, matrix) in designs.items()
        for gap in gaps_in(matrix, [f"{parameter}:{name}" for name in encoder.wanted], index)
    ]


def joined_ancillary(designs: Mapping[str, tuple[Columns, Array]]) -> Array | None:
    """Join the extra parameters' covariates, if there are any."""
    matrices = [matrix for _, matrix in designs.values() if matrix.shape[1]]
    return np.hstack(matrices) if matrices else None


def strata_columns(strata: Any, index: pd.Index, by_label: bool) -> list[pd.Series]:
    """Give each column of `strata`, lined up with the rows of `index`."""
    if isinstance(strata, str):
        raise InputError("strata must be a vector here. Column names go in a formula's strata().")
    parts = [strata] if dimensions(strata) < 2 else columns_of(strata)
    return [aligned(part, index, "strata", by_label) for part in parts]


def _for_each_row(values: Any, n: int) -> Any:
    return [values] * n if dimensions(values) == 0 else values
