"""The errors, intervals and Wald tests of every result that has a covariance."""

from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from parasurv.inference import wald
from parasurv.inference.normal import Normal
from parasurv.runtime.errors import UnsupportedError


class WaldTests:
    """The front of some `Normal` estimates."""

    params: pd.Series
    scale = 1.0

    @property
    def _results(self) -> Self:
        """The result itself. statsmodels' MICE looks for it under this name."""
        return self

    @property
    def _normal(self) -> Normal:
        raise NotImplementedError

    def _warn_of_wald(self, what: str) -> None:
        """Warn where the result's own p-values are not Wald's."""

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t, and not the normal distribution."""
        return bool(self._normal.df < np.inf)

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if bool(value) != self.use_t:
            raise UnsupportedError(
                "use_t cannot be changed on a result. Pass it to fit, or for one test to t_test."
            )

    @property
    def bse(self) -> pd.Series:
        """The standard errors, with NaN for an omitted column."""
        return pd.Series(self._normal.bse, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics, or with `use_t` the t statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return pd.Series(self._normal.pvalues, self.params.index)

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
        return pd.DataFrame(self._normal.limits(alpha), self.params.index)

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
        return wald.covariance_of(self._normal, r_matrix, column, scale, cov_p, other)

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
            freedom, or G − 1 with G clusters or resampled units. The default is the fit's.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        self._warn_of_wald("The p-values of t_test")
        return wald.separate_tests(self._normal, r_matrix, cov_p, use_t)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        use_f : bool, optional
            Give an F test in place of the chi-squared test. The default is the fit's `use_t`.
        scalar : bool
            Give the statistic as a number, not as an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.joint_test(self._normal, r_matrix, cov_p, use_f, scalar)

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
