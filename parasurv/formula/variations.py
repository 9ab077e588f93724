"""The training design with one variable changed, for marginal effects."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse

from parasurv.data.columns import as_numbers, plain
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.matrices import dense_column
from parasurv.formula.chunk import Chunk, columns_in
from parasurv.formula.encoder import Formula
from parasurv.formula.expressions import same_values
from parasurv.formula.factors import Factor
from parasurv.formula.operators import unwrapped
from parasurv.formula.smoothness import has_jump
from parasurv.formula.terms import Term
from parasurv.formula.vocabulary import is_stratum
from parasurv.runtime.errors import InputError, warn
from parasurv.runtime.types import Array, Matrix

Designs = tuple[Matrix, Array | None, Array]
"""The covariates of η, those of the extra parameters, and the offset."""
_MOST_STEPS = 12


@dataclass(frozen=True)
class Variation:
    """Two sets of covariates, whose predictions differ by `step` times the effect.

    A number that moves by a small step has its `values` too.
    """

    name: str
    high: Designs
    low: Designs
    step: Array
    values: Array | None = None


def _nudged(values: Array, original: Array, inside: bool = False) -> tuple[Array, Array]:
    """Step both ways, by little against the spread, and not across 0 where a log would fail."""
    bottom, top = np.nanmin(original), np.nanmax(original)
    spread = np.nanstd(original) if bottom < top else 1.0
    least = spread * (0.3 if bottom < 0 < top else 1e-4)
    step = 1e-4 * np.where(values == 0, spread, np.clip(np.abs(values), least, spread))
    if np.nanmin(values) > 0 and bottom > 0:
        step = np.minimum(step, 1e-4 * values)
    high, low = values + step, values - step
    if inside:  # A spline says nothing beyond its ends.
        return np.where(values <= top, np.minimum(high, top), high), np.where(
            values >= bottom, np.maximum(low, bottom), low
        )
    return high, low


def variations(
    data: SurvivalData, schema: Schema, original: SurvivalData, dummy: bool
) -> Iterator[Variation]:
    """Vary each variable: a number by a small step, a factor from its first level to each other.

    The `original` rows, in which no variable was fixed, show the levels, and with `dummy` which
    numbers go from 0 to 1.
    """
    if isinstance(schema.encoder, Formula):
        yield from _FormulaVariations(data, schema.encoder, original, dummy)
        return
    # Arrays do not say which columns are one variable, but equal values do.
    ancillary = np.empty((len(data), 0)) if original.ancillary is None else original.ancillary
    is_left = np.ones(ancillary.shape[1], bool)
    for j, name in enumerate(schema.names):
        column = dense_column(original.exog, j)
        twins = (ancillary == column[:, None]).all(axis=0)
        is_left &= ~twins
        yield _column_variation(data, name, j, twins, dummy and _is_dummy(column), np.std(column))
    for k, covariate in enumerate(schema.ancillary):
        if is_left[k]:
            twins = (ancillary == ancillary[:, [k]]).all(axis=0)
            is_left &= ~twins
            name = (
                f"{covariate.parameter}:{covariate.name}"
                if covariate.name in schema.names
                else covariate.name
            )
            is_dummy = dummy and _is_dummy(ancillary[:, k])
            yield _column_variation(data, name, None, twins, is_dummy, np.std(ancillary[:, k]))


def _is_dummy(values: Array) -> bool:
    return set(np.unique(values[~np.isnan(values)])) == {0, 1}


def _column_variation(
    data: SurvivalData,
    name: str,
    j: int | None,
    twins: Array,
    is_dummy: bool,
    spread: float | np.floating,
) -> Variation:
    """Step in the column j of η's design, if any, and in the `twins` of the other design."""
    n, step, ancillary = len(data), 1e-4 * (spread or 1.0), data.ancillary
    column = dense_column(*((ancillary, int(twins.argmax())) if j is None else (data.exog, j)))

    def moved(change: Array) -> Designs:
        exog = data.exog
        entries = (change, (np.arange(n), np.full(n, j or 0)))
        if j is not None:
            exog = exog + scipy.sparse.csc_array(entries, exog.shape)
        return exog, None if ancillary is None else ancillary + np.outer(change, twins), data.offset

    if is_dummy:
        return Variation(name, moved(1 - column), moved(-column), np.array(1.0))
    steps = np.full(n, step)
    return Variation(name, moved(steps), moved(-steps), np.array(2 * step), column)


class _FormulaVariations:
    def __init__(
        self, data: SurvivalData, formula: Formula, original: SurvivalData, dummy: bool
    ) -> None:
        self.formula, self.dummy, self.offset = formula, dummy, data.offset
        self.evaluator = formula.evaluator
        self.plain = formula.plain_columns
        self.chunk = Chunk(data.source, formula.variables, self.plain, [], [], data.positions)
        self.original = Chunk(original.source, formula.variables, [], [], [], original.positions)
        self.values = {c: f.values(self.chunk, self.evaluator) for c, f in formula.factors.items()}
        self.reads = {  # A row stays in its stratum.
            code: [] if is_stratum(code) else columns_in([code], formula.variables)
            for code in formula.factors
        }

    def __iter__(self) -> Iterator[Variation]:
        done: set[str] = set()
        for name in self._variables():
            factors = [f for c, f in self.formula.factors.items() if name in self.reads[c]]
            _check_rowwise(factors)
            column = self.original.column(name)
            numeric = [f for f in factors if f.levels is None]
            categorical = [f for f in factors if f.levels is not None]
            if itself := [f for f in categorical if self._is_itself(f, column)]:
                yield from self._column_levels(name, itself[0], factors)
                continue
            is_number = plain(column).dtype.kind in "fim"
            values = as_numbers(column, name) if is_number else None
            is_switch = values is not None and self.dummy and _is_dummy(values)
            steps = [] if is_switch else [f for f in numeric if self._jumps(f, name, values)]
            smooth = [f for f in numeric if f not in steps]
            if not all(map(self._is_step, steps)):
                warn(
                    f"{name!r} has no marginal effect, and is left out: {steps[0].name} is not "
                    "smooth in it, and not just a few steps. Compare predictions at two values."
                )
            elif values is not None and (smooth or name in self.plain):
                yield self._number(name, values, smooth)
            for factor in filter(self._is_step, steps):
                if factor.code not in done:
                    done.add(factor.code)
                    yield from self._steps(factor)
            for factor in categorical:  # Such as I(age > 60): a factor in its own right.
                if factor.code not in done:
                    done.add(factor.code)
                    yield from self._factor_levels(factor)

    def _variables(self) -> list[str]:
        """List the columns that the terms read, in the terms' order."""
        names = []
        for term in self.formula.terms + self.formula.ancillary_terms:
            if isinstance(term, str):
                names.append(term)
            else:
                names += [name for coding in term.codings for name in self.reads[coding.code]]
        return list(dict.fromkeys(names))

    def _jumps(self, factor: Factor, name: str, values: Array | None) -> bool:
        """Say whether a numeric term jumps as a variable moves. It does so in any but a number."""
        if values is None or factor.code in self.formula.variables:
            return values is None
        source, positions = self.original.frame, self.original.positions

        def term(rows: Array, moved: Array) -> Array:
            chunk = Chunk(source, self.formula.variables, [], [], [], positions[rows])
            return factor.values(chunk.with_column(name, self._like(name, moved)), self.evaluator)

        try:
            return has_jump(term, values)
        except InputError:  # It is undefined somewhere between the rows' values.
            return False

    def _like(self, name: str, values: Array) -> pd.Series:
        """Give numbers as a column of the variable's own kind."""
        is_duration = self.original.column(name).dtype.kind == "m"
        return pd.Series(pd.to_timedelta(values, unit="D") if is_duration else values)

    def _heights(self, factor: Factor) -> Array:
        return np.unique(factor.values(self.original, self.evaluator))

    def _is_step(self, factor: Factor) -> bool:
        return factor.width == 1 and len(self._heights(factor)) <= _MOST_STEPS

    def _steps(self, factor: Factor) -> Iterator[Variation]:
        """Set a numeric term, such as ifelse(age > 65, 1, 0), to each of its few values."""

        def design(height: float) -> Designs:
            fixed = {factor.code: np.full((len(self.chunk), 1), height)}
            return *self.formula.design(self.chunk.block, self.values | fixed), self.offset

        lowest, *others = self._heights(factor)
        for height in others:
            name = factor.name if (lowest, *others) == (0, 1) else f"{factor.name}[T.{height:g}]"
            yield Variation(name, design(height), design(lowest), np.array(1.0))

    def _is_itself(self, factor: Factor, column: pd.Series) -> bool:
        value = self.original.value(self.evaluator, factor.code, factor.name)
        return same_values(unwrapped(value), column)

    def _column_levels(
        self, name: str, itself: Factor, factors: list[Factor]
    ) -> Iterator[Variation]:
        """Set a column to each of its levels, in all the `factors` that read it."""
        column = self.original.column(name)
        codes = itself.values(self.original, self.evaluator)

        def design(level: int) -> Designs:
            row = np.argmax(codes == level)
            return self._with(name, column.iloc[np.full(len(column), row)], factors)

        return self._against_reference(itself, design)

    def _factor_levels(self, factor: Factor) -> Iterator[Variation]:
        """Set one factor to each of its levels, and leave the columns as they are."""

        def design(level: int) -> Designs:
            fixed = {factor.code: np.full(len(self.chunk), level)}
            return *self.formula.design(self.chunk.block, self.values | fixed), self.offset

        return self._against_reference(factor, design)

    def _against_reference(
        self, factor: Factor, design: Callable[[int], Designs]
    ) -> Iterator[Variation]:
        reference = self.formula.reference(factor.code)
        low = design(reference)
        for code, level in enumerate(factor.levels or ()):
            if code != reference:
                yield Variation(f"{factor.name}[T.{level}]", design(code), low, np.array(1.0))

    def _number(self, name: str, original: Array, factors: list[Factor]) -> Variation:
        values = as_numbers(self.chunk.column(name), name)

        def between(high: Array, low: Array) -> Variation:
            raised, lowered = (
                self._with(name, self._like(name, end), factors) for end in (high, low)
            )
            step = np.nan_to_num(high - low, nan=1.0)
            return Variation(name, raised, lowered, step, np.nan_to_num(values))

        if self.dummy and _is_dummy(original):
            return replace(between(0 * values + 1, 0 * values), values=None)
        ends = _nudged(values, original)
        chunks = (self.chunk.with_column(name, self._like(name, end)) for end in ends)
        with contextlib.suppress(InputError):
            if not any(self.formula.extrapolations(chunk, factors) for chunk in chunks):
                return between(*ends)
        return between(*_nudged(values, original, inside=True))

    def _with(self, name: str, column: pd.Series, factors: list[Factor]) -> Designs:
        """Give the design in which the plain term and the `factors` see another column."""
        block = self.chunk.block
        if name in self.plain:
            block = block.copy()
            block[:, self.plain.index(name)] = column
        chunk = self.chunk.with_column(name, column)
        changed = {f.code: f.values(chunk, self.evaluator) for f in factors}
        offset = self.offset
        for term in self.formula.offsets:
            if name in columns_in([term.code], self.formula.variables):
                new, old = (
                    part.series(self.evaluator, term.code, term.name)
                    for part in (chunk, self.chunk)
                )
                offset = offset + as_numbers(new, term.name) - as_numbers(old, term.name)
        return *self.formula.design(block, self.values | changed), offset


def _check_rowwise(factors: list[Factor]) -> None:
    for factor in factors:
        if not factor.is_rowwise:
            raise InputError(
                f"{factor.name} depends on the other rows, so it has no marginal effect. "
                "Use center() or standardize()."
            )


def held_variables(schema: Schema) -> list[str]:
    """Name the variables whose part in the strata, or in an offset alone, is never varied."""
    if not isinstance(formula := schema.encoder, Formula):
        return []
    varied = {*formula.plain_columns, *columns_in(formula.factors, formula.variables)}
    in_strata, in_offsets = (
        columns_in([factor.code for factor in part], formula.variables)
        for part in (formula.strata, formula.offsets)
    )
    return list(dict.fromkeys(in_strata + [name for name in in_offsets if name not in varied]))


def whole_terms(schema: Schema) -> list[Array]:
    """Give the columns of each term whose several columns only mean something together."""
    formula = schema.encoder
    if not isinstance(formula, Formula):
        return []
    matrices = [alias for alias, names in formula.variables.items() if not isinstance(names, str)]
    of_matrices = {
        term.name
        for term in formula.terms
        if isinstance(term, Term) and any(m in c.code for c in term.codings for m in matrices)
    }
    terms = schema.term_columns().items()
    return [np.array(term) for name, term in terms if len(term) > 1 and name not in of_matrices]
