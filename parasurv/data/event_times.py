"""Where the events lie in time, in data that may come in partitions."""

import numpy as np

from parasurv.data.dataset import Partitions, SurvivalData
from parasurv.data.surv import SLIVER
from parasurv.runtime.types import Array


def event_quantiles(data: Partitions, fractions: Array, log: bool = False) -> Array:
    """Give quantiles of the event times, counting each row as often as its weight says.

    They interpolate as NumPy and R do, on the log scale if `log`. Weights that are not whole
    numbers count as shares of the rows.
    """
    counts, totals, wholes = zip(*data.map(_event_weights))
    unit = 1.0 if all(wholes) else sum(totals) / sum(counts)
    places = fractions * (round(sum(totals) / unit) - 1)
    ranks = np.r_[np.floor(places), np.ceil(places)] + 0.5
    found = _times_reaching(data, ranks * unit)
    low, high = (np.log(found) if log else found).reshape(2, -1)
    return low + (places - np.floor(places)) * (high - low)


def _times_reaching(data: Partitions, targets: Array) -> Array:
    """Give the event times at which the events' cumulative weight reaches each target."""
    if isinstance(data, SurvivalData):
        times, cumulative = _sorted_events(data)
        return times[np.searchsorted(cumulative, targets) - 1]
    # No time leaves its partition. Positive floats sort as their bits do, so each round weighs
    # the events below 512 bounds, and fixes the next nine bits.
    bits = np.zeros(len(targets), np.int64)
    for shift in range(54, -1, -9):
        bounds = bits[:, None] + (np.arange(512) << shift)
        below = np.sum(data.map(_weight_below, bounds), axis=0)
        last_short = (below < targets[:, None]).sum(axis=1) - 1
        bits = bounds[np.arange(len(targets)), last_short]
    return bits.view(float)


def _event_weights(data: SurvivalData) -> tuple[int, float, bool]:
    weights = data.weights[data.surv.event == 1]
    return int(np.count_nonzero(weights)), weights.sum(), bool((weights % 1 == 0).all())


def _sorted_events(data: SurvivalData) -> tuple[Array, Array]:
    events = np.flatnonzero(data.surv.event == 1)
    events = events[np.argsort(data.surv._times[events])]
    return data.surv._times[events], np.r_[0.0, np.cumsum(data.weights[events])]


def _weight_below(data: SurvivalData, bounds: Array) -> Array:
    times, cumulative = _sorted_events(data)
    return cumulative[np.searchsorted(times.view(np.int64), bounds)]


def events_between(data: Partitions, breaks: Array, n_strata: int) -> Array:
    """Count, for each stratum and each piece (a, b], the events that may lie in it."""
    return np.sum(data.map(_events_between, breaks, n_strata), axis=0)


def _events_between(data: SurvivalData, breaks: Array, n_strata: int) -> Array:
    events = (data.surv.event == 1) & (data.weights > 0)
    surv = data.surv[events]._as_intervals()
    sliver = SLIVER * (data.surv._width or 0.0)
    strata = np.zeros(len(surv), int) if data.strata is None else data.strata[events]
    last = np.searchsorted(breaks + sliver, surv.stop if surv.upper is None else surv.upper)
    first = np.where(surv._inexact, np.searchsorted(breaks - sliver, surv.stop, "right"), last)
    changes = np.zeros((n_strata, len(breaks) + 2))
    np.add.at(changes, (strata, np.minimum(first, last)), 1)
    np.add.at(changes, (strata, last + 1), -1)
    return changes.cumsum(axis=1)[:, :-1]
