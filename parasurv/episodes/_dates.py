"""Turn dates into times at risk."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.causes import says_no_event
from parasurv.data.exact import whole_label
from parasurv.episodes._clock import UNIT, Clock, check_zones, read_dates
from parasurv.episodes._spells import OUTPUTS
from parasurv.episodes._table import NamedFrame
from parasurv.runtime.errors import InputError, at_rows, check_choice, warn
from parasurv.runtime.types import Array

_CENSORED = "censored"
_GROUPED_CAUSES = (
    "Whole periods do not say which of several causes came first. A model of one cause would keep "
    "the others' rows at risk to their period's end, which biases it unless periods are short. "
    "Leave out grouped, or leave out cause to study all exits together."
)


def from_dates(
    data: Any,
    *,
    origin: str,
    end: str,
    until: Any,
    entry: Any = None,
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
    entry : str or date, optional
        When observation began, if that may be after the origin: a column, or one date for all.
    unit : {"days", "weeks", "months", "quarters", "years", "hours", "minutes", "seconds"}
        The unit of the times. A year is 365.25 days, and a month a twelfth of that.
    grouped : bool
        Count whole periods, for ``Surv(..., type="grouped")``. They follow the calendar from each
        origin, as bills do, and an event on the day of renewal belongs to the period that ends.
        Only periods that are observed in full count, so a row may have the length 0. Where a
        column `until` has the event's own date, or none, the latest date of all takes its place.
    cause : str, optional
        The column that says how each spell ended. It becomes ``event``, a factor whose first level
        marks the censored rows: 0 among numbers, and otherwise "censored".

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
    table = NamedFrame.of(data)
    given = {"origin": origin, "end": end, "until": until}
    if entry is not None:
        given["entry"] = entry
    fixed = [role for role in ("until", "entry") if _is_one_date(given.get(role), table)]
    names = {role: name for role, name in given.items() if role not in fixed}
    dates = {role: read_dates(table.column(name, role), name) for role, name in names.items()}
    replaced = [] if cause is None else [cause]
    table.check_free(OUTPUTS, [*names.values(), *replaced])
    labels, zone = dates["origin"].index, dates["origin"].dt.tz
    for role in fixed:
        moment = read_dates(pd.Series([given[role]]), role).iloc[0]
        if moment.tz is None:  # A change of the clocks may skip or repeat a midnight.
            moment = moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        dates[role] = pd.Series(moment, labels)
    shown = {role: f"{role}={name!r}" for role, name in given.items()}
    check_zones(dates, shown)
    dates.setdefault("entry", dates["origin"])

    clock = Clock(dates["origin"], unit)
    since = {role: clock.elapsed(column) for role, column in dates.items()}
    _check_order(since, shown, labels)
    if grouped:
        start, stop, has_event = _whole_periods(clock, dates, since)
    else:
        start, stop = np.maximum(since["entry"], 0.0), np.fmin(since["end"], since["until"])
        has_event = since["end"] == stop
    event = has_event.astype(np.int64)
    if cause is not None:
        event = _causes(table.column(cause, "cause"), cause, has_event, np.isnan(since["end"]))
        if grouped and len(set(event[has_event])) > 1:
            warn(_GROUPED_CAUSES)
    spells = table.build(None, dict(zip(OUTPUTS, (start, stop, event))), replaced)
    if not table.is_polars:
        spells.attrs = spells.attrs | {UNIT: unit}
    return spells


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
    clock: Clock, dates: dict[str, pd.Series], since: dict[str, Array]
) -> tuple[Array, Array, Array]:
    """Leave out a period that is seen in part: its events alone would inflate the hazard."""
    until = dates["until"]
    # A last contact that is the event itself does not say how long the records would have gone on.
    if (is_open := np.isnan(since["until"]) | (since["until"] == since["end"])).any():
        until = clock.with_latest(until, dates["end"], is_open)
    start = np.maximum(clock.periods(dates["entry"])[1], 0.0)
    ended = np.maximum(clock.periods(dates["end"])[1], 1.0)
    stop = np.fmin(ended, clock.periods(until)[0])
    return start, np.maximum(start, stop), (ended == stop) & (ended > start)


def _causes(column: pd.Series, name: str, has_event: Array, is_endless: Array) -> Any:
    """Give the events' causes, after the level that is read as no event by default."""
    nothing = 0 if column.dtype.kind in "iuf" else _CENSORED
    blanks = [
        value for value in column.dropna().unique() if isinstance(value, str) and not value.strip()
    ]
    if (faulty := has_event & (column.isna() | column.isin([nothing, *blanks]))).any():
        raise InputError(
            f"cause={name!r} is missing or {nothing!r} in {at_rows(faulty, column.index)}, where "
            "the spell has ended. Give those a cause, or clear their end and set their until."
        )
    causes = pd.Categorical(column[has_event]).remove_unused_categories().categories
    if (doubtful := is_endless & column.isin(causes)).any():
        warn(
            f"cause={name!r} names an exit in {at_rows(doubtful, column.index)}, but the end is "
            "missing there. They count as still at risk: fill in their ends, or drop them."
        )
    if len(causes) < 2:  # Other causes, declared or after `until`, keep the curves' incidences.
        every = pd.Categorical(column).categories
        others = [nothing, *blanks, *column[is_endless].dropna().unique()]
        is_cause = ~every.isin(others) & ~every.map(says_no_event).to_numpy(bool)
        causes = every[every.isin(causes) | is_cause]
    codes = np.where(has_event, causes.get_indexer(column) + 1, 0)
    return pd.Categorical.from_codes(codes, [nothing, *map(whole_label, causes)])


def _is_one_date(given: object, table: NamedFrame) -> bool:
    if isinstance(given, str):
        return given not in table.names and given[:1].isdigit()
    return isinstance(given, datetime.date | np.datetime64)
