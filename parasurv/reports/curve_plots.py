"""Turn estimates into the lines of a plot."""

from functools import partial

import numpy as np

from parasurv.core.curves import CurveLayout
from parasurv.data.times import IN_DAYS, time_label
from parasurv.distributions.nonparametric import curves
from parasurv.distributions.nonparametric.counts import Counts
from parasurv.inference.curves import CurveFit
from parasurv.reports.plots import Axes
from parasurv.reports.plots.steps import Line, draw_steps
from parasurv.runtime.errors import UnsupportedError, check_choice
from parasurv.runtime.types import Array

_NAMES = {
    "survival": "Survival",
    "cdf": "Cumulative incidence",
    "cumhazard": "Cumulative hazard",
    "hazard": "Smoothed hazard",
}


def draw(
    estimates: list[CurveFit],
    layout: CurveLayout,
    which: str,
    only: int | None,
    at_risk: bool,
    z: float,
    ax: Axes,
) -> Axes:
    """Draw each curve, for each cause or the `only` one. Survival is from all causes."""
    check_choice("which", which, _NAMES)
    check_choice("at_risk", at_risk, (True, False))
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
            times, values = _steps(estimate, which, z)
            # A row that ends as another begins is taken for a piece of one spell.
            entering = 0.0 if counts.entering is None else counts.entering * (1 + 1e-9)
            marks = counts.times[counts.censored > entering]
        values = values if only is None else values[:, [only]]
        for cause, (middle, lower, upper) in enumerate(values.swapaxes(0, 1)):
            lines.append(Line(curve, cause, times, middle, lower, upper, marks))
    has_causes = len(layout.causes) > 1
    title, names = _names(layout)
    causes = [_named("cause", label) for label in layout.causes]
    y = "Event-free survival" if has_causes and which == "survival" else _NAMES[which]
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
        at_risk=partial(_at_risk, [e.counts for e in estimates]) if at_risk else None,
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


def _steps(estimate: CurveFit, which: str, z: float) -> tuple[Array, Array]:
    """Give times from the first entry on, and there 3 × causes × times of values and limits."""
    counts = estimate.counts
    if which == "cumhazard":
        values, se = curves.nelson_aalen(counts)
        if estimate.is_turnbull:
            se = estimate.se / np.where(estimate.survival > 0, estimate.survival, np.nan)
        spread = np.exp(z * se / np.where(values > 0, values, np.inf))
        lines = np.array([values, values / spread, values * spread])
    elif which == "cdf" and len(counts.by_cause) > 1:
        values = curves.incidence(counts)
        lines = np.array([values, *curves.log_log_band(values, curves.incidence_errors(counts), z)])
    else:
        low, high = curves.log_log_band(estimate.survival, estimate.se, z)
        lines = np.array([estimate.survival, low, high])[:, None]
        lines = 1 - lines[[0, 2, 1]] if which == "cdf" else lines
    if counts.entering is not None:
        return counts.times, lines
    return np.r_[0.0, counts.times], np.insert(lines, 0, float(which == "survival"), axis=2)


def _at_risk(curves: list[Counts], times: Array) -> Array:
    return np.array([counts.shown_at_risk(counts.snapped(times)) for counts in curves])
