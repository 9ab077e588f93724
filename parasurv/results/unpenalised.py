"""The result of an unpenalised fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from parasurv.core.family import Model
from parasurv.data.dataset import Inputs
from parasurv.data.pieces import period_end
from parasurv.distributions.baseline import BaselineErrors
from parasurv.formula.variations import held_variables
from parasurv.inference import wald
from parasurv.inference.contrasts import contrast, pairwise_tests
from parasurv.inference.diagnostics import Diagnostics
from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.inference.influence import dfbeta
from parasurv.inference.nesting import ratio_test
from parasurv.inference.normal import Normal
from parasurv.prediction.intervals import Intervals
from parasurv.prediction.margins import Margins, marginal_effects
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request, reading
from parasurv.reports.columns import Column, fit_column
from parasurv.reports.fits import fit_summary
from parasurv.reports.summary import Summary, counted
from parasurv.results import storage
from parasurv.results.effects import Effects
from parasurv.results.fitted import FittedResults, estimate_state, restored_estimate
from parasurv.results.intervals import PredictionResults
from parasurv.results.margins import MarginalEffects
from parasurv.results.wald import WaldTests
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("SurvivalResults")
class SurvivalResults(FittedResults, WaldTests, Effects, LikelihoodModelResults):
    """An unpenalised fit, as `fit` returns it.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The estimates, their standard errors, z or t statistics and two-sided p-values.
    cov_type : str
        The kind of covariance, as `fit` takes it.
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
        self.cov_type = fit.cov_type
        self.df_model = fit.df_model
        self.df_resid = self.n_subjects - fit.n_params

    def _state(self, with_rows: bool) -> dict[str, object]:
        fit, is_last_chance = self._fit, self._estimate.spec.has_rows and not with_rows
        plain = "cov cov_type n_clusters llnull is_refit correction omitted llf_without is_firth"
        plain += " n_draws n_resampled draw_notes df"
        return {
            **estimate_state(fit.estimate, with_rows),
            **{name: getattr(fit, name) for name in plain.split()},
            "stored_firth": fit.firth_tests
            if is_last_chance and fit.is_firth
            else fit.stored_firth,
            "clusters": fit.clusters if with_rows else None,
            "draws": fit.draws if with_rows else None,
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
        """Schwarz's criterion; n is the subjects' total weight, or for Cox the weighted events."""
        return self._fit.criterion("bic")

    @property
    def _normal(self) -> Normal:
        return self._fit.normal

    def _warn_of_wald(self, what: str) -> None:
        self._fit.warn_of_wald(what)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values: Wald's, or with `firth` those of the penalised likelihood."""
        return pd.Series(self._fit.pvalues, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Give confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.
        method : {"wald", "profile"}, optional
            A profile interval holds the values that a likelihood-ratio test accepts, and is open
            on the side of an infinite estimate. It is the default only with ``firth=True``.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper ones in column 1.
        """
        return pd.DataFrame(self._fit.limits(alpha, method), self.params.index)

    @cached_property
    def resid_dfbeta(self) -> pd.DataFrame:
        """About how far each parameter would fall if each row were left out."""
        return dfbeta(self._fit)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a factor, with p-values corrected for their number.

        Parameters
        ----------
        term_name : str
            The factor's term, as `wald_test_terms` names it.
        method : str or list of str
            The corrections, as in statsmodels' ``multipletests``. The default is Holm and Šidák's.
        alpha : float
            The level of the corrected tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        return pairwise_tests(self._fit, term_name, method, alpha, factor_labels)

    def contrast(self, rows: Any, reference: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Give the hazard or time ratio of each row against a reference, with its interval.

        Parameters
        ----------
        rows, reference : DataFrame, dict or array_like
            As `exog` in `predict`. The reference is one row, or a partner for each row in turn.
            Where the formula has ``_t``, both need it as a column.
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            ``ratio``, ``ratio_lower`` and ``ratio_upper``. Beside them is the difference in η, as
            ``coef``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``; additive hazards
            have only that.
        """
        return contrast(
            replace(self._fit, estimate=reading(self._estimate, "linear")), rows, reference, alpha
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
        return wald.term_tests(self._normal, wald.term_places(self._estimate.spec), skip_single)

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

    def test_ph(self, transform: str = "km") -> pd.DataFrame:
        """Test a Cox model's proportional hazards, as R's ``cox.zph`` does.

        It is the score test for coefficients that drift with a function of time. With robust errors
        the weights' scale does not matter, and unequal weights make the test robust too.

        Parameters
        ----------
        transform : {"km", "rank", "log", "identity"}
            The function: one minus the Kaplan-Meier curve, the average rank among the spells' ends,
            the log, or time itself.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``, for each term and for ``GLOBAL``.
        """
        check_choice("transform", transform, ("km", "rank", "log", "identity"))
        diagnostics = Diagnostics.of(self._fit.reduced, "test_ph", transform)
        if self.cov_type != "nonrobust":
            clusters = self._fit.clusters
            units = (
                np.arange(len(diagnostics.data))
                if clusters is None
                else min(np.atleast_2d(clusters), key=np.max)
            )
            diagnostics = replace(diagnostics, units=units)
        return diagnostics.test_ph()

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
        estimate = reading(self._estimate, which, transform)
        request = Request.of(
            estimate, Inputs(exog, offset, strata, ancillary, cure, frailty), given, id
        )
        return PredictionResults(Intervals.of(self._fit.errors(which), request, query, average))

    def get_margeff(
        self,
        which: str = "median",
        *,
        times: float | None = None,
        at: str = "overall",
        method: str = "dydx",
        dummy: bool = False,
        atexog: dict[Any, Any] | None = None,
        exog: Any = None,
        id: Any = None,
        **further: Any,
    ) -> MarginalEffects:
        """Give the average marginal effect of each variable on a prediction.

        A numeric variable is differentiated through all its terms. A factor's levels are each
        compared with its first.

        Parameters
        ----------
        which : {"median", "mean", "rmst", "survival", "cdf", "cif", "hazard"}
            The prediction. With grouped times, "hazard" is the chance of leaving in the period
            that ends at `times`, for those who reach it.
        times : float, optional
            The one time of "rmst", "survival", "cdf", "hazard" or `FineGray`'s "cif".
        at : {"overall", "mean"}
            Average the rows' effects, or take the effect at the mean of the design's columns.
        method : {"dydx", "eydx", "dyex", "eyex"}
            As in statsmodels: "ey" takes the log of the prediction, and "ex" that of the variable.
            A factor has no log, so its levels are compared as before.
        dummy : bool
            Give the change from 0 to 1, not the derivative, for a number with only those values.
        atexog : dict, optional
            Values at which to hold some variables in all rows, by name or by position in `params`.
        exog, id, **further
            The rows or histories to average over, as for `predict`; by default the training
            subjects. A variable moves in all rows of a history at once.

        Returns
        -------
        MarginalEffects
        """
        check_choice("which", which, ("median", "mean", "rmst", "survival", "cdf", "cif", "hazard"))
        query = Query.of(which, times, None)
        target = which if times is None else f"{which} at {query.points[0]:g}"
        margins = Margins(at, method, dummy, atexog)
        spec = self._estimate.spec
        self._warn_of_wald("The p-values of marginal effects")
        kind = "margins of times" if which in ("median", "mean") else "margins"
        spec.require(kind, what="get_margeff" if spec.family.has_intercept else which)
        given = None
        if which == "hazard" and (width := spec.sample.width):
            given = float(period_end(query.points[0], width)) - width
            query = replace(query, which="cdf", points=query.points * 0 + width)
        request = Request.of(self._estimate, Inputs.of(exog, further), given, id)
        effects = marginal_effects([self._fit], self._fit.errors(), request, query, margins)
        return MarginalEffects(
            effects,
            target,
            margins,
            spec.wording.title,
            self._column(0.05),
            held_variables(spec.schema),
        )

    @property
    def _fits(self) -> list[Inference]:
        return [self._fit]

    def _effect_basis(self, exog: Any, id: Any) -> tuple[Request, Errors]:
        return Request.of(self._estimate, Inputs(exog), None, id), self._fit.errors()

    def _aimed(self, query: Query, cause: object) -> tuple[Query, str]:
        self._estimate.spec.require(query.which)
        own = getattr(self._estimate.spec.family, "cause", None)
        if cause is not None and cause != own:
            known = "one kind of event" if own is None else f"only the cause {own!r}"
            raise InputError(f"This model knows {known}. Leave out cause=, or fit CompetingRisks.")
        return query, "" if own is None else f" of {own}"

    def _column(self, alpha: float) -> Column:
        return fit_column(self._fit, alpha)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        table = table.assign(estimate=self.params, size=self.tvalues.abs())
        layout = self._estimate.spec.layout
        places = np.r_[layout.coefficients, layout.ancillary]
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
