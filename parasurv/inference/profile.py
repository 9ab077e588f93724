"""The likelihood as a function of one parameter, with the others at their best."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, optimize, special

from parasurv.core.estimate import Estimate
from parasurv.core.problem import TIGHT, Problem, jacobian
from parasurv.inference.normal import Normal, normal_quantile
from parasurv.losses.base import DataLoss
from parasurv.losses.cox.firth import FirthLoss
from parasurv.losses.cox.partial import CoxLoss
from parasurv.losses.operator import MatrixCurvature
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.state import stored
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array
from parasurv.solver.matrix import assemble
from parasurv.solver.newton import Solver
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.protocol import Evaluation

_NEAR_BOUNDARY = -8.0  # The log of a variance or of odds that can still be climbed from.
_FAR = 100  # In standardised units: a limit that lies further out is infinite.


@stored("FirthTests")
@dataclass(frozen=True)
class FirthTests:
    """The penalised likelihood's p-values, 95% limits, and statistic for all coefficients."""

    pvalues: Array
    limits: Array
    statistic: float


@dataclass(eq=False)
class _Slice:
    """The loss at the parameters `origin + basis·u`, as the solver needs a function of u."""

    problem: Problem
    loss: DataLoss | FirthLoss
    origin: Array
    basis: Array

    n_free = 0
    is_quadratic = False
    roots = np.arange(0)

    def __post_init__(self) -> None:
        self.n_columns = self.widest_matrix = self.basis.shape[1]
        self.all = np.arange(self.loss.n_columns)

    def curvature_cost(self, n_columns: int) -> float:
        # The Hessian ignores the map's curvature. At this cost the solver corrects it as it goes.
        return 2.5

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        params = self.origin + self.basis @ x
        at = self.loss.evaluate(self.problem.from_user(params), self.all)
        chain = self.problem.from_user(params + 1e-100j * self.basis.T).imag * 1e100
        with np.errstate(all="ignore"):  # A trial step may overflow; it is then turned down.
            gradient = chain @ at.gradient
        return Evaluation(at.value, gradient[columns], (at, chain, gradient))

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        return at.memo[2][columns]

    def curvature(self, at: Evaluation) -> MatrixCurvature:
        inner, chain, _ = at.memo
        with np.errstate(all="ignore"):
            return MatrixCurvature(chain @ assemble(self.loss.curvature(inner), self.all) @ chain.T)


@dataclass(frozen=True, eq=False)
class Profile:
    """A fit's loss, which is minus its log-likelihood per unit of weight."""

    problem: Problem
    loss: DataLoss | FirthLoss
    fit: Normal

    @classmethod
    def of(cls, estimate: Estimate, fit: Normal, is_firth: bool, what: str) -> "Profile":
        """Take the loss that the fit minimised; `what` names the user's request."""
        estimate.spec.require_data(what)
        problem = estimate.spec.problem
        if not is_firth:
            return cls(problem, problem.loss, fit)
        return cls(
            problem, FirthLoss(cast(CoxLoss, problem.loss), np.flatnonzero(fit.is_free)), fit
        )

    def _value(self, params: Array) -> float:
        x = self.problem.from_user(params)
        return self.loss.evaluate(x, np.arange(self.loss.n_columns)).value

    @cached_property
    def _least(self) -> float:
        return self._value(self.fit.params)

    @cached_property
    def _centre(self) -> Array:
        return np.where(self.fit.params == -np.inf, _NEAR_BOUNDARY, self.fit.params)

    @cached_property
    def _axes(self) -> Array:
        """How the parameters move with each standardised coordinate that was estimated."""
        problem = self.problem
        roots = problem.loss.roots
        x = problem.from_user(self._centre)
        x[roots] = 1.0  # A log would move without bound beside its boundary.
        is_used = np.r_[[True] * self.loss.n_free, self.fit.is_free[problem.layout.coefficients]]
        return jacobian(problem.to_user, x)[:, is_used.astype(bool)]

    def _parameter(self, j: int) -> Array:
        return 1.0 * (np.arange(len(self.fit.params)) == j)

    @serial_blas()
    def of_combinations(self, combinations: Array, nulls: Array, alpha: float) -> Array:
        """Give the p-value against its null value, and the limits, of each row's combination."""
        z, found = normal_quantile(alpha), np.empty((len(combinations), 3))
        for row, combination, null in zip(found, combinations, nulls):
            trace = _Trace(self, combination)
            row[:] = 2 * special.ndtr(-trace.root(null)), trace.limit(-1, z), trace.limit(1, z)
        return found

    @serial_blas()
    def limits(self, alpha: float) -> Array:
        """Give each parameter's values at which the signed root of the deviance is ±z."""
        z = normal_quantile(alpha)
        limits = np.full((len(self.fit.params), 2), np.nan)
        doubtful = []
        for j in np.flatnonzero(self.fit.has_error | (self.fit.params == -np.inf)).tolist():
            trace = _Trace(self, self._parameter(j))
            limits[j] = trace.limit(-1, z), trace.limit(1, z)
            if trace.is_doubtful:
                doubtful.append(self.fit.names[j])
        if doubtful:
            warn(
                f"The profile of {listed(doubtful)} rises above the fit's likelihood, or could not "
                "be maximised, so its interval is in doubt. Try other start_params."
            )
        return limits

    @serial_blas()
    def tests(self) -> FirthTests:
        """Test each coefficient, and all of them, against 0."""
        roots = np.full(len(self.fit.params), np.nan)
        for j in np.flatnonzero(self.fit.is_free).tolist():
            roots[j] = _Trace(self, self._parameter(j)).root(0.0)
        gain = (self._value(0 * self.fit.params) - self._least) * self.loss.total_weight
        return FirthTests(2 * special.ndtr(-roots), self.limits(0.05), max(2 * gain, 0.0))


class _Trace:
    """The best parameters at each value that was tried for one linear `combination` of them."""

    def __init__(self, profile: Profile, combination: Array) -> None:
        self.profile, self.combination, axes = profile, combination, profile._axes
        self.direction = combination / (combination @ combination)
        self.basis = axes @ linalg.null_space([combination @ axes])
        self.basis -= np.outer(self.direction, combination @ self.basis)
        self.unit = np.linalg.norm(combination @ axes)
        used = np.flatnonzero(combination)
        with_all = combination[used] @ profile.fit.cov[used]
        self.centre = float(combination @ profile._centre)
        self.error = np.sqrt(abs(with_all[used] @ combination[used]))
        self.is_at_boundary = np.isneginf(profile.fit.params[used]).any()
        self.solved = {self.centre: profile._centre}
        self.roots = dict[float, float]()
        self.is_doubtful = False
        # With a finite error the covariance says how the others follow. Else, change η least.
        is_regular = 0 < self.error < _FAR * self.unit
        along = with_all if is_regular else axes @ (combination @ axes)
        self.slope = along / (combination @ along)
        self.step = min(self.unit, self.error if is_regular else np.inf)

    def _starts(self, value: float) -> list[Array]:
        near, *others = sorted(self.solved, key=lambda known: abs(known - value))
        params = self.solved[near]
        slopes = [self.slope, self.direction]
        if others:
            slopes.append((self.solved[others[0]] - params) / (others[0] - near))
        starts = np.array([params + (value - near) * slope for slope in slopes])
        # A variance that sank to its boundary at one value may leave it at the next.
        logs = np.isin(self.profile.fit.names, ["log(theta)", "logit(cure)"])
        logs &= not self.profile.problem.layout.ancillary.size
        starts[:, logs] = np.maximum(starts[:, logs], _NEAR_BOUNDARY)
        starts += np.outer(value - starts @ self.combination, self.direction)
        return list(starts)

    def root(self, value: float) -> float:
        """Give the square root of the deviance; inf where the model is impossible."""
        if value not in self.roots:
            self.roots[value] = self._solve(value)
        return self.roots[value]

    def _solve(self, value: float) -> float:
        profile, count = self.profile, self.basis.shape[1]
        start = min(self._starts(value), key=profile._value)
        try:
            solver = Solver(
                _Slice(profile.problem, profile.loss, start, self.basis), np.zeros(count)
            )
        except InputError:
            return np.inf
        solution = solver.solve(ElasticNet.none(np.ones(count, bool)), 100 * TIGHT)
        self.solved[value] = start + self.basis @ solution.x
        deviance = 2 * (solution.value - profile._least) * profile.loss.total_weight
        self.is_doubtful |= bool(deviance < -1e-3 or (solution.kkt > 1e-4 and deviance < 20))
        return np.sqrt(max(deviance, 0.0))

    def limit(self, sign: int, z: float) -> float:
        """Go out in doubling steps until the root passes z, and then find where it does."""
        inside, distance, last = self.centre, z * self.step, 0.0
        if self.is_at_boundary:
            if sign < 0:
                return -np.inf
            inside = 5 * _NEAR_BOUNDARY
        # An infinite estimate lies on a plateau, which must be crossed on the way back.
        plateau = abs(self.centre) if sign * self.centre < 0 else 0.0
        while (root := self.root(outside := self.centre + sign * distance)) < z:
            is_level = abs(root - last) < 1e-4 and distance > plateau + 4 * self.unit
            if is_level or distance > plateau + _FAR * max(self.unit, self.step):
                return sign * np.inf
            inside, distance, last = outside, 2 * distance, root
        return optimize.brentq(
            lambda value: min(self.root(value), 10 * z) - z, inside, outside, xtol=1e-8 * self.step
        )
