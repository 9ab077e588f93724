"""A formula with everything that it learned, ready to encode rows."""

import ast
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.chunk import Chunk, Variables, columns_in
from parasurv.data.columns import as_frame, as_numbers, check_finite, has_labels
from parasurv.data.dataset import NewRows
from parasurv.data.expressions import Evaluator
from parasurv.data.factors import Factor
from parasurv.data.levels import Strata
from parasurv.data.terms import Term, build_matrix
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


def required_columns(codes: list[str], variables: Variables) -> list[str]:
    """List the columns in which a missing value drops the row."""
    required = []
    for code in codes:
        handled = columns_in(_handling_calls(code), variables)
        required += [name for name in columns_in([code], variables) if name not in handled]
    return list(dict.fromkeys(required))


def _handling_calls(code: str) -> list[str]:
    """List the calls, such as x.fillna(0), by which code sees to missing values itself."""
    if not any(name in code for name in _HANDLES_MISSING):
        return []
    calls = [node for node in ast.walk(ast.parse(code, mode="eval")) if isinstance(node, ast.Call)]
    return [ast.unparse(c) for c in calls if ast.unparse(c.func).split(".")[-1] in _HANDLES_MISSING]


@stored("Formula")
@dataclass(frozen=True, eq=False)
class Formula:
    """A term that is a string names a column that enters as it is. `kept` picks columns."""

    variables: Variables
    evaluator: Evaluator
    factors: dict[str, Factor]
    terms: list[Term | str]
    offsets: list[Factor]
    strata: list[Factor]
    sparse: bool
    kept: Array | None = None

    @property
    def plain_columns(self) -> list[str]:
        """List the columns that enter as they are."""
        return [term for term in self.terms if isinstance(term, str)]

    def reference(self, code: str) -> int:
        """Give the level that a factor's treatment coding leaves out, or else its first."""
        for term in self.terms:
            for coding in [] if isinstance(term, str) else itertools.chain(*term.products):
                if coding.code == code and coding.columns is not None:
                    return int(coding.columns.argmin())
        return 0

    def build(self, chunk: Chunk, known: Strata | None) -> tuple[Any, Array, Array | None]:
        """Give the design, the offset and the strata of complete rows."""
        if not len(chunk):
            width = sum(1 if isinstance(term, str) else term.width for term in self.terms)
            exog = np.empty((0, width if self.kept is None else len(self.kept)))
            return exog, np.empty(0), None if known is None else np.empty(0, int)
        values = {code: f.values(chunk, self.evaluator) for code, f in self.factors.items()}
        exog = build_matrix(self.terms, chunk.block, values, self.sparse)
        offset = np.zeros(len(chunk))
        for factor in self.offsets:
            name = f"offset({factor.name})"
            offset += as_numbers(chunk.series(self.evaluator, factor.code, name), name)
            check_finite(offset, name, chunk.labels)
        columns = [chunk.series(self.evaluator, f.code, f.name) for f in self.strata]
        strata = None if known is None else known.codes(columns, chunk.labels)
        return exog if self.kept is None else exog[:, self.kept], offset, strata

    def encode(self, exog: Any, offset: Any, strata: Any, known: Strata | None) -> NewRows:
        """Encode new rows."""
        if offset is not None or strata is not None:
            raise InputError(
                "A formula finds its offset and strata among the columns of exog. Leave out the "
                "arguments offset and strata."
            )
        factors = [*self.factors.values(), *self.offsets, *self.strata]
        for factor in factors:
            if not factor.is_rowwise:
                raise UnsupportedError(
                    f"{factor.name} depends on the other rows, so new rows would be coded unlike "
                    "the training rows. Use center() or standardize(), or compute the column "
                    "beforehand."
                )
        frame: pd.DataFrame = as_frame(exog, "exog")
        required = required_columns([factor.code for factor in factors], self.variables)
        chunk = Chunk(frame, self.variables, self.plain_columns, required, [])
        return NewRows(
            frame.index, chunk.complete, *self.build(chunk, known), frame, has_labels(frame)
        )

    def select(self, columns: Array) -> "Formula":
        """Keep some columns, and only the terms that they need."""
        columns = columns if self.kept is None else self.kept[columns]
        widths = [1 if isinstance(term, str) else term.width for term in self.terms]
        owner = np.repeat(np.arange(len(widths)), widths)
        terms = [self.terms[t] for t in np.unique(owner[columns])]
        codes = {c.code for t in terms if isinstance(t, Term) for p in t.products for c in p}
        return replace(
            self,
            terms=terms,
            factors={code: factor for code, factor in self.factors.items() if code in codes},
            kept=np.searchsorted(np.flatnonzero(np.isin(owner, owner[columns])), columns),
        )
