"""Keep the paths that earlier releases documented, and those that their pickles name.

Some of those pickles also hold the working parts of a fit, such as its loss. Nothing uses such a
part again, so one whose class is gone arrives as a `Relic`.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

from parasurv.runtime.state import renamed

_ACCELERATED = ["weibull_aft", "lognormal", "loglogistic", "generalized_gamma"]
_PROPORTIONAL = ["exponential", "weibull", "gompertz", "piecewise", "royston_parmar"]
_FAMILIES = [*_ACCELERATED, *_PROPORTIONAL, "additive", "cox", "fine_gray"]
_FORMULA = ["chunk", "expressions", "factors", "learning", "names", "parsing", "plan", "terms"]
_DASK = ["clusters", "folds", "loss", "partitions"]


def _in_families(names: list[str]) -> list[str]:
    return [f"models.families.{name}" for name in names]


_HOMES: dict[str, list[str]] = {
    **{f"families.{name}": _in_families([name]) for name in _FAMILIES},
    **{f"data.{name}": [f"formula.{name}"] for name in _FORMULA},
    **{f"distributed.{name}": [f"fitting.distributed.{name}"] for name in _DASK},
    "comparison": ["results.comparison", "models.compare"],
    "competing.model": ["models.competing"],
    "competing.penalised": ["results.competing_penalised"],
    "competing.unpenalised": ["results.competing"],
    "data.formula": ["formula.encoder"],
    "describe.kaplan_meier": ["models.kaplan_meier"],
    "describe.results": ["results.kaplan_meier"],
    "distributions.accelerated": _in_families(_ACCELERATED),
    "distributions.proportional": _in_families(_PROPORTIONAL),
    "distributions.steps": ["distributions.additive"],
    "families.covariates": _in_families(["covariates"]),
    "models.accelerated": _in_families(_ACCELERATED),
    "models.additive": _in_families(["additive"]),
    "models.cox": _in_families(["cox"]),
    "models.flexible": _in_families(_PROPORTIONAL),
    "models.proportional": _in_families(_PROPORTIONAL),
    "results.baseline": ["distributions.baseline"],
    "results.query": ["prediction.query"],
    "results.summary": ["reports.summary"],
    "special.windows": ["distributions.windows"],
    "tables": ["results.side_by_side"],
    "tuning.results": ["results.crossval"],
}
"""Each module that lost names, and those that have them now."""

_WORKING_PARTS = [
    "competing.calls",
    "competing.delta",
    "competing.joint",
    "competing.race",
    "data.dataset",
    "design.dense",
    "design.screening",
    "design.sparse",
    "losses.anchors",
    "losses.cox",
    "losses.firth",
    "losses.likelihood",
    "losses.nested",
    "losses.risksets",
    "losses.running",
    "losses.subdistribution",
    "prediction.additive_delta",
    "prediction.delta",
    "prediction.frail_delta",
    "prediction.history_delta",
    "prediction.step_delta",
    "results.delta",
]
"""The further modules that held classes of working parts."""

_DOCUMENTED = [
    "comparison",
    "competing.penalised",
    "competing.unpenalised",
    "describe.results",
    "tuning.results",
]
"""The former modules that users import from, where a misspelt class must be an error."""

_WITH_RENAMED_FIELDS = [
    "data.dataset.NewRows",
    "data.dataset.Schema",
    "data.dataset.SurvivalData",
    "data.encoder.Columns",
    "formula.encoder.Formula",
]


class Relic:
    """The attributes of an object whose class is gone."""

    def __new__(cls, *fields: object) -> "Relic":
        return object.__new__(cls)


def _find(old: str, name: str) -> object:
    if name == "SideColumn":
        return vars(sys.modules["parasurv.data.dataset"])["AncillaryColumn"]
    if not (name.startswith("__") or name.endswith("Kernel")):
        for home in _HOMES.get(old, []):
            if name in (found := vars(import_module(f"parasurv.{home}"))):
                return found[name]
    if old not in _DOCUMENTED and name.removeprefix("_")[:1].isupper():
        return Relic
    raise AttributeError(f"module 'parasurv.{old}' has no attribute {name!r}")


def _module(path: str) -> ModuleType:
    """Give the module of this path, or else put an empty one there."""
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = vars(_module(parent))[name] = ModuleType(path)
    return sys.modules[path]


def _set_state(self: object, state: dict[str, object]) -> None:
    vars(self).update(renamed(state))


def install() -> None:
    """Make each former module importable. All that still exist have been imported by now."""
    for old in (*_HOMES, *_WORKING_PARTS):
        vars(_module(f"parasurv.{old}"))["__getattr__"] = partial(_find, old)
    for path in _WITH_RENAMED_FIELDS:
        module, _, name = path.rpartition(".")
        vars(_module(f"parasurv.{module}"))[name].__setstate__ = _set_state
    loss = vars(_module("parasurv.losses.additive"))["AdditiveLoss"]
    loss.bend = loss.hessian_times  # Pickles of 0.2 hold this method under its former name.
