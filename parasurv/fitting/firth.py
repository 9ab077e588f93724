"""The maximum of Cox's partial likelihood with Firth's correction."""

from typing import cast

import numpy as np

from parasurv.core.problem import TIGHT, Problem
from parasurv.fitting.unpenalised import Maximum, inverted
from parasurv.losses.cox.firth import FirthLoss
from parasurv.losses.cox.partial import CoxLoss
from parasurv.runtime.types import Array
from parasurv.solver.matrix import assemble
from parasurv.solver.newton import minimise


def maximise_firth(
    problem: Problem, columns: Array, start: Array | None, maxiter: int | None
) -> Maximum:
    """Fit the given columns. The value and the inverse are those of the plain loss there."""
    plain = cast(CoxLoss, problem.loss)
    start = problem.start if start is None else start
    solution, at = minimise(FirthLoss(plain, columns), start, columns, TIGHT, maxiter)
    x, steps, trouble = solution.x, solution.steps, ""
    if not solution.kkt < 1e-7:
        trouble = (
            f"After {steps} steps the penalised gradient is {solution.kkt:.1g}. Leave out maxiter "
            "and start_params, or simplify the model."
        )
    inverse = inverted(assemble(plain.curvature(at), columns)) / plain.total_weight
    params, places = problem.to_user(x), np.arange(len(x))
    return Maximum(problem, params, places, x, plain.value(x), inverse, steps, trouble, places[:0])
