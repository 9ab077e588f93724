"""Walk down a grid of alphas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.distributions.law import Law
from parasurv.fitting.penalised import Penalised
from parasurv.fitting.selection import Selection
from parasurv.fitting.unpenalised import starting_point
from parasurv.fitting.vectors import as_floats
from parasurv.fitting.weighting import Options
from parasurv.runtime.errors import InputError, check_count, check_number, warn
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Grid:
    """The alphas that the user gave, or how to choose them, and when to stop."""

    alphas: object
    n_alphas: int
    ratio: float | None
    dfmax: int | None

    def on(self, penalised: Penalised) -> Array:
        """Check the alphas, or space them evenly on the log scale from the largest useful one."""
        alphas, n_alphas, ratio = self.alphas, self.n_alphas, self.ratio
        if alphas is not None:
            if ratio is not None:
                raise InputError("alphas is the whole grid. Leave out alpha_min_ratio.")
            grid = np.atleast_1d(as_floats(alphas, "alphas"))
            if grid.ndim > 1 or not len(grid) or (grid < 0).any() or np.isinf(grid).any():
                raise InputError("alphas must be a list of finite numbers, none of them negative.")
            return grid
        if ratio is None:
            ratio = 1e-3 if penalised.spec.sample.n_counted > penalised.loss.n_columns else 0.05
        check_number("alpha_min_ratio", ratio, 0, 1, strict=True)
        top = penalised.top / max(penalised.options.L1_wt, 1e-3)
        if not top > 1e-12 * penalised.weighting.is_penalised.any():
            raise InputError(
                "There is no path to follow: no penalised covariate would ever enter the model. "
                "Add covariates that vary, or check penalty_factor."
            )
        return top * ratio ** np.linspace(0, 1, check_count("n_alphas", n_alphas))


@dataclass(frozen=True, eq=False)
class Path:
    """The alphas that were reached, in the order given, and why the others were not.

    `params` has a row for each. The `stored` fields hold what took the training rows to work out.
    """

    spec: Specification
    alphas: Array
    params: Array
    losses: Array
    kkt: Array
    stop_reason: str
    L1_wt: float
    label: str
    sd: Array
    options: Options | None = None
    stored_laws: list[list[Law] | None] | None = None
    stored_deviances: Array | None = None

    def __len__(self) -> int:
        return len(self.alphas)

    def __getitem__(self, k: int) -> Selection:
        laws = None if self.stored_laws is None else self.stored_laws[k]
        estimate = Estimate(self.spec, self.params[k].copy(), float(self.llf[k]), "", laws)
        alpha, kkt = float(self.alphas[k]), float(self.kkt[k])
        return Selection(estimate, alpha, self.L1_wt, kkt, self.label, self.sd)

    @cached_property
    def llf(self) -> Array:
        """The log-likelihoods."""
        return self.spec.family.log_likelihood(self.spec, self.losses)

    @cached_property
    def df(self) -> Array:
        """The numbers of nonzero covariates."""
        return (self.params != 0).take(self.spec.layout.coefficients, axis=1).sum(axis=1)

    @cached_property
    def deviances(self) -> Array:
        """The first term of the information criteria."""
        if self.stored_deviances is not None:
            return self.stored_deviances
        return self.spec.family.deviances(self.spec, self.params, self.losses)

    def criterion(self, criterion: str, gamma: float = 0.5) -> Array:
        """Give "aic", "bic" or "ebic"."""
        p = len(self.sd)
        price = 2.0 if criterion == "aic" else np.log(self.spec.family.bic_size(self.spec))
        values = self.deviances + price * (self.df + self.params.shape[1] - p)
        if criterion != "ebic":
            return values
        log_factorials = special.gammaln(np.array([self.df, p - self.df]) + 1)
        return values + 2 * gamma * (special.gammaln(p + 1) - log_factorials.sum(axis=0))


@serial_blas()
def walk(spec: Specification, options: Options, grid: Grid, start: object) -> Path:
    """Solve from the largest alpha down, until `dfmax` is passed or no optimum is reached."""
    penalised = Penalised(spec, options)
    alphas = grid.on(penalised)
    dfmax = grid.dfmax
    problem = spec.problem
    most = None if dfmax is None else check_count("dfmax", dfmax, 0)
    order, reason = np.argsort(-alphas, kind="stable"), ""
    trace = penalised.trace(alphas[order], starting_point(spec, start), most)
    end = trace.first + len(trace.x)
    if end < len(alphas):
        cause = trace.trouble or f"More than dfmax = {dfmax} covariates would be in the model."
        reason = f"The path ends before alpha = {alphas[order[end]]:.4g}. {cause}"
    elif trace.first:
        reason = (
            f"The path begins after alpha = {alphas[order[trace.first - 1]]:.4g}. {trace.early}"
        )
    if not len(trace.x):
        raise InputError(f"No alpha could be fitted. {reason}")
    if (trace.trouble or trace.first) and grid.alphas is not None:  # They were asked for.
        warn(reason, ConvergenceWarning)
    places = order[trace.first : end]
    back = np.argsort(places)
    params = problem.to_user(trace.x if (back == np.arange(len(back))).all() else trace.x[back])
    facts = reason, float(options.L1_wt), options.label, problem.scaling.sd, options
    return Path(spec, alphas[places[back]], params, trace.values[back], trace.kkt[back], *facts)
