"""R's functions that learn nothing from the data."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from parasurv.formula.operators import Value, count, kind_of, label_text, truth, unwrapped
from parasurv.runtime.types import Array


def on_numbers(function: np.ufunc) -> Callable[[Value], Value]:
    """Let a function take a condition as 0 and 1; NumPy would answer in half precision."""
    return lambda x: function(count(x))


def log(x: Value, base: Value = None) -> Value:
    """Give the logarithm, by default the natural one."""
    return np.log(count(x)) if base is None else np.log(count(x)) / np.log(base)


def combine(*parts: Value) -> Array:
    """Give R's c(...)."""
    values = [v for part in parts for v in (part if pd.api.types.is_list_like(part) else [part])]
    is_numeric = all(kind_of(value) in "biuf" for value in values)
    return np.array(values, None if is_numeric else object)


def seq(start: float, to: float, by: float | None = None, length_out: int | None = None) -> Array:
    """Give equally spaced numbers."""
    if length_out is not None:
        return np.linspace(start, to, length_out)
    by = (1 if to >= start else -1) if by is None else by
    return start + by * np.arange(int((to - start) / by + 1e-10) + 1)


def is_na(x: Value) -> Value:
    """Mark the missing values."""
    return pd.isna(unwrapped(x))


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    """Choose for each row. Where the test is missing, so is the answer."""
    test = truth(test)
    if not np.ndim(test):
        return np.nan if pd.isna(test) else yes if test else no
    test = pd.Series(test)
    branches = [unwrapped(yes), unwrapped(no)]
    filled = [v for v in branches if np.ndim(v) or not pd.isna(v)]
    kinds = set(map(kind_of, filled))
    # The type depends on the branches alone, so that any rows are coded as the training rows.
    dtype = "boolean" if kinds == {"b"} else None if kinds <= set("biuf") else object
    a, b = (pd.Series(v if dtype else count(v), test.index, dtype) for v in branches)
    return a.where(test.to_numpy(bool, na_value=False), b).mask(test.isna())


def _extreme(strict: np.ufunc, lenient: np.ufunc, *values: Value, na_rm: bool = False) -> Value:
    return functools.reduce(lenient if na_rm else strict, map(count, values))


pmin = functools.partial(_extreme, np.minimum, np.fmin)
pmax = functools.partial(_extreme, np.maximum, np.fmax)


def as_character(x: Value) -> Value:
    """Give each value's text."""
    return pd.Series(unwrapped(x)).astype(object).map(label_text, na_action="ignore")


def as_date(x: Value, format: str | None = None) -> Value:
    """Read dates, which are in ISO's order unless `format` says otherwise."""
    if kind_of(x) in "iuf":
        return pd.to_datetime(x, unit="D")
    return pd.to_datetime(x, format=format or "ISO8601")
