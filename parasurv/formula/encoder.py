"""A formula with everything that it learned, ready to encode rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parasurv.data.columns import as_numbers, check_finite, has_labels, open_frame
from parasurv.data.dataset import Inputs, NewRows
from parasurv.data.levels import Strata
from parasurv.formula.chunk import Chunk, Variables, required_columns
from parasurv.formula.expressions import Evaluator
from parasurv.formula.factors import Factor
from parasurv.formula.terms import Coding, Term, build_matrix, widths_of
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("Formula")
@dataclass(frozen=True, eq=False)
class Formula:
    """A term that is a string names a column that enters as it is. `kept` picks columns.

    `side` pairs each extra parameter that has covariates with its terms.
    """

    variables: Variables
    evaluator: Evaluator
    factors: dict[str, Factor]
    terms: list[Term | str]
    offsets: list[Factor]
    strata: list[Factor]
    sparse: bool
    kept: Array | None = None
    side: tuple[tuple[str, list[Term | str]], ...] = ()

    @property
    def side_terms(self) -> list[Term | str]:
        """List the terms of all extra parameters. None of them is a plain column."""
        return [term for _, terms in self.side for term in terms]

    @property
    def plain_columns(self) -> list[str]:
        """List the columns that enter as they are."""
        return [term for term in self.terms if isinstance(term, str)]

    def reference(self, code: str) -> int:
        """Give the level that a factor's treatment coding leaves out, or else its first."""
        for coding in _codings(self.terms + self.side_terms):
            if coding.code == code and coding.columns is not None:
                return int(coding.columns.argmin())
        return 0

    def build(
        self, chunk: Chunk, known: Strata | None
    ) -> tuple[Any, Array | None, Array, Array | None]:
        """Give the two designs, the offset and the strata of complete rows."""
        if not len(chunk):
            width = sum(widths_of(self.terms)) if self.kept is None else len(self.kept)
            side = np.empty((0, sum(widths_of(self.side_terms)))) if self.side else None
            return (
                np.empty((0, width)),
                side,
                np.empty(0),
                None if known is None else np.empty(0, int),
            )
        values = {code: f.values(chunk, self.evaluator) for code, f in self.factors.items()}
        exog, side = self.design(chunk.block, values)
        offset = np.zeros(len(chunk))
        for factor in self.offsets:
            name = f"offset({factor.name})"
            offset += as_numbers(chunk.series(self.evaluator, factor.code, name), name)
            check_finite(offset, name, chunk.labels)
        columns = [chunk.series(self.evaluator, f.code, f.name) for f in self.strata]
        strata = None if known is None else known.codes(columns, chunk.labels)
        return exog, side, offset, strata

    def design(self, block: Array, values: dict[str, Array]) -> tuple[Any, Array | None]:
        """Give the designs of η and of the extra parameters, from the plain columns and factors."""
        exog = build_matrix(self.terms, block, values, self.sparse)
        side = build_matrix(self.side_terms, block[:, :0], values, False) if self.side else None
        return exog if self.kept is None else exog[:, self.kept], side

    def encode(self, inputs: Inputs, known: Strata | None) -> NewRows:
        """Encode new rows."""
        if further := " and ".join(inputs.further):
            raise InputError(
                f"A formula finds its {further} among the columns of exog. Leave out {further}."
            )
        factors = [*self.factors.values(), *self.offsets, *self.strata]
        for factor in factors:
            if not factor.is_rowwise:
                raise UnsupportedError(
                    f"{factor.name} depends on the other rows, so new rows would be coded unlike "
                    "the training rows. Use center() or standardize(), or compute the column "
                    "beforehand."
                )
        frame = open_frame(inputs.exog, "exog")
        required = required_columns([factor.code for factor in factors], self.variables)
        chunk = Chunk(frame, self.variables, self.plain_columns, required, [])
        design, side, offset, strata = self.build(chunk, known)
        labelled = has_labels(frame)
        return NewRows(frame.index, chunk.complete, design, offset, strata, frame, labelled, side)

    def select(self, columns: Array) -> "Formula":
        """Keep some columns, and only the terms that they need."""
        if self.kept is not None:
            columns = self.kept[columns]
        owners = np.repeat(np.arange(len(self.terms)), widths_of(self.terms))
        needed = np.unique(owners[columns])
        terms = [self.terms[t] for t in needed]
        built = np.flatnonzero(np.isin(owners, needed))
        codes = {coding.code for coding in _codings(terms + self.side_terms)}
        return replace(
            self,
            terms=terms,
            factors={code: factor for code, factor in self.factors.items() if code in codes},
            kept=np.searchsorted(built, columns),
        )


def _codings(terms: list[Term | str]) -> list[Coding]:
    return [coding for term in terms if isinstance(term, Term) for coding in term.codings]
