"""One summary of all causes, and the plot of their incidences."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from parasurv import plots
from parasurv.competing.calls import Call
from parasurv.competing.delta import intervals
from parasurv.competing.joint import Joint
from parasurv.competing.race import Fates
from parasurv.core.estimate import Estimate
from parasurv.data.causes import Causes, Label
from parasurv.distributions.steps import StepLaw
from parasurv.models.by_cause import own_note
from parasurv.plots import Axes
from parasurv.prediction.query import Query, check_average
from parasurv.reports.columns import prefixed
from parasurv.reports.effects import labelled
from parasurv.reports.figures import adjusted_levels, at_level, default_times, time_axis
from parasurv.reports.summary import Summary, limit_names, number
from parasurv.reports.tables import sample_facts, thinned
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
    labels, specs = causes.labels, [own.spec for own in estimates]
    counts = sample_facts(specs[0]) | {"Events": f"{sum(s.sample.n_events for s in specs):,}"}
    counts |= {f"  of cause {c}": f"{s.sample.n_events:,}" for c, s in zip(labels, specs)}
    counts["Converged"] = "NO" if any(own.trouble for own in estimates) else "yes"
    tables = [prefixed(own.tables[1], c) for c, own in zip(labels, parts)]
    apart = {own_note(causes, label) for label in labels}
    texts = [[note for note in own.extra_txt if note not in apart] for own in parts]
    names = [own.title for own in parts]
    if is_mixed := len(set(names)) > 1:
        texts = [[f"{name}.", *own] for name, own in zip(names, texts)]
    shared = [note for note in texts[0] if all(note in own for own in texts)]
    notes = [
        f"Cause {c}: {note}" for c, own in zip(labels, texts) for note in own if note not in shared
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
    if len({tuple(own.tables[1].columns) for own in parts}) > 1:
        for own, ends in zip(parts, limits):
            table = own.tables[1].iloc[:, :4].set_axis(["coef", "std err", "z", "P>|z|"], axis=1)
            for name, values in zip(limit_names(alpha), ends.to_numpy().T):
                table[name] = ["" if np.isnan(value) else number(value) for value in values]
            own.tables[1] = table


def plot_incidences(
    call: Call,
    joint: Joint | None,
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
    first, n_rows = call.requests[0], len(call.index)
    if not call.known.any():
        raise InputError("exog has no complete rows, so there is no curve to draw.")
    if average is None:
        average = by is not None or n_rows > (1 if first.is_training or stacked else _MOST_ROWS)
    check_average(average)
    if stacked and n_rows > 1 and not average:
        raise InputError("A stack shows one row or one cohort. Pass one row, or average=True.")
    query = Query.of("cif", np.atleast_1d(_times(call) if times is None else times), None)
    query = replace(query, is_default=times is None)
    step = all(own.estimate.laws[0].is_drawn_in_steps for own in call.requests)
    calls = [call]
    values = [""] if average or n_rows == 1 else list(call.index)
    title = ""
    if by is not None:
        if stacked:
            raise InputError("A stack shows one cohort. Leave out by or stacked.")
        levels = adjusted_levels(first, by, average)
        values, title = levels.values, levels.name
        requests = ([at_level(own, title, value) for own in call.requests] for value in values)
        calls = [Call(call.causes, own) for own in requests]
    rows = labelled(values, labels)
    names = [label if isinstance(label, str) else f"cause {label}" for label in shown.values()]
    if len(names) == 1 and len(rows) > 1:
        subject, keys = names[0], list(rows)
    else:
        subject = ""
        keys = [f"{row}: {name}" if row != "" else name for name in names for row in rows]
    fates = cast(Fates, list(shown))
    _warn_of_work(call)
    has_band = not (stacked or len(keys) > _MOST_BANDS)
    if joint is not None and alpha is not None and has_band and not joint.why_no_interval():
        found = zip(*(intervals(joint, own, fates, query, average) for own in calls))
        frame = pd.concat([own.frame(alpha) for of_cause in found for own in of_cause])
        lines, _, *band = frame.to_numpy().T.reshape(4, len(keys), -1)
    else:
        answers = np.concatenate([own.answer(fates, query, average) for own in calls], axis=2)
        lines, band = np.concatenate(answers, axis=1).T, []
    table = pd.DataFrame(lines, keys, query.axis)
    since = time_axis(first)
    if stacked:
        return plots.stack(table, x=since, step=step, ax=ax)
    limits = np.array(band) if band else None
    return plots.curves(
        table, "cif", band=limits, x=since, step=step, title=title, subject=subject, ax=ax
    )


def _warn_of_work(call: Call) -> None:
    """Each row is followed through every step, so a large data set's own curves take minutes."""
    laws = [law for own in call.requests for law in own.estimate.laws]
    steps = sum(len(law.times) for law in laws if isinstance(law, StepLaw))
    if len(call.index) * (steps / len(call.requests[0].estimate.laws) + 1000) > _MOST_WORK:
        warn(
            f"Following {len(call.index):,} rows through time will take long. A random sample of "
            "them, as exog, gives nearly the same curves."
        )


def _times(call: Call) -> np.ndarray:
    """Cover the baselines' jumps, and the failures from the quickest smooth cause."""
    grids: dict[bool, list[np.ndarray]] = {False: [], True: []}
    for own in call.requests:
        grids[own.estimate.laws[0].is_smooth].append(default_times(own))
    smooth = [grid[::3] for grid in sorted(grids[True], key=max)[:1]]
    times = np.unique(np.concatenate(grids[False] + smooth))
    return times[thinned(len(times), 500)]
