"""Quadrature, root finding and maximisation for whole arrays."""

import bisect
from collections.abc import Callable

import numpy as np
from scipy import special

from parasurv.runtime.types import Array


def unit_rule(count: int = 57) -> tuple[Array, Array]:
    """Give tanh-sinh nodes and weights on (0, 1). Singular ends do them no harm."""
    steps = np.linspace(-3.1, 3.1, count)
    z = np.pi * np.sinh(steps)
    weights = np.cosh(steps) * special.expit(z) * special.expit(-z)
    return special.expit(z), weights / weights.sum()


def solve_increasing(
    function: Callable[[Array], tuple[Array, Array]], targets: Array, low: Array, high: Array
) -> Array:
    """Solve f(x) = target within brackets, by Newton's method kept safe by bisection."""
    x = (low + high) / 2
    last = high - low
    for _ in range(200):
        value, slope = function(x)
        is_below = value < targets
        low = np.where(is_below, x, low)
        high = np.where(is_below, high, x)
        step = (targets - value) / slope
        tolerance = 1e-14 * (1 + np.abs(x))
        settled = (np.abs(step) <= tolerance) | (high - low <= tolerance)
        if (settled | np.isnan(targets)).all():
            break
        trusted = (x + step >= low) & (x + step <= high) & (np.abs(step) < 0.7 * np.abs(last))
        last = np.where(trusted, step, (low + high) / 2 - x)
        x = np.where(settled, x, x + last)
    return x


def first_time(reached: Callable[[float], bool]) -> float:
    """Give the smallest time at which a lasting condition holds, to the last bit, or inf."""
    if not reached(1e300):
        return np.inf

    def time(bits: int) -> float:
        return np.int64(bits).view(float)

    # Positive floats sort as their bits do.
    candidates = range(np.float64(1e300).view(np.int64))
    return float(time(bisect.bisect_left(candidates, True, key=lambda bits: reached(time(bits)))))


def refine_maximum(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Narrow in on the maximum between each pair of points, by golden sections."""
    for _ in range(40):
        a, b = high - 0.618 * (high - low), low + 0.618 * (high - low)
        rises = function(a) < function(b)
        low, high = np.where(rises, a, low), np.where(rises, high, b)
    return (low + high) / 2


def local_maxima(function: Callable[[Array], Array], grid: Array) -> list[Array]:
    """Give the first local maximum along each column of a grid, the second, and so on.

    A column with fewer maxima than the others has the start of its grid in their place.
    """
    rises = np.diff(function(grid), axis=0) > 1e-10  # Less is rounding error.
    ranks = np.cumsum(rises[:-1] & ~rises[1:], axis=0)
    grid = np.broadcast_to(grid, (len(grid), *ranks.shape[1:]))
    found = []
    for rank in range(1, ranks.max(initial=0) + 1):
        k = (ranks == rank).argmax(axis=0)[None]
        low, high = (np.take_along_axis(grid, k + step, 0)[0] for step in (0, 2))
        found.append(np.where(ranks[-1] < rank, grid[0], refine_maximum(function, low, high)))
    return found
