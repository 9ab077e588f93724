"""The loss of a parametric model in which the rows of a group share v.

A group's loss is F(ΣH, D) - Σ δ·log h. Its gradient is that of rows whose v is known to be ∂F/∂s,
the posterior mean. Its Hessian is theirs too, plus a few terms for each group.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from parasurv.losses.base import LocalLoss
from parasurv.losses.rowwise import RowLoss
from parasurv.mixing.base import Transform
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Evaluation


@dataclass(frozen=True)
class Groups:
    """The `labels` of the groups that some rows are in. `codes` gives each row its place there."""

    labels: Array
    codes: Array
    leaders: Array
    """The first row of each group."""
    weights: Array
    events: Array

    @classmethod
    def of(cls, groups: Array, weights: Array, events: Array) -> "Groups":
        """Count each group's events. Its rows have one weight."""
        labels, leaders, codes = np.unique(groups, return_index=True, return_inverse=True)
        return cls(
            labels, codes, leaders, weights[leaders], np.bincount(codes, events, len(labels))
        )

    @cached_property
    def _members(self) -> scipy.sparse.csr_array:
        n = len(self.codes)
        return scipy.sparse.csr_array(
            (np.ones(n), self.codes, np.arange(n + 1)), (n, len(self.labels))
        )

    def sums(self, values: Array) -> Array:
        """Sum values of the rows (last axis) over each group."""
        return (
            np.bincount(self.codes, values, len(self.labels))
            if values.ndim == 1
            else values @ self._members
        )


class SharedLoss(LocalLoss):
    """`rows` has a `Paired` kernel, and `own` are the free coordinates of the mixing."""

    def __init__(self, rows: RowLoss, groups: Array, transform: Transform, own: Array) -> None:
        super().__init__(rows.design, rows.order, rows.weights, rows.total_weight)
        self.rows, self.transform, self.own = rows, transform, own
        self.n_free, self.roots = rows.n_free, rows.roots
        self.groups = Groups.of(groups[rows.order], rows.weights, rows.table[1])
        self.hazards = self._with_facts({0: 1.0, 1: 0.0})

    def _with_facts(self, facts: dict[int, Array | float]) -> RowLoss:
        rows = copy.copy(self.rows)
        rows.table = rows.table.copy()
        for fact, values in facts.items():
            rows.table[fact] = values
        return rows

    def point(self, x: Array) -> "SharedPoint":
        """Work out each group's sum and posterior mean."""
        sums = self.groups.sums(self.hazards.by_row(x, slice(0, 1))[0][0])
        value, gradient, hessian = self.transform.jets(sums, self.groups.events, x[self.own])
        known = self._with_facts({2: gradient[0][self.groups.codes]})
        return SharedPoint(self, x, known, value - gradient[0] * sums, gradient, hessian)

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        with np.errstate(all="ignore"):  # A trial step may overflow; it is then turned down.
            point = self.point(x)
            at, shares = point.known.evaluate(x, columns), self.groups.weights / self.total_weight
            value = at.value + float(shares @ point.rest)
            at.gradient[self.own] = point.gradient[1:] @ shares
        return Evaluation(value if np.isfinite(value) else np.inf, at.gradient, (point, at))

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        point, inner = at.memo
        return point.known.column_gradient(inner, columns, limits)

    def curvature(self, at: Evaluation) -> "SharedCurvature":
        return SharedCurvature(at.memo[0])

    def spread(self, columns: Array) -> Array:
        return self.rows.spread(columns)

    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        point, groups = self.point(x), self.groups
        of_mixing = dict(zip(self.own.tolist(), point.gradient[1:]))
        for slot, shares in enumerate(point.known.row_gradients(x, columns)):
            if slot in of_mixing:  # A group's rows share these evenly.
                shares = self.weights * (of_mixing[slot] / np.bincount(groups.codes))[groups.codes]
            yield shares


@dataclass(frozen=True)
class SharedPoint:
    """The rows at their groups' posterior means, the `rest` of F, and F's derivatives."""

    loss: SharedLoss
    x: Array
    known: RowLoss
    rest: Array
    gradient: Array
    hessian: Array


class SharedCurvature:
    """The Hessian of the rows at known v, plus that of F through the gradient of each ΣH."""

    def __init__(self, point: SharedPoint) -> None:
        loss, groups = point.loss, point.loss.groups
        rows = loss.rows
        self.loss, self.plain = loss, point.known.curvature_at(point.x)
        slopes, _ = loss.hazards.by_row(point.x, slice(1, rows.first.stop))
        self.by_eta, self.by_free = slopes[0], np.zeros((loss.n_free, len(groups.labels)))
        for own, (lo, hi) in zip(rows.slots, rows.strata):
            for slot, values in zip(own, slopes[1 - rows.lead :, lo:hi]):
                self.by_free[slot] += np.bincount(groups.codes[lo:hi], values, len(groups.labels))
        hessian = point.hessian * (groups.weights / loss.total_weight)
        self.bend, self.mixed = hessian[0, 0], self.by_free * hessian[0, 0]
        self.mixed[loss.own] += hessian[0, 1:]
        self.corner = self.plain.corner + self.mixed @ self.by_free.T
        self.corner[:, loss.own] += self.by_free @ hessian[0, 1:].T
        self.corner[np.ix_(loss.own, loss.own)] += hessian[1:, 1:].sum(axis=-1)

    def _by_columns(self, columns: Array) -> Iterator[Array]:
        design = self.loss.design
        for batch in design.batches(columns):
            yield self.loss.groups.sums(design.take(batch) * self.by_eta)

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        sums = np.vstack([np.empty((0, len(self.bend))), *self._by_columns(columns)])
        own = sums[len(columns) - len(new) :]
        further = np.hstack([own @ self.mixed.T, own * self.bend @ sums.T])
        return (self.plain.border(new, columns, np.float64) + further).astype(dtype)

    def product(self, columns: Array, vector: Array) -> Array:
        loss, (free, b) = self.loss, np.split(vector, [self.loss.n_free])
        move = loss.groups.sums(self.by_eta * loss.design.times(columns, b, 0 * self.by_eta))
        pulls = (self.bend * move + free @ self.mixed)[loss.groups.codes] * self.by_eta
        head = self.mixed @ move + (self.corner - self.plain.corner) @ free
        return (
            self.plain.product(columns, vector) + np.r_[head, loss.design.gradient(columns, pulls)]
        )

    def diagonal(self, columns: Array) -> Array:
        parts = [sums**2 @ self.bend for sums in self._by_columns(columns)]
        return self.plain.diagonal(columns) + np.concatenate([np.empty(0), *parts])
