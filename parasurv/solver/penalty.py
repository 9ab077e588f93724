"""The one penalty that the solver knows: a weighted elastic net over columns or groups."""

from dataclasses import dataclass

import numpy as np

from parasurv.runtime.types import Array


@dataclass(frozen=True)
class ElasticNet:
    """Σ l1·|b| + Σ l2·b²/2, with one weight of each kind for each coordinate.

    Where `groups` labels the coordinates 0, 1, ..., the first sum runs over the groups' norms and
    both weights are equal within a group. An infinite `l1` holds a coordinate at zero.
    """

    l1: Array
    l2: Array
    groups: Array | None = None

    @classmethod
    def none(cls, allowed: Array) -> "ElasticNet":
        """Leave the `allowed` coordinates unpenalised and hold the others at zero."""
        return cls(np.where(allowed, 0.0, np.inf), np.zeros(len(allowed)))

    def on(self, n_free: int, columns: Array) -> "ElasticNet":
        """Restrict to free coordinates followed by `columns`, which keep each group together."""
        l1, l2 = np.zeros((2, n_free + len(columns)))
        l1[n_free:], l2[n_free:] = self.l1[columns], self.l2[columns]
        if self.groups is None:
            return ElasticNet(l1, l2)
        opens = np.r_[np.ones(n_free, bool), np.diff(self.groups[columns], prepend=-1) != 0]
        return ElasticNet(l1, l2, np.cumsum(opens) - 1)

    def sizes(self, values: Array) -> Array:
        """Give each coordinate the norm of its group."""
        if self.groups is None:
            return np.abs(values)
        return np.sqrt(np.bincount(self.groups, values * values))[self.groups]

    def change(self, old: Array, new: Array) -> float:
        """Give the penalty at `new` less that at `old`, summed so that little cancels."""
        growth = self.sizes(new) - self.sizes(old)
        if self.groups is not None:
            growth /= np.bincount(self.groups)[self.groups]
        return float(self.l1 @ growth + self.l2 @ ((new - old) * (new + old)) / 2)

    def slope(self, x: Array) -> Array:
        """Give the penalty's gradient where it has one, and zero at a kink."""
        if self.groups is None:
            return self.l1 * np.sign(x) + self.l2 * x
        size = self.sizes(x)
        return (self.l1 / np.where(size > 0, size, 1.0) + self.l2) * x

    def violation(self, x: Array, gradient: Array) -> float:
        """Give the largest violation of the optimality (KKT) conditions."""
        excess = self.sizes(gradient + self.slope(x)) - self.l1 * (self.sizes(x) == 0)
        return float(excess.max(initial=0.0))

    def shrink(self, x: Array, steps: Array) -> Array:
        """Apply the proximal map, with step lengths that are equal within a group."""
        size = self.sizes(x)
        kept = np.maximum(size - steps * self.l1, 0.0) / np.where(size > 0, size, 1.0)
        return x * kept / (1 + steps * self.l2)

    def project(self, old: Array, new: Array) -> Array:
        """Stop at zero each penalised coordinate or group that a move would carry through it."""
        agreement = old * new
        if self.groups is not None:
            agreement = np.bincount(self.groups, agreement)[self.groups]
        return np.where((agreement <= 0) & (self.l1 > 0), 0.0, new)
