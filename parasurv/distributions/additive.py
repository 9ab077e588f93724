"""The law of an additive hazard over a baseline in steps."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from parasurv.distributions.frozen import Distribution
from parasurv.distributions.steps import StepLaw, flat
from parasurv.runtime.jit import costing, kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


class _Walk(NamedTuple):
    cumhazard: Array
    time: Array
    area: Array
    lag: Array


@stored("AdditiveLaw")
@dataclass(frozen=True)
class AdditiveLaw(StepLaw):
    """Up to each of `times` the hazard is η - `means`, where `observed`; then it adds `jumps`.

    That sum can fall, so the cumulative hazard is its running maximum (Lin and Ying, 1994).
    """

    times: Array
    jumps: Array
    means: Array
    observed: Array

    @property
    def turning_times(self) -> Array:
        is_bent = np.abs(np.diff(self.means, append=np.inf)) > 1e-12 * np.abs(self.means).max(
            initial=0.0
        )
        return self.times[
            (self.jumps > 0) | is_bent | (self.observed != np.roll(self.observed, -1))
        ]

    def window(self, given: Array, t: Array) -> tuple[Array, Array]:
        """Count the jumps up to `given` and up to `given + t`. One at time 0 lies ahead of all."""
        first = np.where(given > 0, np.searchsorted(self.times, given, "right"), 0)
        return first, np.searchsorted(self.times, given + _reaching(given, t), "right")

    def drift(self, rates: Array, given: Array, t: Array) -> Array:
        """Integrate rates, with a row for each of `times`, over each window's observed part."""
        knots = np.r_[0.0, self.times]
        rates = np.vstack([rates * self.observed[:, None], np.zeros(rates.shape[1])])
        totals = np.insert((np.diff(knots)[:, None] * rates[:-1]).cumsum(axis=0), 0, 0.0, axis=0)

        def until(end: Array) -> Array:
            end = np.minimum(end, knots[-1])
            k = np.searchsorted(self.times, end, "right")
            return totals[k] + (end - knots[k])[:, None] * rates[k]

        return until(given + t) - until(given)

    def time_observed(self, given: Array, t: Array) -> Array:
        """Give the time in each window during which anybody was at risk."""
        return self.drift(np.ones((len(self.times), 1)), given, t)[:, 0]

    def walk(
        self, eta: Array, given: Array, t: Any, h: Any, with_area: bool = False, lag: Any = np.nan
    ) -> _Walk:
        """Follow each row from `given`, where its sum lies `lag` below its running maximum.

        Without a lag, the row is first followed up to there.
        """
        shape = np.broadcast(eta, given, t, h).shape
        eta, given, t, h, lag = flat(eta, given, _reaching(given, t), h, lag)
        tables = self.times, self.jumps, self.means, self.observed
        answers = _additive_walk(*tables, eta, given, t, h, lag, with_area)
        return _Walk(*(answer.reshape(shape) for answer in answers))

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        # A table over all knots beats a walk for each of many times, if it is not much larger.
        is_many = (t.ndim, eta.ndim) == (2, 1) and len(t) > 100
        if is_many and len(self.times) <= max(8 * len(t), 2**21 / max(len(eta), 1)):
            return self._peak(eta, given + t) - self._peak(eta, np.atleast_2d(given)) * (given > 0)
        return self.walk(eta, given, t, np.inf).cumhazard

    def _peak(self, eta: Array, t: Array) -> Array:
        """Give the running maximum at a table of times since the origin."""
        knots, rates = np.r_[0.0, self.times], (eta - self.means[:, None]) * self.observed[:, None]
        rises = rates * np.diff(knots)[:, None] + self.jumps[:, None]
        none = np.zeros((1, len(eta)))
        sums = np.vstack([none, rises.cumsum(axis=0)])
        t = np.minimum(t, knots[-1])
        k = np.searchsorted(self.times, t, "right")
        rows = np.arange(len(eta))
        now = sums[k, rows] + np.vstack([rates, none])[k, rows] * (t - knots[k])
        return np.maximum(now, np.maximum.accumulate(sums)[k, rows])

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        return np.where(h == 0, 0.0, self.walk(eta, given, np.inf, h).time)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        return self.walk(eta, given, t, np.inf, with_area=True).area


def _reaching(given: Array, t: Array) -> Array:
    """Lengthen a time so that a jump at given + t lies inside, however that sum is rounded."""
    return t + np.where(given > 0, 1e-15 * (given + np.minimum(t, 1e300)), 0.0)


@stored("ResumedAdditiveLaw")
@dataclass(frozen=True, eq=False)
class ResumedAdditiveLaw(StepLaw):
    """Rows that take over from others, whose sums lie `lags` below their running maxima by then.

    The argument `eta` carries the rows' numbers.
    """

    inner: AdditiveLaw
    etas: Array
    lags: Array

    def __post_init__(self) -> None:
        vars(self)["times"] = self.inner.times

    def _walk(self, eta: Array, given: Array, t: Any, h: Any, with_area: bool = False) -> _Walk:
        rows = eta.astype(int)
        return self.inner.walk(self.etas[rows], given, t, h, with_area, self.lags[rows])

    def cumhazard(self, eta: Array, given: Array, t: Array) -> Array:
        return self._walk(eta, given, t, np.inf).cumhazard

    def inverse(self, eta: Array, given: Array, h: Array) -> Array:
        return np.where(h == 0, 0.0, self._walk(eta, given, np.inf, h).time)

    def rmst(self, eta: Array, given: Array, t: Array) -> Array:
        return self._walk(eta, given, t, np.inf, with_area=True).area


def resumed(pieces: Distribution, owners: Array, begins: Array, ends: Array) -> Distribution:
    """Give some histories' sorted rows, with the running maximum carried from each to the next."""
    laws, n = cast(list[AdditiveLaw], pieces._laws), len(pieces)
    strata = np.zeros(n, int) if pieces._strata is None else pieces._strata
    eta, ranks = np.nan_to_num(pieces._eta), np.arange(n) - np.searchsorted(owners, owners)
    lags, carried = np.zeros((2, n + 1))
    for rank in range(ranks.max(initial=-1) + 1):
        for code in np.unique(strata[ranks == rank]):
            rows = np.flatnonzero((ranks == rank) & (strata == code))
            lengths = np.fmin([pieces._given[rows], ends[rows]], ends[rows]) - begins[rows]
            found = laws[code].walk(
                eta[rows], begins[rows], lengths, np.inf, lag=carried[rows] * (rank > 0)
            )
            lags[rows], carried[rows + 1] = found.lag
    numbers = np.where(np.isnan(pieces._eta), np.nan, np.arange(n))
    return replace(pieces, _laws=[ResumedAdditiveLaw(law, eta, lags) for law in laws], _eta=numbers)


@costing(lambda times, _jumps, _means, _observed, eta, *_: 4 * len(times) * len(eta))
@kernel
def _additive_walk(
    times: Array,
    jumps: Array,
    means: Array,
    observed: Array,
    eta: Array,
    given: Array,
    t: Array,
    h: Array,
    lags: Array,
    with_area: bool,
) -> Array:
    """Follow each row until given + t: its hazard, when that reaches h, its area and its lag."""
    out = np.zeros((4, len(eta)))
    for i in range(len(eta)):
        now = total = area = 0.0
        lag = 0.0  # How far the raw sum lies below its running maximum.
        reached = np.inf
        k = 0
        if given[i] > 0 and not np.isnan(lags[i]):
            now, lag, k = given[i], lags[i], np.searchsorted(times, given[i], "right")
        for counting, end in ((False, given[i]), (True, given[i] + t[i])):
            while k < len(times) and (counting or end > 0) and reached == np.inf:
                stop = min(times[k], end)
                rate = (eta[i] - means[k]) * observed[k]
                rise = max(rate * (stop - now) - lag, 0.0)
                lag += rise - rate * (stop - now)
                jump = max(jumps[k] - lag, 0.0) if times[k] <= end else 0.0
                if counting:
                    climbing = rise / rate if rise > 0 else 0.0
                    if with_area:
                        climb = -np.expm1(-rise) / rate if rise > 0 else 0.0
                        area += np.exp(-total) * (stop - now - climbing + climb)
                    if total + rise > h[i]:
                        reached = stop - (total + rise - h[i]) / rate
                    elif total + rise + jump >= h[i]:
                        reached = stop
                    total += rise + jump
                now = stop
                if times[k] > end:
                    break
                lag = max(lag - jumps[k], 0.0)
                k += 1
            if counting:
                area += np.exp(-total) * (end - now)
            now = end
        out[0, i] = total
        out[1, i] = reached - given[i]
        out[2, i] = area
        out[3, i] = lag
    return out
