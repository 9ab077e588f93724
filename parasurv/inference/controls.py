"""Choose the controls of a debiased fit, by lassos for the outcome and for each focus column.

This is Belloni, Chernozhukov and Hansen's double selection, with two additions. Each lasso is
repeated with its earlier choices unpenalised, until no other column's score passes the threshold.
And the many controls that are each too weak to pass are summed into one index for each focus
column, by a milder lasso. With the index in the model, the focus's score is decorrelated from them.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.family import Specification
from parasurv.losses.base import LocalLoss
from parasurv.losses.design.sparse import standardised
from parasurv.losses.squares import SquaresLoss
from parasurv.runtime.types import Array
from parasurv.solver.newton import Solution, Solver
from parasurv.solver.penalty import ElasticNet

_CANDIDATES = 200
_ROUNDS = 10
_FALSE_ENTRANTS = 0.1  # How many columns of pure noise a lasso lets in, on average.
_UNITS_PER_INDEXED = 6  # One such column may join an index for so many rows or clusters.


@dataclass(frozen=True)
class Controls:
    """The columns that were kept for the outcome, and for the focus.

    `indices` has a row of coefficients, in the data's units, for each index. `unexplained` is the
    share of each focus column's variance that all these, and the other focus columns, leave.
    """

    for_outcome: Array
    for_focus: Array
    indices: Array
    unexplained: Array

    @property
    def columns(self) -> Array:
        """The columns that were kept for either."""
        return np.union1d(self.for_outcome, self.for_focus)

    @property
    def size(self) -> int:
        """The number of columns in the final fit, with the focus."""
        return len(self.unexplained) + len(self.columns) + len(self.indices)


@dataclass(frozen=True)
class _Search:
    """Lassos over the `allowed` columns. Without `alpha`, each score is held against its error.

    With `are_counts` a weight stands for so many repeats, as in the plain covariance.
    """

    allowed: Array
    clusters: Array | None
    are_counts: bool
    alpha: float | None
    most: int

    def _solve(self, loss: LocalLoss, x: Array, kept: Array, l1: Array) -> Solution:
        l1 = l1.copy()
        l1[kept] = 0.0
        return Solver(loss, x).solve(ElasticNet(l1, np.zeros(len(l1))), 1e-6)

    def _errors(self, loss: LocalLoss, x: Array, columns: Array) -> Array:
        """Give the standard error of the gradient along each column."""
        sums = loss.score_sums(x, columns, self.clusters)[loss.n_free :]
        if self.are_counts:
            counts = loss.weights
            if self.clusters is not None:  # A subject's or a group's rows have one weight.
                counts = np.zeros(sums.shape[1])
                counts[self.clusters[loss.order]] = loss.weights
            sums /= np.sqrt(np.where(counts > 0, counts, 1.0))
        return np.linalg.norm(sums, axis=1) / loss.total_weight

    def _threshold(self, entrants: float) -> float:
        return -special.ndtri(entrants / max(self.allowed.sum(), entrants) / 2)

    def choose(self, loss: LocalLoss, x: Array, given: Array) -> Array:
        """Give the columns that a lasso adds to the `given` ones."""
        if self.alpha is not None:
            x = self._solve(loss, x, given, np.where(self.allowed, self.alpha, np.inf)).x
            return np.setdiff1d(np.flatnonzero(x[loss.n_free :]), given)
        kept, z = given, self._threshold(_FALSE_ENTRANTS)
        for _ in range(_ROUNDS):
            l1 = np.full(loss.n_columns, np.inf)
            fit = self._solve(loss, x, kept, l1)
            others = np.setdiff1d(np.flatnonzero(self.allowed), kept)
            scores = np.abs(fit.gradient[loss.n_free :])
            others = others[np.argsort(-scores[others], kind="stable")[:_CANDIDATES]]
            l1[others] = np.maximum(z * self._errors(loss, fit.x, others), 1e-6)
            if not (scores > l1).any() or len(kept) > self.most:
                break
            x = self._solve(loss, fit.x, kept, l1).x
            kept = np.union1d(kept, np.flatnonzero(x[loss.n_free :]))
        return np.setdiff1d(kept, given)

    def index(self, loss: SquaresLoss, kept: Array, n_units: float) -> tuple[Array, float]:
        """Give the milder lasso's coefficients outside `kept`, and the variance that it leaves."""
        plain = self._solve(loss, np.zeros(loss.n_columns), kept, np.full(loss.n_columns, np.inf))
        others = np.setdiff1d(np.flatnonzero(self.allowed), kept)
        if not len(others) or plain.value < 1e-10:
            return np.zeros(loss.n_columns), 2 * plain.value
        if self.alpha is None:
            error = np.median(
                self._errors(loss, plain.x, others[:: 1 + len(others) // _CANDIDATES])
            )
            level = max(self._threshold(n_units / _UNITS_PER_INDEXED), 0.5) * error
        else:
            level = self.alpha / 2
        fit = self._solve(loss, plain.x, kept, np.where(self.allowed, level, np.inf))
        fit.x[kept] = 0.0
        return fit.x, 2 * fit.value


def _count_units(weights: Array, clusters: Array | None, are_counts: bool) -> float:
    """Count the independent rows or clusters."""
    if clusters is not None:
        weights = pd.Series(weights).groupby(clusters).max().to_numpy()
    return float(weights.sum() if are_counts else np.count_nonzero(weights))


def choose_controls(
    spec: Specification, focus: Array, clusters: Array | None, are_counts: bool, alpha: float | None
) -> Controls:
    """Run the lassos. The rows, or else the `clusters`, are independent."""
    problem, data = spec.problem, spec.rows("fit_debiased")
    n_units = _count_units(data.weights, clusters, are_counts)
    scaling = problem.scaling
    allowed = problem.scaling.usable.copy()
    allowed[focus] = False
    search = _Search(allowed, clusters, are_counts, alpha, spec.sample.n_counted // 2)
    outcome = cast(LocalLoss, problem.loss)
    for_outcome = search.choose(outcome, problem.warm_start, focus)

    rows = np.flatnonzero(data.weights)
    design = standardised(data.exog, rows, scaling.mean, scaling.sd)
    strata = None if data.strata is None else data.strata[rows]
    weights = data.weights[rows], data.shares[rows]
    losses = [SquaresLoss(design, rows, *weights, strata, j) for j in focus]
    rests = [np.delete(focus, place) for place in range(len(focus))]
    found = [search.choose(loss, np.zeros(len(allowed)), rest) for loss, rest in zip(losses, rests)]
    for_focus = np.unique(np.concatenate(found))

    kept = np.union1d(for_outcome, for_focus)
    pairs = [search.index(loss, np.r_[kept, rest], n_units) for loss, rest in zip(losses, rests)]
    indices, unexplained = map(np.array, zip(*pairs))
    return Controls(for_outcome, for_focus, indices[indices.any(axis=1)] / scaling.sd, unexplained)
