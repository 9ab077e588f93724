"""Turn estimates into the lines of a plot."""

from functools import partial

import numpy as np

from parasurv.core.curves import JUST_AFTER_ZERO, CurveLayout
from parasurv.data.times import IN_DAYS, time_label
from parasurv.distributions.nonparametric import curves
from parasurv.distributions.nonparametric.counts import Counts
from parasurv.inference.curves import CurveFit
from parasurv.reports.plots import Axes
from parasurv.reports.plots.steps import Line, draw_steps
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice
from parasurv.runtime.types import Array

_NAMES = {
    "survival": "Survival",
    "cdf": "Cumulative incidence",
    "cumhazard": "Cumulative hazard",
    "hazard": "Smoothed hazard",
    "loglog": "log(−log survival)",
}
_NAMES_WITH_CAUSES = {"survival": "Event-free survival", "loglog": "Log cumulative hazard"}
_HEADINGS = {"at_risk": "Number at risk", "events": "Events so far", "censored": "Censored so far"}


def draw(
    estimates: list[CurveFit],
    layout: CurveLayout,
    which: str,
    only: int | None,
    numbers: list[str],
    z: float,
    ax: Axes,
) -> Axes:
    """Draw each curve, for each cause or the `only` one, over some kinds of `numbers`.

    Survival is from all causes.
    """
    check_choice("which", which, _NAMES)
    if which == "hazard" and estimates[0].is_turnbull:
        raise UnsupportedError(
            "A smoothed hazard cannot be drawn from left- or interval-censored rows. Fit "
            "RoystonParmar or PiecewiseExponential, and use plot_hazard()."
        )
    if only is not None and which == "survival":
        raise UnsupportedError("Survival is from all causes. For one cause, use which='cdf'.")
    lines = []
    for curve, estimate in enumerate(estimates):
        counts = estimate.counts
        if which == "hazard":
            times, values = curves.smoothed_hazard(counts, z, layout.width)
            marks = np.empty(0)
        else:
            steps = _log_log(estimate, z) if which == "loglog" else _steps(estimate, which, z)
            times, values = steps
            marks = _marks(counts, layout)
            marks = marks[marks >= times.min(initial=np.inf)]
        values = values if only is None else values[:, [only]]
        for cause, (middle, lower, upper) in enumerate(values.swapaxes(0, 1)):
            lines.append(Line(curve, cause, times, middle, lower, upper, marks))
    if which == "loglog" and not any(np.isfinite(line.values).any() for line in lines):
        raise InputError(
            "No curve lies between 0 and 1 after time 0, so 'loglog' has nothing to draw. Use "
            "which='survival'."
        )
    has_causes = len(layout.causes) > 1
    title, names = _names(layout)
    causes = [_named("cause", label) for label in layout.causes]
    y = (_NAMES | _NAMES_WITH_CAUSES if has_causes else _NAMES)[which]
    if only is not None:
        y, has_causes = f"{y}: {causes[only]}", False
    return draw_steps(
        lines,
        title=title,
        curves=names,
        causes=causes if has_causes and which != "survival" else [],
        x=time_label(layout.response, IN_DAYS in layout.notes),
        y=y,
        which=which,
        numbers={
            _HEADINGS[kind]: partial(_numbers, [e.counts for e in estimates], kind, only)
            for kind in numbers
        },
        ax=ax,
    )


def _named(variable: str, value: object) -> str:
    """Text speaks for itself, but a bare number would pass for a count."""
    return value if isinstance(value, str) else f"{variable} = {value}"


def _names(layout: CurveLayout) -> tuple[str, list[str]]:
    """Give the legend's title, and each curve's name."""
    if (cells := layout.cells) is None:
        return "", [""]
    pairs = list(zip(cells.names, cells.levels))
    names = [[_named(name, levels[k]) for (name, levels), k in zip(pairs, c)] for c in cells.cells]
    title = ", ".join(name for name, levels in pairs if isinstance(levels[0], str))
    return title, list(map(", ".join, names))


def _marks(counts: Counts, layout: CurveLayout) -> Array:
    """Give the times of censorings."""
    if counts.entering is None or layout.n_subjects:
        return counts.times[counts.censored > 0]
    # Without an id, a row that ends as another begins is taken for a piece of one spell.
    return counts.times[counts.censored > counts.entering * (1 + 1e-9)]


def _log_log(estimate: CurveFit, z: float) -> tuple[Array, Array]:
    """Do as `_steps` does, from the first event on, and leave out what has no logarithm."""
    has_causes = len(estimate.counts.by_cause) > 1
    times, lines = _steps(estimate, "cumhazard" if has_causes else "survival", z)
    with np.errstate(divide="ignore"):
        lines = np.log(lines if has_causes else -np.log(lines[[0, 2, 1]]))
    lines[~np.isfinite(lines)] = np.nan
    is_shown = (times > JUST_AFTER_ZERO) & np.logical_or.accumulate(
        np.isfinite(lines[0]).any(axis=0)
    )
    return times[is_shown], lines[..., is_shown]


def _steps(estimate: CurveFit, which: str, z: float) -> tuple[Array, Array]:
    """Give times from the first entry on, and there 3 × causes × times of values and limits."""
    counts = estimate.counts
    if which == "cumhazard":
        values, se = curves.nelson_aalen(counts)[0], estimate.cumhazard_se
        spread = np.exp(z * se / np.where(values > 0, values, np.inf))
        lines = np.array([values, values / spread, values * spread])
    elif which == "cdf" and len(counts.by_cause) > 1:
        values = curves.incidence(counts)
        lines = np.array([values, *curves.log_log_band(values, estimate.incidence_se, z)])
    else:
        low, high = curves.log_log_band(estimate.survival, estimate.se, z)
        lines = np.array([estimate.survival, low, high])[:, None]
        lines = 1 - lines[[0, 2, 1]] if which == "cdf" else lines
    if counts.entering is not None and not counts.at_risk[0]:
        return counts.times, lines
    return np.r_[0.0, counts.times], np.insert(lines, 0, float(which == "survival"), axis=2)


def _numbers(curves: list[Counts], kind: str, only: int | None, times: Array) -> Array:
    """Count, for each curve, those at risk at some times, or the events or censorings by then."""
    if kind == "at_risk":
        return np.array([counts.shown_at_risk(counts.snapped(times)) for counts in curves])

    def amounts(counts: Counts) -> Array:
        if kind == "censored":
            return counts.censored
        return counts.events if only is None else counts.by_cause[only]

    return np.array([counts.since_before(amounts(counts), times).cumsum() for counts in curves])
