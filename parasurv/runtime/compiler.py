"""Compile through Numba's internals if they are as expected, and otherwise by plain `njit`.

The plain route gives the same answers. It caches nothing, since Numba's own cache can mix up the
code of different processes and does not notice a change in a kernel's callee.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache as remembered
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from parasurv.runtime import cache, ledger
from parasurv.runtime.errors import InputError

Options = dict[str, object]

# Numba compiles its own functions anew for each set of options, so all kernels share these.
_OPTIONS: Options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

_lock = threading.RLock()
_waiting: list[Callable[[Options], object]] = []
_faults: list[Exception] = []


def whole(function: Callable[..., object], name: str, fastmath: set[str]) -> Any:
    """Give the dispatcher that Python calls. It keeps its code in the cache, under `name`."""
    with _lock:
        options = _part_options()
        while _waiting:
            _waiting.pop(0)(options)
    if "pipeline_class" not in options:
        return numba.njit(function, **options | {"fastmath": fastmath})
    from parasurv.runtime import internals

    dispatcher = numba.njit(function, **_as_whole(options) | {"fastmath": fastmath})
    internals.keep_on_disk(dispatcher, name)
    return dispatcher


def part(function: Callable[..., object], fastmath: set[str]) -> Any:
    """Give the dispatcher that other kernels call."""
    return numba.njit(function, **_part_options() | {"fastmath": fastmath})


def before_compiling(register: Callable[[Options], object]) -> None:
    """Register an overload once its options are known, which the first compilation finds out."""
    with _lock:
        if _part_options.cache_info().currsize:
            register(_part_options())
        else:
            _waiting.append(register)


def has_internals() -> bool:
    """Say whether Numba compiles, and its private code has been as expected so far."""
    with _lock:
        return "pipeline_class" in _part_options() and not _faults


@contextmanager
def using_internals() -> Iterator[None]:
    """Leave a block that Numba's private code lets down, say so once, and trust it no more."""
    try:
        yield
    except (InputError, MemoryError, SystemError):  # The last is Ctrl-C inside a kernel.
        raise
    except Exception as error:
        if not _faults:
            logging.getLogger("parasurv").warning(
                "parasurv does not know the internals of Numba %s (%s: %.80s), so it uses plain "
                "njit. The answers are the same, but small fits are slower and new processes "
                "compile again. A newer parasurv or an older Numba ends this.",
                *(numba.__version__, type(error).__name__, " ".join(str(error).split())),
            )
        _faults.append(error)


@remembered
def _part_options() -> Options:
    if numba.config.DISABLE_JIT:
        return _OPTIONS
    with using_internals():
        from parasurv.runtime import internals

        options = _OPTIONS | {"no_cfunc_wrapper": True, "no_cpython_wrapper": True}
        options["pipeline_class"] = internals.PartCompiler
        if cache.names() <= {ledger.FILE}:  # Otherwise this very Numba has passed before.
            _try_out(options)
        return options
    ledger.close()
    return _OPTIONS


def _as_whole(options: Options) -> Options:
    from parasurv.runtime import internals

    return options | {"no_cpython_wrapper": False, "pipeline_class": internals.WholeCompiler}


def _try_out(options: Options) -> None:
    """Compile and run a small kernel that reaches Numba's own code through two parts."""
    from parasurv.runtime import internals

    def first(size: int) -> float:
        return np.zeros(size)[0]

    overload(first, strict=False, jit_options=options)(lambda size: first)
    middle = numba.njit(lambda size: first(size) + 1, **options)
    outer = numba.njit(lambda size: middle(size) + 1, **_as_whole(options))
    if outer(1) != 2 or not hasattr(outer._cache, "load_overload"):
        raise RuntimeError("a trial went wrong")
    internals.check(*outer.overloads.values())
