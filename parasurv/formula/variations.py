"""Some rows with one variable changed, for marginal effects."""

import contextlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse

from parasurv.data.columns import as_numbers, plain
from parasurv.data.dataset import NewRows, Schema
from parasurv.data.matrices import dense_column
from parasurv.data.times import short_decimals
from parasurv.formula.chunk import Chunk, columns_in
from parasurv.formula.encoder import Formula
from parasurv.formula.expressions import calls_in, same_values
from parasurv.formula.factors import Factor
from parasurv.formula.names import TIME
from parasurv.formula.operators import unwrapped
from parasurv.formula.smoothness import has_jump
from parasurv.formula.terms import Term
from parasurv.formula.vocabulary import is_stratum
from parasurv.runtime.errors import InputError, warn
from parasurv.runtime.types import Array

_MOST_STEPS = 12
_SWITCHING = ("_r_.compare", "_r_.cut")


@dataclass(frozen=True)
class Variation:
    """Two sets of covariates, whose predictions differ by `step` times the effect.

    A number that moves by a small step has its `values` too.
    """

    name: str
    high: NewRows
    low: NewRows
    step: Array
    values: Array | None = None


def _nudged(values: Array, original: Array, inside: bool = False) -> tuple[Array, Array]:
    """Step both ways, by little against the spread, and not across 0 where a log would fail."""
    original = np.where(np.isinf(original), np.nan, original)  # Such as a date that never comes.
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


@dataclass(frozen=True)
class Varying:
    """How to vary some complete `rows`, which have their frame if they are a formula's.

    The `original` rows, in which no variable was fixed, show the levels, and with `dummy` which
    numbers go from 0 to 1. The `held` variables are passed over. Rows that have one of the `owners`
    move alike: by one amount, or if the change `is_relative` by one factor.
    """

    rows: NewRows
    original: NewRows
    dummy: bool
    held: Collection[str] = ()
    owners: Array | None = None
    is_relative: bool = False


def variations(schema: Schema, how: Varying) -> Iterator[Variation]:
    """Vary each variable: a number by a small step, a factor from its first level to each other."""
    if isinstance(schema.encoder, Formula):
        return iter(_FormulaVariations(schema.encoder, how))
    found = _array_variations(schema, how.rows, how.original, how.dummy)
    return (variation for variation in found if variation.name not in how.held)


def _array_variations(
    schema: Schema, data: NewRows, original: NewRows, dummy: bool
) -> Iterator[Variation]:
    # Arrays do not say which columns are one variable, but equal values do.
    ancillary = (
        np.empty((len(original.index), 0)) if original.ancillary is None else original.ancillary
    )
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
    data: NewRows,
    name: str,
    j: int | None,
    twins: Array,
    is_dummy: bool,
    spread: float | np.floating,
) -> Variation:
    """Step in the column j of η's design, if any, and in the `twins` of the other design."""
    n, step, ancillary = len(data.index), 1e-4 * (spread or 1.0), data.ancillary
    column = dense_column(*((ancillary, int(twins.argmax())) if j is None else (data.exog, j)))

    def moved(change: Array) -> NewRows:
        exog = data.exog
        entries = (change, (np.arange(n), np.full(n, j or 0)))
        if j is not None:
            exog = exog + scipy.sparse.csc_array(entries, exog.shape)
        others = None if ancillary is None else ancillary + np.outer(change, twins)
        return replace(data, exog=exog, ancillary=others)

    if is_dummy:
        return Variation(name, moved(1 - column), moved(-column), np.array(1.0))
    steps = np.full(n, step)
    return Variation(name, moved(steps), moved(-steps), np.array(2 * step), column)


class _FormulaVariations:
    def __init__(self, formula: Formula, how: Varying) -> None:
        assert how.rows.frame is not None and how.original.frame is not None
        self.formula, self.how, self.dummy = formula, how, how.dummy
        self.evaluator, self.plain = formula.evaluator, formula.plain_columns
        self.chunk, self.original = map(formula.chunk_of, (how.rows.frame, how.original.frame))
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
        return [name for name in dict.fromkeys(names) if name not in self.how.held]

    def _jumps(self, factor: Factor, name: str, values: Array | None) -> bool:
        """Say whether a numeric term jumps as a variable moves. It does so in any but a number."""
        if values is None or factor.code in self.formula.variables:
            return values is None
        compared = [c.text for c in calls_in(factor.code) if c.function in _SWITCHING]
        if name in columns_in([text for text in compared if TIME in text], self.formula.variables):
            return True

        def term(rows: Array, moved: Array) -> Array:
            chunk = self.original.at(rows).with_column(name, self._like(name, moved))
            return factor.values(chunk, self.evaluator)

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
        return (
            factor.width == 1 and (TIME in factor.code) < len(self._heights(factor)) <= _MOST_STEPS
        )

    def _steps(self, factor: Factor) -> Iterator[Variation]:
        """Set a numeric term, such as ifelse(age > 65, 1, 0), to each of its few values."""

        def design(height: float) -> NewRows:
            return self._fixing(factor, np.full((len(self.chunk), 1), height))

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

        def design(level: int) -> NewRows:
            found = column[codes == level]  # A loaded fit may be asked about rows that lack one.
            found = found if len(found) else pd.Series([(itself.levels or ())[level]])
            return self._with(name, found.iloc[np.zeros(len(self.chunk), int)], factors)

        return self._against_reference(itself, design)

    def _factor_levels(self, factor: Factor) -> Iterator[Variation]:
        """Set one factor to each of its levels, and leave the columns as they are."""

        return self._against_reference(
            factor, lambda level: self._fixing(factor, np.full(len(self.chunk), level))
        )

    def _fixing(self, factor: Factor, values: Array) -> NewRows:
        """Give the rows in which one factor has other values, at all times."""
        return self._rows(self.chunk, self.chunk.block, {factor.code: values}, [factor.code])

    def _rows(
        self, chunk: Chunk, block: Array, changed: dict[str, Array], fixed: list[str]
    ) -> NewRows:
        exog, ancillary = self.formula.design(block, values := self.values | changed)
        timed = self.formula.timed(chunk, values, fixed)
        return replace(self.how.rows, exog=exog, ancillary=ancillary, timed=timed)

    def _against_reference(
        self, factor: Factor, design: Callable[[int], NewRows]
    ) -> Iterator[Variation]:
        reference = self.formula.reference(factor.code)
        low = design(reference)
        for code, level in enumerate(factor.levels or ()):
            if code != reference:
                yield Variation(f"{factor.name}[T.{level}]", design(code), low, np.array(1.0))

    def _number(self, name: str, original: Array, factors: list[Factor]) -> Variation:
        values = short_decimals(as_numbers(self.chunk.column(name), name))
        original = short_decimals(original)

        def at(end: Array) -> NewRows:
            return self._with(name, self._like(name, end), factors)

        def between(high: Array, low: Array) -> Variation:
            if (owners := self.how.owners) is None:
                is_finite = np.isfinite(values)
                step = np.subtract(high, low, out=np.ones(len(values)), where=is_finite)
                return Variation(name, at(high), at(low), step, np.where(is_finite, values, 0.0))
            units = values if self.how.is_relative else np.ones(len(values))
            up, down = (_least(gap, units, owners) for gap in (high - values, values - low))
            high, low = values + up[owners] * units, values - down[owners] * units
            return Variation(name, at(high), at(low), np.where(up + down > 0, up + down, 1.0))

        if self.dummy and _is_dummy(original):
            return Variation(name, at(0 * values + 1), at(0 * values), np.array(1.0))
        ends = _nudged(values, original)
        chunks = (self.chunk.with_column(name, self._like(name, end)) for end in ends)
        with contextlib.suppress(InputError):
            if not any(self.formula.extrapolations(chunk, factors) for chunk in chunks):
                return between(*ends)
        return between(*_nudged(values, original, inside=True))

    def _with(self, name: str, column: pd.Series, factors: list[Factor]) -> NewRows:
        """Give the design in which the plain term and the `factors` see another column."""
        block = self.chunk.block
        if name in self.plain:
            block = block.copy()
            block[:, self.plain.index(name)] = column
        chunk = self.chunk.with_column(name, column)
        changed = {f.code: f.values(chunk, self.evaluator) for f in factors}
        offset = self.how.rows.offset
        for term in self.formula.offsets:
            if name in columns_in([term.code], self.formula.variables):
                new, old = (
                    part.series(self.evaluator, term.code, term.name)
                    for part in (chunk, self.chunk)
                )
                offset = offset + as_numbers(new, term.name) - as_numbers(old, term.name)
        return replace(self._rows(chunk, block, changed, []), offset=offset)


def _least(gaps: Array, units: Array, owners: Array) -> Array:
    """Give each owner's smallest gap in its rows' units, or 0 if none of those can move."""
    with np.errstate(divide="ignore", invalid="ignore"):
        np.fmin.at(least := np.full(owners.max() + 1, np.inf), owners, gaps / np.abs(units))
    return np.where(np.isinf(least), 0.0, least)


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
    matrices = [
        alias for alias, names in formula.variables.items() if names and isinstance(names, list)
    ]
    of_matrices = {
        term.name
        for term in formula.terms
        if isinstance(term, Term) and any(m in c.code for c in term.codings for m in matrices)
    }
    terms = schema.term_columns().items()
    return [np.array(term) for name, term in terms if len(term) > 1 and name not in of_matrices]
