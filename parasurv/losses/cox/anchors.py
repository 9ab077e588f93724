"""Take out of a Cox design what its risk sets cannot see.

Rows fall into *islands* that share no risk set: strata, periods at whose ends every spell is cut,
and lone rows that meet no event. A shift of one island changes nothing. Where such shifts are
nearly all of a column's spread, as with a calendar year, they would cost the fit its digits, so the
column is measured from a row of each island.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from parasurv.data.dataset import SurvivalData
from parasurv.data.matrices import dense_column
from parasurv.data.moments import Moments
from parasurv.data.timed import with_columns
from parasurv.losses.cox.risksets import RiskSets
from parasurv.runtime.types import Array, Matrix


@dataclass(frozen=True)
class Anchors:
    """Some `columns`, each as `local` values plus an origin that a row shares with its island.

    The matrices have a row for each column. `by_time` gives the origins at the event times.
    """

    columns: Array
    local: Array
    by_row: Array
    by_time: Array

    @classmethod
    def of(cls, data: SurvivalData, moments: Moments, sets: RiskSets) -> "Anchors":
        """Find the columns that need it, which are usually none."""
        counted = data.weights > 0
        of_row, of_time = _islands(sets, (data.surv.event == 1) & counted)
        columns = _shifted_columns(data.exog, data.shares, moments, of_row)
        values = np.reshape([dense_column(data.exog, j) for j in columns], (-1, len(data)))
        local = values - values[:, of_row]
        is_rounding = (np.abs(local) <= 1e-12 * np.abs(values))[:, counted].all(axis=1)
        local[is_rounding] = 0.0
        return cls(columns, local, values[:, of_row], values[:, of_time])

    @classmethod
    def none(cls, data: SurvivalData, sets: RiskSets) -> "Anchors":
        """Leave all columns as they are."""
        failed = ((data.surv.event == 1) & (data.weights > 0))[sets.order]
        by_row = np.empty((0, len(data)))
        return cls(np.arange(0), by_row, by_row, np.empty((0, len(np.unique(sets.last[failed])))))

    def applied(self, exog: Matrix) -> Matrix:
        """Give the design with local values in these columns."""
        return with_columns(exog, self.columns, self.local.T) if len(self.columns) else exog


def _islands(sets: RiskSets, failed: Array) -> tuple[Array, Array]:
    """Give, by position in the data, the row that anchors each row, and each event time."""
    events = np.flatnonzero(failed[sets.order])
    if sets.first is None and len(sets.bounds) == 2:  # Only those who leave early are apart.
        of_row = np.full(len(failed), sets.order[events[0]])
        early = sets.order[sets.last < sets.last[events[0]]]  # A competing failure stays on.
        of_row[early] = early
        n_times = 1 + np.count_nonzero(np.diff(sets.last[events]))
        return of_row, np.full(n_times, sets.order[events[0]])
    events = events[np.diff(sets.last[events], prepend=-1) > 0]
    first, last = sets.on(sets.last[events]).windows()
    meets = first < last
    spanned = np.bincount(first[meets] + 1, minlength=len(events) + 1)
    spanned -= np.bincount(last[meets], minlength=len(events) + 1)
    opens = spanned.cumsum()[:-1] == 0
    of_time = sets.order[events[opens]][opens.cumsum() - 1]
    of_row = np.arange(len(failed))
    of_row[sets.order[meets]] = of_time[first[meets]]
    return of_row, of_time


def _shifted_columns(exog: Matrix, weights: Array, moments: Moments, islands: Array) -> Array:
    """Find the columns that vary a thousand times more between the islands than within."""
    sizes = np.bincount(islands, weights)
    largest = sizes.argmax()  # Its sums follow from the others', so usually few rows are read.
    rows = np.flatnonzero((islands != largest) & (weights > 0))
    if not len(rows):
        return rows
    labels, codes = np.unique(islands[rows], return_inverse=True)
    sums = scipy.sparse.csr_array((weights[rows], (codes, np.arange(len(rows))))) @ exog[rows]
    rest = weights.sum() * moments.mean - sums.sum(axis=0)
    squares = (1 / sizes[labels]) @ (sums * sums) + rest**2 / sizes[largest]
    between = squares / weights.sum() - moments.mean**2
    return np.flatnonzero((between > 0.999 * moments.sd**2) & (moments.sd > 0))
