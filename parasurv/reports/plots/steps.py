"""Draw curves with their bands and censoring marks, over the numbers at risk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parasurv.reports.plots.canvas import (
    DASHES,
    FEW,
    Axes,
    axes,
    finish,
    is_beside,
    legend,
    literal,
    literals,
    log_scale,
    styles,
)
from parasurv.runtime.errors import InputError, import_extra
from parasurv.runtime.types import Array

_MOST_NAMED = 20


@dataclass(frozen=True)
class Line:
    """One cause of one curve, with its limits, and the times of its censoring `marks`."""

    curve: int
    cause: int
    times: Array
    values: Array
    lower: Array
    upper: Array
    marks: Array


def draw_steps(
    lines: list[Line],
    *,
    title: str,
    curves: list[str],
    causes: list[str],
    x: str,
    y: str,
    which: str,
    numbers: Mapping[str, Callable[[Array], Array]],
    ax: Axes,
) -> Axes:
    """Tell `curves` apart by colour and `causes` by dashes, or one curve's causes by colour.

    `numbers` has, under each heading, a function that counts something for each curve at any times.
    """
    is_named = len(curves) <= _MOST_NAMED
    if numbers and not is_named:
        raise InputError(
            f"The numbers at risk of {len(curves):,} curves do not fit under a plot. Pass "
            "at_risk=False, without events= or censored=, or make fewer groups, as with "
            "pandas.qcut."
        )
    pyplot = import_extra("matplotlib.pyplot", "plot")
    by_cause = len(curves) == 1 and bool(causes)
    looks = styles(len(causes if by_cause else curves))
    colours = [look["color"] for look in looks]
    shown = literals(causes if by_cause else curves, 44)
    keys = [(name, look["color"], look["linestyle"]) for name, look in zip(shown, looks)]
    if not by_cause:
        keys += [(literal(c, 44), "0.2", DASHES[k % len(DASHES)]) for k, c in enumerate(causes)]
    if ax is None:  # The figure grows by what stands around the plot.
        names = [name for name, _, _ in keys]
        sides = (bool(numbers) and not by_cause) + (is_named and is_beside(names))
        height = 4.2 + len(numbers) * (0.25 + 0.19 * len(curves))
        ax = axes(None, height, [name * sides for name in names])
    opacity = 0.0 if len(lines) > FEW else 0.15 if len(lines) <= 3 else 0.07
    for line in lines:
        names = [curves[line.curve], *causes[line.cause : line.cause + 1]]
        style = looks[line.cause if by_cause else line.curve] | {
            "label": literal(", ".join(filter(None, names)))
        }
        if causes and not by_cause:
            style["linestyle"] = DASHES[line.cause % len(DASHES)]
        if len(lines) > FEW:
            style["linewidth"] = 1.0
        _draw_line(ax, line, style, which, opacity)
    _set_limits(ax, lines, which)
    ax.spines[["top", "right"]].set_visible(False)
    finish(ax, x, y)
    if is_named and len(lines) > 1:
        handles = [pyplot.Line2D([], [], color=colour, linestyle=dash) for _, colour, dash in keys]
        legend(ax, handles, [name for name, _, _ in keys], "" if by_cause else title)
    if numbers:
        from parasurv.reports.plots.at_risk import NumbersAtRisk

        NumbersAtRisk(ax, numbers, *((shown, colours) if len(curves) > 1 else ([""], ["k"])))
    return ax


def _set_limits(ax: Axes, lines: list[Line], which: str) -> None:
    if which == "loglog":
        log_scale(ax, "x")
    else:
        top = max(np.nanmax(line.values, initial=0.0) for line in lines)
        if which == "survival" or (which == "cdf" and top > 0.7):
            ax.set_ylim(0, 1.02)
        else:  # The band is widest where few are left, and would flatten the curves.
            most = 1.02 if which == "cdf" else np.inf
            ax.set_ylim(0, min(ax.get_ylim()[1], most, 1.6 * top or 1.0))
    first = min((line.times[0] for line in lines if len(line.times)), default=0.0)
    ax.set_xlim(left=first, auto=None)


def _thinned(times: Array, most: int) -> Array:
    """Pick the last point in each of `most` spans, since more would only make the file large."""
    if len(times) <= most:
        return np.arange(len(times))
    return np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], most), "right") - 1)


def _draw_line(ax: Axes, line: Line, style: dict[str, Any], which: str, opacity: float) -> None:
    is_step, on_axis = which != "hazard", np.log if which == "loglog" else np.asarray
    kept = _thinned(on_axis(line.times), 5000)
    times, values, colour = line.times[kept], line.values[kept], style["color"]
    ax.plot(times, values, drawstyle="steps-post" if is_step else "default", **style)
    if opacity:
        limits = np.array([line.lower[kept], line.upper[kept]])
        if is_step:  # Spelled out, so that the last step of a band that ends is still filled.
            times = np.repeat(times, 2)[1:]
            limits = np.repeat(limits, 2, axis=1)[:, :-1]
        ax.fill_between(times, *limits, color=colour, alpha=opacity, linewidth=0)
    if len(marks := line.marks[_thinned(on_axis(line.marks), 200)]):
        heights = line.values[np.searchsorted(line.times, marks, "right") - 1]
        ax.scatter(marks, heights, s=30, marker="|", color=colour, linewidths=0.8, zorder=2)
