"""Cut spells where their covariates change."""

import contextlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers, is_duration, plain
from parasurv.data.exact import exact
from parasurv.data.times import as_typed
from parasurv.episodes._clock import Clock, check_zones, in_unit, read_dates, units_that_fit
from parasurv.episodes._spells import OUTPUTS, SpellColumns, check_size
from parasurv.episodes._table import NamedFrame
from parasurv.runtime.errors import InputError, at_rows, check_choice, listed, warn
from parasurv.runtime.types import Array


def merge(
    data: Any,
    changes: Any,
    *,
    id: str,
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
        column but `id` and `at` is a covariate, and a missing value leaves it as it was.
    id : str
        The column of both frames that names the subject.
    at : str
        The column of `changes` that has the moment: on the scale of `stop`, or a date.
    stop, event : str
        The columns of the spells' ends and outcomes, which are read as `KaplanMeier` reads them.
    start : str, optional
        The column of their starts. The default is 0.
    censored : label or list of labels, optional
        Where `event` holds causes, the value that means no event. The default is 0, or a
        categorical's first level.
    origin, unit, grouped : optional
        Where `at` holds dates, what `from_dates` was given. With `grouped`, a change applies from
        the next period that begins, and of several within a period the last one holds.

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
    """
    table, later = NamedFrame.of(data), NamedFrame.of(changes, "changes")
    spells = SpellColumns.of(table, start, stop, event, censored)
    table.check_free(OUTPUTS, spells.read)
    subjects, owners = _subjects(table.column(id, "id"), later.column(id, "id"), id, spells)
    column = later.column(at, "at")
    if origin is None:
        moments = cuts = _moments(column, at, unit, grouped, table.unit(stop))
        _warn_of_missing(np.isnan(moments), column.index, at)
    else:
        origins = _origins(table.column(origin, "origin"), origin, subjects, owners)
        dates = read_dates(column, at)
        moments, cuts = _since(origins, dates, unit, grouped)
        _check_unit(table, spells, stop, origin, unit)
        _warn_of_missing(dates.isna().to_numpy(), column.index, at)
    given = _covariates(table, later, [id, at], spells)

    # One sorted key finds a subject's changes, and the cuts among them.
    valid = np.flatnonzero((owners >= 0) & ~np.isnan(moments))
    times, ranks = np.unique(cuts[valid], return_inverse=True)
    keys = owners[valid] * len(times) + ranks
    order = np.lexsort((moments[valid], keys)) if grouped else np.argsort(keys)
    order, keys = valid[order], keys[order]
    _check_distinct(keys, order, later.column(id, "id"), moments, column)
    is_change = np.any([known[order] for known in given.values()], axis=0)
    order, keys = order[is_change], keys[is_change]

    base = subjects * len(times)
    first = np.searchsorted(keys, base + np.searchsorted(times, spells.low, "right"))
    beyond = np.searchsorted(keys, base + np.searchsorted(times, spells.high))
    counts = np.maximum(beyond - first, 0)
    check_size(table, counts, "Merge some subjects at a time, or keep fewer columns.")
    rows, following, columns = spells.cut(cuts[order], first, counts)
    if grouped:  # Changes within one period make one cut.
        kept = (columns["start"] < columns["stop"]) | (counts[rows] == 0)
        rows, following = rows[kept], following[kept]
        columns = {name: values[kept] for name, values in columns.items()}

    earliest = np.searchsorted(keys, base)[rows]
    for name, known in given.items():
        # How many of the changes before each piece set this covariate; the last of them holds.
        seen = np.r_[0, np.cumsum(known[order])]
        is_changed = seen[following] > seen[earliest]
        if name in table.names:
            picks = np.where(is_changed, len(table) + seen[following] - 1, rows)
        else:
            picks = np.where(is_changed, seen[following] - 1, -1)
            _warn_of_gaps(name, ~is_changed)
        columns[name] = table.pooled(name, later, order[known[order]], picks)
    names = [*given, *OUTPUTS]
    return table.build(rows, {name: columns[name] for name in names}, spells.read)


def _subjects(
    ids: pd.Series, others: pd.Series, name: str, spells: SpellColumns
) -> tuple[Array, Array]:
    """Number the subjects of the rows and of the changes, with -1 for one that is unknown."""
    if ids.hasnans:
        raise InputError(
            f"{name!r} is missing in {at_rows(ids.isna(), ids.index)} of data. Fill it in, or drop "
            "those rows."
        )
    subjects, distinct = pd.factorize(_labels(ids))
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
    owners = distinct.get_indexer(pd.Index(_labels(others)))
    if (unknown := owners < 0).any():
        warn(
            f"changes has an unknown {name!r}, {listed(others[unknown].unique())}, in "
            f"{at_rows(unknown, others.index)}, which are ignored. In data it has values such as "
            f"{listed(distinct, 3)}."
        )
    return subjects, owners


def _labels(column: pd.Series) -> pd.Series:
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return exact(column.astype(object) if is_categorical else column)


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


def _origins(column: pd.Series, name: str, subjects: Array, owners: Array) -> pd.Series:
    """Give the origin of each change's subject."""
    dates = read_dates(column, name)
    by_subject = dates.array.take(np.unique(subjects, return_index=True)[1])
    if (faulty := np.asarray(dates.array != by_subject.take(subjects))).any():
        raise InputError(
            f"origin={name!r} is missing, or differs from the subject's other rows, in "
            f"{at_rows(faulty, column.index)} of data. Give each spell an id and an origin."
        )
    return pd.Series(by_subject.take(owners, allow_fill=True))


def _since(
    origins: pd.Series, dates: pd.Series, unit: str | None, grouped: bool
) -> tuple[Array, Array]:
    """Give the time of each change, and that from which it applies."""
    if unit is None:  # A default would silently misplace the changes of spells in another unit.
        raise InputError("origin= needs unit=, the unit of the spells' times, such as 'days'.")
    check_choice("grouped", grouped, (True, False))
    check_zones({"origin": origins, "at": dates}, {"origin": "origin", "at": "at"})
    clock = Clock(origins, unit)
    moments = clock.elapsed(dates)
    return moments, clock.periods(dates)[1] if grouped else moments


def _check_unit(
    table: NamedFrame, spells: SpellColumns, stop: str, origin: str, unit: str | None
) -> None:
    """Hold `unit` against that of the spells. A join loses it, but their dates still show it."""
    if made := table.unit(stop):
        if made != unit:
            warn(f"These spells are in {made}, but unit={unit!r}. Pass unit={made!r}.")
        return
    if set(spells.read) != set(OUTPUTS):  # They do not come from `from_dates`.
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
    table: NamedFrame, later: NamedFrame, keys: list[str], spells: SpellColumns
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
    keys: Array, order: Array, ids: pd.Series, moments: Array, given: pd.Series
) -> None:
    if len(twice := np.flatnonzero((np.diff(keys) == 0) & (np.diff(moments[order]) == 0))):
        faulty = np.isin(np.arange(len(ids)), [order[twice], order[twice + 1]])
        row = order[twice[0]]
        raise InputError(
            f"changes has two changes at one moment in {at_rows(faulty, ids.index)}: subject "
            f"{listed([ids.iloc[row]])} at {given.iloc[row]}. Combine them into one row."
        )


def _warn_of_gaps(name: Hashable, gaps: Array) -> None:
    if gaps.any():
        warn(
            f"data has no column {name!r}, so it is missing before a subject's first change, in "
            f"{at_rows(gaps)} of the result. A model would drop them. Give data its first values."
        )
