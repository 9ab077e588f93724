"""A thread pool for serial kernels, and a guard that keeps BLAS from competing with it.

Callers cut their work into pieces that depend on the data alone and combine the pieces in order,
so no answer depends on the number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

from parasurv.runtime import blas
from parasurv.runtime.errors import check_count, interruptible

Piece = TypeVar("Piece")
Answer = TypeVar("Answer")

# Waking a thread takes about as long as reading this many numbers.
_WORTH_A_THREAD = 400_000


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Shared:
    """The state that all fits in a process share."""

    def __init__(self) -> None:
        # The kernels wait on memory, so more threads than this rarely pay.
        self.count = min(_available_cores(), 8)
        self.blas_counts: blas.Counts = {}
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(64, thread_name_prefix="parasurv")
        self.blas_users: set[object] = set()


_shared = _Shared()
_is_alone = ContextVar("is_alone", default=False)
_holder: ContextVar[tuple[int, int] | None] = ContextVar("holder_of_blas", default=None)
if hasattr(os, "register_at_fork"):  # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_shared.reset)


def set_num_threads(n: int) -> None:
    """Set the number of threads that a fit may use.

    Results do not depend on it. The default is the number of available cores, at most 8.

    Parameters
    ----------
    n : int
        The number of threads, at least 1.
    """
    _shared.count = check_count("n", n)


def allowed() -> int:
    """Give the number of threads that the caller may use."""
    return 1 if _is_alone.get() else _shared.count


def spans(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    """Cut a range into an even number of equal spans of at most `size`, or leave it whole."""
    length = stop - start
    if length <= size:
        return [(start, stop)]
    count = min(2 * -(-length // (2 * size)), length)
    return [(start + length * i // count, start + length * (i + 1) // count) for i in range(count)]


def shares(length: int, least: int = 1) -> list[tuple[int, int]]:
    """Cut a range into about eight spans for the threads, or fewer if they would be too short."""
    return spans(0, length, max(-(-length // 8), least))


def unless_exiting(pooled: Callable[[], Answer], serial: Callable[[], Answer]) -> Answer:
    """Give pooled(), or serial() once the main thread has ended and pools take no more work."""
    try:
        return pooled()
    except RuntimeError as error:
        if "shutdown" not in str(error):  # Python has no class or public flag for this.
            raise
    return serial()


def run(function: Callable[[Piece], Answer], pieces: Sequence[Piece], work: float) -> list[Answer]:
    """Apply a function to each piece, on threads if `work` (numbers read) repays them."""
    count = min(_shared.count, len(pieces))
    if count < 2 or work < _WORTH_A_THREAD or _is_alone.get():
        return [function(piece) for piece in pieces]
    answers: list[Any] = [None] * len(pieces)
    queue = iter(range(len(pieces)))

    def drain() -> None:
        with serial_blas():
            for i in queue:
                answers[i] = function(pieces[i])

    helpers = [
        unless_exiting(lambda: _shared.pool.submit(drain), lambda: None) for _ in range(count - 1)
    ]
    drain()
    for helper in helpers:
        if helper is not None and not helper.cancel():
            helper.result()
    return answers


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Where the limit is the process's, the last to finish lifts it.

    Every fit comes through here, so it is also where Ctrl-C is unwrapped.
    """
    holder = os.getpid(), threading.get_ident()
    with interruptible(), nullcontext() if _holder.get() == holder else _held(holder):
        yield


@contextmanager
def _held(holder: tuple[int, int]) -> Iterator[None]:
    user = object()
    with _shared.lock:
        per_process, per_thread = blas.libraries()
        own_counts = blas.make_serial(per_thread)
        _shared.blas_counts = blas.make_serial(per_process) | _shared.blas_counts
        _shared.blas_users.add(user)
    token = _holder.set(holder)
    try:
        yield
    finally:
        _holder.reset(token)
        with _shared.lock:
            blas.set_counts(own_counts)
            _shared.blas_users.discard(user)
            if not _shared.blas_users:
                blas.set_counts(_shared.blas_counts)
                _shared.blas_counts = {}


def serial_blas_for(size: float) -> AbstractContextManager[None]:
    """Do `serial_blas`, unless BLAS would not wake its threads for so few numbers."""
    return serial_blas() if size > 8000 else nullcontext()


@contextmanager
def alone() -> Iterator[None]:
    """Keep the work in this thread, for a caller that is one of several already."""
    token = _is_alone.set(True)
    try:
        with serial_blas():
            yield
    finally:
        _is_alone.reset(token)
