"""Score predictions for new rows, and compare them with what was observed."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from parasurv.data.moments import weighted_quantiles
from parasurv.data.periods import at_ends_of_periods
from parasurv.data.subjects import landmark
from parasurv.data.surv import Surv
from parasurv.data.times import as_times
from parasurv.distributions.nonparametric import curves
from parasurv.distributions.nonparametric.counts import Counts, count_curves
from parasurv.metrics._brier import time_average
from parasurv.metrics._concordance import ROUNDING, Pairs, uno_pairs
from parasurv.metrics._weighing import Weighing, Weighted
from parasurv.prediction.trial import Trial
from parasurv.runtime.errors import InputError, check_choice, check_count, warn
from parasurv.runtime.types import Array

_TIMES = 50


def _training(trial: Trial, ends: Array | None, censoring: str) -> Weighted:
    """Give the rows from which the censoring curve comes."""
    check_choice("censoring", censoring, ("training", "new"))
    if censoring == "new" or trial.given.ndim:  # The training rows have no such times.
        return trial.surv, trial.weights
    if trial.spec.has_rows:
        data = trial.spec.rows("The censoring curve").uncut
        surv = data.surv if ends is None else data.surv._with_event(ends)
        is_followed = trial.request.is_conditional or not trial.spec.sample.n_late
        if is_followed and not surv._inexact.any() and not trial.spec.seems_cut:
            rows, surv = landmark(surv, data.subjects, trial.given)
            if (weights := data.weights[rows]).any():
                return surv[weights > 0], weights[weights > 0]
    why = "have delayed entry or intervals" if trial.spec.has_rows else "are not at hand"
    warn(
        f"The training rows {why}, so the censoring weights come from the new rows. Pass "
        "censoring='new' to ask for that."
    )
    return trial.surv, trial.weights


def _times(trial: Trial, train: Surv, given: object) -> Array:
    """Sort the given times, or spread some over the new events and inside both follow-ups."""
    if given is not None:
        trial.spec.check_unit(given, "times")
        return np.unique(as_times(given, "times"))
    surv = trial.surv
    failed = surv.event == 1
    first, last = weighted_quantiles(surv.stop[failed], trial.weights[failed], np.array([0.1, 0.9]))
    end = min(surv.stop.max(), train.stop.max(), trial.spec.sample.last_time - trial.given.min())
    last = min(last, surv.stop[surv.stop < end].max(initial=0.0))
    times = at_ends_of_periods(surv, np.unique(np.linspace(min(first, last), last, _TIMES)))
    return times[times <= end]


def _check_alike(weighing: Weighing, n_training: int) -> None:
    """The weights average 1 if the new rows are censored as the training rows were."""
    mean, square = weighing.moments(len(weighing.times) - 1)
    variance = max(square - mean**2, square / mean - 1) if mean else 0.0
    se = np.sqrt(max(variance, 0.0) * (1 / len(weighing.stop) + 1 / n_training))
    if abs(mean - 1) > max(0.05, 4 * se):
        warn(
            f"The new rows are censored {'sooner' if mean < 1 else 'later'} than the training "
            f"rows, whose weights stand for {mean:.0%} of them at time {weighing.times[-1]:g}. "
            "That biases all scores but Harrell's concordance. Pass censoring='new'."
        )


def scores(
    trial: Trial,
    times: object,
    hazards: Callable[[Array], Array],
    censoring: str,
    ends: Array | None = None,
) -> pd.Series:
    """Score the subjects' -log(1 - F) at the times, and their risk, or else that at the last time.

    `ends` marks the training rows that failed from any cause, where the model knows only one.
    """
    surv = trial.surv
    weights = trial.weights
    train = _training(trial, ends, censoring)
    grid = _times(trial, train[0], times)
    table = hazards(grid)
    weighing = Weighing.of((surv, weights), train, grid)
    if train[0] is not surv:
        _check_alike(weighing, len(train[0]))
    errors = weighing.brier(np.exp(-table))
    areas = weighing.auc(table)
    if np.isnan(areas).all():
        raise InputError(
            "At these times no row has failed yet, or none is left. Use times between "
            f"{surv.stop[surv.event == 1].min():g} and {surv.stop.max():g}."
        )
    risk = table[-1] if trial.risk is None else trial.risk
    sums = [pairs.weigh(risk, ROUNDING) for pairs in uno_pairs((surv, weights), train, None)]
    agreeing, total = np.sum(sums, axis=0)
    found = {
        "concordance": Pairs(surv, weights, trial.strata, weights).of_predictor(risk),
        "concordance_ipcw": agreeing / total if total else np.nan,
        "integrated_brier_score": time_average(errors, grid) if len(grid) > 1 else errors[0],
        "auc": np.nanmean(areas),
    }
    return pd.Series(found, name="score")


def calibration(trial: Trial, risks: Array, time: float, bins: int, z: float) -> pd.DataFrame:
    """Group the rows by predicted risk, and estimate each group's risk without a model."""
    surv, weights = trial.surv, trial.weights
    if time > surv.stop.max():
        raise InputError(f"time is past the last observed one, {surv.stop.max():g}.")
    edges = weighted_quantiles(
        risks, weights, np.linspace(0, 1, check_count("bins", bins) + 1)[1:-1]
    )
    groups = np.unique(np.searchsorted(edges, risks), return_inverse=True)[1]
    counts = count_curves(None, surv.stop, surv.event + 2 * surv._competing, weights, groups, 2)
    observed = [_observed(group, time, z) for group in counts]
    table = pd.DataFrame(observed, columns=["observed", "lower", "upper"])
    return table.assign(
        predicted=np.bincount(groups, weights * risks) / np.bincount(groups, weights)
    )


def _observed(counts: Counts, time: float, z: float) -> Array:
    """Give the first cause's incidence with its limits, or NaN if nobody was followed so far."""
    if counts.times[-1] < time and counts.censored[-1] > 0:
        return np.full(3, np.nan)
    place = [np.searchsorted(counts.times, counts.snapped(np.array(time)), "right")]
    risk = np.r_[0.0, curves.incidence(counts)[0]][place]
    se = np.r_[0.0, curves.incidence_errors(counts)[0]][place]
    return np.concatenate([risk, *curves.log_log_band(risk, se, z)])
