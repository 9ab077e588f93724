"""The loop over the alphas of a path."""

from typing import NamedTuple

import numpy as np

from parasurv.runtime.jit import kernel
from parasurv.runtime.loops import each, pick, summed
from parasurv.runtime.types import Array
from parasurv.solver.newton import Solution, Solver
from parasurv.solver.penalty import ElasticNet

TAME = 10.0
"""A free coordinate beyond this may be on its way to infinity."""


class Course(NamedTuple):
    """Solve for the net times each of `factors`, to `tols`. `alphas` are as for `Solver.solve`.

    The walk stops once more than `most` columns are in, or after `steps` Newton steps.
    """

    factors: Array
    tols: Array
    alphas: Array
    most: int
    steps: int


class Reached(NamedTuple):
    """The solutions, with a row for each. Only the `last`, if it is given, can be in doubt."""

    x: Array
    values: Array
    kkt: Array
    last: Solution | None


def follow(solver: Solver, net: ElasticNet, course: Course) -> Reached:
    """Go on until the course ends, or a solution needs a closer look."""
    count, k, steps = len(course.factors), 0, 0
    x = np.empty((count, len(solver.x)))
    values = np.empty(count)
    kkt = np.empty(count)
    while True:
        last = solver.solve(net.times(course.factors[k]), course.tols[k], course.alphas[k])
        values[k], kkt[k], steps = last.value, last.kkt, steps + 1 + last.steps
        is_plain = _keep(last.x, solver.n_free, course.most, x[k]) and last.converged
        k += 1
        if k == count or steps >= course.steps or not is_plain:
            return Reached(x[:k], values[:k], kkt[:k], last)


@kernel
def _keep(x: Array, n_free: int, most: int, out: Array) -> bool:
    """Copy a point, and say whether it is tame and has at most `most` columns."""
    wild = used = 0
    for j in each(n_free):
        out[j], wild = x[j], wild + summed(pick(abs(x[j]) < TAME, 0, 1))
    for j in each(n_free, len(x)):
        out[j], used = x[j], used + summed(pick(x[j] != 0, 1, 0))
    return wild == 0 and used <= most
