"""How a function becomes a kernel, and an exponential that the compiler can vectorise."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, overload_method

from parasurv.runtime.compiler import before_compiling
from parasurv.runtime.loops import pick
from parasurv.runtime.tiers import IN_NUMPY, Tiered
from parasurv.runtime.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function when that would pay, to run without the GIL and in the order written.

    Until then Python runs it, so it must mean the same to both. It may be a NamedTuple's method.
    """
    return _tiered(function, {"contract"})


def summing_kernel(function: Function) -> Function:
    """Do as `kernel` does, but let sums be reordered so that they vectorise."""
    return _tiered(function, {"contract", "reassoc", "nsz"})


def _tiered(function: Function, fastmath: set[str]) -> Function:
    if function.__code__.co_varnames[:1] == ("self",):
        _allow_method(function.__name__)
    return cast(Function, Tiered(function, fastmath))


@cache
def _allow_method(name: str) -> None:
    """Let kernels call a NamedTuple's compiled method. Unlike passing a function, this caches."""

    def choose(self: numba.types.BaseNamedTuple, *args: object) -> Callable[..., object] | None:
        method = getattr(self.instance_class, name, None)
        method = getattr(method, "compiled", method)
        return method and (lambda self, *args: method(self, *args))

    add_method(numba.types.BaseNamedTuple, name, choose)


def add_method(kind: type, name: str, choose: Callable[..., object]) -> None:
    """Give one of Numba's types a method, which `choose` picks from the arguments' types."""
    before_compiling(
        lambda options: overload_method(kind, name, strict=False, jit_options=options)(choose)
    )


def _overload(function: Callable[..., object], choose: Callable[..., object]) -> None:
    before_compiling(lambda options: overload(function, strict=False, jit_options=options)(choose))


def interpreted_as(shortcut: Callable[..., object]) -> Callable[[Function], Function]:
    """Until a kernel is compiled, run `shortcut`, which does the same in NumPy."""

    def decorate(function: Function) -> Function:
        tiered = cast(Tiered, function)
        tiered.python = shortcut
        tiered.numbers_per_step = IN_NUMPY
        return function

    return decorate


def costing(steps: Callable[..., float]) -> Callable[[Function], Function]:
    """Estimate the steps of a kernel that takes far more than one for each number it is given."""

    def decorate(function: Function) -> Function:
        vars(function)["steps"] = steps
        return function

    return decorate


def glue(function: Function) -> Function:
    """Mark a method that only passes arrays between kernels.

    Python runs it as it is, which spares compiling a copy of those kernels for each combination of
    them. It is compiled only for a kernel that calls it.
    """
    vars(function)["compiled"] = kernel(function)
    return function


def python_runs(shortcut: Callable[..., Any]) -> Callable[[Function], Function]:
    """Compile a function only for kernels. Python runs `shortcut`, which does the same in NumPy."""

    def decorate(function: Function) -> Function:
        substitute(wraps(function)(shortcut), function)
        return cast(Function, shortcut)

    return decorate


def substitute(function: Callable[..., object], compiled: Callable[..., object]) -> None:
    """Have kernels run `compiled` where they call `function`."""
    _overload(function, choosing(compiled))


def choosing(function: Callable[..., object]) -> Callable[..., object]:
    """Give what an overload wants: a function of the same arguments that returns this one."""
    return wraps(function)(lambda *args: function)


def at(values: Array | float, i: int) -> float:
    """Give row i's value, of a number that all rows share or of a vector. Kernels may call it."""
    return values[i] if isinstance(values, np.ndarray) else values


def _choose_at(values: object, i: object) -> Callable[..., object]:
    is_vector = isinstance(values, numba.types.Array)
    return (lambda values, i: values[i]) if is_vector else (lambda values, i: values)


_overload(at, _choose_at)
substitute(pick, pick)


def _exponentiate_in_numpy(values: Array) -> None:
    values[:] = np.where(values < -708, 0.0, np.where(values > 709, np.inf, np.exp(values)))


@interpreted_as(_exponentiate_in_numpy)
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
        # Estrin's scheme: its chain of dependent steps is a third as long as Horner's.
        r2 = r * r
        r4 = r2 * r2
        low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
        middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
        high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
        series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
        power = np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)
        values[i] = 0.0 if x < -708.0 else (series * power if x <= 709.0 else x * np.inf)


@interpreted_as(np.log)
@kernel
def logarithm(x: float) -> float:
    """Give the log of a normal, positive number, in a form that the compiler can vectorise."""
    bits = np.float64(x).view(np.int64)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52  # Leaves a mantissa between √½ and √2.
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    series = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19 + z * (1 / 21)))))
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * series))))
    return np.float64(np.int32(power)) * 0.6931471805599453 + 2 * s * series
