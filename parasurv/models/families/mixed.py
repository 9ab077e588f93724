"""What the families need for a frailty or a cure fraction."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.core.problem import Simpler
from parasurv.data.dataset import CURE, NewRows, SurvivalData
from parasurv.data.moments import Moments
from parasurv.distributions.frozen import Distribution
from parasurv.formula.entries import prolonged
from parasurv.mixing.base import Mixing
from parasurv.mixing.joint import GroupLoss
from parasurv.models.families.covariates import ancillary_moments
from parasurv.runtime.types import Array

_MOST_TILTED = 4


def simpler_problems(spec: Specification, moments: Moments) -> Iterator[Simpler]:
    """Pose the model without each of its mixings, and say how to start from there."""
    censored = 1 - spec.sample.events.sum() / spec.sample.total_weight
    for name, mixing in spec.family.mixings.items():
        simple = spec.without(name)
        starts = [_offsets(spec, mixing, values) for values in mixing.starts(censored)]
        long_shots = [_offsets(spec, mixing, values) for values in mixing.long_shots()]
        long_shots += _tilted(spec) if name == "cure" else []
        boundary = np.zeros(len(spec.names))
        boundary[spec.places_of(mixing.names)] = -np.inf
        problem = simple.family.pose(simple, moments)
        places = spec.names.get_indexer(simple.names)
        far = (
            None if mixing.far_start is None else _offsets(spec, mixing, np.log([mixing.far_start]))
        )
        edge = boundary if mixing.power else None
        yield Simpler(name, problem, places, starts, long_shots, edge, far)


def _offsets(spec: Specification, mixing: Mixing, values: Array) -> Array:
    """Give what to add to a fit without the mixing, to start from these values of it."""
    offsets = np.zeros(len(spec.names))
    offsets[spec.places_of(mixing.names)] = values
    offsets[spec.layout.intercepts] = -spec.family.risk_sign * mixing.log_level(values)
    return offsets


def _tilted(spec: Specification) -> list[Array]:
    """Give starts at which only the rows at one end of a covariate may be cured."""
    of_cure = [j for j, column in enumerate(spec.schema.ancillary) if column.parameter == CURE]
    if not of_cure:
        return []
    moments = ancillary_moments(spec)
    tilts = list(product(of_cure[:_MOST_TILTED], (-3, 3)))
    starts = np.zeros((len(tilts), len(spec.names)))
    for start, (j, tilt) in zip(starts, tilts):
        start[spec.layout.ancillary[j]] = slope = tilt / moments.sd[j]
        start[spec.places_of([CURE])] = -6 - slope * moments.mean[j]
    return list(starts)


def known_hazards(estimate: Estimate, data: SurvivalData, start: Array, stop: Array) -> Array:
    """Give the hazard that each row accumulates at a frailty of 1, if it is not cured."""
    return _unmixed(estimate, data, start).cumhazard(stop - start)


def _unmixed(estimate: Estimate, data: SurvivalData, given: Array) -> Distribution:
    rows = NewRows.of(data)
    lifetimes = estimate.lifetimes(rows, given)
    return estimate.spec.family.unmixed(lifetimes, estimate.parameters_of(rows))


def _from_origin(spec: Specification, data: SurvivalData) -> SurvivalData:
    """Let each subject's first row hold from time 0, and make the subjects the groups."""
    if longer := prolonged(spec.schema, data):
        data = longer.data
    subjects, surv = data.subjects, data.surv[:]
    assert subjects is not None
    surv.start = subjects.start * ~subjects.is_first
    return replace(data, surv=surv, groups=subjects.codes, group_labels=subjects.labels)


def subjects_hazards(estimate: Estimate, data: SurvivalData, times: Array) -> Array:
    """Give each row's cumulative hazard at some times, given its subject's earlier rows.

    That is the subject's loss if it had no further event. Earlier ones count as exact.
    """
    family, subjects = estimate.spec.family, data.subjects
    assert subjects is not None
    total = _unmixed(estimate, data, np.zeros(())).cumhazard
    begun = total(subjects.start * ~subjects.is_first)
    if longer := prolonged(estimate.spec.schema, data):
        early = longer.data.take(np.arange(len(data), len(longer.data)))
        assert early.surv.start is not None
        hazards = known_hazards(estimate, early, early.surv.start, early.surv.stop)
        begun = total(subjects.start) - np.bincount(longer.sources[len(data) :], hazards, len(data))
    sums = np.maximum(subjects.before(total(subjects.stop) - begun) - begun + total(times), 0.0)
    events = subjects.before(data.surv.event) + 0 * sums
    if family.frailty:
        values = estimate.params[estimate.spec.places_of(family.frailty.names)]
        sums = _posterior(family.frailty, values, sums.ravel(), events.ravel())[0].reshape(
            sums.shape
        )
    if not family.cure:
        return sums
    with np.errstate(all="ignore"):
        odds = estimate.parameters_of(NewRows.of(data))[-1:]
        return np.where(events > 0, sums, family.cure.total(np.log(sums), odds))


def _shapes(frailty: Mixing, values: Array) -> Array:
    return np.exp(frailty.power * values) if frailty.power else values


def _posterior(frailty: Mixing, values: Array, s: Array, events: Array) -> tuple[Array, Array]:
    """Give F and its slope, the posterior mean."""
    value, gradient, _ = frailty.transform.jets(s, 1.0 * events, _shapes(frailty, values))
    return value, gradient[0]


def shared_hazards(estimate: Estimate, data: SurvivalData) -> tuple[pd.Series, Array, Array]:
    """Give each group's posterior mean frailty, that of each row's hazard, and each group's F."""
    frailty = estimate.spec.family.frailty
    surv = data.surv._as_intervals()
    assert frailty is not None and data.groups is not None and data.group_labels is not None
    shapes = _shapes(frailty, estimate.params[estimate.spec.places_of(frailty.names)])
    start = np.zeros(len(data)) if surv.start is None else surv.start
    labels, codes = np.unique(data.groups, return_inverse=True)
    hazards = known_hazards(estimate, data, start, surv.stop)
    failed = surv._inexact
    sums, last = np.bincount(codes, hazards), np.zeros(len(data))
    if data.surv._width is None:
        joint = GroupLoss.of_times(frailty.transform, sums, np.bincount(codes, surv.event), shapes)
    else:
        periods = known_hazards(estimate, data, surv.stop, data.surv.stop)[failed]
        joint = GroupLoss.of_periods(frailty.transform, np.r_[sums, periods], codes[failed], shapes)
        last[failed] = 1 + periods * joint.slopes[len(sums) :]
    means = pd.Series(joint.slopes[: len(sums)], data.group_labels[labels], name="frailty")
    return means, joint.slopes[codes] * hazards + last, joint.value


def posterior_means(spec: Specification, params: Array) -> pd.Series:
    """Give those of a parametric model: for each group, or for each subject from time 0."""
    data, estimate, frailty = spec.rows("frailties"), Estimate(spec, params), spec.family.frailty
    assert frailty is not None
    if data.groups is not None:
        return shared_hazards(estimate, data)[0]
    values, subjects = params[spec.places_of(frailty.names)], data.subjects
    if subjects is None or data.surv.upper is not None:
        (means, total), failed = _rows_posteriors(estimate, data, frailty, values), data.surv.event
    else:
        found, _, total = shared_hazards(estimate, _from_origin(spec, data))
        means, failed = found.to_numpy(), np.bincount(subjects.codes, data.surv.event)
        failed, data = failed[subjects.codes[subjects.firsts]], data.take(subjects.firsts)
    if spec.family.cure:  # Being cured says nothing about the frailty.
        odds, zero = estimate.parameters_of(NewRows.of(data))[-1], np.zeros(len(data))
        ill = np.where(failed > 0, 1.0, np.exp(-np.logaddexp(0.0, odds + total)))
        means = ill * means + (1 - ill) * _posterior(frailty, values, zero, zero)[1]
    named = data.subjects if spec.schema.id else None
    index = data.index if named is None else named.labels[named.codes]
    return pd.Series(means, index, name="frailty")


def _rows_posteriors(
    estimate: Estimate, data: SurvivalData, frailty: Mixing, values: Array
) -> tuple[Array, Array]:
    """Give each row's posterior mean and F, if it is not cured."""
    surv, zero = data.surv._as_intervals(), np.zeros(len(data))
    exact = (surv.event == 1) & ~surv._inexact
    total, means = _posterior(
        frailty, values, known_hazards(estimate, data, zero, surv.stop), exact
    )
    if surv.upper is not None:  # The rows that outlast the interval are taken away.
        hazards = known_hazards(
            estimate, data, zero, np.where(surv._inexact, surv.upper, surv.stop)
        )
        later, others = _posterior(frailty, values, hazards, zero)
        kept = np.where(surv._inexact, np.exp(np.minimum(total - later, 0.0)), 0.0)
        means = (means - kept * others) / (1 - kept)
    return means, total
