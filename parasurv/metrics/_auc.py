"""The cumulative/dynamic area under the ROC curve."""

from typing import Any

import numpy as np

from parasurv.data.times import as_times
from parasurv.metrics._brier import read_table
from parasurv.metrics._response import check_unit, outcomes
from parasurv.metrics._weighing import Weighing, unweighted
from parasurv.runtime.errors import InputError, listed


def auc(surv: Any, risk: Any, times: Any, *, train: Any = None, cause: Any = None) -> Any:
    """Compute how well a risk tells those who have failed by a time from those who have not.

    It is the share of such pairs in which the failure has the higher risk, with ties counting a
    half. Rows are weighted as in `brier_score`. Each time takes O(n log n) at most.

    Parameters
    ----------
    surv : Surv or structured array
        The right-censored outcomes.
    risk : array_like
        Higher means earlier failure: one score for each outcome, or a column for each time.
    times : float or array_like
        The times. Durations are read as days.
    train : Surv or structured array, optional
        The outcomes from which the censoring curve is estimated. The default is `surv`.
    cause : label, optional
        With competing risks, the cause whose `risk` is given. A row that failed from another cause
        counts among those who have not failed.

    Returns
    -------
    float or ndarray
        One score for each time: 0.5 for chance and 1 for a perfect order.
    """
    surv, train = outcomes(surv, train, cause, "The AUC")
    check_unit(surv, times, "times")
    grid = np.atleast_1d(as_times(times, "times"))
    table = read_table(risk, "risk", surv, grid, [1, len(grid)])
    scores = Weighing.of(unweighted(surv), unweighted(train), grid).auc(table.T)
    if np.isnan(scores).any():
        raise InputError(
            f"There is no AUC at the time {listed(grid[np.isnan(scores)])}: it needs a row that "
            "has failed by then, and one that has not. Use times inside the follow-up."
        )
    return scores if np.ndim(times) else float(scores[0])
