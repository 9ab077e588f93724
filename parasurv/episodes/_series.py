"""Find the changes of a series that many spells share, without pairing each spell with them all."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from parasurv.data.exact import exact
from parasurv.episodes._spells import SpellColumns
from parasurv.episodes._table import NamedFrame
from parasurv.runtime.errors import InputError, at_rows, listed, warn
from parasurv.runtime.types import Array


def labels_of(column: pd.Series) -> pd.Series:
    """Give a column in the form in which its labels are matched with another's."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return exact(column.astype(object) if is_categorical else column)


def key_text(table: NamedFrame, names: list[Hashable], row: int | np.integer) -> str:
    """Say which series a row belongs to, as in region='north'."""
    return ", ".join(f"{name}={listed([table.column(name, 'by').iloc[row]])}" for name in names)


def series_of(table: NamedFrame, later: NamedFrame, names: list[Hashable]) -> tuple[Array, Array]:
    """Number the series of the spells and of the changes, with -1 for one that no spell has."""
    groups, owners = np.zeros(len(table), np.int64), np.zeros(len(later), np.int64)
    for name in names:
        ours, theirs = table.column(name, "by"), later.column(name, "by")
        if ours.hasnans:
            raise InputError(
                f"{name!r} is missing in {at_rows(ours.isna(), ours.index)} of data. Fill it in, "
                "or drop those rows."
            )
        if theirs.hasnans:
            warn(
                f"{name!r} is missing in {at_rows(theirs.isna(), theirs.index)} of changes, which "
                "are ignored. Fill it in, or drop those rows."
            )
        codes, distinct = pd.factorize(labels_of(ours))
        places = distinct.get_indexer(pd.Index(labels_of(theirs)))
        groups, known = pd.factorize(groups * len(distinct) + codes)
        keys = np.where((owners < 0) | (places < 0), -1, owners * len(distinct) + places)
        owners = pd.Index(known).get_indexer(keys)
    if names and (lacking := ~np.isin(groups, owners)).any():
        other = f" It has such as {key_text(later, names, 0)}." if len(later) else ""
        raise InputError(
            f"changes has no row for {key_text(table, names, lacking.argmax())}, and so no series "
            f"for {at_rows(lacking, ours.index)} of data.{other} Add the series, or drop the rows."
        )
    return groups, owners


@dataclass(frozen=True)
class Timeline:
    """The changes in the order of their series and times.

    Spell i's series takes the places from `begin[i]` up to `end[i]`. `cut_at(spells, places)` gives
    the time from which each change applies, on the clock of its spell.
    """

    begin: Array
    end: Array
    cut_at: Callable[[Array, Array], Array]

    def search(self, rows: Array, times: Array, low: Array, high: Array) -> Array:
        """Give the first place from `low` whose change applies after the time, or else `high`."""
        low, high = low.copy(), high.copy()
        while len(left := np.flatnonzero(low < high)):
            middle = (low[left] + high[left]) // 2
            is_after = self.cut_at(rows[left], middle) > times[left]
            high[left[is_after]], low[left[~is_after]] = middle[is_after], middle[~is_after] + 1
        return low

    def cuts(
        self, spells: SpellColumns, grouped: bool, check: Callable[[Array], None]
    ) -> tuple[Array, Array, Array]:
        """Give the spells' cuts, how many each has, and the place that follows each piece's start.

        `check` gets the counts before anything of that size is made.
        """
        every = np.arange(len(self.begin))
        first = self.search(every, spells.low, self.begin, self.end)
        beyond = self.search(every, np.nextafter(spells.high, -np.inf), first, self.end)
        counts = changes = beyond - first
        if grouped:  # A fine series has fewer periods to look at than changes.
            periods = np.ceil(spells.high) - np.floor(spells.low) - 1
            counts = np.clip(periods, 0, changes).astype(np.int64)
        check(counts)
        rows = np.repeat(every, counts)
        steps = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        following = first[rows] + steps + 1
        cuts = self.cut_at(rows, following - 1)
        if (by_period := (counts < changes)[rows]).any():
            some = rows[by_period]
            cuts[by_period] = np.floor(spells.low[some]) + steps[by_period] + 1
            following[by_period] = self.search(some, cuts[by_period], first[some], beyond[some])
            is_new = following > np.where(steps == 0, first[rows], np.roll(following, 1))
            rows, cuts, following = rows[is_new], cuts[is_new], following[is_new]
        # Of the changes in one period, or in the hour that the wall clock repeats, the last holds.
        while (is_overtaken := (np.diff(rows) == 0) & (np.diff(cuts) <= 0)).any():
            kept = np.append(~is_overtaken, True)
            rows, cuts, following = rows[kept], cuts[kept], following[kept]
        counts = np.bincount(rows, minlength=len(every))
        return cuts, counts, np.insert(following, np.cumsum(counts) - counts, first)
