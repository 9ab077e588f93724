"""How kernels are compiled, and an exponential that the compiler can vectorise."""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import overload, overload_method

from parasurv.runtime.cache import KernelCache
from parasurv.runtime.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, fastmath: set[str]) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    with contextlib.suppress(RuntimeError):  # With no writable folder, each process compiles anew.
        compiled._cache = KernelCache(function)
    if function.__code__.co_varnames[:1] == ("self",):
        _allow_method(function.__name__)
    return compiled


@cache
def _allow_method(name: str) -> None:
    """Let kernels call a NamedTuple's compiled method. Unlike passing a function, this caches."""

    @overload_method(numba.types.BaseNamedTuple, name, strict=False)
    def _(self: numba.types.BaseNamedTuple, *args: object) -> Callable[..., object] | None:
        method = getattr(self.instance_class, name, None)
        method = getattr(method, "compiled", method)
        return method and (lambda self, *args: method(self, *args))


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the order of the arithmetic.

    It also takes a method of a NamedTuple.
    """
    return _compile(function, {"contract"})


def summing_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let sums be reordered so that they vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def glue(function: Function) -> Function:
    """Mark a method that only passes arrays between kernels.

    Python runs it as it is, which spares compiling a copy of those kernels for each combination of
    them. It is compiled only for a kernel that calls it.
    """
    vars(function)["compiled"] = kernel(function)
    return function


def at(values: Array | float, i: int) -> float:
    """Give row i's value, of a number that all rows share or of a vector. Kernels may call it."""
    return values[i] if isinstance(values, np.ndarray) else values


@overload(at, strict=False)
def _at(values: object, i: object) -> Callable[..., object]:
    is_vector = isinstance(values, numba.types.Array)
    return (lambda values, i: values[i]) if is_vector else (lambda values, i: values)


@kernel
def exponentiate(values: Array) -> None:
    """Replace each value by its exponential, to about one unit in the last place.

    Numba calls the C library for `exp`, one value at a time. This splits x into k·log 2 + r,
    takes a Taylor polynomial in r and writes k into the exponent's bits, all without a branch.
    """
    for i in range(len(values)):
        x = values[i]
        clipped = min(max(x, -708.0), 709.0)
        k = np.floor(clipped * 1.4426950408889634 + 0.5)
        r = clipped - k * 0.6931471803691238 - k * 1.9082149292705877e-10
        series = 1 / 479001600 + r * (1 / 6227020800)
        series = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * series))
        series = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * series))
        series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * series)))))
        power = np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)
        values[i] = 0.0 if x < -708.0 else (series * power if x <= 709.0 else x * np.inf)
