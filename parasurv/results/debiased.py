"""The result of `fit_debiased`."""

from typing import Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from parasurv.core.family import Model
from parasurv.inference import wald
from parasurv.inference.debiased import Debiased
from parasurv.inference.normal import Normal
from parasurv.reports.columns import Column, debiased_column
from parasurv.reports.debiased import debiased_summary
from parasurv.reports.summary import Summary, counted
from parasurv.results.coefficients import CoefficientTable
from parasurv.results.storage import Savable
from parasurv.results.wald import WaldTests
from parasurv.runtime.state import stored


@stored("DebiasedResults")
class DebiasedResults(Savable, WaldTests, CoefficientTable):
    """The effects of some columns, with errors that allow for the choice among the others.

    It makes no predictions, since the controls' own coefficients are not valid estimates.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Those of the focus.
    controls : list of str
        The other columns that a lasso kept, for the outcome or for the focus.
    converged : bool
        Whether the final fit reached a finite optimum.
    nobs, n_subjects, n_events : int
        The numbers of rows and of events.
    cov_type : str
        The kind of covariance.
    """

    def __init__(self, fit: Debiased, model: Model | None = None) -> None:
        self._fit, self.model = fit, model or fit.spec.model()
        self.params = pd.Series(fit.normal.params, fit.normal.index, copy=True)
        self.controls, self.converged, self.cov_type = fit.controls, not fit.trouble, fit.cov_type
        self.nobs, self.n_events = fit.spec.sample.n_rows, fit.spec.sample.n_events
        self.n_subjects = fit.spec.sample.n_units

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {"fit": self._fit}

    @classmethod
    def _restore(cls, fit: Debiased) -> Self:
        return cls(fit)

    @property
    def _normal(self) -> Normal:
        return self._fit.normal

    def _column(self, alpha: float) -> Column:
        return debiased_column(self._fit, alpha)

    def wald_test_terms(self, skip_single: bool = False) -> WaldTestResults:
        """Test each term of the focus; a factor is one term.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one column.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms = np.array(self._fit.spec.schema.terms, object)[self._fit.focus]
        places = {term: np.flatnonzero(terms == term) for term in terms}
        return wald.term_tests(self._normal, places, skip_single)

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Summarise the effects, the controls that were kept, and what was assumed.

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
        return debiased_summary(self._fit, alpha, title)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self.params), 'effect')}, {counted(len(self.controls), 'control')}"
        state = "" if self.converged else ", NOT converged"
        return f"<{self._fit.spec.name} debiased fit: {sizes}{state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
