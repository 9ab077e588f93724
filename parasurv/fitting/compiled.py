"""The solver's classes as kernels see them, and the kernels that run them on a `SmallLoss`."""

from typing import Any

import numpy as np
from numba import types

from parasurv.losses.boxed import PLACES, SMALL_CURVATURE, SMALL_LOSS, TABLE, VECTOR
from parasurv.losses.small import SmallCurvature, SmallLoss
from parasurv.runtime.jit import substitute
from parasurv.runtime.objects import declare, object_kernel
from parasurv.runtime.types import Array
from parasurv.solver.active import ActiveSet
from parasurv.solver.matrix import MatrixQuadratic
from parasurv.solver.newton import Solution, Solver, model_at
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.protocol import Evaluation
from parasurv.solver.trail import Trail
from parasurv.solver.walking import Course, Reached, follow

INT, FLOAT, FLAG = types.int64, types.float64, types.boolean

declare(ElasticNet, l1=VECTOR, l2=VECTOR)
_ACTIVE = declare(ActiveSet, upper=TABLE, members=PLACES, ridge=VECTOR, count=INT)
_MODEL = declare(
    MatrixQuadratic,
    **dict.fromkeys(["rounding", "lowest", "size"], FLOAT),
    curvature=SMALL_CURVATURE,
    dtype=types.NumberClass(FLOAT),
    matrix=TABLE,
    active=types.Optional(_ACTIVE),
)
declare(
    Solver,
    **dict.fromkeys(["n_free", "max_steps"], INT),
    **dict.fromkeys(["damping", "waste"], FLOAT),
    **dict.fromkeys(["is_fresh", "needs_double", "is_rough", "is_complete"], FLAG),
    **dict.fromkeys(["x", "gradient"], VECTOR),
    **dict.fromkeys(["columns", "slots", "others"], PLACES),
    loss=SMALL_LOSS,
    at=types.NamedTuple([FLOAT, VECTOR, types.UniTuple(TABLE, 2)], Evaluation),
    model=types.Optional(_MODEL),
    trail=declare(Trail, alphas=VECTOR, points=FLOAT[:, :, ::1], count=INT),
)


def _small_model(
    loss: SmallLoss, at: Evaluation, columns: Array, net: ElasticNet, needs_double: bool
) -> MatrixQuadratic:
    return MatrixQuadratic(SmallCurvature(loss, at), columns, np.float64)  # type: ignore[arg-type]


substitute(model_at, _small_model)
substitute(follow, follow)


@object_kernel
def start_compiled(loss: SmallLoss, start: Array) -> Solver:
    """Give a solver that only `follow_compiled` can use."""
    return Solver(loss, start, None)  # type: ignore[arg-type]


def follow_compiled(solver: Solver, net: ElasticNet, course: Course) -> Reached:
    """Do `follow`, in a kernel."""
    x, values, kkt, last = _follow(solver, net.l1, net.l2, course)
    return Reached(x, values, kkt, Solution(*last))


@object_kernel
def _follow(solver: Solver, l1: Array, l2: Array, course: Course) -> tuple[Any, ...]:
    # The tuples are plain: Numba crashes if Ctrl-C is pending while it returns a named one.
    x, values, kkt, last = follow(solver, ElasticNet(l1, l2), course)
    return x, values, kkt, last[:]  # type: ignore[index]
