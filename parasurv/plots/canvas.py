"""Axes, labels and legends."""

from typing import Any, TypeAlias

from parasurv.runtime.errors import import_extra

Axes: TypeAlias = Any
"""matplotlib's, which is not imported until it is used."""


def axes(ax: Any, height: float = 4.2) -> Any:
    """Use the given axes, or open a figure."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]


def literal(label: Any, most: int = 60) -> str:
    """Keep a label from being read as mathematics, or hidden for its leading underscore."""
    text = str(label)
    text = text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    if text.startswith("_"):
        text = " " + text
    return text.replace("$", r"\$")


def finish(ax: Any, x: str, y: str, legend: bool = False) -> Any:
    """Label the axes."""
    ax.set(xlabel=literal(x, 80), ylabel=literal(y, 80))
    if legend:
        ax.legend(frameon=False)
    return ax
