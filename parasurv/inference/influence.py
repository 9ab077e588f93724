"""Each row's pull on the estimates."""

import numpy as np
import pandas as pd

from parasurv.core.problem import jacobian
from parasurv.fitting.unpenalised import inverted
from parasurv.inference.fit import Inference
from parasurv.losses.base import LocalLoss
from parasurv.runtime.threads import serial_blas
from parasurv.solver.matrix import assemble


@serial_blas()
def dfbeta(fit: Inference) -> pd.DataFrame:
    """Give each row's weighted score times the inverse Hessian; 0 for what was not estimated."""
    spec, params, own = fit.estimate.spec, fit.estimate.params, fit.has_error
    data, problem = spec.rows("Computing residuals"), spec.problem
    loss, x = problem.loss, problem.from_user(params)
    assert isinstance(loss, LocalLoss)
    columns = np.arange(loss.n_columns)
    pulls = np.zeros((len(data), len(params)))
    with np.errstate(all="ignore"):  # Far down an endless slope, it may overflow.
        chain = jacobian(problem.from_user, params)[:, own]
        # The Hessian is inverted on the standardised scale, where it is well conditioned.
        basis, back = np.linalg.qr(chain)
        hessian = basis.T @ assemble(loss.curvature(loss.evaluate(x, columns)), columns) @ basis
        bread = np.linalg.solve(back, inverted(hessian) @ basis.T) / loss.total_weight
        pulls[np.ix_(loss.order, own)] = -loss.score_sums(x, columns, None).T @ bread.T
    return pd.DataFrame(pulls, data.index, spec.names)


def scaled_dfbeta(fit: Inference, column: str | None) -> pd.Series:
    """Give one parameter's, in standard errors; by default the coefficient that moves most."""
    table = dfbeta(fit) / fit.normal.bse
    layout = fit.estimate.spec.layout
    if column is None:
        candidates = table.iloc[:, layout.coefficients] if fit.df_model else table
        column = candidates.abs().max().fillna(0.0).idxmax()
    return table[column]
