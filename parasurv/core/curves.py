"""Read a response and the variables that part its rows into curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.arrays import read_arrays
from parasurv.data.causes import Expected, Label
from parasurv.data.columns import aligned, as_frame, columns_of, complete_rows, has_labels
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.foreign import comes_from, dimensions
from parasurv.data.levels import Strata
from parasurv.data.matrices import has_names
from parasurv.data.surv import Surv, as_surv
from parasurv.distributions.nonparametric.counts import union
from parasurv.formula.chunk import Chunk
from parasurv.formula.factors import Survey
from parasurv.formula.learning import read_chunks
from parasurv.formula.plan import Plan
from parasurv.formula.reading import open_formula
from parasurv.runtime.errors import InputError, UnsupportedError, listed
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

_MOST_CAUSES = 12
"""With more values, and no word on censoring, the event column is likelier the wrong one."""


@stored("CurveLayout")
@dataclass(frozen=True, eq=False)
class CurveLayout:
    """What the curves are of. It outlives the rows.

    `cells` has a combination of values for each curve. Its first `n_compared` variables are those
    that a test compares, and the rest are strata. `causes` is empty for a plain event column.
    `has_fractions` says that some weight is not whole. `width` is that of grouped times' periods.
    """

    response: str
    cells: Strata | None
    n_compared: int
    causes: list[Label]
    has_fractions: bool
    n_dropped: int
    notes: list[str]
    width: float | None = None

    def index(self) -> pd.Index:
        """Label the curves by their variables' values."""
        if (cells := self.cells) is None:
            return pd.Index(["all"])
        parts = [pd.Index(levels)[codes] for levels, codes in zip(cells.levels, cells.cells.T)]
        index = pd.MultiIndex.from_arrays(parts, names=cells.names)
        return index if len(parts) > 1 else index.get_level_values(0)

    def long_index(self, times: Sequence[Array]) -> pd.Index:
        """Label rows by curve, time and cause, given each curve's times."""
        width = max(len(self.causes), 1)
        if self.cells is None and width == 1:
            return pd.Index(times[0], name="time")
        parts: list[tuple[str, Any, Array]] = []
        if self.cells is not None:
            codes = np.repeat(self.cells.cells.T, [width * len(part) for part in times], axis=1)
            parts = list(zip(self.cells.names, self.cells.levels, codes))
        distinct, places = union(
            times
        )  # Several times faster than the hashing that pandas would do.
        parts.append(("time", distinct, np.concatenate(places).repeat(width)))
        if width > 1:
            parts.append(("cause", self.causes, np.tile(np.arange(width), sum(map(len, times)))))
        names, levels, places = zip(*parts)
        return pd.MultiIndex(levels, places, names=names, verify_integrity=False)

    def groups_and_strata(self) -> list[Array]:
        """Number each curve's group, and its stratum."""
        cells = np.empty((1, 0), int) if self.cells is None else self.cells.cells
        parts = (np.c_[np.zeros(len(cells)), part] for part in np.hsplit(cells, [self.n_compared]))
        return [np.unique(part, axis=0, return_inverse=True)[1].ravel() for part in parts]


@stored("CurveRows")
@dataclass(frozen=True, eq=False)
class CurveRows:
    """The rows that have weight, and the number of each one's curve."""

    surv: Surv
    weights: Array
    curves: Array
    labels: pd.Index
    layout: CurveLayout


def from_formula(formula: str, data: Any, subset: Any, weights: Any, missing: str) -> CurveRows:
    """Read the right side's variables as strata, whose combinations the formula code finds."""
    if comes_from(data, "dask"):
        raise UnsupportedError(
            "KaplanMeier cannot use a Dask frame: its risk sets need all rows sorted together. "
            "Use data[columns].compute()."
        )
    plan, chunk = open_formula(formula, data, subset, weights, missing)
    syntax = plan.syntax
    if syntax.offsets or syntax.clusters or syntax.groups:
        raise UnsupportedError(
            "KaplanMeier takes neither offset() nor cluster() nor frailty(): its errors and tests "
            "treat subjects as independent. Leave the term out, or fit CoxPH with it."
        )
    codes = dict.fromkeys(code for term in syntax.terms for code in term)
    compared = [code for code in codes if code not in syntax.strata]
    syntax = replace(syntax, terms=[], strata=list(dict.fromkeys(compared + syntax.strata)))
    # Numeric columns were to enter a design as they are, but are now read like any other code.
    plan.variables.update(plan.plain)
    plan = replace(plan, syntax=syntax, shown=plan.shown | plan.plain, plain={}, factors=[])
    rows, schema = read_chunks(plan, chunk, baseline=True, causes=_expected(plan, chunk))
    if (causes := rows.surv._causes) and not plan.censored and len(causes.labels) > _MOST_CAUSES:
        raise InputError(
            f"The event column {causes.name!r} has {len(causes.labels):,} values, such as "
            f"{listed(causes.labels)}. If these are causes, say with censored= which is no event."
        )
    if schema.strata is not None:
        cells = _in_given_order(schema.strata, plan, chunk)
        schema = replace(schema, strata=cells)
    return _gather(rows, schema, len(compared))


def _expected(plan: Plan, chunk: Chunk) -> Expected:
    """Spare a column of zeros and ones the count of its causes."""
    if plan.censored or (code := plan.syntax.response.get("event")) is None or not len(chunk):
        return "either"
    column = plan.series(chunk, code)
    values = column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "either"
    return (
        "one" if values.dtype.kind in "bif" and ((values == 0) | (values == 1)).all() else "either"
    )


def _in_given_order(cells: Strata, plan: Plan, chunk: Chunk) -> Strata:
    """Order the levels as factor(x, levels=...) says. The curves keep their numbers for now."""
    levels, codes = list(cells.levels), cells.cells.copy()
    for j, (code, name) in enumerate(zip(plan.syntax.strata, cells.names)):
        if code in plan.variables:  # A bare column.
            continue
        if given := Survey.of(chunk, plan.evaluator, code, name).levels:
            if absent := [level for level in levels[j] if level not in given]:
                raise InputError(f"{name} has {listed(absent)}, which its levels lack. Add them.")
            codes[:, j] = np.array([given.index(level) for level in levels[j]])[codes[:, j]]
            levels[j] = pd.Index(given).tolist()
    return replace(cells, levels=levels, cells=codes)


def from_arrays(endog: Any, exog: Any, strata: Any, weights: Any, missing: str) -> CurveRows:
    """Line up the vectors, and read them as `from_formula` reads its columns."""
    surv = endog if isinstance(endog, Surv) else as_surv(endog)
    index = pd.RangeIndex(len(surv)) if surv._index is None else surv._index
    compared = _variables(exog, "group")
    variables = compared + _variables(strata, "strata")
    by = {
        j: aligned(v, index, name, surv._index is not None) for j, (name, v) in enumerate(variables)
    }
    gaps = ((name, by[j].isna().to_numpy()) for j, (name, _) in enumerate(variables))
    complete_rows(gaps, index, drop=missing != "raise")  # So that a refusal has the column's name.
    # The reader of arrays serves models of one cause, so it gets the pooled events.
    pooled = surv[:]
    pooled._causes = pooled._cause = None
    columns = pd.DataFrame({j: column.array for j, column in by.items()}, index) if by else None
    arrays = pooled, None, weights, None, columns, False, missing
    rows, schema = read_arrays(*arrays, ancillary={}, baseline=True)
    if schema.strata is not None:
        names = [name for name, _ in variables]
        schema = replace(schema, strata=replace(schema.strata, names=names))
    return _gather(replace(rows, surv=surv[rows.positions]), schema, len(compared))


def _variables(values: Any, name: str) -> list[tuple[str, Any]]:
    if values is None:
        return []
    if isinstance(values, str):
        raise InputError(f"{values!r} must be a vector here. Column names go to from_formula.")
    if has_names(values) and not isinstance(values, pd.Series):
        frame = as_frame(values)
        return [
            (key, column if has_labels(frame) else column.array) for key, column in frame.items()
        ]
    if dimensions(values) == 2:
        return [(f"{name}{j}", column) for j, column in enumerate(columns_of(values), 1)]
    return [(str(getattr(values, "name", None) or name), values)]


def _gather(rows: SurvivalData, schema: Schema, n_compared: int) -> CurveRows:
    """Leave out the rows without weight, and number in order the curves that have others."""
    is_weighted = bool((rows.weights != 1).any())
    if is_weighted and not rows.weights.all():
        if not rows.weights.any():
            raise InputError("Every weight is 0, so no rows are left.")
        rows = rows.take(np.flatnonzero(rows.weights))
    surv = rows.surv
    cells = schema.strata
    curves = np.zeros(len(rows), np.int64)
    if cells is not None and rows.strata is not None:
        is_used = np.bincount(rows.strata, minlength=len(cells.cells)) > 0
        used, places = np.unique(cells.cells[is_used], axis=0, return_inverse=True)
        curves = places.ravel()[is_used.cumsum() - 1][rows.strata]
        cells = replace(cells, cells=used)
    if surv._inexact.any() and surv.start is not None and surv.start.any():
        raise UnsupportedError(
            "Turnbull's estimate cannot be used with delayed entry. Use PiecewiseExponential."
        )
    causes, notes = surv._causes, list(surv._notes)
    if causes is not None:
        causes.check_reading()
        notes += causes.notes()
    labels = [] if causes is None else causes.possible
    if causes is not None and causes.unused and surv._cause is not None:
        surv = surv[:]
        surv._cause = np.array([0, *(1 + labels.index(label) for label in causes.labels)])[
            surv._cause
        ]
        surv._causes = replace(causes, labels=labels, unused=[])
    response = schema.formula or schema.response
    has_fractions = is_weighted and bool((rows.weights != rows.weights.round()).any())
    layout = CurveLayout(
        response, cells, n_compared, labels, has_fractions, schema.n_dropped, notes, surv._width
    )
    return CurveRows(surv, rows.weights, curves, rows.index, layout)
