"""What one fit brings to a table of several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.inference.contrasts import effect_table, with_ratios
from parasurv.inference.debiased import Debiased
from parasurv.inference.fit import Inference
from parasurv.reports.summary import freedom_note
from parasurv.runtime.state import stored

_UNSETTLED = "The fit did not converge."


@stored("Column")
@dataclass(frozen=True, eq=False)
class Column:
    """`frame` is the fit's `summary_frame`. `terms` gives the term of each row that is a covariate.

    `kind` says what the coefficients are, and `ratio` what their exponentials are, if anything.
    `errors` names the kind of those; a penalised fit has none. `criterion` names the `llf`.
    """

    frame: pd.DataFrame
    terms: dict[str, str]
    kind: str
    ratio: str | None
    errors: str
    n_rows: int
    n_events: int
    notes: list[str]
    omitted: Sequence[str] = ()
    n_clusters: int = 0
    criterion: str | None = None
    llf: float = np.nan
    aic: float = np.nan
    untested: Sequence[str] = ()
    """The parameters whose test against 0 is not shown."""
    n_subjects: int = 0
    df: float = np.inf
    """The degrees of freedom of the tests, or inf where those are normal."""


def _column(spec: Specification, frame: pd.DataFrame, errors: str, notes: list[str]) -> Column:
    words, names = spec.wording, spec.layout.names
    terms = dict(zip(spec.schema.names, spec.schema.terms))
    if words.ratio:
        ratios = with_ratios(frame)
        frame = ratios.assign(
            **ratios.filter(like="ratio").where(frame.index.to_series().isin(terms), axis=0)
        )
    terms |= {
        names[j]: f"{c.parameter}:{c.term}"
        for j, c in zip(spec.layout.ancillary, spec.schema.ancillary)
    }
    kind = f"log {words.ratio}" if words.ratio else words.coefficient.replace("coef", "coefficient")
    sizes = spec.sample.n_rows, spec.sample.n_events
    column = Column(frame, terms, kind, words.ratio, errors, *sizes, list(filter(None, notes)))
    return replace(column, n_subjects=spec.sample.n_subjects)


def fit_column(fit: Inference, alpha: float) -> Column:
    """Give that of an unpenalised fit."""
    estimate = fit.estimate
    spec = estimate.spec
    limits = fit.limits(alpha)
    frame = effect_table(estimate.params, fit.normal.bse, spec.names, alpha)
    frame = frame.assign(pvalue=fit.pvalues, ci_lower=limits[:, 0], ci_upper=limits[:, 1])
    notes = [_UNSETTLED] if estimate.trouble else []
    if fit.is_refit:
        notes.append("The errors ignore that the columns were selected on this data.")
    if fit.is_firth:
        notes.append("With Firth's correction; tests and intervals are from its likelihood.")
    notes.append(freedom_note(fit.df, fit.n_clusters))
    if fit.draw_notes:
        notes.append(f"Some {fit.cov_type} draws failed or met a boundary; see the summary.")
    return replace(
        _column(spec, frame, fit.cov_type, notes),
        omitted=fit.omitted_names,
        untested=spec.mixing_names,
        n_clusters=fit.n_clusters,
        df=fit.df,
        criterion=spec.wording.criterion,
        llf=estimate.llf,
        aic=fit.criterion("aic"),
    )


def penalised_column(estimate: Estimate, label: str, alpha: float) -> Column:
    """Give that of a penalised fit, whose penalty has the `label`."""
    spec = estimate.spec
    frame = effect_table(estimate.params, estimate.params * np.nan, spec.names, alpha)
    notes = [estimate.trouble and _UNSETTLED, f"Penalised by {label}, so it has no errors."]
    return replace(
        _column(spec, frame, "", notes), criterion=spec.wording.criterion, llf=estimate.llf
    )


def debiased_column(fit: Debiased, alpha: float) -> Column:
    """Give that of a debiased fit."""
    normal = fit.normal
    frame = effect_table(normal.params, normal.bse, normal.index, alpha, normal.df)
    among = len(fit.spec.schema.names) - len(fit.focus)
    notes = [
        fit.trouble and _UNSETTLED,
        f"Debiased, with {len(fit.controls):,} of {among:,} controls kept.",
        freedom_note(normal.df, fit.n_clusters),
    ]
    column = _column(fit.spec, frame, fit.cov_type, notes)
    return replace(column, n_clusters=fit.n_clusters, df=normal.df)


def prefixed(table: pd.DataFrame, cause: object) -> pd.DataFrame:
    """Put a cause before the name of each row."""
    return table.rename(index=lambda name: f"{cause}:{name}")


def stacked_column(causes: Sequence[object], parts: list[Column]) -> Column:
    """Set the columns of several causes one below the other."""

    def joined(texts: list[str | None]) -> str:
        return " or ".join(dict.fromkeys(filter(None, texts)))

    pairs = list(zip(causes, parts))
    return replace(
        parts[0],
        frame=pd.concat(prefixed(column.frame, c) for c, column in pairs),
        terms={f"{c}:{name}": term for c, column in pairs for name, term in column.terms.items()},
        kind=joined([column.kind for column in parts]),
        ratio=joined([column.ratio for column in parts]) or None,
        n_events=sum(column.n_events for column in parts),
        notes=list(dict.fromkeys(note for column in parts for note in column.notes)),
        omitted=[f"{c}:{name}" for c, column in pairs for name in column.omitted],
        untested=[f"{c}:{name}" for c, column in pairs for name in column.untested],
        criterion=joined([column.criterion for column in parts]) or None,
        llf=sum(column.llf for column in parts),
        aic=sum(column.aic for column in parts),
    )
