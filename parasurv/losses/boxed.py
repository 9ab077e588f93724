"""A `SmallLoss` as the compiled solver sees it, with its `EtaLoss` boxed and known by address."""

import numpy as np
from numba import types

from parasurv.losses.small import EtaLoss, Parts, SmallCurvature, SmallLoss, differentiate, multiply
from parasurv.runtime.jit import substitute
from parasurv.runtime.objects import POINTER, Box, boxed, call_at, declare, object_kernel
from parasurv.runtime.types import Array

VECTOR, TABLE, PLACES = types.float64[::1], types.float64[:, ::1], types.int64[::1]
_AT = types.Tuple([types.float64, VECTOR, TABLE, TABLE])
_MULTIPLY = types.UniTuple(TABLE, 2)
_ADDRESSES: dict[types.Type, tuple[int, int]] = {}

SMALL_LOSS = declare(
    SmallLoss,
    **dict.fromkeys(["n_free", "n_columns", "widest_matrix", "at", "multiplier"], types.int64),
    values=TABLE,
    offset=VECTOR,
    roots=PLACES,
    is_quadratic=types.boolean,
    price=types.float64,
    eta_loss=POINTER,
)
SMALL_CURVATURE = declare(SmallCurvature, loss=SMALL_LOSS, notes=TABLE, free_hessian=TABLE)


def for_kernels(parts: Parts) -> SmallLoss:
    """Compile the `EtaLoss`, and give a loss that only kernels can use."""
    box = boxed(parts.eta_loss)
    return _opened(*parts[1:-2], box.pointer, *_addresses(box))


def _addresses(box: Box) -> tuple[int, int]:
    if box.kind not in _ADDRESSES:
        at = box.address(_at, _AT, VECTOR, VECTOR)
        _ADDRESSES[box.kind] = at, box.address(_multiply_boxed, _MULTIPLY, TABLE, TABLE, PLACES)
    return _ADDRESSES[box.kind]


@object_kernel
def _opened(
    values: Array,
    offset: Array,
    n_free: int,
    roots: Array,
    price: float,
    eta_loss: EtaLoss,
    at: int,
    multiplier: int,
) -> SmallLoss:
    return SmallLoss(Parts(eta_loss, values, offset, n_free, roots, price, at, multiplier))


@object_kernel
def _at(box: Box, free: Array, eta: Array) -> tuple[float, Array, Array, Array]:
    return box.value.differentiate(free, eta)


@object_kernel
def _multiply_boxed(box: Box, notes: Array, values: Array, columns: Array) -> tuple[Array, Array]:
    return box.value.multiply(notes, values, columns)


substitute(differentiate, lambda loss, free, eta: call_at(loss.at, _AT, (loss.eta_loss, free, eta)))
substitute(
    multiply,
    lambda loss, notes, columns: call_at(
        loss.multiplier, _MULTIPLY, (loss.eta_loss, notes, loss.values, columns)
    ),
)


@object_kernel
def assess(loss: SmallLoss, points: Array) -> tuple[Array, Array]:
    """Give the loss at the point in each row, and the free coordinates' Hessian at the last."""
    none = np.empty(0, np.int64)
    values, free_hessian = np.empty(len(points)), np.empty((0, 0))
    for k in range(len(points)):
        at = loss.evaluate(points[k], none)
        values[k], free_hessian = at.value, at.memo[1]
    return values, free_hessian
