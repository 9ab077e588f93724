"""Tell, without an id, whether rows are pieces of subjects' histories.

Delayed entries meet others' exits by chance too, above all on a coarse clock.
"""

import numpy as np
import pandas as pd

from parasurv.data.dataset import SurvivalData
from parasurv.data.surv import Surv
from parasurv.runtime.types import Array


class Handovers:
    """The rows that have weight, with a key for each pair of a cluster and a time."""

    def __init__(self, surv: Surv, weights: Array, labels: Array | None) -> None:
        rows, self.is_labelled = np.flatnonzero(weights), labels is not None
        start = np.zeros(len(rows)) if surv.start is None else surv.start[rows]
        keys = pd.factorize(np.r_[start, surv.stop[rows]])[0]
        self.n_owners, self.is_later = 1, start > start.min(initial=np.inf)
        if labels is not None:
            owners = pd.factorize(labels[rows])[0]
            self.n_owners = owners.max(initial=0) + 1
            keys = pd.factorize(keys * self.n_owners + np.tile(owners, 2))[0]
            np.minimum.at(first := np.full(self.n_owners, np.inf), owners, start)
            self.is_later = start > first[owners]
        self.size, (self.starts, self.stops) = keys.max(initial=0) + 1, np.split(keys, 2)
        self.failed = surv._has_any_event[rows] > 0
        self.opening = self._count(self.starts[start > 0])

    def _count(self, keys: Array) -> Array:
        return np.bincount(keys, minlength=self.size)

    def _stand_together(self, ending: Array) -> bool:
        """Say whether the next row starts where such a row stops, more often than by chance."""
        n_adjacent = np.count_nonzero((self.stops[:-1] == self.starts[1:]) & ending[:-1])
        by_chance = self.opening @ self._count(self.stops[ending]) / max(len(ending), 1)
        return bool(n_adjacent > 3 * by_chance * self.n_owners + 5)

    @property
    def _least(self) -> int:
        return 1 if self.is_labelled else 3

    @property
    def are_cut(self) -> bool:
        """Whether rows go on where censored ones stop."""
        closing = self._count(self.stops[~self.failed])
        n_linked = np.minimum(self.opening, closing).sum()
        if self.is_labelled:
            n_later = np.count_nonzero(self.is_later) - self._n_after_events
        else:  # After an event, a row that starts there may be anybody's.
            n_later = np.count_nonzero(self.is_later)
        # Each later row takes over from another, and few others end at those times.
        is_chained = n_linked >= max(n_later, 0.7 * closing[self.opening > 0].sum(), self._least)
        return bool(is_chained) or self._pair_off(closing) or self._stand_together(~self.failed)

    def _pair_off(self, closing: Array) -> bool:
        """Say whether starts match censored stops one for one, far more often than events.

        On a fine clock that shows cuts in any order of the rows, even among delayed entries.
        """
        events, opens = self._count(self.stops[self.failed]) > 0, self.opening > 0
        n_paired = np.count_nonzero(opens & (self.opening == closing))
        n_met = np.count_nonzero(opens & (closing > 0))
        chance = (np.count_nonzero(opens & events) + 1) / (np.count_nonzero(events) + 1)
        return bool(n_paired >= max(0.9 * n_met, 2 * chance * np.count_nonzero(closing) + 10))

    @property
    def _n_after_events(self) -> int:
        """Count the starts that only a row with an event can have handed over."""
        spare = np.maximum(self.opening - self._count(self.stops[~self.failed]), 0)
        return int(np.minimum(spare, self._count(self.stops[self.failed])).sum())

    @property
    def follow_events(self) -> bool:
        """Whether rows go on where others stop with an event."""
        events = self._count(self.stops[self.failed])
        is_telling = self.is_labelled or 2 * np.count_nonzero(events) > events.sum()
        n_linked = np.minimum(self.opening, self._count(self.stops)).sum()
        is_chained = n_linked >= np.count_nonzero(self.is_later) and is_telling
        if self._n_after_events < self._least:
            return False
        return bool(is_chained) or self._stand_together(self.failed)


def seem_to_continue(surv: Surv, weights: Array, labels: Array | None = None) -> bool:
    """Say whether some rows seem to carry on the subjects of others, which `labels` may tell."""
    if surv.start is None or not surv.start.any():
        return False
    handovers = Handovers(surv, weights, labels)
    return handovers.are_cut or handovers.follow_events


def go_on_after_events(data: SurvivalData) -> bool:
    """Say whether some subjects are, or seem to be, at risk again after an event."""
    if data.subjects is not None:
        return bool(data.surv._has_any_event[data.subjects.successions[0]].any())
    return (
        data.surv.start is not None
        and Handovers(data.surv, data.weights, data.labels).follow_events
    )
