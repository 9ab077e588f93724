"""An unpenalised fit with its covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.cautions import warn_without_id
from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.dataset import SurvivalData
from parasurv.distributions.baseline import BaselineErrors, in_runs
from parasurv.fitting.collinear import describe_omitted, estimable_columns
from parasurv.fitting.firth import maximise_firth
from parasurv.fitting.univariate import one_column_fits, term_estimates
from parasurv.fitting.unpenalised import (
    Maximum,
    announce,
    covariance,
    maximise,
    starting_point,
)
from parasurv.formula.variations import whole_terms
from parasurv.inference.errors import Errors
from parasurv.inference.normal import Normal
from parasurv.inference.profile import FirthTests, Profile
from parasurv.inference.refits import resample
from parasurv.inference.resampling import Draws
from parasurv.inference.sandwich import Sandwich, parameter_influences, summed_products
from parasurv.runtime.errors import (
    InputError,
    UnsupportedError,
    check_choice,
    check_count,
    listed,
    warn,
)
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Inference:
    """An estimate with its covariance.

    `clusters` and `correction` are those of the sandwich, which a step baseline's errors follow.
    The parameters at the positions `omitted` are held at 0, and so are their rows of `cov`.
    Those of parameters at a boundary are 0 too. `llf_without` is that without each mixing.

    The jackknife and the bootstrap have `draws`, as long as the training rows are there. What
    outlives those is the number of draws and of the units drawn, and `draw_notes` on any trouble.
    `df` is that of Student's t under `use_t`, and otherwise inf.
    """

    estimate: Estimate
    cov: Array
    cov_type: str
    n_clusters: int
    stored_llnull: float | None = None
    is_refit: bool = False
    clusters: Array | None = None
    correction: float | Array = 1.0
    stored_errors: BaselineErrors | None = None
    omitted: tuple[int, ...] = ()
    llf_without: dict[str, float] | None = None
    is_firth: bool = False
    stored_firth: FirthTests | None = None
    draws: Draws | None = None
    n_draws: int = 0
    n_resampled: int = 0
    draw_notes: Sequence[str] = ()
    df: float = np.inf

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood without any covariate, of η or of the other parameters."""
        if self.stored_llnull is not None:
            return self.stored_llnull
        spec = self.estimate.spec
        if spec.schema.ancillary:
            bare = spec.on_columns(np.arange(0))
            data = bare.require_data("Fitting").transform(SurvivalData.select_ancillary, [])
            spec = replace(bare, data=data, schema=replace(bare.schema, ancillary=()))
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
        is_inside[layout.ancillary] = is_inside[layout.extras[0, layout.owners]]
        return self.is_free & (is_inside | np.isnan(self.estimate.params))

    @property
    def n_params(self) -> int:
        """Count the parameters that were estimated."""
        return len(self.cov) - len(self.omitted)

    @property
    def df_model(self) -> int:
        """Count the coefficients that were estimated."""
        schema = self.estimate.spec.schema
        return len(schema.names) + len(schema.ancillary) - len(self.omitted)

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
        clusters = self.draws.resampling.units if self.draws else self.clusters
        sandwich = self.cov_type != "nonrobust", clusters, self.correction
        errors = spec.family.baseline_errors(
            spec, params, *sandwich, self.cov[self.is_free][:, self.is_free]
        )
        if errors and self.omitted:
            errors = errors.widened(self.is_free)
        if errors and self.draws and errors.edges is not None:
            deviations = self.deviations(errors.edges)
            errors = replace(errors, joint=deviations @ deviations.T)
        elif errors and spec.family.frailty and clusters is not None and errors.edges is not None:
            influences = chain(
                parameter_influences(self.estimate, self.has_error), self.on_runs(errors.edges)
            )
            errors = replace(errors, joint=summed_products(influences, clusters, self.correction))
        return errors

    @serial_blas()
    def deviations(self, edges: Array | None) -> Array:
        """Give the `draws` of the parameters, and below them those of any runs of jumps."""
        assert self.draws is not None
        if edges is None:
            return self.draws.params
        return np.vstack([self.draws.params, self.draws.of_rows(self.on_runs(edges))])

    def on_runs(self, edges: Array) -> Iterator[Array]:
        """Yield the rows' influence on each run of the baseline's jumps."""
        spec, params = self.reduced.spec, self.reduced.params
        return map(spec.family.jump_influence(spec, params), in_runs(edges))

    @property
    def has_curve_errors(self) -> bool:
        """False only for an additive fit from a file of format version 1."""
        can_work_out = self.estimate.spec.has_rows or self.estimate.laws[0].is_smooth
        return can_work_out or self.stored_errors is not None

    def errors(self, which: str = "survival") -> Errors:
        """Give the uncertainty behind one kind of prediction. That of η has no baseline."""
        if which == "linear":
            return Errors([self.cov], [None], df=self.df)
        if not self.has_curve_errors:
            raise UnsupportedError(
                "This result was saved by a release that had no intervals for its curves. Fit it "
                "again."
            )
        return Errors([self.cov], [self.baseline_errors], df=self.df)

    @cached_property
    def normal(self) -> Normal:
        """The estimates as Wald's tests see them."""
        parts = self.estimate.params, self.cov, self.is_free, self.has_error
        return Normal(self.estimate.spec.layout.names, *parts, self.df_left(self.n_params), self.df)

    def df_left(self, n_params: int) -> int:
        """Give the degrees of freedom of t and F, where so many parameters were estimated."""
        units = self.n_resampled or self.n_clusters
        return units - 1 if units else self.estimate.spec.sample.n_counted - n_params

    def with_t(self, n_params: int) -> "Inference":
        """Give the fit whose tests and intervals use Student's t."""
        if (df := self.df_left(n_params)) < 1:
            raise InputError(
                f"use_t has no degrees of freedom left: there are {n_params} parameters for "
                f"{df + n_params} subjects. Use a smaller model, or leave out use_t."
            )
        return replace(self, df=df)

    def profile(self, what: str) -> Profile:
        """Give the likelihood along one parameter at a time; `what` names the request."""
        self.estimate.spec.require("profile")
        if self.cov_type != "nonrobust":
            raise UnsupportedError(
                "Profile intervals need a likelihood, and would ignore a robust covariance. Use "
                "Wald's intervals, or fit with cov_type='nonrobust' where the model has that."
            )
        return Profile.of(self.estimate, self.normal, self.is_firth, what)

    @cached_property
    def firth_tests(self) -> FirthTests:
        """The tests and 95% limits of a fit with Firth's correction."""
        return self.stored_firth or self.profile("Firth's tests").tests()

    @property
    def pvalues(self) -> Array:
        """The p-values of the fit's own kind of test."""
        return self.firth_tests.pvalues if self.is_firth else self.normal.pvalues

    def warn_of_wald(self, what: str) -> None:
        """Say that some tests are not of the kind that a fit with Firth's correction reports."""
        if self.is_firth:
            warn(
                f"{what} are Wald's, and can be far from those of the penalised likelihood, which "
                "pvalues, conf_int, contrast and t_test_pairwise give."
            )

    def limits(self, alpha: float, method: str | None = None) -> Array:
        """Give the lower and the upper limit, in a row for each parameter."""
        check_choice("method", method, (None, "wald", "profile"))
        if method == "wald" or not (method or self.is_firth):
            return self.normal.limits(alpha)
        if self.is_firth and alpha == 0.05:
            return self.firth_tests.limits.copy()
        return self.profile("A profile interval").limits(alpha)

    def criterion(self, name: str) -> float:
        """Give "aic" or "bic"."""
        spec = self.estimate.spec
        price = 2.0 if name == "aic" else np.log(spec.family.bic_size(spec))
        return -2 * self.estimate.llf + price * self.n_params


def infer(spec: Specification, *arguments: Any, **options: Any) -> Inference:
    """Do `quiet_fit`, and warn of any trouble."""
    fit = quiet_fit(spec, *arguments, **options)
    for note in filter(None, cautions(fit)):
        warn(note)
    if fit.cov_type != "nonrobust" and not fit.n_clusters:
        warn_without_id(spec, "the robust errors depend on the cuts, and are likely too small")
    announce(fit.estimate)
    return fit


@serial_blas()
def quiet_fit(
    spec: Specification,
    start: object,
    cov_type: str | None,
    cov_kwds: object,
    collinear: str = "omit",
    maxiter: int | None = None,
    firth: bool = False,
    use_t: bool | None = False,
) -> Inference:
    """Fit without a penalty."""
    if use_t not in (True, False, None):
        raise InputError(f"use_t must be True or False, not {use_t!r}.")
    problem = spec.problem
    columns = estimable_columns(spec, collinear)
    sandwich = Sandwich.of(spec, cov_type, cov_kwds, problem.loss.n_free + len(columns))
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 0)
    if firth:
        _check_firth(spec, sandwich, use_t)
    point = starting_point(spec, start)
    maximum = (maximise_firth if firth else maximise)(problem, columns, point, maxiter)
    draws = None
    notes: list[str] = []
    if resampling := sandwich.resampling:
        draws, notes = resample(spec, maximum, columns, resampling, sandwich.cov_type)
    llf = spec.log_likelihood(maximum.value)
    has_remedy = len(maximum.infinite) and spec.serves("firth")
    trouble = maximum.trouble
    if has_remedy:
        trouble += " Or use fit(firth=True), which stays finite."
    estimate = Estimate(spec, maximum.params, llf, trouble)
    if maximum.doubt:
        estimate = replace(estimate, stored_defects=[*estimate.defects, maximum.doubt])
    fit = Inference(
        estimate,
        draws.cov if draws else _checked_covariance(maximum, columns, sandwich),
        sandwich.cov_type,
        sandwich.n_clusters,
        clusters=sandwich.clusters if spec.has_rows else None,
        correction=sandwich.correction,
        omitted=tuple(np.delete(spec.layout.coefficients, columns).tolist()),
        llf_without={name: spec.log_likelihood(loss) for name, loss in maximum.without.items()},
        is_firth=bool(firth),
        draws=draws,
        n_draws=resampling.n_draws if resampling else 0,
        n_resampled=resampling.n_units if resampling else 0,
        draw_notes=notes,
    )
    return fit.with_t(fit.n_params) if use_t else fit


def _checked_covariance(maximum: Maximum, columns: Array, sandwich: Sandwich) -> Array:
    """Give the covariance. A two-way one is a difference, and so may have negative variances."""
    middle = sandwich.middle(maximum.problem.loss, maximum.x, columns)
    cov = covariance(maximum, middle, columns)
    if middle is None or not np.ndim(sandwich.correction) or not np.isfinite(middle).all():
        return cov
    values, vectors = np.linalg.eigh(middle)
    if values.min(initial=0.0) < -1e-10 * values.max(initial=0.0):
        fault = "The two-way covariance is not positive definite, as happens with few clusters."
        if (cov.diagonal() < 0).any():
            warn(f"{fault} It is mended by dropping its negative part.")
            return covariance(maximum, vectors * np.maximum(values, 0.0) @ vectors.T, columns)
        warn(f"{fault} Joint tests may fail.")
    return cov


def _check_firth(spec: Specification, sandwich: Sandwich, use_t: bool | None) -> None:
    spec.require("firth")
    if use_t:
        raise UnsupportedError(
            "firth=True takes its intervals and tests from the likelihood, which has no degrees "
            "of freedom. Leave out use_t or firth."
        )
    if sandwich.cov_type != "nonrobust":
        raise UnsupportedError(
            "firth=True takes its intervals and tests from the likelihood, which would ignore a "
            "robust or clustered covariance. Pass cov_type='nonrobust', or leave out firth."
        )


def cautions(fit: Inference) -> list[str]:
    """Say which columns were omitted, whether the clusters are too few, and what draws failed."""
    return [describe_omitted(fit.omitted_names), _too_few_clusters(fit), *fit.draw_notes]


def _too_few_clusters(fit: Inference) -> str:
    count = fit.n_clusters
    if not 0 < count < max(fit.n_params, fit.df_model + 1):
        return ""
    text = (
        f"There are only {count} clusters for {fit.n_params} parameters, so the clustered "
        "covariance is singular"
    )
    for term, columns in fit.estimate.spec.schema.term_columns().items():
        if len(columns) >= count - 1 > fit.n_params - len(columns):
            return (
                f"{text}. If {term} is constant within clusters, only its own errors, the "
                "intercept's and their joint tests are void."
            )
    return (
        f"{text}: the errors are too small, and joint tests may be undefined. Use finer clusters, "
        "or make the groups a factor or strata."
    )


@serial_blas()
def univariate_table(spec: Specification) -> pd.DataFrame:
    """Fit each term on its own."""
    sandwich, terms = Sandwich.of(spec), whole_terms(spec.schema)
    lone = np.setdiff1d(np.arange(len(spec.schema.names)), np.concatenate([[], *terms]))
    clusters = sandwich.clusters
    if clusters is None and sandwich.cov_type != "nonrobust":
        clusters = np.arange(len(spec.rows("fit_univariate")))
    coef, se = one_column_fits(spec.problem, lone, clusters)
    for columns in terms:
        alone = spec.on_columns(columns)
        coef[columns], se[columns] = term_estimates(alone.problem, Sandwich.of(alone).middle)
    table = pd.DataFrame({"coef": coef, "se": se}, spec.schema.names)
    table["z"] = table["coef"] / table["se"]
    if spec.schema.n_dropped and len(set(spec.schema.terms)) > 1:
        warn(
            f"Each term is fitted to the model's {spec.sample.n_rows:,} complete rows, without the "
            f"{spec.schema.n_dropped:,} that lack a value of any term. To use all the rows that "
            "one term has, fit a formula of it alone."
        )
    if np.isnan(coef).any():
        warn(
            f"{listed(table.index[np.isnan(coef)], 20)} is constant or has no finite estimate, "
            "and gets NaN."
        )
    return table.assign(pvalue=2 * special.ndtr(-table["z"].abs()))
