"""Differentiate any answer by the parameters and the jumps of its hazards.

A smooth hazard is differentiated numerically, so it can serve any question. One in steps has too
many jumps for that: the question gives its derivative by the hazard's increments, and `steps.py`
carries that on. The gradients are laid out as `Errors` takes them.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from parasurv.data.moments import shares_of
from parasurv.distributions.cohort import Cohort
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.transitions import Transitions
from parasurv.inference.errors import Errors
from parasurv.prediction.hazard import BLOCK_CELLS, Hazard, answers, blocks
from parasurv.prediction.query import SHARES, Query
from parasurv.prediction.smooth import Slopes, slopes_of
from parasurv.prediction.steps import StepHazard
from parasurv.prediction.timed import step_hazard
from parasurv.runtime.types import Array


def _parts(hazards: list[Hazard], errors: Errors, query: Query) -> list[Slopes | StepHazard]:
    """Differentiate each smooth hazard's effect on each subject, and prepare the others."""
    lifetimes = [hazard.lifetimes for hazard in hazards]

    def measure(k: int, moved: Distribution) -> Array:
        return answers([*lifetimes[:k], moved, *lifetimes[k + 1 :]], query)

    return [
        slopes_of(hazard.in_pieces, cov, partial(measure, k), is_rough=query.which == "peak_hazard")
        if baseline is None
        else step_hazard(hazard, baseline)
        for k, (hazard, cov, baseline) in enumerate(zip(hazards, errors.covs, errors.baselines))
    ]


def _summed(
    parts: list[Slopes | StepHazard], engine: Transitions, query: Query, some: Array, weights: Array
) -> Array:
    """Differentiate a weighted sum of the answers for some subjects."""
    is_all = len(some) == len(engine)
    steps = {
        k: part if is_all else part.take(some)
        for k, part in enumerate(parts)
        if isinstance(part, StepHazard)
    }
    found = by_steps(steps, engine if is_all else engine.take(some), query, weights)
    return np.hstack(
        [
            found[k] if isinstance(part, StepHazard) else part.total(some, weights)
            for k, part in enumerate(parts)
        ]
    )


def by_steps(
    steps: dict[int, StepHazard], engine: Transitions, query: Query, weights: Array
) -> dict[int, Array]:
    """Differentiate the weighted sum of the answers by each hazard that is estimated in steps."""
    times = query.points
    if not steps:
        return {}
    if query.cause is None and query.which != "rmst":  # It depends on the hazards at one time.
        sign = -1 if query.which == "survival" else 1
        slopes = engine.chances(None, times) if query.which in SHARES else np.ones((len(times), 1))
        return {k: part.gradients_at(times, sign * weights * slopes) for k, part in steps.items()}
    if query.cause is None and len(engine.hazards) == 1 and steps[0].has_area_gradient:
        return {0: np.array([steps[0].area_gradient(t, weights) for t in times])}
    totals = {k: np.zeros((len(times), part.width)) for k, part in steps.items()}
    for subjects, jumps in engine.batches(times, by_given=True):
        batch = engine.take(subjects)
        given = float(np.ravel(batch.hazards[0]._given)[0])
        grid = batch.grid(times, jumps) if query.cause is None else np.union1d(times, jumps - given)
        places = np.searchsorted(grid, times)
        if query.cause is None:  # A step at u shrinks the area from u on in proportion.
            running = batch.areas(grid)
            midway = running - np.diff(running, axis=0, prepend=0.0) / 2  # That is where drift is.
            early = {
                k: running if batch.hazards[k]._laws[0].is_drawn_in_steps else midway for k in steps
            }
        else:
            integral = batch.integrate(grid, np.empty(0))
            running = integral.at_times(integral.incidences[query.cause])
            early = {k: integral.sensitivity(query.cause, k) for k in steps}
        for k, part in steps.items():
            tables = early[k] * weights[subjects], running[places] * weights[subjects]
            totals[k] += part.take(subjects).gradient_along(given, grid, places, *tables)
    return totals


@np.errstate(all="ignore")
def gradient(hazards: list[Hazard], errors: Errors, query: Query, weights: Array) -> Array:
    """Differentiate the weighted sum of the subjects' answers, in a row for each point."""
    is_pointwise = query.cause is None and query.which != "rmst"
    count = min(math.ceil(len(query.points) * len(weights) / BLOCK_CELLS), len(query.points))
    if count > 1 and is_pointwise and not any(hazard.rows.timed for hazard in hazards):
        # Each block of subjects would pass over all of a baseline's jumps, so cut the times first.
        queries = (replace(query, points=some) for some in np.array_split(query.points, count))
        return np.vstack([gradient(hazards, errors, one, weights) for one in queries])
    found = []
    for mask, block in blocks(hazards, len(query.points)):
        engine = Transitions([hazard.lifetimes for hazard in block])
        every = np.arange(len(engine))
        found.append(_summed(_parts(block, errors, query), engine, query, every, weights[mask]))
    return np.sum(found, axis=0)


@np.errstate(all="ignore")
def cohort_gradient(hazards: list[Hazard], errors: Errors, query: Query, values: Array) -> Array:
    """Differentiate the answers for the subjects as one cohort, which have these `values`."""
    lifetimes, weights = hazards[0].lifetimes, hazards[0].weights
    cohort, shares = Cohort(lifetimes, weights), shares_of(weights, len(lifetimes))

    def of_mean(which: str, points: Array) -> Array:
        return gradient(hazards, errors, replace(query, which=which, points=points), shares)

    if query.which in ("quantile", "median"):
        return of_mean("survival", values) / cohort.pdf(values)[:, None]
    if query.which == "cumhazard":
        return -of_mean("survival", query.points) * np.exp(values)[:, None]
    if query.which == "hazard":
        change = of_mean("pdf", query.points) - values[:, None] * of_mean("survival", query.points)
        return change / cohort.sf(query.points)[:, None]
    return of_mean(query.which, query.points)


@np.errstate(all="ignore")
def variances(hazards: list[Hazard], errors: Errors, query: Query) -> Array:
    """Give the variance of each subject's own answer, in a row for each point."""
    count, found = len(query.points), [np.empty((len(query.points), 0))]
    for _, block in blocks(hazards, max(count, sum(map(len, errors.covs)) + 200)):
        parts = _parts(block, errors, query)
        smooth = [part for part in parts if not isinstance(part, StepHazard)]
        if len(smooth) == len(parts):
            rows = (np.hstack([part.of_subjects(k) for part in smooth]) for k in range(count))
            found.append(np.array(list(map(errors.variances, rows))))
        elif (
            query.which == "cumhazard"
            and isinstance(only := parts[0], StepHazard)
            and only.has_shortcuts
        ):
            found.append(np.array([only.variances_at(t, errors.covs[0]) for t in query.points]))
        else:
            engine = Transitions([hazard.lifetimes for hazard in block])
            singles = np.arange(len(engine))[:, None]
            rows = (_summed(parts, engine, query, one, np.ones(1)) for one in singles)
            found.append(np.transpose(list(map(errors.variances, rows))))
    return np.hstack(found)
