"""Plots of one variable's effect, and of predicted against observed risk."""

from typing import Any

import numpy as np
import pandas as pd

from parasurv.reports.plots.canvas import (
    Axes,
    axes,
    colour,
    finish,
    literal,
    literals,
    log_scale,
    styles,
)
from parasurv.runtime.types import Array


def effect(
    table: pd.DataFrame, x: str, y: str, seen: Array | None, is_ratio: bool, ax: Axes
) -> Axes:
    """Draw the columns `estimate`, `lower` and `upper` against the index.

    A number gets a curve over a rug of the values `seen`. A factor, which has none, gets points.
    """
    labels = literals(table.index, 44)
    values = table["estimate"].to_numpy()
    limits = table[["lower", "upper"]].to_numpy().T
    guide: dict[str, Any] = {"color": "0.5", "linestyle": "--", "linewidth": 1}
    if seen is None:  # Across, as in a forest plot, so that long labels have room.
        ax = axes(ax, 1.3 + 0.3 * max(len(table), 3), [label[20:] for label in labels])
        rows = np.arange(len(table))
        ax.plot(values, rows, "o", color=colour())
        ax.hlines(rows, *limits, color=colour())
        ax.axvline(float(is_ratio), **guide)
        ax.set_yticks(rows, labels)
        ax.set_ylim(len(table) - 0.4, -0.6)
        x, y = y, x
    else:
        ax, places = axes(ax), table.index.to_numpy(float)
        (style,) = styles(1, ax)
        ax.plot(places, values, label=literal(x), **style)
        if not np.isnan(limits).all():
            ax.fill_between(places, *limits, color=style["color"], alpha=0.15, linewidth=0)
        ax.axhline(float(is_ratio), **guide)
        ax.vlines(seen, 0, 0.025, transform=ax.get_xaxis_transform(), color="0.4", linewidth=0.5)
    if is_ratio:
        log_scale(ax, "x" if seen is None else "y")
    return finish(ax, x, y)


def over_time(table: pd.DataFrame, label: str, y: str, is_ratio: bool, ax: Axes) -> Axes:
    """Draw an effect and its two limits against the index. A few points get bars, not a band."""
    ax, places = axes(ax), table.index.to_numpy(float)
    (style,), (values, *limits) = styles(1, ax), table.to_numpy().T
    if len(table) > 6:
        ax.fill_between(places, *limits, color=style["color"], alpha=0.15, linewidth=0)
    else:
        style |= {"marker": "o", "linestyle": "none"}
        ax.vlines(places, *limits, color=style["color"])
        ax.margins(0.15)
    ax.plot(places, values, label=literal(label, 90), **style)
    ax.axhline(float(is_ratio), color="0.5", linestyle="--", linewidth=1)
    if is_ratio:
        log_scale(ax, "y")
    return finish(ax, "Time" if table.index.name == "time" else "Share failed", y, has_legend=True)


def calibration(table: pd.DataFrame, what: str, ax: Axes) -> Axes:
    """Draw each group's `observed` risk, with its limits, against its `predicted` one."""
    ax = axes(ax, height=5.2)
    (style,) = styles(1, ax)
    ax.plot(table["predicted"], table["observed"], label="Observed", **style | {"marker": "o"})
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=style["color"], alpha=0.6)
    ax.axline((0, 0), slope=1, color="0.5", linestyle="--", linewidth=1)
    top = min(1.05 * max(np.nanmax(table.to_numpy()), ax.dataLim.y1, ax.dataLim.x1), 1.02)
    ax.set(xlim=(0, top), ylim=(0, top))
    return finish(ax, f"Predicted {what}", f"Observed {what}")
