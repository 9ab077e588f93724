"""What fitting needs from a loss beyond the solver's protocol."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from parasurv.losses.design.base import Design
from parasurv.losses.design.dense import DenseDesign
from parasurv.losses.small import Parts, Quick, SmallLoss
from parasurv.runtime import compiler, ledger
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation, Loss
from parasurv.solver.selection import FEW_COLUMNS

# Past these sizes, threads, BLAS and screening gain more than the interpreter costs.
_MOST_WORK = 2_500_000
_MOST_COLUMNS = 1000

SOLVER = "the solver's loop"
"""The account of the compiled solver, which all losses share."""
# The seconds that Python's driving may cost, before the solver and then each loss is compiled.
_SOLVER_PRICE, _LOSS_PRICE = 3.0, 0.5


class DataLoss(ABC):
    """A loss over rows of data, divided by their total weight."""

    n_free = 0
    is_quadratic = False
    is_compiled = True
    """Whether kernels can call all that the `small` form calls."""
    roots = np.arange(0)
    held_for_errors = np.arange(0)
    """Free coordinates that count as known in the errors of the others."""
    n_columns: int
    widest_matrix: int
    total_weight: float
    _compiled: SmallLoss | None = None

    @property
    def small(self) -> Parts | None:
        """The same loss as a function of η, if it has that form and is small enough to gain."""
        return None

    @property
    def account(self) -> str | None:
        """The name of the `small` form in the ledger, if a kernel could drive it."""
        return self.small.account if self.is_compiled and self.small else None

    @property
    def compiled(self) -> SmallLoss | None:
        """The `small` form for a kernel to drive, once compiling it would pay."""
        if self._compiled is None and (account := self.account) and _is_due(account):
            with compiler.using_internals():
                from parasurv.losses.boxed import for_kernels

                self._compiled = for_kernels(cast(Parts, self.small))
                ledger.settle(account)
        return self._compiled

    def assess(self, points: Array) -> tuple[Array, Array] | None:
        """Give the loss at each point and the last one's free Hessian, if the loss is compiled."""
        if self.compiled is not None and compiler.has_internals():
            with compiler.using_internals():
                from parasurv.losses.boxed import assess

                return assess(self.compiled, np.ascontiguousarray(points))
        return None

    @property
    def quick(self) -> Loss:
        """The form that Python drives the soonest."""
        is_narrow = self.n_columns <= FEW_COLUMNS and not self.is_quadratic
        return Quick(self, self.small) if is_narrow and self.small else self

    def __getstate__(self) -> dict[str, object]:
        # Addresses mean nothing in another process, and a copy may be given other rows.
        return {k: value for k, value in vars(self).items() if k not in ("small", "_compiled")}

    @property
    def gradient_variance(self) -> Curvature | None:
        """The summed gradient's variance under the model, unless that is the Hessian."""
        return None

    @abstractmethod
    def curvature_cost(self, n_columns: int) -> float:
        """Estimate the price of a new Hessian in evaluations."""

    @abstractmethod
    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        """Evaluate at a point whose coefficients are zero outside `columns`."""

    @abstractmethod
    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        """Give the gradient along further columns; roughly, where it is surely within `limits`."""

    @abstractmethod
    def curvature(self, at: Evaluation) -> Curvature:
        """Give the Hessian."""

    @abstractmethod
    def gram(self, columns: Array) -> Array:
        """Give the weighted second moments of the standardised columns."""

    @abstractmethod
    def spread(self, columns: Array) -> Array:
        """Give a covariance of the columns, of order 1, without what the baselines explain."""

    @abstractmethod
    def score_products(self, x: Array, columns: Array, clusters: Any) -> Array:
        """Give the middle of the sandwich: Σ u·uᵀ over the rows' or clusters' gradients u."""

    def shifted_curvatures(self, x: Array, shift: Array) -> Array:
        """Give the second derivative along each column, with `shift` subtracted from the column.

        A shift changes nothing where the baseline is free.
        """
        at = self.evaluate(x, np.arange(0))
        return self.curvature(at).diagonal(np.arange(self.n_columns))

    def value(self, x: Array) -> float:
        """Give the loss alone."""
        return self.evaluate(x, np.flatnonzero(x[self.n_free :])).value

    def values(self, points: Array) -> Array:
        """Give the loss at the point in each row."""
        if (found := self.assess(points)) is None:
            return np.array([self.value(x) for x in points])
        values = found[0]
        for k in np.flatnonzero(~np.isfinite(values)):  # The compiled form may have less range.
            values[k] = self.value(points[k])
        return values


def _is_due(account: str) -> bool:
    has_cost = ledger.spent(SOLVER) > _SOLVER_PRICE and ledger.spent(account) > _LOSS_PRICE
    return (has_cost or ledger.always_compiles()) and compiler.has_internals()


class LocalLoss(DataLoss):
    """A loss over rows in memory. `order` gives their positions in the data.

    A row's loss counts by its `weights`, and its columns count in an average by its `shares`. The
    pieces before a subject's entry have no share, and repeat the position of its first row.
    """

    def __init__(
        self,
        design: Design,
        order: Array,
        weights: Array,
        total_weight: float,
        shares: Array | None = None,
    ) -> None:
        self.design, self.order, self.weights = design, order, weights
        self.shares = weights if shares is None else shares
        self.total_weight = total_weight
        self.n_columns, self.widest_matrix = design.n_columns, design.widest_matrix

    @abstractmethod
    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        """Yield each row's share of the summed gradient, for one coordinate after another."""

    def small_columns(self, other_work: int) -> Array | None:
        """Give the columns if they suit a compiled loop; a row's other work counts as so many."""
        design, p = self.design, self.n_columns
        is_small = design.n_rows * (p + other_work) <= _MOST_WORK and p <= _MOST_COLUMNS
        return design.values if is_small and isinstance(design, DenseDesign) else None

    def one_at_a_time(self, values: Array, points: Array) -> tuple[Array, Array, Array]:
        """Give the loss, gradient and Hessian of many models with one column each.

        Model m has the column `values[m]` and the coordinates `points[m]`. A loss of NaN leaves it
        to the solver.
        """
        count, size = points.shape
        return np.full(count, np.nan), np.zeros((count, size)), np.zeros((count, size, size))

    def curvature_cost(self, n_columns: int) -> float:
        # On small data the interpreter's time dwarfs the arithmetic of either.
        is_small = self.design.n_rows * n_columns < 100_000
        return 1.5 if is_small or n_columns > self.widest_matrix else 2.5 + n_columns / 70

    def gram(self, columns: Array) -> Array:
        return self.design.gram(columns, columns, self.shares, np.float64) / self.total_weight

    def score_products(self, x: Array, columns: Array, clusters: Array | None) -> Array:
        sums = self.score_sums(x, columns, clusters)
        return sums @ sums.T

    def score_sums(self, x: Array, columns: Array, clusters: Array | None) -> Array:
        """Give each cluster's share of the summed gradient, or each row's in the loss's order."""
        labels = None if clusters is None else clusters[self.order]
        size = len(self.order) if labels is None else labels.max(initial=-1) + 1
        sums = np.empty((self.n_free + len(columns), size))
        for row, shares in zip(sums, self.row_gradients(x, columns)):
            row[:] = shares if labels is None else np.bincount(labels, shares)
        return sums
