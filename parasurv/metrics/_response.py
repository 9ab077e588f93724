"""Read the response that a metric is given."""

from typing import Any

import numpy as np

from parasurv.data.causes import Expected
from parasurv.data.surv import Surv, as_surv
from parasurv.data.times import IN_DAYS, has_durations, warn_of_days
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows
from parasurv.runtime.types import Array


def complete(surv: Any, name: str = "surv", causes: Expected = "one") -> Surv:
    """Read a response, and refuse missing rows."""
    surv = as_surv(surv, name, causes)
    if np.isnan(surv.event).any():
        raise InputError(f"{name} is missing in {at_rows(np.isnan(surv.event))}. Drop those rows.")
    return surv


def right_censored(surv: Any, name: str, what: str, causes: Expected = "one") -> Surv:
    """Read a response for a metric that weights by the chance of not being censored."""
    surv = complete(surv, name, causes)
    surv._require_exact(what)
    if surv.start is not None and surv.start.any():
        raise UnsupportedError(f"{what} cannot be used with delayed entry or start-stop rows.")
    return surv


def outcomes(surv: Any, train: Any, cause: object, what: str) -> tuple[Surv, Surv]:
    """Read the rows to score, with any `cause` in focus, and those of the censoring curve."""
    causes: Expected = "one" if cause is None else "several"
    surv = right_censored(surv, "surv", what, causes)
    surv = surv if cause is None else surv._focused(cause)
    return surv, surv if train is None else right_censored(train, "train", what, causes)


def ended(surv: Surv) -> Array:
    """Give 1 for a failure from any cause."""
    return surv.event + surv._competing


def check_unit(surv: Surv, times: object, name: str) -> None:
    """Warn of durations that cannot be related to the response's plain numbers."""
    if IN_DAYS not in surv._notes and has_durations(times):
        warn_of_days(name)
