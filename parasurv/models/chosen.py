"""Read the parameters that are handed to `from_params`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from parasurv.core.estimate import Estimate
from parasurv.core.family import Family, Specification
from parasurv.data.dataset import CURE, AncillaryColumn, Schema
from parasurv.data.encoder import Columns
from parasurv.fitting.vectors import by_parameter
from parasurv.mixing.base import Mixing
from parasurv.mixing.continuous import Gamma
from parasurv.mixing.cure import Cure
from parasurv.mixing.points import Points
from parasurv.models.options import read_frailty
from parasurv.runtime.errors import InputError, check_number, listed

# Names of parameters that only some options or families have, which must not pass for covariates.
_OPTIONAL = re.compile(r"(piece|spline|point)\[\d+\]|log\(theta\)")
_SLOPE = re.compile(r"(log(it)?\((shape|scale|cure)\)|(piece|spline)\[\d+\]):")


def chosen_estimate(
    name: str, family: Family, params: Mapping[str, float], keywords: dict[str, Any]
) -> Estimate:
    """Give the model that the names imply, with the values in the order of a fit's `params`."""
    if not hasattr(params, "keys"):
        raise InputError("params must be a dict or a Series, by name.")
    # There is no data by which df could place knots.
    given = (family.options.keys() - {"df", "cure", "frailty"}) & keywords.keys()
    options = {key: keywords.pop(key) for key in given} | _mixings(params, keywords)
    family = family.with_options(options).without_data()
    schema, values = _read(name, family.parameters, params, keywords)
    spec = Specification(name, family, family, schema)
    estimate = Estimate(spec, by_parameter(values, spec.layout.names, "params"))
    if isinstance(points := family.frailty, Points):
        values = list(estimate.params[spec.places_of(points.names[: points.k - 1])])
        if not (np.diff([0.0, *values]) > 0).all():
            raise InputError("The mass points must be above 0, which is the lowest, and in order.")
    return estimate


def _mixings(params: Mapping[str, float], keywords: dict[str, Any]) -> dict[str, Mixing | None]:
    """Give the frailty and the cure fraction that the names imply."""
    names = {*map(str, params.keys()), *keywords}
    frailty = read_frailty(keywords.pop("frailty", None))
    if count := sum(bool(re.fullmatch(r"point\[\d+\]", name)) for name in names):
        frailty = frailty or Points(count + 1)
    if "log(theta)" in names or "theta" in keywords:
        frailty = frailty or Gamma()
    has_cure = CURE in names or "cure" in keywords
    if isinstance(keywords.get("cure"), bool):
        del keywords["cure"]
    return {"frailty": frailty, "cure": Cure() if has_cure else None}


def _read(
    family: str, extra_names: Sequence[str], params: Mapping[str, float], keywords: dict[str, Any]
) -> tuple[Schema, list[Any]]:
    values = {str(name): value for name, value in params.items()}
    if stratified := [name for name in values if name.startswith("Intercept[")]:
        raise InputError(
            f"params has {listed(stratified)}, but from_params has no strata. Give one "
            "stratum's values, under the names without its label."
        )
    extras = [_pop_extra(family, name, values, keywords) for name in extra_names]
    if keywords:
        raise TypeError(f"{family}.from_params has no argument {listed(keywords)}.")
    if spare := list(filter(_OPTIONAL.fullmatch, values)):
        raise InputError(
            f"params has {listed(spare)}, which {family} does not have with these options. "
            "Remove it, or give more breaks or knots."
        )
    ancillary, slopes = [], {}
    for name in [name for name in values if name.partition(":")[0] in extra_names and ":" in name]:
        parameter, _, column = name.partition(":")
        ancillary.append(AncillaryColumn(parameter, column, column))
        slopes[name] = values.pop(name)
    if stray := list(filter(_SLOPE.match, values)):
        raise InputError(
            f"params has {listed(stray)}, but {family} has no such parameter. Its extra parameters "
            f"are: {listed(extra_names, 20) or 'none'}."
        )
    intercept = [values.pop("Intercept")] if "Intercept" in values else []
    names = list(values)
    encoders = {p: _by_name([c.name for c in ancillary if c.parameter == p]) for p in extra_names}
    ancillary.sort(key=lambda column: extra_names.index(column.parameter))
    encoder = replace(
        _by_name(names), ancillary={p: encoder for p, encoder in encoders.items() if encoder.names}
    )
    schema = Schema(
        encoder, names, names, "Intercept" if intercept else None, ancillary=tuple(ancillary)
    )
    ordered = [*intercept, *values.values()]
    for parameter, value in zip(extra_names, extras):
        ordered += [value, *(slopes[f"{parameter}:{name}"] for name in encoders[parameter].names)]
    return schema, ordered


def _by_name(names: list[str]) -> Columns:
    return Columns(names, np.arange(len(names)), by_name=True, has_offset=False)


def _pop_extra(family: str, name: str, values: dict[str, Any], keywords: dict[str, Any]) -> Any:
    """Take an extra parameter from the keywords, on its natural scale, or else from the values."""
    keyword = re.sub(r"^log(?:it)?\((\w+)\)$", r"\1", name)
    if keyword in keywords:
        if keyword == name:
            return check_number(keyword, keywords.pop(keyword), -np.inf, strict=True)
        if name in values:
            raise InputError(f"Give {keyword}= or {name!r} in params, not both.")
        if name in (CURE, "log(theta)") and np.array_equal(keywords[keyword], 0):
            del keywords[keyword]
            return -np.inf
        if name == CURE:
            return special.logit(check_number(keyword, keywords.pop(keyword), 0, 1, strict=True))
        return np.log(check_number(keyword, keywords.pop(keyword), 0, strict=True))
    if name in values:
        # Beside a column of the same name, the parameter has a trailing underscore.
        return values.pop(f"{name}_" if f"{name}_" in values else name)
    how = f"{keyword}=" if keyword.isidentifier() else f"{name!r} in params"
    raise InputError(f"{family}.from_params needs {how}.")
