"""The product-limit curve and its relatives, at the times of a `Counts`."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from parasurv.distributions.nonparametric.counts import Counts, count
from parasurv.runtime.types import Array

_AT_LEVEL = np.sqrt(np.finfo(float).eps)


@dataclass(frozen=True)
class Curve:
    """A step function that starts at `first` and has `values` from each of `times` on."""

    times: Array
    values: Array
    first: float = 1.0

    def __call__(self, t: Array, side: Literal["left", "right"] = "right") -> Array:
        """Evaluate at t, or just before it with side="left"."""
        return np.r_[self.first, self.values][np.searchsorted(self.times, t, side)]


def _product_limit(failing: Array, surviving: Array) -> Array:
    staying = np.divide(surviving, surviving + failing, np.ones(len(failing)), where=failing > 0)
    return np.cumprod(staying)


def survival(counts: Counts) -> Array:
    """Give Kaplan and Meier's chance of no event of any cause."""
    return _product_limit(counts.events, counts.surviving)


def kaplan_meier(start: Array | None, stop: Array, event: Array, weights: Array) -> Curve:
    """Estimate the survival curve."""
    counts = count(start, stop, event, weights)
    return Curve(counts.times, survival(counts))


def censoring_curve(stop: Array, event: Array, weights: Array) -> Curve:
    """Estimate G, the chance of being uncensored. At one time, events leave before censorings."""
    counts = count(None, stop, event, weights)
    return Curve(counts.times, _product_limit(counts.censored, np.append(counts.at_risk[1:], 0.0)))


def greenwood(counts: Counts) -> Array:
    """Give each time's part of the variance of log S, and 0 where S falls to 0."""
    return counts.share(counts.events) / np.where(counts.surviving > 0, counts.surviving, np.inf)


def nelson_aalen(counts: Counts) -> tuple[Array, Array]:
    """Give each cause's cumulative hazard, and Aalen's standard error."""
    steps = counts.share(counts.by_cause)
    return steps.cumsum(axis=1), np.sqrt(counts.share(steps).cumsum(axis=1))


def incidence(counts: Counts) -> Array:
    """Give Aalen and Johansen's cumulative incidence of each cause."""
    before = np.r_[1.0, survival(counts)[:-1]]
    return np.minimum((before * counts.share(counts.by_cause)).cumsum(axis=1), 1.0)


def incidence_errors(counts: Counts) -> Array:
    """Give the standard errors of `incidence`, by the delta method.

    With R = F(t) - F(u), each time u ≤ t adds to the variance
    R²·d/(n(n - d)) - 2R·S(u-)·dₖ/n² + S(u-)²·dₖ(n - dₖ)/n³.
    Expanding R turns that into three running sums.
    """
    before = np.r_[1.0, survival(counts)[:-1]]
    rates = counts.share(counts.by_cause)
    rises = incidence(counts)
    square = greenwood(counts)
    cross = before * counts.share(rates)
    constant = rises**2 * square + 2 * rises * cross + before * cross * (1 - rates)
    linear = (rises * square + cross).cumsum(axis=1)
    variance = rises**2 * square.cumsum() - 2 * rises * linear + constant.cumsum(axis=1)
    return np.sqrt(variance.clip(0.0))


def log_log_band(values: Array, se: Array, z: float) -> tuple[Array, Array]:
    """Give limits for a probability that are symmetric in log(-log), and so stay within 0 and 1."""
    with np.errstate(all="ignore"):
        log = np.log(values)
        spread = -z * se / values / log
        np.exp(spread, out=spread)  # In place, since new memory costs more than the arithmetic.
        spread[(se == 0) | (values == 1)] = 1.0
        lower = log * spread
        return np.exp(lower, out=lower), np.exp(np.divide(log, spread, out=log), out=log)


def quantile(times: Array, values: Array, q: float) -> float:
    """Give the time at which steps first fall to 1 - q, or the middle of a stretch just there."""
    level = 1 - q
    reached, passed = values < level + _AT_LEVEL, values < level - _AT_LEVEL
    if not reached.any():
        return np.nan
    first = reached.argmax()
    if passed[first]:
        return float(times[first])
    leaves = np.abs(values[first:] - level) >= _AT_LEVEL
    return float(times[first] + times[first + leaves.argmax() if leaves.any() else -1]) / 2


def smoothed_hazard(counts: Counts, z: float, period: float | None) -> tuple[Array, Array]:
    """Give times, and there each cause's hazard with its limits, in an array of 3 × causes × times.

    The events near a time are divided by the time at risk near it, both under Epanechnikov's
    weights. So the hazard does not sag at the ends of follow-up, or where few have entered yet.
    Grouped events are spread evenly over the `period` that ends at their time.
    """
    times, events = counts.times, counts.events
    # Where only a handful are at risk the estimate is noise, so that part is left out.
    is_followed = counts.at_risk >= np.clip(10.0, *counts.at_risk.max() / np.array([100, 2]))
    low = 0.0 if counts.entering is None else times[max(is_followed.argmax() - 1, 0)]
    high = times[is_followed][-1]
    if not (high > low and events.any()):
        return np.empty(0), np.empty((3, len(counts.by_cause), 0))
    spread = np.sqrt(np.cov(times, aweights=events, ddof=0))
    gap = np.median(np.diff(times[events > 0], prepend=low))
    # Silverman's rule, but wide enough to bridge the gaps of rounded or rare event times.
    width = max(2.34 * min(spread, high - low) * events.sum() ** -0.2, 2 * gap, (high - low) / 50)
    edges = np.linspace(max(low - width, 0.0), high + width, 1001)
    knots = np.r_[0.0, times]
    exposure = np.diff(
        np.interp(edges, knots, np.r_[0, (np.diff(knots) * counts.at_risk).cumsum()])
    )
    if period is None:
        failures = np.array([np.histogram(times, edges, weights=c)[0] for c in counts.by_cause])
    else:
        lengths = np.minimum(np.diff(times[events > 0], prepend=low), period)
        spread_out = partial(_spread_out, edges, times[events > 0], lengths)
        failures = np.array([spread_out(part[events > 0]) for part in counts.by_cause])
        exposure -= spread_out(events[events > 0] * lengths / 2)
    grid = np.linspace(low, high, 201)
    window = (1 - (((edges[1:] + edges[:-1])[:, None] / 2 - grid) / width) ** 2).clip(0.0)
    with np.errstate(all="ignore"):
        near = failures @ window
        hazard = near / (exposure @ window)
        factor = np.exp(np.minimum(z * np.sqrt(failures @ window**2) / near, 20.0))
    return grid, np.array([hazard, hazard / factor, hazard * factor])


def _spread_out(edges: Array, ends: Array, lengths: Array, amounts: Array) -> Array:
    """Share each amount evenly over (end - length, end], and sum the shares between the edges."""
    totals = np.r_[0.0, amounts.cumsum()].repeat(2)[1:-1]
    return np.diff(np.interp(edges, np.c_[ends - lengths, ends].ravel(), totals))
