"""The complete rows of one frame or partition, on which a formula's code is run."""

import contextlib
import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from parasurv.data.columns import (
    as_numbers,
    as_series,
    check_finite,
    complete_rows,
    is_numeric_block,
    is_plain_number,
    with_gaps_marked,
)
from parasurv.data.dataset import InMemory
from parasurv.data.exact import exact
from parasurv.data.foreign import Frame
from parasurv.data.text import explain_text, is_misread
from parasurv.formula.arithmetic import exact_operands, fast_operands, spoils_labels
from parasurv.formula.expressions import Evaluator, calls_in, same_values
from parasurv.formula.names import ALIAS
from parasurv.formula.operators import Categories, unwrapped
from parasurv.runtime.errors import InputError, listed, nearest, warn
from parasurv.runtime.types import Array

Variables = dict[str, str | list[str]]
"""The column, or the columns of a matrix, behind each alias."""

_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num|_r_\.is_na)$")
_HANDLED_AS_IN_R = re.compile(r"_r_\.is_na|_r_\.pm(in|ax)\(.*na_rm|_r_\.within\(.*_r_\.NA")
_PASSES_GAPS = re.compile(r"_r_\.[\w.]+|I|C|factor|abs|center|standardize")
_FEW = 12  # Up to this many columns are fetched sooner one by one.


def columns_in(codes: Iterable[str], variables: Variables) -> list[str]:
    """List the columns that pieces of code read."""
    columns = []
    for code in codes:
        for alias in ALIAS.findall(code):
            names = variables[alias]
            columns += [names] if isinstance(names, str) else names
    return list(dict.fromkeys(columns))


def required_columns(codes: list[str], variables: Variables) -> list[str]:
    """List the columns in which a missing value drops the row."""
    required = []
    for code in codes:
        handled = columns_in(_handling_calls(code), variables)
        required += [name for name in columns_in([code], variables) if name not in handled]
    return list(dict.fromkeys(required))


def _handling_calls(code: str) -> list[str]:
    """List the calls, such as x.fillna(0), by which code sees to missing values itself.

    Code that has is.na and only R's functions does so as a whole: it is missing where R's is.
    """
    if _HANDLED_AS_IN_R.search(code) and all(
        _PASSES_GAPS.fullmatch(call.function) for call in calls_in(code)
    ):
        return [code]
    calls = calls_in(code) if "(" in code else []
    return [call.text for call in calls if _HANDLES_MISSING.search(call.function)]


def warn_undefined(counts: Mapping[str, int], outcome: str) -> None:
    """Warn of the terms that gave no value although their data was there."""
    for shown, count in counts.items():
        warn(
            f"{shown} is missing in {count:,} row{'s' * (count > 1)} whose data is there, as for a "
            f"value outside its breaks or levels, or text that is no number. {outcome}."
        )


class Chunk(InMemory):
    """Drops incomplete rows first, so that no transform learns from them.

    Parameters
    ----------
    frame : the data
    variables : the columns behind each alias
    numeric : columns that enter the design as they are; they are read in one piece, as `block`
    required : other columns in which a missing value drops the row
    either : columns of which one may be missing, but not all
    rows : the positions to consider, or None for all
    drop : whether to drop incomplete rows, or to refuse them
    """

    times: Array | None = None
    """The value of `_t` in each row."""

    def __init__(
        self,
        frame: Frame,
        variables: Variables,
        numeric: list[str],
        required: list[str],
        either: list[str],
        rows: Array | None = None,
        drop: bool = True,
    ) -> None:
        self.frame = frame
        self.variables = variables
        used = list(dict.fromkeys(numeric + required + either))
        _check_columns(frame, used)
        self._sources: dict[str, pd.Series] = {}
        part = frame if rows is None else frame[used].iloc[rows]
        source = self._source if rows is None else lambda name: with_gaps_marked(part[name])
        block = _numeric_block(part, numeric)
        # The rows' sums find the few rows in which to look for missing and infinite values.
        with np.errstate(invalid="ignore", over="ignore"):
            suspect = np.flatnonzero(~np.isfinite(block.sum(axis=1)))
        gaps = {name: _is_missing(source(name)) for name in required}
        for j in np.flatnonzero(np.isnan(block[suspect]).any(axis=0)):
            gaps[numeric[j]] = np.isnan(block[:, j])
        if either:
            gaps[" and ".join(either)] = np.all([_is_missing(source(n)) for n in either], axis=0)
        self.missing = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
        self.complete = complete_rows(gaps.items(), part.index, drop)

        kept = np.flatnonzero(self.complete)
        self.positions = kept if rows is None else rows[kept]
        self.labels = part.index[kept] if self.missing else part.index
        self.block = block[kept] if self.missing else block
        suspect = suspect[self.complete[suspect]]
        for j in np.flatnonzero(np.isinf(block[suspect]).any(axis=0)):
            check_finite(self.block[:, j], repr(numeric[j]), self.labels)
        self.undefined: dict[str, int] = {}
        self._rows = rows
        self._is_whole = rows is None and not self.missing
        self._columns: dict[str, pd.Series] = {}
        self._values: dict[str, Any] = {}
        self._series: dict[str, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def has_all_rows(self) -> bool:
        """Whether no row of the frame was left out."""
        return int(self.complete.sum()) >= len(self.frame)

    @property
    def dropped_positions(self) -> Array:
        """The positions of the incomplete rows."""
        dropped = np.flatnonzero(~self.complete)
        return dropped if self._rows is None else self._rows[dropped]

    def without_gaps(self, evaluator: Evaluator, codes: dict[str, str], drop: bool) -> "Chunk":
        """Give the rows for which each piece of code, shown as in `codes`, has a value."""
        gaps: dict[str, Array] = {}
        undefined = {}
        for code, shown in codes.items() if len(self) else ():
            missing = np.asarray(pd.isna(unwrapped(self.value(evaluator, code, shown))))
            if missing.any():
                gap = gaps[shown] = np.asarray(missing.reshape(len(self), -1).any(axis=1))
                for name in columns_in([code], self.variables):
                    gap = gap & self.column(name).notna().to_numpy()
                if gap.any() and "_r_.NA" not in code:
                    undefined[shown] = int(gap.sum())
        if not gaps:
            return self
        keep = complete_rows(gaps.items(), self.labels, drop)
        kept = copy.copy(self)
        kept.complete = self.complete.copy()
        kept.complete[self.complete] = keep
        kept.positions, kept.labels = self.positions[keep], self.labels[keep]
        kept.block, kept.undefined = self.block[keep], undefined
        kept.missing = self.missing | {shown: int(gap.sum()) for shown, gap in gaps.items()}
        kept._columns = {k: v[keep].reset_index(drop=True) for k, v in self._columns.items()}
        kept._is_whole, kept._values, kept._series = False, {}, {}
        kept.times = None if self.times is None else self.times[keep]
        return kept

    def at(self, rows: Array) -> "Chunk":
        """Give some of the complete rows, which may repeat."""
        part = copy.copy(self)
        part.positions, part.labels = self.positions[rows], self.labels[rows]
        part.block = self.block.T.take(rows, axis=1).T  # It stays in the order of the design.
        part.times = None if self.times is None else self.times[rows]
        part._columns = {k: v.iloc[rows].reset_index(drop=True) for k, v in self._columns.items()}
        part._is_whole, part._values, part._series = False, {}, {}
        return part

    def with_times(self, times: Array | float) -> "Chunk":
        """Give a chunk in which `_t` has a value: one for all rows, or one for each."""
        changed = copy.copy(self)
        changed.times = np.zeros(len(self)) + times
        changed._values, changed._series = {}, {}
        return changed

    def _source(self, name: str) -> pd.Series:
        """Give a column of the frame as it is there."""
        if name not in self._sources:
            _check_columns(self.frame, [name])
            self._sources[name] = with_gaps_marked(self.frame[name])
        return self._sources[name]

    def column(self, name: str) -> pd.Series:
        """Give the complete rows of a column, in an exact dtype and numbered from 0."""
        if name not in self._columns:
            column = self._source(name)
            if is_plain_number(column.dtype):
                column = pd.Series(self._numbers(name), name=name, copy=False)
            else:
                column = column if self._is_whole else column.iloc[self.positions]
                column = exact(column.reset_index(drop=True))
                column.name = name
            self._columns[name] = column
        return self._columns[name]

    def _numbers(self, name: str) -> Array:
        values = np.asarray(self._source(name).values)
        return values if self._is_whole else values[self.positions]

    def holds_plain_numbers(self, name: str) -> bool:
        """Say whether a column needs no conversion, and so no look at its contents."""
        return name not in self._columns and is_plain_number(self._source(name).dtype)

    def with_column(self, name: str, column: pd.Series) -> "Chunk":
        """Give a chunk in which code sees other values for one column."""
        changed = copy.copy(self)
        changed._columns = self._columns | {name: column.reset_index(drop=True)}
        changed._values, changed._series = {}, {}
        return changed

    def run(
        self,
        evaluator: Evaluator,
        code: str,
        shown: str,
        outer: Any = None,
        rows: slice | None = None,
        exactly: bool = False,
    ) -> Any:
        """Run code on the complete rows, or on some `rows` of them."""
        columns = {alias: self._variable(alias, rows) for alias in ALIAS.findall(code)}
        if code in columns:
            return columns[code]
        if operands := exact_operands(code, columns, insist=exactly):
            with contextlib.suppress(Exception):  # Not every function takes Python's numbers.
                return _settled(evaluator.evaluate(code, operands, outer, exactly=True))
        columns = fast_operands(code, columns)
        try:
            return evaluator.evaluate(code, columns, outer)
        except Exception as error:  # The code is the user's, so anything may go wrong.
            reason = self._explain(error, columns.values())
            raise InputError(f"{shown} cannot be computed: {reason}.") from error

    def _variable(self, alias: str, rows: slice | None) -> Any:
        names = self.variables[alias]
        if isinstance(names, str):
            column = self.column(names)
            return column.copy() if rows is None else column.iloc[rows].reset_index(drop=True)
        part = slice(None) if rows is None else rows
        if not names and self.times is not None:
            return pd.Series(self.times[part], name="_t", copy=True)
        return np.column_stack([as_numbers(self.column(n), repr(n))[part] for n in names])

    def _explain(self, error: Exception, columns: Iterable[Any]) -> str:
        reason = error.message if isinstance(error, patsy.PatsyError) else str(error)
        if "truth value of a" in reason:
            return "it asks one yes or no of a whole column. Use & and | between comparisons"
        for column in columns:
            if column.dtype == object and isinstance(error, TypeError | AttributeError):
                if is_misread(column):
                    return f"{column.name!r} holds {explain_text(column)[:-1]}"
                reason += f". It was given text such as {listed(column.unique(), 3)}"
        return ALIAS.sub(lambda found: str(self.variables.get(found[0], found[0])), reason)

    def value(self, evaluator: Evaluator, code: str, shown: str) -> Any:
        """Give a Series, a matrix or `Categories` with one entry for each complete row."""
        if code not in self._values:
            value = self.run(evaluator, code, shown)
            if isinstance(value, Categories):
                values = self._checked(value.values, shown)
                self._values[code] = Categories(values, value.contrast, value.levels)
            else:
                self._values[code] = self._checked(value, shown)
        return self._values[code]

    def series(self, evaluator: Evaluator, code: str, shown: str) -> pd.Series:
        """Give one value for each complete row, under the rows' labels."""
        if code not in self._series:
            self._series[code] = self._labelled(evaluator, code, shown)
        return self._series[code]

    def _labelled(self, evaluator: Evaluator, code: str, shown: str) -> pd.Series:
        if isinstance(name := self.variables.get(code), str) and self.holds_plain_numbers(name):
            return pd.Series(self._numbers(name).copy(), self.labels, name=name, copy=False)
        column = as_series(unwrapped(self.value(evaluator, code, shown)), shown)
        if spoils_labels(code, column):
            column = exact(
                as_series(unwrapped(self.run(evaluator, code, shown, exactly=True)), shown)
            )
        return column.set_axis(self.labels)

    def _checked(self, value: Any, shown: str) -> Any:
        if isinstance(value, tuple):
            raise InputError(f"{shown} has a comma between terms. Join terms with +.")
        if np.ndim(value) not in (1, 2) or len(value) != len(self):
            found = f"{len(value):,} values" if np.ndim(value) else f"a {type(value).__name__}"
            raise InputError(
                f"{shown} gives {found}, where each of the data's rows needs a value. Is it a "
                f"column of the data?{nearest(shown, self.frame.columns)}"
            )
        if np.ndim(value) == 2:
            return np.asarray(value, float)
        return exact(as_series(value, shown))

    def is_rowwise(self, evaluator: Evaluator, code: str, shown: str) -> bool:
        """Say whether each row's value is its own affair, unlike in x - x.mean()."""
        if code in self.variables or len(self) < 2 or evaluator.is_own_function(code):
            return True
        whole = unwrapped(self.value(evaluator, code, shown))
        lone = {len(self) - 1}
        for alias in ALIAS.findall(code):
            if isinstance(name := self.variables[alias], str):
                lone.update(_telling_rows(self.column(name)))
            elif not name:
                lone.update(_telling_rows(pd.Series(self.times)))
        for rows in [slice(0, min(len(self) // 2, 200)), *(slice(i, i + 1) for i in lone)]:
            try:
                part = unwrapped(self.run(evaluator, code, shown, rows=rows))
            except InputError:
                return False
            if not same_values(whole[rows], part):
                return False
        return True


def _telling_rows(column: pd.Series) -> list[int]:
    """Pick rows that, taken alone, betray code which uses a median, a maximum or a mode.

    Those are the extremes and a missing value, or for labels one that differs from the last.
    """
    known = column.notna().to_numpy()
    if not known.any():
        return []
    if column.dtype.kind in "fibmM":
        return [int(column.argmin()), int(column.argmax()), int(known.argmin())]
    try:
        codes, _ = pd.factorize(column)
    except TypeError:  # Such as a list in each row.
        return []
    return [int((known & (codes != codes[-1])).argmax())]


def _settled(value: Any) -> Any:
    """Bring a result in Python's numbers back to NumPy's, as far as they can hold it."""
    if isinstance(value, Categories):
        return Categories(_settled(value.values), value.contrast, value.levels)
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype != object or value.ndim != 1:
        return value
    if complex in set(map(type, value)):
        raise ArithmeticError("Python takes roots of negative numbers, where NumPy gives NaN.")
    return exact(pd.Series(value, dtype=object))


def _check_columns(frame: Frame, names: list[str]) -> None:
    columns = frame.columns
    twice = [] if columns.is_unique else columns[columns.duplicated()].intersection(names)
    if len(twice):
        raise InputError(f"The data has more than one column named {listed(twice)}. Rename them.")
    known = set(columns.tolist()) if len(names) > _FEW else columns
    if absent := [name for name in names if name not in known]:
        raise InputError(
            f"The data has no column {listed(absent)}, which the model needs."
            f"{nearest(absent[0], columns)}"
        )


def _is_missing(column: pd.Series) -> Array:
    return pd.isna(column.values) if is_plain_number(column.dtype) else column.isna().to_numpy()


def _numeric_block(frame: Frame, names: list[str]) -> Array:
    """Copy columns into one matrix; one at a time is too slow for thousands."""
    if not names:
        return np.empty((len(frame), 0))
    if len(names) <= _FEW and isinstance(frame, pd.DataFrame):
        return np.array([as_numbers(frame[name], repr(name)) for name in names]).T
    part = frame[names]
    if is_numeric_block(part):
        block = part.to_numpy(float)
        return block.copy(order="K") if np.may_share_memory(block[:, 0], frame[names[0]]) else block
    return np.array([as_numbers(part[name], repr(name)) for name in names]).T
