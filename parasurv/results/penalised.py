"""The result of a penalised fit."""

from dataclasses import replace
from typing import Any, Self

import pandas as pd

from parasurv.core.family import Model
from parasurv.fitting.selection import Selection
from parasurv.inference.fit import infer
from parasurv.reports.columns import Column, penalised_column
from parasurv.reports.fits import alpha_text, selection_summary
from parasurv.reports.summary import Summary, counted
from parasurv.results.effects import no_effect
from parasurv.results.fitted import FittedResults, estimate_state, restored_estimate
from parasurv.results.unpenalised import SurvivalResults
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.state import stored

_INFERENCE = {
    "bse",
    "compare_lr_test",
    "conf_int",
    "contrast",
    "cov_params",
    "pvalues",
    "resid_dfbeta",
    "t_test",
    "t_test_pairwise",
    "tvalues",
    "wald_test",
    "wald_test_terms",
}


@stored("RegularizedResults")
class RegularizedResults(FittedResults):
    """A penalised fit, as `fit_regularized` returns it. It has no standard errors; see `refit`.

    Attributes
    ----------
    params : Series
        The estimates, in the data's units. Zeros are exact.
    alpha : float or Series
        The strength of the penalty.
    L1_wt : float
        The share of its L1 part.
    kkt : float
        The largest violation of the optimality conditions, on the standardised scale.
    """

    _no_inference = "{} are not valid for a penalised fit. Use refit() for an unpenalised one."

    def __init__(self, fit: Selection, model: Model | None = None) -> None:
        super().__init__(replace(fit.estimate, is_selection=True), model)
        self._fit = fit
        self.alpha, self.L1_wt, self.kkt = fit.alpha, fit.L1_wt, fit.kkt

    def _state(self, with_rows: bool) -> dict[str, object]:
        penalty = {
            name: getattr(self._fit, name) for name in ("alpha", "L1_wt", "kkt", "label", "sd")
        }
        return estimate_state(self._estimate, with_rows) | penalty

    @classmethod
    def _restore(cls, **state: Any) -> Self:
        estimate = restored_estimate(state)
        return cls(Selection(estimate, **state))

    @property
    def selected(self) -> list[str]:
        """The names of the covariates whose coefficients are not zero."""
        return [self._estimate.spec.schema.names[j] for j in self._fit.support]

    def refit(
        self,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        collinear: str = "omit",
        use_t: bool = False,
    ) -> SurvivalResults:
        """Fit the selected columns without a penalty.

        Its tests and intervals do not account for the selection, and its summary says so. The
        model's `fit_debiased` gives valid ones.

        Parameters
        ----------
        cov_type, cov_kwds, collinear, use_t
            As for `fit`.

        Returns
        -------
        SurvivalResults
        """
        spec = self._estimate.spec.on_columns(self._fit.support)
        fit = infer(spec, None, cov_type, cov_kwds, collinear, use_t=use_t)
        return SurvivalResults(replace(fit, is_refit=True))

    def get_margeff(self, *args: Any, **options: Any) -> Any:
        """Refuse: marginal effects come with standard errors, which need `refit`."""
        raise UnsupportedError(self._no_inference.format("Marginal effects' standard errors"))

    effect = no_effect

    def test_ph(self, transform: str = "km") -> Any:
        """Refuse: the test needs `refit`."""
        raise UnsupportedError(self._no_inference.format("Tests"))

    def __getattr__(self, name: str) -> Any:
        if name in _INFERENCE:
            raise AttributeError(
                f"A penalised fit has no {name}. refit() gives an unpenalised one."
            )
        return object.__getattribute__(self, name)

    def _column(self, alpha: float) -> Column:
        return penalised_column(self._estimate, self._fit.label, alpha)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha)
        return table.assign(size=table["size"] * self._fit.sd[self._fit.support])

    def summary(self, *, top: int = 30, title: str | None = None) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        top : int
            List at most this many covariates: those with the largest standardised coefficients.
        title : str, optional
            The heading, in place of the model's and the penalty's names.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        return selection_summary(self._fit, top, title)

    def __repr__(self) -> str:
        fit = self._fit
        state = "" if self.converged else ", NOT converged"
        sizes = f"{len(fit.support):,} of {counted(len(fit.sd), 'covariate')}"
        return (
            f"<{fit.estimate.spec.name} {fit.label} fit: alpha {alpha_text(fit)}, {sizes}{state}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()
