"""Learn a formula's levels and strata from the data, and then build the rows.

Each pass over the data goes through `Partitions`, so a Dask frame takes the same road as one in
memory.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.causes import Causes, Expected, Tally, is_ordinary
from parasurv.data.columns import as_numbers
from parasurv.data.dataset import AncillaryColumn, Partitions, Schema, SurvivalData, check_weights
from parasurv.data.events import (
    codes_of_column,
    declared_codes,
    is_one_two,
)
from parasurv.data.levels import Strata, cluster_codes
from parasurv.data.surv import EventCoding, Surv
from parasurv.data.text import check_labels, typed
from parasurv.formula.chunk import Chunk
from parasurv.formula.encoder import Formula, categories_read
from parasurv.formula.factors import Factor, Survey, settled_contrast
from parasurv.formula.plan import Plan
from parasurv.formula.response import Response
from parasurv.formula.terms import check_size, name_columns, plan_terms
from parasurv.formula.timing import read_time
from parasurv.formula.traps import (
    Signs,
    check_dropped,
    check_own_rows,
    check_own_time,
    report_signs,
    warn_of_ids,
)
from parasurv.runtime.errors import InputError, UnsupportedError, listed


def read_chunks(
    plan: Plan,
    chunks: Partitions,
    *,
    baseline: bool,
    causes: Expected = "one",
    keeps_rows: bool = False,
) -> tuple[Any, Schema]:
    """Learn from memorised chunks, and build their rows. A free `baseline` is the intercept."""
    timing = None
    if plan.reads_time and isinstance(chunks, Chunk) and len(chunks):
        coding = _event_coding(plan, [_outcomes(chunks, plan, causes)], causes)
        timing = read_time(plan, chunks, _response(chunks, plan, coding), keeps_rows)
        chunks = timing.chunk
    looks = chunks.map(_look, plan, causes)
    n_dropped = sum(look.dropped for look in looks)
    gaps: Counter[str] = Counter()
    for look in looks:
        gaps.update(look.missing)
    looks = _with_rows(looks, gaps)
    has_events = any(look.event_codes != {0} for look in looks)
    report_signs([look.signs for look in looks], plan, has_events)

    contrasts = {c: settled_contrast([look.factors[c] for look in looks]) for c in plan.factors}
    formula = _learn_formula(plan, looks, contrasts, baseline)
    coding = _event_coding(plan, looks, causes)
    columns = {role: Factor(code, plan.shown[code]) for role, code in plan.syntax.response.items()}
    response = Response(columns, plan.syntax.surv_type, coding, plan.weights, plan.width)
    clusters = next((Factor(code, plan.shown[code]) for code in plan.syntax.clusters), None)
    formula = replace(
        formula,
        response=replace(response, clusters=clusters),
        placeholder=timing and timing.placeholder,
    )
    strata = None
    if formula.strata:
        strata = Strata.learn([f.name for f in formula.strata], [look.strata for look in looks])
    names, terms = name_columns(formula.terms, formula.factors, contrasts)
    schema = Schema(
        encoder=formula,
        names=names,
        terms=terms,
        intercept="Intercept" if plan.syntax.has_intercept and not baseline else None,
        strata=strata,
        response=plan.text.partition("~")[0].strip(),
        formula=plan.text,
        has_clusters=bool(plan.syntax.clusters),
        has_groups=bool(plan.syntax.groups),
        n_dropped=n_dropped,
        id=plan.id,
        timing=timing and timing.kind,
        ancillary=tuple(
            AncillaryColumn(parameter, *column)
            for parameter, of_parameter in formula.ancillary
            for column in zip(*name_columns(of_parameter, formula.factors, contrasts))
        ),
    )
    rows = chunks.transform(_build, plan, formula, strata, coding)
    rows = timing.finish(rows) if timing else rows
    if plan.id is not None and isinstance(chunks, Chunk):
        rows = rows.with_subjects(plan.ids(chunks))
    check_own_rows(plan, rows, [code for look in looks for code in look.shared])
    given = rows.outcomes if timing else rows
    check_dropped(plan, chunks, given, coding, gaps)
    check_own_time(plan, given, schema)
    return rows, schema


@dataclass(frozen=True)
class _Look:
    """What one chunk shows. `shared` lists the code whose value depends on other rows."""

    count: int
    dropped: int
    missing: dict[str, int]
    event_codes: set[int] = field(default_factory=set)
    factors: dict[str, Survey] = field(default_factory=dict)
    strata: pd.DataFrame | None = None
    shared: list[str] = field(default_factory=list)
    causes: Tally | None = None
    signs: Signs = field(default_factory=Signs)
    categories: dict[str, pd.Categorical] = field(default_factory=dict)


def _outcomes(chunk: Chunk, plan: Plan, causes: Expected) -> _Look:
    """Look only at the rows' number and at their events."""
    response, dropped = plan.syntax.response, int(np.count_nonzero(~chunk.complete))
    if not len(chunk):
        return _Look(0, dropped, chunk.missing)
    tally = None
    if "event" in response and (plan.censored or causes != "one"):
        tally = Tally.of(plan.series(chunk, response["event"]))
    return _Look(len(chunk), dropped, chunk.missing, _event_codes(chunk, plan), causes=tally)


def _look(chunk: Chunk, plan: Plan, causes: Expected) -> _Look:
    look, syntax = _outcomes(chunk, plan, causes), plan.syntax
    if not len(chunk):
        return look
    factors = {c: Survey.of(chunk, plan.evaluator, c, plan.shown[c]) for c in plan.factors}
    by = [plan.series(chunk, code) for code in syntax.strata]
    strata = Strata.survey(by) if by else None

    # New rows need the strata and offsets again; partitions must also agree on the rest.
    others = syntax.strata + syntax.offsets
    if plan.streamed:
        others += [*syntax.response.values(), *syntax.clusters]
    shared = [c for c in others if not chunk.is_rowwise(plan.evaluator, c, plan.shown[c])]
    shared += [code for code, survey in factors.items() if not survey.is_rowwise]
    if shared and plan.streamed:
        raise UnsupportedError(
            f"{plan.shown[shared[0]]} depends on the other rows, so it would differ from one "
            "partition to the next. Use center() or standardize(), or compute it beforehand."
        )
    categories = categories_read(chunk, [*plan.factors, *syntax.strata, *syntax.offsets])
    look = replace(look, factors=factors, strata=strata, shared=shared, categories=categories)
    return replace(look, signs=Signs.of(chunk, plan))


def _event_coding(plan: Plan, looks: list[_Look], expected: Expected) -> EventCoding:
    """Settle how the event column is read, so that all chunks read it alike."""
    tallies = [look.causes for look in looks if look.causes]
    codes = {code for look in looks for code in look.event_codes}
    is_plain = not tallies or (not plan.censored and expected == "either" and is_ordinary(tallies))
    if is_plain and not (
        tallies and {0, 2} <= codes and any(2 in declared_codes(t.seen.present) for t in tallies)
    ):
        return is_one_two(codes)
    causes = Causes.learn(plan.shown[plan.syntax.response["event"]], tallies, plan.censored)
    if causes.absent == [0] and 0 in codes:  # Only rows that were left out have it.
        causes = replace(causes, censored=[0], absent=[])
    if expected == "one":
        causes.require_one(causes.counts(tallies))
    return causes


def _event_codes(chunk: Chunk, plan: Plan) -> set[int]:
    event = plan.syntax.response.get("event")
    if event is None:
        return set()
    seen = codes_of_column(plan.series(chunk, event))
    name = plan.variables.get(event.removeprefix("factor(").removesuffix(")"))
    if 0 not in seen and isinstance(name, str) and not chunk.has_all_rows:
        # Is 1 an event, a cause or a censoring? The rows that were left out can tell.
        return codes_of_column(chunk.frame[name])
    return seen


def _with_rows(looks: list[_Look], gaps: Counter[str]) -> list[_Look]:
    """Keep the chunks that have a complete row, or say why none has."""
    if filled := [look for look in looks if look.count]:
        return filled
    if not gaps:
        raise InputError("No rows are left: the data or subset is empty.")
    worst = listed(name for name, _ in gaps.most_common())
    raise InputError(f"No rows are left: each has a missing value, most often in {worst}.")


def _learn_formula(
    plan: Plan, looks: list[_Look], contrasts: dict[str, Any], baseline: bool
) -> Formula:
    syntax = plan.syntax
    n_rows = sum(look.count for look in looks)
    dotted = set(syntax.dotted)
    factors = {}
    for code in plan.factors:
        surveys = [look.factors[code] for look in looks]
        name = plan.shown[code]
        factors[code] = factor = Factor.learn(code, name, surveys)
        if surveys[0].is_text and factor.levels:
            as_typed = typed(name) if plan.variables.get(code) == name else name
            check_labels(
                factor.levels, name, as_typed, n_rows if code in dotted else None, plan.streamed
            )
    has_intercept = syntax.has_intercept or baseline
    planned = plan_terms(syntax.terms, factors, contrasts, has_intercept, tuple(syntax.crossed))
    terms = [plan.plain[term] if isinstance(term, str) else term for term in planned]
    ancillary = [
        (name, plan_terms(of_parameter, factors, contrasts, True))
        for name, of_parameter in syntax.ancillary.items()
    ]
    dense = [term for _, of_parameter in ancillary for term in of_parameter] + (
        [] if plan.sparse else terms
    )
    check_size(dense, max(look.count for look in looks))
    warn_of_ids(plan, factors, n_rows)
    shared = {code for look in looks for code in look.shared}

    def specials(codes: list[str]) -> list[Factor]:
        return [Factor(code, plan.shown[code], is_rowwise=code not in shared) for code in codes]

    return Formula(
        variables=plan.variables,
        evaluator=plan.evaluator,
        factors=factors,
        terms=terms,
        offsets=specials(syntax.offsets),
        strata=specials(syntax.strata),
        groups=next(iter(specials(syntax.groups)), None),
        sparse=plan.sparse,
        ancillary=tuple((name, of_parameter) for name, of_parameter in ancillary if of_parameter),
        categories=_common_categories(plan, looks),
    )


def _common_categories(plan: Plan, looks: list[_Look]) -> dict[str, pd.Categorical]:
    found = [look.categories for look in looks]
    for alias, first in found[0].items():
        if not all(first.categories.equals(other[alias].categories) for other in found):
            raise UnsupportedError(
                f"The categories of {plan.variables[alias]!r} differ from one partition to the "
                "next, and so would its codes. Call data.categorize() first."
            )
    return found[0]


def _build(
    chunk: Chunk, plan: Plan, formula: Formula, known: Strata | None, coding: EventCoding
) -> SurvivalData:
    surv = _response(chunk, plan, coding)
    if plan.weights is None:
        weights = np.ones(len(chunk))
    else:
        name = "weights" if plan.weights.rstrip("_") == "weights" else f"weights ({plan.weights!r})"
        weights = as_numbers(chunk.column(plan.weights), name, copy=True)
        check_weights(weights, name, chunk.labels)
    clusters = None
    if plan.syntax.clusters:
        clusters = cluster_codes(plan.series(chunk, plan.syntax.clusters[0]), plan.streamed)
    exog, ancillary, offset, strata = formula.build(chunk, known)
    data = SurvivalData(
        surv, exog, weights, offset, strata, clusters, chunk.frame, chunk.positions, ancillary
    )
    if formula.groups is None:
        return data
    return data.grouped(plan.series(chunk, formula.groups.code).rename(formula.groups.name))


def _response(chunk: Chunk, plan: Plan, coding: EventCoding) -> Surv:
    codes = plan.syntax.response.values()
    columns = [plan.series(chunk, code) for code in codes]
    names = [plan.shown[code] for code in codes]
    surv = Surv._from_columns(columns, names, plan.syntax.surv_type, coding, plan.width)
    surv._notes += plan.notes
    if (undefined := np.isnan(surv.event)).any():
        raise InputError(
            f"{surv._name} is undefined in rows whose data is there: "
            f"{listed(chunk.labels[undefined])}. Correct or drop them."
        )
    return surv
