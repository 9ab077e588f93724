"""Write a kernel's loop once, for the compiler to run by elements and for NumPy in one step.

In `for i in each(n)` compiled code counts as with `range`, and Python takes a single turn with a
slice for `i`. So no turn may depend on another, what is read with `i` may be a view, and the body
must branch, compare and accumulate only through the names here.
"""

import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

each = range
"""Takes a stop, or a start and a stop."""
summed: Callable[[Any], Any] = operator.pos
"""Marks what a turn adds to a total, as in `total += summed(x[i])`."""
highest: Callable[[Any], Any] = operator.pos
"""Marks what a turn offers to a maximum, as in `top = max(top, highest(x[i]))`."""
larger, smaller = max, min


def pick(condition: Any, first: Any, second: Any) -> Any:
    """Give the first value where a condition holds, and the second elsewhere."""
    return first if condition else second


def _at_once(start: int, stop: int | None = None) -> tuple[slice, ...]:
    start, stop = (0, start) if stop is None else (start, stop)
    return (slice(start, stop),) if start < stop else ()


_IN_NUMPY = {
    "each": _at_once,
    "summed": np.add.reduce,
    "highest": np.maximum.reduce,
    "larger": np.maximum,
    "smaller": np.minimum,
    "pick": np.where,
}


def has_array_loops(function: Callable[..., object]) -> bool:
    """Say whether a function is written with this module's names."""
    used = _IN_NUMPY.keys() & set(function.__code__.co_names)
    return any(function.__globals__.get(name) is globals()[name] for name in used)


def in_numpy(function: Callable[..., object]) -> Callable[..., object]:
    """Give a copy of a function in which this module's names have their meaning for arrays."""
    if not has_array_loops(function):
        return function
    scope = function.__globals__ | _IN_NUMPY
    return FunctionType(function.__code__, scope, closure=function.__closure__)
