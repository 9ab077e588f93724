"""Cox's model with a shared gamma frailty, as a loss in β and the square root of θ.

The log frailties w maximise the partial likelihood less Σ(exp(w) - 1 - w)/θ at each point, so they
drop out of the gradient. They leave the Hessian through a Schur complement, by conjugate gradients:
no matrix over the groups is ever formed.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from parasurv.losses.base import LocalLoss
from parasurv.losses.cox.partial import CoxLoss, CoxPoint
from parasurv.mixing.continuous import GammaTransform
from parasurv.mixing.shared import Groups
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Evaluation


class FrailCoxLoss(LocalLoss):
    """Minus the I-likelihood, in which the frailties are integrated out."""

    n_free = 1
    roots = held_for_errors = np.arange(1)

    def __init__(self, plain: CoxLoss, groups: Array) -> None:
        super().__init__(plain.design, plain.order, plain.weights, plain.total_weight, plain.shares)
        self.plain = plain
        self.groups = Groups.of(groups[plain.order], plain.weights, plain.events)

    @cached_property
    def group_shares(self) -> Array:
        """Each row's even part of its group's weight."""
        return self.weights / np.bincount(self.groups.codes)[self.groups.codes]

    def point(self, x: Array) -> "FrailPoint":
        """Find the frailties at a point."""
        eta = self.design.times(np.arange(self.n_columns), x[1:], self.plain.offset)
        return FrailPoint(self, eta, np.copysign(max(abs(x[0]), 1e-10), x[0]))

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        with np.errstate(all="ignore"):  # A trial step may overflow; it is then turned down.
            point = self.point(x)
            value, slopes, _ = point.by_root
            value = (point.cox.value + self.groups.weights @ value) / self.total_weight
            if not (point.is_solved and np.isfinite(value)):
                return Evaluation(np.inf, np.zeros(1 + len(columns)))
        residual = point.cox.residual()
        slope = self.groups.weights @ slopes / self.total_weight
        return Evaluation(
            value, np.r_[slope, self.design.gradient(columns, residual)], (point, residual)
        )

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        return self.design.screen(columns, at.memo[1], limits)

    def curvature_cost(self, n_columns: int) -> float:
        return 2.1 + n_columns / 4

    def curvature(self, at: Evaluation) -> "FrailCurvature":
        return FrailCurvature(at.memo[0])

    def shifted_curvatures(self, x: Array, shift: Array) -> Array:
        information = self.point(x).cox.curvature(1 / self.total_weight)
        return information.diagonal(np.arange(self.n_columns))

    def gram(self, columns: Array) -> Array:
        return self.plain.gram(columns)

    def spread(self, columns: Array) -> Array:
        return self.plain.spread(columns)

    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        """Yield the efficient scores: a group also acts through the others' frailties."""
        point = self.point(x)
        of_root = point.scores(0.0, point.root_moves[None])[0]
        yield of_root + point.by_root[1][self.groups.codes] * self.group_shares
        for batch in self.design.batches(columns):
            values = self.design.take(batch)
            yield from point.scores(values, point.moves(values))


def _excess(w: Array) -> Array:
    """Give exp(w) - 1 - w with all its digits."""
    series = w * w * (1 / 2 + w * (1 / 6 + w * (1 / 24 + w * (1 / 120 + w * (1 / 720 + w / 5040)))))
    return np.where(np.abs(w) < 0.01, series, np.expm1(w) - w)


class FrailPoint:
    """The log frailties `w` that are best at η and θ = root², and the risk sets' sums there."""

    def __init__(self, loss: FrailCoxLoss, eta: Array, root: float) -> None:
        self.loss, self.root, groups = loss, root, loss.groups
        self.w = np.zeros(len(groups.labels))
        self.cox = CoxPoint(loss.plain, eta)
        # A group without weight is held at w = 0.
        self.stiffness = np.where(groups.weights > 0, groups.weights, 1.0) / root**2
        deaths = groups.weights * groups.events
        self._expect()
        self.w = np.log1p((deaths - self.by_group) / (self.stiffness + self.by_group))
        self.cox = CoxPoint(loss.plain, eta + self.w[groups.codes])
        self.is_solved = False
        for _ in range(60):
            self._expect()
            gradient = self.by_group - deaths + self.stiffness * np.expm1(self.w)
            size = np.abs(gradient / (1 + self.by_group)).max()
            self.is_solved = size < 1e-11
            if self.is_solved or not np.isfinite(size):
                break
            step = -self.solve(gradient[None], min(max(size, 1e-12 / size), 0.01))[0]
            self._search(eta, step / max(1.0, np.abs(step).max() / 3))

    def _expect(self) -> None:
        self.expected = self.cox.row_sums(self.cox.jumps)
        self.by_group = self.loss.groups.sums(self.expected)

    def _search(self, eta: Array, step: Array) -> None:
        start = self.w
        before = self.cox.value + self.stiffness @ _excess(self.w)
        for length in 0.5 ** np.arange(20):
            self.w = start + length * step
            self.cox = CoxPoint(self.loss.plain, eta + self.w[self.loss.groups.codes])
            if self.cox.value + self.stiffness @ _excess(self.w) <= before + 1e-11 * (
                1 + abs(before)
            ):
                break

    def hessian_times(self, values: Array) -> Array:
        """Multiply by the partial likelihood's Hessian by η."""
        return self.cox.hessian_times_with(values, self.cox.jumps, self.expected)

    def solve(self, targets: Array, tol: float = 1e-9) -> Array:
        """Apply the inverse of the Hessian by w to each row of `targets`."""
        groups, prior = self.loss.groups, self.stiffness * np.exp(self.w)
        found = np.zeros(targets.shape)
        scale = 1 / (prior + self.by_group)
        for solution, target in zip(found, targets):
            rest, direction = target.copy(), target * scale
            size = first = rest @ direction
            for _ in range(500):
                if not size > tol**2 * first:
                    break
                product = prior * direction + groups.sums(
                    self.hessian_times(direction[groups.codes])
                )
                length = size / (direction @ product)
                solution += length * direction
                rest -= length * product
                size, last = rest @ (rest * scale), size
                direction = rest * scale + size / last * direction
        return found

    def moves(self, values: Array) -> Array:
        """Give the change of w that follows a change of η by each row of `values`."""
        return -self.solve(self.loss.groups.sums(self.hessian_times(values)))

    def scores(self, values: Array | float, moves: Array) -> Array:
        """Give each row's share of the gradient, where η changes by `values` and w by `moves`."""
        codes, priors = self.loss.groups.codes, np.expm1(self.w) / self.root**2
        of_priors = (moves * priors)[:, codes] * self.loss.group_shares
        return self.cox.scores(values + moves[:, codes]) + of_priors

    @cached_property
    def root_cross(self) -> Array:
        """The second derivatives by w and the root."""
        return -2 * self.stiffness * np.expm1(self.w) / self.root

    @cached_property
    def root_moves(self) -> Array:
        """The change of w that follows a change of the root."""
        return -self.solve(self.root_cross[None])[0]

    @cached_property
    def by_root(self) -> tuple[Array, Array, Array]:
        """Each group's term beside the partial likelihood, and two derivatives at a fixed w."""
        events, root = self.loss.groups.events, self.root
        value, gradient, hessian = GammaTransform().jets(events, events, np.array([root]))
        prior = _excess(self.w) / root**2
        return (
            value - events + prior,
            gradient[1] - 2 * prior / root,
            hessian[1, 1] + 6 * prior / root**2,
        )


class FrailCurvature:
    """The Hessian by the root and β, with w following them."""

    def __init__(self, point: FrailPoint) -> None:
        loss = point.loss
        self.point, self.design, self.total = point, loss.design, loss.total_weight
        self.codes = loss.groups.codes
        curvature = loss.groups.weights @ point.by_root[2] + point.root_cross @ point.root_moves
        self.free_hessian = np.array([[curvature / self.total]])
        self.mixed = point.hessian_times(point.root_moves[self.codes]) / self.total

    def _hessian_times(self, values: Array) -> Array:
        return (
            self.point.hessian_times(values + self.point.moves(values)[:, self.codes]) / self.total
        )

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        design, every = self.design, (0, self.design.n_rows)
        parts = [
            design.cross(columns, self._hessian_times(design.take(b)), every)
            for b in design.batches(new)
        ]
        block = np.vstack([np.empty((0, len(columns))), *parts])
        square = block[:, len(columns) - len(new) :]
        square[:] = (square + square.T) / 2
        return np.c_[design.gradient(new, self.mixed), block].astype(dtype)

    def product(self, columns: Array, vector: Array) -> Array:
        move = self.design.times(columns, vector[1:], 0 * self.mixed)
        product = self._hessian_times(move[None])[0] + vector[0] * self.mixed
        return np.r_[
            self.free_hessian[0] * vector[0] + self.mixed @ move,
            self.design.gradient(columns, product),
        ]

    def diagonal(self, columns: Array) -> Array:
        # This only preconditions, so the frailties may stand still.
        return self.point.cox.curvature(1 / self.total).diagonal(columns)
