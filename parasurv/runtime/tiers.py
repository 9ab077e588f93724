"""Run a kernel as Python until compiling it would pay.

Compiling one takes from a tenth of a second to two, and a small fit needs dozens, each for a few
milliseconds. So a kernel is compiled once it has cost about that much, or when a call is large.
"""

import threading
import time
from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import MethodType
from typing import Any

import numba
import numpy as np
from numba.extending import typeof_impl

from parasurv.runtime import cache, compiler, ledger
from parasurv.runtime.loops import has_array_loops, in_numpy

# The seconds that a kernel may spend as Python. Once all together have spent _HABIT, the package
# is in regular use, and even a small gain will add up.
_PRICE, _REGULAR_PRICE, _HABIT = 0.7, 0.01, 8.0
_ALL = "all kernels"
# A call of more steps is compiled at once. Python takes about a microsecond for each.
_MOST_STEPS = 200_000
IN_NUMPY = 100
"""The numbers that NumPy handles in the time of one step."""


class _Thread(threading.local):
    is_interpreting = False


_thread = _Thread()


class Tiered:
    """A function that Python runs at first, and machine code later."""

    def __init__(self, function: Callable[..., Any], fastmath: set[str]) -> None:
        update_wrapper(self, function)
        self.function = function
        self.fastmath = fastmath
        self.numbers_per_step = IN_NUMPY if has_array_loops(function) else 1
        self.name = f"{function.__module__}.{function.__qualname__}".replace("<", "").replace(
            ">", ""
        )
        self.run: Callable[..., Any] = self._choose

    def __call__(self, *arguments: object) -> Any:
        return self.run(*arguments)

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return self if instance is None else MethodType(self.run, instance)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @cached_property
    def python(self) -> Callable[..., Any]:
        """What the interpreter runs."""
        return in_numpy(self.function)

    def steps(self, *arguments: Any) -> float:
        """Estimate the interpreter's steps for a call."""
        return _count_numbers(*arguments) / self.numbers_per_step

    @cached_property
    def whole(self) -> Any:
        """Numba's dispatcher for calls from Python."""
        return compiler.whole(self.function, self.name, self.fastmath)

    @cached_property
    def part(self) -> Any:
        """Numba's dispatcher for calls from other kernels."""
        return compiler.part(self.function, self.fastmath)

    @cached_property
    def _is_cached(self) -> bool:
        return any(entry.startswith(f"{self.name}-") for entry in cache.names())

    def _choose(self, *arguments: object) -> Any:
        if _thread.is_interpreting:  # The caller's account pays for it.
            return self.python(*arguments)
        if numba.config.DISABLE_JIT:
            return self._interpret(arguments)
        start = time.perf_counter()
        if self._is_due(arguments):
            self.run = self.whole
            return self.run(*arguments)
        answer = self._interpret(arguments)
        seconds = time.perf_counter() - start
        ledger.charge(self.name, seconds)
        ledger.charge(_ALL, seconds)
        return answer

    def _is_due(self, arguments: tuple[object, ...]) -> bool:
        if ledger.always_compiles() or self._is_cached:
            return True
        price = _PRICE if ledger.spent(_ALL) < _HABIT else _REGULAR_PRICE
        return ledger.spent(self.name) > price or self.steps(*arguments) > _MOST_STEPS

    def _interpret(self, arguments: tuple[object, ...]) -> Any:
        try:
            _thread.is_interpreting = True
            with np.errstate(all="ignore"):  # Compiled code does not warn either.
                return _as_python(self.python(*_as_numpy(arguments)))
        finally:
            _thread.is_interpreting = False


@typeof_impl.register(Tiered)
def _type_in_kernels(kernel: Tiered, _: object) -> numba.types.Type:
    return numba.typeof(kernel.part)


def _count_numbers(*arguments: object) -> int:
    """Count the numbers in the arrays among some arguments, and within their tuples."""
    total = 0
    for value in arguments:
        if isinstance(value, np.ndarray):
            total += value.size
        elif isinstance(value, tuple):
            total += _count_numbers(*value)
    return total


def _as_numpy(values: tuple[object, ...]) -> tuple[object, ...]:
    """Use NumPy's floats, which give inf and NaN as compiled code does where Python's raise."""
    converted = [
        np.float64(v) if type(v) is float else _as_numpy(v) if isinstance(v, tuple) else v
        for v in values
    ]
    return tuple.__new__(type(values), converted)


def _as_python(value: object) -> object:
    """Use Python's numbers, as compiled code does for what it returns."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_as_python, value))
    return value.item() if isinstance(value, np.generic) else value
