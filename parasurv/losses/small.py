"""A loss in a few kernels, for data so small that the interpreter would be most of the time.

It holds the columns, and knows the model only as an `EtaLoss`. Kernels reach it by its address, so
the solver around it is compiled once for all families.
"""

from typing import NamedTuple, Protocol, cast

import numpy as np

from parasurv.losses.design.dense import add_product, transposed
from parasurv.losses.design.gram import add_products
from parasurv.runtime.jit import python_runs
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Curvature, Evaluation, Loss
from parasurv.solver.vectors import joined, nonzeros, take


class EtaLoss(Protocol):
    """A loss in the free coordinates and η. It is a NamedTuple with compiled methods."""

    def differentiate(self, free: Array, eta: Array) -> tuple[float, Array, Array, Array]:
        """Give the loss, its gradient and Hessian by the free coordinates, and a table of notes.

        The first row of the notes begins with the gradient by η. `eta` may be overwritten.
        """

    def multiply(self, notes: Array, values: Array, columns: Array) -> tuple[Array, Array]:
        """Multiply the Hessian by each of some columns: give the rows for η, and for the free."""


class Parts(NamedTuple):
    """What Python hands over. `values` has a row for each column.

    A Hessian costs `price` evaluations for each column; that of a quadratic loss is 0.
    """

    eta_loss: EtaLoss
    values: Array
    offset: Array
    n_free: int
    roots: Array
    price: float
    at: int = 0
    multiplier: int = 0

    @property
    def account(self) -> str:
        """Name the classes of `eta_loss` in the ledger: each combination is compiled apart."""
        return _classes(self.eta_loss)


def _classes(value: object) -> str:
    inner = (_classes(part) for part in cast(tuple[object, ...], value) if isinstance(part, tuple))
    return f"{type(value).__name__}({', '.join(inner)})"


def differentiate(loss: "SmallLoss", free: Array, eta: Array) -> tuple[float, Array, Array, Array]:
    """Call the `EtaLoss`. Kernels have `losses/boxed.py` call it by its address instead."""
    return loss.eta_loss.differentiate(free, eta)


def multiply(loss: "SmallLoss", notes: Array, columns: Array) -> tuple[Array, Array]:
    """Call the `EtaLoss` to multiply some columns by its Hessian."""
    return loss.eta_loss.multiply(notes, loss.values, columns)


class SmallLoss:
    """Python and kernels both run this class."""

    def __init__(self, parts: Parts) -> None:
        self.values, self.offset, self.n_free = parts.values, parts.offset, parts.n_free
        self.roots, self.is_quadratic, self.price = parts.roots, parts.price == 0, parts.price
        self.eta_loss, self.at, self.multiplier = parts.eta_loss, parts.at, parts.multiplier
        self.n_columns = self.widest_matrix = len(parts.values)

    def curvature_cost(self, n_columns: int) -> float:
        return 2.1 + self.price * n_columns

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        eta, active = self.offset.copy(), nonzeros(x[self.n_free :])
        if len(active):
            add_product(self.values, active, take(x[self.n_free :], active), 0, eta)
        value, free, free_hessian, notes = differentiate(self, x[: self.n_free], eta)
        along = np.zeros(len(columns))
        if len(columns) and value < np.inf:
            transposed(self.values, columns, notes[0, : len(eta)], 0, along)
        return Evaluation(value, joined(free, along), (notes, free_hessian))

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None) -> Array:
        along = np.empty(len(columns))
        transposed(self.values, columns, at.memo[0][0, : len(self.offset)], 0, along)
        return along


class SmallCurvature:
    """The Hessian of a `SmallLoss`."""

    def __init__(self, loss: SmallLoss, at: Evaluation) -> None:
        self.loss = loss
        self.notes, self.free_hessian = at.memo

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        products, free = multiply(self.loss, self.notes, new)
        return _border(products, free, self.loss.values, columns)


@python_runs(
    lambda products, free, values, columns: np.concatenate((free, products @ values[columns].T), 1)
)
def _border(by_eta: Array, free: Array, values: Array, columns: Array) -> Array:
    """Multiply up to the diagonal, and mirror the rest."""
    n_free, old = free.shape[1], len(columns) - len(by_eta)
    products = np.zeros((len(by_eta), len(columns)))
    out = np.empty((len(by_eta), n_free + len(columns)))
    add_products(by_eta, values, columns, old, products)
    for m in range(len(by_eta)):
        for a in range(n_free):
            out[m, a] = free[m, a]
        for j in range(len(columns)):
            out[m, n_free + j] = products[m, j] if j <= old + m else products[j - old, old + m]
    return out


class Quick:
    """Lets Python drive the `small` form of a loss, and the loss itself where that has no value."""

    def __init__(self, loss: Loss, small: Parts) -> None:
        self.loss = loss
        self.small = SmallLoss(small)
        self.curvature_cost = loss.curvature_cost
        self.n_free, self.n_columns, self.roots = loss.n_free, loss.n_columns, loss.roots
        self.widest_matrix, self.is_quadratic = loss.widest_matrix, loss.is_quadratic

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        with np.errstate(all="ignore"):  # A trial step may overflow; it is then turned down.
            at = self.small.evaluate(x, columns)
        if at.value < np.inf:
            return at
        at = self.loss.evaluate(x, columns)
        return Evaluation(at.value, at.gradient, at)

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        if isinstance(at.memo, Evaluation):
            return self.loss.column_gradient(at.memo, columns)
        return self.small.column_gradient(at, columns, None)

    def curvature(self, at: Evaluation) -> Curvature:
        if isinstance(at.memo, Evaluation):
            return self.loss.curvature(at.memo)
        return cast(Curvature, SmallCurvature(self.small, at))  # So few columns need no products.
