"""The result of an unpenalised fit of `CompetingRisks`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from scipy import special
from statsmodels.stats.contrast import WaldTestResults

from parasurv.core.family import Model
from parasurv.data.causes import Causes
from parasurv.formula.variations import held_variables
from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.inference.joint import JointFit
from parasurv.inference.nesting import ratio_test, why_other_likelihoods
from parasurv.inference.normal import Normal
from parasurv.inference.wald import as_term_tests
from parasurv.prediction.intervals import Intervals
from parasurv.prediction.margins import Margins, marginal_effects
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request
from parasurv.reports.causes import combined, in_common_columns
from parasurv.reports.columns import prefixed
from parasurv.reports.fits import covariance_facts
from parasurv.reports.summary import Summary
from parasurv.results.causes import CauseResults
from parasurv.results.effects import Effects
from parasurv.results.intervals import PredictionResults
from parasurv.results.margins import MarginalEffects
from parasurv.results.unpenalised import SurvivalResults
from parasurv.results.wald import WaldTests
from parasurv.runtime.errors import InputError, UnsupportedError, concerning
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("CompetingRisksResults")
class CompetingRisksResults(CauseResults[SurvivalResults], WaldTests, Effects):
    """An unpenalised fit of all causes. ``res[cause]`` is one cause's ordinary result.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Those of all causes, under names such as ``relapse:age``, which the tests take too.
    llnull, aic, bic : float
        The sums of the causes' own.
    cov_type : str
        The plain covariance is block-diagonal. The others have the blocks between causes.
    """

    _joint: JointFit

    def __init__(
        self,
        model: Model,
        causes: Causes,
        parts: Sequence[SurvivalResults],
        cov: Array | None = None,
        between: Array | None = None,
    ) -> None:
        super().__init__(model, causes, parts)
        labels, fits = causes.labels, [part._fit for part in parts]
        self._joint = (
            JointFit.of(labels, fits) if cov is None else JointFit(labels, fits, cov, between)
        )
        self.cov_type = fits[0].cov_type
        self.llnull, self.aic, self.bic, self.df_model = (
            sum(getattr(part, name) for part in parts)
            for name in ("llnull", "aic", "bic", "df_model")
        )
        self.df_resid = self.n_subjects - sum(fit.n_params for fit in fits)

    def _state(self, with_rows: bool) -> dict[str, object]:
        return super()._state(with_rows) | {
            "cov": self._joint.cov,
            "between": self._joint.errors.between,
        }

    @property
    def _normal(self) -> Normal:
        return self._joint.normal

    def conf_int(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Give confidence intervals for the parameters of all causes.

        Parameters
        ----------
        alpha, method
            As for one cause's `conf_int`.

        Returns
        -------
        DataFrame
        """
        limits = pd.concat(part.conf_int(alpha, method=method) for part in self._parts)
        return limits.set_axis(self.params.index)

    def wald_test_terms(self, skip_single: bool = False) -> WaldTestResults:
        """Test each term of the formula in each cause.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one column.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        tables = [prefixed(self[c].wald_test_terms(skip_single).table, c) for c in self]
        return as_term_tests(pd.concat(tables))

    def compare_lr_test(self, restricted: "CompetingRisksResults") -> tuple[float, float, int]:
        """Test this fit against a smaller one that is nested in it.

        Parameters
        ----------
        restricted : CompetingRisksResults
            A fit to the same rows and causes, with fewer parameters.

        Returns
        -------
        statistic, pvalue, df : float, float, int
        """
        if not isinstance(restricted, CompetingRisksResults) or restricted.causes != self.causes:
            raise InputError("compare_lr_test needs two unpenalised fits of the same causes.")
        statistic, df = 0.0, 0
        for cause, large, small in zip(self, self._joint.fits, restricted._joint.fits):
            specs = large.estimate.spec, small.estimate.spec
            if specs[0].family.mixings != specs[1].family.mixings:
                raise UnsupportedError(
                    "A frailty or a cure fraction is tested at a boundary, so one cause at a time. "
                    "Use res[cause].compare_lr_test."
                )
            is_alike = specs[0].names.equals(specs[1].names) and not why_other_likelihoods(*specs)
            if (
                is_alike
                and specs[0].has_strata_of(specs[1])
                and abs(large.estimate.llf - small.estimate.llf) < 1e-6
            ):
                continue
            with concerning(f"Cause {cause!r}"):
                of_cause, _, count = ratio_test(large, small)
            statistic, df = statistic + of_cause, df + count
        if not df:
            raise InputError("The restricted fit must have fewer parameters than this one.")
        return statistic, float(special.chdtrc(df, statistic)), df

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "cif",
        *,
        times: Any = None,
        cause: Any = None,
        given: Any = None,
        average: bool = False,
        **further: Any,
    ) -> PredictionResults:
        """Predict with standard errors and intervals, which allow for the errors of every cause.

        Parameters
        ----------
        exog, which, times, cause, given, average, **further
            As for `predict`.

        Returns
        -------
        PredictionResults
            Its ``summary_frame(alpha)`` has the intervals.
        """
        query = self._read(which, times, cause)
        request = self._request(exog, given, further)
        return PredictionResults(Intervals.of(self._joint.errors, request, query, average))

    def get_margeff(
        self,
        which: str = "cif",
        *,
        times: Any = None,
        cause: Any = None,
        at: str = "overall",
        method: str = "dydx",
        dummy: bool = False,
        atexog: dict[Any, Any] | None = None,
        exog: Any = None,
        **further: Any,
    ) -> MarginalEffects:
        """Give each variable's average effect on an incidence, through the hazards of all causes.

        Parameters
        ----------
        which, cause
            As for `predict`.
        times : float
            The one time.
        at, method, dummy, atexog, exog, **further
            As for one cause's `get_margeff`.

        Returns
        -------
        MarginalEffects
        """
        query = self._read(which, times, cause)
        margins = Margins(at, method, dummy, atexog)
        request = self._request(exog, None, further)
        effects = marginal_effects(self._joint.fits, self._joint.errors, request, query, margins)
        target = which if query.cause is None else f"cif of {self.causes[query.cause]}"
        target = f"{target} at {query.points[0]:g}"
        return MarginalEffects(
            effects,
            target,
            margins,
            "competing risks",
            self._column(0.05),
            held_variables(self._estimates[0].spec.schema),
        )

    @property
    def _fits(self) -> list[Inference]:
        return self._joint.fits

    def _effect_basis(self, exog: Any, id: Any) -> tuple[Request, Errors]:
        return self._request(exog, None, {"id": id}), self._joint.errors

    def _aimed(self, query: Query, cause: object) -> tuple[Query, str]:
        if query.which == "cif":
            place = self._place(cause)
            return replace(query, is_joint=True, cause=place), f" of {self.causes[place]}"
        if cause is not None:
            raise InputError(
                f"which={query.which!r} is about the first exit of any kind. For one cause, use "
                "which='cif'."
            )
        for estimate in self._estimates:
            estimate.spec.require(query.which)
        return replace(query, is_joint=True), ", all causes"

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Summarise the fits of all causes in one table.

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
        parts = [part.summary(alpha=alpha) for part in self._parts]
        in_common_columns(parts, [part.conf_int(alpha) for part in self._parts], alpha)
        facts = covariance_facts(self._joint.fits[0])
        if all(criteria := {estimate.spec.wording.criterion for estimate in self._estimates}):
            name = "Sum of log-likelihoods" if len(criteria) > 1 else str(criteria.pop())
            facts |= {name: f"{self.llf:.2f}", "AIC": f"{self.aic:.2f}", "BIC": f"{self.bic:.2f}"}
        return combined(self._causes, self._estimates, parts, facts, title)

    def _repr_html_(self) -> str:
        return self.summary().as_html()
