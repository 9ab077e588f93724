"""The one penalty that the solver knows: a weighted elastic net over columns or groups."""

import numpy as np

from parasurv.runtime.jit import kernel
from parasurv.runtime.loops import each, highest, pick, summed
from parasurv.runtime.types import Array
from parasurv.solver.vectors import joined, take


class ElasticNet:
    """Σ l1·|b| + Σ l2·b²/2, with one weight of each kind for each coordinate.

    An infinite `l1` holds a coordinate at zero.
    """

    groups: Array | None = None

    def __init__(self, l1: Array, l2: Array) -> None:
        self.l1, self.l2 = l1, l2

    @staticmethod
    def of(l1: Array, l2: Array, groups: Array | None) -> "ElasticNet":
        """Give a net over the groups, if there are any."""
        return ElasticNet(l1, l2) if groups is None else GroupNet(l1, l2, groups)

    @staticmethod
    def none(allowed: Array) -> "ElasticNet":
        """Leave the `allowed` coordinates unpenalised and hold the others at zero."""
        return ElasticNet(np.where(allowed, 0.0, np.inf), np.zeros(len(allowed)))

    def times(self, factor: float) -> "ElasticNet":
        """Multiply the weights. What is held at zero stays held."""
        return ElasticNet(_scaled(self.l1, factor), _scaled(self.l2, factor))

    def on(self, n_free: int, columns: Array) -> "ElasticNet":
        """Restrict to free coordinates followed by `columns`, which keep each group together."""
        free = np.zeros(n_free)
        l1, l2 = take(self.l1, columns), take(self.l2, columns)
        return ElasticNet(joined(free, l1), joined(free, l2))

    def whole(self, columns: Array, among: Array) -> Array:
        """Complete the columns' groups from `among`, and put each group's columns together."""
        return columns

    def is_separable(self) -> bool:
        """Say whether each coordinate has a threshold of its own."""
        return True

    def gradient_sizes(self, gradient: Array) -> Array:
        """Give `sizes`, up to their signs."""
        return gradient

    def change(self, old: Array, new: Array) -> float:
        """Give the penalty at `new` less that at `old`, summed so that little cancels."""
        return _change(self.l1, self.l2, old, new)

    def violation(self, x: Array, gradient: Array) -> float:
        """Give the largest violation of the optimality (KKT) conditions."""
        return _violation(self.l1, self.l2, x, gradient)

    def sizes(self, values: Array) -> Array:
        """Give each coordinate the norm of its group."""
        return np.abs(values)

    def slope(self, x: Array) -> Array:
        """Give the penalty's gradient where it has one, and zero at a kink."""
        return self.l1 * np.sign(x) + self.l2 * x

    def shrink(self, x: Array, steps: Array) -> Array:
        """Apply the proximal map, with step lengths that are equal within a group."""
        size = self.sizes(x)
        kept = np.maximum(size - steps * self.l1, 0.0) / np.where(size > 0, size, 1.0)
        return x * kept / (1 + steps * self.l2)

    def project(self, old: Array, new: Array) -> Array:
        """Stop at zero each penalised coordinate or group that a move would carry through it."""
        return np.where((old * new <= 0) & (self.l1 > 0), 0.0, new)


class GroupNet(ElasticNet):
    """The first sum runs over the norms of the `groups`, which are labelled 0, 1, ...

    Both weights are equal within a group.
    """

    groups: Array

    def __init__(self, l1: Array, l2: Array, groups: Array) -> None:
        self.l1, self.l2, self.groups = l1, l2, groups

    def times(self, factor: float) -> "GroupNet":
        plain = super().times(factor)
        return GroupNet(plain.l1, plain.l2, self.groups)

    def on(self, n_free: int, columns: Array) -> "GroupNet":
        plain = super().on(n_free, columns)
        opens = np.r_[np.ones(n_free, bool), np.diff(self.groups[columns], prepend=-1) != 0]
        return GroupNet(plain.l1, plain.l2, np.cumsum(opens) - 1)

    def whole(self, columns: Array, among: Array) -> Array:
        whole = among[np.isin(self.groups[among], self.groups[columns])]
        return whole[np.argsort(self.groups[whole], kind="stable")]

    def is_separable(self) -> bool:
        return False

    def gradient_sizes(self, gradient: Array) -> Array:
        return self.sizes(gradient)

    def change(self, old: Array, new: Array) -> float:
        growth = (self.sizes(new) - self.sizes(old)) / np.bincount(self.groups)[self.groups]
        return float(self.l1 @ growth + self.l2 @ ((new - old) * (new + old)) / 2)

    def violation(self, x: Array, gradient: Array) -> float:
        excess = self.sizes(gradient + self.slope(x)) - self.l1 * (self.sizes(x) == 0)
        return float(excess.max(initial=0.0))

    def sizes(self, values: Array) -> Array:
        return np.sqrt(np.bincount(self.groups, values * values))[self.groups]

    def slope(self, x: Array) -> Array:
        size = self.sizes(x)
        return (self.l1 / np.where(size > 0, size, 1.0) + self.l2) * x

    def project(self, old: Array, new: Array) -> Array:
        agreement = np.bincount(self.groups, old * new)[self.groups]
        return np.where((agreement <= 0) & (self.l1 > 0), 0.0, new)


@kernel
def _scaled(weights: Array, factor: float) -> Array:
    out = np.empty(len(weights))
    for j in each(len(weights)):
        out[j] = pick(weights[j] < np.inf, weights[j] * factor, np.inf)
    return out


@kernel
def _change(l1: Array, l2: Array, old: Array, new: Array) -> float:
    total = 0.0
    for j in each(len(old)):
        total += summed(l1[j] * (abs(new[j]) - abs(old[j])))
        total += summed(l2[j] * (new[j] - old[j]) * (new[j] + old[j]) / 2)
    return total


@kernel
def _violation(l1: Array, l2: Array, x: Array, gradient: Array) -> float:
    worst = 0.0
    for j in each(len(x)):
        slope = gradient[j] + l2[j] * x[j]
        excess = highest(pick(x[j] == 0, abs(slope) - l1[j], abs(slope + np.copysign(l1[j], x[j]))))
        if np.isnan(excess):
            return excess
        worst = max(worst, excess)
    return worst
