"""A penalised fit at one alpha."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.dataset import Schema
from parasurv.fitting.penalised import Fit, Penalised
from parasurv.fitting.unpenalised import announce, starting_point
from parasurv.fitting.vectors import is_named, nonnegative
from parasurv.fitting.weighting import Options
from parasurv.runtime.errors import InputError, check_number
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Selection:
    """A penalised estimate. `label` names the penalty, and `sd` is each column's spread."""

    estimate: Estimate
    alpha: float | pd.Series
    L1_wt: float
    kkt: float
    label: str
    sd: Array

    @classmethod
    def of(
        cls, spec: Specification, fit: Fit, alpha: float | pd.Series, options: Options
    ) -> "Selection":
        """Bring a solution to the user's units."""
        params = spec.problem.to_user(fit.x)
        llf = spec.log_likelihood(fit.value)
        facts = float(options.L1_wt), float(fit.kkt), options.label, spec.problem.scaling.sd
        return cls(Estimate(spec, params, llf, fit.trouble), alpha, *facts)

    @property
    def support(self) -> Array:
        """The columns whose coefficients are not zero."""
        return np.flatnonzero(self.estimate.params[self.estimate.spec.layout.coefficients])


@serial_blas()
def select(spec: Specification, alpha: Any, options: Options, start: object) -> Selection:
    """Fit with a penalty, and warn of any trouble."""
    shares, level = read_alpha(alpha, spec.schema)
    alpha = level if shares is None else pd.Series(shares, spec.schema.names)
    fit = Penalised(spec, options, shares).fit(level, starting_point(spec, start))
    selection = Selection.of(spec, fit, alpha, options)
    announce(selection.estimate)
    return selection


def read_alpha(alpha: Any, schema: Schema) -> tuple[Array | None, float]:
    """Give no shares and the one alpha, or each column's own as its share of an alpha of 1."""
    if is_named(alpha) or np.ndim(alpha):
        return _alpha_by_column(alpha, schema), 1.0
    return None, check_number("alpha", np.asarray(alpha).item(), 0)


def _alpha_by_column(alpha: Any, schema: Schema) -> Array:
    p = len(schema.names)
    if not is_named(alpha) and len(alpha) != p:
        raise InputError(
            f"alpha is a number, or has one value for each of the {p:,} covariates (without "
            f"the intercept), but has {len(alpha):,}. To try several alphas, use fit_path."
        )
    values = nonnegative(alpha, schema, "alpha")
    if np.isinf(values).any():
        raise InputError("alpha must be finite. A penalty_factor of inf keeps a column out.")
    return values
