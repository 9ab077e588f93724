"""Gather the numbers of the figures that show one variable's effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.columns import holds_numbers, plain
from parasurv.data.dataset import NewRows
from parasurv.data.moments import weighted_quantiles
from parasurv.formula.chunk import columns_in
from parasurv.formula.encoder import Formula, variables_of
from parasurv.formula.factors import Factor
from parasurv.inference.contrasts import row_contrast
from parasurv.prediction.settings import (
    check_variable,
    counted_rows,
    repeated,
    values_of,
    with_values,
)
from parasurv.reports import plots
from parasurv.reports.columns import Column
from parasurv.reports.fits import thinned
from parasurv.reports.plots import Axes
from parasurv.runtime.errors import InputError, UnsupportedError, listed
from parasurv.runtime.types import Array

_MOST_VALUES = 12
_EFFECTS, _RATIOS = ["coef", "ci_lower", "ci_upper"], ["ratio", "ratio_lower", "ratio_upper"]
_DRAWN = ["estimate", "lower", "upper"]


def _distinct(column: pd.Series) -> list[object]:
    return column.dropna().drop_duplicates().sort_values().tolist()


def _factor_of(spec: Specification, column: pd.Series) -> Factor | None:
    """Give the formula's factor whose levels are a column's own values, if there is one."""
    if isinstance(formula := spec.schema.encoder, Formula):
        for code, factor in formula.factors.items():
            is_its = factor.levels and columns_in([code], formula.variables) == [column.name]
            if is_its and set(column.dropna().unique()) <= set(factor.levels or ()):
                return factor
    return None


def _is_number(spec: Specification, column: pd.Series) -> bool:
    """Tell a measurement from a label, a switch, or a number that the formula makes a factor."""
    return holds_numbers(column.dtype) and column.nunique() > 2 and not _factor_of(spec, column)


def spelled(value: object) -> str:
    """Write a variable's value."""
    return f"{value:g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Levels:
    """The `values` of a variable at which to draw adjusted curves."""

    name: str
    values: list[object]

    @classmethod
    def of(cls, spec: Specification, rows: NewRows, by: object) -> "Levels":
        """Read `by`: a variable, or a dict that gives one variable's values."""
        if isinstance(by, Mapping) and len(by) == 1:
            ((name, values),) = by.items()
            check_variable(spec.schema, name, "by")
            if len(values := pd.Series(values, dtype=object).dropna()):
                return cls(name, values.tolist())
        if not isinstance(by, str):
            raise InputError("by must be a column's name, or a dict such as {'age': [50, 70]}.")
        check_variable(spec.schema, by, "by")
        rows = counted_rows(spec, "by") if spec.has_rows else rows
        column = values_of(spec.schema, rows, by)
        if column.nunique() > _MOST_VALUES and _is_number(spec, column):
            column = pd.Series(_quantiles(column, rows, [0.25, 0.5, 0.75], nearest=True))
        return cls(by, _distinct(column))


def labelled(values: Sequence[object], labels: object) -> list[str]:
    """Name some curves: by a list, by a dict over their values, or else by those."""
    if isinstance(labels, Mapping):
        if unknown := [key for key in labels if key not in values]:
            raise InputError(
                f"labels names {listed(unknown)}, but the curves are {listed(values)}."
            )
        return [spelled(labels.get(value, value)) for value in values]
    given = values if labels is None else np.atleast_1d(np.asarray(labels, object))
    if len(given) != len(values):
        raise InputError(f"labels has {len(given)} names, but there are {len(values)} curves.")
    return list(map(spelled, given))


def plot_effect(
    estimate: Estimate,
    cov: Array,
    df: float,
    rows: NewRows,
    variable: str,
    reference: object,
    at: Mapping[str, object],
    alpha: float,
    ax: Axes,
) -> Axes:
    """Plot the ratio against one variable, with the others at `at` or else at typical values."""
    spec, schema = estimate.spec, estimate.spec.schema
    if not isinstance(at, Mapping):
        raise InputError("at must be a dict of values by variable, such as {'age': 60}.")
    for name, argument in [(variable, "variable"), *((name, "at") for name in at)]:
        check_variable(schema, name, argument)
    if isinstance(formula := schema.encoder, Formula) and rows.timed and rows.frame is not None:
        if variable == "_t":
            raise UnsupportedError(
                "plot_effect draws a variable's effect at one time, as with at={'_t': 90}. For its "
                "course over time, give contrast rows that have a column _t."
            )
        read = [name for name in variables_of(schema) if name != "_t"]
        rows = replace(rows, frame=rows.frame[read].assign(_t=formula.placeholder))
    column = values_of(schema, rows, variable)
    is_number = _is_number(spec, column)
    grid = np.linspace(column.min(), column.max(), 200) if is_number else _distinct(column)
    if reference is None:
        reference = _typical(spec, rows, variable) if is_number else _base_level(spec, column)
    partners = [name for name in _partners(spec, variable) if name not in at]
    held = {name: _typical(spec, rows, name) for name in partners} | dict(at)
    encoded, other = (
        with_values(schema, repeated(rows, schema, len(values)), held | {variable: values})
        for values in (grid, [reference])
    )
    table = row_contrast(estimate, cov, df, encoded, other, alpha)
    words = spec.family.wording
    names = _RATIOS if words.ratio else _EFFECTS
    table = pd.DataFrame(table[names].to_numpy(), grid, _DRAWN)
    base = (f"{variable} = " if is_number else "") + spelled(reference)
    y = f"{(words.ratio or words.coefficient).capitalize()} against {base}"
    x = ", ".join([variable, *(f"at {name} = {spelled(value)}" for name, value in held.items())])
    seen = np.sort(column)[thinned(len(column), 300)] if is_number else None
    return plots.effect(table, x, y, seen, bool(words.ratio), ax)


def _partners(spec: Specification, variable: str) -> list[str]:
    """Name the variables that share a term with this one, and so change its effect."""
    formula = spec.schema.encoder
    together = formula.term_variables() if isinstance(formula, Formula) else []
    return [
        name
        for name in variables_of(spec.schema)
        if name != variable and any({name, variable} <= names for names in together)
    ]


def _quantiles(column: pd.Series, rows: NewRows, fractions: list[float], nearest: bool) -> Array:
    known = column.notna().to_numpy()
    weights = np.ones(len(column)) if rows.weights is None else rows.weights
    values = plain(column[known]).to_numpy()
    return weighted_quantiles(values, weights[known], np.array(fractions), nearest)


def _typical(spec: Specification, rows: NewRows, name: str) -> object:
    """Give a variable's median, or its commonest value."""
    column = values_of(spec.schema, rows, name)
    if _is_number(spec, column):
        return float(_quantiles(column, rows, [0.5], nearest=False)[0])
    weights = pd.Series(1.0 if rows.weights is None else rows.weights, range(len(column)))
    totals = weights.groupby(column.reset_index(drop=True), observed=True).sum()
    return totals.index.tolist()[totals.argmax()]


def _base_level(spec: Specification, column: pd.Series) -> object:
    formula, factor = spec.schema.encoder, _factor_of(spec, column)
    if isinstance(formula, Formula) and factor and factor.levels:
        return factor.levels[formula.reference(factor.code)]
    return _distinct(column)[0]


def with_references(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    """Put a row of negative size for its reference level before each factor's coefficients."""
    terms = pd.Series(spec.schema.terms, spec.schema.names, dtype=object)
    table = table.assign(term=terms.reindex(table.index))
    if not isinstance(formula := spec.schema.encoder, Formula):
        return table
    for term, coding in formula.lone_factors().items():
        is_own = (table["term"] == term).to_numpy()
        levels = formula.factors[coding.code].levels
        if levels and coding.columns is not None and coding.columns.min() < 0 and is_own.any():
            name = f"{term}[{levels[coding.columns.argmin()]}] (reference)"
            row = pd.DataFrame({"estimate": 0.0, "size": -1.0, "term": term}, [name])
            table = pd.concat([table.iloc[: is_own.argmax()], row, table.iloc[is_own.argmax() :]])
    return table


def plot_column(column: Column, top: int, ratios: bool, ax: Axes) -> Axes:
    """Draw a forest plot from a fit's table alone."""
    if ratios and not column.ratio:
        raise UnsupportedError("This model has no ratios. Leave out ratios=True.")
    frame = column.frame[column.frame.index.isin(column.terms) & (column.frame["coef"] != 0)]
    frame = frame[frame["ratio"].notna()] if ratios else frame
    table = frame[_EFFECTS].set_axis(_DRAWN, axis=1)
    table = table.assign(size=frame["z"].fillna(frame["coef"]).abs(), term=None)
    return plots.forest(table, top, (column.ratio if ratios else None) or column.kind, ratios, ax)
