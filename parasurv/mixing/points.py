"""Heckman and Singer's frailty: v takes a few values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from parasurv.distributions.numerics import solve_increasing
from parasurv.mixing.base import Jets, Mixing
from parasurv.runtime.errors import check_count
from parasurv.runtime.jit import at, kernel
from parasurv.runtime.state import Portable, stored
from parasurv.runtime.types import Array


@stored("MassPoints")
@dataclass(frozen=True)
class MassPoints(Portable):
    """A frailty whose log takes `k` values, the lowest being 0 (Heckman and Singer, 1984).

    The others are ``point[1]`` < ``point[2]`` < ..., and ``logit(share[1])`` and so on are the logs
    of their shares over that of the lowest.

    Parameters
    ----------
    k : int
        The number of values, at least 2.
    """

    k: int = 2

    def __post_init__(self) -> None:
        check_count("k", self.k, 2)


class PointsTransform(NamedTuple):
    """The shapes are the points and then the log odds. Points out of order make F infinite."""

    @kernel
    def jets(self, s: Array, events: Array, shapes: Array) -> Jets:
        n, m = len(s), len(shapes) // 2
        value, gradient = np.empty(n), np.zeros((2 * m + 1, n))
        hessian = np.zeros((2 * m + 1, 2 * m + 1, n))
        score = np.empty(2 * m + 1)
        points = np.zeros(m + 1)
        odds = np.zeros(m + 1)
        factors = np.ones(m + 1)
        prior, posterior, log_sum = np.ones(m + 1), np.empty(m + 1), 0.0
        for i in range(n):
            if i == 0 or shapes.ndim == 2:
                for j in range(m):
                    points[j + 1] = at(shapes[j], i)
                    odds[j + 1] = at(shapes[m + j], i)
                    factors[j + 1] = np.exp(points[j + 1]) if points[j + 1] > points[j] else np.nan
                prior[:] = odds
                log_sum = _normalise(prior)
            for j in range(m + 1):
                posterior[j] = odds[j] + events[i] * points[j] - factors[j] * s[i]
            value[i] = log_sum - _normalise(posterior)
            for j in range(m + 1):
                gradient[0, i] += posterior[j] * factors[j]
                if j:
                    gradient[j, i] = posterior[j] * (factors[j] * s[i] - events[i])
                    gradient[m + j, i] = -posterior[j]
                    hessian[0, j, i] = hessian[j, 0, i] = posterior[j] * factors[j]
                    hessian[j, j, i] = posterior[j] * factors[j] * s[i]
            for j in range(m + 1):  # The rest is minus the covariance of the points' own gradients.
                for a in range(len(score)):
                    score[a] = -gradient[a, i]
                score[0] += factors[j]
                if j:
                    score[j] += factors[j] * s[i] - events[i]
                    score[m + j] -= 1
                for a in range(len(score) if posterior[j] else 0):
                    for b in range(len(score)):
                        hessian[a, b, i] -= posterior[j] * score[a] * score[b]
            for j in range(1, m + 1):
                gradient[m + j, i] += prior[j]
                for b in range(1, m + 1):
                    hessian[m + j, m + b, i] += prior[j] * ((j == b) - prior[b])
        return value, gradient, hessian


@kernel
def _normalise(logs: Array) -> float:
    """Turn logs into shares that sum to 1, and give the log of their sum."""
    top, total = logs.max(), 0.0
    for j in range(len(logs)):
        logs[j] = np.exp(logs[j] - top)
        total += logs[j]
    for j in range(len(logs)):
        logs[j] /= total
    return top + np.log(total)


def _table(values: Array) -> tuple[Array, Array]:
    """Give all points and their log shares, along the last axis."""
    points, odds = (np.insert(part, 0, 0.0, axis=0).T for part in np.split(values, 2))
    return points, special.log_softmax(odds, axis=-1)


@stored("PointsFrailty")
@dataclass(frozen=True)
class Points(Mixing):
    """E[exp(-v·s)] = Σ share·exp(-exp(point)·s), over `k` points."""

    k: int
    power = 0.0
    transform = PointsTransform()

    @property
    def label(self) -> str:
        return f"{self.k} mass points"

    @property
    def names(self) -> list[str]:
        steps = range(1, self.k)
        return [*(f"point[{j}]" for j in steps), *(f"logit(share[{j}])" for j in steps)]

    def starts(self, censored: float) -> list[Array]:
        steps = np.arange(1, self.k) / np.sqrt(self.k - 1)
        return [np.r_[gap * steps, tilt * steps] for gap in (1, 2, 3.5) for tilt in (0, -2, 2)]

    def long_shots(self) -> list[Array]:
        steps = np.arange(1, self.k) / (self.k - 1)
        return [np.r_[7 * steps, tilt * steps] for tilt in (-5, -3, 0, 3)]

    def log_level(self, values: Array) -> float:
        points, shares = _table(values)
        return float(points @ np.exp(shares))

    def concerns(self, values: Array) -> list[str]:
        (points, shares), found = _table(values), []
        if np.diff(points).min() < 0.02:
            found.append("Two mass points merge")
        if np.diff(points).max() > 12:
            return [
                "A mass point runs to infinity, so that one group never fails or fails at once. "
                "For the first, use cure=True; otherwise use fewer points."
            ]
        if shares.min() < np.log(1e-4):
            found.append("A mass point has lost its share")
        return [f"{what}, so the data do not support {self.k}. Use fewer." for what in found[:1]]

    def _excess(self, log_h: Array, values: Array) -> tuple[Array, Array, Array]:
        """Give the points, their log shares, and their cumulative hazards beyond the lowest's."""
        points, shares = _table(values)
        h = np.exp(np.minimum(log_h, 600.0))
        return points, shares, np.expm1(points) * np.asarray(h)[..., None]

    def total(self, log_h: Array, values: Array) -> Array:
        _, shares, excess = self._excess(log_h, values)
        lost = (np.exp(shares) * np.expm1(-excess)).sum(axis=-1)
        kept = np.where(lost > -0.5, np.log1p(lost), np.logaddexp.reduce(shares - excess, axis=-1))
        return np.exp(log_h) - kept

    def log_h_at(self, total: Array, values: Array) -> Array:
        def function(log_h: Array) -> tuple[Array, Array]:
            found = self.total(log_h, values)
            return np.log(found), np.exp(log_h + self.log_mean(log_h, values)) / found

        goal = np.log(total) + 0 * values[0]
        high = np.where(np.isfinite(goal), goal, 0.0)
        found = solve_increasing(function, high, high - values[self.k - 2], high)
        return np.where(np.isfinite(goal), found, goal)

    def log_mean(self, log_h: Array, values: Array) -> Array:
        points, shares, excess = self._excess(log_h, values)
        over, under = (np.logaddexp.reduce(shares - excess + p, axis=-1) for p in (points, 0.0))
        return over - under

    def draw(self, rng: np.random.Generator, s: Array, values: Array) -> Array:
        points, shares = _table(values)
        logs = shares - np.exp(points) * s[..., None]
        return np.exp(points[(logs + rng.gumbel(size=logs.shape)).argmax(axis=-1)])
