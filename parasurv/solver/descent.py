"""Coordinate descent on a penalised quadratic whose matrix is at hand.

The kernels move `x` and keep `slope`, the gradient of the smooth part at `x`, up to date.
`damping` is added to the matrix's diagonal.
"""

import numpy as np

from parasurv.runtime.jit import kernel, summing_kernel
from parasurv.runtime.loops import each, highest, pick, summed
from parasurv.runtime.types import Array


@summing_kernel
def move(matrix: Array, damping: float, j: int, value: float, x: Array, slope: Array) -> None:
    """Set one coordinate."""
    change, row = value - x[j], matrix[j]
    x[j] = value
    for i in each(len(slope)):
        slope[i] += change * row[i]
    slope[j] += change * damping


@summing_kernel
def descend(
    matrix: Array,
    damping: float,
    l1: Array,
    l2: Array,
    x: Array,
    slope: Array,
    tol: float,
    sweeps: int,
) -> float:
    """Sweep over the coordinates; return the largest violation of optimality that is left.

    Only the lower triangle is read, which halves the traffic. Row j gathers the effect on j of the
    sweep's earlier `moves`, and leaves that of its own move in `later` for the end of the sweep.
    """
    worst = earlier = np.inf
    moves = np.zeros(len(x), matrix.dtype)
    later = np.zeros(len(x), matrix.dtype)
    for sweep in range(1, sweeps + 1):
        for j in range(len(x)):
            row, gathered = matrix[j], matrix.dtype.type(0)
            for i in each(j):
                gathered += summed(row[i] * moves[i])
            curve = row[j] + damping
            target = curve * x[j] - slope[j] - gathered
            excess = abs(target) - l1[j]
            value = np.copysign(excess, target) / (curve + l2[j]) if excess > 0 else 0.0
            slope[j] += gathered + curve * (value - x[j])
            moves[j] = value - x[j]
            x[j] = value
            later[j] = 0
            change = moves[j]
            if change != 0:
                for i in each(j):
                    later[i] += change * row[i]
        worst = 0.0
        for j in each(len(x)):
            slope[j] += later[j]
            inside = abs(slope[j] + l2[j] * x[j] + np.copysign(l1[j], x[j]))
            worst = max(worst, highest(pick(x[j] == 0, abs(slope[j]) - l1[j], inside)))
        if worst <= tol:
            break
        if sweep % 4 == 0:  # Give up early if, at the present rate, the sweeps would not suffice.
            if worst * (worst / earlier) ** ((sweeps - sweep) / 4) > tol:
                break
            earlier = worst
    return worst


@kernel
def descend_groups(
    matrix: Array,
    damping: float,
    l1: Array,
    l2: Array,
    starts: Array,
    x: Array,
    slope: Array,
    sweeps: int,
) -> None:
    """Sweep over the groups, each of which runs from one of `starts` to the next."""
    descent = np.empty(len(x))
    bounds = np.zeros(len(starts) - 1)
    for g in range(len(bounds)):  # Gershgorin's bound on each block's largest eigenvalue.
        for j in range(starts[g], starts[g + 1]):
            total = damping
            for i in range(starts[g], starts[g + 1]):
                total += abs(matrix[j, i])
            bounds[g] = max(bounds[g], total)
    for _ in range(sweeps):
        for g in range(len(bounds)):
            first, squares = starts[g], 0.0
            for j in range(first, starts[g + 1]):
                descent[j] = bounds[g] * x[j] - slope[j]
                squares += descent[j] * descent[j]
            size = np.sqrt(squares)
            kept = (1 - l1[first] / size) / (bounds[g] + l2[first]) if size > l1[first] else 0.0
            for j in range(first, starts[g + 1]):
                if kept * descent[j] != x[j]:
                    move(matrix, damping, j, kept * descent[j] + 0.0, x, slope)
