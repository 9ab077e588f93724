"""Plots of coefficients, their paths and their cross-validated scores."""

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
from parasurv.runtime.errors import check_count
from parasurv.runtime.types import Array


def forest(table: pd.DataFrame, top: int, unit: str, ratios: bool, ax: Axes) -> Axes:
    """Draw the `top` estimates of the largest `size`, with `lower` and `upper` where present.

    A row with a negative size is a reference level. It is drawn if another row of its `term` is.
    """
    is_reference = (table["size"] < 0).to_numpy()
    sizes = table["size"].fillna(0.0).to_numpy()
    order = np.flatnonzero(~is_reference)[np.argsort(-sizes[~is_reference], kind="stable")]
    is_shown = np.isin(np.arange(len(table)), order[: check_count("top", top)])
    count, total = is_shown.sum(), len(order)
    is_shown |= is_reference & table["term"].isin(table["term"][is_shown]).to_numpy()
    shown, is_reference = table[is_shown], is_reference[is_shown]
    labels, rows = literals(shown.index, 50), np.arange(len(shown))
    ax = axes(ax, 1.3 + 0.24 * max(len(shown), 3), [label[20:] for label in labels])
    values = shown.filter(["estimate", "lower", "upper"])
    values = np.exp(values.clip(-50, 50)) if ratios else values
    if "lower" in shown:
        ax.hlines(
            rows[~is_reference],
            *values[~is_reference][["lower", "upper"]].T.to_numpy(),
            color=colour(),
        )
    ax.plot(values["estimate"][~is_reference], rows[~is_reference], "o", color=colour())
    if is_reference.any():
        ax.plot(
            values["estimate"][is_reference],
            rows[is_reference],
            "o",
            color=colour(),
            fillstyle="none",
        )
    ax.axvline(float(ratios), color="0.5", linestyle="--", linewidth=1)
    ax.set_yticks(rows, labels)
    ax.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    if ratios:
        logs = shown.filter(["estimate", "lower", "upper"])
        if (is_wild := (logs.abs() > 12).any(axis=1)).any():  # Such as an infinite estimate.
            reach = logs[~is_wild].abs().max(axis=None)
            ax.set_xlim(np.exp(np.array([-1, 1]) * (np.nan_to_num(reach) + 1)))
        log_scale(ax, "x")
    if count < total:
        ax.set_title(f"The {count} strongest of {total:,} coefficients")
    elif not total:
        ax.set_title("No covariate is in the model")
    return finish(ax, unit.capitalize() if ratios else f"Coefficient ({unit})", "")


def _alpha_axis(ax: Axes, alphas: Array) -> None:
    """Run from strong to weak penalties, on a log scale that has room for 0."""
    from matplotlib import ticker

    if not (alphas > 0).all():
        least = alphas[alphas > 0].min(initial=1.0)
        ax.set_xscale("symlog", linthresh=least, linscale=0.5)
        ax.set_xlim(-least / 4, 1.3 * max(alphas.max(), least))
    else:
        ax.set_xscale("log")
        if alphas.max() < 150 * alphas.min():  # The default labels would collide, or be too few.
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.xaxis.set_inverted(True)


def path(table: pd.DataFrame, top: int, unit: str, ax: Axes) -> Axes:
    """Draw each column against the index of alphas."""
    ax = axes(ax)
    table = table.sort_index(ascending=False)
    alphas, values = table.index.to_numpy(float), table.to_numpy()
    entered = np.flatnonzero(values.any(axis=0))
    entered = entered[np.argsort(-np.abs(values[-1, entered]), kind="stable")]
    named, rest = np.split(entered, [check_count("top", top, 0)])
    if len(rest):
        ax.plot(alphas, values[:, rest], color="0.75", linewidth=0.6)
    marker = "o" if len(alphas) == 1 else None
    named = named[np.argsort(-values[-1, named])]  # The legend reads as the curves end.
    for j, style in zip(named, styles(len(named))):
        ax.plot(
            alphas, values[:, j], label=literal(table.columns[j], 30), **style | {"marker": marker}
        )
    ax.axhline(0, color="0.3", linewidth=0.6)
    _alpha_axis(ax, alphas)
    if len(named):
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    ticks = np.unique(np.linspace(0, len(alphas) - 1, 7).round().astype(int))
    above = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
    for k in ticks:  # As text, since a secondary axis does not follow a symlog scale.
        ax.text(alphas[k], 1.01, f"{np.count_nonzero(values[k]):,}", **above)
    ax.set_title("Nonzero coefficients", fontsize="medium", pad=20)
    return finish(ax, "alpha", unit)


def scores(table: pd.DataFrame, chosen: pd.Series, unit: str, ax: Axes) -> Axes:
    """Draw the mean score against alpha, for each L1_wt."""
    ax = axes(ax)
    table = table[np.isfinite(table["mean"])]
    parts = table.sort_values("alpha").groupby("L1_wt")
    for (share, part), style in zip(parts, styles(len(parts))):
        style |= {"marker": ".", "label": f"L1_wt = {share:g}"}
        bars = ax.errorbar(part["alpha"], part["mean"], part["se"], **style)
        bars[2][0].set(alpha=0.25, linewidth=0.8)
    ax.axvline(chosen["alpha"], color="0.3", linestyle=":", linewidth=1)
    mark = {"color": "k", "markerfacecolor": "none", "markersize": 11, "zorder": 5}
    ax.plot(chosen["alpha"], chosen["mean"], "o", label="chosen", **mark)
    _alpha_axis(ax, table["alpha"].to_numpy())
    return finish(ax, "alpha", unit, has_legend=True)


def influence(values: pd.Series, ax: Axes) -> Axes:
    """Draw a spike for each row, and label the three longest."""
    ax, heights = axes(ax), values.to_numpy()
    rows = np.arange(len(values))
    ax.vlines(rows, 0, heights, color=colour(), linewidth=0.8, rasterized=len(rows) > 5000)
    ax.axhline(0, color="0.5", linewidth=0.8)
    for row in np.argsort(-np.abs(heights))[:3]:
        style = {"ha": "center", "va": "bottom" if heights[row] > 0 else "top", "fontsize": "small"}
        ax.text(row, heights[row], literal(values.index[row], 20), **style)
    ax.margins(y=0.1)
    return finish(ax, "Row", f"Influence on {values.name}, in standard errors")
