"""A formula with everything that it learned, ready to encode rows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers, check_finite, has_labels, open_frame
from parasurv.data.dataset import Inputs, NewRows, Schema, SurvivalData
from parasurv.data.foreign import Frame
from parasurv.data.levels import Strata, level_codes, level_key
from parasurv.formula.chunk import Chunk, Variables, columns_in, required_columns, warn_undefined
from parasurv.formula.expressions import Evaluator
from parasurv.formula.factors import Factor
from parasurv.formula.names import ALIAS, TIME
from parasurv.formula.response import Response
from parasurv.formula.splines import beyond_message, range_of
from parasurv.formula.terms import Coding, Term, build_matrix, widths_of
from parasurv.formula.timed import TimedColumns, TimedTerms
from parasurv.formula.transforms import in_numbers, vector
from parasurv.formula.vocabulary import has_gaps
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows, warn
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

_READS_CATEGORIES = re.compile(r"\.cat\.|, '[<>]=?', ")


@stored("Formula")
@dataclass(frozen=True, eq=False)
class Formula:
    """A term that is a string names a column that enters as it is. `kept` picks columns.

    `ancillary` pairs each extra parameter that has covariates with its terms. `categories` has,
    without values, the categorical columns whose order or codes the terms read. Where those
    read `_t`, the designs of new rows have it at the time `placeholder`.
    """

    variables: Variables
    evaluator: Evaluator
    factors: dict[str, Factor]
    terms: list[Term | str]
    offsets: list[Factor]
    strata: list[Factor]
    sparse: bool
    kept: Array | None = None
    ancillary: tuple[tuple[str, list[Term | str]], ...] = ()
    categories: dict[str, pd.Categorical] | None = None
    groups: Factor | None = None
    response: Response | None = None
    placeholder: float | None = None

    @cached_property
    def is_timed(self) -> bool:
        """Whether some term reads the running time."""
        return self.variables.get(TIME) == [] and any(TIME in code for code in self.factors)

    def at_given_times(self) -> "Formula":
        """Give the formula in which `_t` is an ordinary column of the rows."""
        return replace(self, variables=self.variables | {TIME: "_t"}) if self.is_timed else self

    def timed(
        self, chunk: Chunk, values: Mapping[str, Array] = {}, fixed: Iterable[str] = ()
    ) -> TimedTerms | None:
        """Give the terms of some rows that read `_t`, as `TimedTerms.of` does, if there are any."""
        if not (self.is_timed and len(chunk)):
            return None
        columns = TimedColumns.of(self.terms, self.kept), TimedColumns.of(self.ancillary_terms)
        return TimedTerms.of(columns, self.factors, self.evaluator, chunk, values, fixed)

    @property
    def reads_stop(self) -> bool:
        """Whether a term is made of the time at which its start-stop row ends."""
        if self.response is None or "start" not in (times := self.response.columns):
            return False
        start, stop = (columns_in([times[role].code], self.variables) for role in ("start", "stop"))
        # In Surv(age, age + years, event), the age at entry is a fair covariate.
        telling = set(stop) - set(start) or set(stop)
        codes = [*self.factors, *(factor.code for factor in (*self.offsets, *self.strata))]
        read = [self.plain_columns, *(columns_in([code], self.variables) for code in codes)]
        return bool(telling) and any(map(telling.issubset, read))

    @property
    def ancillary_terms(self) -> list[Term | str]:
        """List the terms of all extra parameters. None of them is a plain column."""
        return [term for _, terms in self.ancillary for term in terms]

    @property
    def plain_columns(self) -> list[str]:
        """List the columns that enter as they are."""
        return [term for term in self.terms if isinstance(term, str)]

    def reference(self, code: str) -> int:
        """Give the level that a factor's treatment coding leaves out, or else its first."""
        for coding in _codings(self.terms + self.ancillary_terms):
            if coding.code == code and coding.columns is not None:
                return int(coding.columns.argmin())
        return 0

    def term_variables(self) -> list[set[str]]:
        """Give the columns that each term reads, unless it is a plain one."""
        terms = (term for term in self.terms if isinstance(term, Term))
        return [set(columns_in([c.code for c in term.codings], self.variables)) for term in terms]

    def lone_factors(self) -> dict[str, Coding]:
        """Give the coding of each term that is one factor alone."""
        terms = (term for term in self.terms if isinstance(term, Term) and len(term.codings) == 1)
        codings = {term.name: term.codings[0] for term in terms}
        return {
            name: coding for name, coding in codings.items() if self.factors[coding.code].levels
        }

    def level_rows(self, name: str) -> Array:
        """Give the design's row for each level of such a term, with 0 in all other terms."""
        coding = self.lone_factors()[name]
        widths = widths_of(self.terms)
        start = sum(widths[: [getattr(term, "name", None) for term in self.terms].index(name)])
        matrix = coding.matrix
        if coding.columns is not None:
            matrix = coding.columns[:, None] == np.arange(coding.width)
        assert matrix is not None
        rows = np.pad(1.0 * matrix, [(0, 0), (start, sum(widths) - start - coding.width)])
        return rows if self.kept is None else rows[:, self.kept]

    def build(
        self, chunk: Chunk, known: Strata | None
    ) -> tuple[Any, Array | None, Array, Array | None]:
        """Give the two designs, the offset and the strata of complete rows."""
        if not len(chunk):
            width = sum(widths_of(self.terms)) if self.kept is None else len(self.kept)
            ancillary = (
                np.empty((0, sum(widths_of(self.ancillary_terms)))) if self.ancillary else None
            )
            return (
                np.empty((0, width)),
                ancillary,
                np.empty(0),
                None if known is None else np.empty(0, int),
            )
        values = {code: f.values(chunk, self.evaluator) for code, f in self.factors.items()}
        exog, ancillary = self.design(chunk.block, values)
        offset = np.zeros(len(chunk))
        for factor in self.offsets:
            name = f"offset({factor.name})"
            offset += as_numbers(chunk.series(self.evaluator, factor.code, name), name)
            check_finite(offset, name, chunk.labels)
        columns = [chunk.series(self.evaluator, f.code, f.name) for f in self.strata]
        strata = None if known is None else known.codes(columns, chunk.labels)
        return exog, ancillary, offset, strata

    def design(self, block: Array, values: dict[str, Array]) -> tuple[Any, Array | None]:
        """Give the designs of η and of the extra parameters, from the plain columns and factors."""
        exog = build_matrix(self.terms, block, values, self.sparse)
        ancillary = (
            build_matrix(self.ancillary_terms, block[:, :0], values, False)
            if self.ancillary
            else None
        )
        return exog if self.kept is None else exog[:, self.kept], ancillary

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
        if self.variables.get(TIME) == "_t" and "_t" not in frame:
            raise InputError(
                "The model's η changes with time, so this needs the moment as a column _t of the "
                "rows, as in rows.assign(_t=90). Curves, such as which='survival', follow time."
            )
        chunk = self.chunk_of(frame)
        for message in self.extrapolations(chunk, factors):
            warn(message)
        design, ancillary, offset, strata = self.build(chunk, known)
        labelled = has_labels(frame)
        rows = NewRows(
            frame.index, chunk.complete, design, offset, strata, frame, labelled, ancillary
        )
        return replace(rows, timed=self.timed(chunk)) if self.is_timed else rows

    def chunk_of(self, frame: Frame) -> Chunk:
        """Find the complete new rows, with their categories as the training rows had them."""
        factors = [*self.factors.values(), *self.offsets, *self.strata]
        variables = {alias: _found(name, frame) for alias, name in self.variables.items()}
        codes = [factor.code for factor in factors]
        plain = [str(_found(name, frame)) for name in self.plain_columns]
        chunk = Chunk(frame, variables, plain, required_columns(codes, variables), [])
        chunk = chunk if self.placeholder is None else chunk.with_times(self.placeholder)
        for alias, known in (self.categories or {}).items():
            if any(alias in code for code in codes):
                name = str(variables[alias])
                chunk = chunk.with_column(name, _recoded(chunk.column(name), known, name, chunk))
        gappy = {factor.code: factor.name for factor in factors if has_gaps(factor.code)}
        chunk = chunk.without_gaps(self.evaluator, gappy, drop=True)
        warn_undefined(chunk.undefined, "Their predictions are NaN")
        return chunk

    def extrapolations(self, chunk: Chunk, factors: list[Factor]) -> list[str]:
        """Say which splines are used beyond the range that they learned."""
        learned, found = self.evaluator.learned, []
        for factor in factors if learned and len(chunk) else ():
            for call in self.evaluator.stateful_calls(factor.code):
                if ends := range_of(learned[call.text]):
                    code = call.keywords.get("x") or call.arguments[0]
                    x = vector(in_numbers(chunk.run(self.evaluator, code, factor.name)))
                    if (outside := (x < ends[0]) | (x > ends[1])).any():
                        name = " and ".join(columns_in([code], self.variables))
                        name = name if code in self.variables else f"What is made of {name}"
                        rows = at_rows(outside, chunk.labels)
                        found.append(beyond_message(name, factor.name, ends, rows))
        return found

    def groups_in(self, frame: Frame) -> pd.Series | None:
        """Give the labels that frailty() finds in new rows, if they have its columns."""
        if self.groups is None:
            return None
        if not all(name in frame for name in columns_in([self.groups.code], self.variables)):
            return None
        chunk = Chunk(frame, self.variables, [], [], [])
        return chunk.series(self.evaluator, self.groups.code, self.groups.name)

    def select(self, columns: Array) -> "Formula":
        """Keep some columns, and only the terms that they need."""
        if self.kept is not None:
            columns = self.kept[columns]
        owners = np.repeat(np.arange(len(self.terms)), widths_of(self.terms))
        needed = np.unique(owners[columns])
        terms = [self.terms[t] for t in needed]
        built = np.flatnonzero(np.isin(owners, needed))
        codes = {coding.code for coding in _codings(terms + self.ancillary_terms)}
        return replace(
            self,
            terms=terms,
            factors={code: factor for code, factor in self.factors.items() if code in codes},
            kept=np.searchsorted(built, columns),
        )


def categories_read(chunk: Chunk, codes: list[str]) -> dict[str, pd.Categorical]:
    """Give, by alias, the categories on which code depends, as c.cat.codes and c > "low" do."""
    found = {}
    for code in filter(_READS_CATEGORIES.search, codes):
        for alias in ALIAS.findall(code):
            if isinstance(name := chunk.variables[alias], str):
                dtype = chunk.column(name).dtype
                if isinstance(dtype, pd.CategoricalDtype) and (dtype.ordered or ".cat." in code):
                    found[alias] = pd.Categorical([], dtype=dtype)
    return found


def _recoded(column: pd.Series, known: pd.Categorical, name: str, chunk: Chunk) -> pd.Series:
    levels = list(map(level_key, known.categories))
    codes = np.full(len(column), -1)
    present = column.notna().to_numpy()
    codes[present] = level_codes(column[present], levels, name, chunk.labels[present])
    return pd.Series(pd.Categorical.from_codes(codes, dtype=known.dtype))


def _found(name: str | list[str], frame: Frame) -> str | list[str]:
    """Let new rows have age for R's lung$age."""
    if isinstance(name, str) and "$" in name and name not in frame:
        return short if (short := name.partition("$")[2]) in frame else name
    return name


def _codings(terms: list[Term | str]) -> list[Coding]:
    return [coding for term in terms if isinstance(term, Term) for coding in term.codings]


def timed_terms(schema: Schema, data: SurvivalData) -> TimedTerms | None:
    """Give the terms of some training rows that read `_t`, if there are any."""
    if not (isinstance(formula := schema.encoder, Formula) and formula.is_timed):
        return None
    return formula.timed(Chunk(data.source, formula.variables, [], [], [], data.positions))


def variables_of(schema: Schema) -> list[str]:
    """Name the columns that predictions depend on."""
    if not isinstance(formula := schema.encoder, Formula):
        return list(dict.fromkeys([*schema.names, *(column.name for column in schema.ancillary)]))
    codes = [part.code for part in (*formula.factors.values(), *formula.offsets, *formula.strata)]
    return list(dict.fromkeys([*formula.plain_columns, *columns_in(codes, formula.variables)]))


def rows_of(schema: Schema, data: SurvivalData, with_frame: bool = True) -> NewRows:
    """Present whole training rows as new ones, with a formula's variables as their frame."""
    rows = NewRows.of(data)
    if isinstance(schema.encoder, Formula) and with_frame:
        rows = replace(rows, frame=data.source[variables_of(schema)].iloc[data.positions])
    return replace(rows, timed=timed_terms(schema, data)) if schema.timing else rows
