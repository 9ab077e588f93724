"""The result of an unpenalised fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self, cast

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from parasurv.core.family import Model
from parasurv.data.dataset import Inputs
from parasurv.distributions.baseline import BaselineErrors
from parasurv.inference import wald
from parasurv.inference.diagnostics import Diagnostics
from parasurv.inference.fit import Inference
from parasurv.inference.nesting import ratio_test
from parasurv.prediction.intervals import Intervals
from parasurv.prediction.margins import marginal_effects
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request, taking_designs
from parasurv.reports.summary import Summary, counted
from parasurv.reports.tables import fit_summary
from parasurv.results import storage
from parasurv.results.fitted import FittedResults, estimate_state, restored_estimate
from parasurv.results.intervals import PredictionResults
from parasurv.results.margins import MarginalEffects
from parasurv.runtime.errors import UnsupportedError, check_choice
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("SurvivalResults")
class SurvivalResults(FittedResults, LikelihoodModelResults):
    """An unpenalised fit, as `fit` returns it.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The estimates, their standard errors, z statistics and two-sided p-values.
    cov_type : str
        "nonrobust", "HC0" or "cluster".
    """

    # What statsmodels' summary_col prints below the table. Some versions sort it, so it is sorted.
    default_model_infos: ClassVar[dict[str, Any]] = {
        "Events": lambda result: f"{result.n_events:d}",
        "Log-likelihood": lambda result: "" if np.isnan(result.llf) else f"{result.llf:.2f}",
        "N": lambda result: f"{result.nobs:d}",
    }
    load = staticmethod(storage.load)

    def __init__(self, fit: Inference, model: Model | None = None) -> None:
        super().__init__(fit.estimate, model)
        self._fit = fit
        self.scale, self.cov_type = 1.0, fit.cov_type
        self.df_model = fit.df_model
        self.df_resid = self.nobs - fit.n_params

    def _state(self, with_rows: bool) -> dict[str, object]:
        fit, is_last_chance = self._fit, self._estimate.spec.has_rows and not with_rows
        plain = "cov cov_type n_clusters llnull is_refit correction omitted llf_without"
        return {
            **estimate_state(fit.estimate, with_rows),
            **{name: getattr(fit, name) for name in plain.split()},
            "clusters": fit.clusters if with_rows else None,
            "baseline_errors": fit.baseline_errors if is_last_chance else fit.stored_errors,
        }

    @classmethod
    def _restore(cls, baseline_errors: BaselineErrors | None, llnull: float, **state: Any) -> Self:
        estimate = restored_estimate(state)
        return cls(
            Inference(estimate, stored_errors=baseline_errors, stored_llnull=llnull, **state)
        )

    @property
    def _inference(self) -> Inference:
        return self._fit

    def initialize(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse: other parameters would not match the covariance and the likelihood."""
        raise UnsupportedError(
            "A fit cannot be given other parameters. Use model.predict(params, ...), or "
            "from_params."
        )

    @property
    def use_t(self) -> bool:
        """False: tests and intervals use the normal distribution."""
        return False

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value:
            raise UnsupportedError(
                "use_t cannot be set: pvalues and conf_int use the normal distribution. For one "
                "test, pass use_t=True to t_test."
            )

    def remove_data(self) -> None:
        """Let go of the training rows, as saving and loading would."""
        state = self._state(with_rows=False) | {"model": self._estimate.spec.without_rows()}
        self.__dict__ = dict(vars(self._restore(**cast(dict[str, Any], state))))

    @property
    def normalized_cov_params(self) -> Array:
        """The covariance of the estimates, as an array."""
        return self._fit.cov

    @normalized_cov_params.setter
    def normalized_cov_params(self, cov: Array) -> None:
        self._fit = replace(self._fit, cov=cov)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of the model without covariates."""
        return self._fit.llnull

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._fit.criterion("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion; n is the sum of the weights, or for Cox the weighted events."""
        return self._fit.criterion("bic")

    @property
    def bse(self) -> pd.Series:
        """The standard errors, with NaN for an omitted column."""
        return pd.Series(self._fit.bse, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the z statistics."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper ones in column 1.
        """
        return pd.DataFrame(self._fit.limits(alpha), self.params.index)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        *,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Give the covariance of the estimates, of some of them, or of linear combinations.

        Parameters
        ----------
        r_matrix : array_like, optional
            A row for each combination and a column for each parameter.
        column : str, int or list, optional
            The names or positions of the parameters.
        scale, cov_p, other
            As in statsmodels: a factor, another covariance, and combinations on the right.

        Returns
        -------
        DataFrame, ndarray or float
            A DataFrame for all parameters, or for a list of names.
        """
        return wald.covariance_of(self._fit, r_matrix, column, scale, cov_p, other)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses on its own.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Hypotheses on the names in `params`, such as ``"age = 0, sex = 0"``; a matrix R
            for Rθ = 0; or a pair (R, q) for Rθ = q. A labelled Series or frame is matched by
            name, and a parameter that it leaves out gets 0.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use Student's t in place of the normal distribution. It has `df_resid` degrees of
            freedom, or G − 1 with G clusters.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.separate_tests(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        use_f : bool, optional
            Give an F test in place of the chi-squared test.
        scalar : bool
            Give the statistic as a number, not as an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.joint_test(self._fit, r_matrix, cov_p, use_f, scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """Give `wald_test` as an F test.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def t_test_pairwise(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse: write the comparisons out for `t_test`."""
        raise UnsupportedError(
            "t_test_pairwise is not available. Write the comparisons out, as in "
            "t_test('g[T.b] = g[T.c]'), or test a whole factor with wald_test_terms."
        )

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> WaldTestResults:
        """Test each term of the formula; a factor is one term.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one column.
        scalar : bool
            Accepted as in statsmodels. The statistics are always plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``.
        """
        return wald.term_tests(self._fit, skip_single)

    def compare_lr_test(self, restricted: "SurvivalResults") -> tuple[float, float, int]:
        """Test this fit against a smaller one that is nested in it.

        Parameters
        ----------
        restricted : SurvivalResults
            An unpenalised fit to the same rows, with fewer parameters. There is a warning if its
            family or its columns are seen not to be a special case of this one's.

        Returns
        -------
        statistic, pvalue, df : float, float, int
            The likelihood-ratio test. One θ or one cure fraction is tested against the boundary's
            mixture; mass points and covariates on the cure give the p-value NaN, with a warning.
        """
        if not isinstance(restricted, SurvivalResults):
            raise UnsupportedError("compare_lr_test needs two unpenalised fits. Use fit or refit.")
        return ratio_test(self._fit, restricted._fit)

    def test_ph(self) -> pd.DataFrame:
        """Test a Cox model's proportional hazards, as R's ``cox.zph`` does.

        It is the score test for coefficients that drift with one minus the Kaplan-Meier curve.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``, for each term and for ``GLOBAL``.
        """
        return Diagnostics.of(self._fit.reduced, "test_ph").test_ph()

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "linear",
        *,
        times: Any = None,
        q: Any = None,
        given: Any = None,
        average: bool = False,
        id: Any = None,
        offset: Any = None,
        strata: Any = None,
        ancillary: Any = None,
        cure: Any = None,
        frailty: Any = None,
        transform: bool = True,
    ) -> PredictionResults:
        """Predict with standard errors and intervals, by the delta method.

        Parameters
        ----------
        exog, which, times, q, given, average, id, offset, strata, ancillary, cure, frailty,
        transform
            As for `predict`.

        Returns
        -------
        PredictionResults
            Its ``summary_frame(alpha)`` has the intervals.
        """
        query = Query.of(which, times, q, given)
        estimate = self._estimate if transform else taking_designs(self._estimate)
        request = Request.of(
            estimate, Inputs(exog, offset, strata, ancillary, cure, frailty), given, id
        )
        return PredictionResults(Intervals.of(self._fit, request, query, average))

    def get_margeff(
        self, which: str = "median", *, times: float | None = None, at: str = "overall"
    ) -> MarginalEffects:
        """Give the average marginal effect of each variable on a prediction.

        A numeric variable is differentiated through all its terms. A factor's levels are each
        compared with its first.

        Parameters
        ----------
        which : {"median", "mean", "rmst", "survival", "cdf", "cif"}
            The prediction.
        times : float, optional
            The one time of "rmst", "survival", "cdf" or `FineGray`'s "cif".
        at : {"overall", "mean"}
            Average the rows' effects, or take the effect at the mean of the design's columns.

        Returns
        -------
        MarginalEffects
        """
        check_choice("which", which, ("median", "mean", "rmst", "survival", "cdf", "cif"))
        query = Query.of(which, times, None)
        target = which if times is None else f"{which} at {query.points[0]:g}"
        effects = marginal_effects(self._fit, query, at)
        return MarginalEffects(effects, target, at, self._estimate.spec.wording.title)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        table = table.assign(estimate=self.params, size=self.tvalues.abs())
        layout = self._estimate.spec.layout
        places = np.r_[layout.coefficients, layout.side]
        return table.iloc[places[self._fit.has_error[places]]]

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.
        title : str, optional
            The heading, in place of the model's name.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        return fit_summary(self._fit, alpha, title)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        sizes = [
            counted(self._fit.n_params, "parameter"),
            counted(self.nobs, "row"),
            counted(self.n_events, "event"),
        ]
        return f"<{self._estimate.spec.name} fit: {', '.join(sizes)}{state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
