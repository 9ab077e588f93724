"""The training design with one variable changed, for marginal effects."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from parasurv.data.chunk import Chunk, columns_in, unwrapped
from parasurv.data.columns import as_numbers
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.expressions import same_values
from parasurv.data.formula import Formula
from parasurv.data.terms import build_matrix
from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Variation:
    """Two designs, whose predictions differ by `step` times the effect."""

    name: str
    high: Any
    low: Any
    step: Array


def _nudged(values: Array, inside: bool = False) -> tuple[Array, Array]:
    """Step both ways, by little against the spread, and not across 0 where a log would fail."""
    spread = np.nanstd(values) or 1.0
    step = 1e-4 * np.where(values == 0, spread, np.clip(np.abs(values), 1e-4 * spread, spread))
    if np.nanmin(values) > 0:
        step = np.minimum(step, 1e-4 * values)
    if inside:  # A spline is not defined beyond its ends.
        return np.minimum(values + step, np.nanmax(values)), np.maximum(
            values - step, np.nanmin(values)
        )
    return values + step, values - step


def variations(data: SurvivalData, schema: Schema) -> Iterator[Variation]:
    """Vary each variable: a number by a small step, a factor from its first level to each other."""
    if isinstance(schema.encoder, Formula):
        yield from _FormulaVariations(data, schema.encoder)
        return
    for j, name in enumerate(schema.names):
        yield _column_variation(data.exog, j, name)


def _column_variation(exog: Any, j: int, name: str) -> Variation:
    n, is_sparse = exog.shape[0], scipy.sparse.issparse(exog)
    step = 1e-4 * (np.std(exog[:, [j]].toarray() if is_sparse else exog[:, j]) or 1.0)
    change = scipy.sparse.csc_array((np.full(n, step), (np.arange(n), np.full(n, j))), exog.shape)
    return Variation(name, exog + change, exog - change, np.array(2 * step))


class _FormulaVariations:
    def __init__(self, data: SurvivalData, formula: Formula) -> None:
        self.formula, self.evaluator, self.plain = formula, formula.evaluator, formula.plain_columns
        self.chunk = Chunk(data.source, formula.variables, self.plain, [], [], data.positions)
        self.values = {c: f.values(self.chunk, self.evaluator) for c, f in formula.factors.items()}
        self.reads = {code: columns_in([code], formula.variables) for code in formula.factors}

    def __iter__(self) -> Iterator[Variation]:
        names: list[str] = []
        for term in self.formula.terms:
            codings = [] if isinstance(term, str) else [c for p in term.products for c in p]
            names += (
                [term]
                if isinstance(term, str)
                else [n for c in codings for n in self.reads[c.code]]
            )
        done: set[str] = set()
        for name in dict.fromkeys(names):
            factors = [f for c, f in self.formula.factors.items() if name in self.reads[c]]
            column = self.chunk.column(name)
            for factor in factors:
                if not factor.is_rowwise:
                    raise InputError(
                        f"{factor.name} depends on the other rows, so it has no marginal effect. "
                        "Use center() or standardize()."
                    )
            own = [f for f in factors if f.levels is not None and self._is_itself(f, column)]
            if own:
                codes = self.values[own[0].code]
                rows = [int(np.argmax(codes == code)) for code in range(len(own[0].levels or ()))]
                designs = (self._with(name, column.iloc[[i] * len(column)], factors) for i in rows)
                yield from self._against_first(own[0], designs)
                continue
            numeric = [f for f in factors if f.levels is None]
            if (numeric or name in self.plain) and column.dtype.kind in "fim":
                yield self._derivative(name, as_numbers(column, name), numeric)
            elif numeric:
                raise InputError(f"{name!r} is not a number or a factor, so it cannot be varied.")
            for factor in factors:  # Such as I(age > 60): a factor in its own right.
                if factor.levels is not None and factor.code not in done:
                    done.add(factor.code)
                    fixed = (np.full(len(column), code) for code in range(len(factor.levels)))
                    designs = (
                        self._build(self.chunk.block, {factor.code: codes}) for codes in fixed
                    )
                    yield from self._against_first(factor, designs)

    def _is_itself(self, factor: Any, column: pd.Series) -> bool:
        return same_values(
            unwrapped(self.chunk.value(self.evaluator, factor.code, factor.name)), column
        )

    def _against_first(self, factor: Any, designs: Iterator[Any]) -> Iterator[Variation]:
        listed = list(designs)
        first = self.formula.reference(factor.code)
        for code, (level, design) in enumerate(zip(factor.levels, listed)):
            if code != first:
                yield Variation(f"{factor.name}[T.{level}]", design, listed[first], np.array(1.0))

    def _derivative(self, name: str, values: Array, factors: list[Any]) -> Variation:
        try:
            ends = _nudged(values)
            high, low = (self._with(name, pd.Series(end), factors) for end in ends)
        except InputError:
            ends = _nudged(values, inside=True)
            high, low = (self._with(name, pd.Series(end), factors) for end in ends)
        return Variation(name, high, low, np.nan_to_num(ends[0] - ends[1], nan=1.0))

    def _with(self, name: str, column: pd.Series, factors: list[Any]) -> Any:
        chunk, block = copy.copy(self.chunk), self.chunk.block
        chunk._columns, chunk._values = chunk._columns | {name: column.reset_index(drop=True)}, {}
        if name in self.plain:
            block = block.copy()
            block[:, self.plain.index(name)] = column
        return self._build(block, {f.code: f.values(chunk, self.evaluator) for f in factors})

    def _build(self, block: Array, changed: dict[str, Array]) -> Any:
        formula = self.formula
        exog = build_matrix(formula.terms, block, self.values | changed, formula.sparse)
        return exog if formula.kept is None else exog[:, formula.kept]
