"""Scores at one time, with each subject's influence on them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parasurv.distributions.nonparametric.censoring import CensoringWeights
from parasurv.metrics._weighing import Weighing
from parasurv.runtime.types import Array

_ROUNDING = 1e-12


class Score(NamedTuple):
    """An estimate, and its derivative by the log of each subject's case weight."""

    estimate: float
    influence: Array


@dataclass(frozen=True, eq=False)
class Fates:
    """Who is a case at one `time`. All others whose fate is known are controls.

    `weights` are the case weights over the chance of being uncensored, and 0 for an unknown fate.
    """

    time: float
    is_case: Array
    weights: Array
    censoring: CensoringWeights

    @classmethod
    def of(cls, weighing: Weighing, censoring: CensoringWeights, k: int) -> "Fates":
        """Take one of the times of a weighing whose censoring curve comes from its own rows."""
        alive, weights = weighing.at(k)
        censoring = replace(censoring, inclusive=bool(weighing.is_end[k]))
        return cls(weighing.times[k], (weighing.surv.event == 1) & ~alive, weights, censoring)

    @cached_property
    def fewest(self) -> float:
        """The number of cases or of controls, whichever is smaller, by their case weights."""
        return np.bincount(self.is_case, self.censoring.weights * (self.weights > 0), 2).min()

    def scores(self, hazards: Array) -> tuple[Score, Score, Score]:
        """Give the AUC, the Brier score and the IPA of the subjects' -log(1 - F)."""
        brier = self._brier(-np.expm1(-hazards))
        if not self.fewest:
            undefined = Score(np.nan, np.full(len(hazards), np.nan))
            return undefined, brier, undefined
        return self._auc(hazards), brier, self._ipa(brier)

    def _through_weights(self, terms: Array) -> Array:
        """Give the influence on a sum whose terms are multiples of `weights`."""
        return terms + self.censoring.influence(self.time, terms)

    def _brier(self, risks: Array) -> Score:
        counts = self.censoring.weights
        terms = self.weights * (self.is_case - risks) ** 2 / counts.sum()
        estimate = terms.sum()
        return Score(estimate, self._through_weights(terms) - estimate * counts / counts.sum())

    @cached_property
    def _null(self) -> Score:
        """The Brier score of the overall risk, which minimises it and so adds no influence."""
        return self._brier(self.weights @ self.is_case / self.weights.sum())

    def _ipa(self, brier: Score) -> Score:
        null = self._null
        ratio = brier.estimate / null.estimate
        return Score(1 - ratio, (ratio * null.influence - brier.influence) / null.estimate)

    def _auc(self, hazards: Array) -> Score:
        ranks = _ranks(hazards)
        cases, controls = self.weights * self.is_case, self.weights * ~self.is_case
        cases, controls = cases / cases.sum(), controls / controls.sum()
        beats, is_beaten = _share_below(ranks, controls), 1 - _share_below(ranks, cases)
        estimate = cases @ beats
        terms = cases * (beats - estimate) + controls * (is_beaten - estimate)
        return Score(estimate, self._through_weights(terms))


def _ranks(values: Array) -> Array:
    """Number the distinct values. Equal rows may get forecasts that differ by rounding error."""
    order = np.argsort(values)
    ordered = values[order]
    rises = ordered[1:] > ordered[:-1] + _ROUNDING * np.abs(ordered[:-1])
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.r_[0, rises.cumsum()]
    return ranks


def _share_below(ranks: Array, shares: Array) -> Array:
    """Sum for each subject the shares of those who rank lower, and half of those who tie."""
    by_rank = np.bincount(ranks, shares)
    return (by_rank.cumsum() - by_rank / 2)[ranks]
