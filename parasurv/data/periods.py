"""The periods of grouped times, and the signs that rows do not fit them."""

from typing import NamedTuple

import numpy as np

from parasurv.data.dataset import Partitions, SurvivalData
from parasurv.data.pieces import SLACK
from parasurv.data.surv import SLIVER, Surv
from parasurv.runtime.errors import at_rows, warn
from parasurv.runtime.types import Array


class Periods(NamedTuple):
    """The periods (opening, end] that have events, and the last time that a row `survived` to."""

    openings: Array
    ends: Array
    survived: float

    @classmethod
    def of(cls, data: Partitions, width: float) -> "Periods":
        """Gather them from the rows that have weight."""
        openings, stops, survived = zip(*data.map(_periods))
        every = np.concatenate(stops)
        ends = np.unique(every)
        ends = ends[np.diff(ends, append=np.inf) > SLIVER * width]
        return cls(_least(np.concatenate(openings), every, ends), ends, max(survived))


def _least(openings: Array, stops: Array, ends: Array) -> Array:
    """Give the earliest opening among the events of each period."""
    least = ends.copy()
    np.minimum.at(least, np.searchsorted(ends, stops), openings)
    return least


def _periods(data: SurvivalData) -> Periods:
    surv = data.surv[data.weights > 0]
    alive, failed = surv._as_intervals().stop, surv.event == 1
    survived = alive if surv.start is None else alive[alive > surv.start]
    ends = np.unique(surv.stop[failed])
    return Periods(_least(alive[failed], surv.stop[failed], ends), ends, survived.max(initial=0.0))


def warn_of_misfit(data: Partitions, response: str, width: float, n_events: int) -> None:
    """Warn of a width in another unit than the times, and of rows cut within a period."""
    ends = Periods.of(data, width).ends
    gap = np.diff(ends).min(initial=np.inf)
    if ends[0] < (1 - SLACK) * width:
        warn(
            f"{response} has an event at {ends[0]:g}, before the first period of width {width:g} "
            "is over. A grouped time is the end of its period, in the unit of the width. If the "
            "times number the periods, leave width out; otherwise round the events' times up."
        )
    elif gap > 1.5 * width and 3 <= len(ends) <= n_events / 3:  # Sparse events may just be apart.
        warn(
            f"The events of {response} are tied at times at least {gap:g} apart, but each is read "
            f"as lying in the last {width:g} before its time. If the periods are longer, give "
            f"their length, as in width={gap:g}."
        )
    elif cut := next(filter(None, data.map(_cut_within_period, width)), ""):
        warn(
            f"{response} is cut within the period of an event, as in {cut}. The fit takes the "
            "event to come after the cut, which grouped times cannot show. Cut only at the ends of "
            "periods: round the times of the changes up to them."
        )


def _cut_within_period(data: SurvivalData, width: float) -> str:
    """Name the events that start within their period, just where a censored row stops."""
    surv = data.surv
    if surv.start is None:
        return ""
    faulty = (surv.event == 1) & (surv.stop - surv.start < (1 - SLACK) * width)
    faulty[faulty] = np.isin(surv.start[faulty], surv.stop[surv.event == 0])
    return at_rows(faulty, data.index) if faulty.any() else ""


def at_ends_of_periods(surv: Surv, times: Array) -> Array:
    """Move times to the nearest ends of periods, where it is known who has failed."""
    if surv._width is None:
        return times
    ends = np.unique(surv.stop[surv.event == 1])
    below = np.searchsorted(ends, times, "right") - 1
    above = np.searchsorted(ends, times)
    return ends[np.unique(np.r_[below, above].clip(0, len(ends) - 1))]


def within_periods(surv: Surv, times: Array) -> Array:
    """Mark the times at which it is unknown whether some grouped event has happened."""
    if surv._width is None:
        return np.zeros(len(times), bool)
    ends = np.append(np.unique(surv.stop[surv.event == 1]), np.inf)
    slack = SLACK * surv._width
    return ends[np.searchsorted(ends, times + slack)] - surv._width + slack < times
