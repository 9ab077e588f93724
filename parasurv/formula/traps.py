"""Find what a formula does with its data that the user can hardly mean."""

import contextlib
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from parasurv.data.causes import Causes
from parasurv.data.columns import holds_numbers
from parasurv.data.dataset import Partitions, Schema, SurvivalData
from parasurv.data.events import event_codes
from parasurv.data.surv import EventCoding
from parasurv.data.text import are_ids, id_message, is_id_name, looks
from parasurv.data.times import is_in_nanoseconds, warn_nanoseconds
from parasurv.data.traps import (
    copy_of_time,
    is_cut_at_events,
    outcome_counts,
    warn_lost_censoring,
    warn_own_time,
)
from parasurv.formula.chunk import Chunk, columns_in, required_columns, warn_undefined
from parasurv.formula.expressions import calls_in
from parasurv.formula.factors import Factor
from parasurv.formula.names import ALIAS, TIME
from parasurv.formula.operators import positions_among, unwrapped
from parasurv.formula.plan import Plan
from parasurv.runtime.errors import InputError, UnsupportedError, listed, warn
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Signs:
    """What one chunk shows of the traps. A worker's warnings would not reach the user.

    Attributes
    ----------
    undefined : how many rows each term drops, although their data is there
    nanoseconds : for each column that seems to count them, whether it holds dates
    near_misses : each event text that is not compared equal, with the value that it looks like
    ids : the plain columns that a dot caught, and that are named and filled like identifiers
    """

    undefined: dict[str, int] = field(default_factory=dict)
    nanoseconds: dict[str, bool] = field(default_factory=dict)
    near_misses: dict[str, str] = field(default_factory=dict)
    ids: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, chunk: Chunk, plan: Plan) -> "Signs":
        """Look at a chunk that has rows."""
        names = columns_in(plan.variables, plan.variables)
        columns = {n: chunk.column(n) for n in names if not chunk.holds_plain_numbers(n)}
        timed = {name: c.dtype.kind == "M" for name, c in columns.items() if is_in_nanoseconds(c)}
        dotted = filter(is_id_name, (plan.plain.get(alias, "") for alias in plan.syntax.dotted))
        ids = [name for name in dotted if len(chunk) > 20 and _is_numbering(chunk.column(name))]
        return cls(chunk.undefined, timed, _near_misses(chunk, plan), ids)


def _is_numbering(column: pd.Series) -> bool:
    return column.is_unique and not (column % 1).any()


def _near_misses(chunk: Chunk, plan: Plan) -> dict[str, str]:
    event = plan.syntax.response.get("event", "")
    found: dict[str, str] = {}
    for call in calls_in(event) if "(" in event else []:
        owner, _, name = call.function.rpartition(".")
        if owner == "_r_" and name in ("compare", "within"):
            sides = call.arguments[:3:2] if name == "compare" else call.arguments
        elif name in ("isin", "eq", "ne"):
            sides = [owner, *call.arguments]
        else:
            continue
        sides = sorted(sides, key=lambda code: not ALIAS.search(code))
        with contextlib.suppress(InputError, ValueError):  # Such as a lambda's own variable.
            column, wanted = (chunk.run(plan.evaluator, code, code) for code in sides)
            texts = [wanted] if isinstance(wanted, str) else wanted
            if isinstance(texts, pd.Series) or not pd.api.types.is_list_like(texts):
                continue
            if alike := {looks(text): str(text) for text in texts if isinstance(text, str)}:
                seen = [v for v in pd.Series(unwrapped(column)).unique() if isinstance(v, str)]
                found |= {v: alike[looks(v)] for v in seen if looks(v) in alike and v not in texts}
    return found


def report_signs(signs: list[Signs], plan: Plan, has_events: bool) -> None:
    """Warn of what the chunks show."""
    undefined: Counter[str] = Counter()
    for sign in signs:
        undefined.update(sign.undefined)
    warn_undefined(undefined, "They are dropped")
    for name, is_date in {k: v for sign in signs for k, v in sign.nanoseconds.items()}.items():
        warn_nanoseconds(repr(name), is_date)
    for name in set.intersection(*(set(sign.ids) for sign in signs)):
        warn(id_message(name, "a covariate"))
    if misses := {k: v for sign in signs for k, v in sign.near_misses.items()}:
        message = (
            f"The event {plan.shown[plan.syntax.response['event']]} does not match {listed(misses)}"
            f", which differs from {listed(dict.fromkeys(misses.values()))} only in case or "
            f"spaces. If they are the same, tidy the column with .astype(object).replace({misses})."
        )
        if not has_events:
            raise InputError(message)
        warn(message)


def warn_of_ids(plan: Plan, factors: dict[str, Factor], n_rows: int) -> None:
    """Warn of a factor that a dot caught, and that has about a level for each row."""
    for code in set(plan.syntax.dotted).intersection(factors) if factors else ():
        factor = factors[code]
        if factor.levels and are_ids(factor.levels, factor.name, n_rows):
            warn(id_message(factor.name, f"a factor with {len(factor.levels):,} levels"))


def check_own_rows(plan: Plan, rows: Partitions, shared: list[str]) -> None:
    """Object to code such as x - x.mean(), where its rows are pieces or blocks of the user's."""
    if not isinstance(rows, SurvivalData):
        return
    remedy = "Use mean(x), median(x), center() or standardize(), or compute it beforehand."
    for code in shared:
        fault = f"{plan.shown[code]} depends on the other rows"
        if TIME in code or rows.origins is not None:
            raise UnsupportedError(f"{fault}, which _t repeats at several times. {remedy}")
        if rows.subjects is not None and len(rows.subjects.firsts) < len(rows):
            warn(f"{fault}, and so on where the subjects' rows are cut. {remedy}")


def check_own_time(plan: Plan, rows: Partitions, schema: Schema) -> None:
    """Warn of a term that is made of the time at which its row ends."""
    response, syntax = plan.syntax.response, plan.syntax
    if isinstance(rows, SurvivalData) and _reads_statas_time(plan, rows):
        warn(
            "The data has a column _t that equals the stop time, so the formula reads that fixed "
            "number, which gives away the outcome, and not the running time. Rename the column, "
            "as in data.rename(columns={'_t': 'stop'})."
        )
        return
    start = set(ALIAS.findall(response.get("start", "")))
    codes = [*plan.factors, *syntax.offsets, *syntax.strata]
    found = []
    for code in (response[role] for role in response if role not in ("start", "event")):
        # In Surv(age, age + years, event), the age at entry is a fair covariate.
        if not (aliases := set(ALIAS.findall(code)) - start or set(ALIAS.findall(code))):
            continue
        terms = [plan.shown[c] for c in codes if aliases.issubset(ALIAS.findall(c))]
        if aliases <= plan.plain.keys():
            terms += [plan.plain[alias] for alias in sorted(aliases)]
        found += [(term, plan.shown[code]) for term in terms]
    if not found and isinstance(rows, SurvivalData) and (j := copy_of_time(rows)) is not None:
        found = [(schema.names[j], "whose values it has")]
    if found and not all(rows.map(is_cut_at_events)):
        warn_own_time(*found[0])


def _reads_statas_time(plan: Plan, data: SurvivalData) -> bool:
    """Recognise, among the terms, the column `_t` that Stata's stset makes."""
    if "_t" not in (*plan.plain.values(), *columns_in(plan.factors, plan.variables)):
        return False
    column = data.source["_t"].iloc[data.positions]
    is_stop = holds_numbers(column.dtype) and np.allclose(
        column.astype(float), data.surv.stop, 1e-6, 0
    )
    return is_stop and not is_cut_at_events(data)


def check_dropped(
    plan: Plan, chunks: Partitions, rows: Partitions, coding: EventCoding, gaps: Counter[str]
) -> None:
    """Warn where most of the censored rows are incomplete. `gaps` counts them by column."""
    if plan.syntax.surv_type in ("left", "interval2") or gaps.total() < 3:
        return
    kept = np.sum(rows.map(_kept_outcomes), axis=0)
    if kept[0] < gaps.total():
        dropped = np.sum(chunks.map(_dropped_outcomes, plan, coding), axis=0)
        worst = [name for name, count in gaps.most_common() if 2 * count >= max(gaps.values())]
        warn_lost_censoring(kept, dropped, " or ".join(map(repr, worst[:3])))


def _kept_outcomes(rows: SurvivalData) -> Array:
    return outcome_counts(rows.surv.event)


def _dropped_outcomes(chunk: Chunk, plan: Plan, coding: EventCoding) -> Array:
    """Read the event of the incomplete rows. Without an event column, a blank time is unknown."""
    response, positions = plan.syntax.response, chunk.dropped_positions
    code = response.get("event") or response["time"]
    try:
        if isinstance(name := plan.variables.get(code), str):
            column = chunk.frame[name].iloc[positions]
        else:
            required = required_columns([code], plan.variables)
            lost = Chunk(chunk.frame, plan.variables, [], required, [], positions)
            column = plan.series(lost, code)
    except InputError:  # These rows are not used, so they need not be readable.
        return np.zeros(3, int)
    if "event" not in response:
        events = np.where(column.isna(), np.nan, 1)
    elif isinstance(coding, Causes):
        is_cause = positions_among(column, coding.censored + coding.absent) < 0
        events = np.where(column.isna(), np.nan, is_cause)
    else:
        events = event_codes(column) - bool(coding)
    return outcome_counts(np.r_[events, np.full(len(positions) - len(events), np.nan)])
