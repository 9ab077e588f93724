"""The Brier score, weighted for censoring (Graf and others, 1999)."""

from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import aligned, check_finite
from parasurv.data.periods import within_periods
from parasurv.data.surv import Surv
from parasurv.data.times import as_times
from parasurv.metrics._response import ended, outcomes
from parasurv.nonparametric.curves import Curve, censoring_curve
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.types import Array
from parasurv.special.ties import merge_near_ties


def row_weights(
    stop: Array, event: Array, times: Array, censoring: Curve, is_end: Array
) -> tuple[Array, Array]:
    """Mark who is known to be alive at each time, and weigh the rows to make up for the censored.

    An event at T was seen because its row was uncensored just before, so it weighs 1/G(T−). A
    survivor past t weighs 1/G(t). At a time that `is_end` of follow-up nobody is seen past it. The
    rows censored then are the survivors, since events come first, and they weigh 1/G(t−).
    """
    stop, failed = stop[:, None], event[:, None] == 1
    alive = (stop > times) | (is_end & (stop == times) & ~failed)
    of_alive = np.where(is_end, censoring(times, "left"), censoring(times))
    chance = np.where(alive, of_alive, censoring(stop, "left"))
    return alive, np.divide(1, chance, out=np.zeros(alive.shape), where=alive | failed)


def _scores(surv: Surv, survival: Array, times: Array, train: Surv) -> Array:
    stop, seen, grid = merge_near_ties(surv.stop, train.stop, times)
    censoring = censoring_curve(seen, ended(train), np.ones(len(train)))
    own = censoring if train is surv else censoring_curve(stop, ended(surv), np.ones(len(surv)))
    for name, curve in (("surv", own), ("train", censoring)):
        if (lost := curve(grid, "left") == 0).any():
            raise InputError(
                f"No row of {name} stays uncensored up to time {times[lost].min():g}, so the Brier "
                f"score is not defined there. Use times of at most {curve.times[-1]:g}."
            )
    is_end = (censoring(grid) == 0) | (own(grid) == 0)
    alive, weights = row_weights(stop, ended(surv), grid, censoring, is_end)
    return (weights * ((alive | surv._competing[:, None]) - survival) ** 2).mean(axis=0)


def time_average(scores: Array, times: Array) -> float:
    """Average over the range of the times, by the trapezoid rule."""
    return float(np.diff(times) @ (scores[1:] + scores[:-1]) / 2 / (times[-1] - times[0]))


def _check_times(times: Array, survival: Any) -> None:
    check_finite(times, "times", None)
    if (times < 0).any():
        raise InputError(f"times must be at least 0, but include {times.min():g}.")
    # A table from `predict` says which times it was made for.
    if isinstance(survival, pd.DataFrame) and survival.columns.name == "time":
        labels = survival.columns
        if labels.dtype.kind == "m":
            labels = pd.Index(as_times(labels, "times"))
        labels = pd.to_numeric(labels, errors="coerce")
        if not labels.hasnans and not np.allclose(labels, times, rtol=1e-6, atol=0):
            raise InputError(
                f"The columns of survival are for the times {listed(labels)}, but times is "
                f"{listed(times)}. Pass the times that were given to predict."
            )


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
    grid = np.atleast_1d(as_times(times, "times"))
    table = np.asarray(survival, float)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape != (len(surv), len(grid)):
        raise InputError(
            f"survival has shape {table.shape}, but needs {(len(surv), len(grid))}: a row for each "
            "outcome and a column for each time."
        )
    if surv._index is not None and isinstance(survival, pd.Series | pd.DataFrame):
        table = table[aligned(pd.Series(range(len(surv)), survival.index), surv._index, "survival")]
    _check_times(grid, survival)
    if (unknown := within_periods(surv, grid)).any():
        warn(
            f"times has {listed(grid[unknown])}, within a period of {surv._name}. Those who fail "
            "in that period count as alive, which biases the score. Use the ends of periods."
        )
    check_finite(table, "survival", surv._index)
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
    scores = _scores(surv, table, grid, train)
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
