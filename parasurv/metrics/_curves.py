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


def _product_limit(times: Array, failing: Array, at_risk: Array) -> Curve:
    share = np.divide(failing, at_risk, out=np.zeros(len(times)), where=failing > 0)
    return Curve(times, np.cumprod(np.clip(1 - share, 0.0, 1.0)))


def kaplan_meier(start: Array | None, stop: Array, event: Array, weights: Array) -> Curve:
    """Estimate the survival curve."""
    times, place = np.unique(stop, return_inverse=True)
    at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1]
    if start is not None:
        entering = np.bincount(np.searchsorted(times, start, "right"), weights, len(times) + 1)
        at_risk = at_risk - entering[::-1].cumsum()[::-1][1:]
    return _product_limit(times, np.bincount(place, weights * event), at_risk)


def censoring_curve(stop: Array, event: Array, weights: Array) -> Curve:
    """Estimate G, the chance of being uncensored. At one time, events leave before censorings."""
    times, place = np.unique(stop, return_inverse=True)
    later = np.r_[np.bincount(place, weights)[:0:-1].cumsum()[::-1], 0.0]
    censored = np.bincount(place, weights * (1 - event))
    return _product_limit(times, censored, later + censored)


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
