"""Share the failures in each stretch of time among causes whose hazards are smooth.

A cause's part is ∫S·h, by Gauss's rule in log time, which suits a hazard that is infinite at 0.
The rule can be checked for free, since ∫h and the sum of the parts are known exactly, and a
stretch that fails the check is halved. The parts are then scaled to their known sum.
"""

import numpy as np

from parasurv.distributions.frozen import Distribution
from parasurv.runtime.types import Array

_SHORT, _LONG = (np.polynomial.legendre.leggauss(count) for count in (3, 10))
_TOLERANCE = 2e-11
_SLIGHT = 1e-5  # Over so little hazard, parts in proportion to it are off by under its square.
_SPENT = 35.0  # After this much hazard, nobody is left.


def totals(causes: list[Distribution], t: Array) -> Array:
    """Give each cause's cumulative hazard (first axis), kept finite for subtraction."""
    return np.array([np.minimum(cause.cumhazard(t), 1e300) for cause in causes])


def landmarks(causes: list[Distribution]) -> Array:
    """Give each row's times between which nearly all failures lie, and where hazards may jump."""
    ends = np.fmin.reduce([cause._apply("inverse", [[_SLIGHT / 10], [_SPENT]]) for cause in causes])
    cuts = [cut for cause in causes for cut in cause._laws[0].cuts(cause._eta)]
    given = np.zeros(len(causes[0])) + causes[0]._given
    return np.vstack([ends, *(cut - given for cut in cuts)]).clip(1e-300, 1e300)


def masses(causes: list[Distribution], edges: Array, at_edges: Array) -> Array:
    """Give the chance of failing from each cause between sorted edges, which include `landmarks`.

    `edges` has a column for each row, and `at_edges` are their `totals`.
    """
    size, n = edges.size, edges.shape[1]
    cells, out = np.arange(size), np.zeros((len(causes), size))
    low = np.r_[np.zeros(n), edges[:-1].ravel()]
    high = edges.ravel()
    end = at_edges.reshape(len(causes), size)
    start = np.c_[np.zeros((len(causes), n)), end[:, :-n]]
    for depth in range(60):
        rises, alive = end - start, np.exp(-start.sum(axis=0))
        mass = alive * -np.expm1(-rises.sum(axis=0))
        parts = rises.copy()
        is_open = (rises.sum(axis=0) > _SLIGHT) & (mass > 1e-14) & (low > 0) & (high < np.inf)
        if len(tried := np.flatnonzero(is_open & (len(causes) > 1))):
            rows = [cause._take(cells[tried] % n) for cause in causes]
            # Of the many stretches along a curve, most are so short that a few nodes pass.
            rule = _SHORT if depth == 0 and len(edges) > 50 else _LONG
            found, hazards = _gauss(rows, low[tried], high[tried], *rule)
            exact = rises[:, tried]
            error = np.abs(hazards - exact).sum(axis=0) / np.maximum(exact.sum(axis=0), 1.0)
            error = error * alive[tried] + np.abs(found.sum(axis=0) - mass[tried])
            parts[:, tried] = np.where(found.sum(axis=0) > 0, found, exact)
            tried = tried[~(error < _TOLERANCE)]
        if depth == 59 or len(tried) > size + 50 * n:  # A defective hazard never passes the check.
            tried = tried[:0]
        mass[tried] = 0.0
        sums = parts.sum(axis=0)
        parts *= np.divide(mass, sums, out=np.zeros(len(mass)), where=sums != 0)
        out += [np.bincount(cells, part, size) for part in parts]
        if not len(tried):
            break
        middle = np.sqrt(low[tried]) * np.sqrt(high[tried])
        halfway = totals([cause._take(cells[tried] % n) for cause in causes], middle)
        cells = np.tile(cells[tried], 2)
        low = np.r_[low[tried], middle]
        high = np.r_[middle, high[tried]]
        start, end = np.c_[start[:, tried], halfway], np.c_[halfway, end[:, tried]]
    return out.reshape(at_edges.shape)


def _gauss(
    causes: list[Distribution], low: Array, high: Array, nodes: Array, weights: Array
) -> tuple[Array, Array]:
    """Integrate S·h and h, for each cause."""
    half = (np.log(high) - np.log(low)) / 2
    logs = np.log(low) + half * (1 + nodes[:, None])
    t = np.exp(logs)
    alive = np.exp(-totals(causes, t).sum(axis=0))
    rates = np.nan_to_num([np.exp(cause._apply("log_hazard", t) + logs) for cause in causes])
    return half * (weights @ (rates * alive)), half * (weights @ rates)
