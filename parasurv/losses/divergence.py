"""Tell a minimum from a slope that flattens out on its way to infinity."""

import numpy as np

from parasurv.losses.base import DataLoss
from parasurv.losses.grouped import GroupedLoss
from parasurv.runtime.types import Array
from parasurv.solver.matrix import assemble
from parasurv.solver.protocol import Evaluation

Loss = DataLoss | GroupedLoss

_ROUNDS = 10
_NOISE = 1e-13  # A slope or a curvature below this is rounding error.


def runaways(loss: Loss, x: Array, unpenalised: Array) -> Array:
    """Give the directions, as rows, along which the loss falls for ever, if there are any.

    Only free coordinates and the `unpenalised` columns can run away. The gradient cannot tell, as
    it is small either way. But Newton's steps shrink quadratically near a true minimum, and keep
    their length on an endless slope.
    """
    n_free = loss.n_free
    slots = np.r_[np.arange(n_free), n_free + unpenalised]
    if not len(slots) or loss.is_quadratic:  # A quadratic never flattens out.
        return np.zeros((0, len(x)))
    columns = np.r_[unpenalised, np.setdiff1d(np.flatnonzero(x[n_free:]), unpenalised)]
    at, lost = loss.evaluate(x, columns), np.zeros((0, len(slots)))
    step = before = np.ones(len(slots))
    for _ in range(_ROUNDS):
        with np.errstate(all="ignore"):  # Far down a slope, it may overflow.
            hessian = assemble(loss.curvature(at), unpenalised)
        if not np.isfinite(hessian).all():
            break
        curves, axes, is_flat = _split_flat(hessian)
        slopes = at.gradient[: len(slots)] @ axes
        gone = np.flatnonzero(np.abs(hessian.diagonal()[:n_free]) < _NOISE)
        lost = np.vstack([axes[:, gone].T, _lost_axes(loss, unpenalised, axes[:, is_flat])])
        # Along what is lost or collinear, a step would follow only rounding error.
        slopes[is_flat & ((np.abs(slopes) < _NOISE) | (len(lost) > 0))] = 0.0
        lengths = slopes / np.maximum(curves, 1e-16)
        before, step = step, -axes @ lengths
        if np.abs(step).max() < 1e-5 or slopes @ lengths < 1e-20:
            step = np.zeros(len(slots))
            break
        if (lower := _descend(loss, x, at, columns, slots, step)) is None:
            break
        x, at = lower
    # A small part of the step counts if it keeps its length: columns differ in their units.
    size = np.abs(step)
    if len(lost) and size.max() < 1e-2 and step @ hessian @ step > 1e-6 * step @ step:
        step = np.zeros(len(slots))  # It only follows the last digits of what is lost.
    lasts = size >= np.where(size > 0.8 * np.abs(before), 1e-4, 0.05) * size.max()
    directions = np.zeros((len(lost) + 1, len(x)))
    directions[:, slots] = np.vstack([lost, step * lasts])
    return directions[directions.any(axis=1)]


def is_curved(hessian: Array) -> bool:
    """Say whether the curvature is everywhere so clear that a level point needs no closer look."""
    if not (hessian.size and np.isfinite(hessian).all()):
        return not hessian.size
    curves = np.linalg.eigvalsh(hessian)
    return bool(curves[0] > 1e-5 * max(curves[-1], 1.0))


def undetermined(free_hessian: Array) -> Array:
    """Give the free coordinates that can move together without changing the loss.

    `free_hessian` is the Hessian by the free coordinates.
    """
    if not free_hessian.size or not np.isfinite(free_hessian).all():
        return np.arange(0)
    curves, axes = _principal_axes(free_hessian)
    flat = np.abs(axes[:, curves < 1e-9])
    return np.flatnonzero((flat > 1e-3 * flat.max(axis=0)).any(axis=1))


def _principal_axes(hessian: Array) -> tuple[Array, Array]:
    """Give directions, as columns, that diagonalise the Hessian, and the size of its curvature."""
    scale = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-100))
    curves, axes = np.linalg.eigh(hessian / np.outer(scale, scale))
    return np.abs(curves), axes / scale[:, None]


def _split_flat(hessian: Array) -> tuple[Array, Array, Array]:
    """Give `_principal_axes`, and mark those along which the curvature is rounding error."""
    # A coordinate that is flat on its own would swamp every axis that it had a share in.
    alone = np.abs(hessian.diagonal()) < _NOISE
    curves, axes = np.zeros(len(hessian)), np.eye(len(hessian))
    others = np.ix_(~alone, ~alone)
    curves[~alone], axes[others] = _principal_axes(hessian[others])
    return curves, axes, curves < _NOISE * np.maximum((axes**2).sum(axis=0), 1.0)


def _lost_axes(loss: Loss, columns: Array, flat: Array) -> Array:
    """Give the flat directions, as rows, that collinearity does not explain.

    The linear predictor moves along them and the loss does not, so the point is already so far down
    an endless slope that rounding hides the rest.
    """
    if not flat.size or not len(columns):
        return np.zeros((0, len(flat)))
    flat = np.linalg.qr(flat)[0]
    moves = flat[loss.n_free :]
    variances, turns = np.linalg.eigh(moves.T @ loss.spread(columns) @ moves)
    lost = (flat @ turns[:, variances > 1e-6]).T
    return lost * (np.linalg.norm(lost, axis=0) > 1e-3)


def _descend(
    loss: Loss, x: Array, at: Evaluation, columns: Array, slots: Array, step: Array
) -> tuple[Array, Evaluation] | None:
    """Take as much of the step as does not raise the loss, if any does."""
    for length in (1.0, 0.25, 0.05):
        trial = x.copy()
        trial[slots] += length * step
        there = loss.evaluate(trial, columns)
        if there.value <= at.value + 1e-12 * (1 + abs(at.value)):
            return trial, there
    return None
