"""Gather the numbers of a fit's figures. `plots` draws them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.data.moments import as_counts
from parasurv.data.pieces import period_end
from parasurv.distributions.cohort import Cohort
from parasurv.distributions.nonparametric.curves import Curve, kaplan_meier, survival
from parasurv.distributions.nonparametric.turnbull import turnbull
from parasurv.distributions.steps import StepLaw
from parasurv.formula.encoder import rows_of, variables_of
from parasurv.inference.fit import Inference
from parasurv.inference.normal import normal_quantile
from parasurv.inference.residuals import residuals
from parasurv.prediction.evaluation import calibration
from parasurv.prediction.hazard import Hazard
from parasurv.prediction.intervals import Intervals
from parasurv.prediction.query import SHARES, Query, check_average
from parasurv.prediction.request import Request
from parasurv.prediction.trial import Trial
from parasurv.reports import plots
from parasurv.reports.effects import Levels, labelled
from parasurv.reports.fits import thinned
from parasurv.reports.plots import Axes
from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array

_MOST_CURVES = 50
_MOST_BANDS = 10
_MOST_ROWS = 5000


def default_times(request: Request) -> Array:
    """Cover the baselines' jumps, and the failures from the quickest smooth hazard."""
    grids = [(hazard.is_smooth, _times_of(hazard)) for hazard in request.hazards]
    if len(grids) == 1:
        return grids[0][1]
    smooth = sorted((grid[::3] for is_smooth, grid in grids if is_smooth), key=max)[:1]
    times = np.unique(np.concatenate([grid for is_smooth, grid in grids if not is_smooth] + smooth))
    return times[thinned(len(times), 500)]


def times_of_effects(request: Request) -> Array:
    """Give a few of those times, all after 0, and with grouped times the ends of periods."""
    times, sample = default_times(request), request.spec.sample
    times = times[times > 0]
    if sample.width:
        times = np.unique(period_end(times, sample.width))
    if sample.last_times is not None and request.spec.family.has_free_baseline:
        times = times[times <= max(sample.last_times.min(), times[0])]
    return times[thinned(len(times), 50)]


def _times_of(hazard: Hazard) -> Array:
    estimate, given = hazard.estimate, hazard.given
    if steps := [law.turning_times for law in estimate.laws if isinstance(law, StepLaw)]:
        times = np.unique(np.maximum(np.concatenate([[0.0], *steps]) - np.nanmin(given), 0.0))
        return times if len(times) <= 1000 else np.quantile(times, np.linspace(0, 1, 1000))
    weights = np.ones(len(hazard.lifetimes)) if hazard.weights is None else hazard.weights
    some = np.flatnonzero(hazard.lifetimes._is_known & (weights > 0))
    some = some[:: 1 + len(some) // 2000]
    cohort = Cohort(hazard.lifetimes._take(some), weights[some])
    end = float(cohort.ppf(0.95 * cohort.cdf(np.inf)))
    if estimate.spec.counts is not None and not given.any():
        end = min(end, estimate.spec.sample.last_time)
    if estimate.spec.schema.timing == "periods":  # A factor of _t knows no later ones.
        end = min(end, estimate.spec.sample.last_time - np.nanmax(given))
    return np.linspace(0, end, 301)


def plot_curves(
    request: Request,
    fit: Inference | None,
    which: str,
    times: Any,
    average: bool | None,
    alpha: float | None,
    by: object,
    labels: object,
    ax: Axes | None,
) -> Axes:
    """Plot a curve for each row, for their cohort, or for that at each value of a variable."""
    estimate = request.hazards[0].estimate
    if not (n_rows := len(request.index)):
        raise InputError("exog has no rows, so there is no curve to draw.")
    if average is None:
        average = by is not None or n_rows > (1 if request.is_training else _MOST_CURVES)
    check_average(average)
    request = request.as_subjects() if average else request
    noun = "subjects" if request.spec.schema.id else "rows"
    title = None if labels is None else ""
    requests = [request]
    values = [f"mean of {len(request.index):,} {noun}"] if average else list(request.index)
    if by is not None:
        levels = adjusted_levels(request, by, average)
        requests = [request.with_value(levels.name, value) for value in levels.values]
        title, values = levels.name, levels.values
    if is_default := times is None:  # A hazard or a density may be infinite at 0.
        times = max(map(default_times, requests), key=np.max)[int(which not in SHARES) :]
    query, band = Query.of(which, np.atleast_1d(times), None), None
    query = replace(query, is_default=is_default)
    has_band = len(values) <= (_MOST_BANDS if by is None else plots.FEW)
    if fit is not None and alpha is not None and has_band and fit.has_curve_errors:
        frame = pd.concat(
            Intervals.of(fit.errors(which), request, query, average).frame(alpha)
            for request in requests
        )
        band = frame[["ci_lower", "ci_upper"]].to_numpy().T.reshape(2, -1, len(query.points))
    index = pd.Index(values if title is None else labelled(values, labels), tupleize_cols=False)
    curves = query.shape(np.hstack([request.answer(query, average) for request in requests]), index)
    step = estimate.laws[0].is_drawn_in_steps
    return plots.curves(
        curves, which, band=band, x=time_axis(request), step=step, title=title, ax=ax
    )


def time_axis(request: Request) -> str:
    """Label the time axis of a request's curves."""
    label = request.spec.time_label
    return label.replace("Time", "Time from now") if request.is_conditional else label


def adjusted_levels(request: Request, by: object, average: bool) -> Levels:
    """Read `by`, whose curves are means over the rows."""
    if not average:
        raise InputError("by draws a mean curve for each value. Leave out average=False.")
    name = next(iter(by), None) if isinstance(by, Mapping) else by
    hazards = sorted(
        request.hazards, key=lambda one: name not in variables_of(one.estimate.spec.schema)
    )
    return Levels.of(hazards[0].estimate.spec, hazards[0].rows, by)


def plot_calibration(
    trial: Trial, query: Query, bins: int | None, alpha: float, ax: Axes | None
) -> Axes:
    """Plot some rows' observed risk at the query's time against the predicted one."""
    if len(query.points) != 1:
        raise InputError("plot_calibration takes one time. Call it once for each.")
    bins = int(np.clip(as_counts(trial.weights).sum() // 30, 2, 10)) if bins is None else bins
    risks = trial.request.answer(query, average=False)
    table = calibration(trial, risks[0], query.points[0], bins, normal_quantile(alpha))
    unit = trial.spec.time_label.removeprefix("Time").strip(" ()")
    when = f"{query.points[0]:g} {unit}" if unit else f"time {query.points[0]:g}"
    since = " from the forecast" * trial.request.is_conditional
    return plots.calibration(table, f"risk by {when}{since}", ax)


def plot_residuals(estimate: Estimate, kind: str, ax: Axes | None) -> Axes:
    """Plot Cox-Snell residuals against their own hazard, and others against η."""
    values = residuals(estimate, kind)
    data = estimate.spec.rows("Plotting residuals").uncut
    if kind != "coxsnell":
        values = values.set_axis(estimate.linear(NewRows.of(data)))
        return plots.scatter(values, "Linear predictor", f"{kind.title()} residual", 0.0, ax)
    estimate.spec.require("a Cox-Snell plot")
    # The hazard that a spell accumulates from its entry is a censored unit exponential.
    accumulated, events, weights = values.to_numpy(), data.surv.event, data.weights
    if data.subjects is not None:
        accumulated = np.bincount(data.subjects.spells(events), accumulated)
        lasts = data.subjects.spell_ends(events)[1]
        events, weights = events[lasts], weights[lasts]
    return plots.cox_snell(kaplan_meier(None, accumulated.clip(0).round(12), events, weights), ax)


def observed_curve(data: SurvivalData) -> tuple[str, Curve]:
    """Estimate the survival curve without a model, and name the estimator."""
    data = data.counted()
    if (surv := data.surv).upper is not None and surv._inexact.any():
        counts, _ = turnbull(surv.stop, surv.upper, data.weights)
        return "Turnbull", Curve(counts.times, survival(counts))
    start, lasts = surv.start, np.arange(len(data))
    if data.subjects is not None:
        firsts, lasts = data.subjects.spell_ends(surv.event)
        start = data.subjects.start[firsts]
    return "Kaplan-Meier", kaplan_meier(
        start, surv.stop[lasts], surv.event[lasts], data.weights[lasts]
    )


def expected_curve(fit: Estimate) -> pd.Series:
    """Give the survival curve that a fit expects of those among its subjects who are at risk."""
    fit.spec.require("plot_fit")
    data = fit.spec.rows("plot_fit").counted()
    owners = np.arange(len(data)) if data.subjects is None else pd.factorize(data.subjects.codes)[0]
    if (count := owners.max() + 1) > _MOST_ROWS:
        some = np.isin(owners, np.random.default_rng(0).choice(count, _MOST_ROWS, replace=False))
        data, owners = data.take(np.flatnonzero(some)), owners[some]
    times = np.linspace(0, fit.spec.sample.last_time, 301)
    if data.surv._inexact.any():  # Nobody knows who is at risk.
        return pd.Series(Cohort(fit.lifetimes(NewRows.of(data)), data.weights).sf(times), times)
    batches = (np.bincount(owners).cumsum() // _MOST_ROWS)[owners]
    parts = (data.take(np.flatnonzero(batches == k)) for k in np.unique(batches))
    expected, at_risk = np.sum([_expected_events(fit, part, times) for part in parts], axis=0)
    steps = expected / np.maximum(at_risk, 1e-300)
    return pd.Series(np.exp(-np.r_[0.0, steps.cumsum()]), times)


def _expected_events(fit: Estimate, data: SurvivalData, times: Array) -> tuple[Array, Array]:
    """Sum the hazard between the times, and the weight, over the rows at risk halfway."""
    spec, surv = fit.spec, data.surv
    cumhazard: Callable[[Array], Array]
    if spec.mixes_subjects:
        cumhazard = partial(spec.family.given_the_past, spec, fit.params, data)
    else:
        cumhazard = fit.lifetimes(rows_of(spec.schema, data, with_frame=False)).cumhazard
    start = np.zeros(len(data)) if surv.start is None else surv.start
    middle = (times[1:] + times[:-1])[:, None] / 2
    at_risk = data.weights * (start < middle) * (middle <= surv.stop)
    if surv._width:  # A row is counted to the end of its period, so thin it out within each one.
        opening = surv.stop - np.ceil((surv.stop - middle) / surv._width) * surv._width
        before = cumhazard(np.maximum(opening, start))
        at_risk = at_risk * np.exp(np.fmin(before - cumhazard(middle), 0.0))
    rises = np.where(at_risk > 0, np.diff(cumhazard(times[:, None]), axis=0), 0.0)
    return (at_risk * rises).sum(axis=1), at_risk.sum(axis=1)
