"""The public methods that all models share."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from parasurv.core import support
from parasurv.core.cautions import warn_of_penalty
from parasurv.core.estimate import Estimate
from parasurv.core.family import FRONTS, Family, Front, Specification
from parasurv.data.arrays import read_arrays
from parasurv.data.columns import comes_from
from parasurv.data.surv import Surv
from parasurv.fitting.folds import make_splits
from parasurv.fitting.frequencies import frequencies
from parasurv.fitting.path import Grid, walk
from parasurv.fitting.penalised import Penalised
from parasurv.fitting.selection import select
from parasurv.fitting.vectors import by_parameter
from parasurv.fitting.weighting import Options
from parasurv.formula.reading import read_formula
from parasurv.inference import likelihood
from parasurv.inference.debiased import debias
from parasurv.inference.fit import infer, univariate_table
from parasurv.mixing.points import MassPoints
from parasurv.models.crossval import cross_validate
from parasurv.models.options import ModelOptions
from parasurv.models.scoring import Scoring
from parasurv.penalties import Penalty
from parasurv.reports.summary import counted
from parasurv.results.base import Results
from parasurv.results.crossval import CVResults
from parasurv.results.debiased import DebiasedResults
from parasurv.results.path import PathResults
from parasurv.results.penalised import RegularizedResults
from parasurv.results.unpenalised import SurvivalResults
from parasurv.runtime.caller import is_called_by_mice
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice, listed
from parasurv.runtime.state import Class, reduced
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array, Matrix

_ARRAYS = """endog : Surv or structured array
    The response. A scikit-survival array is accepted.
exog : array_like, DataFrame or sparse matrix, optional
    The covariates. `from_formula` codes factors and transforms.
weights : array_like, optional
    Each row's contribution is multiplied by its weight.
offset : array_like, optional
    Added to the linear predictor.
add_intercept : bool
    Add an intercept, where the model has one and `exog` has no column of ones.
missing : {"raise", "drop"}
    What to do with a row that has a missing value.
id : array_like, optional
    A label for each row. The rows with one label are one subject's history, on one clock."""

_FURTHER = {
    "ancillary": """array_like, DataFrame or dict, optional
    Covariates of the first extra parameter, or a dict of them by the parameters' names.""",
    "cure": """bool, array_like or DataFrame, optional
    True for a share that never fails, or the covariates of its log odds.""",
    "frailty": """{"gamma", "invgauss"} or MassPoints, optional
    The distribution of an unseen factor on each subject's hazard, or on each group's.""",
    "shared": """array_like, optional
    A label for each row. Rows with one label share a frailty, which is gamma by default.""",
}


def documented(cls: Class) -> Class:
    """Put the arguments that many models share into a class's docstring."""
    taken = inspect.signature(cls).parameters
    parts = [_ARRAYS, *(f"{name} : {text}" for name, text in _FURTHER.items() if name in taken)]
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("{arrays}", "\n".join(parts))
    return cls


class SurvivalModel(LikelihoodModel):
    """The front of a `Specification`. A subclass names its `_family`."""

    _family: ClassVar[Family]
    _spec: Specification

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if hasattr(cls, "_family"):
            FRONTS.setdefault(cls.__name__, Front(cls, cls._family, cls._in_front_of))

    @classmethod
    def _in_front_of(cls, spec: Specification) -> Self:
        model = object.__new__(cls)
        model._spec = spec
        return model

    def __reduce__(self) -> tuple[object, ...]:
        return reduced(self._spec)

    def _from_arrays(
        self, *arrays: Any, shared: object = None, id: object = None, **options: Any
    ) -> None:
        further = [options.pop(name, None) for name in ("ancillary", "cure", "frailty")]
        if any(comes_from(array, "dask") for array in (*arrays, *further, shared, id)):
            raise UnsupportedError("Dask data goes through from_formula, as a frame.")
        asked = ModelOptions.of(type(self).__name__, self._family.with_options(options), *further)
        baseline = not asked.family.has_intercept
        read = partial(
            read_arrays, ancillary=asked.ancillary, shared=shared, id=id, causes=self._family.causes
        )
        self._spec = asked.on(*read(*arrays, baseline=baseline))

    @classmethod
    def _model_options(cls, options: Mapping[str, Any], *further: object) -> ModelOptions:
        """Check the options of `from_formula`. The `further` ones go to `ModelOptions.of`."""
        known = [n for n in cls._family.options if n not in ("cure", "frailty") and n[0] != "_"]
        if unknown := options.keys() - set(known):
            hint = f"Its options are {listed(known)}. " if known else ""
            raise TypeError(
                f"{cls.__name__}.from_formula has no argument {listed(unknown)}. {hint}Offsets, "
                "strata, cluster(id) and frailty(id) go in the formula."
            )
        return ModelOptions.of(cls.__name__, cls._family.with_options(dict(options)), *further)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        sparse: bool = False,
        ancillary: str | Mapping[str, str] | None = None,
        cure: bool | str | None = None,
        frailty: str | MassPoints | None = None,
        id: Any = None,
        **options: Any,
    ) -> Self:
        """Create the model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, event) ~ age + C(stage)"``. It is patsy's language, plus ``.``,
            dotted and backticked names, ``offset(x)``, ``strata(g)``, ``cluster(id)``,
            ``frailty(id)``, and R's operators and common functions, such as ``%in%``, ``ifelse``,
            ``cut`` and ``ns``. ``_t`` is the time, as in ``x:log(_t)`` or ``I(x * (_t > 90))``.
        data : pandas, Polars or Dask frame, or dict, optional
            Names that it lacks are looked up where the call is made.
        subset : array_like, optional
            A mask, or the labels of the rows to use.
        weights : str or array_like, optional
            A column's name or a vector. Each row's contribution is multiplied by its weight.
        missing : {"drop", "raise"}
            What to do with a row that has a missing value.
        sparse : bool
            Build a sparse design, for factors with many levels.
        ancillary : str or dict, optional
            Terms for a parametric family's first extra parameter, such as ``"sex + age"``, or a
            dict of terms by the parameters' names. They are never penalised.
        cure : bool or str, optional
            True gives a parametric family a share that never fails, and terms give the log odds of
            that share covariates.
        frailty : {"gamma", "invgauss"} or MassPoints, optional
            The distribution of an unseen factor on each subject's hazard. With ``frailty(g)`` in
            the formula a group shares it, and the default is "gamma".
        id : str or array_like, optional
            A column's name or a vector. The rows with one label are one subject's history, on one
            clock, and it then makes no difference where they are cut.
        **options
            The family's own options, such as ``ties``, ``breaks``, ``df``, ``knots`` or ``cause``.

        Returns
        -------
        model
        """
        asked = cls._model_options(options, ancillary, cure, frailty)
        family = cls._family
        read: Callable[..., Any] = partial(
            read_formula, causes=family.causes, keeps_rows=family.keeps_rows
        )
        if comes_from(data, "dask"):
            support.require(cls.__name__, family.limits, ["dask"])
            from parasurv.fitting.distributed.partitions import read_dask_formula

            read = read_dask_formula
        rows, schema = read(
            *(formula, data, subset, weights, missing, sparse, asked.ancillary),
            id=id,
            baseline=not family.has_intercept,
        )
        return cls._in_front_of(asked.on(rows, schema))

    @classmethod
    def from_params(cls, params: Any, **extras: Any) -> Results:
        """Refuse: the baseline comes from data."""
        support.require(cls.__name__, cls._family.limits, ["from_params"])
        raise NotImplementedError

    @property
    def endog(self) -> Surv:
        """The response of the rows used."""
        return self._spec.rows("endog").uncut.surv

    @property
    def exog(self) -> Matrix:
        """The covariates of the rows used, without the intercept. `_t` is read at their stops."""
        exog = self._spec.rows("exog").uncut.exog
        if isinstance(exog, np.ndarray):
            exog = exog.view()
            exog.flags.writeable = False
        return exog

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._spec.schema.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`, in the order that vectors such as `alpha` follow."""
        return list(self._spec.layout.names if is_called_by_mice() else self._spec.schema.names)

    @property
    def data(self) -> SimpleNamespace:
        """The names under which statsmodels looks for the parameters."""
        names = self._spec.layout.names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=names, ynames=self.endog_names
        )

    def fit(
        self,
        start_params: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        collinear: str = "omit",
        maxiter: int | None = None,
        disp: bool = False,
        firth: bool = False,
        use_t: bool = False,
    ) -> SurvivalResults:
        """Fit the model without a penalty.

        Parameters
        ----------
        start_params : array_like, optional
            Starting values, like `params`.
        cov_type : {"nonrobust", "HC0", "HC1", "robust", "cluster", "jackknife", "bootstrap"}
            The default is "cluster" where the formula has ``cluster(id)``, else "nonrobust".
            "HC1" is "HC0" times n/(n − k). "robust" is Stata's: the sandwich times n/(n − 1).
            All three sum over the formula's clusters, if it has any, or else over the subjects.
            "jackknife" fits again without each of those, and "bootstrap" draws them anew.
        cov_kwds : dict, optional
            For "cluster": ``"groups"`` is a column's name or a vector, or two of those for two-way
            clusters. ``"use_correction": True`` applies Stata's factor G/(G − 1). "jackknife"
            takes one way of ``"groups"``, and "bootstrap" also ``"reps": 999`` and ``"rng": 0``.
        collinear : {"omit", "raise"}
            What to do with a column that the earlier ones, the strata or the risk sets determine.
            An omitted one has the coefficient 0 and the error NaN, and a warning names it.
        maxiter : int, optional
            The most Newton steps to take. A fit that needs more warns, and has not converged.
        disp : bool
            Print a line on the outcome.
        firth : bool
            For `CoxPH`: add half the log determinant of the information to the log-likelihood,
            which keeps the estimates finite. Intervals and p-values then profile that sum.
        use_t : bool
            Use Student's t and F in all of Wald's tests and intervals, those of predictions too.
            G clusters or resampled units give G − 1 degrees of freedom; otherwise it is `df_resid`.

        Returns
        -------
        SurvivalResults
        """
        fit = infer(self._spec, start_params, cov_type, cov_kwds, collinear, maxiter, firth, use_t)
        if disp:
            print(fit.estimate.trouble or "The fit converged.")
        return SurvivalResults(fit, self)

    def fit_univariate(self) -> pd.DataFrame:
        """Fit each term on its own, with the model's strata, weights, offset and clusters.

        A factor or a spline is one term, so a factor's rows are contrasts with its reference
        level. The columns of a matrix are fitted one by one. All terms use the model's rows, and a
        warning counts those if some were dropped.

        Returns
        -------
        DataFrame
            ``coef``, ``se``, ``z`` and ``pvalue`` for each column. They are NaN, with a warning,
            for a column that is constant or has no finite estimate.
        """
        return univariate_table(self._spec)

    def fit_regularized(
        self,
        alpha: Any,
        L1_wt: float = 1.0,
        *,
        penalty: Penalty = None,
        penalty_factor: Any = None,
        standardize: bool = True,
        start_params: Any = None,
        tol: float = 1e-6,
    ) -> RegularizedResults:
        """Fit the model with a penalty. Zeros are exact.

        It minimises ``loss / Σweights + alpha·Σ f·(L1_wt·w·|b| + (1 − L1_wt)·b²/2)``, where b is
        a coefficient per standard deviation (and divided by σ in accelerated-time models). The
        intercept and the extra parameters are never penalised.

        Parameters
        ----------
        alpha : float or vector
            The penalty's strength. Like every vector here, it covers the covariates only, and is
            best given as a dict or Series by column or term name.
        L1_wt : float
            1 is the lasso, 0 is ridge, and between them lies the elastic net.
        penalty : Adaptive, SCAD, MCP or Group, optional
            Sets the weights w, which are otherwise 1.
        penalty_factor : vector, optional
            The factors f, 1 unless given. 0 keeps a column in and inf keeps it out.
        standardize : bool
            With False, b is the coefficient in the data's units.
        start_params : array_like, optional
            Starting values, like `params`.
        tol : float
            The largest violation of the optimality conditions, on the standardised scale.

        Returns
        -------
        RegularizedResults
        """
        options = Options(L1_wt, penalty, penalty_factor, standardize, tol)
        warn_of_penalty(self._spec)
        return RegularizedResults(select(self._spec, alpha, options, start_params), self)

    @serial_blas()
    def alpha_max(
        self,
        L1_wt: float = 1.0,
        *,
        penalty: Penalty = None,
        penalty_factor: Any = None,
        standardize: bool = True,
        tol: float = 1e-6,
    ) -> float:
        """Give the smallest alpha at which every penalised coefficient is zero; inf for ridge.

        Parameters
        ----------
        L1_wt, penalty, penalty_factor, standardize, tol
            As for `fit_regularized`.

        Returns
        -------
        float
        """
        warn_of_penalty(self._spec)
        top = Penalised(self._spec, Options(L1_wt, penalty, penalty_factor, standardize, tol)).top
        return top / L1_wt if L1_wt else np.inf

    def fit_path(
        self,
        alphas: Any = None,
        L1_wt: float = 1.0,
        *,
        n_alphas: int = 100,
        alpha_min_ratio: float | None = None,
        dfmax: int | None = None,
        penalty: Penalty = None,
        penalty_factor: Any = None,
        standardize: bool = True,
        start_params: Any = None,
        tol: float = 1e-6,
    ) -> PathResults:
        """Fit the model over a grid of alphas.

        Parameters
        ----------
        alphas : array_like, optional
            The grid, in any order; it may include 0. The default is log-spaced, down from
            `alpha_max`.
        n_alphas : int
            The length of the default grid.
        alpha_min_ratio : float, optional
            Its last alpha over its first: by default 0.001, or 0.05 unless rows outnumber columns.
        dfmax : int, optional
            End the path before more covariates than this are in the model.
        L1_wt, penalty, penalty_factor, standardize, start_params, tol
            As for `fit_regularized`.

        Returns
        -------
        PathResults
            It ends early at `dfmax` or where there is no finite optimum, and says why.
        """
        options = Options(L1_wt, penalty, penalty_factor, standardize, tol)
        grid = Grid(alphas, n_alphas, alpha_min_ratio, dfmax)
        warn_of_penalty(self._spec)
        return PathResults(walk(self._spec, options, grid, start_params), self)

    def fit_cv(
        self,
        L1_wt: float | Sequence[float] = 1.0,
        *,
        folds: Any = 10,
        groups: Any = None,
        repeats: int = 1,
        scoring: str | Callable[..., float] = "deviance",
        rule: str = "min",
        rng: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        alphas: Any = None,
        n_alphas: int = 100,
        alpha_min_ratio: float | None = None,
        dfmax: int | None = None,
        penalty: Penalty = None,
        penalty_factor: Any = None,
        standardize: bool = True,
        start_params: Any = None,
        tol: float = 1e-6,
    ) -> CVResults:
        """Choose alpha, and L1_wt, by cross-validation.

        Scaling, adaptive weights and first estimates are learned inside each training fold.

        Parameters
        ----------
        L1_wt : float or list of float
            The L1 shares to try. Each has one grid, from the whole data.
        folds : int, array_like, str or scikit-learn splitter
            A number of folds, balanced on events; or each row's fold, as a vector or a column.
        groups : str or array_like, optional
            Rows of one group stay in one fold. The default is the formula's ``cluster(g)``, or
            else the subjects.
        repeats : int
            How often to draw the folds.
        scoring : {"deviance", "concordance", "brier", "auc"} or callable
            A function is called as ``scoring(result, surv, exog)`` on the held-out rows, and
            higher is better.
        rule : {"min", "1se"}
            Take the best mean score, or the largest alpha within one standard error of it.
        rng : int or numpy.random.Generator
            The seed of the folds.
        n_jobs : int, optional
            The number of folds to fit at once, through joblib. The answer does not depend on it.
        progress : bool, optional
            Show a progress bar. By default one appears after a few seconds.
        alphas, n_alphas, alpha_min_ratio, dfmax, penalty, penalty_factor, standardize, tol
            As for `fit_path`.
        start_params : array_like, optional
            Starting values for the path over the whole data. The folds do not use them.

        Returns
        -------
        CVResults
        """
        shares = dict.fromkeys(np.atleast_1d(L1_wt).tolist())
        if not shares:
            raise InputError("L1_wt is an empty list. Give at least one share.")
        choices = [Options(share, penalty, penalty_factor, standardize, tol) for share in shares]
        check_choice("rule", rule, ("min", "1se"))
        scorer = Scoring(self._spec, scoring)
        splits = make_splits(self._spec, folds, groups, repeats, rng)
        grid = Grid(alphas, n_alphas, alpha_min_ratio, dfmax)
        warn_of_penalty(self._spec)
        paths = [walk(self._spec, options, grid, start_params) for options in choices]
        return cross_validate(
            self,
            paths,
            scorer,
            splits,
            repeats=repeats,
            rule=rule,
            n_jobs=n_jobs,
            progress=progress,
        )

    def fit_debiased(
        self,
        focus: str | Sequence[str],
        *,
        alpha: float | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool = False,
    ) -> DebiasedResults:
        """Estimate some effects, with errors that stay valid though a lasso chose the controls.

        One lasso finds the columns that predict the outcome, and another those that predict each
        focus column. The focus is then fitted without a penalty beside all of those, and beside an
        index of the weaker ones. There may be more columns than rows.

        Parameters
        ----------
        focus : str or list of str
            The terms or columns of interest. All other columns are controls.
        alpha : float, optional
            The strength of both lassos, on standardised columns; the index gets half. By default
            a column enters when its score is larger than noise would make it.
        cov_type, cov_kwds
            As for `fit`. Clusters also set the default penalties. With those penalties, up to 200
            clusters get the jackknife in place of the sandwich, unless ``use_correction`` is given.
            "jackknife" and "bootstrap" are refused.
        use_t : bool
            As for `fit`.

        Returns
        -------
        DebiasedResults
        """
        warn_of_penalty(self._spec)
        return DebiasedResults(debias(self._spec, focus, alpha, cov_type, cov_kwds, use_t), self)

    def selection_frequencies(
        self,
        alpha: Any,
        L1_wt: float = 1.0,
        *,
        draws: int = 100,
        rng: Any = 0,
        groups: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        penalty: Penalty = None,
        penalty_factor: Any = None,
        standardize: bool = True,
        start_params: Any = None,
        tol: float = 1e-6,
    ) -> pd.Series:
        """Give each column's share of the random half-samples in which it is selected.

        Parameters
        ----------
        alpha, L1_wt, penalty, penalty_factor, standardize, start_params, tol
            As for `fit_regularized`.
        draws : int
            The number of half-samples. Each has about half of the events.
        rng, groups, n_jobs, progress
            As for `fit_cv`. A group, or the formula's cluster, is drawn whole.

        Returns
        -------
        Series
            In the order of the columns.
        """
        options = Options(L1_wt, penalty, penalty_factor, standardize, tol)
        running = {"draws": draws, "groups": groups, "rng": rng, "n_jobs": n_jobs}
        warn_of_penalty(self._spec)
        return frequencies(self._spec, alpha, options, start_params, progress=progress, **running)

    def loglike(self, params: Any) -> float:
        """Give the log-likelihood, which for Cox is the partial one.

        Parameters
        ----------
        params : array_like, dict or Series
            A value for each parameter, in the order or under the names of a fit's `params`.

        Returns
        -------
        float
        """
        return likelihood.log_likelihood(self._spec, params)

    def score(self, params: Any) -> Array:
        """Give the gradient of `loglike`.

        Parameters
        ----------
        params
            As for `loglike`.

        Returns
        -------
        ndarray
        """
        return likelihood.derivatives(self._spec, params, second=False)

    def hessian(self, params: Any) -> Array:
        """Give the Hessian of `loglike`.

        Parameters
        ----------
        params
            As for `loglike`.

        Returns
        -------
        ndarray
        """
        return likelihood.derivatives(self._spec, params, second=True)

    def information(self, params: Any) -> Array:
        """Give the observed information, which is minus `hessian`.

        Parameters
        ----------
        params
            As for `loglike`.

        Returns
        -------
        ndarray
        """
        return -self.hessian(params)

    def score_obs(self, params: Any) -> Array:
        """Give each row's weighted share of `score`; for Cox, the score residuals.

        Parameters
        ----------
        params
            As for `loglike`.

        Returns
        -------
        ndarray
            A row for each row used, and a column for each parameter.
        """
        return likelihood.row_scores(self._spec, params)

    def predict(self, params: Any, exog: Any = None, which: str = "linear", **options: Any) -> Any:
        """Predict at any parameters.

        Parameters
        ----------
        params
            As for `loglike`.
        exog, which, **options
            As for a result's `predict`.

        Returns
        -------
        DataFrame, Series or float
        """
        values = by_parameter(params, self._spec.layout.names, "params")
        return Results(Estimate(self._spec, values), self).predict(exog, which, **options)

    def __repr__(self) -> str:
        text = self._spec.schema.formula or self._spec.schema.response
        if len(text) > 80:
            text = text[:77] + "..."
        sizes = [counted(len(self._spec.schema.names), "covariate")]
        if (sample := self._spec.counts) is not None:
            sizes = [counted(sample.n_rows, "row"), counted(sample.n_events, "event"), *sizes]
        return f"<{type(self).__name__}: {text}; {', '.join(sizes)}>"
