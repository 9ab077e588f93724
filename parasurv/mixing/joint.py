"""The loss of each group that shares a frailty, as a function of a few sums of hazard.

Those sums are the *units*. With exact times a group has one, its ΣH. With grouped times that is S,
the sum without the events' last periods, and each such period's hazard u is a further unit:
F = -log E[exp(-v·S)·Π(1 - exp(-v·u))].
"""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from parasurv.mixing.base import LaplaceTransform
from parasurv.mixing.nodes import evidence, nodes_for
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class GroupLoss:
    """F and its derivatives. The groups or the units lie along the last axis.

    Attributes
    ----------
    slopes, by_shapes : by each unit, and for each group by the mixing's shapes
    cross, free_hessian : by a shape and a unit, and for each group by two shapes
    diagonal, blocks : by two units. A block has some groups' units, and the factors of a matrix
        to add for each group
    """

    value: Array
    slopes: Array
    by_shapes: Array
    cross: Array
    free_hessian: Array
    diagonal: Array
    blocks: list[tuple[Array, list[Array]]] = field(default_factory=list)

    @classmethod
    def of_times(
        cls, transform: LaplaceTransform | None, sums: Array, events: Array, shapes: Array
    ) -> "GroupLoss":
        """Take each group's ΣH and its number of exact events. Without a transform, v is 1."""
        if transform is None:
            none = np.zeros((0, len(sums)))
            return cls(sums.copy(), np.ones(len(sums)), none, none, none[:, None][:, :0], 0 * sums)
        value, gradient, hessian = transform.jets(sums, events, shapes)
        return cls(value, gradient[0], gradient[1:], hessian[0, 1:], hessian[1:, 1:], hessian[0, 0])

    @classmethod
    def of_periods(
        cls, transform: LaplaceTransform | None, sums: Array, owners: Array, shapes: Array
    ) -> "GroupLoss":
        """Take each group's S and then each event's u. `owners` has the events' groups."""
        n = len(sums) - len(owners)
        plain = cls.of_times(transform, sums[:n], np.zeros(n), shapes)
        counts = np.bincount(owners, minlength=n)
        slopes, cross, diagonal = (
            np.concatenate([part, np.zeros((*part.shape[:-1], len(owners)))], axis=-1)
            for part in (plain.slopes, plain.cross, plain.diagonal)
        )
        joint = cls(plain.value, slopes, plain.by_shapes, cross, plain.free_hessian, diagonal)
        if transform is None:
            odds = 1 / np.expm1(sums[n:])
            joint.value[:] -= np.bincount(owners, np.log(-np.expm1(-sums[n:])), n)
            slopes[n:], diagonal[n:] = -odds, odds * (1 + odds)
            return joint
        periods = n + np.argsort(owners, kind="stable")
        firsts = np.cumsum(counts) - counts
        for count in np.unique(counts[counts > 0]):
            groups = np.flatnonzero(counts == count)
            units = np.c_[groups, periods[firsts[groups, None] + np.arange(count)]]
            if count == 1:  # The closed form is a difference, which a tiny u would drown.
                is_clear = sums[units[:, 1]] > 1e-5 * (1 + sums[groups])
                joint._close(transform, sums, units[is_clear], shapes)
                units = units[~is_clear]
            size = 1 + 2000 // (count + 2)  # Bounds the tables of events by nodes.
            for first in range(0, len(units), size):
                joint._integrate(transform, sums, units[first : first + size], shapes)
        return joint

    def hessian_times(self, moves: Array) -> Array:
        """Multiply each row of `moves` by the Hessian over the units."""
        out = moves * self.diagonal
        for units, factors in self.blocks:
            out[:, units] += reduce(np.matmul, factors, moves[:, units].swapaxes(0, 1)).swapaxes(
                0, 1
            )
        return out

    def _close(self, transform: LaplaceTransform, sums: Array, units: Array, shapes: Array) -> None:
        """Fill in groups with one event: F(S) - log(1 - exp(-gap)), with gap = F(S + u) - F(S)."""
        groups, m = units[:, 0], len(shapes)
        ends = sums[groups], sums[units].sum(axis=1)
        early, late = (transform.jets(s, np.zeros(len(s)), shapes) for s in ends)
        places = np.r_[0, 0, 1 : m + 1]  # Those of S, u and the shapes among the arguments of F.
        moves = np.r_[1.0, 0.0, np.ones(m)][:, None]  # F(S) does not move with u.
        gradient = early[1][places] * moves
        hessian = early[2][places][:, places] * (moves * moves[:, None])
        gap = late[0] - early[0]
        slope = late[1][places] - gradient
        curvature = late[2][places][:, places] - hessian
        odds = np.exp(-gap) / -np.expm1(-gap)
        gradient -= odds * slope
        hessian += odds * ((1 + odds) * slope * slope[:, None] - curvature)
        self.value[groups] = early[0] - np.log(-np.expm1(-gap))
        self.slopes[units.T], self.by_shapes[:, groups] = gradient[:2], gradient[2:]
        self.cross[:, units.T], self.free_hessian[..., groups] = hessian[2:, :2], hessian[2:, 2:]
        self.diagonal[units] = 0.0
        self.blocks.append((units, [np.ascontiguousarray(hessian[:2, :2].T)]))

    def _integrate(
        self, transform: LaplaceTransform, sums: Array, units: Array, shapes: Array
    ) -> None:
        """Fill in groups with equally many events, by a sum over nodes w = log v.

        With g the log of a node's term, the gradient of F is the posterior mean of -g′ (Fisher),
        and its Hessian is that of -g″, less the posterior covariance of g′ (Louis).
        """
        groups, s, u = units[:, 0], sums[units[:, :1]], sums[units[:, 1:], None]
        nodes = nodes_for(transform, shapes, s, u)
        (logs, slope, curvature), (first, second), v = *evidence(nodes.w, s, u), np.exp(nodes.w)
        logs = logs + nodes.logs
        top = logs.max(axis=1, keepdims=True)
        total = np.exp(logs - top).sum(axis=1, keepdims=True)
        shares = np.exp(logs - top) / total
        # The axes are the group, the unit or the shape, and the node.
        by_units, across = (
            np.concatenate([-v[:, None], part / u], axis=1) for part in (first, second)
        )
        by_shapes = nodes.slopes + slope[:, None] * nodes.moves
        weights = shares[:, None]
        of_units, of_shapes = ((weights * part).sum(axis=2) for part in (by_units, by_shapes))
        left = (by_units - of_units[..., None]) * np.sqrt(weights)
        right = (by_shapes - of_shapes[..., None]) * np.sqrt(weights)
        moved = weights * nodes.moves
        free_hessian = (weights[:, None] * nodes.curvatures).sum(axis=3) + right @ right.swapaxes(
            1, 2
        )
        free_hessian += (moved * curvature[:, None]) @ nodes.moves.swapaxes(-1, -2)
        cross = moved @ across.swapaxes(1, 2) + right @ left.swapaxes(1, 2)
        self.value[groups] = -(top + np.log(total))[:, 0]
        self.slopes[units], self.by_shapes[:, groups] = -of_units, -of_shapes.T
        self.cross[:, units] = -cross.swapaxes(0, 1)
        self.free_hessian[..., groups] = -free_hessian.T
        self.diagonal[groups] = 0.0
        self.diagonal[units[:, 1:]] = (weights * (first - second) / u / u).sum(axis=2)
        factors = [left, -left.swapaxes(1, 2)]  # A large group's matrix is larger than these.
        self.blocks.append(
            (units, factors if left.shape[1] > left.shape[2] else [np.matmul(*factors)])
        )
