"""One estimated hazard, for the rows or subjects of a call."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parasurv.core.estimate import Estimate
from parasurv.data.dataset import NewRows
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.transitions import Transitions
from parasurv.prediction.history import History
from parasurv.prediction.query import Query
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Hazard:
    """Encoded rows under some parameters, with the time that each has survived.

    Each row is a subject, unless a `history` joins several into one.
    """

    estimate: Estimate
    rows: NewRows
    given: Array
    history: History | None = None

    @cached_property
    def lifetimes(self) -> Distribution:
        """The distribution of each subject's remaining time."""
        if self.history is None:
            lifetimes = self.estimate.lifetimes(self.rows, self.given)
        else:
            lifetimes = self.history.lifetimes(self.estimate, self.rows)
        return replace(lifetimes, _has_unknown_unit=self.estimate.spec.has_unknown_unit)

    @property
    def is_smooth(self) -> bool:
        """Whether the parameters alone give the baseline."""
        return self.estimate.laws[0].is_smooth

    @property
    def weights(self) -> Array | None:
        """Each subject's weight in an average, if those differ."""
        weights = self.rows.weights
        return weights if weights is None or self.history is None else weights[self.history.firsts]

    def take(self, keep: Array) -> "Hazard":
        """Give the subjects of a mask, which marks only those whose rows are complete."""
        if keep.all():
            return self
        history = self.history
        if history is not None:
            history, keep = history.take(keep)
        given = self.given[keep] if self.given.ndim else self.given
        return Hazard(self.estimate, self.rows.take(keep), given, history)


def answers(lifetimes: list[Distribution], query: Query) -> Array:
    """Give a table with a row for each point of a query, and a column for each subject."""
    if query.is_joint:
        return Transitions(lifetimes).chances(query.cause, query.points)
    return lifetimes[0]._eta[None] if query.which == "linear" else query.ask(lifetimes[0])


def blocks(hazards: list[Hazard], size: float) -> list[tuple[Array, list[Hazard]]]:
    """Cut the subjects into blocks whose tables are small, if each subject has `size` numbers."""
    block = np.arange(len(hazards[0].lifetimes)) // max(int(2_000_000 / size), 1)
    masks = (block == k for k in np.unique(block))
    return [(mask, [hazard.take(mask) for hazard in hazards]) for mask in masks]
