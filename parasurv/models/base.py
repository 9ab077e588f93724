"""The penalised fits of a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from parasurv.fitting.path import make_grid, walk
from parasurv.fitting.penalised import Fit, Penalised
from parasurv.fitting.vectors import is_named, nonnegative
from parasurv.fitting.weighting import Options
from parasurv.models.inference import InferenceModel
from parasurv.penalties import Penalty
from parasurv.results.path import PathResults
from parasurv.results.penalised import RegularizedResults
from parasurv.runtime.errors import InputError, check_choice, check_number, warn
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array
from parasurv.tuning.crossval import cross_validate
from parasurv.tuning.folds import make_splits
from parasurv.tuning.results import CVResults
from parasurv.tuning.scoring import Scoring


class SurvivalModel(InferenceModel):
    """The base of all models."""

    def _penalised(self, options: Options, shares: Array | None = None) -> Penalised:
        return Penalised(self, options, shares)

    def _penalised_result(self, fit: Fit, alpha: Any, options: Options) -> RegularizedResults:
        return RegularizedResults(
            model=self,
            params=self._problem.to_user(fit.x),
            llf=self._log_likelihood(fit.value),
            trouble=fit.trouble,
            alpha=alpha,
            L1_wt=float(options.L1_wt),
            kkt=float(fit.kkt),
            label=options.label,
            sd=self._problem.scaling.sd,
        )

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
        return self._fit_penalised(alpha, options, start_params)

    @serial_blas()
    def _fit_penalised(self, alpha: Any, options: Options, start: Any) -> RegularizedResults:
        if is_named(alpha) or np.ndim(alpha):  # Each column has its own share of an alpha of 1.
            shares = self._alpha_by_column(alpha)
            alpha = pd.Series(shares, self._schema.names)
            level = 1.0
        else:
            shares = None
            level = alpha = check_number("alpha", np.asarray(alpha).item(), 0)
        (fit,) = self._penalised(options, shares).fits(np.array([level]), self._start(start))
        result = self._penalised_result(fit, alpha, options)
        self._announce(fit.trouble, result._values)
        return result

    def _alpha_by_column(self, alpha: Any) -> Array:
        p = len(self._schema.names)
        if not is_named(alpha) and len(alpha) != p:
            raise InputError(
                f"alpha is a number, or has one value for each of the {p:,} covariates (without "
                f"the intercept), but has {len(alpha):,}. To try several alphas, use fit_path."
            )
        values = nonnegative(alpha, self._schema, "alpha")
        if np.isinf(values).any():
            raise InputError("alpha must be finite. A penalty_factor of inf keeps a column out.")
        return values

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
        top = self._penalised(Options(L1_wt, penalty, penalty_factor, standardize, tol)).top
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
        return self._fit_path(options, alphas, n_alphas, alpha_min_ratio, dfmax, start_params)

    @serial_blas()
    def _fit_path(
        self,
        options: Options,
        alphas: Any,
        n_alphas: int,
        ratio: float | None,
        dfmax: int | None,
        start: Any,
    ) -> PathResults:
        penalised = self._penalised(options)
        grid = make_grid(penalised, alphas, n_alphas, ratio)
        walked = walk(penalised, grid, dfmax, self._start(start))
        if walked.is_stuck and alphas is not None:  # The user asked for alphas that are missing.
            warn(walked.stop_reason, ConvergenceWarning)
        return PathResults(
            model=self,
            alphas=walked.alphas,
            params=np.array([self._problem.to_user(fit.x) for fit in walked.fits]),
            losses=np.array([fit.value for fit in walked.fits]),
            kkt=np.array([fit.kkt for fit in walked.fits]),
            stop_reason=walked.stop_reason,
            options=options,
            L1_wt=float(options.L1_wt),
            label=options.label,
            sd=self._problem.scaling.sd,
        )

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
            Rows of one group stay in one fold. The default is the formula's ``cluster(id)``.
        repeats : int
            How often to draw the folds.
        scoring : {"deviance", "concordance", "brier"} or callable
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
        scorer = Scoring(self, scoring)
        splits = make_splits(self, folds, groups, repeats, rng)
        paths = [
            self._fit_path(options, alphas, n_alphas, alpha_min_ratio, dfmax, start_params)
            for options in choices
        ]
        return cross_validate(
            paths, scorer, splits, repeats=repeats, rule=rule, n_jobs=n_jobs, progress=progress
        )

    def _held_out_loss(self, trained: Any, test: Any) -> Callable[[Array], float]:
        """Give the summed loss of the held-out rows, at a point of a fold's model."""
        raise NotImplementedError
