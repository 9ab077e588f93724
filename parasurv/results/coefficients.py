"""The table and the forest plot that every kind of fit has."""

import pandas as pd

from parasurv.reports.columns import Column
from parasurv.reports.effects import plot_column
from parasurv.reports.plots import Axes


class CoefficientTable:
    """The front of a fit's `Column`."""

    def _column(self, alpha: float) -> Column:
        raise NotImplementedError

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the estimates with their tests and intervals, as numbers.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            For each parameter ``coef``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``,
            and where the model has ratios, the covariates' ``ratio``, ``ratio_lower`` and
            ``ratio_upper``. A penalised fit has NaN for all that needs an error.
        """
        return self._column(alpha).frame

    def plot_coefficients(
        self, *, alpha: float = 0.05, top: int = 30, ratios: bool = False, ax: Axes | None = None
    ) -> Axes:
        """Draw a forest plot of the coefficients.

        Parameters
        ----------
        alpha, top, ratios, ax
            As for the `plot_coefficients` of an ordinary fit.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_column(self._column(alpha), top, ratios, ax)
