"""R's functions that learn nothing from the data."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from parasurv.formula.operands import operate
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


def seq_to(
    start: float, to: float, by: float | None = None, length_out: int | None = None
) -> Array:
    """Give equally spaced numbers between two ends."""
    if length_out is not None:
        return np.linspace(start, to, length_out)
    by = (1 if to >= start else -1) if by is None else by
    return start + by * np.arange(int((to - start) / by + 1e-10) + 1)


def seq(
    from_: float | None = None,
    to: float | None = None,
    by: float | None = None,
    length_out: int | None = None,
    *,
    length: int | None = None,
) -> Array:
    """Give R's seq, of which any three arguments determine the numbers."""
    count = length if length_out is None else length_out
    if any(map(pd.api.types.is_list_like, (from_, to, by, count))):
        raise ValueError("each of its arguments must be one number")
    if count is not None and None not in (from_, to, by):
        raise ValueError("it has too many arguments. Leave out by or length.out")
    if count is not None and (from_ is None or to is None):
        steps = (1 if by is None else by) * np.arange(np.ceil(count).astype(int))
        return steps + (1 if from_ is None else from_) if to is None else to - steps[::-1]
    if to is None and by is None:
        from_, to = 1, from_
    from_, to = (1 if end is None else end for end in (from_, to))
    if by is not None and (to - from_) * by <= 0 and to != from_:
        raise ValueError("by has the wrong sign")
    if from_ == to and count is None:
        return np.array([from_])
    # The last step may pass the end by a rounding error, as in seq(0, 0.3, 0.1).
    numbers = seq_to(from_, to, by, count and int(np.ceil(count)))
    return numbers.clip(min(from_, to), max(from_, to))


def rounded(x: Value, digits: int = 0, *, ndigits: int | None = None) -> Value:
    """Round as R does: to the nearer decimal, and only between equally near ones to the even."""
    if np.ndim(digits := digits if ndigits is None else ndigits):
        raise ValueError("digits must be one number")
    digits = int(np.floor(np.clip(digits, -308, 308) + 0.5))
    if kind_of(x := count(x)) != "f" or digits <= 0:
        return np.round(x, digits)
    unit = 10.0**digits
    low, high = np.floor(x * unit), np.ceil(x * unit)
    below, above = x - low / unit, high / unit - x
    is_up = (above < below) | ((above == below) & (low % 2 == 1))
    nearest = (low + is_up * (high - low)) / unit
    is_fine = np.abs(x) * unit >= 1e15  # Beyond 15 significant digits there is nothing to round.
    return (
        x.where(is_fine, nearest) if isinstance(x, pd.Series) else np.where(is_fine, x, nearest)[()]
    )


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
    chosen = a.where(test.to_numpy(bool, na_value=False), b).mask(test.isna())
    if kinds == {"M"}:
        return pd.to_datetime(chosen)
    return pd.to_timedelta(chosen) if kinds == {"m"} else chosen


def _extreme(strict: np.ufunc, lenient: np.ufunc, *values: Value, na_rm: bool = False) -> Value:
    return functools.reduce(lenient if na_rm else strict, map(count, values))


pmin = functools.partial(_extreme, np.minimum, np.fmin)
pmax = functools.partial(_extreme, np.maximum, np.fmax)


def as_character(x: Value) -> Value:
    """Give each value's text."""
    return pd.Series(unwrapped(x)).astype(object).map(label_text, na_action="ignore")


def as_date(
    x: Value, format: Value = None, *, origin: Value = None, tz: str | None = None
) -> Value:
    """Give R's as.Date, which drops the time of day. Numbers count days from `origin`."""
    if kind_of(x) in "iuf":
        if origin is None:  # For numbers, R's second argument is the origin.
            origin, format = format, None
            if isinstance(origin, str) and "%" in origin:
                raise ValueError("numbers count days. To read their digits, use as.character first")
        zero = pd.Timestamp(0).as_unit("s") if origin is None else as_date(origin, format)
        return operate("add", zero, x)
    if kind_of(x) == "M":
        if tz is None and isinstance(format, str) and "%" not in format:
            tz = format  # For dates and times, R's second argument is the zone.
        moments = x if isinstance(x, pd.Series) else pd.Timestamp(x)
    else:
        x = unwrapped(x)
        moments = as_moment(x.astype(object) if isinstance(x, pd.Series) else x, format)
    dates = moments.dt if isinstance(moments, pd.Series) else moments
    if dates.tz is None and tz not in (None, "", "UTC", "GMT") and kind_of(x) == "M":
        raise ValueError("tz needs times that have a zone. Give them one with .dt.tz_localize")
    if dates.tz is not None:
        moments = dates.tz_convert(tz or dates.tz)
        moments = (moments.dt if isinstance(moments, pd.Series) else moments).tz_localize(None)
    return (moments.dt if isinstance(moments, pd.Series) else moments).normalize()


def as_moment(x: Value, format: str | None = None) -> Value:
    """Read dates and times, which are in ISO's order unless `format` says otherwise."""
    if kind_of(x) in "iuf":
        return pd.to_datetime(x, unit="D")
    return pd.to_datetime(x, format=format or "ISO8601")
