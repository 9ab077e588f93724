"""The summary of a bootstrapped function, and its column in a table."""

import numpy as np
import pandas as pd

from parasurv.inference.contrasts import effect_table
from parasurv.inference.replicates import Replicates
from parasurv.reports.columns import Column
from parasurv.reports.summary import FEW_CLUSTERS, Summary, limit_names, number, p_value
from parasurv.runtime.errors import check_number

_METHODS = "The intervals are percentiles of the draws, and the p-values come from z."


def replicates_frame(fit: Replicates, alpha: float) -> pd.DataFrame:
    """Give the estimates with Wald's tests, and the percentiles of the draws as limits."""
    tail = check_number("alpha", alpha, 0, 1, strict=True) / 2
    lower, upper = np.quantile(fit.values, [tail, 1 - tail], axis=0)
    parts = fit.estimates.to_numpy(), fit.values.std().to_numpy(), fit.estimates.index
    return effect_table(*parts, alpha).assign(ci_lower=lower, ci_upper=upper)


def _few_clusters(fit: Replicates) -> str:
    if not 0 < fit.n_clusters < FEW_CLUSTERS:
        return ""
    return f"With only {fit.n_clusters} clusters, the intervals are likely too narrow."


def replicates_summary(fit: Replicates, alpha: float, title: str | None) -> Summary:
    """Gather the facts, the estimates and the notes."""
    facts = {"Rows": f"{fit.n_rows:,}"}
    if fit.n_clusters:
        facts["Clusters"] = f"{fit.n_clusters:,}"
    facts |= {"Draws": f"{fit.n_draws:,}", "Failed draws": f"{fit.n_failed:,}"}
    frame = replicates_frame(fit, alpha).set_axis(list(map(str, fit.estimates.index)))
    frame.columns = ["estimate", "std err", "z", "P>|z|", *limit_names(alpha)]
    writers = {"z": "{:.2f}".format, "P>|z|": p_value}
    cells = {name: column.map(writers.get(name, number)) for name, column in frame.items()}
    notes = [
        fit.failure_note,
        fit.caution and f"{fit.n_warned:,} of the draws that were kept warned: {fit.caution}",
        _few_clusters(fit),
        _METHODS,
    ]
    return Summary(title or "Bootstrap", facts, pd.DataFrame(cells, dtype=object), notes)


def replicates_column(fit: Replicates, alpha: float) -> Column:
    """Give the column. Every estimate counts as a term of its own."""
    names = list(map(str, fit.estimates.index))
    failed = fit.failure and f"{fit.n_failed:,} of {fit.n_draws:,} draws failed."
    notes = list(filter(None, [failed, _few_clusters(fit), _METHODS]))
    frame, terms = replicates_frame(fit, alpha).set_axis(names), dict(zip(names, names))
    return Column(
        frame, terms, "estimate", None, "bootstrap", fit.n_rows, 0, notes, n_clusters=fit.n_clusters
    )
