"""A loss that is wholly compiled, for data so small that the interpreter would be most of the time.

It holds the columns, and knows the model only as a `Link`, by the addresses of two kernels. So the
solver around it is compiled once for all families.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numba import types

from parasurv.design.dense import add_product, transposed
from parasurv.design.gram import add_products
from parasurv.runtime.jit import kernel
from parasurv.runtime.objects import POINTER, Box, boxed, call_at, declare
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Evaluation
from parasurv.solver.vectors import joined, nonzeros, take

VECTOR, TABLE, PLACES = types.float64[::1], types.float64[:, ::1], types.int64[::1]
_AT, _BENT = types.Tuple([types.float64, VECTOR, TABLE, TABLE]), types.UniTuple(TABLE, 2)


class Link(Protocol):
    """A loss in the free coordinates and η. It is a NamedTuple with compiled methods."""

    def differentiate(self, free: Array, eta: Array) -> tuple[float, Array, Array, Array]:
        """Give the loss, its gradient and Hessian by the free coordinates, and a table of notes.

        The first row of the notes begins with the gradient by η. `eta` may be overwritten.
        """

    def multiply(self, notes: Array, values: Array, columns: Array) -> tuple[Array, Array]:
        """Multiply the Hessian by each of some columns: give the rows for η, and for the free."""


@kernel
def _at(box: Box, free: Array, eta: Array) -> tuple[float, Array, Array, Array]:
    return box.value.differentiate(free, eta)


@kernel
def _bent(box: Box, notes: Array, values: Array, columns: Array) -> tuple[Array, Array]:
    return box.value.multiply(notes, values, columns)


class Parts(NamedTuple):
    """What Python hands over. `values` has a row for each column.

    A Hessian costs `price` evaluations for each column.
    """

    values: Array
    offset: Array
    n_free: int
    roots: Array
    is_quadratic: bool
    price: float
    link: object
    at: int
    bent: int

    @classmethod
    def of(
        cls, link: Link, values: Array, offset: Array, n_free: int, roots: Array, price: float
    ) -> "Parts":
        """Compile a link. The price of a quadratic one is 0."""
        box = boxed(link)
        at = box.address(_at, _AT, VECTOR, VECTOR)
        bent = box.address(_bent, _BENT, TABLE, TABLE, PLACES)
        return cls(values, offset, n_free, roots, price == 0, price, box.pointer, at, bent)


class SmallLoss:
    """Only kernels can use this class."""

    def __init__(self, parts: Parts) -> None:
        self.values, self.offset, self.n_free = parts.values, parts.offset, parts.n_free
        self.roots, self.is_quadratic, self.price = parts.roots, parts.is_quadratic, parts.price
        self.link, self.at, self.bent = parts.link, parts.at, parts.bent
        self.n_columns = self.widest_matrix = len(parts.values)

    def curvature_cost(self, n_columns: int) -> float:
        return 2.1 + self.price * n_columns

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        eta, active = self.offset.copy(), nonzeros(x[self.n_free :])
        add_product(self.values, active, take(x[self.n_free :], active), 0, eta)
        value, free, corner, notes = call_at(self.at, _AT, (self.link, x[: self.n_free], eta))
        along = np.zeros(len(columns))
        if value < np.inf:
            transposed(self.values, columns, notes[0, : len(eta)], 0, along)
        return Evaluation(value, joined(free, along), (notes, corner))

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None) -> Array:
        along = np.empty(len(columns))
        transposed(self.values, columns, at.memo[0][0, : len(self.offset)], 0, along)
        return along


SMALL_LOSS = declare(
    SmallLoss,
    **dict.fromkeys(["n_free", "n_columns", "widest_matrix", "at", "bent"], types.int64),
    values=TABLE,
    offset=VECTOR,
    roots=PLACES,
    is_quadratic=types.boolean,
    price=types.float64,
    link=POINTER,
)


class SmallCurvature:
    """The Hessian of a `SmallLoss`."""

    def __init__(self, loss: SmallLoss, at: Evaluation) -> None:
        self.loss = loss
        self.notes, self.corner = at.memo

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        loss = self.loss
        bent, free = call_at(loss.bent, _BENT, (loss.link, self.notes, loss.values, new))
        return _border(bent, free, loss.values, columns)


SMALL_CURVATURE = declare(SmallCurvature, loss=SMALL_LOSS, notes=TABLE, corner=TABLE)


@kernel
def _border(bent: Array, free: Array, values: Array, columns: Array) -> Array:
    """Multiply up to the diagonal, and mirror the rest."""
    n_free, old = free.shape[1], len(columns) - len(bent)
    products, out = (
        np.zeros((len(bent), len(columns))),
        np.empty((len(bent), n_free + len(columns))),
    )
    add_products(bent, values, columns, old, products)
    for m in range(len(bent)):
        for a in range(n_free):
            out[m, a] = free[m, a]
        for j in range(len(columns)):
            out[m, n_free + j] = products[m, j] if j <= old + m else products[j - old, old + m]
    return out


@kernel
def assess(parts: Parts, points: Array) -> tuple[Array, Array]:
    """Give the loss at the point in each row, and the free coordinates' Hessian at the last."""
    loss, none = SmallLoss(parts), np.empty(0, np.int64)
    values, corner = np.empty(len(points)), np.empty((0, 0))
    for k in range(len(points)):
        at = loss.evaluate(points[k], none)
        values[k], corner = at.value, at.memo[1]
    return values, corner
