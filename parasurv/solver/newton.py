"""The outer loop: proximal Newton on a working set, with a check of every column at the end.

Python runs these classes as they stand, and `fitting/compiled.py` has Numba compile them for small
data. So their methods keep to what Numba knows, and leave every loop to a kernel.
"""

from typing import NamedTuple

import numpy as np

from parasurv.runtime.errors import InputError
from parasurv.runtime.jit import kernel
from parasurv.runtime.loops import each, summed
from parasurv.runtime.types import Array
from parasurv.solver.implicit import ImplicitQuadratic
from parasurv.solver.matrix import GroupQuadratic, MatrixQuadratic
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.protocol import Evaluation, Loss
from parasurv.solver.quadratic import Quadratic
from parasurv.solver.selection import FEW_COLUMNS, arranged, entrants, excess, worth_keeping
from parasurv.solver.trail import Trail
from parasurv.solver.vectors import count_finite, joined, nonzeros, put, take

_MAX_STEPS = 400
_MAX_STALLS = 8
_SINGLE_STEPS = 25  # A solve that takes more may be held back by single precision.
_LARGEST_CORRECTED = 200  # Beyond this, one step tells too little about the Hessian.
_SMALLEST_PRUNED = 200


class Solution(NamedTuple):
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

    def __init__(self, loss: Loss, start: Array, columns: Array | None = None) -> None:
        """Begin with the `columns`, or else with those whose coefficients are not zero."""
        self.loss, self.n_free, self.max_steps = loss, loss.n_free, _MAX_STEPS
        self.x, self.gradient = start.copy(), np.zeros(len(start))
        self._use(nonzeros(start[self.n_free :]) if columns is None else columns)
        self.model: Quadratic | None = None
        self.damping = 0.0
        self.waste = 0.0  # Evaluations that a newer Hessian would have saved.
        self.is_fresh = self.needs_double = False
        # If this is set, a gradient that is surely within its threshold may be computed roughly.
        self.is_rough = False
        self.trail = Trail(len(start))
        self._restart()

    def solve(self, net: ElasticNet, tol: float, alpha: float = 0.0) -> Solution:
        """Solve to a KKT violation of `tol`.

        A positive `alpha` places the penalty on a path, so that the last solutions can predict it.
        """
        self._prepare(net)
        self.is_rough = alpha > 0 and net.is_separable()
        kkt, steps = self._iterate(net, tol, alpha)
        if len(self.loss.roots):
            if self._review_roots(tol):
                kkt, steps = self._iterate(net, tol, 0.0)
            for slot in self.loss.roots:
                self.x[slot] *= abs(self.x[slot]) > 1e-8
        self._complete_gradient(net)
        kkt = max(kkt, self._excess(net, 1.0))
        if alpha > 0:
            self.trail.record(alpha, self.x, self.gradient)
        x = self.x + 0.0  # The sum turns -0 into 0.
        return Solution(x, self.at.value, self.gradient.copy(), kkt, bool(kkt <= tol), steps)

    def _iterate(self, net: ElasticNet, tol: float, alpha: float) -> tuple[float, int]:
        """Step, and admit violators, until none is left; give the set's violation and the steps."""
        local = net.on(self.n_free, self.columns)
        kkt = self._violation(local)
        # One step is taken even inside the tolerance, so that a column enters right at its knot.
        goal, steps, stalls = min(tol, 1e-9), 0, 0
        while steps < self.max_steps and stalls < _MAX_STALLS:
            if kkt > goal:
                moved = self._step(local, kkt, tol, alpha if steps == 0 else 0.0)
                before, kkt = kkt, self._violation(local)
                goal, steps = tol, steps + 1
                if not moved:
                    stalls = _MAX_STALLS
                elif before <= kkt < 1e-9:  # Rounding sets a floor.
                    stalls += 1
                if kkt > tol:
                    self._review_hessian(kkt / before, kkt / tol, steps)
                    continue
            self._complete_gradient(net)
            if not self._admit(net, 1.0, tol):
                break
            local = net.on(self.n_free, self.columns)
            kkt = self._violation(local)
        return kkt, steps

    def _violation(self, local: ElasticNet) -> float:
        return local.violation(take(self.x, self.slots), self.at.gradient)

    def _review_roots(self, tol: float) -> bool:
        """Put a small square root at 0 if the loss rises from there, and away from 0 if it falls.

        The gradient is 0 there either way. Say whether any moved.
        """
        x, has_moved = self.x.copy(), False
        for slot in self.loss.roots:
            if not abs(x[slot]) < 0.03:
                continue
            probe = self.x.copy()
            probe[slot] = root = max(abs(x[slot]), 1e-6)
            if self.loss.evaluate(probe, self.columns).gradient[slot] < -20 * tol * root:
                x[slot] = 0.1
            elif x[slot]:
                probe[slot] = 0.0
                value = self.loss.evaluate(probe, self.columns).value
                x[slot] *= not value <= self.at.value + 1e-14 * (1 + abs(value))
            has_moved = has_moved or x[slot] != self.x[slot]
        if has_moved:
            self.x, self.model, self.trail.count = x, None, 0
            self._restart()
        return has_moved

    # The working set

    def _use(self, columns: Array) -> None:
        self.columns = columns
        self.slots, self.others = arranged(columns, self.n_free, self.loss.n_columns)

    def _restart(self) -> None:
        self.at = self.loss.evaluate(self.x, self.columns)
        if not np.isfinite(self.at.value):
            raise InputError(
                "The likelihood is not finite at the starting values. Leave out start_params, "
                "and check that any offset is on the log scale."
            )
        put(self.gradient, self.slots, self.at.gradient)
        self.is_complete = False

    def _complete_gradient(self, net: ElasticNet) -> None:
        if self.is_complete:
            return
        put(self.gradient, self.slots, self.at.gradient)
        if len(self.others):
            limits = take(net.l1, self.others) if self.is_rough else None
            further = self.loss.column_gradient(self.at, self.others, limits)
            put(self.gradient[self.n_free :], self.others, further)
        self.is_complete = True

    def _excess(self, net: ElasticNet, share: float) -> float:
        return excess(net.gradient_sizes(self.gradient[self.n_free :]), net.l1, self.others, share)

    def _regroup(self, columns: Array) -> None:
        """Change the working set without moving the point."""
        self._use(columns)
        self.at = Evaluation(self.at.value, take(self.gradient, self.slots), self.at.memo)

    def _prepare(self, net: ElasticNet) -> None:
        """Fit the working set to a new penalty."""
        if count_finite(take(net.l1, self.columns)) < len(self.columns):
            self._use(_drop_excluded(net.l1, self.columns, self.x[self.n_free :]))
            self.model = None
            self._restart()
        if count_finite(net.l1) > len(self.columns):
            self._complete_gradient(net)
        if self.is_rough:  # Rough gradients only cleared the last thresholds.
            self.is_complete = False
        if not net.is_separable():
            if self.model is None:
                self._regroup(net.whole(self.columns, np.arange(self.loss.n_columns)))
        elif len(self.columns) >= _SMALLEST_PRUNED:
            self._prune(net)
        self._admit(net, 0.95, 0.0)

    def _prune(self, net: ElasticNet) -> None:
        b, gradient = self.x[self.n_free :], self.gradient[self.n_free :]
        kept = worth_keeping(net.l1, b, gradient, self.columns)
        if len(kept) < len(self.columns):
            places = arranged(kept, self.n_free, len(self.columns))[0]
            self._regroup(take(self.columns, kept))
            if self.model is not None and not self.model.restrict(places):
                self.model = None

    def _admit(self, net: ElasticNet, share: float, slack: float) -> bool:
        """Add the columns whose gradient exceeds share·l1 + slack; say if there were any."""
        if not self._excess(net, share) > slack:
            return False
        gradient, held = self.gradient[self.n_free :], len(self.columns)
        new = entrants(net.gradient_sizes(gradient), net.l1, self.others, share, slack)
        new = net.whole(new, self.others)
        if self.is_rough:
            put(gradient, new, self.loss.column_gradient(self.at, new, None))
        self._regroup(joined(self.columns, new))
        outgrown = held <= self.loss.widest_matrix < len(self.columns)
        if self.model is None or outgrown or len(new) > held:
            self.model = None
        else:
            self.model.extend(self.columns)
        return True

    # The Hessian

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

    def _learn(self, old: Array, new: Array, at: Evaluation) -> None:
        """Correct a small Hessian by what a step has shown, where a new one is dear."""
        is_dear = self.loss.curvature_cost(len(new)) > 2 and not self.loss.is_quadratic
        if is_dear and len(new) <= _LARGEST_CORRECTED and self.model is not None:
            self.model.learn(old, new, self.at.gradient, at.gradient)

    # One step

    def _step(self, net: ElasticNet, kkt: float, tol: float, alpha: float) -> bool:
        """Minimise the quadratic model and search along the line to its minimum."""
        x = take(self.x, self.slots)
        is_foreseen = alpha > 0 and self.model is not None and self.trail.reaches(alpha)
        while self.damping < 1e12:
            if self.model is None:
                self.model = model_at(self.loss, self.at, self.columns, net, self.needs_double)
                self.is_fresh, self.waste = True, 0.0
            target, slope = x.copy(), self.at.gradient
            if is_foreseen:
                target, slope = self.trail.forecast(alpha, self.slots)
            accuracy = min(max(0.2 * tol, kkt * (0.001 if is_foreseen else 0.01)), kkt / 2)
            has_minimum = self.model.minimise(net, target, slope, self.damping, accuracy)
            length = self._search(net, x, target) if has_minimum else 0.0
            if length > 0:
                self.is_fresh = False
                if length == 1:
                    self.damping = self.damping / 10 if self.damping > 1e-9 else 0.0
                return True
            if is_foreseen:
                is_foreseen = False
            elif not self.is_fresh:
                self.model = None
            else:
                self.damping = max(10 * self.damping, 1e-6)
        self.damping = 0.0
        return False

    def _search(self, net: ElasticNet, x: Array, target: Array) -> float:
        """Backtrack until the objective falls enough; return the length taken, or 0."""
        slope, size = _heading(x, target, self.at.gradient)
        promise = slope + net.change(x, target)
        noise = 1e-14 * (1 + abs(self.at.value)) * size
        if not promise <= noise:
            return 0.0
        length, trial = 1.0, self.x.copy()
        for _ in range(12 if self.is_fresh else 2):
            new = target if length == 1 else x + length * (target - x)
            put(trial, self.slots, new)
            at = self.loss.evaluate(trial, self.columns)
            change = at.value - self.at.value + net.change(x, new)
            if change <= 1e-4 * length * promise + noise and count_finite(at.gradient) == len(
                at.gradient
            ):
                self._learn(x, new, at)
                self.x, self.at, self.is_complete = trial, at, False
                return length
            # The minimum of the parabola through what is known, kept within bounds.
            curvature = 2 * (change - promise * length)
            best = -promise * length / curvature if curvature > 0 else 0.1
            length *= min(max(best, 0.1), 0.5)
        return 0.0


def model_at(
    loss: Loss, at: Evaluation, columns: Array, net: ElasticNet, needs_double: bool
) -> Quadratic:
    """Give the kind of quadratic model that suits a working set."""
    curvature, size = loss.curvature(at), len(columns)
    if size > loss.widest_matrix:
        return ImplicitQuadratic(curvature, columns)
    # A quadratic's Hessian is exact for good, and a free one is new at each step.
    only_steers = not loss.is_quadratic and loss.curvature_cost(size) > 0
    dtype = np.float32 if only_steers and size > FEW_COLUMNS and not needs_double else np.float64
    return (MatrixQuadratic if net.is_separable() else GroupQuadratic)(curvature, columns, dtype)


def minimise(
    loss: Loss, start: Array, columns: Array, tol: float, max_steps: int | None = None
) -> tuple[Solution, Evaluation]:
    """Solve for some columns without a penalty, and keep only the loss at the solution."""
    allowed = np.zeros(loss.n_columns, bool)
    allowed[columns] = True
    start = start.astype(float)
    start[loss.n_free :] *= allowed
    solver = Solver(loss, start, columns)
    net = ElasticNet.none(allowed)
    solver.max_steps = _MAX_STEPS if max_steps is None else max_steps
    return solver.solve(net, tol), solver.at


@kernel
def _heading(x: Array, target: Array, gradient: Array) -> tuple[float, float]:
    """Give the slope from x to the target, and 1 + Σ|x|."""
    slope, size = 0.0, 1.0
    for j in each(len(x)):
        slope = slope + summed(gradient[j] * (target[j] - x[j]))
        size = size + summed(abs(x[j]))
    return slope, size


@kernel
def _drop_excluded(l1: Array, columns: Array, b: Array) -> Array:
    """Zero the coefficients that an infinite `l1` holds, and give the other columns."""
    kept, count = np.empty(len(columns), np.int64), 0
    for j in columns:
        if l1[j] < np.inf:
            kept[count], count = j, count + 1
        else:
            b[j] = 0.0
    return kept[:count]
