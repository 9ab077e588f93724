"""The outer loop: proximal Newton on a working set, with a check of every column at the end."""

from dataclasses import dataclass

import numpy as np

from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array
from parasurv.solver.implicit import ImplicitQuadratic
from parasurv.solver.matrix import MatrixQuadratic
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.protocol import Evaluation, Loss
from parasurv.solver.quadratic import Quadratic
from parasurv.solver.selection import FEW_COLUMNS, entrants, whole_groups, worth_keeping
from parasurv.solver.trail import Trail

_MAX_STEPS = 400
_MAX_STALLS = 8
_SINGLE_STEPS = 25  # A solve that takes more may be held back by single precision.
_LARGEST_CORRECTED = 200  # Beyond this, one step tells too little about the Hessian.


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. `gradient` covers every coordinate.

    On a path, the gradient of a column that is clearly inactive has only about four digits.
    """

    x: Array
    value: float
    gradient: Array
    kkt: float
    converged: bool
    steps: int


class Solver:
    """Minimises loss + penalty, for one penalty after another.

    The point, the working set and its Hessian carry over from each call to the next. The Hessian
    only steers, so it may be old or in single precision; gradients decide when to stop.
    """

    def __init__(self, loss: Loss, start: Array, max_steps: int | None = None) -> None:
        self.loss, self.n_free = loss, loss.n_free
        self.max_steps = _MAX_STEPS if max_steps is None else max_steps
        self.x = np.array(start, float)
        self.gradient = np.zeros(len(start))
        self._use(np.flatnonzero(self.x[self.n_free :]))
        self.model: Quadratic | None = None
        self.damping = 0.0
        self.waste = 0.0  # Evaluations that a newer Hessian would have saved.
        self.is_fresh = False
        self.needs_double = False
        self.trail = Trail()
        self.limits: Array | None = None  # Gradients surely within these may be rough.
        self._restart()

    def solve(self, net: ElasticNet, tol: float, alpha: float | None = None) -> Solution:
        """Solve to a KKT violation of `tol`.

        `alpha` places the penalty on a path, so that the last solutions can predict this one.
        """
        self._prepare(net)
        self.limits = net.l1 if alpha is not None and net.groups is None else None
        kkt, steps = self._iterate(net, tol, alpha)
        if len(self.loss.roots):
            if self._review_roots(tol):
                kkt, steps = self._iterate(net, tol, None)
            self.x[self.loss.roots] *= np.abs(self.x[self.loss.roots]) > 1e-8
        self._complete_gradient()
        outside = net.sizes(self.gradient[self.n_free :])[self.others] - net.l1[self.others]
        kkt = max(kkt, outside.max(initial=0.0))
        x, gradient = self.x + 0.0, self.gradient.copy()  # The sum turns -0 into 0.
        if alpha is not None:
            self.trail.record(alpha, x, gradient)
        return Solution(x, self.at.value, gradient, kkt, bool(kkt <= tol), steps)

    def _iterate(self, net: ElasticNet, tol: float, alpha: float | None) -> tuple[float, int]:
        """Step, and admit violators, until none is left; give the set's violation and the steps."""
        local = net.on(self.n_free, self.columns)
        kkt = local.violation(self.x[self.slots], self.at.gradient)
        # One step is taken even inside the tolerance, so that a column enters right at its knot.
        goal, steps, stalls = min(tol, 1e-9), 0, 0
        while steps < self.max_steps and stalls < _MAX_STALLS:
            if kkt > goal:
                moved = self._step(local, kkt, tol, alpha if steps == 0 else None)
                before, kkt = kkt, local.violation(self.x[self.slots], self.at.gradient)
                goal, steps = tol, steps + 1
                if not moved:
                    stalls = _MAX_STALLS
                elif before <= kkt < 1e-9:  # Rounding sets a floor.
                    stalls += 1
                if kkt > tol:
                    self._review_hessian(kkt / before, kkt / tol, steps)
                    continue
            self._complete_gradient()
            if not self._admit(net, 1.0, tol):
                break
            local = net.on(self.n_free, self.columns)
            kkt = local.violation(self.x[self.slots], self.at.gradient)
        return kkt, steps

    def _review_roots(self, tol: float) -> bool:
        """Put a small square root at 0 if the loss rises from there, and away from 0 if it falls.

        The gradient is 0 there either way. Say whether any moved.
        """
        x = self.x.copy()
        for slot in self.loss.roots[np.abs(x[self.loss.roots]) < 0.03]:
            probe = self.x.copy()
            probe[slot] = root = max(abs(x[slot]), 1e-6)
            if self.loss.evaluate(probe, self.columns).gradient[slot] < -20 * tol * root:
                x[slot] = 0.1
            elif x[slot]:
                probe[slot] = 0.0
                value = self.loss.evaluate(probe, self.columns).value
                x[slot] *= not value <= self.at.value + 1e-14 * (1 + abs(value))
        if np.array_equal(x, self.x):
            return False
        self.x, self.model, self.trail = x, None, Trail()
        self._restart()
        return True

    # The working set

    def _use(self, columns: Array) -> None:
        self.columns = columns
        self.slots = np.concatenate([np.arange(self.n_free), self.n_free + columns])
        outside = np.ones(self.loss.n_columns, bool)
        outside[columns] = False
        self.others = np.flatnonzero(outside)

    def _restart(self) -> None:
        self.at = self.loss.evaluate(self.x, self.columns)
        if not np.isfinite(self.at.value):
            raise InputError(
                "The likelihood is not finite at the starting values. Leave out start_params, "
                "and check that any offset is on the log scale."
            )
        self.gradient[self.slots], self.is_complete = self.at.gradient, False

    def _complete_gradient(self) -> None:
        if not self.is_complete:
            self.gradient[self.slots] = self.at.gradient
            if len(self.others):
                limits = None if self.limits is None else self.limits[self.others]
                further = self.loss.column_gradient(self.at, self.others, limits)
                self.gradient[self.n_free + self.others] = further
            self.is_complete = True

    def _regroup(self, columns: Array) -> None:
        """Change the working set without moving the point."""
        self._use(columns)
        self.at = Evaluation(self.at.value, self.gradient[self.slots], self.at.memo)

    def _prepare(self, net: ElasticNet) -> None:
        """Fit the working set to a new penalty."""
        self._drop_excluded(net)
        if np.isfinite(net.l1[self.others]).any():
            self._complete_gradient()
        if net.groups is not None and self.model is None:
            self._regroup(whole_groups(net, self.columns, np.arange(self.loss.n_columns)))
        if self.limits is not None:  # Rough gradients only cleared the last thresholds.
            self.is_complete = False
        self._prune(net)
        self._admit(net, 0.95, 0.0)

    def _drop_excluded(self, net: ElasticNet) -> None:
        excluded = np.isinf(net.l1[self.columns])
        if excluded.any():
            self.x[self.n_free + self.columns[excluded]] = 0.0
            self._use(self.columns[~excluded])
            self.model = None
            self._restart()

    def _prune(self, net: ElasticNet) -> None:
        kept = worth_keeping(net, self.x[self.n_free :], self.gradient[self.n_free :], self.columns)
        if kept is None:
            return
        self._regroup(self.columns[kept])
        if isinstance(self.model, MatrixQuadratic):
            self.model.restrict(np.flatnonzero(np.r_[np.ones(self.n_free, bool), kept]))
        else:
            self.model = None

    def _admit(self, net: ElasticNet, share: float, slack: float) -> bool:
        """Add the columns whose gradient exceeds share·l1 + slack; say if there were any."""
        if not len(self.others):
            return False
        new = entrants(net, self.gradient[self.n_free :], self.others, share, slack)
        if not len(new):
            return False
        held = len(self.columns)
        if self.limits is not None:
            self.gradient[self.n_free + new] = self.loss.column_gradient(self.at, new)
        self._regroup(np.concatenate([self.columns, new]))
        outgrown = held <= self.loss.widest_matrix < len(self.columns)
        if self.model is None or outgrown or len(new) > held:
            self.model = None
        else:
            self.model.extend(self.columns)
        return True

    # The Hessian

    def _refresh(self) -> Quadratic:
        curvature, size = self.loss.curvature(self.at), len(self.columns)
        self.is_fresh, self.waste = True, 0.0
        if size > self.loss.widest_matrix:
            return ImplicitQuadratic(curvature, self.columns)
        # A quadratic's Hessian is exact for good, and a free one is new at each step.
        only_steers = not self.loss.is_quadratic and self.loss.curvature_cost(size) > 0
        single = only_steers and size > FEW_COLUMNS and not self.needs_double
        return MatrixQuadratic(curvature, self.columns, np.float32 if single else np.float64)

    def _review_hessian(self, rate: float, distance: float, steps: int) -> None:
        """Discard the Hessian once it has wasted, or is about to waste, the price of a new one.

        The last step multiplied the violation by `rate`, and left it `distance` times too large.
        """
        if self.loss.is_quadratic:
            return
        cost = self.loss.curvature_cost(len(self.columns))
        self.needs_double |= steps > _SINGLE_STEPS
        self.waste += steps > 1
        to_go = np.log(distance) / -np.log(rate) if rate < 1 else 1e6
        if cost == 0 or (steps > 1 and self.waste + to_go > cost + 2):
            self.model = None

    def _learn(self, step: Array, change: Array) -> None:
        """Correct a small Hessian by what a step has shown, where a new one is dear."""
        is_dear = self.loss.curvature_cost(len(step)) > 2 and not self.loss.is_quadratic
        if is_dear and len(step) <= _LARGEST_CORRECTED and isinstance(self.model, MatrixQuadratic):
            self.model.learn(step, change)

    # One step

    def _step(self, net: ElasticNet, kkt: float, tol: float, alpha: float | None) -> bool:
        """Minimise the quadratic model and search along the line to its minimum."""
        x, forecast = self.x[self.slots], None
        if alpha is not None and self.model is not None:
            forecast = self.trail.forecast(alpha, self.slots)
        while self.damping < 1e12:
            if self.model is None:
                self.model = self._refresh()
            anchor, slope = forecast or (x, self.at.gradient)
            accuracy = max(0.2 * tol, kkt * (0.001 if forecast else 0.01))
            target = self.model.minimise(net, anchor, slope, self.damping, min(accuracy, kkt / 2))
            length = 0.0 if target is None else self._search(net, x, target)
            if length > 0:
                self.is_fresh = False
                if length == 1:
                    self.damping = self.damping / 10 if self.damping > 1e-9 else 0.0
                return True
            if forecast:
                forecast = None
            elif not self.is_fresh:
                self.model = None
            else:
                self.damping = max(10 * self.damping, 1e-6)
        self.damping = 0.0
        return False

    def _search(self, net: ElasticNet, x: Array, target: Array) -> float:
        """Backtrack until the objective falls enough; return the length taken, or 0."""
        step = target - x
        promise = self.at.gradient @ step + net.change(x, target)
        noise = 1e-14 * (1 + abs(self.at.value)) * (1 + np.abs(x).sum())
        if not promise <= noise:
            return 0.0
        length, trial = 1.0, self.x.copy()
        for _ in range(12 if self.is_fresh else 2):
            trial[self.slots] = new = target if length == 1 else x + length * step
            at = self.loss.evaluate(trial, self.columns)
            change = at.value - self.at.value + net.change(x, new)
            if change <= 1e-4 * length * promise + noise and np.isfinite(at.gradient).all():
                self._learn(new - x, at.gradient - self.at.gradient)
                self.x, self.at, self.is_complete = trial, at, False
                return length
            # The minimum of the parabola through what is known, kept within bounds.
            best = -promise * length / (2 * (change - promise * length))
            length *= min(max(best, 0.1), 0.5) if np.isfinite(best) else 0.1
        return 0.0


def solve_once(
    loss: Loss, start: Array, net: ElasticNet, tol: float, max_steps: int | None = None
) -> tuple[Solution, Evaluation]:
    """Solve for one penalty, and keep only the loss at the solution."""
    solver = Solver(loss, start, max_steps)
    return solver.solve(net, tol), solver.at
