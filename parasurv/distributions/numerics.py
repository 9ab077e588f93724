"""Quadrature, root finding and maximisation for whole arrays."""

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
        low, high = np.where(value < targets, x, low), np.where(value < targets, high, x)
        step = (targets - value) / slope
        settled = (np.abs(step) <= 1e-14 * (1 + np.abs(x))) | (
            high - low <= 1e-14 * (1 + np.abs(x))
        )
        if (settled | np.isnan(targets)).all():
            break
        trusted = (x + step >= low) & (x + step <= high) & (np.abs(step) < 0.7 * np.abs(last))
        last = np.where(trusted, step, (low + high) / 2 - x)
        x = np.where(settled, x, x + last)
    return x


def first_time(reached: Callable[[float], bool]) -> float:
    """Give the smallest time at which a lasting condition holds, to the last bit, or inf."""
    low, high = -1, int(np.float64(1e300).view(np.int64))
    if not reached(1e300):
        return np.inf
    while high - low > 1:  # Positive floats sort as their bits do.
        middle = (low + high) // 2
        low, high = (low, middle) if reached(np.int64(middle).view(float)) else (middle, high)
    return float(np.int64(high).view(float))


def refine_maximum(function: Callable[[float], float], low: float, high: float) -> float:
    """Narrow in on the maximum between two points, by golden sections."""
    ratio = (np.sqrt(5) - 1) / 2
    a, b = high - ratio * (high - low), low + ratio * (high - low)
    at_a, at_b = function(a), function(b)
    for _ in range(45):
        if at_a >= at_b:
            high, b, at_b = b, a, at_a
            at_a = function(a := high - ratio * (high - low))
        else:
            low, a, at_a = a, b, at_b
            at_b = function(b := low + ratio * (high - low))
    return a if at_a >= at_b else b
