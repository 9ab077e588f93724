"""Cut spells where their covariates change."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers, plain
from parasurv.data.exact import exact
from parasurv.episodes._spells import OUTPUTS, Spells, check_size
from parasurv.episodes._table import Table
from parasurv.runtime.errors import InputError, at_rows, listed, warn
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
        The column of `changes` that has the moment, on the scale of `stop`.
    stop, event : str
        The columns of the spells' ends and outcomes, which are read as `KaplanMeier` reads them.
    start : str, optional
        The column of their starts. The default is 0.
    censored : label or list of labels, optional
        Where `event` holds causes, the value that means no event. The default is 0, or a
        categorical's first level.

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
    table, later = Table.of(data), Table.of(changes, "changes")
    spells = Spells.of(table, start, stop, event, censored)
    table.check_free(OUTPUTS, spells.read)
    subjects, owners = _subjects(table.column(id, "id"), later.column(id, "id"), id, spells)
    moments = _moments(later.column(at, "at"), at)
    given = _covariates(table, later, [id, at], spells)

    # One sorted key finds a subject's changes, and the moments among them.
    valid = np.flatnonzero((owners >= 0) & ~np.isnan(moments))
    times, ranks = np.unique(moments[valid], return_inverse=True)
    keys = owners[valid] * len(times) + ranks
    order = np.argsort(keys)
    order, keys = valid[order], keys[order]
    _check_distinct(keys, order, later.column(id, "id"), moments)
    is_change = np.any([known[order] for known in given.values()], axis=0)
    order, keys = order[is_change], keys[is_change]

    base = subjects * len(times)
    first = np.searchsorted(keys, base + np.searchsorted(times, spells.low, "right"))
    beyond = np.searchsorted(keys, base + np.searchsorted(times, spells.high))
    counts = np.maximum(beyond - first, 0)
    check_size(table, counts, "Merge some subjects at a time, or keep fewer columns.")
    rows, following, columns = spells.cut(moments[order], first, counts)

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


def _subjects(ids: pd.Series, others: pd.Series, name: str, spells: Spells) -> tuple[Array, Array]:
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


def _moments(column: pd.Series, name: str) -> Array:
    if plain(column).dtype.kind == "M":
        raise InputError(
            f"at={name!r} holds dates, where times since each subject's origin are needed. "
            "Subtract the origin; durations are read as days."
        )
    moments = as_numbers(column, f"at={name!r}")
    if (gaps := np.isnan(moments)).any():
        warn(
            f"{name!r} is missing in {at_rows(gaps, column.index)} of changes, which are ignored. "
            "Drop them if those changes never happened."
        )
    return moments


def _covariates(
    table: Table, later: Table, keys: list[str], spells: Spells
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


def _check_distinct(keys: Array, order: Array, ids: pd.Series, moments: Array) -> None:
    if len(twice := np.flatnonzero(np.diff(keys) == 0)):
        faulty = np.isin(np.arange(len(ids)), [order[twice], order[twice + 1]])
        row = order[twice[0]]
        raise InputError(
            f"changes has two changes at one moment in {at_rows(faulty, ids.index)}: subject "
            f"{listed([ids.iloc[row]])} at {moments[row]:g}. Combine them into one row."
        )


def _warn_of_gaps(name: Hashable, gaps: Array) -> None:
    if gaps.any():
        warn(
            f"data has no column {name!r}, so it is missing before a subject's first change, in "
            f"{at_rows(gaps)} of the result. A model would drop them. Give data its first values."
        )
