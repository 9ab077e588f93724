"""Keep the paths that old pickles name, for classes and functions that now live elsewhere."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_ACCELERATED = [
    f"families.{name}" for name in ("weibull_aft", "lognormal", "loglogistic", "generalized_gamma")
]
_PROPORTIONAL = [
    f"families.{name}"
    for name in ("exponential", "weibull", "gompertz", "piecewise", "royston_parmar")
]
_HOMES = {
    "data.chunk": ["formula.chunk"],
    "data.expressions": ["formula.expressions"],
    "data.factors": ["formula.factors"],
    "data.formula": ["formula.encoder"],
    "data.learning": ["formula.learning"],
    "data.parsing": ["formula.parsing"],
    "data.plan": ["formula.plan"],
    "data.terms": ["formula.terms"],
    "distributions.accelerated": _ACCELERATED,
    "distributions.proportional": _PROPORTIONAL,
    "distributions.steps": ["distributions.additive"],
    "models.accelerated": _ACCELERATED,
    "models.additive": ["families.additive"],
    "models.cox": ["families.cox"],
    "models.flexible": _PROPORTIONAL,
    "models.proportional": _PROPORTIONAL,
    "results.baseline": ["distributions.baseline"],
    "results.delta": ["prediction.delta"],
    "results.query": ["prediction.query"],
    "results.summary": ["reports.summary"],
}
"""Each module that lost names, and those that have them now."""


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
