"""Keep the paths that old pickles name, for classes and functions that now live elsewhere."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_HOMES = {
    "data.chunk": ["formula.chunk"],
    "data.expressions": ["formula.expressions"],
    "data.factors": ["formula.factors"],
    "data.formula": ["formula.encoder"],
    "data.learning": ["formula.learning"],
    "data.parsing": ["formula.parsing"],
    "data.plan": ["formula.plan"],
    "data.terms": ["formula.terms"],
}
"""Each former module, and those that have its names now."""


def _find(old: str, name: str) -> object:
    if not name.startswith("__"):
        for home in _HOMES[old]:
            if name in (found := vars(import_module(f"parasurv.{home}"))):
                return found[name]
    raise AttributeError(f"module 'parasurv.{old}' has no attribute {name!r}")


def install() -> None:
    """Make each former module importable."""
    for old in _HOMES:
        module = sys.modules.setdefault(f"parasurv.{old}", ModuleType(f"parasurv.{old}"))
        vars(module)["__getattr__"] = partial(_find, old)
