"""The loss of a parametric model in which the rows of a group share v.

A group's loss is F(ΣH, D) - Σ δ·log h. Its gradient is that of rows whose v is known to be ∂F/∂s,
the posterior mean. Its Hessian is theirs too, plus a few terms for each group. With grouped
times the loss is a function of several sums of hazard, which `GroupLoss` calls units.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from parasurv.losses.base import LocalLoss
from parasurv.losses.cox.risksets import sums_by_code
from parasurv.losses.rowwise import RowLoss
from parasurv.mixing.base import LaplaceTransform
from parasurv.mixing.joint import GroupLoss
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

    def sums(self, values: Array) -> Array:
        """Sum values of the rows (last axis) over each group."""
        return sums_by_code(self.codes, values, len(self.labels))


class SharedLoss(LocalLoss):
    """`rows` has a `Paired` kernel, and `mixing_slots` are the free coordinates of the mixing.

    Each of the `parts` gives some of the rows' hazard, with the unit to which each row adds it. Its
    key is the fact of the table that multiplies that hazard.
    """

    def __init__(
        self,
        rows: RowLoss,
        groups: Array,
        transform: LaplaceTransform | None,
        mixing_slots: Array,
        is_grouped: bool,
    ) -> None:
        super().__init__(rows.design, rows.order, rows.weights, rows.total_weight, rows.shares)
        self.rows, self.transform, self.mixing_slots = rows, transform, mixing_slots
        self.n_free, self.roots = rows.n_free, rows.roots
        self.groups = Groups.of(groups[rows.order], rows.weights, rows.table[1])
        codes, count = self.groups.codes, len(self.groups.labels)
        self.parts = {2: (self._with_facts({0: 1.0, 1: 0.0}), codes)}
        self.owners = np.arange(count)
        if is_grouped and (failed := rows.table[1] > 0).any():
            units = np.where(failed, count + np.cumsum(failed) - 1, codes)
            self.parts[1] = self._with_facts({0: 1.0, 2: 0.0}), units
            self.owners = np.r_[self.owners, codes[failed]]

    def _with_facts(self, facts: Mapping[int, Array | float]) -> RowLoss:
        rows = copy.copy(self.rows)
        rows.table = rows.table.copy()
        for fact, values in facts.items():
            rows.table[fact] = values
        return rows

    def joint(self, sums: Array, shapes: Array) -> GroupLoss:
        """Give the groups' losses at some sums of their units."""
        if 1 not in self.parts:
            return GroupLoss.of_times(self.transform, sums, self.groups.events, shapes)
        owners = self.owners[len(self.groups.labels) : len(sums)]
        return GroupLoss.of_periods(self.transform, sums, owners, shapes)

    def point(self, x: Array) -> "SharedPoint":
        """Work out each unit's sum, and the slope of its group's loss."""
        sums = np.zeros(len(self.owners))
        for part, units in self.parts.values():
            sums += np.bincount(units, part.by_row(x, slice(0, 1))[0][0], len(sums))
        joint = self.joint(sums, x[self.mixing_slots])
        facts = {fact: joint.slopes[units] for fact, (_, units) in self.parts.items()}
        rest = joint.value - np.bincount(self.owners, joint.slopes * sums)
        return SharedPoint(self, x, self._with_facts(facts), rest, joint)

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        with np.errstate(all="ignore"):  # A trial step may overflow; it is then turned down.
            point = self.point(x)
            at = point.known.evaluate(x, columns)
            shares = self.groups.weights / self.total_weight
            value = at.value + float(shares @ point.rest)
            at.gradient[self.mixing_slots] = point.joint.by_shapes @ shares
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
        of_mixing = dict(zip(self.mixing_slots.tolist(), point.joint.by_shapes))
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
    joint: GroupLoss


class SharedCurvature:
    """The Hessian of the rows at known v, plus that of F through the gradient of each unit."""

    def __init__(self, point: SharedPoint) -> None:
        loss, joint, rows = point.loss, point.joint, point.loss.rows
        self.loss = loss
        self.joint = joint
        self.plain = point.known.curvature_at(point.x)
        shares = loss.groups.weights / loss.total_weight
        self.shares, n = shares[loss.owners], len(loss.order)
        by_free = np.zeros((loss.n_free, len(loss.owners)))
        by_eta = np.empty((len(loss.parts), n))
        for (part, units), along in zip(loss.parts.values(), by_eta):
            for (stratum, lo, hi), slopes, _ in part.pieces(point.x, slice(1, rows.first.stop))():
                along[lo:hi] = slopes[0]
                for slot, values in zip(rows.slots[stratum], slopes[1 - rows.lead :]):
                    np.add.at(by_free[slot], units[lo:hi], values)
        self.by_eta = [(units, along) for (_, units), along in zip(loss.parts.values(), by_eta)]
        cross = joint.cross * self.shares
        self.mixed = self._hessian_times(by_free)
        self.mixed[loss.mixing_slots] += cross
        self.free_hessian = self.plain.free_hessian + self.mixed @ by_free.T
        self.free_hessian[:, loss.mixing_slots] += by_free @ cross.T
        self.free_hessian[np.ix_(loss.mixing_slots, loss.mixing_slots)] += (
            joint.free_hessian @ shares
        )

    def _hessian_times(self, moves: Array) -> Array:
        return self.joint.hessian_times(moves) * self.shares

    def _by_units(self, moves: Array) -> Array:
        """Give the change of each unit's sum, for changes of the rows' η (last axis)."""
        parts = (
            sums_by_code(units, moves * slopes, len(self.shares)) for units, slopes in self.by_eta
        )
        return reduce(np.add, parts)

    def _by_columns(self, columns: Array) -> Iterator[Array]:
        design = self.loss.design
        return (self._by_units(design.take(batch)) for batch in design.batches(columns))

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        sums = np.vstack([np.empty((0, len(self.shares))), *self._by_columns(columns)])
        of_new = sums[len(columns) - len(new) :]
        further = np.hstack([of_new @ self.mixed.T, self._hessian_times(of_new) @ sums.T])
        return (self.plain.border(new, columns, np.float64) + further).astype(dtype)

    def product(self, columns: Array, vector: Array) -> Array:
        loss = self.loss
        free, b = np.split(vector, [self.loss.n_free])
        move = self._by_units(loss.design.times(columns, b, np.zeros(len(loss.order))))
        by_unit = self._hessian_times(move[None])[0] + free @ self.mixed
        by_row = np.sum([slopes * by_unit[units] for units, slopes in self.by_eta], axis=0)
        head = self.mixed @ move + (self.free_hessian - self.plain.free_hessian) @ free
        return (
            self.plain.product(columns, vector) + np.r_[head, loss.design.gradient(columns, by_row)]
        )

    def diagonal(self, columns: Array) -> Array:
        parts = [
            (self._hessian_times(sums) * sums).sum(axis=1) for sums in self._by_columns(columns)
        ]
        return self.plain.diagonal(columns) + np.concatenate([np.empty(0), *parts])
