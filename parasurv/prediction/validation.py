"""Tabulate the scores of a panel's fits, with their intervals and paired differences."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from parasurv.data.ties import tie_margin
from parasurv.distributions.nonparametric.censoring import CensoringWeights
from parasurv.metrics._influence import Fates, Score
from parasurv.metrics._weighing import Weighing
from parasurv.prediction.panel import Panel
from parasurv.prediction.trial import Trial
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.types import Array

_LOWEST = {"auc": 0.0, "brier": 0.0, "ipa": -np.inf}
_COLUMNS = ["estimate", "se", "ci_lower", "ci_upper", "difference", "difference_se", "pvalue"]
_FEW = 5
_ALIKE = 1e-6


def check_followed(subjects: Trial | Panel, times: Array) -> None:
    """Refuse times at which nobody is seen any more."""
    stop = subjects.surv.stop
    if (is_past := times > stop.max() + tie_margin(stop.max(), stop.mean())).any():
        raise InputError(
            f"times has {listed(times[is_past])}, but no subject is followed for more than "
            f"{stop.max():g}. Use times up to that; with given=, they count from there."
        )


def score_table(panel: Panel, times: Array) -> pd.DataFrame:
    """Give a row for each score, each of the sorted times and each fit."""
    check_followed(panel, times)
    rows = panel.surv, panel.weights
    weighing = Weighing.of(rows, rows, times)
    censoring = CensoringWeights.of(weighing.stop, panel.surv._has_any_event, panel.weights)
    shape = len(_LOWEST), len(times), len(panel.hazards)
    table, fewest = np.empty((*shape, len(_COLUMNS))), np.empty(len(times))
    for k in range(len(times)):
        fates = Fates.of(weighing, censoring, k)
        fewest[k] = fates.fewest
        by_fit = [fates.scores(hazards[k]) for hazards in panel.hazards.values()]
        table[:, k] = [_rows(panel, *pair) for pair in zip(zip(*by_fit), _LOWEST.values())]
    _warn_of_few(panel, times, fewest)
    levels = [list(_LOWEST), times, pd.Index(list(panel.hazards), tupleize_cols=False)]
    index = pd.MultiIndex(levels, np.indices(shape).reshape(3, -1), names=["score", "time", "fit"])
    return pd.DataFrame(table.reshape(len(index), -1), index, _COLUMNS)


def _rows(panel: Panel, scores: tuple[Score, ...], lowest: float) -> Array:
    """Give the columns for one score at one time, in a row for each fit."""
    estimates = np.array([score.estimate for score in scores])
    se = np.array([panel.standard_error(score.influence) for score in scores])
    # An additive model's risks may be negative, and its Brier score then above 1.
    highest = np.where(estimates > 1 + _ALIKE, np.inf, 1.0)
    lower, upper = (estimates + ndtri([[0.025], [0.975]]) * se).clip(lowest, highest)
    first, *others = scores
    difference = np.r_[np.nan, estimates[1:] - first.estimate]
    spread = np.r_[np.nan, [panel.standard_error(s.influence - first.influence) for s in others]]
    # Fits that agree but for rounding would get a p-value from the ratio of two rounding errors.
    z = difference / np.where(spread > _ALIKE * max(se[0], _ALIKE), spread, np.nan)
    return np.column_stack([estimates, se, lower, upper, difference, spread, 2 * ndtr(-np.abs(z))])


def _warn_of_few(panel: Panel, times: Array, fewest: Array) -> None:
    if (is_empty := fewest == 0).any():
        warn(
            f"At the times {listed(times[is_empty])}, no subject has had the event yet, or none is "
            "left without it. The AUC and the IPA are NaN there. Use times among the events."
        )
    if np.isnan(panel.standard_error(panel.weights)):
        warn(
            "The errors are NaN, since data has only one cluster, or weights that sum to at most "
            "1. Score more clusters, or use weights that count subjects."
        )
    elif (is_few := ~is_empty & (fewest < _FEW)).any():
        warn(
            f"At the times {listed(times[is_few])}, fewer than {_FEW} subjects have had the event, "
            "or are left without it. The intervals and p-values are not to be trusted there."
        )
