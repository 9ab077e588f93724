"""Refuse an array that the machine cannot hold, before trying."""

import functools
import os
from pathlib import Path

from parasurv.runtime.errors import InputError


@functools.cache
def machine_memory() -> int:
    """Give the bytes of the machine or its container, or 16 GB where neither says."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 10**9
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_fits(count: float, what: str, remedy: str) -> None:
    """Allow `count` floats up to a third of the memory, since a fit also makes a copy."""
    if 8 * count > (limit := machine_memory() / 3):
        raise InputError(
            f"{what} would take {8 * count / 1e9:,.1f} GB, over the limit of {limit / 1e9:,.1f} GB "
            f"(a third of this machine's memory). {remedy}"
        )
