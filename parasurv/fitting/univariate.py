"""Fit each term on its own; those of one column, many at a time."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr

from parasurv.core.problem import Problem
from parasurv.fitting.unpenalised import covariance, maximise
from parasurv.losses.base import DataLoss, LocalLoss
from parasurv.runtime.types import Array


def one_column_fits(problem: Problem, columns: Array, clusters: object) -> tuple[Array, Array]:
    """Give each column's estimate and standard error; NaN unless it is in `columns` and has one."""
    if problem.simpler:  # A mixture needs the full search, for each column.
        found = np.full((2, problem.loss.n_columns), np.nan)
        for single in _estimable(problem, columns)[:, None]:
            fit = maximise(problem, single)
            if not fit.trouble:
                loss, place = fit.problem.loss, problem.layout.coefficients[single[0]]
                middle = None if clusters is None else loss.score_products(fit.x, single, clusters)
                variance = covariance(fit, middle, single)[place, place]
                found[:, single[0]] = fit.params[place], np.sqrt(variance)
        return found[0], found[1]
    loss, usable = problem.loss, _estimable(problem, columns)
    size = loss.n_free + 1
    points = np.full((loss.n_columns, size), np.nan)
    inverses = np.full((loss.n_columns, size, size), np.nan)
    if isinstance(loss, LocalLoss):
        start = np.append(problem.warm_start[: loss.n_free], 0.0)
        for batch in loss.design.batches(usable):
            points[batch], inverses[batch] = _newton(loss, loss.design.take(batch), start)
    for j in usable[np.isnan(points[usable, -1])]:  # The full solver takes on what is left.
        maximum = maximise(problem, np.array([j]))
        if not maximum.trouble:
            points[j] = np.append(maximum.x[: loss.n_free], maximum.x[loss.n_free + j])
            inverses[j] = maximum.inverse
    fitted = np.flatnonzero(~np.isnan(points[:, -1]))
    if clusters is not None:
        for j in fitted:
            x = np.zeros(loss.n_free + loss.n_columns)
            x[: loss.n_free], x[loss.n_free + j] = points[j, :-1], points[j, -1]
            middle = loss.score_products(x, np.array([j]), clusters)
            inverses[j] = inverses[j] @ middle @ inverses[j]
    elif loss.gradient_variance is not None:
        inverses[usable, 0, 0] **= 2
        inverses[usable, 0, 0] *= loss.gradient_variance.diagonal(usable)
    gradients = np.zeros((loss.n_columns, size))
    estimates = np.full(loss.n_columns, np.nan)
    for k in range(size):  # Complex steps, as in `jacobian`.
        stepped = points[fitted] + 1e-100j * (np.arange(size) == k)
        values = stepped[:, -1:] / problem.unit(stepped)
        estimates[fitted], gradients[fitted, k] = values.real[:, 0], values.imag[:, 0] * 1e100
    variances = np.einsum("ma,mab,mb->m", gradients, inverses, gradients)
    return estimates / problem.scaling.scale, np.sqrt(variances) / problem.scaling.scale


def _estimable(problem: Problem, columns: Array) -> Array:
    """Give the columns that vary within some stratum or risk set."""
    columns = columns[problem.scaling.usable[columns]]
    # Only the diagonal is wanted, so small batches waste least.
    batches = (columns[k : k + 32] for k in range(0, len(columns), 32))
    variances = [problem.loss.spread(batch).diagonal() for batch in batches]
    return columns[np.concatenate([np.empty(0), *variances]) >= 1e-12]


def _newton(loss: LocalLoss, values: Array, start: Array) -> tuple[Array, Array]:
    """Run Newton's method with step halving on every model; NaN for those that do not settle."""
    count, size = len(values), len(start)
    points = np.tile(start, (count, 1))
    steps = np.zeros((count, size))
    best = np.full(count, np.inf)
    inverses = np.full((count, size, size), np.nan)
    live = np.arange(count)
    for _ in range(25):
        with np.errstate(all="ignore"):
            value, gradient, hessian = loss.one_at_a_time(values[live], points[live] + steps[live])
            better = value <= best[live] + 1e-12 * np.abs(value)
            better &= np.isfinite(hessian).all(axis=(1, 2))
        steps[live[~better]] /= 2
        moved = live[better]
        points[moved] += steps[moved]
        best[moved] = value[better]
        curves, axes = np.linalg.eigh(hessian[better])
        floor = np.maximum(1e-12 * np.abs(curves).max(axis=1, keepdims=True), 1e-200)
        inverse = axes / np.maximum(np.abs(curves), floor)[:, None, :] @ axes.transpose(0, 2, 1)
        steps[moved] = -np.einsum("mab,mb->ma", inverse, gradient[better])
        done = (np.abs(steps[moved]) < 1e-7 * (1 + np.abs(points[moved]))).all(axis=1)
        done &= (curves > floor).all(axis=1) & (np.abs(gradient[better]).max(axis=1) < 1e-6)
        inverses[moved[done]] = inverse[done] / loss.total_weight
        if not len(live := np.setdiff1d(live, moved[done])):
            break
    points[live] = np.nan
    return points + steps, inverses


def term_estimates(
    problem: Problem, middle: Callable[[DataLoss, Array, Array], Array | None]
) -> tuple[Array, Array]:
    """Give the estimates and errors of a problem of one term; NaN for a column that has none.

    `middle` takes a loss, a point and columns, and gives the middle of their sandwich, if any.
    """
    layout = problem.layout
    columns = np.flatnonzero(problem.scaling.usable)
    values, vectors = np.linalg.eigh(problem.loss.spread(columns))
    null = vectors[:, values < 1e-12]
    determined = columns[np.abs(null).max(axis=1, initial=0.0) < 1e-4]
    if null.size:  # As many collinear columns are left out as make the others independent.
        columns = np.delete(columns, qr(null.T, pivoting=True)[2][: null.shape[1]])
    maximum = maximise(problem, columns)
    estimates, errors = np.full((2, problem.loss.n_columns), np.nan)
    n_free = maximum.problem.loss.n_free
    # A level without events runs to infinity, and the other levels' estimates still hold.
    infinite = maximum.infinite[maximum.infinite >= n_free] - n_free
    if not maximum.trouble or len(infinite):
        finite = np.setdiff1d(determined, infinite)
        cov = covariance(maximum, middle(maximum.problem.loss, maximum.x, columns), columns)
        estimates[finite] = maximum.params[layout.coefficients[finite]]
        errors[finite] = np.sqrt(cov.diagonal()[layout.coefficients[finite]])
    return estimates, errors
