"""Each row's influence on the estimates, and on any answer that follows from them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from parasurv.core.problem import jacobian
from parasurv.distributions.baseline import in_runs
from parasurv.fitting.unpenalised import inverted
from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.losses.base import LocalLoss
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array
from parasurv.solver.matrix import assemble


@serial_blas()
def on_parameters(fit: Inference) -> Array:
    """Give the rows' weighted scores times the inverse Hessian, in a row for each parameter.

    The influence on a parameter that was not estimated is 0.
    """
    spec, params, estimated = fit.estimate.spec, fit.estimate.params, fit.has_error
    data, problem = spec.rows("Computing residuals"), spec.problem
    loss, x = problem.loss, problem.from_user(params)
    assert isinstance(loss, LocalLoss)
    columns = np.arange(loss.n_columns)
    influence = np.zeros((len(data), len(params)))
    with np.errstate(all="ignore"):  # Far down an endless slope, it may overflow.
        chain = jacobian(problem.from_user, params)[:, estimated]
        # The Hessian is inverted on the standardised scale, where it is well conditioned.
        basis, back = np.linalg.qr(chain)
        hessian = basis.T @ assemble(loss.curvature(loss.evaluate(x, columns)), columns) @ basis
        bread = np.linalg.solve(back, inverted(hessian) @ basis.T) / loss.total_weight
        influence[np.ix_(loss.order, estimated)] = -loss.score_sums(x, columns, None).T @ bread.T
    return influence.T


def on_runs(fit: Inference) -> Iterator[Array]:
    """Yield the rows' influence on each run of a baseline's jumps, if its errors have runs."""
    if (errors := fit.baseline_errors) is not None and errors.edges is not None:
        spec, params = fit.reduced.spec, fit.reduced.params
        yield from map(spec.family.jump_influence(spec, params), in_runs(errors.edges))


def has_influences(fit: Inference) -> bool:
    """Say whether `on_answers` serves a fit. It cannot follow frailties into a baseline's jumps."""
    return fit.estimate.laws[0].is_smooth or not fit.estimate.spec.family.frailty


def on_answers(fits: list[Inference], errors: Errors, gradients: Array) -> Array:
    """Give the training rows' influence on some answers, in a row for each of those."""
    total = np.zeros((len(gradients), len(fits[0].estimate.spec.rows("Influence"))))
    for fit, (by_params, by_jumps) in zip(fits, errors.by_hazard(gradients)):
        total += by_params @ on_parameters(fit)
        if by_jumps.size:
            spec, params = fit.reduced.spec, fit.reduced.params
            total += list(map(spec.family.jump_influence(spec, params), by_jumps))
    return total


def dfbeta(fit: Inference) -> pd.DataFrame:
    """Label the rows' influence on the parameters."""
    spec = fit.estimate.spec
    data = spec.rows("Computing residuals")
    return pd.DataFrame(data.by_row(on_parameters(fit).T), data.uncut.index, spec.names)


def scaled_dfbeta(fit: Inference, column: str | None) -> pd.Series:
    """Give one parameter's, in standard errors; by default the coefficient that moves most."""
    table = dfbeta(fit) / fit.normal.bse
    layout = fit.estimate.spec.layout
    if column is None:
        candidates = table.iloc[:, layout.coefficients] if fit.df_model else table
        column = candidates.abs().max().fillna(0.0).idxmax()
    return table[column]
