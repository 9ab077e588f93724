"""The package's errors and warnings, and the phrases that they share."""

import difflib
import importlib
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import ModuleType
from typing import Any

import numpy as np

from parasurv.runtime.caller import caller_frame

_subject = ContextVar("subject", default="")


class InputError(ValueError):
    """The data or an argument cannot be used as given. It is a ValueError.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)


class UnsupportedError(InputError, NotImplementedError):
    """The model or result cannot serve this request. It is also a NotImplementedError.

    Parameters
    ----------
    message : str
        The cause, and the nearest request that can be served.
    """


class DataWarning(UserWarning):
    """The call went through, but the data or the answer deserves a look."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    _, level = caller_frame()
    warnings.warn(_subject.get() + message, category, stacklevel=level)


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Open the warnings and errors of a block with what they are about."""
    token = _subject.set(f"{subject}: ")
    try:
        yield
    except InputError as error:
        raise type(error)(f"{subject}: {error}") from error
    finally:
        _subject.reset(token)


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise Ctrl-C as itself. From a kernel that returns several arrays, it comes wrapped."""
    try:
        yield
    except SystemError as error:
        cause = error.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if cause is None:
            raise
        raise cause from None


def listed(values: Iterable[Any], most: int = 5) -> str:
    """Spell out the first few values."""
    first = [v.item() if isinstance(v, np.generic) else v for v in islice(values, most + 1)]
    return ", ".join(map(repr, first[:most])) + (", ..." if len(first) > most else "")


def at_rows(faulty: Any, labels: Any = None) -> str:
    """Name the first rows of a mask, by label where there are labels."""
    where = np.flatnonzero(faulty)
    shown = listed(where[:6] if labels is None else labels[where[:6]])
    return f"row {shown}" if len(where) == 1 else f"{len(where):,} rows ({shown})"


def nearest(name: Any, known: Iterable[Any]) -> str:
    """Suggest the known name that a misspelt one is closest to."""
    spellings = {str(k).lower(): k for k in known}
    close = difflib.get_close_matches(str(name).lower(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of the choices."""
    if not any(value is c or (isinstance(value, str) and value == c) for c in choices):
        raise InputError(f"{name}={value!r} is not known. Use one of {listed(choices, 20)}.")


def check_number(
    name: str, value: Any, low: float, high: float = np.inf, *, strict: bool = False
) -> float:
    """Return a finite number between the bounds, which `strict` excludes."""
    if isinstance(value, numbers.Real) and np.isfinite(number := float(value)):
        inside = low < number < high if strict else low <= number <= high
        if inside:
            return number
    if np.isinf(high):
        wanted = f"above {low:g}" if strict else f"of at least {low:g}"
    else:
        between = "strictly between" if strict else "between"
        wanted = f"{between} {low:g} and {high:g}"
    raise InputError(f"{name} must be a finite number {wanted}, but is {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        package = "scikit-learn" if top == "sklearn" else top
        raise ImportError(
            f"This needs {package}, which is optional. Install it, or install parasurv with "
            f"its extra: parasurv[{extra}]."
        ) from error
