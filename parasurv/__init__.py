"""Survival regression in the style of statsmodels, with exact penalised fits on Numba kernels."""

from importlib import import_module as _import_module
from typing import Any

from parasurv import _moved, datasets, episodes, metrics
from parasurv.comparison import compare
from parasurv.competing.model import CompetingRisks
from parasurv.core.family import Specification as _Specification
from parasurv.data.surv import Surv
from parasurv.describe.kaplan_meier import KaplanMeier
from parasurv.families.additive import AdditiveHazards
from parasurv.families.cox import CoxPH
from parasurv.families.exponential import Exponential
from parasurv.families.fine_gray import FineGray
from parasurv.families.generalized_gamma import GeneralizedGamma
from parasurv.families.gompertz import Gompertz
from parasurv.families.loglogistic import LogLogistic
from parasurv.families.lognormal import LogNormal
from parasurv.families.piecewise import PiecewiseExponential
from parasurv.families.royston_parmar import RoystonParmar
from parasurv.families.weibull import Weibull
from parasurv.families.weibull_aft import WeibullAFT
from parasurv.mixing.points import MassPoints
from parasurv.penalties import MCP, SCAD, Adaptive, Group
from parasurv.results.storage import load
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.state import unpack as _unpack
from parasurv.runtime.threads import set_num_threads
from parasurv.tables import summary_table

__version__ = "0.2.0"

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
    "compare",
    "datasets",
    "episodes",
    "load",
    "metrics",
    "set_num_threads",
    "summary_table",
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
