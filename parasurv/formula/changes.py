"""Find the terms whose values change within subjects, other than through `_t`."""

from typing import NamedTuple

import numpy as np

from parasurv.data.dataset import NewRows, Schema
from parasurv.data.subjects import Subjects
from parasurv.formula.chunk import Chunk, columns_in
from parasurv.formula.encoder import Formula
from parasurv.formula.terms import Term
from parasurv.formula.timed import reads_time
from parasurv.runtime.types import Array, Matrix


class Change(NamedTuple):
    """A term, the `variables` that it contains, and a mask of the rows at which it changes."""

    term: str
    variables: list[str]
    rows: Array


def changing_terms(data: NewRows, subjects: Subjects, schema: Schema) -> list[Change]:
    """List those of η, the extra parameters, the offset and the strata, in some complete rows."""
    formula, every = schema.encoder, np.ones(len(data.index), bool)
    read: dict[str, list[str]] = {}
    timed: set[str] = set()
    if isinstance(formula, Formula):
        for term in formula.terms + formula.ancillary_terms:
            name = term if isinstance(term, str) else term.name
            read[name] = _columns_of(term, formula)
            timed |= {name} if reads_time(term) else set()
        for name, factors in (("the offset", formula.offsets), ("the strata", formula.strata)):
            read[name] = columns_in([factor.code for factor in factors], formula.variables)
    moves = {}
    if read and data.frame is not None:
        chunk = Chunk(data.frame, {}, [], [], [])
        names = {name for names in read.values() for name in names}
        moves = {name: subjects.changes(chunk.column(name)) for name in names}

    parts: list[tuple[str, Matrix, list[int]]] = [("the offset", data.offset[:, None], [0])]
    if data.strata is not None:
        parts.append(("the strata", data.strata[:, None], [0]))
    parts += [(term, data.exog, columns) for term, columns in schema.term_columns().items()]
    parts += [(column.term, data.ancillary, [j]) for j, column in enumerate(schema.ancillary)]
    found = {}
    for term, design, columns in parts:
        # Equal values may give a spline other last digits, so its variables must move too.
        rows = np.any([~every, *(moves[v] for v in read[term])], axis=0) if read else every.copy()
        if rows.any() and term not in timed:
            earlier, later = subjects.successions
            earlier, later, part = earlier[rows[later]], later[rows[later]], design[:, columns]
            rows = ~every
            rows[later] = np.ravel(abs(part[later] - part[earlier]).sum(axis=1)) > 0
        if rows.any():
            found[term] = Change(term, read.get(term, [term]), rows)
    return list(found.values())


def _columns_of(term: Term | str, formula: Formula) -> list[str]:
    if isinstance(term, str):
        return [term]
    return columns_in([coding.code for coding in term.codings], formula.variables)
