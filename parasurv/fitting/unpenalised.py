"""The unpenalised fit and its covariance."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.core.problem import TIGHT, Problem, Simpler, jacobian
from parasurv.data.memory import check_fits
from parasurv.fitting.vectors import by_parameter
from parasurv.losses.divergence import runaways, undetermined
from parasurv.mixing.continuous import LARGE_VARIANCE
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.types import Array
from parasurv.solver.matrix import assemble
from parasurv.solver.newton import minimise

_TIE = 1e-11  # Losses closer than this are equal.
_DECISIVE = 15  # A gain in log-likelihood beside which other maxima are not worth a long search.
_SIGNIFICANT = 1.92  # Half the 95th percentile of chi-squared.
_VISIBLE = 0.05  # The least gain in log-likelihood that is worth a word.
_INSTEAD = "or use fit_regularized, which copes with this."


@dataclass(frozen=True)
class Maximum:
    """`inverse` inverts the Hessian of the summed loss. `trouble` is empty if the fit converged.

    At a boundary, `problem` is a simpler one than was posed, and its parameters stand at `places`
    among `params`. `without` has the loss of the best fit without each mixing.
    """

    problem: Problem
    params: Array
    places: Array
    x: Array
    value: float
    inverse: Array
    steps: int
    trouble: str
    infinite: Array
    """The coordinates that run to infinity."""
    without: dict[str, float] = field(default_factory=dict)
    doubt: str = ""
    """Tells of a higher maximum that was passed over."""


def starting_point(spec: Specification, params: object) -> Array | None:
    """Read `start_params`."""
    if params is None:
        return None
    return spec.problem.from_user(by_parameter(params, spec.layout.names, "start_params"))


def announce(estimate: Estimate) -> None:
    """Warn of what is wrong with a fit."""
    if estimate.trouble:
        warn(f"The fit did not converge. {estimate.trouble}", ConvergenceWarning)
    for defect in estimate.defects:
        warn(defect)


def describe_runaways(problem: Problem, directions: Array) -> str:
    """Say which parameters have no finite estimate."""
    names = problem.name_slots(problem.moved_by(directions))
    subject = "estimate of {} runs" if len(names) == 1 else "estimates of {} run"
    advice = (
        "A level without events does this, and so do columns that order the failures perfectly or "
        "a shape that the data cannot pin down. Merge levels, simplify the model or penalise more."
    )
    if moves_no_coefficient(problem, directions):
        advice = (
            "The data cannot pin down the frailty or the cure fraction, as when all rows of a "
            "level fail, or none does. No penalty acts on them: use fewer points or covariates "
            "there, or another family."
        )
    names_run = subject.format(listed(names, len(names)))
    return f"There is no finite optimum: the {names_run} to infinity. {advice}"


def moves_no_coefficient(problem: Problem, directions: Array) -> bool:
    """Say whether a mixture runs away only in the parameters that no penalty acts on."""
    return bool(problem.simpler) and not directions[:, problem.loss.n_free :].any()


def describe_undetermined(problem: Problem, slots: Array) -> str:
    """Say which parameters have many equally good values."""
    cause = "Too few distinct times do this, as when every row is inspected at the same time."
    if problem.simpler:
        cause = "The baseline may already do what the frailty or the cure fraction would."
    return (
        f"The data do not determine {listed(problem.name_slots(slots))}: other values fit just as "
        f"well. {cause} Use a family with fewer parameters."
    )


def check_estimable(problem: Problem, columns: Array, n_rows: int) -> None:
    """Refuse columns whose coefficients the data cannot tell apart."""
    names = np.array(problem.layout.names, object)[problem.layout.coefficients[columns]]
    if len(columns) >= n_rows:
        raise InputError(
            f"There are {len(columns):,} covariates but only {n_rows:,} rows, so the unpenalised "
            "fit does not exist. Use fit_regularized, fit_path or fit_cv."
        )
    if (constant := ~problem.scaling.usable[columns]).any():
        raise InputError(
            f"{listed(names[constant])} is constant, so its effect cannot be estimated. Drop it, "
            f"{_INSTEAD}"
        )
    check_fits(6 * len(columns) ** 2, "The covariance matrix", "Use fit_regularized or fit_path.")
    values, vectors = np.linalg.eigh(problem.loss.spread(columns))
    involved = np.abs(vectors[:, values < 1e-12]).max(axis=1, initial=0.0) > 1e-4
    if involved.sum() == 1:
        raise InputError(
            f"{listed(names[involved])} is constant within each stratum or risk set, so it is "
            f"collinear with the baseline. Drop it, {_INSTEAD}"
        )
    if involved.any():
        raise InputError(
            f"The columns {listed(names[involved], 10)} are collinear: one is a linear combination "
            f"of the others. Drop {np.count_nonzero(values < 1e-12)} of them, {_INSTEAD}"
        )


def maximise(
    problem: Problem, columns: Array, start: Array | None = None, maxiter: int | None = None
) -> Maximum:
    """Fit the given columns, without a penalty.

    A mixture's likelihood is not concave, so it is climbed from the fits without its mixings, and
    the best is held against those.
    """
    if not problem.simpler:
        return _climb(problem, columns, start, maxiter)
    plain = [maximise(simpler.problem, columns) for simpler in problem.simpler]
    best = None if start is None else _climb(problem, columns, start, maxiter)
    for simpler, fit in zip(problem.simpler, plain):
        for rest in simpler.starts:
            is_inside = (
                best and not best.trouble and best.value < min(p.value for p in plain) - _TIE
            )
            if is_inside and simpler.boundary is not None:
                break
            try:
                point = problem.from_user(simpler.embedded(fit.params, rest))
                found = _climb(problem, columns, point, maxiter)
            except InputError:
                if best is None:
                    raise
                continue  # A later start may be too far.
            best = min(best or found, found, key=lambda m: m.value + _TIE * bool(m.trouble))
    assert best is not None
    gain = (min(fit.value for fit in plain) - best.value) * problem.loss.total_weight
    if maxiter is None and (best.trouble or gain < _DECISIVE):
        for found in _long_shots(problem, columns, plain):
            if not found.trouble and found.value < best.value - _TIE:
                best = found
    for simpler, fit in zip(problem.simpler, plain) if maxiter is None else ():
        best = _or_far_maximum(best, simpler, fit, columns)
    doubt = best.doubt
    for simpler, fit in zip(problem.simpler, plain):
        is_stopped = best.trouble and best.steps == maxiter
        if simpler.boundary is not None and fit.value <= best.value + _TIE and not is_stopped:
            params = simpler.embedded(fit.params, simpler.boundary)
            best = replace(fit, params=params, places=simpler.places[fit.places])
    without = {simpler.name: fit.value for simpler, fit in zip(problem.simpler, plain)}
    return replace(best, without=without, doubt=doubt)


def _or_far_maximum(best: Maximum, simpler: Simpler, plain: Maximum, columns: Array) -> Maximum:
    """Climb from a large variance too, where the mixing is known to have a maximum out there.

    An endless variance mimics the plain fit, with other coefficients. So a maximum near that end
    counts only if it is significantly better than the plain fit.
    """
    if simpler.far_start is None:
        return best
    problem, climbs = best.problem, []
    # From the nearer start, a climb may slide down to the small variance before the rest adapts.
    for rest in (simpler.far_start, 2 * simpler.far_start - simpler.starts[-1]):
        with contextlib.suppress(InputError):
            start = problem.from_user(simpler.embedded(plain.params, rest))
            climbs.append(_climb(problem, columns, start, 60))
    for found in sorted(climbs, key=lambda found: found.value):
        if not found.value < best.value - _TIE:
            break
        log_theta = np.delete(found.params, simpler.places)[0]
        is_extreme = found.trouble or log_theta > np.log(LARGE_VARIANCE)
        gain = (plain.value - found.value) * problem.loss.total_weight
        if not is_extreme or gain >= _SIGNIFICANT:
            return _climb(problem, columns, found.x, None) if found.trouble else found
        rise = (min(best.value, plain.value) - found.value) * problem.loss.total_weight
        if not (found.trouble or best.doubt) and rise > _VISIBLE:
            doubt = (
                f"The log-likelihood has another maximum, higher by {rise:.2g}, where the "
                f"frailty's variance is {np.exp(log_theta):.3g} and the coefficients differ. It "
                "is passed over, since so large a variance mimics the model without frailty, and "
                "fits no better by a test. Compare with another frailty or family."
            )
            best = replace(best, doubt=doubt)
    return best


def _long_shots(problem: Problem, columns: Array, plain: list[Maximum]) -> Iterator[Maximum]:
    """Climb briefly from extreme values of each mixing, and from the family's own start."""
    for simpler, fit in zip(problem.simpler, plain):
        starts = [simpler.embedded(fit.params, rest) for rest in simpler.long_shots]
        # The plain fit's shape may already mimic the mixing, as a falling Gompertz hazard does.
        untouched = simpler.problem.to_user(simpler.problem.start)
        for start in [*starts, simpler.embedded(untouched, simpler.starts[0])]:
            with contextlib.suppress(InputError):
                yield _climb(problem, columns, problem.from_user(start), 60)


def _climb(problem: Problem, columns: Array, start: Array | None, maxiter: int | None) -> Maximum:
    loss = problem.loss
    start = problem.warm_start if start is None else start
    quick = loss.quick
    solution, at = minimise(quick, start, columns, TIGHT, maxiter)
    x, slots = solution.x.copy(), _slots(loss.n_free, columns)
    with np.errstate(all="ignore"):  # Far down an endless slope, it may overflow.
        hessian = assemble(quick.curvature(at), columns)
    trouble = ""
    inverse = inverted(hessian)
    away = np.zeros((0, len(x)))
    step = inverse @ solution.gradient[slots]
    is_curved = inverse.diagonal().max(initial=0.0) < 1e10
    loose = undetermined(hessian[: loss.n_free, : loss.n_free])
    is_settled = solution.kkt < 1e-7 and np.abs(step).max(initial=0.0) < 1e-6
    if is_settled and is_curved and not len(loose):
        x[slots] -= step
    elif solution.steps == maxiter:
        trouble = f"It was stopped at maxiter={maxiter}. Allow more steps, or leave maxiter out."
    elif len(away := runaways(loss, x, columns)):
        trouble = describe_runaways(problem, away)
    elif len(loose):
        trouble = describe_undetermined(problem, loose)
    elif not solution.kkt < 1e-7 or np.isnan(step).any():
        moved = np.abs(x - problem.start)
        trouble = (
            f"No maximum was found: after {solution.steps} steps the gradient is "
            f"{solution.kkt:.1g}. There may be no finite one; look at "
            f"{listed(problem.name_slots(np.flatnonzero(moved >= moved.max() / 5)), 50)}. Simplify "
            "the model, or try other start_params."
        )
    inverse /= loss.total_weight
    params, places = problem.to_user(x), np.arange(len(x))
    return Maximum(
        problem,
        params,
        places,
        x,
        solution.value,
        inverse,
        solution.steps,
        trouble,
        problem.moved_by(away) if len(away) else np.arange(0),
    )


def _slots(n_free: int, columns: Array) -> Array:
    return np.concatenate((np.arange(n_free), n_free + columns))


def inverted(hessian: Array) -> Array:
    """Invert a positive definite matrix, or give NaN."""
    if not hessian.size:
        return hessian.copy()
    with np.errstate(all="ignore"):
        scale = np.sqrt(hessian.diagonal())
        root, failed = lapack.dpotrf(hessian / scale / scale[:, None], lower=True)
        if failed:
            return np.full(hessian.shape, np.nan)
        root = lapack.dtrtri(root, lower=True)[0] / scale
        return root.T @ root


def covariance(maximum: Maximum, middle: Array | None, columns: Array) -> Array:
    """Give the covariance of the parameters: the inverse Hessian, or a sandwich around `middle`.

    It is 0 for those that were left out, or are at a boundary.
    """
    problem, inverse = maximum.problem, maximum.inverse
    n_free = problem.loss.n_free
    cov = np.zeros((len(maximum.params),) * 2)
    with np.errstate(all="ignore"):
        if middle is None:
            for slot in problem.loss.held_for_errors:
                variance = inverse[slot, slot]
                inverse = inverse - np.outer(inverse[slot], inverse[slot]) / variance
                inverse[slot], inverse[:, slot], inverse[slot, slot] = 0.0, 0.0, variance
        to_user = jacobian(problem.to_user, maximum.x)[:, _slots(n_free, columns)]
        bread = to_user @ inverse
        matrix = bread @ to_user.T if middle is None else bread @ middle @ bread.T
    cov[maximum.places[:, None], maximum.places] = (matrix + matrix.T) / 2
    return cov
