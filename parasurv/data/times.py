"""Read a time that is given as a number or as a duration."""

import re
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers, is_duration
from parasurv.runtime.errors import warn
from parasurv.runtime.types import Array

IN_DAYS = "Durations were read as days."
"""The note of a response whose unit is known."""

_UNIT = "(?:second|minute|hour|day|week|month|quarter|year)s?"
_UNITS = re.compile(rf"^Surv\((?:[\w.]+, *)??(?:\w*[_.])?({_UNIT}) *[,)]", re.IGNORECASE)


def as_times(values: Any, name: str) -> Array:
    """Give floats of the same shape, with days for durations, as `Surv` reads them."""
    array = np.asarray(values)
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    return as_numbers(pd.Series(array.ravel()), name).reshape(array.shape)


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
