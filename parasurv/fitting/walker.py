"""A solver on its way along a path, driven by a kernel where the loss allows, or by Python."""

import logging
from contextlib import suppress
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from parasurv.core.problem import TIGHT, Problem
from parasurv.losses.base import SOLVER, DataLoss
from parasurv.losses.divergence import is_curved
from parasurv.losses.grouped import GroupedLoss
from parasurv.losses.small import Parts, SmallLoss
from parasurv.runtime import compiler, ledger
from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array
from parasurv.solver.newton import Solution, Solver
from parasurv.solver.penalty import ElasticNet
from parasurv.solver.walking import Course, Reached, follow

_TURN = 2e8  # The arithmetic after which a kernel hands back, so that Ctrl-C gets through.
_PYTHON_STEP = 6e-5  # The seconds by which a Newton step is slower when Python drives it.


class Walker:
    """Stands at `point`. Python takes over for good where the compiled loss fails."""

    def __init__(self, loss: DataLoss | GroupedLoss, point: Array) -> None:
        self.loss, self.point = loss, point
        self.stride = 1
        """The number of Newton steps after which `follow` returns."""
        self.is_compiled = False
        small = loss.compiled
        self.account = loss.account if small is None else None
        """Where Python's driving is charged, while a kernel could drive but is not yet due."""
        if small is not None and compiler.has_internals():
            self._start_compiled(small)
        if not self.is_compiled:
            self._hand_over(point)

    def _start_compiled(self, small: SmallLoss) -> None:
        _announce()
        with suppress(InputError), compiler.using_internals():
            from parasurv.fitting.compiled import start_compiled

            self.solver = start_compiled(small, self.point.copy())
            self.is_compiled = True
            size = cast(Parts, cast(DataLoss, self.loss).small).values.size
            self.stride += int(_TURN / (1e3 + size + len(self.point) ** 3 / 50))

    def follow(self, net: ElasticNet, course: Course) -> Reached:
        """Solve for the first alpha of a course at least."""
        if not self.is_compiled:
            reached = follow(self.solver, net, course)
            self._charge(cast(Solution, reached.last))
            return reached
        with suppress(InputError), compiler.using_internals():
            from parasurv.fitting.compiled import follow_compiled

            reached = follow_compiled(self.solver, net, course)
            ledger.settle(SOLVER)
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

    def _charge(self, solution: Solution) -> None:
        if self.account is not None:
            for account in (SOLVER, self.account):
                ledger.charge(account, _PYTHON_STEP * (1 + solution.steps))

    def solve(self, net: ElasticNet, tol: float) -> Solution:
        """Solve for one net, off the path."""
        if not self.is_compiled:
            self._charge(solution := self.solver.solve(net, tol))
            return solution
        course = Course(np.ones(1), np.full(1, float(tol)), np.zeros(1), len(self.point), 1)
        return cast(Solution, self.follow(net, course).last)


@cache
def _announce() -> None:
    if ledger.spent(SOLVER) < np.inf:
        logging.getLogger("parasurv").warning(
            "parasurv is compiling its solver, which makes small penalised fits several times "
            "faster. This takes some seconds, once: it is then cached."
        )


class Null(NamedTuple):
    """The fit without covariates, whether it `exists`, and its undetermined coordinates."""

    solution: Solution
    exists: bool
    loose: Array

    @classmethod
    def of(cls, problem: Problem) -> "Null":
        """Solve in compiled code if that ends at a clear minimum, or else ask the problem."""
        if "null" not in problem.memo:
            problem.memo["null"] = cls._solve(problem)
        return problem.memo["null"]

    @classmethod
    def _solve(cls, problem: Problem) -> "Null":
        if not problem.simpler and problem.loss.compiled is not None:
            nothing = ElasticNet.none(np.zeros(problem.loss.n_columns, bool))
            solution = Walker(problem.loss, problem.start).solve(nothing, TIGHT / 10)
            found = problem.loss.assess(solution.x[None])
            if solution.converged and found is not None and is_curved(found[1]):
                return cls(solution, True, np.arange(0))
        return cls(problem.null, problem.has_null, problem.null_undetermined)
