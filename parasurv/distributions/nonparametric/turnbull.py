"""Turnbull's maximum-likelihood curve, for failures that are only known to lie in intervals."""

import numpy as np
import scipy.linalg
import scipy.sparse

from parasurv.distributions.nonparametric.counts import Counts, count
from parasurv.runtime.errors import warn
from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array

MOST_STEPS = 1500
"""The covariance is a dense matrix over the curve's steps, so a longer curve has none."""


def turnbull(lower: Array, upper: Array, weights: Array) -> tuple[Counts, Array | None]:
    """Give the expected counts of rows in (lower, upper], and the covariance of the curve's steps.

    The estimate is self-consistent, so it is the product-limit curve of these counts. The data
    cannot say where in an innermost interval its failures lie; they are put at its end.
    """
    ends, first, last = _innermost(lower, upper)
    pairs, places = np.unique(first * (len(ends) + 1) + last, return_inverse=True)
    spans = (*np.divmod(pairs, len(ends) + 1), np.bincount(places, weights))
    mass = _maximise(*spans, len(ends))
    is_open = np.isinf(upper)
    is_step = (mass > 0) & np.isfinite(ends)
    expected = mass * _gains(first[~is_open], last[~is_open], weights[~is_open], mass)
    times = np.r_[ends[is_step], lower[is_open]]
    is_event = np.arange(len(times)) < is_step.sum()
    counts = count(None, times, is_event, np.r_[expected[is_step], weights[is_open]])
    return counts, _covariance(*spans, mass, int(is_step.sum()))


def _innermost(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Give the ends of the intervals that can hold mass, and each row's range first:last of them.

    They are the upper bounds that directly follow a lower one.
    """
    ends, last = np.unique(upper, return_inverse=True)
    first = np.minimum(np.searchsorted(ends, lower, "right"), last)  # An exact time holds itself.
    is_innermost = np.bincount(first, minlength=len(ends)) > 0
    before = np.r_[0, is_innermost.cumsum()]
    return ends[is_innermost], before[first], before[last + 1]


def _gains(first: Array, last: Array, weights: Array, mass: Array) -> Array:
    """Give the log-likelihood's derivative by each mass."""
    below = np.r_[0.0, mass.cumsum()]
    rates = weights / (below[last] - below[first])
    edges = np.bincount(first, rates, len(below)) - np.bincount(last, rates, len(below))
    return edges.cumsum()[:-1]


def _maximise(first: Array, last: Array, weights: Array, size: int) -> Array:
    """Alternate EM with convex-minorant steps (Wellner and Zhan); EM alone needs thousands."""
    weights = weights / weights.sum()
    mass = np.full(size, 1 / size)
    for _ in range(5000):
        gains = _gains(first, last, weights, mass)
        # At the maximum no gain exceeds 1, and a mass whose gain is less is 0.
        if gains.max() < 1 + 1e-9 + size * 1e-14:
            break
        mass = mass * gains.clip(0.0)
        mass = _minorant_step(first, last, weights, mass / mass.sum())
    else:
        warn("Turnbull's estimate did not converge. Round the bounds, so that fewer are distinct.")
    # What is left of a mass on its way to 0 would be a step of the curve, with a wide error.
    is_needed = np.isin(np.arange(size), first[last == first + 1])
    mass = np.where(is_needed | (mass > 1e-4 * min(weights.min(), 1e-4)), mass, 0.0)
    return mass / mass.sum()


def _minorant_step(first: Array, last: Array, weights: Array, mass: Array) -> Array:
    """Take a diagonal Newton step in the distribution function, with a line search."""
    below = np.r_[0.0, mass.cumsum()]
    chances = below[last] - below[first]

    def inner(rows: Array, power: int) -> Array:
        return np.bincount(rows, weights / chances**power, len(below))[1:-1]

    curvature = inner(last, 2) + inner(first, 2)
    target = below[1:-1] + (inner(last, 1) - inner(first, 1)) / curvature
    goal = np.r_[0.0, _isotonic(target, curvature).clip(0.0, 1.0), 1.0]
    growth = (goal[last] - goal[first]) / chances - 1
    for step in 0.5 ** np.arange(12):
        if (step * growth > -0.999).all() and (weights * np.log1p(step * growth)).sum() > -1e-15:
            return (1 - step) * mass + step * np.diff(goal)
    return mass


@kernel
def _isotonic(values: Array, weights: Array) -> Array:
    """Give the rising sequence nearest in weighted squares, by pooling adjacent violators."""
    means = values.copy()
    totals = weights.copy()
    starts = np.arange(len(values))
    top = -1
    for i in range(len(values)):
        top += 1
        means[top], totals[top], starts[top] = values[i], weights[i], i
        while top > 0 and means[top - 1] >= means[top]:
            top -= 1
            totals[top] += totals[top + 1]
            means[top] += (means[top + 1] - means[top]) * totals[top + 1] / totals[top]
    for i in range(len(values) - 1, -1, -1):
        top -= starts[top] > i
        means[i] = means[top]
    return means


def _covariance(
    first: Array, last: Array, weights: Array, mass: Array, n_steps: int
) -> Array | None:
    """Invert the observed information of the curve's values, given where its steps are."""
    if n_steps > MOST_STEPS:
        return None
    below = np.r_[0.0, mass.cumsum()]
    number = np.r_[0, np.cumsum(mass > 0)]
    curvature = weights / (below[last] - below[first]) ** 2
    shape = (number[-1] + 1,) * 2
    links = scipy.sparse.coo_array((curvature, (number[first], number[last])), shape).toarray()
    links += links.T
    information = (np.diag(links.sum(axis=1)) - links)[1:-1, 1:-1]  # The ends are fixed at 1 and 0.
    covariance = np.zeros((n_steps, n_steps))
    if free := len(information):
        covariance[:free, :free] = scipy.linalg.cho_solve(
            scipy.linalg.cho_factor(information), np.eye(free)
        )
    return covariance
