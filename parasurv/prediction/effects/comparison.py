"""Compare the averaged curves under two values of a treatment."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.data.moments import shares_of
from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.inference.propensity import Propensity
from parasurv.prediction.effects.averages import Arm
from parasurv.prediction.effects.doubly_robust import Correction, Outcomes, confounders
from parasurv.prediction.effects.linear import Sampling
from parasurv.prediction.effects.treatment import Treatment
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice, listed, warn
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Estimand:
    """The options of `effect` that say what is compared, over whom, and how."""

    treatment: Treatment
    on: str
    scale: str
    propensity: str | None

    def __post_init__(self) -> None:
        check_choice("on", self.on, ("all", "treated"))
        check_choice("scale", self.scale, ("difference", "ratio"))


@dataclass(frozen=True)
class Compared:
    """Both curves, their difference or ratio, its covariance, and the number of subjects."""

    axis: pd.Index
    control: Array
    treated: Array
    effect: Array
    cov: Array
    n_subjects: int


def compare(
    fits: list[Inference], errors: Errors, request: Request, query: Query, estimand: Estimand
) -> Compared:
    """Set the treatment to each of its values in all subjects, and average."""
    treatment, of_treated = estimand.treatment, estimand.on == "treated"
    request = request.for_query(query, average=True)
    requests = [
        request.with_value(treatment.name, v) for v in (treatment.control, treatment.treated)
    ]
    for k, fit in enumerate(fits):
        checks_overlap = k == treatment.place and estimand.propensity is None
        treatment.check_identified(fit, of_treated, checks_overlap)
    for one in requests:
        one.check(query, average=True)
    requests[0].check_known()
    known = requests[0].known & requests[1].known
    weights = requests[0].hazards[0].take(known).weights
    shares = shares_of(weights, int(known.sum()))
    if of_treated:
        shares = _of_treated(shares, treatment.received(request)[1][known], treatment)
    rows = _first_rows(request)[known] if request.is_training else None
    places = None if rows is None else request.spec.rows("An effect").first_pieces[rows]
    sampling = Sampling(fits, errors, places)
    arms = [
        Arm([hazard.take(known) for hazard in one.hazards], shares, sampling) for one in requests
    ]
    if estimand.propensity is None:
        control, treated = (arm.average(query) for arm in arms)
    else:
        correction = _correction(request, query, estimand, rows)
        if query.is_default:
            last = max(min(map(correction.horizon, (False, True))), query.points[0])
            query = replace(query, points=query.points[query.points <= last])
        control, treated = (correction.average(arm, query, k == 1) for k, arm in enumerate(arms))
    effect = treated / control if estimand.scale == "ratio" else treated - control
    cov = sampling.cov(effect, trusts_model=estimand.propensity is None)
    is_void = ~np.isfinite(effect.values)
    cov[is_void], cov[:, is_void] = np.nan, np.nan
    if query.which == "quantile":
        _warn_of_quantiles(query.points, is_void, np.isnan(cov.diagonal()) & ~is_void)
    elif is_void.any():
        warn(
            f"At time {listed(query.points[is_void].tolist())} a curve is 0 or infinite, so the "
            f"{estimand.scale} has no value. Use other times, or the difference in survival."
        )
    count = int((shares > 0).sum())
    return Compared(query.axis, control.values, treated.values, effect.values, cov, count)


def _of_treated(shares: Array, is_treated: Array, treatment: Treatment) -> Array:
    if not (total := shares @ is_treated):
        raise InputError(
            f"on='treated' averages over those with {treatment.name} = {treatment.treated!r}, but "
            "there are none. Use on='all', or pass the subjects as exog."
        )
    return shares * is_treated / total


def _first_rows(request: Request) -> Array:
    """Give the position of each training subject's first row, among the user's rows."""
    if (history := request.hazards[0].history) is not None:
        return history.firsts
    data = request.spec.rows("An effect").outcomes
    if data.subjects is None or len(data.subjects.firsts) == len(data):
        return np.arange(len(data))
    return data.subjects.firsts


def _correction(
    request: Request, query: Query, estimand: Estimand, rows: Array | None
) -> Correction:
    """Fit the logit, and read the outcomes."""
    treatment, specs = estimand.treatment, [hazard.estimate.spec for hazard in request.hazards]
    if query.which in ("hazard", "quantile"):
        raise UnsupportedError(
            f"propensity cannot serve which={query.which!r}, which is no mean over subjects. Use "
            "survival, an incidence or the restricted mean, or leave out propensity."
        )
    if rows is None or request.hazards[0].history is not None:
        raise UnsupportedError(
            "propensity weighs the outcomes of the training subjects, from their first rows. "
            "Leave out exog and id."
        )
    for spec in specs:
        spec.require("propensity")
    is_control, is_treated = treatment.received(request)
    weights = request.spec.rows("propensity").outcomes.weights[rows]
    if weights[~(is_control | is_treated)].any() or not weights[is_control].any():
        raise UnsupportedError(
            f"propensity needs data with just the two arms, but {treatment.name!r} has other "
            f"values than {listed([treatment.control, treatment.treated])}. Fit only those arms."
        )
    exog = confounders(specs[treatment.place], estimand.propensity, rows, treatment.name)
    logit, of_treated = Propensity.fit(exog, is_treated, weights), estimand.on == "treated"
    treatment.check_overlap(logit, of_treated, 0.01, "rests on a few large weights or on the model")
    return Correction(logit, Outcomes.of(specs, rows, query), of_treated)


def _warn_of_quantiles(fractions: Array, is_unreached: Array, has_no_slope: Array) -> None:
    if is_unreached.any():
        warn(
            f"A curve never reaches q = {listed(fractions[is_unreached].tolist())}, so that effect "
            "is NaN. Use a smaller q, or which='rmst'."
        )
    if has_no_slope.any():
        warn(
            f"At q = {listed(fractions[has_no_slope].tolist())} one jump of a curve is larger than "
            "its error, so the quantile has no standard error. Compare which='survival' instead."
        )
