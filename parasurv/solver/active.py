"""An active-set method for a penalised quadratic on which coordinate descent crawls.

With the signs fixed, the minimum on the support solves a linear system. Along a path the support
changes by a few coordinates at a time, so the system's Cholesky factor is updated, not rebuilt.
"""

from functools import partial

import numpy as np
from scipy.linalg import blas

from parasurv.runtime.jit import interpreted_as, kernel, summing_kernel
from parasurv.runtime.loops import each, highest, pick, summed
from parasurv.runtime.types import Array
from parasurv.solver.cholesky import factor
from parasurv.solver.descent import move
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.vectors import count_finite

_ROUNDS = 100


class ActiveSet:
    """Holds U, where UᵀU is the matrix plus `ridge` on the first `count` of `members`.

    `count` is negative once the matrix has proved indefinite there.
    """

    def __init__(self, matrix: Array, ridge: Array, support: Array) -> None:
        self.upper, self.members = _roomy(np.empty((0, 0)), support, len(matrix))
        self.ridge = ridge
        self.count = len(support) if factor(matrix, ridge, support, self.upper) else -1

    def serves(self, ridge: Array) -> bool:
        """Say whether the factor still holds, perhaps for a matrix that has since grown."""
        return self.count >= 0 and _begins_with(ridge, self.ridge)

    def minimise(
        self, matrix: Array, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float
    ) -> bool:
        """Move `x` to the minimum, unless the matrix is indefinite on the way."""
        if self.count < 0:
            return False
        if len(self.members) < len(x):
            self.upper, self.members = _roomy(self.upper, self.members[: self.count], len(x))
        self.ridge = net.l2 + damping
        self.count = _settle(
            matrix, damping, net.l1, net.l2, x, slope, tol, self.upper, self.members, self.count
        )
        return self.count >= 0 and count_finite(x) == len(x)


@kernel
def _roomy(upper: Array, members: Array, size: int) -> tuple[Array, Array]:
    """Copy the members, and any factor of theirs, into arrays with room to grow past `size`."""
    room = size + size // 4
    new_upper = np.empty((room, room))
    new_members = np.empty(room, np.int64)
    for i in range(len(members)):
        new_members[i] = members[i]
        for j in each(i, min(len(members), len(upper))):
            new_upper[i, j] = upper[i, j]
    return new_upper, new_members


@kernel
def _begins_with(values: Array, first: Array) -> bool:
    count = 0
    for j in each(len(first)):
        count += summed(values[j] == first[j])
    return count == len(first)


@kernel
def _settle(
    matrix: Array,
    damping: float,
    l1: Array,
    l2: Array,
    x: Array,
    slope: Array,
    tol: float,
    upper: Array,
    members: Array,
    count: int,
) -> int:
    """Let violators join and solve on the support, until there are none.

    The result is the new count, or -1 for an indefinite matrix. Should the rounds run out, `x` is
    improved but not optimal, and the outer loop takes another step.
    """
    is_member, signs = np.zeros(len(x), np.bool_), np.zeros(len(x))
    descent, work = np.empty(len(x)), np.empty(len(x))
    for place in range(count - 1, -1, -1):
        if x[members[place]] == 0 and l1[members[place]] > 0:
            count = _remove(upper, members, count, place, work)
        else:
            is_member[members[place]] = True
    for j in range(len(x)):  # A forecast revives what has just left, and it would leave again.
        if x[j] != 0 and l1[j] > 0 and not is_member[j]:
            move(matrix, damping, j, 0.0, x, slope)
    for _ in range(_ROUNDS):
        worst = outside = 0.0
        for j in each(len(x)):
            signs[j] = pick(l1[j] > 0, np.copysign(1.0, pick(x[j] != 0, x[j], -slope[j])), 0.0)
            descent[j] = -(slope[j] + l2[j] * x[j] + l1[j] * signs[j])
            is_inside = (x[j] != 0) | (l1[j] == 0)
            worst = max(worst, highest(pick(is_inside, abs(descent[j]), 0.0)))
            outside = max(outside, highest(pick(is_inside, 0.0, descent[j] * signs[j])))
        if max(worst, outside) <= tol:
            break
        # Most of the lesser violators would be pushed out again by the greater.
        least = max(tol, outside / 2)
        for j in range(len(x)):
            if not is_member[j] and (l1[j] == 0 or descent[j] * signs[j] > least):
                if not _append(matrix[j], j, l2[j] + damping, upper, members, count, work):
                    return -1
                is_member[j], count = True, count + 1
        target = x.copy()
        count = _solve_on_support(target, descent, signs, is_member, upper, members, count, work)
        for j in range(len(x)):
            if target[j] != x[j]:
                move(matrix, damping, j, target[j], x, slope)
    return count


@kernel
def _solve_on_support(
    x: Array,
    descent: Array,
    signs: Array,
    is_member: Array,
    upper: Array,
    members: Array,
    count: int,
    step: Array,
) -> int:
    """Take Newton's step. A coordinate that would change its sign stops it at zero, and leaves."""
    left = 1.0  # What a partial step leaves of the gradient.
    while True:
        for place in each(count):
            step[place] = left * descent[members[place]]
        _forward(upper, count, step)
        _backward(upper, count, step)
        length, blocker = 1.0, -1
        for place in range(count):
            j = members[place]
            if signs[j] * (x[j] + length * step[place]) < 0:
                length, blocker = max(-x[j] / step[place], 0.0), place
        for place in each(count):
            x[members[place]] += length * step[place]
        if blocker < 0:
            return count
        x[members[blocker]], is_member[members[blocker]] = 0.0, False
        count = _remove(upper, members, count, blocker, step)
        left *= 1 - length


def _solve_in_scipy(upper: Array, count: int, vector: Array, trans: int) -> None:
    if count:
        vector[:count] = blas.dtrsv(upper[:count, :count].T, vector[:count], lower=1, trans=trans)


@interpreted_as(partial(_solve_in_scipy, trans=0))
@kernel
def _forward(upper: Array, count: int, vector: Array) -> None:
    """Solve Uᵀy = vector, in place."""
    for i in range(count):
        vector[i] = value = vector[i] / upper[i, i]
        row, rest = upper[i, i + 1 : count], vector[i + 1 : count]
        for k in range(len(rest)):
            rest[k] -= value * row[k]


@interpreted_as(partial(_solve_in_scipy, trans=1))
@summing_kernel
def _backward(upper: Array, count: int, vector: Array) -> None:
    """Solve Uy = vector, in place."""
    for i in range(count - 1, -1, -1):
        row, rest, total = upper[i, i + 1 : count], vector[i + 1 : count], 0.0
        for k in range(len(rest)):
            total += row[k] * rest[k]
        vector[i] = (vector[i] - total) / upper[i, i]


@kernel
def _append(
    row: Array, j: int, ridge: float, upper: Array, members: Array, count: int, column: Array
) -> bool:
    """Border the factor with coordinate j, whose row of the matrix is given; say if it can be."""
    for place in each(count):
        column[place] = row[members[place]]
    _forward(upper, count, column)
    pivot = row[j] + ridge
    for place in each(count):
        upper[place, count] = column[place]
        pivot -= summed(column[place] ** 2)
    upper[count, count], members[count] = np.sqrt(pivot), j
    return pivot > 0


@interpreted_as(lambda row: np.copyto(row[:-1], row[1:]))
@kernel
def _shift_left(row: Array) -> None:
    for k in range(len(row) - 1):
        row[k] = row[k + 1]


@kernel
def _remove(upper: Array, members: Array, count: int, place: int, spare: Array) -> int:
    """Take a member out. Givens rotations fold its row into the later ones, which move up."""
    for i in range(place + 1):
        _shift_left(upper[i, place:count])
    for k in each(place, count - 1):
        spare[k] = upper[place, k]
    for i in range(place, count - 1):
        old, new, rest = upper[i + 1, i + 1 : count], upper[i, i:count], spare[i:count]
        size = np.sqrt(old[0] ** 2 + rest[0] ** 2)
        cos, sin = old[0] / size, rest[0] / size
        for k in each(len(old)):
            new[k], rest[k] = cos * old[k] + sin * rest[k], cos * rest[k] - sin * old[k]
        members[i] = members[i + 1]
    return count - 1
