"""Quadratic models whose Hessian is held as a matrix."""

import numpy as np
from scipy.linalg import lapack

from parasurv.runtime.jit import costing, kernel, summing_kernel
from parasurv.runtime.loops import each, summed
from parasurv.runtime.types import Array
from parasurv.solver.active import ActiveSet
from parasurv.solver.cholesky import divide, factor
from parasurv.solver.descent import descend, descend_groups
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.protocol import Curvature
from parasurv.solver.quadratic import Quadratic, alternate
from parasurv.solver.vectors import count_finite, nonzeros


def assemble(curvature: Curvature, columns: Array) -> Array:
    """Build the Hessian of the free coordinates and `columns`."""
    return _bordered(curvature.free_hessian, curvature.border(columns, columns, np.float64))


class MatrixQuadratic(Quadratic):
    """Works by coordinate descent, and by the factor of an `ActiveSet` where that crawls."""

    def __init__(self, curvature: Curvature, columns: Array, dtype: type) -> None:
        self.curvature, self.dtype = curvature, dtype
        self.matrix = _bordered(curvature.free_hessian, curvature.border(columns, columns, dtype))
        self.rounding = 1e-6 if self.matrix.itemsize == 4 else 1e-14
        self.lowest, self.size = _measure(self.matrix)
        self.active: ActiveSet | None = None

    def product(self, vector: Array) -> Array:
        return self.matrix @ vector.astype(self.dtype)

    def extend(self, columns: Array) -> None:
        new = columns[len(self.matrix) - len(self.curvature.free_hessian) :]
        self.matrix = _bordered(self.matrix, self.curvature.border(new, columns, self.dtype))
        self.lowest = _measure(self.matrix)[0]

    def restrict(self, kept: Array) -> bool:
        self.matrix, self.active = _block(self.matrix, kept), None
        return True

    def learn(self, old: Array, new: Array, old_gradient: Array, gradient: Array) -> None:
        if self.active is None:
            _correct(self.matrix, old, new, old_gradient, gradient)
            self.lowest = _measure(self.matrix)[0]

    def _minimise(
        self, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float
    ) -> bool:
        if not len(nonzeros(net.l1)):
            return _solve_smooth(self.matrix, damping, net.l2, x, slope)
        ridge = net.l2 + damping
        if self.active is None or not self.active.serves(ridge):
            # Sweep for about the price of a factor. That of a lasso serves many alphas.
            sweeps = 25 + len(x) // 12 if len(nonzeros(net.l2)) else 12 + len(x) // 40
            if descend(self.matrix, damping, net.l1, net.l2, x, slope, tol, sweeps) <= tol:
                return count_finite(x) == len(x)
            self.active = ActiveSet(self.matrix, ridge, _support(x, net.l1))
        return self.active.minimise(self.matrix, net, damping, x, slope, tol)


class GroupQuadratic(MatrixQuadratic):
    """A group's norm is curved, so its factor changes with the point, and cannot be kept."""

    def _minimise(
        self, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float
    ) -> bool:
        return alternate(self, net, damping, x, slope, tol)

    def descend(self, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float) -> float:
        assert net.groups is not None
        starts = np.searchsorted(net.groups, np.arange(net.groups[-1] + 2))
        descend_groups(self.matrix, damping, net.l1, net.l2, starts, x, slope, 15)
        return net.violation(x, slope)

    def newton(
        self, net: ElasticNet, damping: float, x: Array, descent: Array, support: Array, tol: float
    ) -> Array | None:
        assert net.groups is not None
        step, kept = np.zeros(len(x)), np.flatnonzero(support)
        if not len(kept):
            return step
        block = _block(self.matrix, kept).astype(float, copy=False)
        block.flat[:: len(kept) + 1] += net.l2[kept] + damping
        size = np.maximum(net.sizes(x)[kept], 1e-100)
        unit, labels = x[kept] / size, net.groups[kept]
        across = np.eye(len(kept)) - np.outer(unit, unit) * (labels[:, None] == labels)
        block += (net.l1[kept] / size)[:, None] * across  # A norm curves across its direction.
        _, step[kept], failed = lapack.dposv(block.T, descent[kept], lower=True, overwrite_a=True)
        return None if failed or not np.isfinite(step).all() else step


@kernel
def _bordered(matrix: Array, border: Array) -> Array:
    old, size = len(matrix), border.shape[1]
    grown = np.empty((size, size), border.dtype)
    for i in range(old):
        for j in each(old):
            grown[i, j] = matrix[i, j]
        for j in each(size - old):
            grown[i, old:][j] = border[j, i]
    for i in range(old, size):
        for j in each(size):
            grown[i, j] = border[i - old, j]
    return grown


@kernel
def _block(matrix: Array, kept: Array) -> Array:
    block = np.empty((len(kept), len(kept)), matrix.dtype)
    for i in range(len(kept)):
        for j in each(len(kept)):
            block[i, j] = matrix[kept[i], np.uint64(kept[j])]
    return block


@costing(len)
@kernel
def _measure(matrix: Array) -> tuple[float, float]:
    """Give the diagonal's `lowest` entry and its `size`."""
    lowest, total = np.inf, 0.0
    for j in range(len(matrix)):
        lowest = min(lowest, matrix[j, j])
        total = total + abs(matrix[j, j])
    return lowest if total < np.inf else np.nan, max(total / max(len(matrix), 1), 1e-100)


@summing_kernel
def _correct(matrix: Array, old: Array, new: Array, old_gradient: Array, gradient: Array) -> None:
    """Make the matrix agree with the change of the gradient over a step, as BFGS does."""
    expected = np.empty(len(new))
    change = np.empty(len(new))
    seen = 0.0
    foreseen = 0.0
    for i in range(len(new)):
        total = 0.0
        for j in each(len(new)):
            total += summed(matrix[i, j] * (new[j] - old[j]))
        expected[i], change[i], step = total, gradient[i] - old_gradient[i], new[i] - old[i]
        seen, foreseen = seen + step * change[i], foreseen + step * total
    if 0 < foreseen / 10 < seen < 10 * foreseen:
        for i in range(len(new)):
            gained, lost = change[i] / seen, expected[i] / foreseen
            for j in each(len(new)):
                matrix[i, j] += gained * change[j] - lost * expected[j]


@kernel
def _solve_smooth(matrix: Array, damping: float, l2: Array, x: Array, slope: Array) -> bool:
    """Take Newton's step in all coordinates."""
    upper = np.empty(matrix.shape)
    ridge = np.empty(len(x))
    every = np.empty(len(x), np.int64)
    for j in range(len(x)):
        ridge[j], every[j] = l2[j] + damping, j
        slope[j] += l2[j] * x[j]
    is_solved = factor(matrix, ridge, every, upper) and divide(upper, slope)
    for j in each(len(x)):
        x[j] -= slope[j]
    return is_solved and count_finite(x) == len(x)


@kernel
def _support(x: Array, l1: Array) -> Array:
    places, count = np.empty(len(x), np.int64), 0
    for j in range(len(x)):
        places[count] = j
        count += x[j] != 0 or l1[j] == 0
    return places[:count]
