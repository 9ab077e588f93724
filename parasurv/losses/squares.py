"""The least-squares regression of one column of a design on the others."""

from collections.abc import Iterator

import numpy as np

from parasurv.losses.base import LocalLoss
from parasurv.losses.design.base import Design
from parasurv.losses.operator import OperatorCurvature
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation


class SquaresLoss(LocalLoss):
    """Half the mean squared residual of the column `target`, less each stratum's mean."""

    is_quadratic = True

    def __init__(
        self,
        design: Design,
        order: Array,
        weights: Array,
        shares: Array,
        strata: Array | None,
        target: int,
    ) -> None:
        super().__init__(design, order, weights, float(shares.sum()), shares)
        self.strata = np.zeros(len(order), int) if strata is None else strata
        self.within = shares / np.bincount(self.strata, shares)[self.strata]
        self.target = design.take(np.array([target]))[0]

    def _centred(self, values: Array) -> Array:
        means = np.array([np.bincount(self.strata, row * self.within) for row in values])
        return values - means[:, self.strata]

    def errors(self, x: Array) -> Array:
        """Give the fitted values less the target."""
        return self._centred(self.design.times(np.arange(len(x)), x, -self.target)[None])[0]

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        errors = self.errors(x)
        residual = errors * self.shares / self.total_weight
        return Evaluation(errors @ residual / 2, self.design.gradient(columns, residual), residual)

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        return self.design.gradient(columns, at.memo)

    def curvature(self, at: Evaluation | None = None) -> Curvature:
        shares = self.shares / self.total_weight
        return OperatorCurvature(self.design, lambda values: self._centred(values) * shares)

    def spread(self, columns: Array) -> Array:
        return self.curvature().border(columns, columns, np.float64)

    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        weighted = self.errors(x) * self.shares
        for batch in self.design.batches(columns):
            yield from self._centred(self.design.take(batch)) * weighted
