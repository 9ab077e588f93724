"""Follow the terms in `_t` from time 0 to the entry of each subject that enters late.

A frailty or a cure is conditioned on the hazard gathered by then. Nobody is at risk in that time,
so its pieces are never kept among a model's rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.pieces import at_periods, at_steps, period_end
from parasurv.data.timed import with_columns
from parasurv.formula.encoder import timed_terms
from parasurv.formula.timed import TimedColumns
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.types import Array, Matrix


class Prolonged(NamedTuple):
    """Some rows, and after them the pieces before entry. Each is made of the row in `sources`."""

    data: SurvivalData
    sources: Array


def prolonged(schema: Schema, data: SurvivalData) -> Prolonged | None:
    """Add the pieces before entry, unless each subject's first row can stand for them as it is."""
    subjects = data.subjects
    if subjects is None or not schema.timing:
        return None
    late = subjects.firsts[subjects.start[subjects.firsts] > 0]
    if not len(late) or (timed := timed_terms(schema, data.take(late))) is None:
        return None
    zero, entries, width = np.zeros(len(late)), subjects.start[late], data.surv._width
    if width and schema.timing == "periods":
        pieces = at_periods(zero, entries, width, entries.max())
    else:
        pieces = at_steps(zero, entries, timed.cuts(), np.empty(0), width)
    try:
        times = period_end(pieces.stop, width) if width else pieces.stop
        values = timed.values_at(pieces.spans, times)
    except InputError as error:
        raise InputError(
            "A frailty or a cure needs the hazard from time 0 to each subject's entry, but a term "
            "in _t has no value there, or a level at which nobody is at risk. Make it cover that "
            f"time, or join that step to the next. See {listed(f.name for f in timed.moving)}."
        ) from error
    firsts = late[pieces.spans]

    def extended(design: Matrix, columns: TimedColumns) -> Matrix:
        early = design[firsts]
        if columns.terms:
            early = with_columns(early, columns.places, columns.build(values, len(firsts)))
        if scipy.sparse.issparse(design):
            return scipy.sparse.vstack([design, early], "csc")
        return np.vstack([design, early])

    sources = np.r_[np.arange(len(data)), firsts]
    start, stop = np.r_[subjects.start, pieces.start], np.r_[subjects.stop, pieces.stop]
    rows = replace(
        data.take(sources),
        surv=data.surv[sources]._between(start, stop),
        exog=extended(data.exog, timed.exog),
        ancillary=None if data.ancillary is None else extended(data.ancillary, timed.ancillary),
        subjects=replace(subjects.take(sources), start=start, stop=stop),
        origins=None,
    )
    return Prolonged(rows, sources)
