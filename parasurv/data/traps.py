"""Warn of rows that can be fitted, but hardly say what the user thinks."""

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.runtime.errors import warn
from parasurv.runtime.types import Array


def outcome_counts(events: Array) -> Array:
    """Count the censored rows, the events, and the rows of which neither is known."""
    censored = np.count_nonzero(events == 0)
    failed = np.count_nonzero(events == 1)
    return np.array([censored, failed, len(events) - censored - failed])


def warn_lost_censoring(kept: Array, dropped: Array, what: str) -> None:
    """Warn where the incomplete rows are the censored ones. The arrays are `outcome_counts`."""
    totals = kept + dropped
    shares = kept[:2] / np.maximum(totals[:2], 1)
    if dropped[0] > max(kept[0], 2) and shares[0] < 0.75 * shares[1]:
        share = "all" if not kept[0] else f"{dropped[0]:,} of the"
        lost = f"{share} {totals[0]:,} censored rows, but {dropped[1]:,} of {totals[1]:,} events"
    elif not kept[0] and dropped[2] > 2:
        lost = f"{dropped[2]:,} rows of unknown outcome, and leaves no censored row"
    else:
        return
    warn(
        f"Dropping the rows in which {what} is missing removes {lost}, so failure "
        "will seem too early. If a blank means that the event has not happened yet, fill it in: "
        "an end date with the last day of observation, as in end.fillna(last_day), and an event "
        "with 0."
    )


def is_cut_at_events(data: SurvivalData) -> bool:
    """Say whether all rows at risk at an event time end there, so that stop is that time."""
    surv = data.surv
    if surv.start is None:
        return False
    ranks = np.unique(np.r_[surv.start, surv.stop], return_inverse=True)[1].reshape(2, -1)
    start, stop = ranks + (0 if data.strata is None else data.strata * ranks.size)
    events = np.unique(stop[(surv.event == 1) & (data.weights > 0)])
    spans_one = np.searchsorted(events, start, "right") < np.searchsorted(events, stop)
    return not spans_one[data.weights > 0].any()


def copy_of_time(data: SurvivalData) -> int | None:
    """Find a column of a dense design that equals the response's time."""
    stop = data.surv.stop
    if not isinstance(data.exog, np.ndarray) or len(stop) < 3:
        return None
    candidates = np.flatnonzero(data.exog[0] == stop[0]).tolist()
    return next((j for j in candidates if np.array_equal(data.exog[:, j], stop)), None)


def warn_own_time(term: str, time: str) -> None:
    """Warn that a covariate is only known at the end of its row."""
    warn(
        f"The covariate {term} is made of the response's own time, {time}, so the fit explains the "
        "outcome by itself. Leave it out. For an effect that changes with time, write _t in its "
        "place, as in x:log(_t)."
    )
