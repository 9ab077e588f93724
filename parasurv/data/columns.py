"""Bring frames and columns of every dtype to a few plain forms."""

import datetime
import numbers
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype

from parasurv.data.foreign import (
    ForeignFrame,
    Frame,
    comes_from,
    converted,
    dimensions,
    is_foreign_column,
    is_foreign_frame,
)
from parasurv.data.text import explain_text
from parasurv.runtime.errors import InputError, at_rows, listed
from parasurv.runtime.types import Array

FLOAT_LIMIT = 2**53
"""From here on, neighbouring integers share a float."""

AnyFrame = TypeVar("AnyFrame", bound=Frame)

_DURATIONS = (np.timedelta64, datetime.timedelta)
_UNLABELLED = "parasurv: the index only numbers the rows"
_PLAIN_NUMBERS = frozenset(map(np.dtype, (np.float64, np.int64, bool)))


def spread(name: str, values: Any) -> dict[str, Any]:
    """Name the columns of a matrix X[0], X[1], ...; leave a vector whole."""
    if dimensions(values) != 2:
        return {name: values}
    return {f"{name}[{j}]": column for j, column in enumerate(columns_of(values))}


def columns_of(matrix: Any) -> list[Any]:
    """Take a matrix or a frame apart, and let each column keep its type."""
    if isinstance(matrix, pd.DataFrame):
        return [column for _, column in matrix.items()]
    if is_foreign_frame(matrix):
        return ForeignFrame.of(matrix).vectors
    if isinstance(matrix, list | tuple):
        return [list(column) for column in zip(*matrix)]
    return list((matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)).T)


def open_frame(data: Any, argument: str = "data") -> Frame:
    """Give a frame as `as_frame` does, but leave foreign columns alone until they are needed."""
    if is_foreign_frame(data):
        return without_labels(ForeignFrame.of(data))
    return as_frame(data, argument)


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Give a pandas frame with text for column names. It shares the user's values."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    came_with_labels = any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)
    if is_foreign_frame(data):
        data = ForeignFrame.of(data).to_pandas()
    elif isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping):
        data = _from_mapping(data, argument)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame({name: of_one_length(data[name]) for name in data.dtype.names})
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"{argument} must be a data frame or a dict of columns, not {type(data).__name__}."
        )
    frame = data.copy(deep=False)
    if frame.attrs:  # pandas would copy them deeply at each step.
        frame.attrs = {} if has_labels(frame) else {_UNLABELLED: True}
    if frame.columns.inferred_type != "string":
        frame.columns = [str(name) for name in frame.columns]
    return frame if came_with_labels else without_labels(frame)


def without_labels(frame: AnyFrame) -> AnyFrame:
    """Mark a frame whose index is ours, not the user's, so that nothing is matched to it."""
    frame.attrs[_UNLABELLED] = True
    return frame


def has_labels(frame: Frame) -> bool:
    """Say whether a frame's index came from the user."""
    return _UNLABELLED not in frame.attrs


def of_one_length(values: Array) -> Array:
    """Give NumPy's months and years their mean lengths. pandas would count them from 1970."""
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("M", "Y"):
        return values.astype("m8[M]").astype(float) * np.timedelta64(2_629_800, "s")
    if values.dtype == object and values.size and isinstance(values.flat[0], _DURATIONS):
        evened = (
            of_one_length(np.asarray(v))[()] if isinstance(v, np.timedelta64) else v
            for v in values.flat
        )
        return np.fromiter(evened, object, values.size).reshape(values.shape)
    return values


def with_gaps_marked(column: pd.Series) -> pd.Series:
    """Make NaN a missing value in the floats of Arrow and pandas, which tell the two apart."""
    if isinstance(column.dtype, np.dtype | pd.SparseDtype) or column.dtype.kind != "f":
        return column
    return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)


def _unrounded(values: Any) -> Any:
    """Convert a vector that pandas would turn into floats, at a gap, or misread otherwise."""
    if is_foreign_column(values):
        return converted(values)
    if np.ma.isMaskedArray(values) and values.dtype.kind in "iu":
        values = values.tolist()
    if isinstance(values, list | tuple) and values and isinstance(values[0], _DURATIONS):
        values = list(of_one_length(np.fromiter(values, object, len(values))))
    if not isinstance(values, list | tuple):
        return of_one_length(values) if isinstance(values, np.ndarray) else values
    column = pd.Series(values)
    return np.array(values, object) if column.dtype == float and is_wide(column) else column.array


def is_wide(column: pd.Series) -> bool:
    """Say whether a column of NumPy's numbers goes beyond the integers that floats tell apart."""
    values = column.to_numpy()
    return bool((values >= FLOAT_LIMIT).any() or (values <= -FLOAT_LIMIT).any())


def _from_mapping(data: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    columns = {k: _unrounded(v) for item in data.items() for k, v in spread(*item).items()}
    lengths = {name: len(values) for name, values in columns.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        shown = listed(f"{name}: {length}" for name, length in lengths.items())
        raise InputError(f"The columns of {argument} differ in length ({shown}).")
    return pd.DataFrame(columns, index=None if lengths else [0])


def as_series(values: Any, name: str) -> pd.Series:
    """Wrap a vector, or a matrix with one column, without copying it."""
    if isinstance(values, pd.Series):
        return with_gaps_marked(values)
    if isinstance(values, np.ma.MaskedArray):
        values = values.ravel()
    if (count := dimensions(values)) == 2 and np.shape(values)[1] == 1:
        values = columns_of(values)[0]
    elif count != 1:
        raise InputError(f"{name} must have one value for each row, not shape {np.shape(values)}.")
    if isinstance(values, pd.Series):
        return with_gaps_marked(values)
    own_name = values.name if comes_from(values, "polars") or isinstance(values, pd.Index) else None
    return with_gaps_marked(pd.Series(_unrounded(values), name=own_name, copy=False))


def aligned(values: Any, index: pd.Index, name: str, by_label: bool = True) -> pd.Series:
    """Give one value for each row: by label where a Series has all the rows' labels.

    Rows that came without labels, as in an array, are never matched `by_label`: a shuffled
    Series beside them would be put back in its old order.
    """
    if type(values) is np.ndarray and values.shape == (len(index),):
        return pd.Series(of_one_length(values), index, copy=False)
    column = as_series(values, name)
    if by_label and isinstance(values, pd.Series | pd.DataFrame) and not column.index.equals(index):
        if column.index.is_unique:
            if column.index.nlevels == index.nlevels and index.isin(column.index).all():
                return column.reindex(index)
        elif len(column) == len(index) and index.isin(column.index).all():
            raise InputError(
                f"{name} has the data's row labels in another order, and some repeat, so the rows "
                "cannot be matched. Pass an array in the data's order."
            )
    if len(column) != len(index):
        raise InputError(
            f"{name} has {len(column):,} values, but the data has {len(index):,} rows. "
            "Give one value for each row."
        )
    return column.set_axis(index)


def holds_numbers(dtype: Any) -> bool:
    """Say whether a dtype is one of real numbers."""
    if isinstance(dtype, np.dtype):
        return dtype.kind in "iuf"
    if isinstance(dtype, pd.ArrowDtype):  # pandas raises at a type that it does not know.
        return dtype.kind in "iuf" or dtype.name.startswith("decimal")
    return is_numeric_dtype(dtype) and not is_bool_dtype(dtype) and dtype.kind != "c"


def is_numeric_block(frame: pd.DataFrame) -> bool:
    """Say whether all columns are NumPy's numbers, so that they convert in one piece."""
    dtypes = set(frame.dtypes.to_numpy())
    return all(isinstance(dtype, np.dtype) and holds_numbers(dtype) for dtype in dtypes)


def is_plain_number(dtype: Any) -> bool:
    """Say whether a dtype is NumPy's float64, int64 or bool, which need no conversion."""
    return isinstance(dtype, np.dtype) and dtype in _PLAIN_NUMBERS


def plain(column: pd.Series) -> pd.Series:
    """Convert to float64, int64, bool, a time type, categories or objects."""
    dtype = column.dtype
    if is_plain_number(dtype) or isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype) and getattr(dtype.pyarrow_dtype, "ordered", False):
        return pd.Series(converted(column.array.__arrow_array__()), column.index)
    if isinstance(dtype, np.dtype) and dtype.kind in "mMbc":
        return column
    if holds_numbers(dtype):
        kind = "integer" if dtype.kind in "iu" else "floating"
    else:
        column = column.astype(object)
        kind = infer_dtype(column, skipna=True)
        if kind.startswith("mixed") and all(map(_is_real, column.dropna())):
            kind = "floating"
    if kind == "boolean" and not column.hasnans:
        return column.astype(bool)
    if kind == "integer" and not column.hasnans and _fits_int64(column):
        return column.astype(np.int64)
    if kind in ("integer", "boolean", "floating", "decimal", "empty"):
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, copy=False)
    if kind.startswith("timedelta"):
        return pd.to_timedelta(column)
    return pd.to_datetime(column) if kind in ("date", "datetime", "datetime64") else column


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real | Decimal)


def _fits_int64(column: pd.Series) -> bool:
    if column.dtype.kind == "i" or column.empty:
        return True
    values = column.to_numpy()
    return int(values.min()) >= -(2**63) and int(values.max()) < 2**63


def is_duration(column: pd.Series) -> bool:
    """Say whether a column holds time spans."""
    return not holds_numbers(column.dtype) and plain(column).dtype.kind == "m"


def as_numbers(column: pd.Series, name: str, *, copy: bool = False) -> Array:
    """Give floats, with NaN for what is missing and days for durations.

    With `copy` they share no memory with the column, which the user may yet change.
    """
    if copy:
        return as_numbers(column, name) + 0.0  # Adding also turns -0.0 into 0.0.
    if is_plain_number(column.dtype):
        return np.asarray(column.values, float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = plain(column)
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float)
    if column.dtype.kind == "M":
        raise InputError(
            f"{name} holds dates, where numbers or durations are needed. Subtract the date from "
            "which time is counted, as in Surv(end - start, event)."
        )
    if column.dtype.kind not in "fib":
        raise InputError(f"{name} must hold numbers, but has {explain_text(column)}")
    return column.to_numpy(float)


def check_finite(values: Array, name: str, labels: Any) -> None:
    """Refuse a vector or matrix that has an infinite or undefined value."""
    faulty = ~np.isfinite(values)
    if faulty.any():
        rows = faulty if faulty.ndim == 1 else faulty.any(axis=1)
        raise InputError(
            f"{name} is {values[faulty][0]} in {at_rows(rows, labels)}. Correct or drop those "
            "rows, or use a transform that is defined for them."
        )


def complete_rows(gaps: Iterable[tuple[str, Array]], labels: pd.Index, drop: bool) -> Array:
    """Mark the rows that are in none of the named masks. Unless `drop`, refuse the others."""
    complete = np.ones(len(labels), bool)
    for name, gap in gaps:
        if not gap.any():
            continue
        if not drop:
            raise InputError(
                f"{name!r} is missing in {at_rows(gap, labels)}. Fill it in, or pass "
                "missing='drop'."
            )
        complete &= ~gap
    return complete
