"""Survival regression in the style of statsmodels, with exact penalised fits on Numba kernels."""

from importlib import import_module as _import_module
from typing import Any

from parasurv import _moved, datasets, episodes, metrics
from parasurv.core.family import Specification as _Specification
from parasurv.data.surv import Surv
from parasurv.mixing.points import MassPoints
from parasurv.models.compare import compare
from parasurv.models.competing import CompetingRisks
from parasurv.models.families.additive import AdditiveHazards
from parasurv.models.families.cox import CoxPH
from parasurv.models.families.exponential import Exponential
from parasurv.models.families.fine_gray import FineGray
from parasurv.models.families.generalized_gamma import GeneralizedGamma
from parasurv.models.families.gompertz import Gompertz
from parasurv.models.families.loglogistic import LogLogistic
from parasurv.models.families.lognormal import LogNormal
from parasurv.models.families.piecewise import PiecewiseExponential
from parasurv.models.families.royston_parmar import RoystonParmar
from parasurv.models.families.weibull import Weibull
from parasurv.models.families.weibull_aft import WeibullAFT
from parasurv.models.kaplan_meier import KaplanMeier
from parasurv.penalties import MCP, SCAD, Adaptive, Group
from parasurv.results.bootstrap import bootstrap
from parasurv.results.side_by_side import summary_table
from parasurv.results.storage import load
from parasurv.results.validation import validate
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.state import unpack as _unpack
from parasurv.runtime.threads import set_num_threads

__version__ = "0.3.0"

_moved.install()

__all__ = [
    "MCP",
    "SCAD",
    "Adaptive",
    "AdditiveHazards",
    "CompetingRisks",
    "CoxPH",
    "Exponential",
    "FineGray",
    "GeneralizedGamma",
    "Gompertz",
    "Group",
    "InputError",
    "KaplanMeier",
    "LogLogistic",
    "LogNormal",
    "MassPoints",
    "PiecewiseExponential",
    "RoystonParmar",
    "Surv",
    "UnsupportedError",
    "Weibull",
    "WeibullAFT",
    "bootstrap",
    "compare",
    "datasets",
    "episodes",
    "load",
    "metrics",
    "set_num_threads",
    "summary_table",
    "validate",
]


def _restore(state: dict[str, Any]) -> Any:
    """Rebuild a pickled object. Pickles call this by name, so it must stay here."""
    found = _unpack(state)
    return found.model() if isinstance(found, _Specification) else found


def __getattr__(name: str) -> Any:
    if name == "sklearn":  # It needs an extra, so it is imported on use.
        return _import_module("parasurv.sklearn")
    raise AttributeError(f"module 'parasurv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
