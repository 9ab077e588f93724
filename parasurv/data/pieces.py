"""Cut spans of time into pieces, within each of which the terms that read `_t` stand still."""

from typing import NamedTuple

import numpy as np

from parasurv.data.memory import check_fits
from parasurv.data.ties import tie_margin
from parasurv.runtime.types import Array

SLACK = 0.01
"""The share of a width by which periods may overlap, as months do in years of a few decimals."""


class Pieces(NamedTuple):
    """Each piece's span, by its number, and its ends. A span's pieces stand together, in order."""

    spans: Array
    start: Array
    stop: Array

    @classmethod
    def on_grid(cls, start: Array, stop: Array, grid: Array, slack: float = 0.0) -> "Pieces":
        """Cut all spans at some sorted times, but not within `slack` of their ends."""
        first = np.searchsorted(grid, start + slack, "right")
        counts = np.maximum(np.searchsorted(grid, stop - slack) - first, 0) + 1
        check_fits(
            10 * int(counts.sum()),
            f"Following _t through {counts.sum():,} pieces of rows",
            "Use a few steps, as in cut(_t, ...), or longer periods.",
        )
        spans, lasts = np.repeat(np.arange(len(start)), counts), counts.cumsum() - 1
        ends = np.append(grid, 0.0)[np.arange(len(spans)) + (first + counts - 1 - lasts)[spans]]
        ends[lasts] = stop
        starts = np.roll(ends, 1)
        starts[lasts - counts + 1] = start
        return cls(spans, starts, ends)

    def cut(self, times: Array, slack: float = 0.0) -> "Pieces":
        """Cut each span at a time of its own. NaN cuts none."""
        times = times[self.spans]
        is_cut = (self.start + slack < times) & (times < self.stop - slack)
        spans, start, stop = (part.repeat(1 + is_cut) for part in self)
        seconds = np.cumsum(1 + is_cut)[is_cut] - 1
        stop[seconds - 1] = start[seconds] = times[is_cut]
        return Pieces(spans, start, stop)


def period_end(times: Array, width: float) -> Array:
    """Give the end of the period in which each time lies, as a user would type it."""
    digits = 12 - int(np.floor(np.log10(width)))
    return np.round(np.maximum(np.ceil(times / width - SLACK), 1) * width, digits)


def at_steps(
    start: Array, stop: Array, cuts: list[Array], events: Array, width: float | None
) -> Pieces:
    """Cut spans just where steps are taken. Each of the `cuts` is one time, or one for each span.

    With a `width`, a step counts from the opening of its period. Otherwise it keeps clear of the
    sorted times of `events` just after it, with which it would be tied.
    """
    cuts = [_opening(c, width) if width else _clear_of(c, events) for c in cuts]
    slack = SLACK * (width or 0.0)
    shared = np.unique([c for c in cuts if not c.ndim and c < np.inf])
    pieces = Pieces.on_grid(start, stop, shared, slack)
    for times in (c for c in cuts if c.ndim):
        pieces = pieces.cut(times, slack)
    return pieces


def at_periods(start: Array, stop: Array, width: float, horizon: float) -> Pieces:
    """Cut spans at the end of each period before that of the `horizon`."""
    count = round(float(period_end(np.array(horizon), width)) / width)
    check_fits(count, f"Following _t through {count:,} periods", "Ask about earlier times.")
    grid = period_end(np.arange(1, count) * width, width)
    return Pieces.on_grid(start, stop, grid, SLACK * width)


def _opening(cuts: Array, width: float) -> Array:
    ends = period_end(cuts, width)
    earlier = np.where(ends > 1.5 * width, period_end(ends - width, width), 0.0)
    return np.where(ends <= cuts, ends, earlier)


def _clear_of(cuts: Array, events: Array) -> Array:
    if not len(events):
        return cuts
    finite = np.where(np.isfinite(cuts), cuts, 0.0)
    margin = 2 * tie_margin(finite, events[-1])
    following = np.append(events, np.inf)[np.searchsorted(events, finite, "right")]
    return np.where(following <= finite + margin, cuts - 2 * margin, cuts)
