"""Solve a model under a penalty, one alpha after another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.problem import TIGHT
from parasurv.fitting.unpenalised import describe_runaways, describe_undetermined
from parasurv.fitting.weighting import Options, Weighting
from parasurv.losses.divergence import runaways, undetermined
from parasurv.losses.grouped import GroupedLoss
from parasurv.runtime.types import Array
from parasurv.solver.newton import Solution, Solver
from parasurv.solver.penalty import ElasticNet

_MOST_REWEIGHTINGS = 5000


@dataclass(frozen=True)
class Fit:
    """The solution at one alpha. `trouble` is empty if it converged.

    One that `is_early` has trouble that a smaller alpha may well end.
    """

    x: Array
    value: float
    kkt: float
    trouble: str
    is_early: bool = False


class Penalised:
    """One model under one penalty. A *level* is alpha·L1_wt."""

    def __init__(self, spec: Specification, options: Options, shares: Array | None = None) -> None:
        self.weighting = Weighting(spec, options, shares)
        self.spec, self.options = spec, options
        self.problem, self.loss, self.net = spec.problem, self.weighting.loss, self.weighting.net

    # Where the path starts

    @cached_property
    def _held(self) -> Array:
        """Which columns a large alpha holds at zero."""
        return self.weighting.is_penalised & (self.weighting.weights > 0)

    def _solve_without_held(self, alpha: float) -> Solution:
        free = self.weighting.allowed & ~self._held
        if not free.any() and self.weighting.groups is None:
            return self.problem.null
        net = ElasticNet(np.where(free, 0.0, np.inf), self.net(alpha).l2, self.weighting.groups)
        return Solver(self.loss, self.problem.warm_start).solve(net, TIGHT / 10)

    @cached_property
    def _null(self) -> Solution:
        """The fit in which every held coefficient is zero, and the others are not penalised."""
        return self._solve_without_held(0.0)

    def _pulls(self, null: Solution) -> Array:
        """Give the level that just keeps each held column at zero, before its share."""
        sizes = self.net(0.0).sizes(null.gradient[self.loss.n_free :])
        own = self.weighting
        return sizes[self._held] / (own.factors * own.weights * own.unit)[self._held]

    def _highest(self, levels: Array) -> float:
        return float((levels / self.weighting.shares[self._held]).max(initial=0.0))

    @cached_property
    def top(self) -> float:
        """The smallest level at which every held coefficient is zero."""
        pulls, L1_wt = self._pulls(self._null), self.options.L1_wt
        low = self._highest(pulls)
        if 0 < L1_wt < 1 and low > 0 and (self.weighting.is_penalised & ~self._held).any():
            # Columns that feel only the ridge move with alpha, and so do the pulls.
            def holds(level: float) -> bool:
                return self._highest(self._pulls(self._solve_without_held(level / L1_wt))) <= level

            return _threshold(holds, 0.0, low)
        concave, first = self.weighting.concave, self.weighting.first
        if concave is None or first is None:
            return low
        high = self._highest(
            concave._level((self.weighting.stretch * np.abs(first))[self._held], pulls)
        )
        if concave.steps == 1 or L1_wt == 0 or high == 0:
            return high
        solver = Solver(self.loss, self._null.x)

        def returns_to_zero(level: float) -> bool:
            return not self._held_size(self._reweighted(solver, level / L1_wt, first)[0])

        return _threshold(returns_to_zero, low, high)

    def _held_size(self, solution: Solution) -> float:
        return np.abs(solution.x[self.loss.n_free :][self._held]).max(initial=0.0)

    # Solving

    def fits(self, alphas: Array, start: Array | None = None) -> Iterator[Fit]:
        """Solve for each of the decreasing alphas."""
        L1_wt, tol, n_free = self.options.L1_wt, self.options.tol, self.loss.n_free
        has_null = self._null.kkt < 1e-7 and self.problem.has_null
        point = self._null.x if has_null else self.problem.start
        if start is not None:
            point = self.loss.inner(start) if isinstance(self.loss, GroupedLoss) else start
        solver = Solver(self.loss, point)
        reweighter = solver if self.weighting.concave is None else Solver(self.loss, point)
        opening = self._highest(self._pulls(self._null)) / L1_wt if L1_wt else np.inf
        # The alpha at which the solver stands, or 0 if it is not on the path.
        last = opening if start is None and L1_wt > 0 else 0.0
        # A mixture may be identified only once some covariates are in.
        is_waiting = bool(self.problem.simpler)
        for alpha in alphas:
            net, first = self.net(alpha), self.weighting.first
            # The null fit ignores the ridge, so it only serves if none of its columns feels that.
            null_serves = has_null and self._null.kkt <= tol
            null_serves = null_serves and not net.l2[self._null.x[n_free:] != 0].any()
            if first is None:
                self._approach(solver, last, max(alpha, 1e-4 * opening))
                last = min(alpha, opening) if L1_wt else 0.0
                if alpha >= opening and null_serves:
                    solution = self._null
                else:
                    solution = solver.solve(net, tol, alpha if alpha > 0 else None)
                first = solution.x[n_free:]
            if self.weighting.concave is not None:
                solution, net = self._reweighted(reweighter, alpha, first)
                # Right at the top, the earlier steps' tolerance could leave a trace of a column.
                is_trace = L1_wt > 0 and 0 < self._held_size(solution) < 100 * tol
                if is_trace and null_serves and alpha >= self.top / L1_wt:
                    solution = self._null
            fit = self._judge(solution, net)
            is_waiting = is_waiting and bool(fit.trouble) and alphas[-1] < alpha > 0.05 * alphas[0]
            if is_waiting:  # The solvers may be far down an endless slope.
                solver, reweighter = Solver(self.loss, point), Solver(self.loss, point)
            yield replace(fit, is_early=True) if is_waiting else fit

    def _approach(self, solver: Solver, last: float, alpha: float) -> None:
        """With many columns, reach a small alpha by rough solutions at larger ones."""
        between = last / 2
        while self.loss.n_columns > 100 and between > alpha:
            solver.solve(self.net(between), max(self.options.tol, 0.01 * between))
            between /= 2

    def _reweighted(self, solver: Solver, alpha: float, b: Array) -> tuple[Solution, ElasticNet]:
        """Take the steps of SCAD or MCP from the estimate `b`; give the last one's net too."""
        assert self.weighting.concave is not None
        steps, tol, n_free = self.weighting.concave.steps, self.options.tol, self.loss.n_free
        for _ in range(steps or _MOST_REWEIGHTINGS):
            net = self.net(alpha, b)
            solution = solver.solve(net, tol if steps else tol / 4)
            b = solution.x[n_free:]
            if steps == 1 or not solution.converged or self._runs_away(solution, net):
                break
            if steps is None:  # Settled means optimal under the solution's own weights.
                used = np.flatnonzero(self.weighting.allowed)
                slots = np.r_[np.arange(n_free), n_free + used]
                own = self.net(alpha, b).on(n_free, used)
                kkt = max(solution.kkt, own.violation(solution.x[slots], solution.gradient[slots]))
                solution = replace(solution, kkt=kkt, converged=kkt <= tol)
                if solution.converged:
                    break
        return solution, net

    # Judging a solution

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
        directions = runaways(self.loss, solution.x, free)
        if isinstance(self.loss, GroupedLoss):
            directions = np.array([self.loss.outer(direction) for direction in directions])
        return directions

    def _undetermined(self, solution: Solution) -> Array:
        loose = self.problem.null_undetermined
        if not (len(loose) and self.problem.simpler):
            return loose
        at = self.loss.evaluate(solution.x, np.flatnonzero(solution.x[self.loss.n_free :]))
        return undetermined(self.loss.curvature(at).corner)

    def _judge(self, solution: Solution, net: ElasticNet) -> Fit:
        trouble = ""
        if len(away := self._runaways(solution, net)):
            trouble = describe_runaways(self.problem, away)
        elif len(loose := self._undetermined(solution)):
            trouble = describe_undetermined(self.problem, loose)
        elif not solution.kkt <= self.options.tol:
            trouble = (
                f"The solver stopped at a KKT violation of {solution.kkt:.1g}, above tol = "
                f"{self.options.tol:g}. There may be no finite optimum. Raise alpha or tol."
            )
        x = self.loss.outer(solution.x) if isinstance(self.loss, GroupedLoss) else solution.x
        return Fit(x, solution.value, solution.kkt, trouble)


def _threshold(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Find by bisection the level above `low` from which on `holds` is true; `high` is a guess."""
    for _ in range(60):
        if holds(high):
            break
        low, high = high, 2 * high
    for _ in range(60):
        if high - low <= 1e-6 * high:
            break
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
