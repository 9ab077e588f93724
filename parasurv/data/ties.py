"""Treat times that differ only by rounding error as tied."""

import numpy as np

from parasurv.runtime.types import Array

_TOLERANCE = np.sqrt(np.finfo(float).eps)


def rank_times(times: Array, counted: Array | None = None) -> tuple[Array, Array, Array]:
    """Give the distinct times, each time's position among them, and an order that sorts the times.

    As in R, neighbours are tied if their gap is under 1.5e-8 of the mean distinct time. Unlike in
    R, the gap must also be under 1.5e-5 of the times themselves, so that the unit does not matter
    and times that span many orders of magnitude stay apart. Only `counted` times enter the mean.
    """
    order = np.argsort(times)
    ordered = times[order]
    opens = opens_tie(ordered, None if counted is None or counted.all() else times[counted])
    ranks = np.empty(len(times), np.int64)
    ranks[order] = np.cumsum(opens) - 1
    return ordered[opens], ranks, order


def opens_tie(ordered: Array, counted: Array | None = None) -> Array:
    """Mark the sorted times that are not tied with the one before. `counted` ones set the scale."""
    gaps = np.diff(ordered, prepend=-np.inf)
    distinct = ordered[gaps > 0] if counted is None else np.unique(counted)
    return gaps > tie_margin(ordered, distinct.mean() if len(distinct) else 0.0)


def tie_margin(times: Array, typical: float) -> Array:
    """Give the gap within which another time is tied with each of these."""
    return _TOLERANCE * np.minimum(typical, 1000 * times)


def merge_near_ties(*times: Array) -> list[Array]:
    """Give the vectors with all times that are tied, within one or between them, made equal."""
    distinct, ranks, _ = rank_times(np.concatenate(times))
    return np.split(distinct[ranks], np.cumsum([len(part) for part in times[:-1]], dtype=int))
