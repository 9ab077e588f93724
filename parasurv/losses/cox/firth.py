"""Cox's partial likelihood with Firth's correction."""

import numpy as np
from scipy import linalg

from parasurv.losses.cox.partial import CoxLoss, CoxPoint
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation


class FirthLoss:
    """The plain loss less ½·log det of the information in some `columns`. The rest stay at 0.

    The plain Hessian stands in for its own, which is enough to steer by.
    """

    n_free = 0
    is_quadratic = False
    roots = np.arange(0)

    def __init__(self, plain: CoxLoss, columns: Array) -> None:
        self.plain, self.columns, self.total_weight = plain, columns, plain.total_weight
        self.n_columns = self.widest_matrix = plain.n_columns

    def curvature_cost(self, n_columns: int) -> float:
        return 2.5  # Dear enough that the solver corrects the Hessian by what its steps show.

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        at, estimated = self.plain.evaluate(x, columns), self.columns
        if not np.isfinite(at.value):
            return at
        point, residual = at.memo
        with np.errstate(all="ignore"):
            try:
                root = np.linalg.cholesky(
                    point.information(1.0).border(estimated, estimated, np.float64)
                )
            except np.linalg.LinAlgError:
                return Evaluation(np.inf, at.gradient)
            value = at.value - np.log(root.diagonal()).sum() / self.total_weight
            residual = residual - self._log_det_slopes(point, root) / (2 * self.total_weight)
        return Evaluation(value, self.plain.design.gradient(columns, residual), (point, residual))

    def _log_det_slopes(self, point: CoxPoint, root: Array) -> Array:
        """Differentiate log det by each row's η.

        In coordinates where the information is the identity, each term adds the covariance, over
        its risk set, of the row's indicator with the squared distance from the mean.
        """
        zeros = np.zeros(len(self.plain.weights))
        by_eta = zeros.copy()
        squares = zeros.copy()
        mean_squares = np.zeros(len(point.jumps))
        for axis in linalg.solve_triangular(
            root, np.eye(len(root)), lower=True, check_finite=False
        ):
            values = self.plain.design.times(self.columns, axis, zeros)
            means = point.means(values)
            by_eta -= 2 * values * point.row_sums(point.jumps * means)
            squares += values**2
            mean_squares += means**2
        by_eta += squares * point.row_sums(point.jumps)
        return by_eta + point.row_sums(point.jumps * (2 * mean_squares - point.means(squares)))

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        return self.plain.column_gradient(at, columns, limits)

    def curvature(self, at: Evaluation) -> Curvature:
        return self.plain.curvature(at)
