"""The names that a formula's code may use. Saved code calls them, so their meanings are fixed."""

import re
from types import SimpleNamespace

import numpy as np
import patsy

from parasurv.formula import functions, grouping, operands, operators, splines, transforms
from parasurv.formula.operators import Value

_ON_NUMBERS = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "floor", "sign", "sin", "cos")

_AS_IN_R: dict[str, Value] = {
    **{name: functions.on_numbers(getattr(np, name)) for name in _ON_NUMBERS},
    "ceiling": functions.on_numbers(np.ceil),
    "log": functions.log,
    "c": functions.combine,
    "is.na": functions.is_na,
    "ifelse": functions.ifelse,
    "pmin": functions.pmin,
    "pmax": functions.pmax,
    "as.logical": operators.truth,
    "as.character": functions.as_character,
    "as.numeric": grouping.as_numeric,
    "as.integer": grouping.as_integer,
    "relevel": grouping.relevel,
    "cut": grouping.cut,
    "interaction": grouping.interaction,
    "poly": transforms.poly,
    "ns": splines.ns,
    "bs": splines.bs,
    **{name: getattr(transforms, name) for name in ("median", "sd", "quantile")},
}
# Each of these has a present meaning, and the one that files of 0.2 call under the plain name.
_REVISED: dict[str, tuple[Value, Value]] = {
    "seq": (functions.seq, functions.seq_to),
    "as.Date": (functions.as_date, functions.as_moment),
    "scale": (transforms.scale, transforms.standardize),
    "standardize": (transforms.checked_standardize, None),
    "mean": (transforms.mean, transforms.untrimmed_mean),
    "round": (functions.rounded, None),
}
_OPERATORS = ("count", "negate", "both", "either", "compare", "within", "span")

R_FUNCTIONS = {name: "_r_." + name.replace(".", "_") for name in _AS_IN_R}
"""The code for each of R's functions. Its prefix leaves the bare name to the user."""
R_FUNCTIONS |= {name: "_r_.revised." + name.replace(".", "_") for name in _REVISED}
R_FUNCTIONS |= {"as.factor": "factor", "as.double": "_r_.as_numeric"}

R_CONSTANTS = {"NA": "_r_.NA", "NaN": "_r_.NA", "Inf": "_r_.Inf", "pi": "_r_.pi", "NULL": "None"}
R_CONSTANTS |= dict.fromkeys(("NA_real_", "NA_integer_", "NA_character_"), "_r_.NA")

FUNCTIONS: dict[str, Value] = {
    **{name: getattr(patsy, name) for name in ("cr", "cc", "te", "ContrastMatrix")},
    **{name: getattr(patsy, name) for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "bs": splines.bs,
    "center": transforms.center,
    "standardize": transforms.standardize,
    "scale": transforms.standardize,
    "C": operators.categories,
    "factor": lambda values, levels=None: operators.categories(values, None, levels),
    "I": lambda values: values,
    "np": np,
    "TRUE": True,
    "FALSE": False,
    "_r_": SimpleNamespace(
        **{name.replace(".", "_"): value for name, value in _AS_IN_R.items()},
        **{name: getattr(operators, name) for name in _OPERATORS},
        **{name.replace(".", "_"): old for name, (_, old) in _REVISED.items() if old},
        revised=SimpleNamespace(**{k.replace(".", "_"): new for k, (new, _) in _REVISED.items()}),
        retyped=operands.retyped,
        factor=grouping.factor,
        strata=grouping.strata,
        stratum=operators.categories,
        NA=np.nan,
        Inf=np.inf,
        pi=np.pi,
    ),
}

OUR_VERSIONS = {
    patsy.state.Center: transforms.center,
    patsy.state.Standardize: transforms.standardize,
    patsy.splines.BS: splines.bs,
}
"""What stands in for a transform that the caller imported from patsy."""

_GAPS = re.compile(r"_r_\.(NA|is_na|ifelse|cut|factor|as_numeric|as_integer)\b|\bna_rm\b")


def has_gaps(code: str) -> bool:
    """Say whether code is R's, and may meet or make a missing value that drops its row."""
    return "_r_" in code and bool(_GAPS.search(code))


def is_stratum(code: str) -> bool:
    """Recognise the factor that strata(g) is in x:strata(g)."""
    return code.startswith(("_r_.stratum(", "_r_.strata("))
