"""Each row's influence on the estimates, and on any answer that follows from them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.inference.sandwich import parameter_influences
from parasurv.runtime.types import Array


def on_parameters(fit: Inference) -> Array:
    """Give the training rows' influence, in a row for each parameter."""
    return parameter_influences(fit.estimate, fit.has_error)


def on_runs(fit: Inference) -> Iterator[Array]:
    """Yield the rows' influence on each run of a baseline's jumps, if its errors have runs."""
    if (errors := fit.baseline_errors) is not None and errors.edges is not None:
        yield from fit.on_runs(errors.edges)


def on_answers(
    fits: list[Inference], errors: Errors, gradients: Array, through_params: bool = True
) -> Array:
    """Give the training rows' influence on some answers, in a row for each of those."""
    total = np.zeros((len(gradients), len(fits[0].estimate.spec.rows("Influence"))))
    for fit, (by_params, by_jumps) in zip(fits, errors.by_hazard(gradients)):
        if through_params:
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
