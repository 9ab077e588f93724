"""Warn of predictions that can be computed, but hardly answer what the user asks."""

import numpy as np
import pandas as pd

from parasurv.core.cautions import warn_without_id
from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.continuing import seem_to_continue
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.distributions.frozen import Distribution
from parasurv.prediction.history import History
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
    if spec.schema.id and spec.has_rows and rows is not None:
        data = spec.rows("An average").uncut
        if data.subjects and pd.Series(data.subjects.codes[_among(data, rows)]).duplicated().any():
            warn(
                "The average counts a subject once for each of its rows, since exog does not show "
                "whose they are, or when they start. Leave out exog, or pass one row for each."
            )
    if not spec.seems_cut:
        return
    if rows is not None:
        data = spec.rows("An average").uncut
        data = data.take(_among(data, rows))
        if not seem_to_continue(data.surv, data.weights, data.labels):
            return
    warn_without_id(spec, "the average counts a subject once for each of its rows")


def warn_of_short(history: History, query: Query) -> None:
    """Warn of an average over histories that end before the times that it is asked about."""
    if query.which in CURVES and (is_short := history.stop_before(query.points.max())).any():
        warn(
            f"{np.count_nonzero(is_short):,} of the {len(is_short):,} histories stop before time "
            f"{query.points.max():g}, and their last rows are taken to hold for good. If an "
            "outcome ended them, the average is biased: give each a path that covers all the times."
        )


def warn_of_last_period(spec: Specification, lifetimes: Distribution, share: float) -> None:
    """Warn where it takes longer than `_t` is followed for a share of the rows to fail."""
    end = spec.sample.last_time
    failed = lifetimes.cdf(np.fmax(end - lifetimes._given, 0.0))
    if count := np.count_nonzero(failed < share):
        warn(
            f"For {count:,} rows the answer reaches past the last observed period, {end:g}, and "
            "the terms in _t are held at their values there. Curves at given times follow _t on."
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
