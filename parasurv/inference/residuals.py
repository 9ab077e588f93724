"""Residuals that compare each row's events with the hazard that it accumulated."""

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.estimate import Estimate


def residuals(estimate: Estimate, kind: str) -> pd.Series:
    """Give the "coxsnell", "martingale" or "deviance" residuals."""
    spec = estimate.spec
    spec.require("residuals", what="Computing residuals")
    pieces = spec.rows("Computing residuals")
    data = pieces.uncut
    values = expected = pieces.by_row(spec.family.accumulated(spec, estimate.params))
    if kind != "coxsnell":
        values = data.surv.event - expected
    if kind == "deviance":
        squares = -2 * (values + special.xlogy(data.surv.event, expected))
        values = np.sign(values) * np.sqrt(np.where(expected < 0, np.nan, np.maximum(squares, 0.0)))
    return pd.Series(values, data.index, name=kind)
