"""Score tests that curves are equal: the log-rank family, and Gray's for incidences.

Each takes the curves of one stratum, and gives a score for each and the scores' covariance, or
each row's part of the scores.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parasurv.data.memory import check_fits
from parasurv.distributions.nonparametric.counts import Counts, union
from parasurv.distributions.nonparametric.curves import Curve, incidence, survival
from parasurv.distributions.nonparametric.jackknife import Members
from parasurv.runtime.types import Array

_BLOCK = 2**16


class Powers(NamedTuple):
    """Fleming and Harrington's: a time weighs S(t-)^rho · (1 - S(t-))^gamma, for the pooled S."""

    rho: float
    gamma: float

    def weights(self, before: Array) -> Array:
        """Weigh the times, given the pooled curve just before each."""
        weights = _power(before, self.rho)
        return weights * _power(1 - before, self.gamma) if self.gamma else weights


def _pooled_events(curves: list[Counts]) -> tuple[Array, Array, list[Array], list[Array]]:
    """Give all event times and their events, and each curve's places among them and events."""
    steps = [np.flatnonzero(counts.events > 0) for counts in curves]
    times, places = union([counts.times[at] for counts, at in zip(curves, steps)])
    of_curve = [counts.events[at] for counts, at in zip(curves, steps)]
    events = np.bincount(np.concatenate(places), np.concatenate(of_curve), len(times))
    return times, events, places, of_curve


def logrank(curves: list[Counts], powers: Powers) -> tuple[Array, Array]:
    """Add up the weighted differences between observed and expected events."""
    times, events, places, of_curve = _pooled_events(curves)
    expected = np.zeros(len(curves))
    covariance = np.zeros((len(curves),) * 2)
    weights = np.ones(len(times))
    level = 1.0
    size = max(_BLOCK // len(curves), 2048)
    for begin in range(0, len(times), size):  # Blocks stay in the cache.
        part = slice(begin, begin + size)
        shares = np.array([counts.at_risk_at(times[part]) for counts in curves])
        total, failing = shares.sum(axis=0), events[part]
        shares /= total
        if any(powers):
            after = level * np.cumprod((1 - failing / total).clip(0.0))
            weights[part] = powers.weights(np.r_[level, after[:-1]])
            level = after[-1]
        expected += shares @ (weights[part] * failing)
        covariance -= (shares * (weights[part] ** 2 * failing * _ties(failing, total))) @ shares.T
    np.fill_diagonal(covariance, 0.0)
    np.fill_diagonal(covariance, -covariance.sum(axis=1))  # The scores sum to 0.
    observed = np.array([weights[at] @ part for at, part in zip(places, of_curve)])
    return observed - expected, covariance


def logrank_residuals(
    curves: list[Counts], members: list[Members], powers: Powers
) -> Iterator[Array]:
    """Give, for each curve in turn, its rows' parts of all the scores of `logrank`.

    They are the score residuals of a Cox model at 0, with Breslow's ties (Lin and Wei, 1989).
    """
    times, events, _, _ = _pooled_events(curves)
    at_risk = np.array([counts.at_risk_at(times) for counts in curves]).T
    total = at_risk.sum(axis=1)
    rates = events / total
    weights = powers.weights(np.r_[1.0, np.cumprod((1 - rates).clip(0.0))][:-1])
    for own, counts, rows in zip(np.eye(len(curves)), curves, members):
        jumps = np.zeros((len(times) + 1, len(curves)))
        jumps[1:] = weights[:, None] * (own - at_risk / total[:, None])
        expected = (jumps * np.r_[0.0, rates][:, None]).cumsum(axis=0)
        pooled = np.r_[0, np.searchsorted(times, counts.times, "right")]
        entries, exits = pooled[rows.entries], pooled[rows.exits]
        observed = jumps[exits * (rows.causes > 0)]
        yield rows.weights[:, None] * (observed - (expected[exits] - expected[entries]))


def gray(curves: list[Counts], cause: int, powers: Powers) -> tuple[Array, Array]:
    """Compare the subdistribution hazards of one cause (Gray 1988, Annals of Statistics 16)."""
    times, _ = union([counts.times[counts.events > 0] for counts in curves])
    check_fits(16.0 * len(times) * len(curves), "Gray's test", "Round the times, or pool curves.")
    at_risk, of_cause, failing, before, after, risen = np.stack(
        [_on_times(counts, cause, times) for counts in curves], axis=1
    )
    # Those who would be at risk had nobody failed, and those who have not failed of this cause.
    uncensored = _ratio(at_risk, before)
    exposed = uncensored * (1 - risen)
    events, total = of_cause.sum(axis=0), uncensored.sum(axis=0)
    rises = events / total  # These are the steps of the incidence, if all curves share one.
    left = 1 - rises.cumsum()
    weights = powers.weights(np.r_[1.0, left][:-1])
    scores = (of_cause - events * _ratio(exposed, exposed.sum(axis=0))) @ weights

    # The scores move with each curve's events of this cause, at once and through the later
    # risk sets, and with its other events through those alone.
    covariance = np.zeros((len(curves),) * 2)
    for k, (n, others) in enumerate(zip(at_risk, failing - of_cause)):
        direct = weights * uncensored[k] * (np.eye(len(curves))[:, [k]] - uncensored / total)
        later = (direct * _ratio(rises, left + rises)).cumsum(axis=1)
        later = later[:, -1:] - later
        carried = _ratio(left, after[k]) * later
        variance = _ties(events, total * before[k]) * _ratio(rises, uncensored[k])
        covariance += ((direct + later - carried) * variance) @ (direct + later - carried).T
        variance = _ties(others, n) * _ratio(others, uncensored[k] ** 2)
        covariance += (carried * variance) @ carried.T
    return scores, covariance


def chi_square(scores: Array, covariance: Array) -> tuple[float, int]:
    """Give the statistic and its degrees of freedom. Curves that never meet add none."""
    sd = np.sqrt(covariance.diagonal().clip(0.0))
    kept = sd > 1e-10 * sd.max()
    values, vectors = np.linalg.eigh((covariance[kept][:, kept] / sd[kept]).T / sd[kept])
    is_free = values > 1e-9
    turned = (scores[kept] / sd[kept]) @ vectors[:, is_free]
    return float(turned**2 @ (1 / values[is_free])), int(is_free.sum())


def _on_times(counts: Counts, cause: int, times: Array) -> list[Array]:
    """Give the number at risk, the cause's events, all events, S(t-), S(t) and F(t-)."""
    place = np.minimum(np.searchsorted(counts.times, times), len(counts.times) - 1)
    is_own = counts.times[place] == times
    curve = Curve(counts.times, survival(counts))
    return [
        counts.at_risk_at(times),
        counts.by_cause[cause, place] * is_own,
        counts.events[place] * is_own,
        curve(times, "left"),
        curve(times),
        Curve(counts.times, incidence(counts)[cause], 0.0)(times, "left"),
    ]


def _ties(events: Array, at_risk: Array) -> Array:
    """Give (n - d)/(n - 1), by which tied events vary less than as many separate ones."""
    return 1 - _ratio((events - 1).clip(0.0), at_risk - 1)


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)


def _power(values: Array, rho: float) -> Array:
    return np.power(values, rho, out=np.full(len(values), float(rho == 0)), where=values > 0)
