"""Plots of curves over time, and of residuals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from parasurv.reports.plots.canvas import (
    Axes,
    axes,
    colour,
    finish,
    is_beside,
    literal,
    literals,
    styles,
)
from parasurv.runtime.types import Array

_NAMES = {
    "pdf": "Density",
    "cdf": "Share failed",
    "cif": "Cumulative incidence",
    "cumhazard": "Cumulative hazard",
}


def curves(
    table: pd.DataFrame,
    which: str,
    *,
    band: Array | None = None,
    x: str = "Time",
    step: bool = False,
    title: str | None = None,
    subject: str = "",
    ax: Axes,
) -> Axes:
    """Draw each row of a table whose columns are times. `band` stacks two tables of limits.

    Many curves are drawn alike, unless their legend has a `title`, if only an empty one.
    The vertical axis names a `subject` that they all share.
    """
    labels = literals(table.index, 44)
    times = table.columns.to_numpy(float)
    many = len(table) > (12 if title is None else 36)
    ax = axes(ax, labels=labels if is_beside(labels) and not many else ())
    faint = {"color": colour(), "alpha": 0.4, "linewidth": 0.8}
    for i, style in enumerate([faint] * len(table) if many else styles(len(table), ax)):
        drawstyle = "steps-post" if step else "default"
        ax.plot(times, table.iloc[i].to_numpy(), label=labels[i], drawstyle=drawstyle, **style)
        if band is not None:
            fill = {"color": style["color"], "alpha": 0.15 if len(table) <= 3 else 0.07}
            ax.fill_between(times, *band[:, i], step="post" if step else None, linewidth=0, **fill)
    ax.set_ylim(0, 1.02 if which in ("survival", "cdf") else None, auto=None)
    is_named = len(table) > 1 or isinstance(table.index[0], str)
    y = _NAMES.get(which, which.capitalize())
    return finish(ax, x, f"{y}: {subject}" if subject else y, is_named and not many, title or "")


def stack(table: pd.DataFrame, *, x: str, step: bool, ax: Axes) -> Axes:
    """Pile up the rows of a table of incidences, whose columns are times."""
    ax, times = axes(ax), table.columns.to_numpy(float)
    style = {"step": "post" if step else None, "alpha": 0.7, "linewidth": 0}
    colours = [style["color"] for style in styles(len(table))]
    ax.stackplot(times, table.to_numpy(), colors=colours, labels=map(literal, table.index), **style)
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    ax.legend(frameon=False, loc="upper left")
    return finish(ax, x, "Cumulative incidence, stacked")


def against_observed(
    name: str, observed: Any, fitted: dict[str, pd.Series], x: str, ax: Axes
) -> Axes:
    """Draw fitted survival curves over one that assumes no model."""
    ax = axes(ax)
    times, values = np.r_[0.0, observed.times], np.r_[1.0, observed.values]
    ax.step(times, values, where="post", color="0.25", linewidth=1, label=name)
    for (label, curve), style in zip(fitted.items(), styles(len(fitted))):
        ax.plot(curve.index, curve.to_numpy(), label=literal(label), **style)
    ax.set_ylim(0, 1.02)
    return finish(ax, x, "Survival", has_legend=True)


def cox_snell(curve: Any, ax: Axes) -> Axes:
    """Draw the cumulative hazard of the Cox-Snell residuals."""
    ax = axes(ax)
    alive = curve.values > 0
    times = curve.times[alive]
    hazards = -np.log(curve.values[alive])
    ax.step(times, hazards, where="post", color=colour(), label="Residuals")
    ax.axline((0, 0), slope=1, color="0.5", linestyle="--", linewidth=1, label="If the model holds")
    return finish(ax, "Cox-Snell residual", "Cumulative hazard of the residuals", has_legend=True)


def scatter(values: pd.Series, x: str, y: str, level: float, ax: Axes) -> Axes:
    """Draw values against their index, with a smooth and a reference level."""
    ax = axes(ax)
    values = values[np.isfinite(values)]
    places = values.index.to_numpy(float)
    faint = float(np.clip(300 / max(len(values), 1), 0.05, 0.6))
    style = {"color": colour(), "alpha": faint, "linewidths": 0, "rasterized": len(values) > 5000}
    ax.scatter(places, values, s=12, **style)
    ax.axhline(level, color="0.5", linestyle="--", linewidth=1)
    if len(np.unique(places)) > 5:
        _draw_smooth(ax, places, values.to_numpy())
    return finish(ax, x, y)


def _draw_smooth(ax: Axes, places: Array, values: Array) -> None:
    """Smooth on the axis's own scale, so that neighbours are those that the eye sees."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    scale = ax.xaxis.get_transform()
    spread = scale.transform(places)
    with np.errstate(all="ignore"):
        smooth = lowess(values, spread, frac=0.6, it=0, delta=0.01 * np.ptp(spread))
    ax.plot(scale.inverted().transform(smooth[:, 0]), smooth[:, 1], color=colour(1))


def over_event_times(values: pd.Series, x: str, y: str, level: float, ax: Axes) -> Axes:
    """Draw `scatter` with the times spaced by rank, since a few late events would fill the axis."""
    ax = axes(ax)
    times, counts = np.unique(values.index.to_numpy(float), return_counts=True)
    if len(times) > 5:
        ranks = (counts.cumsum() - counts / 2) / counts.sum()
        ticks = {float(f"{time:.2g}") for time in np.interp(np.linspace(0, 1, 7), ranks, times)}
        if len(ticks) < 7:  # Two digits do not tell these times apart.
            ticks = set(np.interp(np.linspace(0, 1, 5), ranks, times))
        # Far points at both ends keep the scale increasing in the margins.
        reach = 1e3 * np.ptp(times)
        times = np.r_[times[0] - reach, times, times[-1] + reach]
        ranks = np.r_[ranks[0] - 1e3, ranks, ranks[-1] + 1e3]
        forward = partial(np.interp, xp=times, fp=ranks)
        inverse = partial(np.interp, xp=ranks, fp=times)
        ax.set_xscale("function", functions=(forward, inverse))
        ax.set_xticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)])
    return scatter(values, x, y, level, ax)
