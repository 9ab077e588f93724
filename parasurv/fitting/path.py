"""Walk down a grid of alphas."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parasurv.fitting.penalised import Fit, Penalised
from parasurv.fitting.vectors import as_floats
from parasurv.runtime.errors import InputError, check_count, check_number
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Walk:
    """The alphas that were reached, in the order given, and why the others were not."""

    alphas: Array
    fits: list[Fit]
    stop_reason: str
    is_stuck: bool
    """Whether it ended for want of an optimum."""


def make_grid(penalised: Penalised, alphas: Any, n_alphas: int, ratio: float | None) -> Array:
    """Check the given alphas, or space them evenly on the log scale from the largest useful one."""
    if alphas is not None:
        if ratio is not None:
            raise InputError("alphas is the whole grid. Leave out alpha_min_ratio.")
        grid = np.atleast_1d(as_floats(alphas, "alphas"))
        if grid.ndim > 1 or not len(grid) or (grid < 0).any() or np.isinf(grid).any():
            raise InputError("alphas must be a list of finite numbers, none of them negative.")
        return grid
    if ratio is None:
        ratio = 1e-3 if penalised.model._sample.n_counted > penalised.loss.n_columns else 0.05
    check_number("alpha_min_ratio", ratio, 0, 1, strict=True)
    top = penalised.top / max(penalised.options.L1_wt, 1e-3)
    if not top > 1e-12 * penalised.is_penalised.any():
        raise InputError(
            "There is no path to follow: no penalised covariate would ever enter the model. Add "
            "covariates that vary, or check penalty_factor."
        )
    return top * ratio ** np.linspace(0, 1, check_count("n_alphas", n_alphas))


def walk(penalised: Penalised, grid: Array, dfmax: int | None, start: Array | None = None) -> Walk:
    """Solve from the largest alpha down, until `dfmax` is passed or no optimum is reached."""
    most = np.inf if dfmax is None else check_count("dfmax", dfmax, 0)
    order, n_free = np.argsort(-grid, kind="stable"), penalised.loss.n_free
    fits: dict[int, Fit] = {}
    reason, is_stuck = "", False
    for k, fit in zip(order, penalised.fits(grid[order], start)):
        if fit.trouble or np.count_nonzero(fit.x[n_free:]) > most:
            cause = fit.trouble or f"More than dfmax = {dfmax} covariates would be in the model."
            reason = f"The path ends before alpha = {grid[k]:.4g}. {cause}"
            is_stuck = bool(fit.trouble)
            break
        fits[k] = fit
    if not fits:
        raise InputError(f"No alpha could be fitted. {reason}")
    return Walk(grid[sorted(fits)], [fits[k] for k in sorted(fits)], reason, is_stuck)
