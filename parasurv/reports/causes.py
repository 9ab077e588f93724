"""One summary of all causes, and the plot of their incidences."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.data.causes import Causes, Label, own_note
from parasurv.inference.errors import Errors
from parasurv.prediction.intervals import Intervals
from parasurv.prediction.query import Query, check_average
from parasurv.prediction.request import Request
from parasurv.reports import plots
from parasurv.reports.columns import prefixed
from parasurv.reports.effects import labelled
from parasurv.reports.figures import adjusted_levels, default_times, time_axis
from parasurv.reports.fits import sample_facts
from parasurv.reports.plots import Axes
from parasurv.reports.summary import Summary, limit_names, number
from parasurv.runtime.errors import InputError, warn

_MOST_ROWS = 5
_MOST_BANDS = 10
_MOST_WORK = 5e7


def combined(
    causes: Causes,
    estimates: list[Estimate],
    parts: list[Summary],
    facts: dict[str, str],
    title: str | None,
) -> Summary:
    """Set the causes' summaries one below the other. A note that all have is given once."""
    labels, specs = causes.labels, [estimate.spec for estimate in estimates]
    counts = sample_facts(specs[0]) | {"Events": f"{sum(s.sample.n_events for s in specs):,}"}
    counts |= {f"  of cause {c}": f"{s.sample.n_events:,}" for c, s in zip(labels, specs)}
    counts["Converged"] = "NO" if any(estimate.trouble for estimate in estimates) else "yes"
    tables = [prefixed(part.tables[1], c) for c, part in zip(labels, parts)]
    apart = {own_note(causes, label) for label in labels}
    texts = [[note for note in part.extra_txt if note not in apart] for part in parts]
    names = [part.title for part in parts]
    if is_mixed := len(set(names)) > 1:
        texts = [[f"{name}.", *notes] for name, notes in zip(names, texts)]
    shared = [note for note in texts[0] if all(note in notes for notes in texts)]
    notes = [
        f"Cause {c}: {note}"
        for c, notes in zip(labels, texts)
        for note in notes
        if note not in shared
    ]
    notes += [
        *shared,
        "Each cause's coefficients describe its rate among those who have not yet failed. Its "
        "incidence depends on the other causes too; see predict and get_margeff.",
    ]
    title = title or "Competing risks" + ("" if is_mixed else f": {names[0]}")
    sections = [table.index[0] for table in tables if len(table)]
    return Summary(title, counts | facts, pd.concat(tables).fillna(""), notes, sections)


def in_common_columns(parts: list[Summary], limits: list[pd.DataFrame], alpha: float) -> None:
    """Where the causes' ratios are of different kinds, show the coefficients' limits instead."""
    if len({tuple(part.tables[1].columns) for part in parts}) > 1:
        for part, ends in zip(parts, limits):
            table = part.tables[1].iloc[:, :4]
            table = table.set_axis(["coef", *table.columns[1:]], axis=1)
            for name, values in zip(limit_names(alpha), ends.to_numpy().T):
                table[name] = ["" if np.isnan(value) else number(value) for value in values]
            part.tables[1] = table


def plot_incidences(
    request: Request,
    errors: Errors | None,
    shown: dict[int, Label],
    times: Any,
    average: bool | None,
    stacked: bool,
    alpha: float | None,
    by: object,
    labels: object,
    ax: Axes | None,
) -> Axes:
    """Plot the `shown` causes for each row or for their cohort, with bands where there are any."""
    n_rows = len(request.index)
    if not request.known.any():
        raise InputError("exog has no complete rows, so there is no curve to draw.")
    if average is None:
        average = by is not None or n_rows > (1 if request.is_training or stacked else _MOST_ROWS)
    check_average(average)
    request = request.as_subjects() if average else request
    if stacked and n_rows > 1 and not average:
        raise InputError("A stack shows one row or one cohort. Pass one row, or average=True.")
    query = Query.of("cif", np.atleast_1d(default_times(request) if times is None else times), None)
    query = replace(query, is_default=times is None, is_joint=True)
    step = all(hazard.estimate.laws[0].is_drawn_in_steps for hazard in request.hazards)
    requests = [request]
    values = [""] if average or n_rows == 1 else list(request.index)
    title = ""
    if by is not None:
        if stacked:
            raise InputError("A stack shows one cohort. Leave out by or stacked.")
        levels = adjusted_levels(request, by, average)
        values, title = levels.values, levels.name
        requests = [request.with_value(title, value) for value in values]
    rows = labelled(values, labels)
    names = [label if isinstance(label, str) else f"cause {label}" for label in shown.values()]
    if len(names) == 1 and len(rows) > 1:
        subject, keys = names[0], list(rows)
    else:
        subject = ""
        keys = [f"{row}: {name}" if row != "" else name for name in names for row in rows]
    _warn_of_work(request)
    asked = [(part, replace(query, cause=cause)) for cause in shown for part in requests]
    if errors is not None and alpha is not None and not (stacked or len(keys) > _MOST_BANDS):
        frame = pd.concat([Intervals.of(errors, *pair, average).frame(alpha) for pair in asked])
        lines, _, *band = frame.to_numpy().T.reshape(4, len(keys), -1)
    else:
        lines, band = np.hstack([part.answer(one, average) for part, one in asked]).T, []
    table = pd.DataFrame(lines, keys, query.axis)
    since = time_axis(request)
    if stacked:
        return plots.stack(table, x=since, step=step, ax=ax)
    limits = np.array(band) if band else None
    return plots.curves(
        table, "cif", band=limits, x=since, step=step, title=title, subject=subject, ax=ax
    )


def _warn_of_work(request: Request) -> None:
    """Each row is followed through every step, so a large data set's own curves take minutes."""
    laws = [law for hazard in request.hazards for law in hazard.estimate.laws]
    steps = sum(len(law.times) for law in laws if not law.is_smooth)
    if len(request.index) * (steps / request.spec.schema.n_strata + 1000) > _MOST_WORK:
        warn(
            f"Following {len(request.index):,} rows through time will take long. A random sample "
            "of them, as exog, gives nearly the same curves."
        )
