"""Read the training rows of a formula that has `_t`.

Steps, and the periods of grouped times, cut the rows into pieces, which any model can fit as a
subject's history. Otherwise the rows stay whole, and the loss reads `_t` at each event time.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from parasurv.data.dataset import SurvivalData
from parasurv.data.pieces import SLACK, Pieces, at_periods, at_steps, period_end
from parasurv.data.subjects import Subjects
from parasurv.data.surv import Surv
from parasurv.formula.chunk import Chunk, columns_in
from parasurv.formula.memorising import learn_from_events
from parasurv.formula.names import TIME
from parasurv.formula.plan import Plan
from parasurv.formula.switches import switches_in
from parasurv.formula.vocabulary import has_gaps
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows, warn


class Timing(NamedTuple):
    """How `_t` is read, the chunk in which it has values, and what mends the rows built of that.

    At the `placeholder`, which is a typical event time, every term is known to have a value.
    """

    kind: str
    chunk: Chunk
    placeholder: float
    finish: Callable[[SurvivalData], SurvivalData]


def read_time(plan: Plan, chunk: Chunk, surv: Surv, keeps_rows: bool) -> Timing:
    """Let the transforms of `_t` learn, and give it values. `surv` is the chunk's response."""
    codes = [code for code in plan.factors if TIME in code]
    _check(plan, chunk, surv)
    failed = np.flatnonzero(surv.event)
    events = np.sort(surv.stop[failed])
    if any(map(plan.evaluator.stateful_calls, codes)):
        learn_from_events(plan, chunk.at(failed).with_times(surv.stop[failed]))
    found = {code: switches_in(code, plan.evaluator) for code in codes}
    are_steps, width, typical = None not in found.values(), surv._width, events[len(events) // 2]
    if keeps_rows or surv._inexact.any() or not (are_steps or width):
        following = events[np.searchsorted(events, surv.stop).clip(max=len(events) - 1)]
        return Timing("events", chunk.with_times(following), typical, lambda data: data)

    start = np.zeros(len(surv)) if surv.start is None else surv.start
    if width and not are_steps:
        pieces = at_periods(start, surv.stop, width, surv.stop.max())
    else:
        cuts = []
        for code, switches in found.items():
            cuts += [one.times(chunk, plan.evaluator, plan.shown[code]) for one in switches or ()]
            _warn_of_lost_dates(plan, chunk, code, [one.bound for one in switches or ()])
        pieces = at_steps(start, surv.stop, cuts, events, width)
    times = period_end(pieces.stop, width) if width else pieces.stop
    if events[0] > 0:  # A row that is censored at 0 counts for nothing, and needs no value there.
        times = np.where(times > 0, times, events[0])
    cut = chunk.at(pieces.spans).with_times(times)
    for code in filter(has_gaps, codes):
        _check_values(plan, cut, code)
    kind = "steps" if are_steps else "periods"
    return Timing(kind, cut, typical, lambda data: _as_pieces(data, pieces))


def _check(plan: Plan, chunk: Chunk, surv: Surv) -> None:
    syntax = plan.syntax
    if misplaced := [c for c in (*syntax.response.values(), *syntax.specials) if TIME in c]:
        raise UnsupportedError(
            f"{plan.shown[misplaced[0]]} cannot read _t: only covariates can, and not the "
            "response, strata(), offset(), cluster() or frailty(). For an effect in each stretch "
            "of time, write x:cut(_t, ...)."
        )
    if any(TIME in code for term in syntax.ancillary.get("logit(cure)", ()) for code in term):
        raise UnsupportedError("A cure is settled at time 0, so its terms cannot read _t.")
    if not surv.event.any():
        raise InputError(f"{surv._name} has no events: every row is censored.")
    if width := surv._width:
        is_off = np.abs(surv.stop - period_end(surv.stop, width)) > SLACK * width
        if (is_off := is_off & (surv.event == 1)).any():
            raise UnsupportedError(
                f"_t is read at the ends of periods of width {width:g} from time 0, but the event "
                f"in {at_rows(is_off, chunk.labels)} ends none. Use whole periods."
            )


def _check_values(plan: Plan, chunk: Chunk, code: str) -> None:
    """Refuse a term that is missing at some times. To drop those rows would select by outcome."""
    kept = chunk.at(np.arange(len(chunk)))
    kept.complete = np.ones(len(chunk), bool)
    if not (complete := kept.without_gaps(plan.evaluator, {code: ""}, drop=True).complete).all():
        assert chunk.times is not None
        raise InputError(
            f"{plan.shown[code]} has no value at _t = {chunk.times[~complete][0]:g}. Make it cover "
            "all times, as in cut(_t, c(-Inf, 90, Inf))."
        )


def _warn_of_lost_dates(plan: Plan, chunk: Chunk, code: str, bounds: list[str]) -> None:
    for name in columns_in(bounds, plan.variables):
        if count := chunk.missing.get(name):
            warn(
                f"{name!r} is missing in {count:,} rows, which {plan.shown[code]} therefore drops. "
                f"If a blank means that the time never came, write {name}.fillna(Inf)."
            )


def _as_pieces(data: SurvivalData, pieces: Pieces) -> SurvivalData:
    """Give rows that were only repeated their own times. Without an id, each row is a subject."""
    surv = data.surv._between(pieces.start, pieces.stop)
    subjects = Subjects(pieces.spans, pd.RangeIndex(pieces.spans[-1] + 1), *pieces[1:])
    return replace(data, surv=surv, subjects=subjects, origins=pieces.spans)
