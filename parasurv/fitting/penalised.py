"""Solve a model under a penalty, one alpha after another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parasurv.core.family import Specification
from parasurv.core.problem import TIGHT
from parasurv.fitting.unpenalised import describe_runaways, describe_undetermined
from parasurv.fitting.walker import Null, Walker
from parasurv.fitting.weighting import Options, Weighting
from parasurv.losses.divergence import runaways, undetermined
from parasurv.losses.grouped import GroupedLoss
from parasurv.runtime.types import Array
from parasurv.solver.newton import Solution
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.walking import TAME, Course, Reached

_MOST_REWEIGHTINGS = 5000
_MANY_COLUMNS = 100


@dataclass(frozen=True)
class Fit:
    """The solution at one alpha. `trouble` is empty if it converged."""

    x: Array
    value: float
    kkt: float
    trouble: str


class Trace(NamedTuple):
    """The solutions, in rows, at consecutive alphas from the `first` on.

    `early` is the trouble at the alpha before those. At the one after, there is `trouble` or else
    too many columns are in.
    """

    first: int
    x: Array
    values: Array
    kkt: Array
    early: str
    trouble: str


class _Stretch(NamedTuple):
    """Solutions in rows. Smaller alphas may end the last one's `trouble`, if it `is_early`."""

    x: Array
    values: Array
    kkt: Array
    trouble: str
    is_early: bool = False


class Penalised:
    """One model under one penalty. A *level* is alpha·L1_wt."""

    def __init__(self, spec: Specification, options: Options, shares: Array | None = None) -> None:
        self.weighting = Weighting(spec, options, shares)
        self.spec, self.options = spec, options
        self.problem, self.loss, self.net = spec.problem, self.weighting.loss, self.weighting.net
        self.empty = Null.of(self.problem)

    def _walker(self, point: Array | None = None) -> Walker:
        if point is None:
            point = self.empty.solution.x if self.empty.exists else self.problem.start
        return Walker(self.loss, point)

    # Where the path starts

    @cached_property
    def _unit_net(self) -> ElasticNet:
        return self.net(1.0)

    @cached_property
    def _held(self) -> Array:
        """Which columns a large alpha holds at zero."""
        return self.weighting.is_penalised & (self.weighting.weights > 0)

    def _solve_without_held(self, alpha: float) -> Solution:
        free = self.weighting.allowed & ~self._held
        if not free.any() and self.weighting.groups is None:
            return self.empty.solution
        net = ElasticNet.of(np.where(free, 0.0, np.inf), self.net(alpha).l2, self.weighting.groups)
        return self._walker().solve(net, TIGHT / 10)

    @cached_property
    def _null(self) -> Solution:
        """The fit in which every held coefficient is zero, and the others are not penalised."""
        return self._solve_without_held(0.0)

    def _entry_levels(self, null: Solution) -> Array:
        """Give the level that just keeps each held column at zero, before its share."""
        sizes = self._unit_net.sizes(null.gradient[self.loss.n_free :])
        weighting = self.weighting
        return (
            sizes[self._held] / (weighting.factors * weighting.weights * weighting.unit)[self._held]
        )

    def _highest(self, levels: Array) -> float:
        return float((levels / self.weighting.shares[self._held]).max(initial=0.0))

    @cached_property
    def top(self) -> float:
        """The smallest level at which every held coefficient is zero."""
        levels, L1_wt = self._entry_levels(self._null), self.options.L1_wt
        low = self._highest(levels)
        if 0 < L1_wt < 1 and low > 0 and (self.weighting.is_penalised & ~self._held).any():
            # Columns that feel only the ridge move with alpha, and so do the gradients.
            def holds(level: float) -> bool:
                return (
                    self._highest(self._entry_levels(self._solve_without_held(level / L1_wt)))
                    <= level
                )

            return _threshold(holds, 0.0, low)
        concave, first = self.weighting.concave, self.weighting.first
        if concave is None or first is None:
            return low
        high = self._highest(
            concave._level((self.weighting.stretch * np.abs(first))[self._held], levels)
        )
        if concave.steps == 1 or L1_wt == 0 or high == 0:
            return high
        solver = self._walker(self._null.x)

        def returns_to_zero(level: float) -> bool:
            return not self._held_size(self._reweighted(solver, level / L1_wt, first)[0])

        return _threshold(returns_to_zero, low, high)

    def _held_size(self, solution: Solution) -> float:
        return np.abs(solution.x[self.loss.n_free :][self._held]).max(initial=0.0)

    # Solving

    def fit(self, alpha: float, start: Array | None) -> Fit:
        """Solve for one alpha."""
        ((x, values, kkt, trouble, _),) = self._stretches(
            np.array([alpha]), start, self.loss.n_columns
        )
        return Fit(x[0], float(values[0]), float(kkt[0]), trouble)

    def trace(
        self,
        alphas: Array,
        start: Array | None = None,
        most: int | None = None,
        is_cancelled: Callable[[], bool] = bool,
    ) -> Trace:
        """Solve for decreasing alphas, until trouble comes or more than `most` columns are in."""
        n_free, p = self.loss.n_free, self.loss.n_columns
        x = np.empty((len(alphas), n_free + p))
        values, kkt = np.empty((2, len(alphas)))
        first = 0
        end = 0
        early = ""
        trouble = ""
        most = p if most is None else min(most, p)
        for stretch in self._stretches(alphas, start, most):
            span = slice(end, end := end + len(stretch.x))
            x[span], values[span], kkt[span] = stretch.x, stretch.values, stretch.kkt
            if stretch.is_early:
                first, early = end, stretch.trouble
            elif stretch.trouble or np.count_nonzero(stretch.x[-1, n_free:] != 0) > most:
                end, trouble = end - 1, stretch.trouble
                break
            if is_cancelled():
                break
        return Trace(first, x[first:end], values[first:end], kkt[first:end], early, trouble)

    def _stretches(self, alphas: Array, start: Array | None, most: int) -> Iterator[_Stretch]:
        """Solve for decreasing alphas, a few at a time, and judge the last solution of each few."""
        point = self._first_point(start)
        walker = self._walker(point)
        is_concave = self.weighting.concave is not None
        reweighter = self._walker(point) if is_concave else walker
        # The alpha at which the walker stands, or 0 if it is not on the path.
        last = self._opening if start is None and self.options.L1_wt > 0 else 0.0
        # A mixture may be identified only once some covariates are in.
        is_waiting, k = bool(self.problem.simpler), 0
        while k < len(alphas):
            alpha, first = float(alphas[k]), self.weighting.first
            if first is None:
                ahead = alphas[k : k + 1] if is_waiting or is_concave else alphas[k:]
                reached = self._advance(walker, last, ahead, most)
                alpha = float(alphas[k + len(reached.x) - 1])
                first = reached.x[-1, self.loss.n_free :]
                last = min(alpha, self._opening) if self.options.L1_wt else 0.0
                net = self._unit_net.times(alpha)
            if is_concave:
                solution, net = self._reweighted(reweighter, alpha, first)
                reached = _alone(self._null if self._is_trace(solution, alpha) else solution)
            k += len(reached.x)
            trouble = "" if reached.last is None else self._judge(reached.last, net)
            is_waiting = is_waiting and bool(trouble) and alphas[-1] < alpha > 0.05 * alphas[0]
            if is_waiting:  # The walkers may be far down an endless slope.
                walker, reweighter = self._walker(point), self._walker(point)
            x = self._ungrouped(reached.x)
            yield _Stretch(x, reached.values, reached.kkt, trouble, is_waiting)

    def _first_point(self, start: Array | None) -> Array:
        """Give the user's starting point, or else the null fit, in the solver's coordinates."""
        if start is not None:
            return self.loss.inner(start) if isinstance(self.loss, GroupedLoss) else start
        return self._null.x if self._null.kkt < 1e-7 and self.empty.exists else self.problem.start

    def _ungrouped(self, points: Array) -> Array:
        """Bring the point or direction in each row back from the coordinates of any groups."""
        if isinstance(self.loss, GroupedLoss):
            return np.array([self.loss.outer(row) for row in points])
        return points

    def _advance(self, walker: Walker, last: float, alphas: Array, most: int) -> Reached:
        """Solve the elastic net at the next alpha, and at those after it that need no look."""
        alpha = float(alphas[0])
        self._approach(walker, last, max(alpha, 1e-4 * self._opening))
        if alpha >= self._opening and self._null_serves(alpha):
            return _alone(self._null)
        run = alphas[: self._plain_run(alphas, walker)].copy()
        tols = np.full(len(run), float(self.options.tol))
        return walker.follow(self._unit_net, Course(run, tols, run, most, walker.stride))

    @cached_property
    def _opening(self) -> float:
        """The alpha below which the first held column enters a lasso."""
        L1_wt = self.options.L1_wt
        return self._highest(self._entry_levels(self._null)) / L1_wt if L1_wt else np.inf

    def _null_serves(self, alpha: float) -> bool:
        """Say whether the null fit, which ignores the ridge, has no column that feels it."""
        null = self._null
        feels = alpha > 0 and self._unit_net.l2[null.x[self.loss.n_free :] != 0].any()
        return self.empty.exists and null.kkt < 1e-7 and null.kkt <= self.options.tol and not feels

    def _is_trace(self, solution: Solution, alpha: float) -> bool:
        """Say whether, right at the top, the earlier steps' tolerance left a trace of a column."""
        L1_wt = self.options.L1_wt
        is_slight = L1_wt > 0 and 0 < self._held_size(solution) < 100 * self.options.tol
        return is_slight and self._null_serves(alpha) and alpha >= self.top / L1_wt

    def _plain_run(self, alphas: Array, walker: Walker) -> int:
        """Count the next alphas that the walker may take on its own: nothing there needs a look."""
        if walker.stride == 1 or not self.empty.exists or len(self.empty.loose):
            return 1
        if len(_unpenalised(self._unit_net)):
            return 1
        ahead = alphas[: walker.stride]
        ends = ahead[1:] <= (ahead[:-1] / 2 if self.loss.n_columns > _MANY_COLUMNS else 0.0)
        return 1 + int(ends.argmax()) if ends.any() else len(ahead)

    def _approach(self, walker: Walker, last: float, alpha: float) -> None:
        """With many columns, reach a small alpha by rough solutions at larger ones."""
        between = last / 2
        while self.loss.n_columns > _MANY_COLUMNS and between > alpha:
            walker.solve(self.net(between), max(self.options.tol, 0.01 * between))
            between /= 2

    def _reweighted(self, solver: Walker, alpha: float, b: Array) -> tuple[Solution, ElasticNet]:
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
                settled = self.net(alpha, b).on(n_free, used)
                kkt = max(
                    solution.kkt, settled.violation(solution.x[slots], solution.gradient[slots])
                )
                solution = solution._replace(kkt=kkt, converged=kkt <= tol)
                if solution.converged:
                    break
        return solution, net

    # Judging a solution

    def _runs_away(self, solution: Solution, net: ElasticNet) -> bool:
        """Look for divergence between steps only once the coefficients are suspiciously large."""
        large = np.abs(solution.x[self.loss.n_free :]).max(initial=0.0) > 5
        return large and len(self._runaways(solution, net)) > 0

    def _runaways(self, solution: Solution, net: ElasticNet) -> Array:
        free = _unpenalised(net)
        n_free = self.loss.n_free
        is_tame = self.empty.exists and np.abs(solution.x[:n_free]).max(initial=0.0) < TAME
        if not len(free) and is_tame and solution.converged:
            return free
        return self._ungrouped(runaways(self.loss, solution.x, free))

    def _undetermined(self, solution: Solution) -> Array:
        loose = self.empty.loose
        if not (len(loose) and self.problem.simpler):
            return loose
        at = self.loss.evaluate(solution.x, np.flatnonzero(solution.x[self.loss.n_free :]))
        return undetermined(self.loss.curvature(at).free_hessian)

    def _judge(self, solution: Solution, net: ElasticNet) -> str:
        """Say what is wrong with a solution, if anything."""
        if len(away := self._runaways(solution, net)):
            return describe_runaways(self.problem, away)
        if len(loose := self._undetermined(solution)):
            return describe_undetermined(self.problem, loose)
        if not solution.kkt <= self.options.tol:
            return (
                f"The solver stopped at a KKT violation of {solution.kkt:.1g}, above tol = "
                f"{self.options.tol:g}. There may be no finite optimum. Raise alpha or tol."
            )
        return ""


def _unpenalised(net: ElasticNet) -> Array:
    return ((net.l1 + net.l2) == 0).nonzero()[0]


def _alone(solution: Solution) -> Reached:
    return Reached(solution.x[None], np.array([solution.value]), np.array([solution.kkt]), solution)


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
