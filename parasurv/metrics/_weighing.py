"""Weigh rows to make up for the censored, and score predictions at some times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parasurv.data.periods import within_periods
from parasurv.data.surv import Surv
from parasurv.data.ties import merge_near_ties
from parasurv.distributions.nonparametric.curves import censoring_curve
from parasurv.metrics._response import ended
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.types import Array

_FEW = 0.2
_SAMPLES = {"surv": "surv (the rows to score)", "train": "train (the training rows)"}

Weighted = tuple[Surv, Array]
"""Right-censored rows, and their weights."""


def unweighted(surv: Surv) -> Weighted:
    """Give every row the weight 1."""
    return surv, np.ones(len(surv))


@dataclass(frozen=True, eq=False)
class Weighing:
    """An event at T was seen because its row was uncensored just before, so it weighs 1/G(T−).

    A survivor past t weighs 1/G(t). At a time that `is_end` of follow-up nobody is seen past it.
    The rows censored then are the survivors, since events come first, and they weigh 1/G(t−).
    Grouped times are read so too where only a few go on, who would else stand for all the others.
    """

    surv: Surv
    weights: Array
    stop: Array
    times: Array
    is_end: Array
    of_failed: Array
    of_alive: Array

    @classmethod
    def of(cls, rows: Weighted, train: Weighted, times: Array, is_part: bool = False) -> "Weighing":
        """Take G from `train`. Rows that are a part of it may end before the times do."""
        surv, weights = rows
        if (unknown := within_periods(surv, times)).any():
            warn(
                f"times has {listed(times[unknown])}, within a period of {surv._name}. Those who "
                "fail in that period count as alive, which biases the score. Use the ends of "
                "periods."
            )
        stop, seen, grid = merge_near_ties(surv.stop, train[0].stop, times)
        curves = {"train": censoring_curve(seen, ended(train[0]), train[1])}
        if not (is_part or train[0] is surv):
            curves["surv"] = censoring_curve(stop, ended(surv), weights)
        for name, curve in reversed(curves.items()):
            if (lost := curve(grid, "left") == 0).any():
                raise InputError(
                    f"No row of {_SAMPLES['surv' if train[0] is surv else name]} stays uncensored "
                    f"up to time {times[lost].min():g}, so the score is not defined there. Use "
                    f"times of at most {curve.times[-1]:g}."
                )
        few = 0.0 if surv._width is None else _FEW
        is_end = np.any(
            [curve(grid) <= few * curve(grid, "left") for curve in curves.values()], axis=0
        )
        chance = curves["train"]
        before = chance(stop, "left")
        of_failed = np.divide(weights * ended(surv), before, np.zeros(len(stop)), where=before > 0)
        of_alive = 1 / np.where(is_end, chance(grid, "left"), chance(grid))
        return cls(surv, weights, stop, grid, is_end, of_failed, of_alive)

    def at(self, k: int) -> tuple[Array, Array]:
        """Mark who is known to be alive at one time, and give the rows' weights there."""
        stop, t = self.stop, self.times[k]
        alive = stop > t
        if self.is_end[k]:
            alive |= (stop == t) & (self.of_failed == 0)
        return alive, np.where(alive, self.weights * self.of_alive[k], self.of_failed)

    def moments(self, k: int) -> tuple[float, float]:
        """Give the mean and the mean square of the rows' factors 1/G, or 0, at one time."""
        weights, total = self.at(k)[1], self.weights.sum()
        factors = np.divide(weights, self.weights, np.zeros(len(weights)), where=self.weights > 0)
        return weights.sum() / total, weights @ factors / total

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        alive, weights = map(np.array, zip(*map(self.at, range(len(self.times)))))
        return alive | self.surv._competing, weights / self.weights.sum()

    def brier(self, survival: Array) -> Array:
        """Give the mean squared error at each time (first axis) of the rows' predictions."""
        outcomes, shares = self._tables
        return (shares * (outcomes - survival) ** 2).sum(axis=1)

    def auc(self, risks: Array) -> Array:
        """Give the AUC at each time, or NaN. `risks` has a row for each time, or one for all."""
        found = np.full(len(self.times), np.nan)
        is_case = self.surv.event == 1
        for k in range(len(self.times)):
            if k < len(risks):
                _, ranks = np.unique(risks[k], return_inverse=True)
            alive, weights = self.at(k)
            # In one pass: each rank's weight of controls, and then of cases.
            sums = np.bincount(2 * ranks + (is_case & ~alive), weights, 2 * ranks.max() + 2)
            controls, cases = sums[::2], sums[1::2]
            if pairs := controls.sum() * cases.sum():
                found[k] = cases @ (controls.cumsum() - controls / 2) / pairs
        return found
