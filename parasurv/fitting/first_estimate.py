"""The first estimate from which adaptive, SCAD and MCP weights are made."""

from typing import Any

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.problem import Problem
from parasurv.fitting.univariate import one_column_fits
from parasurv.fitting.unpenalised import check_estimable, maximise
from parasurv.fitting.vectors import as_floats, by_covariate, is_named
from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array


def first_estimate(spec: Specification, init: Any, allowed: Array) -> Array | None:
    """Give the standardised coefficients of `init`, or None if its default does not exist."""
    problem = spec.problem
    if init is None:
        key = f"unpenalised {np.packbits(allowed).tobytes().hex()}"
        if key not in problem.memo:
            problem.memo[key] = _unpenalised(
                problem, np.flatnonzero(allowed), spec.sample.n_informative
            )
        return problem.memo[key]
    if isinstance(init, str):
        if init not in problem.memo:
            problem.memo[init] = _univariate(spec)
        return problem.memo[init]
    values = init(spec.model()) if callable(init) else init
    return _standardised(spec, getattr(values, "params", values))


def _unpenalised(problem: Problem, columns: Array, n_rows: int) -> Array | None:
    try:
        check_estimable(problem, columns, n_rows)
    except InputError:
        return None
    maximum = maximise(problem, columns)
    return None if maximum.trouble else maximum.x[maximum.problem.loss.n_free :]


def _univariate(spec: Specification) -> Array:
    estimates = one_column_fits(spec.problem, np.arange(len(spec.schema.names)), None)[0]
    # A column that separates the failures has an infinite estimate, and would go unpenalised.
    # It gets the largest finite size instead.
    standardised = _standardised(spec, np.nan_to_num(estimates))
    return np.where(np.isnan(estimates), np.abs(standardised).max(initial=0.0) or 1.0, standardised)


def _standardised(spec: Specification, values: Any) -> Array:
    problem, layout = spec.problem, spec.layout
    others = {layout.names[j]: j for j in layout.others}
    params = problem.to_user(problem.warm_start)
    entries = by_covariate(values, spec.schema, "init", ignored=others)
    params[layout.coefficients] = as_floats(entries, "init")
    if is_named(values):  # A fit's own σ, where it brings one.
        for name in others.keys() & set(values.keys()):
            params[others[name]] = values[name]
    if not np.isfinite(params[layout.coefficients]).all() or np.isnan(params).any():
        raise InputError("init must be finite.")
    return problem.from_user(params)[problem.loss.n_free :]


def mean_curvature(problem: Problem, allowed: Array, unit: Array) -> float:
    """Give the mean diagonal of the null model's Hessian, on the penalised scale, centred."""
    scaling = problem.scaling
    if "diagonal" not in problem.memo:
        shift = (scaling.mean - scaling.center) / scaling.scale
        problem.memo["diagonal"] = problem.loss.shifted_curvatures(problem.warm_start, shift)
    curves = (problem.memo["diagonal"] / unit**2)[allowed & ~scaling.stand_in]
    return abs(float(curves.mean())) if len(curves) else 1.0
