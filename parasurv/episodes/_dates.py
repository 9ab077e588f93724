"""Turn dates into times at risk."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from parasurv.episodes._clock import Clock, check_zones, read_dates
from parasurv.episodes._spells import OUTPUTS
from parasurv.episodes._table import Table
from parasurv.runtime.errors import InputError, at_rows, check_choice
from parasurv.runtime.types import Array

_CENSORED = "censored"


def from_dates(
    data: Any,
    *,
    origin: str,
    end: str,
    until: Any,
    entry: str | None = None,
    unit: str = "days",
    grouped: bool = False,
    cause: str | None = None,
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
    grouped : bool
        Count whole periods, for ``Surv(..., type="grouped")``. They follow the calendar from each
        origin, as bills do, and an event on the day of renewal belongs to the period that ends.
        Only periods that are observed in full count, so a row may have the length 0. An event
        whose `until` is missing, or is the same date in a column, is always kept.
    cause : str, optional
        The column that says how each spell ended. It becomes ``event``, where censored rows have
        0 among numbers, and otherwise the first category, "censored".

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
    check_choice("grouped", grouped, (True, False))
    table = Table.of(data)
    names = {"origin": origin, "end": end} | ({} if entry is None else {"entry": entry})
    if not _is_one_date(until, table):
        names["until"] = until
    dates = {role: read_dates(table.column(name, role), name) for role, name in names.items()}
    replaced = [] if cause is None else [cause]
    table.check_free(OUTPUTS, [*names.values(), *replaced])
    labels, zone = dates["origin"].index, dates["origin"].dt.tz
    if "until" not in dates:
        moment = read_dates(pd.Series([until]), "until").iloc[0]
        moment = moment.tz_localize(zone) if moment.tz is None else moment
        dates["until"] = pd.Series(moment, labels)
    shown = {role: f"{role}={name!r}" for role, name in (names | {"until": until}).items()}
    check_zones(dates, shown)
    dates.setdefault("entry", dates["origin"])

    clock = Clock(dates["origin"], unit)
    since = {role: clock.elapsed(column) for role, column in dates.items()}
    _check_order(since, shown, labels)
    start, stop = np.maximum(since["entry"], 0.0), np.fmin(since["end"], since["until"])
    has_event = since["end"] == stop
    if grouped:
        # A last contact that is the event itself does not say how long we would have looked on.
        is_open = (since["end"] == since["until"]) & ("until" in names)
        start, stop, has_event = _whole_periods(clock, dates, has_event, is_open)
    event = has_event.astype(np.int64)
    if cause is not None:
        event = _causes(table.column(cause, "cause"), cause, has_event)
    return table.build(None, dict(zip(OUTPUTS, (start, stop, event))), replaced)


def _check_order(since: dict[str, Array], shown: dict[str, str], labels: pd.Index) -> None:
    def refuse(faulty: Array, problem: str, remedy: str = "Correct or drop those rows.") -> None:
        if faulty.any():
            raise InputError(f"{problem.format(**shown)} in {at_rows(faulty, labels)}. {remedy}")

    entered, ended, last = since["entry"], since["end"], since["until"]
    stop = np.fmin(ended, last)
    refuse(np.isnan(since["origin"]), "{origin} is missing")
    refuse(
        np.isnan(entered), "{entry} is missing", "If they were seen from it, fill in the origin."
    )
    refuse(np.isnan(stop), "{end} and {until} are both missing")
    refuse(ended < 0, "{end} is before {origin}")
    refuse(last < 0, "{until} is before {origin}", "They were never at risk, so drop them.")
    refuse(stop < entered, "{entry} is after {end} or {until}", "They were never seen: drop them.")


def _whole_periods(
    clock: Clock, dates: dict[str, pd.Series], has_event: Array, is_open: Array
) -> tuple[Array, Array, Array]:
    """Leave out a period that is seen in part: its events alone would inflate the hazard."""
    start = np.maximum(clock.periods(dates["entry"])[1], 0.0)
    ended = np.maximum(clock.periods(dates["end"])[1], 1.0)
    last = np.where(is_open, np.nan, clock.periods(dates["until"])[0])
    stop = np.fmin(ended, last)
    return start, np.maximum(start, stop), has_event & (ended == stop) & (ended > start)


def _causes(column: pd.Series, name: str, has_event: Array) -> Any:
    """Give the events' causes, and the label that is read as no event by default."""
    is_numeric = column.dtype.kind in "iuf"
    nothing = 0 if is_numeric else _CENSORED
    if (faulty := has_event & (column.isna() | column.isin([nothing]))).any():
        raise InputError(
            f"cause={name!r} is missing or {nothing!r} in {at_rows(faulty, column.index)}, where "
            "the spell has ended. Give those a cause, or clear their end and set their until."
        )
    if is_numeric:
        return column.where(has_event, 0).array
    causes = pd.Categorical(column.where(has_event)).remove_unused_categories()
    return causes.set_categories([nothing, *causes.categories]).fillna(nothing)


def _is_one_date(until: object, table: Table) -> bool:
    if isinstance(until, str):
        return until not in table.names and until[:1].isdigit()
    return isinstance(until, datetime.date | np.datetime64)
