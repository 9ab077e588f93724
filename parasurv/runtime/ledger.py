"""Decide when compiling would pay, from the time that doing without it has cost so far.

Each kernel has an account of the seconds that it has run as Python, and so has the solver's loop.
The accounts are kept with the cache, so that many short runs add up as one long run does.
"""

import atexit
import json
import math
import os
from functools import cache as remembered

from parasurv.runtime import cache
from parasurv.runtime.errors import check_choice

FILE = "ledger.json"


def always_compiles() -> bool:
    """Say whether the environment forbids running kernels as Python."""
    mode = os.environ.get("PARASURV_COMPILE") or "auto"
    if mode != "auto":
        check_choice("The environment's PARASURV_COMPILE", mode, ("auto", "always"))
    return mode == "always"


def spent(account: str) -> float:
    """Give the seconds on an account."""
    return _accounts().get(account, 0.0)


def charge(account: str, seconds: float) -> None:
    """Add to an account."""
    _accounts()[account] = spent(account) + seconds


def settle(account: str) -> None:
    """Note that the code is in the cache, so that no process does without it again."""
    if spent(account) < math.inf:
        charge(account, math.inf)
        _save()


def close() -> None:
    """Keep no accounts beyond this process, because what it compiles will not be cached."""
    _accounts()
    atexit.unregister(_save)
    if _stored():
        cache.write(FILE, b"{}")


@remembered
def _accounts() -> dict[str, float]:
    atexit.register(_save)
    return _stored()


def _stored() -> dict[str, float]:
    return _merged(*map(json.loads, cache.read(FILE)))


def _merged(*ledgers: dict[str, float]) -> dict[str, float]:
    return {
        name: max(ledger.get(name, 0.0) for ledger in ledgers) for name in set().union(*ledgers)
    }


def _save() -> None:
    stored = _stored()  # Another process may have written since.
    if (merged := _merged(stored, _accounts().copy())) != stored:
        cache.write(FILE, json.dumps(merged).encode())
