"""Cut spells where their covariates change."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers, is_duration, plain
from parasurv.data.text import is_id_name
from parasurv.data.times import as_typed
from parasurv.episodes._clock import Clock, check_zones, in_unit, read_dates, units_that_fit
from parasurv.episodes._series import Timeline, key_text, labels_of, series_of
from parasurv.episodes._spells import OUTPUTS, SpellColumns, check_size
from parasurv.episodes._table import NamedFrame
from parasurv.runtime.errors import InputError, at_rows, check_choice, listed, warn
from parasurv.runtime.types import Array

_SMALLER = "Merge some subjects at a time, or keep fewer columns."


def merge(
    data: Any,
    changes: Any,
    *,
    id: str | None = None,
    by: str | Sequence[str] | None = None,
    at: str,
    stop: str,
    event: str,
    start: str | None = None,
    censored: Any = None,
    origin: str | None = None,
    unit: str | None = None,
    grouped: bool = False,
) -> Any:
    """Give spells covariates that change, as R's ``tmerge`` does with ``tdc``.

    A change at time t holds on (t, ...], so it cannot explain an event at t. One at or before the
    start applies from the start, and one at or after the stop is ignored.

    Parameters
    ----------
    data : pandas or Polars frame
        One row for each subject, with the covariates' first values. With `start`, a subject may
        have several rows that do not overlap, as after an earlier merge.
    changes : pandas or Polars frame
        One row for each moment at which some of a subject's covariates take new values. Every
        column but `id`, `by` and `at` is a covariate, and a missing value leaves it as it was.
    id : str, optional
        The column of both frames that names the subject, where each has changes of its own.
    by : str or list of str, optional
        In place of `id`, the columns of both frames that name a series which many subjects share,
        such as their region. With neither, all share one series. A series must have a value by
        each spell's start, unless `data` has the first values. Its last value holds from then on.
    at : str
        The column of `changes` that has the moment: on the scale of `stop`, or with `origin` on the
        calendar.
    stop, event : str
        The columns of the spells' ends and outcomes, which are read as `KaplanMeier` reads them.
    start : str, optional
        The column of their starts. The default is 0.
    censored : label or list of labels, optional
        Where `event` holds causes, the value that means no event. The default is 0, or a
        categorical's first level.
    origin, unit, grouped : optional
        Where `at` holds dates, what `from_dates` was given. With `grouped`, a change applies from
        the next period that begins, and of several within a period the last one holds. `at` and
        `origin` may also both hold numbers, such as a running count of months, in the unit of
        `stop`.

    Returns
    -------
    frame
        Of the kind of `data`, with ``start``, ``stop`` and ``event`` in place of the columns that
        were read. A covariate keeps its dtype if that holds its new values.

    Examples
    --------
    >>> people = {"id": [7], "days": [45], "died": [1], "dose": [0]}
    >>> doses = {"id": [7], "day": [10], "dose": [20]}
    >>> episodes.merge(people, doses, id="id", at="day", stop="days", event="died")
       id  dose  start  stop  event
    0   7     0    0.0  10.0      0
    1   7    20   10.0  45.0      1

    A series that all share, on a calendar of numbered months:

    >>> people = {"hired": [1, 3], "months": [4, 2], "left": [1, 0]}
    >>> rates = {"month": [1, 3], "rate": [5.0, 6.5]}
    >>> episodes.merge(people, rates, at="month", origin="hired", stop="months", event="left")
       hired  rate  start  stop  event
    0      1   5.0    0.0   2.0      0
    1      1   6.5    2.0   4.0      1
    2      3   6.5    0.0   2.0      0
    """
    table, later = NamedFrame.of(data), NamedFrame.of(changes, "changes")
    spells = SpellColumns.of(table, start, stop, event, censored)
    table.check_free(OUTPUTS, spells.read)
    if id is not None and by is not None:
        raise InputError(
            "id and by cannot both be given. Pass id for changes of each subject's own, or by for "
            "a series that many share. For both kinds, merge twice."
        )
    if id is not None:
        keys: list[Hashable] = [id]
        groups, owners = _subjects(table.column(id, "id"), later.column(id, "id"), id, spells)
    else:
        keys = _series_names(by, table, later)
        groups, owners = series_of(table, later, keys)
    calendar = _Calendar.of(table, later, at, origin, unit, grouped, table.unit(stop))
    if origin is not None:
        _check_unit(table, spells, stop, origin, unit, calendar.has_dates)
    given = _covariates(table, later, [*keys, at], spells)
    if id is None:
        pieces = _shared_pieces(table, later, spells, calendar, groups, owners, keys, given)
    else:
        pieces = _own_pieces(table, later, spells, calendar, groups, owners, id, given)
    order, rows, earliest, following, columns = pieces

    for name, known in given.items():
        # How many of the changes before each piece set this covariate; the last of them holds.
        seen = np.r_[0, np.cumsum(known[order])]
        is_changed = seen[following] > seen[earliest]
        if name in table.names:
            picks = np.where(is_changed, len(table) + seen[following] - 1, rows)
        else:
            picks = np.where(is_changed, seen[following] - 1, -1)
            if id is None:
                _check_begun(table, spells, keys, name, rows[~is_changed])
            else:
                _warn_of_gaps(name, ~is_changed)
        columns[name] = table.pooled(name, later, order[known[order]], picks)
    names = [*given, *OUTPUTS]
    return table.build(rows, {name: columns[name] for name in names}, spells.read)


@dataclass(frozen=True)
class _Calendar:
    """The changes' `moments` and the spells' `origins`, both as dates or both as numbers."""

    given: pd.Series
    moments: pd.Series
    origins: pd.Series
    unit: str | None
    grouped: bool

    @classmethod
    def of(
        cls,
        table: NamedFrame,
        later: NamedFrame,
        at: str,
        origin: str | None,
        unit: str | None,
        grouped: bool,
        made: str | None,
    ) -> "_Calendar":
        check_choice("grouped", grouped, (True, False))
        column = later.column(at, "at")
        if origin is None:
            moments = pd.Series(_moments(column, at, unit, grouped, made))
            origins = pd.Series(np.zeros(len(table)))
        elif _has_numbers(column) and _has_numbers(zeros := table.column(origin, "origin")):
            moments, origins = _counts(column, f"at={at!r}"), _counts(zeros, f"origin={origin!r}")
        else:
            origins = read_dates(table.column(origin, "origin"), origin)
            moments = read_dates(column, at)
            if unit is None:  # A default would silently misplace the changes.
                raise InputError(
                    "origin= needs unit=, the unit of the spells' times, such as 'days'."
                )
            check_zones({"origin": origins, "at": moments}, {"origin": "origin", "at": "at"})
        _warn_of_missing(moments.isna().to_numpy(), column.index, at)
        return cls(column, moments, origins.rename(origin), unit, grouped)

    @property
    def has_dates(self) -> bool:
        return self.origins.dtype.kind == "M"

    def since(self, rows: Array, changes: Array, grouped: bool) -> Array:
        """Give the time of each change on the clock of a row, or the end of its period."""
        origins, moments = self.origins.array[rows], self.moments.array[changes]
        if not self.has_dates:
            times = np.asarray(moments) - np.asarray(origins)
            return np.ceil(np.round(times, 9)) if grouped else times
        clock, dates = Clock(pd.Series(origins), str(self.unit)), pd.Series(moments)
        return clock.periods(dates)[1] if grouped else clock.elapsed(dates)

    def check_origins(self, firsts: Array) -> None:
        """Refuse an origin that is missing, or unlike that in the subject's first row."""
        if (faulty := np.asarray(self.origins.array != self.origins.array[firsts])).any():
            raise InputError(
                f"origin={self.origins.name!r} is missing, or differs from the subject's other "
                f"rows, in {at_rows(faulty, self.origins.index)} of data. Give each spell an id "
                "and an origin."
            )


class _Pieces(NamedTuple):
    """The changes in `order`, and each piece's row and new columns.

    The changes that a piece has seen take the places from `earliest` up to `following`.
    """

    order: Array
    rows: Array
    earliest: Array
    following: Array
    columns: dict[Any, Any]


def _own_pieces(
    table: NamedFrame,
    later: NamedFrame,
    spells: SpellColumns,
    calendar: _Calendar,
    subjects: Array,
    owners: Array,
    id: str,
    given: dict[Hashable, Array],
) -> _Pieces:
    """Cut each spell at its own subject's changes."""
    firsts = np.unique(subjects, return_index=True)[1]
    calendar.check_origins(firsts[subjects])
    valid = np.flatnonzero((owners >= 0) & calendar.moments.notna().to_numpy())
    moments = cuts = calendar.since(firsts[owners[valid]], valid, False)
    if calendar.grouped:
        cuts = calendar.since(firsts[owners[valid]], valid, True)

    # One sorted key finds a subject's changes, and the cuts among them.
    times, ranks = np.unique(cuts, return_inverse=True)
    keys = owners[valid] * len(times) + ranks
    places = np.lexsort((moments, keys)) if calendar.grouped else np.argsort(keys)
    order, keys, cuts = valid[places], keys[places], cuts[places]
    _check_distinct(
        keys,
        moments[places],
        order,
        calendar.given,
        lambda row: f"subject {listed([later.column(id, 'id').iloc[row]])} ",
    )
    is_change = np.any([known[order] for known in given.values()], axis=0)
    order, keys, cuts = order[is_change], keys[is_change], cuts[is_change]

    base = subjects * len(times)
    first = np.searchsorted(keys, base + np.searchsorted(times, spells.low, "right"))
    beyond = np.searchsorted(keys, base + np.searchsorted(times, spells.high))
    counts = np.maximum(beyond - first, 0)
    check_size(table, counts, _SMALLER)
    rows, following, columns = spells.cut(cuts, first, counts)
    if calendar.grouped:  # Changes within one period make one cut.
        kept = (columns["start"] < columns["stop"]) | (counts[rows] == 0)
        rows, following = rows[kept], following[kept]
        columns = {name: values[kept] for name, values in columns.items()}
    return _Pieces(order, rows, np.searchsorted(keys, base)[rows], following, columns)


def _shared_pieces(
    table: NamedFrame,
    later: NamedFrame,
    spells: SpellColumns,
    calendar: _Calendar,
    groups: Array,
    owners: Array,
    names: list[Hashable],
    given: dict[Hashable, Array],
) -> _Pieces:
    """Cut each spell at the changes of its series."""
    if (faulty := calendar.origins.isna()).any():
        raise InputError(
            f"origin={faulty.name!r} is missing in {at_rows(faulty, faulty.index)} of data. Fill "
            "it in, or drop those rows."
        )
    ranks = pd.factorize(calendar.moments, sort=True)[0]
    valid = np.flatnonzero((owners >= 0) & (ranks >= 0))
    order = valid[np.lexsort((ranks[valid], owners[valid]))]
    _check_distinct(
        owners[order],
        ranks[order],
        order,
        calendar.given,
        lambda row: f"{key_text(later, names, row)} ".lstrip(),
        " If they belong to different series, name the columns that tell those apart in by=, or "
        "the subject's in id=.",
    )
    order = order[np.any([known[order] for known in given.values()], axis=0)]
    timeline = Timeline(
        np.searchsorted(owners[order], groups),
        np.searchsorted(owners[order], groups, "right"),
        lambda rows, places: calendar.since(rows, order[places], calendar.grouped),
    )
    cuts, counts, following = timeline.cuts(
        spells, calendar.grouped, lambda counts: check_size(table, counts, _SMALLER)
    )
    rows, _, columns = spells.cut(cuts, np.cumsum(counts) - counts, counts)
    return _Pieces(order, rows, timeline.begin[rows], following, columns)


def _series_names(by: Any, table: NamedFrame, later: NamedFrame) -> list[Hashable]:
    if by is not None:
        return list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    for name in later.names:
        if name in table.names and is_id_name(str(name)):
            raise InputError(
                f"Both frames have the column {name!r}, but with neither id nor by all subjects "
                f"share one series. Pass id={name!r} or by={name!r}, or drop it from changes."
            )
    return []


def _check_begun(
    table: NamedFrame, spells: SpellColumns, keys: list[Hashable], name: Hashable, rows: Array
) -> None:
    """Refuse the spells that start before their series has a value, unless the start is unknown."""
    faulty = np.zeros(len(table), bool)
    faulty[rows] = ~np.isnan(spells.start[rows])
    if faulty.any():
        first = f", the first with {key_text(table, keys, faulty.argmax())}" if keys else ""
        labels = None if table.is_polars else table.frame.index
        raise InputError(
            f"The series of {name!r} starts after the spell does in {at_rows(faulty, labels)} of "
            f"data{first}. Begin the series earlier, or give data a column {name!r} with the first "
            "values. If the series is on the calendar, check origin=."
        )


def _subjects(
    ids: pd.Series, others: pd.Series, name: str, spells: SpellColumns
) -> tuple[Array, Array]:
    """Number the subjects of the rows and of the changes, with -1 for one that is unknown."""
    if ids.hasnans:
        raise InputError(
            f"{name!r} is missing in {at_rows(ids.isna(), ids.index)} of data. Fill it in, or drop "
            "those rows."
        )
    subjects, distinct = pd.factorize(labels_of(ids))
    if len(distinct) < len(ids):
        order = np.lexsort((spells.start, subjects))
        apart = spells.high[order[:-1]] <= spells.low[order[1:]]
        apart &= spells.start[order[:-1]] < spells.start[order[1:]]
        if (clash := (np.diff(subjects[order]) == 0) & ~apart).any():
            faulty = np.isin(np.arange(len(ids)), [order[:-1][clash], order[1:][clash]])
            raise InputError(
                f"data has a duplicate {name!r}, {listed(ids[faulty].unique())}, in "
                f"{at_rows(faulty, ids.index)}. Keep one row for each subject, or pass start= "
                "with rows that do not overlap."
            )
    owners = distinct.get_indexer(pd.Index(labels_of(others)))
    if (unknown := owners < 0).any():
        warn(
            f"changes has an unknown {name!r}, {listed(others[unknown].unique())}, in "
            f"{at_rows(unknown, others.index)}, which are ignored. In data it has values such as "
            f"{listed(distinct, 3)}."
        )
    return subjects, owners


def _moments(
    column: pd.Series, name: str, unit: str | None, grouped: bool, made: str | None
) -> Array:
    if plain(column).dtype.kind == "M":
        raise InputError(
            f"at={name!r} holds dates, where times since each subject's origin are needed. Pass "
            "origin= and unit=, as to from_dates."
        )
    if unit is not None or grouped:
        raise InputError("unit and grouped are for dates. Pass origin= too, or leave them out.")
    if is_duration(column):
        return in_unit(plain(column), f"at={name!r}", made)
    return as_typed(as_numbers(column, f"at={name!r}"))


def _has_numbers(column: pd.Series) -> bool:
    return plain(column).dtype.kind in "fi" and bool(column.notna().any())


def _counts(column: pd.Series, shown: str) -> pd.Series:
    """Read a calendar of numbers, but none such as 202401, whose differences are no times."""
    values = as_typed(as_numbers(column, shown))
    known = values[~np.isnan(values)]
    for months in (known, known // 100):
        is_month = (months // 100 >= 1800) & (months // 100 < 2200) & (months % 100 >= 1)
        if (is_month & (months % 100 <= 12) & (known % 1 == 0)).all():
            raise InputError(
                f"{shown} must hold dates or a running count, but has numbers such as "
                f"{known[0]:.0f}, which seem to spell dates. Convert them with pandas.to_datetime "
                "and a format."
            )
    return pd.Series(values, column.index)


def _check_unit(
    table: NamedFrame,
    spells: SpellColumns,
    stop: str,
    origin: str,
    unit: str | None,
    has_dates: bool,
) -> None:
    """Hold `unit` against that of the spells. A join loses it, but their dates still show it."""
    if made := table.unit(stop):
        if unit is None:
            warn(f"These spells are in {made}, so at and origin are read as counts of {made}.")
        elif made != unit:
            warn(f"These spells are in {made}, but unit={unit!r}. Pass unit={made!r}.")
        return
    if not has_dates or set(spells.read) != set(OUTPUTS):  # They do not come from `from_dates`.
        return
    # The rows with events are the surest to end at one of their dates.
    some = np.flatnonzero(spells.has_event if spells.has_event.any() else spells.stop > 0)[:200]
    origins, found = read_dates(table.column(origin, "origin").iloc[some], origin), []
    for name in table.names:
        if name != origin and (column := table.column(name, "column")).dtype.kind in "MO":
            with contextlib.suppress(InputError, TypeError):
                ends = read_dates(column.iloc[some], str(name))
                found += units_that_fit(origins, ends, spells.stop[some])
    if unit not in found:
        hint = f"Their dates suggest unit={found[0]!r}." if found else "Check that it is theirs."
        warn(f"The spells do not record their unit, and unit={unit!r} is assumed. {hint}")


def _warn_of_missing(gaps: Array, labels: pd.Index, name: str) -> None:
    if gaps.any():
        warn(
            f"{name!r} is missing in {at_rows(gaps, labels)} of changes, which are ignored. "
            "Drop them if those changes never happened."
        )


def _covariates(
    table: NamedFrame, later: NamedFrame, keys: list[Hashable], spells: SpellColumns
) -> dict[Hashable, Array]:
    """Mark, for each covariate, the changes that give it a value."""
    names = [name for name in later.names if name not in keys]
    if not names:
        raise InputError(
            f"changes has no column beside {listed(keys)}. Add one with each covariate's new value."
        )
    later.check_free(OUTPUTS, keys)
    if taken := [name for name in names if name in spells.read]:
        raise InputError(f"changes has the column {listed(taken)}, which cannot change. Drop it.")
    for name in set(names).intersection(table.names):
        old, new = (part.column(name, "column").dropna().head(100) for part in (table, later))
        if len(old) and len(new) and _kind(old) != _kind(new):
            raise InputError(
                f"{name!r} has values such as {listed(old, 2)} in data, but {listed(new, 2)} in "
                "changes. Convert one of them."
            )
    return {name: later.column(name, "column").notna().to_numpy() for name in names}


def _kind(column: pd.Series) -> str:
    kind = plain(column.astype(object)).dtype.kind
    return "f" if kind in "bi" else kind


def _check_distinct(
    keys: Array,
    moments: Array,
    order: Array,
    given: pd.Series,
    whose: Callable[[int], str],
    hint: str = "",
) -> None:
    if len(twice := np.flatnonzero((np.diff(keys) == 0) & (np.diff(moments) == 0))):
        faulty = np.isin(np.arange(len(given)), [order[twice], order[twice + 1]])
        row = order[twice[0]]
        raise InputError(
            f"changes has two changes at one moment in {at_rows(faulty, given.index)}: "
            f"{whose(row)}at {given.iloc[row]}. Combine them into one row.{hint}"
        )


def _warn_of_gaps(name: Hashable, gaps: Array) -> None:
    if gaps.any():
        warn(
            f"data has no column {name!r}, so it is missing before a subject's first change, in "
            f"{at_rows(gaps)} of the result. A model would drop them. Give data its first values."
        )
