"""Read a time that is given as a number or as a duration."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers, is_duration, of_one_length
from parasurv.runtime.errors import warn
from parasurv.runtime.types import Array

IN_DAYS = "Durations were read as days."
"""The note of a response whose unit is known."""

_UNIT = "(?:second|minute|hour|day|week|month|quarter|year)s?"
_UNITS = re.compile(rf"^Surv\((?:[\w.]+, *)??(?:\w*[_.])?({_UNIT}) *[,)]", re.IGNORECASE)


def as_times(values: Any, name: str) -> Array:
    """Give floats of the same shape, with days for durations, as `Surv` reads them."""
    array = of_one_length(np.asarray(values))
    if array.dtype.kind in "fiub":
        return as_typed(array.astype(float, copy=False))
    return as_numbers(pd.Series(array.ravel()), name).reshape(array.shape)


def as_typed(times: Array) -> Array:
    """Undo the rounding of short decimals to single precision, so that such times tie as meant."""
    some = times.ravel()[:: 1 + times.size // 64]
    with np.errstate(all="ignore"):
        if not ((some.astype(np.float32) == some) & (some * 1024 % 1 != 0)).any():
            return times
        return _six_digits(times)


def short_decimals(values: Array) -> Array:
    """Undo the rounding of decimals of up to six digits to single precision, value by value.

    Whole numbers and short binary fractions are exact as they are. Without any other value of
    single precision, the answer is the array itself.
    """
    with np.errstate(all="ignore"):
        is_single = values.astype(np.float32) == values
        if is_single.any():
            is_single &= values != np.floor(values)
        if not is_single.any():
            return values
        singles, typed = values[is_single], values.copy()
        is_rounded = np.frexp(singles)[0] * 4096 % 1 != 0
        typed[is_single] = np.where(is_rounded, _six_digits(singles), singles)
        return typed


def _six_digits(values: Array) -> Array:
    """Give the decimals of six digits that round to these values, and the others as they are."""
    scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(values))), 0, 20)
    short = np.round(values * scale) / scale
    return np.where(short.astype(np.float32) == values, short, values)


def in_days(durations: Any) -> Any:
    """Give a duration, or a column of them, as numbers of days."""
    if isinstance(durations, pd.Series | pd.Timedelta):
        return durations / pd.Timedelta(days=1)
    return of_one_length(np.asarray(durations))[()] / np.timedelta64(1, "D")


def elapsed(origin: Any, dates: Any) -> Any:
    """Subtract dates. From a local midnight the wall clock counts, so whole days stay whole."""
    spans = dates - origin
    if not all(isinstance(getattr(v, "dtype", None), pd.DatetimeTZDtype) for v in (origin, dates)):
        return spans
    start, end = (v.dt.tz_convert(origin.dt.tz).dt.tz_localize(None) for v in (origin, dates))
    return spans.mask(start == start.dt.normalize(), end - start)


def days_later(dates: Any, spans: Any) -> Any:
    """Add to dates, as the inverse of `elapsed`: from a local midnight the wall clock counts."""
    if isinstance(dates, datetime.date):
        return days_later(pd.Series([pd.Timestamp(dates)]), spans).iloc[0]
    moments = dates + spans
    if not isinstance(dates.dtype, pd.DatetimeTZDtype):
        return moments
    start = dates.dt.tz_localize(None)
    local = (start + spans).dt.tz_localize(
        dates.dt.tz, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward"
    )
    return moments.mask(start == start.dt.normalize(), local)


def has_durations(values: Any) -> bool:
    """Say whether a time, or a vector or an array of them, is given as durations."""
    array = np.asarray(values)
    return array.dtype.kind in "mO" and is_duration(pd.Series(array.ravel()))


def warn_of_days(name: str) -> None:
    """Warn that a model of plain numbers was given a duration."""
    warn(
        f"{name} is a duration, and is read as days, but the model's times were plain numbers, "
        "whose unit it cannot know. Pass a number in that unit."
    )


def is_in_nanoseconds(column: pd.Series) -> bool:
    """Recognise numbers of days that pandas took for nanoseconds, as dates or as durations."""
    if column.dtype.kind not in "mM" or column.dt.unit != "ns":
        return False
    counts = column.dropna().astype(np.int64).to_numpy()
    is_small = (counts > 0) & (counts < 1e6)
    if column.dtype.kind == "m":
        return bool(is_small.any() and counts.max() < 1e6)
    # Numbers such as 20200131 and seconds since 1970 land in the first seconds too.
    return bool(is_small.any() or (counts.any() and (np.abs(counts) < 5e9).all()))


def warn_nanoseconds(name: str, is_date: bool) -> None:
    """Warn of a column that `is_in_nanoseconds`."""
    if is_date:
        warn(
            f"{name} has dates in the first seconds of 1970, so numbers were read as nanoseconds. "
            "For a spreadsheet's day numbers, use pandas.to_datetime(numbers, unit='D', "
            "origin='1899-12-30')."
        )
    else:
        warn(
            f"{name} has only durations below a millisecond, so numbers were probably read as "
            "nanoseconds. For days, pass unit='D' to pandas.to_timedelta, and for a spreadsheet's "
            "day numbers also origin='1899-12-30' to pandas.to_datetime."
        )


def time_label(response: str, is_in_days: bool) -> str:
    """Label a time axis with its unit, as far as durations or the column's name tell it."""
    unit = "days" if is_in_days else next(iter(_UNITS.findall(response)), "").lower()
    return f"Time ({unit.rstrip('s')}s)" if unit else "Time"
