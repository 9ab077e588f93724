"""Fit Cox's model under many sets of weights at once, as the strata of one loss.

One small fit is nearly all the interpreter's time, and a stack of them shares that.
"""

from typing import cast

import numpy as np

from parasurv.core.problem import Problem
from parasurv.losses.cox.partial import CoxLoss
from parasurv.runtime.types import Array

_NUMBERS = 60_000  # A stack of about so many stays in the cache.
_MOST_NUMBERS, _MOST_COLUMNS = 10_000_000, 60
_MOST_STEPS = 10
_FARTHEST = 30.0  # A fit that moves some η by more is left to the solver.


def stack_size(problem: Problem, columns: Array) -> int:
    """Give the number of fits to stack, or 0 where the model cannot be fitted so."""
    loss = problem.loss
    if not isinstance(loss, CoxLoss) or len(columns) > _MOST_COLUMNS:
        return 0
    numbers = loss.design.n_rows * (len(columns) + 1)
    return max(_NUMBERS // numbers, 1) if numbers <= _MOST_NUMBERS else 0


def stacked_maxima(
    problem: Problem, params: Array, columns: Array, multipliers: Array
) -> tuple[Array, Array]:
    """Give the parameters under each row of multipliers, and mark the fits that settled.

    These are plain Newton steps from `params`. The partial likelihood is concave, so wherever they
    come to rest is the maximum.
    """
    loss = cast(CoxLoss, problem.loss)
    values, start = loss.design.take(columns), problem.from_user(params)
    eta = loss.design.times(np.arange(len(start)), start, loss.offset)
    multipliers, reach = multipliers[:, loss.order], np.abs(values).max(axis=1)
    moves, is_settled = np.zeros((len(multipliers), len(columns))), np.zeros(len(multipliers), bool)
    fits, is_moving = np.arange(len(moves)), np.ones(len(moves), bool)
    stack = loss.stacked(multipliers)
    for _ in range(_MOST_STEPS):
        steps = _newton_steps(stack, values, eta + moves[fits] @ values)
        is_moving &= np.abs(moves[fits] - steps) @ reach < _FARTHEST
        moves[fits[is_moving]] -= steps[is_moving]
        is_short = np.abs(steps).max(axis=1, initial=0.0) < 1e-6
        is_settled[fits[is_moving & is_short]] = True
        is_moving &= ~is_short
        if not is_moving.any():
            break
        if is_moving.mean() < 0.5:
            fits, is_moving = fits[is_moving], is_moving[is_moving]
            stack = loss.stacked(multipliers[fits])
    points = np.tile(start, (len(moves), 1))
    points[:, columns] += moves
    return problem.to_user(points), is_settled


def _newton_steps(stack: CoxLoss, values: Array, etas: Array) -> Array:
    """Give each fit's step, or NaN where its likelihood is flat in some direction."""
    count = len(etas)
    with np.errstate(all="ignore"):
        point = stack.point_at(etas.ravel())
        expected = point.row_sums(point.jumps)
        gradients = (expected - stack.deaths).reshape(etas.shape) @ values.T
        hessians = np.empty((count, len(values), len(values)))
        for j, column in enumerate(values):
            product = point.hessian_times_with(np.tile(column, count), point.jumps, expected)
            hessians[:, j] = product.reshape(etas.shape) @ values.T
        hessians[~np.isfinite(hessians).all(axis=(1, 2))] = 0.0
        curvatures, axes = np.linalg.eigh(hessians)
        curvatures[curvatures < 1e-8 * stack.total_weight / count] = np.nan
        return np.einsum("mij,mj->mi", axes, np.einsum("mij,mi->mj", axes, gradients) / curvatures)
