"""The unpenalised fit of a model, and its likelihood in the user's units."""

from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from parasurv.fitting.problem import jacobian
from parasurv.fitting.univariate import one_column_fits, term_estimates
from parasurv.fitting.unpenalised import check_estimable, covariance, maximise, user_derivatives
from parasurv.fitting.vectors import by_parameter
from parasurv.formula.variations import whole_terms
from parasurv.losses.base import LocalLoss
from parasurv.models.core import ModelCore
from parasurv.models.sandwich import Sandwich
from parasurv.results.predictor import Predictor
from parasurv.results.unpenalised import SurvivalResults
from parasurv.runtime.errors import UnsupportedError, listed, warn
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array


class InferenceModel(ModelCore):
    """Adds `fit`, `fit_univariate` and the likelihood's derivatives."""

    @serial_blas()
    def fit(
        self,
        start_params: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> SurvivalResults:
        """Fit the model without a penalty.

        Parameters
        ----------
        start_params : array_like, optional
            Starting values, like `params`.
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            The default is "cluster" where the formula has ``cluster(id)``, else "nonrobust".
        cov_kwds : dict, optional
            For "cluster": ``"groups"`` is a column's name or a vector, and
            ``"use_correction": True`` applies Stata's factor G/(G − 1).

        Returns
        -------
        SurvivalResults
        """
        problem = self._problem
        columns = np.arange(len(self._schema.names))
        sandwich = Sandwich.of(self, cov_type, cov_kwds)
        check_estimable(problem, columns, self._sample.n_counted)
        maximum = maximise(problem, columns, self._start(start_params))
        middle = self._middle(sandwich, maximum.x, columns)
        params = problem.to_user(maximum.x)
        self._announce(maximum.trouble, params)
        return SurvivalResults(
            model=self,
            params=params,
            llf=self._log_likelihood(maximum.value),
            trouble=maximum.trouble,
            cov=covariance(problem, maximum, middle, columns),
            cov_type=sandwich.cov_type,
            n_clusters=sandwich.n_clusters,
            llnull=self._log_likelihood(problem.null.value if problem.has_null else np.nan),
            is_refit=False,
            clusters=sandwich.clusters if self._has_baseline else None,
            correction=sandwich.correction,
        )

    def _middle(self, sandwich: Sandwich, x: Array, columns: Array) -> Array | None:
        if sandwich.cov_type == "nonrobust":
            return self._model_middle(columns)
        products = self._problem.loss.score_products(x, columns, sandwich.clusters)
        return sandwich.correction * products

    def _model_middle(self, columns: Array) -> Array | None:
        """Give the gradient's variance under the model, unless that is the Hessian."""
        return None

    def _start(self, params: Any) -> Array | None:
        if params is None:
            return None
        return self._problem.from_user(by_parameter(params, self._layout.names, "start_params"))

    def _announce(self, trouble: str, params: Array) -> None:
        if trouble:
            warn(f"The fit did not converge. {trouble}", ConvergenceWarning)
        for defect in self._defects(params):
            warn(defect)

    @serial_blas()
    def fit_univariate(self) -> pd.DataFrame:
        """Fit each term on its own, with the model's strata, weights, offset and clusters.

        A factor or a spline is one term, so a factor's rows are contrasts with its reference
        level. The columns of a matrix are fitted one by one.

        Returns
        -------
        DataFrame
            ``coef``, ``se``, ``z`` and ``pvalue`` for each column. They are NaN, with a warning,
            for a column that is constant or has no finite estimate.
        """
        sandwich, terms = Sandwich.of(self), whole_terms(self._schema)
        lone = np.setdiff1d(np.arange(len(self._schema.names)), np.concatenate([[], *terms]))
        coef, se = one_column_fits(self._problem, lone, sandwich.clusters, not self._has_likelihood)
        for columns in terms:
            model = self._on_columns(columns)
            middle = partial(model._middle, Sandwich.of(model))
            coef[columns], se[columns] = term_estimates(model._problem, middle)
        table = pd.DataFrame({"coef": coef, "se": se}, self._schema.names)
        table["z"] = table["coef"] / table["se"]
        if np.isnan(coef).any():
            warn(
                f"{listed(table.index[np.isnan(coef)], 20)} is constant or has no finite estimate, "
                "and gets NaN."
            )
        return table.assign(pvalue=2 * special.ndtr(-table["z"].abs()))

    def _checked(self, params: Any) -> Array:
        if not self._has_likelihood:
            raise UnsupportedError("AdditiveHazards has no likelihood, and so no score or Hessian.")
        return by_parameter(params, self._layout.names, "params")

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
        x = self._problem.from_user(self._checked(params))
        return self._log_likelihood(self._problem.loss.value(x))

    @serial_blas()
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
        return -user_derivatives(self._problem, self._checked(params), second=False)

    @serial_blas()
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
        return -user_derivatives(self._problem, self._checked(params), second=True)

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

    @serial_blas()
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
        values = self._checked(params)
        shares = np.zeros((len(self._rows("score_obs")), len(values)))
        problem = self._problem
        loss = cast(LocalLoss, problem.loss)  # The rows are in memory.
        x = problem.from_user(values)
        if not np.isfinite(loss.value(x)):
            return shares + np.nan
        for j, share in enumerate(loss.row_gradients(x, np.arange(loss.n_columns))):
            shares[loss.order, j] = share
        return -shares @ jacobian(problem.from_user, values)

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
        values = by_parameter(params, self._layout.names, "params")
        return Predictor(self, values).predict(exog, which, **options)
