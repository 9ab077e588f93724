"""The log-likelihood and its derivatives, in the user's units."""

from typing import cast

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.problem import jacobian
from parasurv.fitting.vectors import by_parameter
from parasurv.losses.base import LocalLoss
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array
from parasurv.solver.matrix import assemble


def _checked(spec: Specification, params: object) -> Array:
    spec.require("likelihood")
    return by_parameter(params, spec.layout.names, "params")


def log_likelihood(spec: Specification, params: object) -> float:
    """Give the log-likelihood."""
    values = _checked(spec, params)
    return spec.log_likelihood(spec.problem.loss.value(spec.problem.from_user(values)))


@serial_blas()
def derivatives(spec: Specification, values: object, second: bool) -> Array:
    """Give the gradient or the Hessian of the log-likelihood."""
    params, problem = _checked(spec, values), spec.problem
    loss, columns = problem.loss, np.arange(problem.loss.n_columns)
    at = loss.evaluate(problem.from_user(params), columns)
    if not np.isfinite(at.value):
        return np.full((len(params),) * (1 + second), np.nan)
    chain = jacobian(problem.from_user, params)
    if not second:
        return -loss.total_weight * at.gradient @ chain
    hessian = chain.T @ assemble(loss.curvature(at), columns) @ chain
    # Given the extras the map is linear, so only their rows and columns have a further term.
    extras = np.unique(problem.layout.shapes)
    further = np.zeros_like(hessian)
    for j in extras:
        step = 1e-5 * (np.arange(len(params)) == j)
        up, down = (jacobian(problem.from_user, params + s) for s in (step, -step))
        further[j] = further[:, j] = at.gradient @ (up - down) / 2e-5
    return -loss.total_weight * (hessian + further)


@serial_blas()
def row_scores(spec: Specification, params: object) -> Array:
    """Give each row's weighted share of the gradient."""
    values = _checked(spec, params)
    data = spec.rows("score_obs")
    shares = np.zeros((len(data), len(values)))
    problem = spec.problem
    loss = cast(LocalLoss, problem.loss)  # The rows are in memory.
    x = problem.from_user(values)
    if not np.isfinite(loss.value(x)):
        return data.by_row(shares) + np.nan
    for j, share in enumerate(loss.row_gradients(x, np.arange(loss.n_columns))):
        shares[:, j] = np.bincount(loss.order, share, len(data))
    return -data.by_row(shares) @ jacobian(problem.from_user, values)
