"""An unpenalised fit with its covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.dataset import SurvivalData
from parasurv.distributions.baseline import BaselineErrors
from parasurv.fitting.collinear import describe_omitted, estimable_columns
from parasurv.fitting.univariate import one_column_fits, term_estimates
from parasurv.fitting.unpenalised import (
    announce,
    covariance,
    maximise,
    pulls_on,
    starting_point,
)
from parasurv.formula.variations import whole_terms
from parasurv.inference.sandwich import Sandwich
from parasurv.runtime.errors import check_count, check_number, listed, warn
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Inference:
    """An estimate with its covariance.

    `clusters` and `correction` are those of the sandwich, which a step baseline's errors follow.
    The parameters at the positions `omitted` are held at 0, and so are their rows of `cov`.
    Those of parameters at a boundary are 0 too. `llf_without` is that without each mixing.
    """

    estimate: Estimate
    cov: Array
    cov_type: str
    n_clusters: int
    stored_llnull: float | None = None
    is_refit: bool = False
    clusters: Array | None = None
    correction: float = 1.0
    stored_errors: BaselineErrors | None = None
    omitted: tuple[int, ...] = ()
    llf_without: dict[str, float] | None = None
    pulls: Array | None = None
    """Each row's or cluster's pull on each parameter, while a joint sandwich needs them."""

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood without any covariate, of η or of the other parameters."""
        if self.stored_llnull is not None:
            return self.stored_llnull
        spec = self.estimate.spec
        if spec.schema.side:
            bare = spec.on_columns(np.arange(0))
            data = bare.require_data("Fitting").transform(SurvivalData.select_side, [])
            spec = replace(bare, data=data, schema=replace(bare.schema, side=()))
        with serial_blas():
            return spec.log_likelihood(spec.problem.null.value if spec.problem.has_null else np.nan)

    @cached_property
    def is_free(self) -> Array:
        """Mark the parameters that were estimated."""
        return ~np.isin(np.arange(len(self.cov)), self.omitted)

    @cached_property
    def has_error(self) -> Array:
        """Mark those that are neither omitted nor at a boundary, nor belong to one that is."""
        layout, is_inside = self.estimate.spec.layout, self.estimate.params > -np.inf
        is_inside[layout.side] = is_inside[layout.extras[0, layout.owners]]
        return self.is_free & (is_inside | np.isnan(self.estimate.params))

    @property
    def n_params(self) -> int:
        """Count the parameters that were estimated."""
        return len(self.cov) - len(self.omitted)

    @property
    def df_model(self) -> int:
        """Count the coefficients that were estimated."""
        schema = self.estimate.spec.schema
        return len(schema.names) + len(schema.side) - len(self.omitted)

    @property
    def omitted_names(self) -> list[str]:
        """Name the columns that were left out."""
        return [self.estimate.spec.layout.names[j] for j in self.omitted]

    @cached_property
    def reduced(self) -> Estimate:
        """The same fit, as one of a model that lacks the omitted columns."""
        estimate, spec = self.estimate, self.estimate.spec
        if not (self.omitted and spec.data is not None):
            return estimate
        kept = np.flatnonzero(self.is_free[spec.layout.coefficients])
        return replace(estimate, spec=spec.on_columns(kept), params=estimate.params[self.is_free])

    @cached_property
    def baseline_errors(self) -> BaselineErrors | None:
        """The uncertainty of a step baseline."""
        if self.stored_errors:
            return self.stored_errors
        spec, params = self.reduced.spec, self.reduced.params
        sandwich = self.cov_type != "nonrobust", self.clusters, self.correction
        errors = spec.family.baseline_errors(
            spec, params, *sandwich, self.cov[self.is_free][:, self.is_free]
        )
        return errors.widened(self.is_free) if errors and self.omitted else errors

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return np.where(self.has_error, np.sqrt(np.abs(self.cov.diagonal())), np.nan)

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
        return -2 * self.estimate.llf + price * self.n_params


def normal_quantile(alpha: float) -> float:
    """Give the half-width, in standard errors, of an interval of level 1 - alpha."""
    return special.ndtri(1 - check_number("alpha", alpha, 0, 1, strict=True) / 2)


@serial_blas()
def infer(
    spec: Specification,
    start: object,
    cov_type: str | None,
    cov_kwds: object,
    collinear: str = "omit",
    maxiter: int | None = None,
    with_pulls: bool = False,
) -> Inference:
    """Fit without a penalty, and warn of any trouble."""
    problem, sandwich = spec.problem, Sandwich.of(spec, cov_type, cov_kwds)
    columns = estimable_columns(spec, collinear)
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 0)
    maximum = maximise(problem, columns, starting_point(spec, start), maxiter)
    middle = sandwich.middle(maximum.problem.loss, maximum.x, columns)
    llf = spec.log_likelihood(maximum.value)
    estimate = Estimate(spec, maximum.params, llf, maximum.trouble)
    fit = Inference(
        estimate,
        covariance(maximum, middle, columns),
        sandwich.cov_type,
        sandwich.n_clusters,
        clusters=sandwich.clusters if spec.has_rows else None,
        correction=sandwich.correction,
        omitted=tuple(np.delete(spec.layout.coefficients, columns).tolist()),
        llf_without={name: spec.log_likelihood(loss) for name, loss in maximum.without.items()},
    )
    if with_pulls and sandwich.cov_type != "nonrobust":
        fit = replace(fit, pulls=pulls_on(maximum, columns, sandwich.clusters))
    for note in filter(None, cautions(fit)):
        warn(note)
    announce(estimate)
    return fit


def cautions(fit: Inference) -> list[str]:
    """Say which columns were omitted, and whether the clusters are too few."""
    few = (
        f"There are only {fit.n_clusters} clusters for {fit.n_params} parameters, so the clustered "
        "covariance is singular: the errors are too small, and joint tests may be undefined. Use "
        "finer clusters, or make the groups a factor or strata."
    )
    is_few = 0 < fit.n_clusters < max(fit.n_params, fit.df_model + 1)
    return [describe_omitted(fit.omitted_names), few * is_few]


@serial_blas()
def univariate_table(spec: Specification) -> pd.DataFrame:
    """Fit each term on its own."""
    sandwich, terms = Sandwich.of(spec), whole_terms(spec.schema)
    lone = np.setdiff1d(np.arange(len(spec.schema.names)), np.concatenate([[], *terms]))
    clusters = sandwich.clusters
    if clusters is None and sandwich.cov_type != "nonrobust":
        clusters = np.arange(spec.sample.n_rows)
    coef, se = one_column_fits(spec.problem, lone, clusters)
    for columns in terms:
        own = spec.on_columns(columns)
        coef[columns], se[columns] = term_estimates(own.problem, Sandwich.of(own).middle)
    table = pd.DataFrame({"coef": coef, "se": se}, spec.schema.names)
    table["z"] = table["coef"] / table["se"]
    if np.isnan(coef).any():
        warn(
            f"{listed(table.index[np.isnan(coef)], 20)} is constant or has no finite estimate, "
            "and gets NaN."
        )
    return table.assign(pvalue=2 * special.ndtr(-table["z"].abs()))
