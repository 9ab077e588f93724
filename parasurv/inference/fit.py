"""An unpenalised fit with its covariance."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.distributions.baseline import BaselineErrors
from parasurv.fitting.univariate import one_column_fits, term_estimates
from parasurv.fitting.unpenalised import (
    announce,
    check_estimable,
    covariance,
    maximise,
    starting_point,
)
from parasurv.formula.variations import whole_terms
from parasurv.inference.sandwich import Sandwich
from parasurv.runtime.errors import check_number, listed, warn
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Inference:
    """An estimate with its covariance.

    `clusters` and `correction` are those of the sandwich, which a step baseline's errors follow.
    """

    estimate: Estimate
    cov: Array
    cov_type: str
    n_clusters: int
    llnull: float
    is_refit: bool = False
    clusters: Array | None = None
    correction: float = 1.0
    stored_errors: BaselineErrors | None = None

    @cached_property
    def baseline_errors(self) -> BaselineErrors | None:
        """The uncertainty of a step baseline."""
        spec, params = self.estimate.spec, self.estimate.params
        sandwich = self.cov_type != "nonrobust", self.clusters, self.correction
        return self.stored_errors or spec.family.baseline_errors(spec, params, *sandwich)

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.abs(self.cov.diagonal()))

    @property
    def z(self) -> Array:
        """The z statistics."""
        with np.errstate(all="ignore"):
            return self.estimate.params / self.bse

    def limits(self, alpha: float) -> Array:
        """Give the lower and the upper Wald limit, in a row for each parameter."""
        return self.estimate.params[:, None] + normal_quantile(alpha) * np.outer(self.bse, [-1, 1])

    def criterion(self, name: str) -> float:
        """Give "aic" or "bic"."""
        spec = self.estimate.spec
        price = 2.0 if name == "aic" else np.log(spec.family.bic_size(spec))
        return -2 * self.estimate.llf + price * len(self.estimate.params)


def normal_quantile(alpha: float) -> float:
    """Give the half-width, in standard errors, of an interval of level 1 - alpha."""
    return special.ndtri(1 - check_number("alpha", alpha, 0, 1, strict=True) / 2)


@serial_blas()
def infer(spec: Specification, start: object, cov_type: str | None, cov_kwds: object) -> Inference:
    """Fit without a penalty, and warn of any trouble."""
    problem, columns = spec.problem, np.arange(len(spec.schema.names))
    sandwich = Sandwich.of(spec, cov_type, cov_kwds)
    check_estimable(problem, columns, spec.sample.n_counted)
    maximum = maximise(problem, columns, starting_point(spec, start))
    middle = sandwich.middle(problem.loss, maximum.x, columns)
    llf = spec.log_likelihood(maximum.value)
    estimate = Estimate(spec, problem.to_user(maximum.x), llf, maximum.trouble)
    announce(estimate)
    return Inference(
        estimate,
        covariance(problem, maximum, middle, columns),
        sandwich.cov_type,
        sandwich.n_clusters,
        spec.log_likelihood(problem.null.value if problem.has_null else np.nan),
        clusters=sandwich.clusters if spec.has_rows else None,
        correction=sandwich.correction,
    )


@serial_blas()
def univariate_table(spec: Specification) -> pd.DataFrame:
    """Fit each term on its own."""
    sandwich, terms = Sandwich.of(spec), whole_terms(spec.schema)
    lone = np.setdiff1d(np.arange(len(spec.schema.names)), np.concatenate([[], *terms]))
    coef, se = one_column_fits(spec.problem, lone, sandwich.clusters)
    for columns in terms:
        own = spec.on_columns(columns)
        middle = partial(Sandwich.of(own).middle, own.problem.loss)
        coef[columns], se[columns] = term_estimates(own.problem, middle)
    table = pd.DataFrame({"coef": coef, "se": se}, spec.schema.names)
    table["z"] = table["coef"] / table["se"]
    if np.isnan(coef).any():
        warn(
            f"{listed(table.index[np.isnan(coef)], 20)} is constant or has no finite estimate, "
            "and gets NaN."
        )
    return table.assign(pvalue=2 * special.ndtr(-table["z"].abs()))
