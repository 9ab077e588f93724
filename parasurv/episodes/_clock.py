"""Read dates, and count the time from one to another."""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from parasurv.data.columns import plain
from parasurv.data.times import (
    as_times,
    has_durations,
    is_in_nanoseconds,
    warn_nanoseconds,
)
from parasurv.runtime.errors import InputError, at_rows, check_choice, listed, warn
from parasurv.runtime.types import Array

UNIT = "parasurv.unit"
"""The key under which a pandas frame of spells keeps their unit, in its `attrs`."""

_DAY = 86_400
_SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "quarters": 365.25 / 4 * _DAY,
    "years": 365.25 * _DAY,
}
_MONTHS = {"months": 1, "quarters": 3, "years": 12}


@dataclass(frozen=True)
class Clock:
    """Counts in a `unit` from each row's `origin`. A missing date gives NaN."""

    origin: pd.Series
    unit: str

    def __post_init__(self) -> None:
        check_choice("unit", self.unit, _SECONDS)

    @cached_property
    def _zero(self) -> Array:
        return _moments(self.origin)

    def elapsed(self, dates: pd.Series) -> Array:
        """Give the time that has passed, in units of one length."""
        spans, zone = _moments(dates) - self._zero, self.origin.dt.tz
        if zone is not None and _SECONDS[self.unit] >= _DAY:
            # From a local midnight time goes by the wall clock, so that whole days stay whole.
            zero = _moments(self.origin, zone)
            spans = np.where(zero == zero.astype("M8[D]"), _moments(dates, zone) - zero, spans)
        return spans / np.timedelta64(1, "s") / _SECONDS[self.unit]

    def periods(self, dates: pd.Series) -> tuple[Array, Array]:
        """Count the periods that are over, and those that have begun, by the origin's calendar."""
        zone = self.origin.dt.tz if _SECONDS[self.unit] >= _DAY else None
        zero, now = _moments(self.origin, zone), _moments(dates, zone)
        is_known = ~(np.isnat(zero) | np.isnat(now))
        zero, now = zero[is_known], now[is_known]
        if self.unit in _MONTHS:
            size = _MONTHS[self.unit]
            over = (now.astype("M8[M]") - zero.astype("M8[M]")).astype(int) // size
            over -= _months_later(zero, over * size) > now
            last_end = _months_later(zero, over * size)
        else:
            length = np.timedelta64(int(_SECONDS[self.unit]), "s")
            over = (now - zero) // length
            last_end = zero + over * length
        counts = np.full((2, len(is_known)), np.nan)
        counts[:, is_known] = over, over + (last_end < now)
        return counts[0], counts[1]

    def with_latest(self, dates: pd.Series, others: pd.Series, rows: Array) -> pd.Series:
        """Give some `rows` the latest of the dates, counting their own `others` too."""
        moments = np.where(rows, _moments(others), _moments(dates))
        moments[rows] = moments.max()
        filled = pd.Series(moments, dates.index)
        return filled if self.origin.dt.tz is None else filled.dt.tz_localize("UTC")


def _months_later(moments: Array, months: Array) -> Array:
    """Keep the day and the time of day. A month that is too short gives its last day."""
    month, day = moments.astype("M8[M]"), moments.astype("M8[D]")
    first, following = ((month + (months + k).astype("m8[M]")).astype("M8[D]") for k in (0, 1))
    return np.minimum(first + (day - month), following - np.timedelta64(1, "D")) + (moments - day)


def _moments(dates: pd.Series, zone: object = None) -> Array:
    """Count in microseconds, which reach the year 9999 that databases use for "not yet"."""
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(zone).dt.tz_localize(None)
    return dates.to_numpy().astype("datetime64[us]")


def read_dates(column: pd.Series, name: str) -> pd.Series:
    """Read dates, but never guess whether 01/02 is in January."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype) or column.dtype.name.startswith("datetime64"):
        if is_in_nanoseconds(column):
            warn_nanoseconds(repr(name), is_date=True)
        return column
    # Dates repeat, so each is read once. The last place is for those that are missing.
    places, distinct = pd.factorize(column)
    values = pd.Series([*distinct, None], dtype=object)
    text = values.where(values.notna(), "").astype(str).str.strip()
    if values.notna().any() and plain(values.dropna().head(100)).dtype.kind in "fibm":
        text = text.where(text == "", "a number")
    has_zone = text.str.contains(r":\d\d.*(?:Z|[-+]\d\d:?\d*)$")
    dates = _parsed(text, has_zone.any())
    if has_zone.any():
        dates = _in_own_zone(dates, values, text)
    if (faulty := (text != "") & (dates.isna() | (has_zone != has_zone.any()))).any():
        raise InputError(
            f"{name!r} must hold dates, all with a time zone or none, but has "
            f"{listed(values[faulty], 3)} in {at_rows(faulty.iloc[places], column.index)}. Text "
            "must read as 2024-01-31 does. Convert any other with pandas.to_datetime and a format."
        )
    return dates.iloc[places].set_axis(column.index)


def _parsed(text: pd.Series, has_zone: bool) -> pd.Series:
    """Read ISO dates in microseconds. Older pandas cannot parse those after the year 2262."""
    text = text.str.replace(r"(\.\d{6})\d+", r"\1", regex=True)
    dates = pd.to_datetime(text, utc=bool(has_zone), format="ISO8601", errors="coerce").dt.as_unit(
        "us"
    )
    for place in np.flatnonzero(dates.isna() & text.str.match(r"[2-9]\d{3}-\d\d-\d\d")):
        with contextlib.suppress(TypeError, ValueError):
            dates.iloc[place] = pd.Timestamp(text.iloc[place]).as_unit("us")
    return dates


def _in_own_zone(dates: pd.Series, values: pd.Series, text: pd.Series) -> pd.Series:
    """Move dates from UTC to the zone that they came in, where they have one in common."""
    zones = {str(zone): zone for zone in (getattr(v, "tzinfo", None) for v in values.dropna())}
    if len(zones) == 1 and None not in zones.values():
        return dates.dt.tz_convert(*zones.values())
    # Bare offsets name no zone, but midnights can only be meant as days of the calendar.
    if text[text != ""].str.match(r".{10}[ T]00:00(:00(\.0+)?)?[-+Z]").all():
        return _parsed(text.str[:10], has_zone=True)
    return dates


def in_unit(times: object, name: str, unit: str | None) -> Array:
    """Give times in the `unit` of some spells. Where that is unknown, durations count days."""
    values = as_times(times, name)
    if not has_durations(times):
        return values
    if unit is None:
        warn(
            f"{name} holds durations, which are read as days, but the spells' unit is not known. "
            "Give numbers in that unit."
        )
    return values * _DAY / _SECONDS[unit or "days"]


def units_that_fit(origins: pd.Series, ends: pd.Series, stops: Array) -> list[str]:
    """List the units in which most of some dates lie at their spells' stops."""
    found = []
    for unit in _SECONDS:
        clock = Clock(origins, unit)
        is_there = np.isclose(clock.elapsed(ends), stops) | (clock.periods(ends)[1] == stops)
        if (is_there & (stops > 0)).sum() > ends.notna().sum() / 2:
            found.append(unit)
    return found


def check_zones(dates: dict[str, pd.Series], shown: dict[str, str]) -> None:
    """Refuse dates with a time zone beside dates without."""
    kinds = {column.dt.tz is None: role for role, column in dates.items() if column.notna().any()}
    if len(kinds) > 1:
        raise InputError(
            f"{shown[kinds[False]]} has a time zone, but {shown[kinds[True]]} has none. Give it "
            "one with .dt.tz_localize."
        )
