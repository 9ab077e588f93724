"""Warn of predictions that can be computed, but hardly answer what the user asks."""

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.prediction.query import CURVES, Query
from parasurv.runtime.errors import at_rows, warn
from parasurv.runtime.types import Array


def _last_times(spec: Specification, rows: NewRows) -> Array:
    """Give the last observed time of each row's stratum, or NaN for an incomplete row."""
    sample = spec.sample
    ends = np.where(rows.complete, sample.last_time, np.nan)
    if rows.strata is not None and sample.last_times is not None:
        ends[rows.complete] = sample.last_times[rows.strata]
    return ends


def beyond_the_data(spec: Specification) -> str:
    """Say what a free baseline does after the last observed time."""
    guess = "repeats the last period" if spec.sample.width else "forecasts no failures at all"
    return (
        f"{spec.name} knows nothing of the hazard from there on, and {guess}. To extrapolate, fit "
        "a parametric model such as Weibull or RoystonParmar."
    )


def warn_past_the_data(estimate: Estimate, rows: NewRows, given: Array) -> None:
    """Warn where a free baseline is asked only about times after its last observation."""
    spec = estimate.spec
    if not (spec.family.has_free_baseline and given.any()):
        return
    ends = _last_times(spec, rows)
    if (is_past := given >= ends).any():
        whose = "" if rows.strata is None else " of its stratum"
        warn(
            f"given has reached the last observed time{whose}, {ends[is_past][0]:g}, in "
            f"{at_rows(is_past, rows.index)}. {beyond_the_data(spec)}"
        )


def warn_of_horizon(estimate: Estimate, rows: NewRows, given: Array, query: Query) -> None:
    """Warn where a part of the answer lies after a free baseline's last observation."""
    spec = estimate.spec
    if not spec.family.has_free_baseline or query.which in ("linear", "peak_hazard"):
        return
    ends = _last_times(spec, rows)
    left = ends - given
    if query.which in CURVES:
        is_past = query.points.max() > left + 1e-9 * ends
    elif estimate.laws[0].is_smooth:  # Steps have no mean, and NaN for a quantile beyond them.
        failed = estimate.lifetimes(rows, given).cdf(np.fmax(left, 0.0))
        is_past = failed < (0.999 if query.which == "mean" else query.points.max())
    else:
        return
    if (is_past := is_past & (left > 0)).any():
        whose = "" if rows.strata is None else " of its stratum"
        warn(
            f"which={query.which!r} reaches past the last observed time{whose}, "
            f"{ends[is_past][0]:g}, in {at_rows(is_past, rows.index)}. {beyond_the_data(spec)}"
        )


def warn_of_spells(spec: Specification, rows: NewRows | None = None) -> None:
    """Warn of an average over the training rows, or some of them, that counts subjects again."""
    if not (isinstance(data := spec.data, SurvivalData) and data.surv.start is not None):
        return
    places = np.arange(len(data)) if rows is None else _among(data, rows)
    if _continue_each_other(data, places[data.weights[places] > 0]):
        warn(
            "These start-stop rows continue one another, so the average counts a subject once for "
            "each of its rows. To average over subjects, give predict(..., average=True) their "
            "column as id=, or one row for each, as in data.groupby('id').head(1). For a marginal "
            "effect, compare two such averages, with the variable changed in one."
        )


def _among(data: SurvivalData, rows: NewRows) -> Array:
    """Find rows among the training rows, by label and covariates. Give none if any is new."""
    labels = rows.index[rows.complete]
    if labels.equals(data.index):
        places = np.arange(len(data))
    elif data.index.is_unique and labels.nlevels == data.index.nlevels:
        places = data.index.get_indexer(labels)
    else:
        return np.arange(0)
    if (places < 0).any():
        return places[:0]
    # A what-if changes a variable, so one column that is still the same will do.
    some = slice(None, None, len(places) // 500 + 1)
    changes = abs(data.exog[places[some]] - rows.exog[some]).sum(axis=0)
    return places if not (np.size(changes) and np.all(changes)) else places[:0]


def _continue_each_other(data: SurvivalData, places: Array) -> bool:
    """Tell subjects' consecutive rows from delayed entries that meet others' exits by chance."""
    surv = data.surv[places]
    if surv.start is None or len(surv) < 2:
        return False
    if data.clusters is None:  # After an event, a row that starts there may be anybody's.
        owners = np.zeros(len(surv))
        stop = np.where(surv.event == 1, np.nan, surv.stop)
    else:
        owners, stop = data.clusters[places], surv.stop
    starts, stops = (pd.DataFrame({0: owners, 1: t}).value_counts() for t in (surv.start, stop))
    starts, stops = starts.align(stops, join="inner")
    n_linked = np.minimum(starts, stops).sum()
    n_later = np.count_nonzero(surv.start > pd.Series(surv.start).groupby(owners).transform("min"))
    # Each later row takes over from another, and few others end at those times.
    is_chained = n_linked >= max(n_later, 0.7 * stops.sum(), 3 if data.clusters is None else 1)
    # Where subjects also enter late, their rows still tend to stand together.
    n_adjacent = np.count_nonzero((stop[:-1] == surv.start[1:]) & (owners[:-1] == owners[1:]))
    by_chance = (starts * stops).sum() / len(surv) * len(np.unique(owners))
    return bool(is_chained or n_adjacent > 3 * by_chance + 5)
