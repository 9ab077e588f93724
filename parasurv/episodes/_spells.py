"""The spells of a table, and the pieces into which cuts divide them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.causes import Causes, Tally, censored_labels, is_ordinary
from parasurv.data.events import read_events
from parasurv.data.memory import check_fits
from parasurv.data.surv import Surv
from parasurv.data.ties import tie_margin
from parasurv.episodes._table import NamedFrame
from parasurv.runtime.errors import InputError, at_rows
from parasurv.runtime.types import Array

OUTPUTS = ("start", "stop", "event")


@dataclass(frozen=True)
class SpellColumns:
    """Each row's times and outcome. `endings` has the rows' outcomes, and last that of no event.

    A cut divides a row if it lies strictly between `low` and `high`. These are a rounding error
    inside the spell, since a model would take the two ends of a shorter piece for one time.
    """

    start: Array
    stop: Array
    has_event: Array
    endings: pd.Series
    low: Array
    high: Array
    read: tuple[Hashable, ...]

    @classmethod
    def of(
        cls, table: NamedFrame, start: Hashable, stop: Hashable, event: Hashable, censored: object
    ) -> "SpellColumns":
        """Read the columns that the arguments name."""
        stops = table.column(stop, "stop")
        ends = _times(stops, stop)
        starts = np.zeros(len(table))
        if start is not None:
            starts = _times(table.column(start, "start"), start)
        if (faulty := ends < starts).any():
            raise InputError(
                f"{stop!r} is before {start!r} in {at_rows(faulty, stops.index)}. Correct or drop "
                "those rows."
            )
        codes, endings = _outcomes(table.column(event, "event"), str(event), censored)
        is_known = ~np.isnan(starts + ends + codes)
        # With room to spare, since a model takes its own mean, of the pieces' distinct times.
        typical = 4 * ends[is_known].mean() if is_known.any() else 0.0
        # A model drops an incomplete row, so it stays whole: its first pieces would be kept.
        high = np.where(is_known, ends - tie_margin(ends, typical), -np.inf)
        low = np.nan_to_num(starts + tie_margin(starts, typical))
        read = tuple(name for name in (start, stop, event) if name is not None)
        return cls(starts, ends, is_known & (codes > 0), endings, low, high, read)

    def cut(self, cuts: Array, first: Array, counts: Array) -> tuple[Array, Array, dict[Any, Any]]:
        """Cut each row at `counts` of the `cuts`, from its `first` on.

        Give each piece's row, the position of the first cut after its start, and its new columns.
        """
        rows = np.repeat(np.arange(len(counts)), counts + 1)
        lasts = np.cumsum(counts + 1) - 1
        following = np.arange(len(rows)) + (first + counts - lasts)[rows]
        stop = np.append(cuts, np.nan)[following]
        start = np.roll(stop, 1)
        stop[lasts], start[lasts - counts] = self.stop, self.start
        ending = np.full(len(rows), len(counts))
        ending[lasts] = np.arange(len(counts))
        return rows, following, dict(zip(OUTPUTS, (start, stop, self.endings.array.take(ending))))


def check_size(table: NamedFrame, counts: Array, remedy: str) -> None:
    """Refuse more pieces than the memory holds, with the working arrays that make them."""
    pieces = len(counts) + int(counts.sum())
    check_fits(pieces * (len(table.names) + 6.0), f"The {pieces:,} rows of the result", remedy)


def _times(column: pd.Series, name: Hashable) -> Array:
    return Surv._from_columns([column], [str(name)], None, None).stop


def _outcomes(column: pd.Series, name: str, censored: object) -> tuple[Array, pd.Series]:
    """Give the codes and the `endings`. Plain events become 0/1, and causes keep their labels."""
    tallies = [Tally.of(column)]
    if censored is None and is_ordinary(tallies):
        codes, _ = read_events(column, name, None)
        return codes, pd.Series(np.append(codes, 0).astype(float if column.hasnans else np.int64))
    labels = None if censored is None else censored_labels(censored)
    causes = Causes.learn(name, tallies, labels)
    codes = causes.codes(column)
    if (is_censored := codes == 0).any():
        return codes, column.iloc[np.append(np.arange(len(column)), is_censored.argmax())]
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    label = labels[0] if labels else column.cat.categories[0] if is_categorical else 0
    if is_categorical and label not in column.cat.categories:
        column = column.cat.add_categories([label])
    last = pd.Series([label], dtype=column.dtype if is_categorical else None)
    endings = pd.concat([column, last])
    if not is_categorical and len(causes.labels) == 2 and is_ordinary(tallies) and label == 0:
        # Where no piece has the 0, bare causes 1 and 2 would be read as censored and failed.
        places = np.append(np.nan_to_num(codes, nan=-1), 0).astype(int)
        endings = pd.Series(pd.Categorical.from_codes(places, [0, *causes.labels]))
    return codes, endings
