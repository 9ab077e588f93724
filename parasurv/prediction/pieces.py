"""Cut new rows wherever their terms in `_t` take a step, which makes each a history."""

from dataclasses import replace
from typing import cast

import numpy as np

from parasurv.core.estimate import Estimate
from parasurv.data.dataset import NewRows
from parasurv.data.pieces import SLACK, Pieces, at_periods, at_steps, period_end
from parasurv.data.timed import with_columns
from parasurv.distributions.additive import AdditiveLaw
from parasurv.formula.timed import TimedTerms
from parasurv.prediction.history import History
from parasurv.runtime.types import Array


def cut_by_time(
    estimate: Estimate, rows: NewRows, history: History, horizon: float
) -> tuple[NewRows, History]:
    """Give the pieces, in which no covariate changes, and the histories that they make."""
    timed, width = cast(TimedTerms, rows.timed), estimate.spec.sample.width
    pieces = _pieces(estimate, rows, history, horizon)
    places = history.order[pieces.spans]
    is_known = rows.complete[places]
    # A piece without an end has the values that it takes on at its start.
    opened = pieces.start + 2 * SLACK * width if width else pieces.start * (1 + 1e-4) + 1e-100
    times = np.where(np.isinf(pieces.stop), opened, pieces.stop)[is_known]
    numbers = (np.cumsum(rows.complete) - 1)[places[is_known]]
    values = timed.values_at(numbers, period_end(times, width) if width else times)
    cut = replace(rows, timed=None).at(places)
    exog, ancillary = (
        with_columns(design, part.places, part.build(values, len(numbers)))
        if part.terms
        else design
        for design, part in ((cut.exog, timed.exog), (cut.ancillary, timed.ancillary))
    )
    return replace(cut, exog=exog, ancillary=ancillary), history.in_pieces(pieces)


def _pieces(estimate: Estimate, rows: NewRows, history: History, horizon: float) -> Pieces:
    spec, ends = estimate.spec, history.ends
    start = history.past[0]
    # The past matters only to the survivors' frailty, and to an additive hazard's running maximum.
    if not (spec.family.mixings or isinstance(estimate.laws[0], AdditiveLaw)):
        start = np.where(
            history.given < ends, np.fmax(history.starts, history.given), history.starts
        )
    if (width := spec.sample.width) and spec.schema.timing == "periods":
        return at_periods(start, ends, width, max(horizon, spec.sample.last_time))

    def of_sorted(cuts: Array) -> Array:
        every = np.full(len(rows.complete), np.nan)
        every[rows.complete] = cuts
        return every[history.order]

    cuts = [of_sorted(c) if c.ndim else c for c in cast(TimedTerms, rows.timed).cuts()]
    jumps = [law.times for law in estimate.laws if not law.is_smooth]
    return at_steps(start, ends, cuts, np.unique(np.concatenate([[], *jumps])), width)
