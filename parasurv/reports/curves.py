"""The printed summary of curves."""

import textwrap

import numpy as np
import pandas as pd

from parasurv.core.curves import CurveLayout
from parasurv.distributions.nonparametric.turnbull import MOST_STEPS
from parasurv.inference.curves import CurveFit
from parasurv.reports.summary import Summary, counted, limit_names

_FEW_CLUSTERS = 20


def summarise(
    table: pd.DataFrame, estimates: list[CurveFit], layout: CurveLayout, alpha: float
) -> Summary:
    """Write the table of medians, with each cause's events where there are several."""
    columns = [
        ("subjects" if layout.n_subjects else "rows", table["n"]),
        ("events", table["events"]),
    ]
    title = "Turnbull estimate" if estimates[0].is_turnbull else "Kaplan-Meier estimate"
    if len(layout.causes) > 1:
        title = "Aalen-Johansen estimate"
        by_cause = np.array([estimate.counts.by_cause.sum(axis=1) for estimate in estimates])
        columns += zip((f"cause {label}" for label in layout.causes), by_cause.T)
    columns += zip(("median", *limit_names(alpha)), table.iloc[:, 2:].to_numpy().T)
    cells = layout.cells
    index = pd.Index(cells.labels, name=", ".join(cells.names)) if cells else table.index
    text = [list(map(_written, row)) for row in zip(*(values for _, values in columns))]
    facts = {
        "Rows used": _written(sum(estimate.n_rows for estimate in estimates)),
        "Rows dropped": _written(layout.n_dropped),
        **({"Subjects": _written(layout.n_subjects)} if layout.n_subjects else {}),
        "Events": _written(table["events"].sum()),
        "Curves": _written(len(table)),
    }
    if layout.unit:
        facts["Errors"] = f"robust, by {layout.unit}"
    if layout.unit == "cluster":
        facts["Clusters"] = _written(layout.n_clusters)
    body = pd.DataFrame(text, index, [name for name, _ in columns])
    return Summary(title, facts, body, _notes(table, estimates, layout))


def _written(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if value >= 1e5 else f"{value:,.5g}"


def _notes(table: pd.DataFrame, estimates: list[CurveFit], layout: CurveLayout) -> list[str]:
    is_turnbull = estimates[0].is_turnbull
    cases = {
        "A dash means that the curve, or that side of its band, does not reach one half.": (
            table.isna().to_numpy().any()
        ),
        "The median is that of the time to an event of any cause.": len(layout.causes) > 1,
        "Failures are put at the ends of the narrowest intervals that hold them.": is_turnbull,
        "Grouped events are put at the ends of their periods.": layout.width is not None,
        f"A curve of more than {MOST_STEPS:,} steps has no errors. Round the bounds to get them.": (
            is_turnbull and any(estimate.covariance is None for estimate in estimates)
        ),
        "The errors take a weight for a number of subjects, which is wrong for sampling or "
        "propensity weights. For those, use fit(cov_type='HC0').": (
            layout.has_fractions and not layout.unit and not is_turnbull
        ),
        "The errors take a weight for a number of subjects, which is wrong for sampling or "
        "propensity weights.": layout.has_fractions and is_turnbull,
        f"With only {counted(layout.n_clusters, layout.unit or '')}, robust errors tend to be too "
        "small.": 0 < layout.n_clusters < _FEW_CLUSTERS,
        "Some subjects have several events, so the curves are not those of the first. The "
        "cumulative hazard is the mean number of events while at risk.": layout.has_repeats,
        "A curve falls to 0 before all its rows have entered, because few were at risk early on. "
        "Start later: keep the rows that outlast some time, and raise their starts to it.": any(
            (estimate.counts.at_risk[1:] * (estimate.survival[:-1] == 0)).any()
            for estimate in estimates
        ),
    }
    curves = textwrap.shorten(layout.response, 200, placeholder=" ...")
    return [f"Curves: {curves}", *layout.notes, *(note for note, holds in cases.items() if holds)]
