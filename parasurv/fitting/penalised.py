"""Turn the user's penalty into weighted elastic nets, and solve them one alpha after another."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from parasurv.fitting.first_estimate import first_estimate, mean_curvature
from parasurv.fitting.problem import TIGHT, Problem
from parasurv.fitting.unpenalised import describe_runaways
from parasurv.fitting.vectors import by_covariate, nonnegative
from parasurv.losses.grouped import GroupedLoss
from parasurv.penalties import MCP, SCAD, Adaptive, Group, Penalty
from parasurv.runtime.errors import InputError, check_number, listed
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array
from parasurv.solver.divergence import runaways
from parasurv.solver.newton import Solution, Solver
from parasurv.solver.penalty import ElasticNet


@stored("PenaltyOptions")
@dataclass(frozen=True, eq=False)
class Options:
    """Everything about a penalised fit except alpha."""

    L1_wt: float
    penalty: Penalty
    penalty_factor: Any
    standardize: bool
    tol: float

    def __post_init__(self) -> None:
        check_number("L1_wt", self.L1_wt, 0, 1)
        check_number("tol", self.tol, 0, strict=True)
        if not isinstance(self.penalty, Penalty):
            raise InputError(
                f"penalty must be None or one of Adaptive(), SCAD(), MCP() and Group(), not "
                f"{self.penalty!r}. L1_wt chooses between lasso (1) and ridge (0)."
            )

    @property
    def label(self) -> str:
        """Name the penalty."""
        kind = {1: "lasso", 0: "ridge"}.get(self.L1_wt, "elastic net")  # type: ignore[call-overload]
        return kind if self.penalty is None else f"{kind} ({self.penalty._label()})"


@dataclass(frozen=True)
class Fit:
    """The solution at one alpha. `trouble` is empty if it converged."""

    x: Array
    value: float
    kkt: float
    trouble: str


class Penalised:
    """One model under one penalty. `shares` multiplies alpha, column by column."""

    def __init__(self, model: Any, options: Options, shares: Array | None = None) -> None:
        self.model, self.options, self.penalty = model, options, options.penalty
        self.problem: Problem = model._problem
        schema, scaling, p = model._schema, self.problem.scaling, self.problem.loss.n_columns
        self.shares = np.ones(p) if shares is None else shares
        factors = np.ones(p)
        if options.penalty_factor is not None:
            factors = nonnegative(options.penalty_factor, schema, "penalty_factor", 1.0)
        self.allowed = scaling.usable & np.isfinite(factors)
        self.factors = np.where(self.allowed & ~scaling.stand_in, factors, 0.0)
        # The solver's columns are always standardised; `unit` leads to the penalised scale.
        plain = not options.standardize and not isinstance(self.penalty, Group)
        self.unit = 1 / scaling.scale if plain else np.ones(p)
        self.is_penalised = self.factors * self.shares > 0
        self.loss: Any = self.problem.loss
        self.groups: Array | None = None
        self.weights = np.ones(p)
        if isinstance(self.penalty, Group):
            self.groups = self._read_groups(self.penalty, factors)
            self.loss = GroupedLoss(self.loss, self.groups)
            self.weights = np.sqrt(self.loss.ranks)
        elif isinstance(self.penalty, Adaptive):
            weights = self._adaptive_weights(self.penalty)
            self.allowed &= np.isfinite(weights) | ~self.is_penalised
            self.is_penalised &= self.allowed
            self.weights = np.where(self.is_penalised, weights, 0.0)

    def _read_groups(self, penalty: Group, factors: Array) -> Array:
        schema = self.model._schema
        labels = penalty.groups
        labels = schema.terms if labels is None else by_covariate(labels, schema, "groups")
        codes, distinct = pd.factorize(pd.Series(labels, dtype=object))
        if (codes < 0).any():
            raise InputError("groups has a missing label. Give one for each covariate.")
        for name, values in (("penalty_factor", factors), ("alpha", self.shares)):
            uneven = pd.Series(values).groupby(codes).nunique().to_numpy() > 1
            if uneven.any():
                raise InputError(
                    f"{name} differs within the group {listed(distinct[uneven])}. A group has one "
                    "penalty, so give all its columns the same value."
                )
        alone = ~self.allowed | self.problem.scaling.stand_in
        return pd.factorize(np.where(alone, len(distinct) + np.arange(len(codes)), codes))[0]

    def _adaptive_weights(self, penalty: Adaptive) -> Array:
        if (given := penalty.weights) is not None:
            given = given(self.model) if callable(given) else given
            return nonnegative(given, self.model._schema, "Adaptive's weights")
        first = first_estimate(self.model, penalty.init, self.allowed)
        if first is None:
            c = mean_curvature(self.problem, self.allowed, self.unit)
            ridge = ElasticNet(np.where(self.allowed, 0.0, np.inf), c * self.factors * self.unit**2)
            first = Solver(self.loss, self.problem.warm_start).solve(ridge, TIGHT).x
            first = first[self.loss.n_free :]
        with np.errstate(divide="ignore", over="ignore"):
            return np.abs(first * self.unit) ** -float(penalty.power)

    @cached_property
    def _first(self) -> Array | None:
        """The first estimate of SCAD or MCP; None where the lasso provides it."""
        return first_estimate(self.model, self.penalty.init, self.allowed)  # type: ignore

    @cached_property
    def _stretch(self) -> Array:
        """Turns a standardised coefficient into SCAD's or MCP's x."""
        c = self.penalty.c or mean_curvature(self.problem, self.allowed, self.unit)  # type: ignore
        return c * self.unit

    def _net(self, alpha: float, b: Array | None = None) -> ElasticNet:
        """Give the elastic net at alpha; a concave penalty is linearised at `b`."""
        level, scale = alpha * self.options.L1_wt * self.shares, self.factors * self.unit
        if b is not None:
            level = self.penalty._slope(self._stretch * np.abs(b), level)  # type: ignore
        l2 = alpha * (1 - self.options.L1_wt) * self.shares * scale * self.unit
        return ElasticNet(
            np.where(self.allowed, level * self.weights * scale, np.inf), l2, self.groups
        )

    @cached_property
    def _null(self) -> Solution:
        """The fit in which every penalised coefficient is zero."""
        free = self.allowed & ~(self.is_penalised & (self.weights > 0))
        if not free.any() and self.groups is None:
            return self.problem.null
        net = ElasticNet(np.where(free, 0.0, np.inf), np.zeros(len(free)), self.groups)
        return Solver(self.loss, self.problem.warm_start).solve(net, TIGHT / 10)

    @cached_property
    def _pulls(self) -> tuple[Array, Array]:
        """The penalised columns, and the level alpha·L1_wt that just holds each at zero."""
        net, gradient = self._net(0.0), self._null.gradient[self.loss.n_free :]
        columns = np.flatnonzero(self.is_penalised & (self.weights > 0))
        holds = (self.factors * self.weights * self.unit)[columns]
        return columns, net.sizes(gradient)[columns] / holds

    def top(self) -> float:
        """Give the smallest alpha·L1_wt at which every penalised coefficient is zero."""
        columns, pulls = self._pulls
        low = float((pulls / self.shares[columns]).max(initial=0.0))
        if not isinstance(self.penalty, SCAD | MCP) or self._first is None:
            return low
        levels = self.penalty._level((self._stretch * np.abs(self._first))[columns], pulls)
        high = float((levels / self.shares[columns]).max(initial=0.0))
        if self.penalty.steps != 1 and self.options.L1_wt > 0:  # Later steps may return to zero.
            solver = Solver(self.loss, self._null.x)
            while high - low > 1e-6 * high:
                middle = (low + high) / 2
                solution, _ = self._reweighted(solver, middle / self.options.L1_wt, self._first)
                is_null = not solution.x[self.loss.n_free + columns].any()
                low, high = (low, middle) if is_null else (middle, high)
        return high

    def fits(self, alphas: Array, start: Array | None = None) -> Iterator[Fit]:
        """Solve for each of the decreasing alphas."""
        has_null = self._null.kkt < 1e-7 and self.problem.has_null
        point = self._null.x if has_null else self.problem.start
        if start is not None:
            point = start if self.groups is None else self.loss.inner(start)
        solver, tol = Solver(self.loss, point), self.options.tol
        is_concave = isinstance(self.penalty, SCAD | MCP)
        second = Solver(self.loss, point) if is_concave else solver
        columns, pulls = self._pulls
        top = (pulls / self.shares[columns]).max(initial=0.0) / max(self.options.L1_wt, 1e-300)
        last = top if start is None and self.options.L1_wt > 0 else 0.0
        for alpha in alphas:
            net, first = self._net(alpha), self._first if is_concave else None
            if first is None:
                # With many columns, a small alpha is reached fastest by way of larger ones.
                while self.loss.n_columns > 100 and max(alpha, 1e-4 * top) < (last := last / 2):
                    solver.solve(self._net(last), max(tol, 0.01 * last))
                last = min(alpha, top)
                if alpha >= top and has_null and self._null.kkt <= tol and self._null_holds(net):
                    solution = self._null
                else:
                    solution = solver.solve(net, tol, np.log(alpha) if alpha > 0 else None)
                first = solution.x[self.loss.n_free :]
            if is_concave:
                solution, net = self._reweighted(second, alpha, first)
            yield self._judge(solution, net)

    def _null_holds(self, net: ElasticNet) -> bool:
        """A column without an L1 weight still feels the ridge, which the null fit ignores."""
        return not net.l2[self._null.x[self.loss.n_free :] != 0].any()

    def _reweighted(self, solver: Solver, alpha: float, b: Array) -> tuple[Solution, ElasticNet]:
        steps, tol = self.penalty.steps, self.options.tol  # type: ignore[union-attr]
        for _ in range(steps or 5000):
            net = self._net(alpha, b)
            solution = solver.solve(net, tol if steps else tol / 4)
            b = solution.x[self.loss.n_free :]
            if steps == 1 or not solution.converged or self._runs_away(solution, net):
                break
            if steps is None:
                slots = np.r_[np.arange(self.loss.n_free), self.loss.n_free + solver.columns]
                local = self._net(alpha, b).on(self.loss.n_free, solver.columns)
                kkt = max(
                    solution.kkt, local.violation(solution.x[slots], solution.gradient[slots])
                )
                solution = Solution(**vars(solution) | {"kkt": kkt, "converged": kkt <= tol})
                if solution.converged:
                    break
        return solution, net

    def _runs_away(self, solution: Solution, net: ElasticNet) -> bool:
        """Look for divergence between steps only once the coefficients are suspiciously large."""
        large = np.abs(solution.x[self.loss.n_free :]).max(initial=0.0) > 5
        return large and len(self._runaways(solution, net)) > 0

    def _runaways(self, solution: Solution, net: ElasticNet) -> Array:
        free = np.flatnonzero((net.l1 == 0) & (net.l2 == 0))
        n_free = self.loss.n_free
        is_tame = self.problem.has_null and np.abs(solution.x[:n_free]).max(initial=0.0) < 10
        if not len(free) and is_tame and solution.converged:
            return free
        return runaways(self.loss, solution.x, free)

    def _judge(self, solution: Solution, net: ElasticNet) -> Fit:
        trouble = ""
        if len(away := self._runaways(solution, net)):
            trouble = describe_runaways(self.problem, away)
        elif not solution.kkt <= self.options.tol:
            trouble = (
                f"The solver stopped at a KKT violation of {solution.kkt:.1g}, above tol = "
                f"{self.options.tol:g}. There may be no finite optimum. Raise alpha or tol."
            )
        x = solution.x if self.groups is None else self.loss.outer(solution.x)
        return Fit(x, solution.value, solution.kkt, trouble)
