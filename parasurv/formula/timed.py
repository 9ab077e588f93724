"""The terms of some rows that read `_t`, ready to be worked out at any time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from parasurv.formula.chunk import Chunk, Variables, columns_in
from parasurv.formula.expressions import Evaluator
from parasurv.formula.factors import Factor
from parasurv.formula.names import ALIAS, TIME
from parasurv.formula.switches import switches_in
from parasurv.formula.terms import Coding, Term, build_matrix, widths_of
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


def reads_time(term: Term | str) -> bool:
    """Say whether a term has `_t` in it."""
    return isinstance(term, Term) and any(TIME in coding.code for coding in term.codings)


@stored("TimedColumns")
@dataclass(frozen=True, eq=False)
class TimedColumns:
    """Of the columns that some `terms` make, the `picks` stand at the `places` of a design."""

    terms: list[Term | str]
    picks: Array
    places: Array

    @classmethod
    def of(cls, terms: list[Term | str], kept: Array | None = None) -> "TimedColumns":
        """Find those that read `_t`, among the `kept` columns of all terms."""
        is_timed = np.repeat(np.array(list(map(reads_time, terms)), bool), widths_of(terms))
        kept = np.arange(len(is_timed)) if kept is None else kept
        places = np.flatnonzero(is_timed[kept])
        return cls(list(filter(reads_time, terms)), is_timed.cumsum()[kept[places]] - 1, places)

    def build(self, values: dict[str, Array], n: int) -> Array:
        """Give the columns in n rows, from the values of their factors."""
        return build_matrix(self.terms, np.empty((n, 0)), values, False)[:, self.picks]


@stored("TimedTerms")
@dataclass(frozen=True, eq=False)
class TimedTerms:
    """What it takes to follow some complete rows through time. It serves as their `Timed`.

    Attributes
    ----------
    exog, ancillary : the columns of each design that read `_t`
    moving : the factors that do
    frame : the data's columns that those also read
    values : those of the terms' other factors
    """

    exog: TimedColumns
    ancillary: TimedColumns
    moving: list[Factor]
    variables: Variables
    evaluator: Evaluator
    frame: pd.DataFrame
    values: dict[str, Array]

    @classmethod
    def of(
        cls,
        columns: tuple[TimedColumns, TimedColumns],
        factors: Mapping[str, Factor],
        evaluator: Evaluator,
        chunk: Chunk,
        values: Mapping[str, Array],
        fixed: Iterable[str] = (),
    ) -> "TimedTerms":
        """Take a chunk's rows. Factors may have `values` already, and the `fixed` keep theirs."""
        terms = (term for part in columns for term in part.terms if isinstance(term, Term))
        codes = dict.fromkeys(coding.code for term in terms for coding in term.codings)
        moving = [code for code in codes if TIME in code and code not in fixed]
        read = {name: chunk.column(name) for name in columns_in(moving, chunk.variables)}
        still = {
            code: values[code] if code in values else factors[code].values(chunk, evaluator)
            for code in codes
            if code not in moving
        }
        frame = pd.DataFrame(read, pd.RangeIndex(len(chunk)))
        return cls(*columns, [factors[c] for c in moving], chunk.variables, evaluator, frame, still)

    def take(self, rows: Array) -> "TimedTerms":
        """Give those of some of the rows."""
        values = {code: value[rows] for code, value in self.values.items()}
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), values=values)

    def within(self, columns: Array) -> "TimedTerms":
        """Place the columns in a wider design, in which the present one has these `columns`."""
        return replace(self, exog=replace(self.exog, places=columns[self.places]))

    @property
    def places(self) -> Array:
        """The positions of the columns in η's design."""
        return self.exog.places

    @cached_property
    def _chunk(self) -> Chunk:
        return Chunk(self.frame, self.variables, [], [], [])

    def values_at(self, rows: Array, times: Array) -> dict[str, Array]:
        """Give every factor's values in some rows, each at a time of its own."""
        chunk = self._chunk.at(rows).with_times(times)
        found = {factor.code: factor.values(chunk, self.evaluator) for factor in self.moving}
        return found | {code: value[rows] for code, value in self.values.items()}

    def at(self, rows: Array, times: Array) -> Array:
        """Give the timed columns of η in some rows, each at a time of its own."""
        return self.exog.build(self.values_at(rows, times), len(rows))

    def cuts(self) -> list[Array]:
        """List the times at which steps are taken: each is one for all rows, or one for each."""
        return [
            switch.times(self._chunk, self.evaluator, factor.name)
            for factor in self.moving
            for switch in switches_in(factor.code, self.evaluator) or ()
        ]

    @cached_property
    def _mixed(self) -> TimedColumns:
        """The columns with a factor that reads both the data and `_t`, among the timed ones."""
        codes = {f.code for f in self.moving if set(ALIAS.findall(f.code)) != {TIME}}
        terms = [term for term in self.exog.terms if isinstance(term, Term)]
        is_mixed = [any(coding.code in codes for coding in term.codings) for term in terms]
        mask = np.repeat(np.array(is_mixed, bool), widths_of(self.exog.terms))
        places = np.flatnonzero(mask[self.exog.picks])
        picks = mask.cumsum()[self.exog.picks[places]] - 1
        return TimedColumns([term for term, so in zip(terms, is_mixed) if so], picks, places)

    @property
    def mixed(self) -> Array:
        """The positions, among the timed columns, of those that are no product."""
        return self._mixed.places

    def tables(self, rows: Array, times: Array) -> Array:
        """Give the mixed columns, by column, time and row."""
        values = self.values_at(np.tile(rows, len(times)), times.repeat(len(rows)))
        columns = self._mixed.build(values, len(times) * len(rows))
        return columns.T.reshape(len(self.mixed), len(times), len(rows))

    @cached_property
    def by_row(self) -> Array:
        """The rows' factors, in a row for each column."""
        return np.ascontiguousarray(self._products(self.values.get, len(self.frame)).T)

    def by_time(self, times: Array) -> Array:
        """Give the times' factors, in a row for each time."""
        chunk = Chunk(pd.DataFrame(index=range(len(times))), self.variables, [], [], [])
        chunk = chunk.with_times(times)
        values = {
            factor.code: factor.values(chunk, self.evaluator)
            for factor in self.moving
            if len(times) and set(ALIAS.findall(factor.code)) == {TIME}
        }
        return self._products(values.get, len(times))

    def _products(self, value_of: Callable[[str], Array | None], n: int) -> Array:
        """Give the columns as they would be if each factor without a value were 1 throughout."""
        parts = [np.empty((n, 0))]
        for product in (
            p for term in self.exog.terms if isinstance(term, Term) for p in term.products
        ):
            columns = np.ones((n, 1))
            for coding in product:  # The leftmost factor varies fastest.
                coded = _coded(coding, value_of(coding.code), n)
                width = coding.width * columns.shape[1]
                columns = (coded[:, :, None] * columns[:, None, :]).reshape(n, width)
            parts.append(columns)
        columns = np.hstack(parts)[:, self.exog.picks]
        columns[:, self.mixed] = 0.0
        return columns


def _coded(coding: Coding, value: Array | None, n: int) -> Array:
    if value is None:
        return np.ones((n, coding.width))
    if coding.columns is not None:
        return coding.columns[value][:, None] == np.arange(coding.width)
    return value if coding.matrix is None else coding.matrix[value]
