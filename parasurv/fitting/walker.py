"""A solver on its way along a path, driven by a kernel where the loss allows, or by Python."""

from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from parasurv.core.problem import TIGHT, Problem
from parasurv.fitting.compiled import follow_compiled, start_compiled
from parasurv.losses.base import DataLoss
from parasurv.losses.divergence import is_curved
from parasurv.losses.grouped import GroupedLoss
from parasurv.losses.small import Parts, SmallLoss, assess
from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array
from parasurv.solver.newton import Solution, Solver
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.walking import Course, Reached, follow

_TURN = 2e8  # The arithmetic after which a kernel hands back, so that Ctrl-C gets through.


class Walker:
    """Stands at `point`. Python takes over for good where the compiled loss fails."""

    def __init__(self, loss: DataLoss | GroupedLoss, point: Array) -> None:
        self.loss, self.point, small = loss, point, loss.compiled
        self.stride = 1
        """The number of Newton steps after which `follow` returns."""
        self.is_compiled = False
        if small is not None:
            with suppress(InputError):
                self.solver = start_compiled(small, point.copy())
                self.is_compiled = True
                size = cast(Parts, cast(DataLoss, loss).small).values.size
                self.stride += int(_TURN / (1e3 + size + len(point) ** 3 / 50))
        if not self.is_compiled:
            self._hand_over(point)

    def follow(self, net: ElasticNet, course: Course) -> Reached:
        """Solve for the first alpha of a course at least."""
        if not self.is_compiled:
            return follow(self.solver, net, course)
        with suppress(InputError):
            reached = follow_compiled(self.solver, net, course)
            if reached.last is not None and reached.last.converged:
                self.point = reached.last.x
                return reached
            if len(reached.x) > 1:
                self._hand_over(reached.x[-2])
                return Reached(reached.x[:-1], reached.values[:-1], reached.kkt[:-1], None)
        self._hand_over(self.point)
        return follow(self.solver, net, course._replace(steps=1))

    def _hand_over(self, point: Array) -> None:
        self.solver = Solver(self.loss.quick, point)
        self.is_compiled = False
        self.stride = 1

    def solve(self, net: ElasticNet, tol: float) -> Solution:
        """Solve for one net, off the path."""
        if not self.is_compiled:
            return self.solver.solve(net, tol)
        course = Course(np.ones(1), np.full(1, float(tol)), np.zeros(1), len(self.point), 1)
        return cast(Solution, self.follow(net, course).last)


class Null(NamedTuple):
    """The fit without covariates, whether it `exists`, and its undetermined coordinates."""

    solution: Solution
    exists: bool
    loose: Array

    @classmethod
    def of(cls, problem: Problem) -> "Null":
        """Solve in compiled code if that ends at a clear minimum, or else ask the problem."""
        if "null" not in problem.memo:
            problem.memo["null"] = cls._solve(problem, problem.loss.compiled)
        return problem.memo["null"]

    @classmethod
    def _solve(cls, problem: Problem, small: SmallLoss | None) -> "Null":
        if small is not None and not problem.simpler:
            nothing = ElasticNet.none(np.zeros(problem.loss.n_columns, bool))
            solution = Walker(problem.loss, problem.start).solve(nothing, TIGHT / 10)
            if solution.converged and is_curved(assess(small, solution.x[None])[1]):
                return cls(solution, True, np.arange(0))
        return cls(problem.null, problem.has_null, problem.null_undetermined)
