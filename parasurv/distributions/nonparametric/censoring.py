"""Weights that make up for censoring, and what their being estimated adds to an error."""

from dataclasses import dataclass

import numpy as np

from parasurv.data.ties import rank_times, tie_margin
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class CensoringWeights:
    """Inverse-probability weights from G, Kaplan and Meier's chance of being uncensored.

    At one time, failures leave before censorings. So a row that failed at T ≤ t weighs 1/G(T−),
    and one that is followed past t weighs 1/G(t). If `inclusive`, a row that is censored exactly
    at t is known to be alive too, and all who are alive weigh 1/G(t−).

    `ranks` places each row among the distinct `times`. At each of those, `censored` is the case
    weight that is censored there, and `staying` the case weight that is followed beyond it.
    """

    times: Array
    ranks: Array
    has_failed: Array
    weights: Array
    censored: Array
    staying: Array
    inclusive: bool

    @classmethod
    def of(
        cls, stop: Array, ended: Array, weights: Array, inclusive: bool = False
    ) -> "CensoringWeights":
        """Estimate G from rows followed from time 0. `ended` is 1 for a failure from any cause."""
        times, ranks, _ = rank_times(stop, weights > 0)
        has_failed = ended > 0
        censored = np.bincount(ranks, weights * ~has_failed)
        staying = _sums_after(np.bincount(ranks, weights))
        return cls(times, ranks, has_failed, weights, censored, staying, inclusive)

    def at(self, t: float) -> Array:
        """Give each row's 1/G, without its case weight, or 0 if its outcome at t is unknown."""
        factors = 1 - _ratio(self.censored, self.censored + self.staying)
        inverse = _ratio(np.ones(len(factors) + 1), np.r_[1.0, factors.cumprod()])
        passed = self._passed(t)
        is_known = self.has_failed | (self.ranks >= passed)
        return inverse[np.minimum(self.ranks, passed)] * is_known

    def influence(self, t: float, terms: Array) -> Array:
        """Give the derivative of the sum of `terms` by the log of each case weight, through G only.

        Each term is a multiple of its row's `at(t)`, and holds any case weight already. The factor
        of G at one time is staying / (staying + censored), and it divides the terms of all the rows
        that outlast that time.
        """
        divided = _sums_after(np.bincount(self.ranks, terms))
        divided[self._passed(t) :] = 0.0
        if_censored = _ratio(divided, self.staying + self.censored)
        if_staying = if_censored * _ratio(self.censored, self.staying)
        before = np.r_[0.0, if_staying.cumsum()]
        return self.weights * (if_censored[self.ranks] * ~self.has_failed - before[self.ranks])

    def _passed(self, t: float) -> int:
        """Count the distinct times at which a censoring hides the outcome at t."""
        margin = tie_margin(np.asarray(t), self.times.mean())
        if self.inclusive:
            return int(np.searchsorted(self.times, t - margin, "left"))
        return int(np.searchsorted(self.times, t + margin, "right"))


def _sums_after(values: Array) -> Array:
    return np.r_[values[:0:-1].cumsum()[::-1], 0.0]


def _ratio(above: Array, below: Array) -> Array:
    """Divide, and give 0 where nobody is left to divide by."""
    return np.divide(above, below, np.zeros(len(above)), where=below > 0)
