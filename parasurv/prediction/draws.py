"""Draw the time and the cause of each subject's first event."""

import numpy as np
import pandas as pd
from scipy import optimize

from parasurv.data.causes import Causes
from parasurv.distributions.censoring import censoring_rate
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.transitions import Transitions
from parasurv.prediction.frailties import groups_of, shared_draws
from parasurv.prediction.hazard import Hazard
from parasurv.prediction.request import Request
from parasurv.runtime.errors import InputError, check_count, check_number
from parasurv.runtime.types import Array


def simulate(
    request: Request,
    nsim: int,
    censoring: float,
    rng: np.random.Generator,
    shared: object,
    causes: Causes | None = None,
) -> pd.DataFrame:
    """Draw a time under each hazard and keep the first, and censor the given share of those."""
    request.spec.require("simulate")
    request.check_time()
    check_count("nsim", nsim)
    if censoring != 0:
        check_number("censoring", censoring, 0, 1, strict=True)
    draws = np.array(
        [_times(hazard, request.is_training, shared, nsim, rng) for hazard in request.hazards]
    )
    first, ends, count = draws.min(axis=0), np.array(np.inf), len(request.index)
    if causes is not None:
        turns = np.array([_turns(hazard.lifetimes, first, rng) for hazard in request.hazards])
        codes = 1 + np.where(draws == first, turns, np.inf).argmin(axis=0)
    if censoring and request.known.any():
        lifetimes = [hazard.lifetimes for hazard in request.known_hazards]
        if causes is None:
            rate = censoring_rate(lifetimes[0], censoring)
        else:
            rate = _rate_by_trial(Transitions(lifetimes), censoring, rng)
        ends = rng.standard_exponential(first.shape) / rate
    events = (first < ends).ravel()
    frame = pd.DataFrame(
        {
            "row": request.index.to_flat_index()[np.tile(np.arange(count), nsim)],
            "sim": np.repeat(np.arange(nsim), count),
            "time": np.minimum(first, ends).ravel(),
            "event": events.astype(int),
        }
    )
    if causes is not None:
        labels = pd.Series([[*causes.censored, *causes.absent][0], *causes.labels])
        frame["cause"] = labels.to_numpy()[codes.ravel() * events]
    outcomes = frame.columns[3:]
    frame[outcomes] = frame[outcomes].where(frame["time"].notna(), axis=0)
    return frame


def _times(
    hazard: Hazard, is_training: bool, shared: object, nsim: int, rng: np.random.Generator
) -> Array:
    groups = groups_of(hazard.estimate.spec, hazard.rows, is_training, shared)
    if groups is None or hazard.rows.frailty is not None:
        return hazard.lifetimes.rvs((nsim, len(hazard.lifetimes)), rng)
    return shared_draws(hazard, groups, nsim, rng)


def _turns(lifetimes: Distribution, times: Array, rng: np.random.Generator) -> Array:
    """Draw how far into a jump a cause would strike, which decides among tied ones."""
    turns = rng.random(times.shape)
    if not lifetimes._laws[0].is_drawn_in_steps:
        return turns
    before = times * (1 - 1e-12) - 1e-12 * (lifetimes._given + 1e-200)
    rise = np.maximum(lifetimes.cumhazard(times) - lifetimes.cumhazard(before), 1e-100)
    return -np.log1p(turns * np.expm1(-rise)) / rise


def _rate_by_trial(engine: Transitions, share: float, rng: np.random.Generator) -> float:
    """Find the rate of exponential censoring that catches a share of many trial draws."""
    n = len(engine)
    never = engine.chances(None, np.array([np.inf])).mean()
    times = np.min([hazard.rvs((-(-200_000 // n), n), rng) for hazard in engine.hazards], axis=0)
    with np.errstate(divide="ignore"):
        logs = np.log(times[times < np.inf])

    def excess(log_rate: float) -> float:
        caught = -np.expm1(-np.exp(np.minimum(log_rate + logs, 700.0))).sum() / max(len(logs), 1)
        return never + (1 - never) * caught - share

    if share <= never or excess(700.0) < 0:
        raise InputError(
            f"censoring={share:g} cannot be reached: {never:.1%} of these rows never fail, and any "
            f"censoring catches them all. Ask for between {never:.4g} and "
            f"{excess(700.0) + share:.4g}, or for 0."
        )
    return float(np.exp(optimize.brentq(excess, -1400.0, 700.0, xtol=1e-6)))
