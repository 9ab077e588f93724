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
from parasurv.data.subjects import Subjects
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
JUST_AFTER_ZERO = 1e-200
"""The start of a row that follows its subject's row of no length at time 0."""


@stored("CurveLayout")
@dataclass(frozen=True, eq=False)
class CurveLayout:
    """What the curves are of. It outlives the rows.

    `cells` has a combination of values for each curve. Its first `n_compared` variables are those
    that a test compares, and the rest are strata. `causes` is empty for a plain event column.
    `has_fractions` says that some weight is not whole. `width` is that of grouped times' periods.

    `n_subjects` is 0 without an id. `has_repeats` says that some subject has several events. Robust
    errors go by `n_clusters` of a `unit`, which is "cluster", "subject" or "row".
    """

    response: str
    cells: Strata | None
    n_compared: int
    causes: list[Label]
    has_fractions: bool
    n_dropped: int
    notes: list[str]
    width: float | None = None
    n_subjects: int = 0
    has_repeats: bool = False
    unit: str | None = None
    n_clusters: int = 0

    def index(self) -> pd.Index:
        """Label the curves by their variables' values."""
        if (cells := self.cells) is None:
            return pd.Index(["all"])
        parts = [pd.Index(levels)[codes] for levels, codes in zip(cells.levels, cells.cells.T)]
        index = pd.MultiIndex.from_arrays(parts, names=cells.names)
        return index if len(parts) > 1 else index.get_level_values(0)

    def take(self, curves: Sequence[int]) -> "CurveLayout":
        """Give the layout of some of the curves."""
        assert self.cells is not None
        return replace(self, cells=replace(self.cells, cells=self.cells.cells[list(curves)]))

    def long_index(
        self, times: Sequence[Array], name: str = "time", by_cause: bool = True
    ) -> pd.Index:
        """Label rows by curve, time and cause, given each curve's times."""
        width = max(len(self.causes) * by_cause, 1)
        if self.cells is None and width == 1:
            return pd.Index(times[0], name=name)
        parts: list[tuple[str, Any, Array]] = []
        if self.cells is not None:
            codes = np.repeat(self.cells.cells.T, [width * len(part) for part in times], axis=1)
            parts = list(zip(self.cells.names, self.cells.levels, codes))
        # This is several times faster than the hashing that pandas would do.
        distinct, places = union(times)
        parts.append((name, distinct, np.concatenate(places).repeat(width)))
        if width > 1:
            parts.append(("cause", self.causes, np.tile(np.arange(width), sum(map(len, times)))))
        names, levels, places = zip(*parts)
        return pd.MultiIndex(levels, places, names=names, verify_integrity=False)

    def compared(self) -> tuple[Array, Array]:
        """Number each curve's group, and its stratum."""
        cells = np.empty((1, 0), int) if self.cells is None else self.cells.cells
        parts = (np.c_[np.zeros(len(cells)), part] for part in np.hsplit(cells, [self.n_compared]))
        groups, strata = (np.unique(p, axis=0, return_inverse=True)[1].ravel() for p in parts)
        if not groups.any():
            raise InputError(
                "There is only one group, so nothing to compare. Put a variable with several "
                "values on the right side, outside strata()."
            )
        return groups, strata

    def group_labels(self) -> pd.Index:
        """Label the groups by the values of the variables that are compared."""
        index = self.index()[np.unique(self.compared()[0], return_index=True)[1]]
        return index.droplevel(list(range(self.n_compared, index.nlevels)))


@stored("CurveRows")
@dataclass(frozen=True, eq=False)
class CurveRows:
    """The rows that have weight, and the number of each one's curve."""

    surv: Surv
    weights: Array
    curves: Array
    labels: pd.Index
    layout: CurveLayout
    subjects: Subjects | None = None
    clusters: Array | None = None

    def count_distinct(self, codes: Array) -> Array:
        """Count the distinct codes, such as subjects', among the rows of each curve."""
        size = int(codes.max()) + 1
        pairs = np.sort(self.curves * size + codes)
        return np.bincount(pairs[np.diff(pairs, prepend=-1) > 0] // size)

    def joined(self) -> "CurveRows":
        """Undo the mere cuts, so that a row lasts until an event, a gap or a change of curve."""
        if (subjects := self.subjects) is None or self.surv.start is None:
            return self
        earlier, later = subjects.successions
        goes_on = subjects.is_continued(self.surv._has_any_event)
        goes_on[earlier[self.curves[earlier] != self.curves[later]]] = False
        ends = ~goes_on[subjects.order]
        firsts, lasts = subjects.order[np.roll(ends, 1)], subjects.order[ends]
        start = self.surv.start[firsts]
        # A subject that goes on after an event at time 0 is not at risk of it twice.
        start[(start == 0) & ~subjects.is_first[firsts]] = JUST_AFTER_ZERO
        surv = self.surv[lasts]
        surv.start = start if start.any() else None
        return CurveRows(
            surv,
            self.weights[lasts],
            self.curves[lasts],
            self.labels[lasts],
            self.layout,
            replace(subjects.take(lasts), start=start),
            None if self.clusters is None else self.clusters[lasts],
        )


def from_formula(
    formula: str, data: Any, subset: Any, weights: Any, missing: str, id: object
) -> CurveRows:
    """Read the right side's variables as strata, whose combinations the formula code finds."""
    if comes_from(data, "dask"):
        raise UnsupportedError(
            "KaplanMeier cannot use a Dask frame: its risk sets need all rows sorted together. "
            "Use data[columns].compute()."
        )
    plan, chunk = open_formula(formula, data, subset, weights, missing, id=id)
    syntax = plan.syntax
    if syntax.offsets or syntax.groups:
        raise UnsupportedError(
            "KaplanMeier takes neither offset() nor frailty(), which need a model. Leave the term "
            "out, or fit CoxPH with it. For errors that allow for groups, use cluster()."
        )
    if plan.reads_time:
        raise UnsupportedError(
            "KaplanMeier cannot use _t. For a group that changes with time, cut the rows there "
            "with episodes.split or episodes.merge, make the group a column, and pass id=."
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


def from_arrays(
    endog: Any, exog: Any, strata: Any, weights: Any, missing: str, id: object
) -> CurveRows:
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
    rows, schema = read_arrays(*arrays, ancillary={}, id=id, baseline=True)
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
    if rows.subjects is not None:
        layout = _with_subjects(layout, rows.subjects, rows)
    return CurveRows(surv, rows.weights, curves, rows.index, layout, rows.subjects, rows.clusters)


def _with_subjects(layout: CurveLayout, subjects: Subjects, rows: SurvivalData) -> CurveLayout:
    if rows.clusters is not None and (is_split := subjects.changes(rows.clusters)).any():
        raise InputError(
            f"The clusters split the rows of {subjects.named(is_split)}, which are not "
            "independent. Give each subject one cluster, such as that of its first row."
        )
    has_repeats = bool(np.bincount(subjects.codes, rows.surv._has_any_event).max() > 1)
    return replace(layout, n_subjects=len(subjects.firsts), has_repeats=has_repeats)
