"""Harrell's and Uno's concordance."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import aligned, as_numbers
from parasurv.data.dataset import SurvivalData, check_weights
from parasurv.data.surv import Surv
from parasurv.data.ties import merge_near_ties, rank_times
from parasurv.data.times import as_times
from parasurv.distributions.nonparametric.curves import censoring_curve
from parasurv.metrics._response import check_unit, complete, ended, outcomes, right_censored
from parasurv.metrics._weighing import Weighted, unweighted
from parasurv.runtime.errors import InputError, at_rows, check_number
from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array

ROUNDING = 2e-14


class Pairs:
    """The comparable pairs of some rows, sorted once so that many risk scores can be tried.

    A pair weighs its failing row's `leading` weight times the other row's weight. A row that
    failed from a competing cause outlives all, since it will never fail from this one.
    """

    def __init__(self, surv: Surv, weights: Array, strata: Array | None, leading: Array) -> None:
        n = len(surv)
        failed = np.flatnonzero(surv.event)
        # Going back in time, a row joins at its exit, leaves at its entry, and if it failed asks
        # who is there. At one time the order is: leave, join if censored, ask, join if failed.
        exact = (surv.event == 1) & ~surv._inexact
        entered = np.arange(0) if surv.start is None else np.flatnonzero(surv.start)
        times = np.concatenate(
            [
                np.where(surv._competing, surv.stop.max(), surv.stop),
                (surv.stop if surv.upper is None else surv.upper)[failed],
                (surv.stop if surv.start is None else surv.start)[entered],
            ]
        )
        rows = np.concatenate([np.arange(n), failed, entered])
        turns = np.concatenate([1 + 2 * exact, np.full(len(failed), 2), np.zeros_like(entered)])
        ranks = rank_times(times, weights[rows] > 0)[1]
        stratum = np.zeros(len(rows), int) if strata is None else strata[rows]
        order = np.argsort((stratum * len(rows) - ranks) * 4 + turns)
        amounts = np.concatenate([weights, leading[failed], -weights[entered]])
        self.steps = rows[order], amounts[order], turns[order] == 2, stratum[order]

    @classmethod
    def of(cls, data: SurvivalData) -> "Pairs":
        """Give Harrell's pairs of a model's rows."""
        return cls(data.surv, data.weights, data.strata, data.weights)

    def concordance(self, risk: Array, rounding: float = 0.0) -> float:
        """Give the share of pairs in order, or NaN. Scores within a relative `rounding` tie."""
        agreeing, total = self.weigh(risk, rounding)
        return agreeing / total if total > 0 else np.nan

    def weigh(self, risk: Array, rounding: float = 0.0) -> tuple[float, float]:
        """Give the weight of the pairs in order, and of all."""
        agreeing, total = _count(_ranked(risk, rounding), np.zeros(len(risk) + 1), *self.steps)
        return float(agreeing.sum()), float(total.sum())

    def standard_error(self, risk: Array, clusters: Array | None) -> float:
        """Give the infinitesimal jackknife's error of `of_predictor`, with the scores fixed."""
        rows, amounts, asks, strata = self.steps
        ranks, size = _ranked(risk, ROUNDING), len(risk) + 1
        as_failure = _count(ranks, np.zeros(size), *self.steps)
        # Backwards, a row that joins or leaves asks for the failures that are still to come.
        backwards = (part[::-1].copy() for part in (rows, amounts, ~asks, strata))
        as_survivor = _count(size - ranks, np.zeros(size), *backwards)[:, ::-1]
        agreeing, total = as_failure + as_survivor
        weight = as_failure[1].sum()
        if not weight > 0:
            return np.nan
        influence = (agreeing - as_failure[0].sum() / weight * total) / weight
        return float(
            np.linalg.norm(np.bincount(rows if clusters is None else clusters[rows], influence))
        )

    def of_predictor(self, risk: Array) -> float:
        """Score a linear predictor, in which equal rows may differ by rounding error."""
        return self.concordance(risk, ROUNDING)

    def of_predictors(self, risks: Array) -> Array:
        """Score the linear predictor in each row."""
        risks = np.ascontiguousarray(risks)
        return _concordances(risks, np.argsort(risks), *self.steps)


def _ranked(risk: Array, rounding: float) -> Array:
    return _ranks(np.require(risk, float, ["C", "W"]), np.argsort(risk), rounding)


@kernel
def _ranks(risk: Array, order: Array, rounding: float) -> Array:
    """Rank from 1. Scores within a relative `rounding` tie."""
    ranks = np.empty(len(risk), np.int64)
    rank = 0
    reach = np.inf
    tenth = len(risk) // 10
    # A small score may be a difference of terms of the usual size.
    usual = max(abs(risk[order[tenth]]), abs(risk[order[-1 - tenth]]))
    for i in order:
        rank += rank == 0 or risk[i] > reach
        ranks[i] = rank
        reach = risk[i] + rounding * max(abs(risk[i]), usual) if rounding else risk[i]
    return ranks


@kernel
def _concordances(
    risks: Array, orders: Array, rows: Array, amounts: Array, asks: Array, strata: Array
) -> Array:
    out = np.empty(len(risks))
    for m in range(len(risks)):
        ranks = _ranks(risks[m], orders[m], ROUNDING)
        agreeing = 0.0
        total = 0.0
        steps = _count(ranks, np.zeros(len(ranks) + 1), rows, amounts, asks, strata)
        for step in range(len(rows)):
            agreeing += steps[0, step]
            total += steps[1, step]
        out[m] = agreeing / total if total > 0 else np.nan
    return out


@kernel
def _count(
    ranks: Array, tree: Array, rows: Array, amounts: Array, asks: Array, strata: Array
) -> Array:
    """Give the weight of each step's pairs that are in order, and of all of them.

    A Fenwick tree holds the weight that is present at each rank of risk.
    """
    out, present, opened = np.zeros((2, len(rows))), 0.0, 0
    for step in range(len(rows)):
        if strata[step] != strata[opened]:
            for old in range(opened, step):
                node = ranks[rows[old]]
                while node < len(tree):
                    tree[node] = 0.0
                    node += node & -node
            opened, present = step, 0.0
        rank = ranks[rows[step]]
        if asks[step]:
            out[1, step] = amounts[step] * present
            for node in (rank, rank - 1):  # Lower ranks count twice and ties once, so halve.
                while node > 0:
                    out[0, step] += amounts[step] * tree[node] / 2
                    node -= node & -node
        else:
            present += amounts[step]
            while rank < len(tree):
                tree[rank] += amounts[step]
                rank += rank & -rank
    return out


def _vector(values: Any, surv: Surv, name: str) -> pd.Series:
    index = pd.RangeIndex(len(surv)) if surv._index is None else surv._index
    values = values.array if surv._index is None and isinstance(values, pd.Series) else values
    column = aligned(values, index, name)
    if column.hasnans:
        raise InputError(f"{name} is missing in {at_rows(column.isna(), index)}. Drop those rows.")
    return column


def _score(pairs: list[Pairs], risk: Any, surv: Surv) -> float:
    scores = as_numbers(_vector(risk, surv, "risk"), "risk")
    agreeing, total = np.sum([part.weigh(scores) for part in pairs], axis=0)
    if not total > 0:
        raise InputError("No pair is comparable: no row is known to outlive another's failure.")
    return float(agreeing / total)


def _horizon(tau: Any) -> float:
    if isinstance(tau, timedelta | np.timedelta64):
        tau = as_times(tau, "tau").item()
    return np.inf if tau in (None, np.inf) else check_number("tau", tau, 0, strict=True)


def concordance(
    surv: Any, risk: Any, *, weights: Any = None, strata: Any = None, cause: Any = None
) -> float:
    """Compute Harrell's concordance, in O(n log n).

    It is the share of comparable pairs in which the row that fails first has the higher risk. As
    in R, tied risks count a half, tied failures are not comparable, and a row censored at a
    failure's time outlives it. With start-stop rows a failure is compared with the rows then at
    risk. An interval-censored failure is compared with the rows that outlive its upper bound.

    Parameters
    ----------
    surv : Surv or structured array
        The outcomes.
    risk : array_like
        Higher means earlier failure. For an accelerated-time model, negate the linear predictor.
    weights : array_like, optional
        A pair counts with the product of its rows' weights.
    strata : array_like, optional
        Only rows of one stratum are compared.
    cause : label, optional
        With competing risks, the cause whose `risk` is given. As in Wolbers and others (2009), a
        row that failed from another cause outlives every failure from this one.

    Returns
    -------
    float
        0.5 for chance and 1 for a perfect order.
    """
    if cause is None:
        surv = complete(surv)
    else:
        surv = right_censored(surv, "surv", "cause=", "several")._focused(cause)
    counts = np.ones(len(surv))
    if weights is not None:
        counts = as_numbers(_vector(weights, surv, "weights"), "weights")
        check_weights(counts, "weights", None)
    codes = None if strata is None else pd.factorize(_vector(strata, surv, "strata"))[0]
    return _score([Pairs(surv, counts, codes, counts)], risk, surv)


def concordance_ipcw(
    surv: Any, risk: Any, *, train: Any = None, tau: Any = None, cause: Any = None
) -> float:
    """Compute Uno's concordance, which does not depend on the pattern of censoring.

    Each pair is weighted by 1/G(t−)², where t is its failure time and G the Kaplan-Meier curve of
    the censoring times. In G an event leaves before a censoring at the same time.

    Parameters
    ----------
    surv : Surv or structured array
        The right-censored outcomes.
    risk : array_like
        Higher means earlier failure.
    train : Surv or structured array, optional
        The outcomes from which G is estimated. The default is `surv`.
    tau : float or duration, optional
        Only failures before this time count.
    cause : label, optional
        As for `concordance`. A pair with a competing failure at s ≤ t weighs 1/(G(t−)·G(s−)).

    Returns
    -------
    float
        0.5 for chance and 1 for a perfect order.
    """
    surv, train = outcomes(surv, train, cause, "Uno's concordance")
    check_unit(surv, tau, "tau")
    return _score(uno_pairs(unweighted(surv), unweighted(train), _horizon(tau)), risk, surv)


def uno_pairs(rows: Weighted, train: Weighted, horizon: float | None) -> list[Pairs]:
    """Weigh the pairs whose failure comes before `horizon`, or with None as far as G reaches."""
    surv, weights = rows
    stop, seen = merge_near_ties(surv.stop, train[0].stop)
    chance = censoring_curve(seen, ended(train[0]), train[1])(stop, "left")
    counted = (surv.event == 1) & (chance > 0 if horizon is None else surv.stop < horizon)
    if (chance[counted] == 0).any():
        limit = surv.stop[counted & (chance == 0)].min()
        raise InputError(
            f"No row of train stays uncensored up to time {limit:g}. Pass a tau of at most that."
        )
    inverse = np.divide(1, chance, out=np.zeros(len(surv)), where=chance > 0)
    pairs = [Pairs(surv._with_event(ended(surv)), weights, None, weights * counted * inverse**2)]
    if surv._competing.any():  # With time running backwards, the earlier ones outlive a failure.
        ranks = np.unique(stop, return_inverse=True)[1]
        backwards = Surv(len(ranks) - ranks, counted)
        inverse = weights * inverse
        pairs.append(Pairs(backwards, surv._competing * inverse, None, inverse))
    return pairs
