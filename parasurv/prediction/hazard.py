"""One estimated hazard, for the rows or subjects of a call."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parasurv.core.estimate import Estimate
from parasurv.data.dataset import NewRows
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.transitions import Transitions
from parasurv.prediction.history import History
from parasurv.prediction.pieces import cut_by_time
from parasurv.prediction.query import Query
from parasurv.runtime.types import Array

BLOCK_CELLS = 2_000_000
"""The size of a table of times by subjects that is worked out at once."""


@dataclass(frozen=True, eq=False)
class Hazard:
    """Encoded rows under some parameters, with the time that each has survived.

    Each row is a subject, unless a `history` joins several into one. Terms that read `_t` in each
    period are followed up to the `horizon`, and at least as far as the training rows went.
    """

    estimate: Estimate
    rows: NewRows
    given: Array
    history: History | None = None
    horizon: float = 0.0

    @cached_property
    def _cut(self) -> "Hazard":
        history = self.history or History.of_rows(self.rows.index, self.given)
        rows, history = cut_by_time(self.estimate, self.rows, history, self.horizon)
        return Hazard(self.estimate, rows, history.given, history)

    @property
    def in_pieces(self) -> "Hazard":
        """The same subjects as histories, if steps or periods of `_t` cut their rows."""
        is_whole = self.rows.timed is None or self.estimate.spec.schema.timing == "events"
        return self if is_whole else self._cut

    @cached_property
    def lifetimes(self) -> Distribution:
        """The distribution of each subject's remaining time."""
        if self.in_pieces is not self:
            return self.in_pieces.lifetimes
        if self.history is None:
            lifetimes = self.estimate.lifetimes(self.rows, self.given)
        else:
            lifetimes = self.history.lifetimes(self.estimate, self.rows)
        return replace(lifetimes, _has_unknown_unit=self.estimate.spec.has_unknown_unit)

    @property
    def gathered(self) -> Array:
        """The hazard at a frailty of 1 that each subject has survived already."""
        rows, history = self.in_pieces.rows, self.in_pieces.history
        history = history or History.of_rows(rows.index, self.given)
        return history.gathered(history.unmixed(self.estimate, rows))

    @property
    def is_smooth(self) -> bool:
        """Whether the parameters alone give the baseline."""
        return self.estimate.laws[0].is_smooth

    @property
    def weights(self) -> Array | None:
        """Each subject's weight in an average, if those differ."""
        weights = self.rows.weights
        return weights if weights is None or self.history is None else weights[self.history.firsts]

    def take(self, keep: Array, with_frame: bool = False) -> "Hazard":
        """Give the subjects of a mask, which marks only those whose rows are complete."""
        if keep.all():
            return self
        history = self.history
        if history is not None:
            history, keep = history.take(keep)
        return replace(self.at(np.flatnonzero(keep), with_frame), history=history)

    def at(self, places: Array, with_frame: bool = False) -> "Hazard":
        """Give the rows at some places, each as a subject."""
        given = self.given[places] if self.given.ndim else self.given
        return replace(self, rows=self.rows.at(places, with_frame), given=given, history=None)


def answers(lifetimes: list[Distribution], query: Query) -> Array:
    """Give a table with a row for each point of a query, and a column for each subject."""
    if query.cause is not None:
        return Transitions(lifetimes).chances(query.cause, query.points)
    if query.is_joint:
        return Transitions(lifetimes).of_any_cause(query.which, query.points)
    return lifetimes[0]._eta[None] if query.which == "linear" else query.ask(lifetimes[0])


def blocks(hazards: list[Hazard], size: float) -> list[tuple[Array, list[Hazard]]]:
    """Cut the subjects into blocks whose tables are small, if each subject has `size` numbers."""
    count, history = len(hazards[0].lifetimes), hazards[0].in_pieces.history
    if history is not None and not hazards[0].is_smooth:  # Some tables have a column for each row.
        size *= len(history.order) / max(count, 1)
    block = np.arange(count) // max(int(BLOCK_CELLS / size), 1)
    masks = (block == k for k in np.unique(block))
    return [(mask, [hazard.take(mask) for hazard in hazards]) for mask in masks]
