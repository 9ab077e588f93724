"""Read the response that a metric is given."""

from typing import Any

import numpy as np

from parasurv.data.surv import Surv, as_surv
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows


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
