"""Keep the wait for the compiler short, and tell the user what it is."""

import gc
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_PATIENCE = 2.0  # Seconds.


@dataclass
class _Wait:
    """The time that one call has spent in the compiler, and since when it is there again."""

    subject: str
    spent: float = 0.0
    since: float | None = None
    is_told: bool = False

    def check(self) -> None:
        """Speak up once, when patience runs out."""
        now = time.monotonic()
        if self.since is not None:
            self.spent, self.since = self.spent + now - self.since, now
        if self.spent > _PATIENCE and not self.is_told:
            self.is_told = True
            logging.getLogger("parasurv").warning(
                "parasurv is compiling %s. This takes some seconds, once: it is then cached.",
                self.subject,
            )


_wait: ContextVar[_Wait | None] = ContextVar("wait", default=None)


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Say that `subject` is being compiled, if that takes long within the block."""
    token = _wait.set(_Wait(subject))
    try:
        yield
    finally:
        _wait.reset(token)


@contextmanager
def compiling() -> Iterator[None]:
    """Surround a compilation, which may be inside another.

    The garbage collector rests meanwhile: it would take a sixth of the time and find little.
    """
    wait = _wait.get() or _Wait("", is_told=True)
    collects = gc.isenabled()
    wait.check()
    is_outermost, wait.since = wait.since is None, time.monotonic()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()
        wait.check()
        if is_outermost:
            wait.since = None
