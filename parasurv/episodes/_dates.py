"""Turn dates into times at risk."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import plain
from parasurv.episodes._spells import OUTPUTS
from parasurv.episodes._table import Table
from parasurv.runtime.errors import InputError, at_rows, check_choice, listed
from parasurv.runtime.types import Array

_DAY = 86_400
_SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "years": 365.25 * _DAY,
}


def from_dates(
    data: Any, *, origin: str, end: str, until: Any, entry: str | None = None, unit: str = "days"
) -> Any:
    """Measure each subject's time at risk from its dates.

    Dates are of any date or time type, or text in the order year, month, day. A date without a
    time of day means its first moment.

    Parameters
    ----------
    data : pandas or Polars frame
        One row for each spell. It is not changed.
    origin : str
        The column of the dates from which time counts.
    end : str
        The column of the events' dates. One that is missing, or after `until`, is censored.
    until : str or date
        When observation ended: a column, or one date for all. It may be missing where `end` is not.
    entry : str, optional
        The column of the dates on which observation began, if that may be after the origin.
    unit : {"days", "weeks", "months", "years", "hours", "minutes", "seconds"}
        The unit of the times. A year is 365.25 days, and a month a twelfth of that.

    Returns
    -------
    frame
        Of the same kind, with the new columns ``start``, ``stop`` and ``event``.

    Examples
    --------
    >>> dates = {"joined": ["2024-01-01", "2024-03-01"], "left": ["2024-01-31", None]}
    >>> rows = episodes.from_dates(dates, origin="joined", end="left", until="2024-03-11")
    >>> rows[["start", "stop", "event"]]
       start  stop  event
    0    0.0  30.0      1
    1    0.0  10.0      0
    """
    check_choice("unit", unit, _SECONDS)
    table = Table.of(data)
    names = {"origin": origin, "end": end} | ({} if entry is None else {"entry": entry})
    if not _is_one_date(until, table):
        names["until"] = until
    dates = {role: _dates(table.column(name, role), name) for role, name in names.items()}
    table.check_free(OUTPUTS, list(names.values()))
    labels, zone = dates["origin"].index, dates["origin"].dt.tz
    if "until" not in dates:
        moment = _dates(pd.Series([until]), "until").iloc[0]
        moment = moment.tz_localize(zone) if moment.tz is None else moment
        dates["until"] = pd.Series(moment, labels)
    shown = {role: f"{role}={name!r}" for role, name in (names | {"until": until}).items()}
    _check_zones(dates, shown)

    def refuse(faulty: Array, problem: str, remedy: str = "Correct or drop those rows.") -> None:
        if faulty.any():
            raise InputError(f"{problem.format(**shown)} in {at_rows(faulty, labels)}. {remedy}")

    zero = _moments(dates["origin"])
    since = {role: (_moments(d) - zero) / np.timedelta64(1, "s") for role, d in dates.items()}
    ended = since["end"]
    last = since["until"]
    entered = since.get("entry", since["origin"])
    stop = np.fmin(ended, last)
    refuse(np.isnat(zero), "{origin} is missing")
    refuse(
        np.isnan(entered), "{entry} is missing", "If they were seen from it, fill in the origin."
    )
    refuse(np.isnan(stop), "{end} and {until} are both missing")
    refuse(ended < 0, "{end} is before {origin}")
    refuse(last < 0, "{until} is before {origin}", "They were never at risk, so drop them.")
    refuse(stop < entered, "{entry} is after {end} or {until}", "They were never seen: drop them.")
    times = np.maximum(entered, 0.0) / _SECONDS[unit], stop / _SECONDS[unit]
    return table.build(None, dict(zip(OUTPUTS, (*times, (ended == stop).astype(np.int64)))))


def _is_one_date(until: object, table: Table) -> bool:
    if isinstance(until, str):
        return until not in table.names and until[:1].isdigit()
    return isinstance(until, datetime.date | np.datetime64)


def _dates(column: pd.Series, name: str) -> pd.Series:
    """Read dates, but never guess whether 01/02 is in January."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype) or column.dtype.name.startswith("datetime64"):
        return column
    # Dates repeat, so each is read once. The last place is for those that are missing.
    places, distinct = pd.factorize(column)
    values = pd.Series([*distinct, None], dtype=object)
    text = values.where(values.notna(), "").astype(str).str.strip()
    if values.notna().any() and plain(values.dropna().head(100)).dtype.kind in "fibm":
        text = text.where(text == "", "a number")
    has_zone = text.str.contains(r":\d\d.*(?:Z|[-+]\d\d:?\d*)$")
    dates = pd.to_datetime(text, utc=bool(has_zone.any()), format="ISO8601", errors="coerce")
    if (faulty := (text != "") & (dates.isna() | (has_zone != has_zone.any()))).any():
        raise InputError(
            f"{name!r} must hold dates, all with a time zone or none, but has "
            f"{listed(values[faulty], 3)} in {at_rows(faulty.iloc[places], column.index)}. Text "
            "must read as 2024-01-31 does. Convert any other with pandas.to_datetime and a format."
        )
    return dates.iloc[places].set_axis(column.index)


def _check_zones(dates: dict[str, pd.Series], shown: dict[str, str]) -> None:
    kinds = {column.dt.tz is None: role for role, column in dates.items() if column.notna().any()}
    if len(kinds) > 1:
        raise InputError(
            f"{shown[kinds[False]]} has a time zone, but {shown[kinds[True]]} has none. Give it "
            "one with .dt.tz_localize."
        )


def _moments(dates: pd.Series) -> Array:
    """Count in microseconds, which reach the year 9999 that databases use for "not yet"."""
    naive = dates if dates.dt.tz is None else dates.dt.tz_convert(None)
    return naive.to_numpy().astype("datetime64[us]")
