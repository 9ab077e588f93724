"""What R's operators do to columns. A condition that meets a missing value is missing."""

import datetime
import functools
import numbers
import operator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from patsy.categorical import _CategoricalBox

from parasurv.data.exact import exact_number, whole_label
from parasurv.runtime.types import Array

Value: TypeAlias = Any
"""What a piece of a formula gives: mostly a column or a constant, but the code is the user's."""

_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class Categories:
    """What C(...) returns: values that are to be read as a factor."""

    values: Value
    contrast: Value = None
    levels: Value = None


def categories(
    data: Value = None, contrast: Value = None, levels: Value = None, *, values: Value = None
) -> Categories:
    """Mark values as a factor. What an inner C() said holds unless it is said anew."""
    data = values if data is None else data
    if not isinstance(inner := adopted(data), Categories):
        return Categories(data, contrast, levels)
    contrast = inner.contrast if contrast is None else contrast
    return Categories(inner.values, contrast, inner.levels if levels is None else levels)


def adopted(value: Value) -> Value:
    """Read what patsy's own C() returns, as it does in a user's function."""
    if isinstance(value, _CategoricalBox):
        return categories(value.data, value.contrast, value.levels)
    return value


def unwrapped(value: Value) -> Value:
    """Look inside C(...)."""
    value = adopted(value)
    return value.values if isinstance(value, Categories) else value


def label_text(label: object) -> str:
    """Spell a label as R compares it, where 2, 2.0 and "2" are equal."""
    label = exact_number(label)
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    return str(whole_label(label))


def positions_among(values: Value, labels: Value) -> Array:
    """Give each value's position among some labels, or -1. A number also matches its text."""
    codes, distinct = pd.factorize(pd.Series(values))
    labels = [exact_number(label) for label in labels]
    lookup: dict[object, int] = {}
    for at, label in enumerate(labels):
        lookup.setdefault(label, at)
    for at, label in enumerate(labels):
        lookup.setdefault(label_text(label), at)
    found = [lookup.get(exact_number(v), lookup.get(label_text(v), -1)) for v in distinct]
    return np.array([*found, -1])[codes]


def kind_of(value: Value) -> str:
    """Give the letter by which NumPy knows a column's or a constant's type."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "m"
    if isinstance(value, datetime.date):
        return "M"
    if isinstance(value, numbers.Real):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _with_gaps(truths: Value, gaps: Value, like: Value) -> Value:
    if np.ndim(truths) != 1:
        return np.where(gaps, np.nan, truths)[()] if np.any(gaps) else truths
    truths = np.asarray(truths, bool)
    if np.any(gaps):
        truths = pd.arrays.BooleanArray(truths, np.broadcast_to(gaps, truths.shape).copy())
    return pd.Series(truths, like.index if isinstance(like, pd.Series) else None)


def count(value: Value) -> Value:
    """Give a condition as 0 and 1, and anything else as it is."""
    if kind_of(value) != "b" or isinstance(value, bool):
        return value
    return value.astype(np.int64 if isinstance(value.dtype, np.dtype) else float)


def truth(value: Value) -> Value:
    """Read a number as a condition, which holds unless it is 0."""
    value = unwrapped(value)
    if kind_of(value) == "b":
        return value
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = value.astype(object).infer_objects()
    if kind_of(value) not in "biuf":
        raise TypeError("a condition is needed, such as x == 'yes'")
    if not np.ndim(value):
        return pd.NA if pd.isna(value) else bool(value)
    return compare(value, "!=", 0, True)


def negate(value: Value) -> Value:
    """Give R's !x."""
    value = truth(value)
    return not value if isinstance(value, bool) else ~value


def _logical(function: Value, a: Value, b: Value) -> Value:
    kinds = kind_of(a) + kind_of(b)
    if "b" in kinds:
        return function(truth(a), truth(b))
    if "f" in kinds and set(kinds) <= set("iuf"):  # A missing value made floats of integers.
        if np.isin(a, (0, 1)).all() and np.isin(b, (0, 1)).all():
            return count(function(truth(a), truth(b)))
        if pd.isna(np.r_[a, b]).any() and np.ndim(a) == np.ndim(b):
            return function(truth(a), truth(b))
        if np.ndim(a) != np.ndim(b) and not (np.any(a % 1) or np.any(b % 1)):
            return function(*(v.astype(np.int64) if np.ndim(v) else int(v) for v in (a, b)))
    return function(a, b)  # Between integers it works on the bits, as in Python.


def both(*values: Value) -> Value:
    """Give a & b."""
    return functools.reduce(functools.partial(_logical, operator.and_), values)


def either(*values: Value) -> Value:
    """Give a | b."""
    return functools.reduce(functools.partial(_logical, operator.or_), values)


def compare(a: Value, sign: str, b: Value, keeps_gaps: bool = False) -> Value:
    """Give a < b and the like. Without `keeps_gaps` a missing value fails, as in Python."""
    a, b = unwrapped(a), unwrapped(b)
    a, b = _comparable(a, b), _comparable(b, a)
    if not keeps_gaps:
        return _COMPARISONS[sign](a, b)
    gaps = np.asarray(pd.isna(a)) | np.asarray(pd.isna(b))
    if gaps.all():  # A column without a value has no type to compare by.
        return _with_gaps(gaps, gaps, a)
    truths = _COMPARISONS[sign](a, b)
    if isinstance(truths, pd.Series):
        return _with_gaps(truths.to_numpy(bool, na_value=False), gaps, truths)
    return _with_gaps(truths, gaps, None)


def _comparable(value: Value, column: Value) -> Value:
    """Give a constant in the type of the column that it meets, as R does with sex == "2"."""
    if not isinstance(column, pd.Series) or isinstance(value, pd.Series):
        return value
    kind = column.dtype.kind
    if kind == "M" and isinstance(value, datetime.date):
        return pd.Timestamp(value)
    if kind in "iuf" and isinstance(value, str):
        number = pd.to_numeric(value, errors="coerce")
        return value if pd.isna(number) else number
    if kind == "O" and isinstance(value, numbers.Real) and not pd.isna(value):
        labels = column.dropna().unique()
    elif isinstance(column.dtype, pd.CategoricalDtype) and isinstance(value, str):
        labels = column.cat.categories
    else:
        return value
    at = positions_among([value], labels)[0]
    return value if at < 0 else labels[at]


def within(x: Value, table: Value) -> Value:
    """Give x %in% table. A missing value is in a table that has NA, and else unknown."""
    x = unwrapped(x)
    table = list(table) if pd.api.types.is_list_like(table) else [table]
    if kind_of(x) == "M":
        table = list(pd.to_datetime(table))
    found = positions_among(x, table) >= 0
    gaps = np.atleast_1d(pd.isna(x))
    if any(map(pd.isna, table)):
        found, gaps = found | gaps, np.zeros_like(gaps)
    return _with_gaps(found, gaps, x) if np.ndim(x) else bool(found[0])


def span(first: float, last: float) -> Array:
    """Give R's first:last, which has both ends."""
    steps = np.arange(int(abs(last - first) + 1e-10) + 1)
    return first + (steps if last >= first else -steps)
