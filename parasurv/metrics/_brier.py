"""The Brier score, weighted for censoring (Graf and others, 1999)."""

from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import aligned, check_finite
from parasurv.data.surv import Surv
from parasurv.data.times import as_times
from parasurv.metrics._response import check_unit, outcomes
from parasurv.metrics._weighing import Weighing, unweighted
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.types import Array


def time_average(scores: Array, times: Array) -> float:
    """Average over the range of the times, by the trapezoid rule."""
    return float(np.diff(times) @ (scores[1:] + scores[:-1]) / 2 / (times[-1] - times[0]))


def read_table(values: Any, name: str, surv: Surv, times: Array, widths: list[int]) -> Array:
    """Check some times, and read predictions with a row for each outcome."""
    table = np.asarray(values, float)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape not in [(len(surv), width) for width in widths]:
        raise InputError(
            f"{name} has shape {table.shape}, but needs {(len(surv), len(times))}: a row for each "
            "outcome and a column for each time."
        )
    is_labelled = surv._index is not None and isinstance(values, pd.Series | pd.DataFrame)
    if is_labelled and not values.index.equals(surv._index):
        table = table[aligned(pd.Series(range(len(surv)), values.index), surv._index, name)]
    check_finite(times, "times", None)
    if (times < 0).any():
        raise InputError(f"times must be at least 0, but include {times.min():g}.")
    # A table from `predict` says which times it was made for.
    if isinstance(values, pd.DataFrame) and values.columns.name == "time":
        labels = values.columns
        if labels.dtype.kind == "m":
            labels = pd.Index(as_times(labels, "times"))
        labels = pd.to_numeric(labels, errors="coerce")
        if not labels.hasnans and not np.allclose(labels, times, rtol=1e-6, atol=0):
            raise InputError(
                f"The columns of {name} are for the times {listed(labels)}, but times is "
                f"{listed(times)}. Pass the times that were given to predict."
            )
    check_finite(table, name, surv._index)
    return table


def brier_score(
    surv: Any, survival: Any, times: Any, *, train: Any = None, cause: Any = None
) -> Any:
    """Compute the mean squared error of predicted survival at each time.

    With G the Kaplan-Meier curve of the censoring times, an event at T weighs 1/G(T−) and a
    survivor past t weighs 1/G(t). In G an event leaves before a censoring at the same time.

    Parameters
    ----------
    surv : Surv or structured array
        The right-censored outcomes.
    survival : array_like
        The predicted chance of surviving, with a row for each outcome and a column for each time.
    times : float or array_like
        The times of the columns. Durations are read as days.
    train : Surv or structured array, optional
        The outcomes from which the censoring curve is estimated. The default is `surv`.
    cause : label, optional
        With competing risks, the cause to score. `survival` then holds its predicted cumulative
        incidence, and a row that failed from another cause counts as known not to have this one.

    Returns
    -------
    float or ndarray
        One score for each time; lower is better.
    """
    surv, train = outcomes(surv, train, cause, "The Brier score")
    check_unit(surv, times, "times")
    grid = np.atleast_1d(as_times(times, "times"))
    table = read_table(survival, "survival", surv, grid, [len(grid)])
    if table.min() < 0 or table.max() > 1:
        raise InputError("survival must hold probabilities, as predict(which='survival') gives.")
    if cause is not None:
        rises = np.diff(table[:, np.argsort(grid)])
        if rises.max(initial=0.0) <= 0 and rises.min(initial=0.0) < -1e-9:
            raise InputError(
                "With cause=, survival must hold the cumulative incidence, as predict(which='cif') "
                "gives, but these curves fall with time."
            )
        table = 1 - table
    scores = Weighing.of(unweighted(surv), unweighted(train), grid).brier(table.T)
    return scores if np.ndim(times) else float(scores[0])


def integrated_brier_score(
    surv: Any, survival: Any, times: Any, *, train: Any = None, cause: Any = None
) -> float:
    """Average the Brier score over the range of `times`, by the trapezoid rule.

    Parameters
    ----------
    surv, survival, train, cause
        As for `brier_score`.
    times : array_like
        At least two times, in increasing order.

    Returns
    -------
    float
        The mean score; lower is better.
    """
    grid = as_times(times, "times")
    if grid.size < 2 or not (np.diff(grid) > 0).all():
        raise InputError("times must hold at least two times, in increasing order.")
    return time_average(brier_score(surv, survival, grid, train=train, cause=cause), grid)
