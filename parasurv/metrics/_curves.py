"""Survival curves that assume no model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parasurv.data.surv import Surv, as_surv
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Curve:
    """A step function that starts at 1 and has `values` from each of `times` on."""

    times: Array
    values: Array

    def __call__(self, t: Any, side: Any = "right") -> Array:
        """Evaluate at t, or just before it with side="left"."""
        return np.r_[1.0, self.values][np.searchsorted(self.times, t, side)]


def kaplan_meier(surv: Surv, weights: Array, *, of_censoring: bool = False) -> Curve:
    """Estimate the survival curve, or that of the censoring times; events precede censorings."""
    times, place = np.unique(surv.stop, return_inverse=True)
    leaving = np.bincount(place, weights)
    failing = np.bincount(place, weights * surv.event)
    at_risk = leaving[::-1].cumsum()[::-1]
    if surv.start is not None:
        entering = np.bincount(np.searchsorted(times, surv.start, "right"), weights, len(times) + 1)
        at_risk = at_risk - entering[::-1].cumsum()[::-1][1:]
    if of_censoring:
        failing, at_risk = leaving - failing, at_risk - failing
    share = np.divide(failing, at_risk, out=np.zeros(len(times)), where=failing > 0)
    return Curve(times, np.cumprod(np.clip(1 - share, 0.0, 1.0)))


def turnbull(surv: Surv, weights: Array) -> Curve:
    """Estimate the survival curve of interval-censored rows by self-consistency (EM)."""
    assert surv.upper is not None
    times = np.unique(surv.upper)
    last = np.searchsorted(times, surv.upper) + 1
    first = np.minimum(np.searchsorted(times, surv.stop, "right"), last - 1)
    mass = np.full(len(times), 1 / len(times))
    for _ in range(5000):
        below = np.r_[0.0, mass.cumsum()]
        pull = weights / np.maximum(below[last] - below[first], 1e-300) / weights.sum()
        edges = np.bincount(first, pull, len(below)) - np.bincount(last, pull, len(below))
        old, mass = mass, mass * edges.cumsum()[:-1]
        if np.abs(np.cumsum(mass - old)).max() < 1e-7:
            break
    seen = np.isfinite(times)
    return Curve(times[seen], (1 - mass.cumsum())[seen].clip(0.0))


def complete(surv: Any, name: str = "surv") -> Surv:
    """Read a response, and refuse missing rows."""
    surv = as_surv(surv, name)
    if np.isnan(surv.event).any():
        raise InputError(f"{name} is missing in {at_rows(np.isnan(surv.event))}. Drop those rows.")
    return surv


def right_censored(surv: Any, name: str, what: str) -> Surv:
    """Read a response for a metric that weights by the chance of not being censored."""
    surv = complete(surv, name)
    surv._require_exact(what)
    if surv.start is not None and surv.start.any():
        raise UnsupportedError(f"{what} cannot be used with delayed entry or start-stop rows.")
    return surv
