"""A quadratic model too large for a matrix, or too sparse to repay one."""

import numpy as np

from parasurv.runtime.types import Array
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.protocol import Curvature
from parasurv.solver.quadratic import Quadratic, alternate


class ImplicitQuadratic(Quadratic):
    """Only multiplies by the matrix; works by proximal and conjugate gradients."""

    rounding = 1e-12

    def __init__(self, curvature: Curvature, columns: Array) -> None:
        self.curvature, self.columns = curvature, columns
        self.diagonal = np.r_[curvature.free_hessian.diagonal(), curvature.diagonal(columns)]
        self.size = max(float(np.abs(self.diagonal).mean()), 1e-100)
        self.stiffness = 1.0
        self._measure()

    def _measure(self) -> None:
        self.lowest = self.diagonal.min() if np.isfinite(self.diagonal).all() else np.nan

    def product(self, vector: Array) -> Array:
        return self.curvature.product(self.columns, vector)

    def extend(self, columns: Array) -> None:
        new, self.columns = columns[len(self.columns) :], columns
        self.diagonal = np.r_[self.diagonal, self.curvature.diagonal(new)]
        self._measure()

    def restrict(self, kept: Array) -> bool:
        return False

    def learn(self, old: Array, new: Array, old_gradient: Array, gradient: Array) -> None:
        return

    def _minimise(
        self, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float
    ) -> bool:
        return alternate(self, net, damping, x, slope, tol)

    def descend(self, net: ElasticNet, damping: float, x: Array, slope: Array, tol: float) -> float:
        metric = self.diagonal + damping
        if net.groups is not None:
            metric = net.sizes(metric) / net.sizes(np.ones(len(x)))
        self.stiffness, accepted = max(self.stiffness / 2, 1.0), 0
        violation = before = net.violation(x, slope)
        # Nearly orthogonal columns converge by these steps alone, so go on while they pay.
        while violation > tol and (accepted < 3 or violation < before / 2):
            steps = 1 / (self.stiffness * metric)
            move = net.shrink(x - steps * slope, steps) - x
            product = self.product(move) + damping * move
            excess = (move @ product) / max(move @ (move / steps), 1e-300)
            if excess > 1.5:  # Below 2 the step is sure to lower the model.
                self.stiffness *= excess
                continue
            x += move
            slope += product
            before = violation
            violation = net.violation(x, slope)
            accepted += 1
        return violation

    def newton(
        self, net: ElasticNet, damping: float, x: Array, descent: Array, support: Array, tol: float
    ) -> Array | None:
        size = np.maximum(net.sizes(x), 1e-100)
        across = net.l1 / size * support if net.groups is not None else np.zeros(len(x))
        ridge = net.l2 + damping + across
        scale = 1 / (self.diagonal + ridge)
        step = np.zeros(len(x))
        direction = descent * scale
        energy = descent @ (descent * scale)
        # While signs may still change, a rough step is enough.
        goal = max(tol / 2, np.abs(descent).max(initial=0.0) * (0.01 if net.l1.any() else 0.0))
        for _ in range(250):
            if np.abs(descent).max(initial=0.0) <= goal:
                break
            product = (self.product(direction) + ridge * direction) * support
            if net.groups is not None:
                along = np.bincount(net.groups, x * direction)[net.groups]
                product -= across * (x / size) * (along / size)
            if not (curve := direction @ product) > 0:
                return step if step.any() else None
            step += energy / curve * direction
            descent = descent - energy / curve * product
            previous, energy = energy, descent @ (descent * scale)
            direction = descent * scale + energy / previous * direction
        return step
