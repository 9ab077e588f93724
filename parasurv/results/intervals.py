"""Predictions with their standard errors and intervals."""

from typing import Any

import pandas as pd

from parasurv.prediction.intervals import Intervals
from parasurv.results.old_pickles import old_intervals
from parasurv.runtime.state import Portable, stored


@stored("PredictionResults")
class PredictionResults(Portable):
    """Predictions with their standard errors, as `get_prediction` returns them.

    Attributes
    ----------
    predicted, se : DataFrame, Series or float
        Shaped as the answer of `predict`.
    """

    def __init__(self, intervals: Intervals) -> None:
        self._intervals = intervals
        tables = intervals.tables()
        self.predicted, self.se = (intervals.query.shape(part, intervals.index) for part in tables)

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {"intervals": self._intervals}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read a pickle of 0.1 or 0.2, which held the objects that had worked out the errors."""
        vars(self).update(vars(PredictionResults(old_intervals(state))))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the predictions with confidence intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The columns are ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``. A list of times
            or fractions adds an inner level to the rows' index.
        """
        return self._intervals.frame(alpha)

    def __repr__(self) -> str:
        return f"<PredictionResults: {self._intervals.query.which}; see summary_frame()>"

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(max_rows=20, show_dimensions="truncate")
