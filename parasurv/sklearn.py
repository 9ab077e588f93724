"""The models as scikit-learn estimators. This needs the extra ``sklearn``."""

import inspect
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import scipy.sparse

from parasurv import metrics
from parasurv.core.family import FRONTS
from parasurv.data.columns import as_series
from parasurv.data.encoder import Columns
from parasurv.data.surv import as_surv
from parasurv.distributions.frozen import Distribution
from parasurv.models.base import SurvivalModel
from parasurv.results.base import estimate_of
from parasurv.results.fitted import FittedResults
from parasurv.runtime.caller import hosts
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice, import_extra

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils import RegressorTags  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SurvivalRegressor", "SurvivalRegressorCV"]

_ENSEMBLES = ("BaggingRegressor", "StackingRegressor", "VotingRegressor")


def __dir__() -> list[str]:
    return __all__


def _has_other_filling(dtype: object) -> bool:
    """Recognise a sparse column whose common value scikit-learn would replace by 0."""
    return isinstance(dtype, pd.SparseDtype) and np.nan_to_num(dtype.fill_value) != 0


def _sparse_frame(matrix: scipy.sparse.sparray, names: np.ndarray) -> pd.DataFrame:
    """Name a matrix's columns. The frames' own from_spmatrix may fill the gaps with NaN."""
    matrix = matrix.tocsc()
    column = pd.arrays.SparseArray.from_spmatrix
    return pd.DataFrame({name: column(matrix[:, [j]]) for j, name in enumerate(names)})


def _check_hosts() -> None:
    """Refuse the tools that would go on to read the outcomes as numbers, and fail obscurely."""
    for host in hosts("sklearn.", "fit"):
        name, options = type(host).__name__, getattr(host, "__dict__", {})
        if name == "RFECV" and options["scoring"] is None:
            remedy = "Pass scoring=sklearn.metrics.make_scorer(parasurv.metrics.concordance)."
        elif name == "StackingRegressor" and options["final_estimator"] is None:
            remedy = "Pass final_estimator=SurvivalRegressor(...)."
        elif name == "BaggingRegressor" and options["oob_score"]:
            remedy = "Leave out oob_score, and cross-validate parasurv.metrics.concordance."
        elif name == "AdaBoostRegressor":
            remedy = "Use BaggingRegressor or VotingRegressor."
        else:
            continue
        raise UnsupportedError(f"{name} would read the survival times as plain numbers. {remedy}")


def _check_scorers() -> None:
    """Refuse an ensemble's own score, which is R²."""
    for host in hosts("sklearn.base", "score"):
        if (name := type(host).__name__) in _ENSEMBLES:
            raise UnsupportedError(
                f"{name} would score the survival times as plain numbers. Use "
                "parasurv.metrics.concordance(y, ensemble.predict(X)), or make_scorer of it."
            )


class _Estimator(BaseEstimator):
    model: str | type[SurvivalModel]
    model_options: dict[str, Any] | None

    def __getstate__(self) -> dict[str, Any]:
        # Pickle would name one of our classes by the module in which it happens to be.
        state = dict(super().__getstate__())
        if name := next((name for name, front in FRONTS.items() if front.cls is self.model), None):
            state["model_class"] = name
            del state["model"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if name := state.pop("model_class", None):
            state["model"] = FRONTS[name].cls
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        _check_hosts()  # A tool asks for the tags before it sends its fits to other processes.
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.target_tags.required = True, True
        tags.estimator_type = "regressor"
        tags.regressor_tags = RegressorTags()
        return tags

    def _covariates(self, X: Any, reset: bool) -> Any:
        if isinstance(X, pd.DataFrame) and any(map(_has_other_filling, X.dtypes)):
            X = pd.DataFrame(X.to_numpy(), columns=X.columns)
        values = validate_data(self, X, reset=reset, accept_sparse=("csc", "csr"), dtype=np.float64)
        names = getattr(self, "feature_names_in_", None)
        if names is None:
            return values
        if isinstance(values, np.ndarray):
            return pd.DataFrame(values, columns=names)
        return _sparse_frame(values, names) if reset else values

    def _build(self, X: Any, y: Any, sample_weight: Any) -> SurvivalModel:
        _check_hosts()
        cls = self.model
        if not (isinstance(cls, type) and issubclass(cls, SurvivalModel)):
            check_choice("model", cls, FRONTS)
            cls = cast(type[SurvivalModel], FRONTS[cast(str, cls)].cls)
        options = self.model_options or {}
        if {"strata", "offset", "weights", "ancillary", "shared"} & options.keys() or np.ndim(
            options.get("cure", True)
        ):
            raise InputError(
                "model_options cannot hold values of the rows, which would not follow a split. "
                "Pass sample_weight to fit; for the others, use the model class itself."
            )
        surv = as_surv(y, "y", "several")[:]  # The class refuses causes that it cannot take.
        surv._index = None  # scikit-learn matches rows by position.
        weights = None if sample_weight is None else np.asarray(sample_weight)
        return cls(surv, self._covariates(X, reset=True), weights=weights, **options)

    def _keep(self, result: FittedResults) -> Self:
        spec = estimate_of(result).spec
        layout = spec.layout
        kept = cast(Columns, spec.schema.encoder).kept
        params = result.params.to_numpy()
        self.result_ = result
        self.coef_ = np.zeros(self.n_features_in_)
        self.coef_[kept] = params[layout.coefficients]
        self.intercept_ = float(params[layout.intercepts].sum())
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Give a risk score: higher means earlier failure, for every model.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The features.

        Returns
        -------
        ndarray
        """
        check_is_fitted(self)
        _check_scorers()
        eta = self.result_.predict(self._covariates(X, reset=False)).to_numpy()
        return estimate_of(self.result_).spec.family.risk_sign * eta

    def predict_survival_function(self, X: Any) -> np.ndarray:
        """Give each row's survival curve.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The features.

        Returns
        -------
        ndarray of callable
            One function for each row, which takes a time or an array of times.
        """
        check_is_fitted(self)
        lifetimes = self.result_.get_distribution(self._covariates(X, reset=False))
        curves = (_Curve(lifetimes._take([i])) for i in range(len(lifetimes)))
        return np.fromiter(curves, object, len(lifetimes))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give Harrell's concordance.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The features.
        y : Surv or structured array
            The outcomes. A scikit-survival array is accepted.
        sample_weight : array_like, optional
            The rows' weights.

        Returns
        -------
        float
        """
        weights = None if sample_weight is None else np.asarray(sample_weight)
        risk = self.predict(X)
        family = estimate_of(self.result_).spec.family
        return metrics.concordance(y, risk, weights=weights, cause=family.options.get("cause"))


class _Curve:
    def __init__(self, lifetime: Distribution) -> None:
        self.lifetime = lifetime

    def __call__(self, times: Any) -> Any:
        return self.lifetime.sf(self.lifetime._times(times, "times")[..., None])[..., 0][()]

    def __repr__(self) -> str:
        return "<survival function of time>"


class SurvivalRegressor(_Estimator):
    """Any parasurv model, with a fixed penalty or none.

    Parameters
    ----------
    model : str or model class
        Such as "Weibull" or "CoxPH".
    alpha, L1_wt, penalty, standardize
        As for `fit_regularized`. With alpha = 0 the fit is unpenalised and has standard errors.
    model_options : dict, optional
        The family's own options, such as ``{"ties": "breslow"}``.

    Attributes
    ----------
    result_ : SurvivalResults or RegularizedResults
        The fit.
    coef_ : ndarray
        One coefficient for each feature, with the model's own signs.
    intercept_ : float
        The intercept, or 0.
    """

    def __init__(
        self,
        model: str | type[SurvivalModel] = "Weibull",
        *,
        alpha: Any = 0.0,
        L1_wt: float = 1.0,
        penalty: Any = None,
        standardize: bool = True,
        model_options: dict[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.alpha = alpha
        self.L1_wt = L1_wt
        self.penalty = penalty
        self.standardize = standardize
        self.model_options = model_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The features.
        y : Surv or structured array
            The outcomes. A scikit-survival array is accepted.
        sample_weight : array_like, optional
            The rows' weights.

        Returns
        -------
        self
        """
        model = self._build(X, y, sample_weight)
        if np.isscalar(self.alpha) and self.alpha == 0:
            return self._keep(model.fit())
        options = {"penalty": self.penalty, "standardize": self.standardize}
        return self._keep(model.fit_regularized(self.alpha, self.L1_wt, **options))


class SurvivalRegressorCV(_Estimator):
    """Any parasurv model, with the penalty chosen by cross-validation.

    Parameters
    ----------
    model, model_options
        As for `SurvivalRegressor`.
    L1_wt, folds, repeats, scoring, rule, rng, n_jobs, progress
        As for `fit_cv`.
    alphas, n_alphas, alpha_min_ratio, dfmax, penalty, penalty_factor, standardize, tol
        As for `fit_path`.

    Attributes
    ----------
    result_ : RegularizedResults
        The chosen fit.
    cv_ : CVResults
        The scores.
    alpha_, L1_wt_ : float
        The chosen penalty.
    coef_, intercept_
        As for `SurvivalRegressor`.
    """

    def __init__(
        self,
        model: str | type[SurvivalModel] = "Weibull",
        *,
        L1_wt: Any = 1.0,
        folds: Any = 10,
        repeats: int = 1,
        scoring: Any = "deviance",
        rule: str = "min",
        rng: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        alphas: Any = None,
        n_alphas: int = 100,
        alpha_min_ratio: float | None = None,
        dfmax: int | None = None,
        penalty: Any = None,
        penalty_factor: Any = None,
        standardize: bool = True,
        tol: float = 1e-6,
        model_options: dict[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.L1_wt = L1_wt
        self.folds = folds
        self.repeats = repeats
        self.scoring = scoring
        self.rule = rule
        self.rng = rng
        self.n_jobs = n_jobs
        self.progress = progress
        self.alphas = alphas
        self.n_alphas = n_alphas
        self.alpha_min_ratio = alpha_min_ratio
        self.dfmax = dfmax
        self.penalty = penalty
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.tol = tol
        self.model_options = model_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the penalty, and fit the model with it.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The features.
        y : Surv or structured array
            The outcomes. A scikit-survival array is accepted.
        sample_weight : array_like, optional
            The rows' weights.
        groups : array_like, optional
            Rows of one group stay in one fold.

        Returns
        -------
        self
        """
        model = self._build(X, y, sample_weight)
        names = inspect.signature(model.fit_cv).parameters.keys() - {"groups", "start_params"}
        groups = None if groups is None else as_series(groups, "groups").array
        self.cv_ = model.fit_cv(groups=groups, **{name: getattr(self, name) for name in names})
        self.alpha_, self.L1_wt_ = self.cv_.alpha, self.cv_.L1_wt
        return self._keep(self.cv_.best)
