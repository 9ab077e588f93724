"""Find the user's code that called into the package."""

import contextlib
import os
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

# Our decorators put contextlib's frames between the user's and ours.
_OURS = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)


def caller_frame() -> tuple[FrameType | None, int]:
    """Give the user's frame, and its `stacklevel` as seen from the function that asks."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame = frame.f_back
        level += 1
    return frame, level


def caller_scope() -> Mapping[str, Any]:
    """Give the variables of the user's code."""
    frame, _ = caller_frame()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def hosts(package: str, method: str) -> Iterator[object]:
    """Yield the objects of another package within whose `method` the present call is made."""
    frame, _ = caller_frame()
    while frame is not None:
        if (
            frame.f_globals.get("__name__", "").startswith(package)
            and frame.f_code.co_name == method
            and "self" in frame.f_code.co_varnames
        ):
            yield frame.f_locals.get("self")
        frame = frame.f_back


def is_called_by_mice() -> bool:
    """Recognise statsmodels' MICE, which labels pooled parameters by a model's `exog_names`."""
    frame, _ = caller_frame()
    return frame is not None and frame.f_globals.get("__name__") == "statsmodels.imputation.mice"
