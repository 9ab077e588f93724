"""Who the rows belong to, and what part of its subject each row stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from parasurv.data.surv import Surv
from parasurv.data.ties import tie_margin
from parasurv.runtime.errors import InputError, at_rows, listed
from parasurv.runtime.jit import interpreted_as, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("Subjects")
@dataclass(frozen=True, eq=False)
class Subjects:
    """Each row's subject as a place in `labels`, with the row's start and stop.

    Some labels may have no rows, as in a fold.
    """

    codes: Array
    labels: pd.Index
    start: Array
    stop: Array

    @classmethod
    def of(cls, ids: pd.Series, start: Array | None, stop: Array) -> "Subjects":
        """Number the subjects as they first appear."""
        if ids.hasnans:
            name = "id" if ids.name in (None, "id") else f"id ({ids.name!r})"
            raise InputError(
                f"{name} is missing in {at_rows(ids.isna(), ids.index)}, so it is unknown whose "
                "history that is. Fill it in, or drop those rows."
            )
        codes, labels = _numbered(ids)
        start = np.zeros(len(stop)) if start is None else start
        return cls(codes, pd.Index(labels, name=ids.name or "id"), start, stop)

    def take(self, rows: Array) -> "Subjects":
        """Give some of the rows."""
        return Subjects(self.codes[rows], self.labels, self.start[rows], self.stop[rows])

    @cached_property
    def order(self) -> Array:
        """The rows, sorted by subject and then by time."""
        return _by_subject_and_time(
            self.codes, len(self.labels), np.require(self.stop, float, ["C", "W"])
        )

    @cached_property
    def _ends(self) -> Array:
        """The place after each subject's last row, among the sorted ones."""
        counts = np.bincount(self.codes)
        return counts[counts > 0].cumsum()

    @cached_property
    def firsts(self) -> Array:
        """The position of each subject's first row."""
        return self.order[np.r_[0, self._ends][:-1]]

    @property
    def is_first(self) -> Array:
        """Mark each subject's first row."""
        marks = np.zeros(len(self.codes), bool)
        marks[self.firsts] = True
        return marks

    @cached_property
    def lasts(self) -> Array:
        """The position of each subject's last row."""
        return self.order[self._ends - 1]

    @cached_property
    def successions(self) -> tuple[Array, Array]:
        """The positions of the rows that another of their subject follows, and of those others."""
        is_followed = np.ones(len(self.codes), bool)
        is_followed[self._ends - 1] = False
        return self.order[is_followed], self.order[1:][is_followed[:-1]]

    @cached_property
    def first_of_row(self) -> Array:
        """For each row, the position of its subject's first."""
        firsts = np.zeros(len(self.labels), np.int64)
        firsts[self.codes[self.firsts]] = self.firsts
        return firsts[self.codes]

    @cached_property
    def shares(self) -> Array:
        """Each row's share of its subject's time at risk."""
        lengths = self.stop - self.start
        totals = np.bincount(self.codes, lengths)[self.codes]
        return np.divide(lengths, totals, out=np.ones(len(totals)), where=totals > 0)

    @cached_property
    def _gaps(self) -> Array:
        """The time between the rows of each succession, and 0 where that is rounding error."""
        earlier, later = self.successions
        ends = self.stop[earlier]
        gaps = self.start[later] - ends
        if gaps.any():
            gaps[np.abs(gaps) <= tie_margin(ends, ends.max() * 1e-3)] = 0.0
        return gaps

    def is_continued(self, events: Array) -> Array:
        """Mark the rows that end at a mere cut: without an event, and where the next one starts."""
        earlier, is_cut = self.successions[0], np.zeros(len(self.codes), bool)
        is_cut[earlier] = (self._gaps == 0) & (events[earlier] == 0)
        return is_cut

    def spells(self, events: Array) -> Array:
        """Number each row's spell, which lasts until an event, a gap or the subject's end."""
        ends = ~self.is_continued(events)[self.order]
        numbers = np.empty(len(ends), np.int64)
        numbers[self.order] = np.cumsum(ends) - ends
        return numbers

    def spell_ends(self, events: Array) -> tuple[Array, Array]:
        """Give the positions of each spell's first row, and of its last."""
        ends = ~self.is_continued(events)[self.order]
        return self.order[np.roll(ends, 1)], self.order[ends]

    def before(self, values: Array) -> Array:
        """Add up, for each row, the values of its subject's earlier rows."""
        sums = np.empty(len(values))
        sums[self.order] = earlier_sums(values[self.order], self.codes[self.order])
        return sums

    def changes(self, values: Array | pd.Series) -> Array:
        """Mark the rows whose value differs from that of their subject's row before."""
        earlier, later = self.successions
        if isinstance(values, pd.Series):
            values = pd.factorize(values)[0]
        differs = values[earlier] != values[later]
        if values.dtype.kind == "f":
            differs &= ~(np.isnan(values[earlier]) & np.isnan(values[later]))
        changes = np.zeros(len(values), bool)
        changes[later] = differs.reshape(len(later), -1).any(axis=1) if len(later) else False
        return changes

    def named(self, rows: Array) -> str:
        """Name the subjects of the rows in a mask."""
        return f"{self.labels.name} {listed(self.labels[pd.unique(self.codes[rows])])}"

    def check(self, weights: Array, index: pd.Index, has_start: bool) -> None:
        """Refuse rows that cannot be one history."""
        if (self._gaps < 0).any():
            faulty = np.zeros(len(weights), bool)
            faulty[np.array(self.successions)[:, self._gaps < 0]] = True
            remedy = "Correct their starts and stops" if has_start else "Give them starts"
            raise InputError(
                f"The rows of {self.named(faulty)} overlap in time; see {at_rows(faulty, index)}. "
                f"With id=, a subject's rows lie on one clock. {remedy}, as in Surv(start, stop, "
                "event). For spells that each have their own clock, use cluster(id) or frailty(id)."
            )
        if np.ptp(weights) and (faulty := self.changes(weights)).any():
            raise InputError(
                f"The weights differ between the rows of {self.named(faulty)}. A weight counts a "
                "whole subject, so give its rows the same one. For weights that change with time, "
                "use cluster(id) in place of id=."
            )


def _numbered(ids: pd.Series) -> tuple[Array, pd.Index]:
    """Do pandas' factorize, without its hashing where whole numbers come in order."""
    if not (
        isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu" and ids.is_monotonic_increasing
    ):
        return pd.factorize(ids)
    values, opens = ids.to_numpy(), np.ones(len(ids), bool)
    np.not_equal(values[1:], values[:-1], out=opens[1:])
    return opens.cumsum() - 1, pd.Index(values[opens])


@interpreted_as(lambda codes, count, stop: np.lexsort((stop, codes)))
@kernel
def _by_subject_and_time(codes: Array, count: int, stop: Array) -> Array:
    """Deal the rows to their subjects, and then sort the few of each."""
    ends, order = np.zeros(count + 1, np.int64), np.empty(len(codes), np.int64)
    for code in codes:
        ends[code + 1] += 1
    ends = np.cumsum(ends)
    for i, code in enumerate(codes):
        order[ends[code]] = i
        ends[code] += 1
    for code in range(count):
        rows = order[ends[code - 1] if code else 0 : ends[code]]
        gap = 1 + len(rows) // 3
        while True:  # Shell's sort.
            for i in range(gap, len(rows)):
                row, j = rows[i], i
                while j >= gap and stop[rows[j - gap]] > stop[row]:
                    rows[j] = rows[j - gap]
                    j -= gap
                rows[j] = row
            if gap == 1:
                break
            gap = 1 + gap // 3
    return order


def earlier_sums(values: Array, owners: Array) -> Array:
    """Add up, for each of some sorted rows, the values of its owner's earlier ones."""
    shifted = np.nan_to_num(np.roll(values, 1), posinf=1e300)
    shifted[np.diff(owners, prepend=-1) != 0] = 0.0
    return pd.Series(shifted).groupby(owners).cumsum().to_numpy()


def landmark(surv: Surv, subjects: Subjects | None, given: Array) -> tuple[Array, Surv]:
    """Give the rows in force at `given`, and what then became of their subjects, counted from it.

    A subject is followed to its next event, and is censored at a gap.
    """
    start = np.zeros(len(surv)) if surv.start is None else surv.start
    given = np.broadcast_to(given, len(surv))
    rows = ends = np.flatnonzero(
        (start <= given) & ((given < surv.stop) | (given + surv.stop == 0))
    )
    if subjects is not None:
        events = surv._has_any_event
        rows = rows[np.argsort(surv.stop[rows], kind="stable")]
        rows = rows[np.unique(subjects.codes[rows], return_index=True)[1]]
        ends = subjects.spell_ends(events)[1][subjects.spells(events)[rows]]
    later = surv[ends]
    later.start, later.stop = None, later.stop - given[rows]
    return rows, later
