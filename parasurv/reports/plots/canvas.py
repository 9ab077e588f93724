"""The style that all plots share: axes, colours, labels and legends."""

from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

from parasurv.runtime.errors import import_extra

Axes: TypeAlias = Any
"""matplotlib's, which is not imported until it is used."""

DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 4)))
FEW = 6
"""More bands than this are mud, and a longer legend hides the curves."""
# Okabe and Ito's colours, without the yellow, which is too pale for a line.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def _users(setting: str) -> Any:
    """Give a setting of matplotlib's if the user has changed it, and else None."""
    matplotlib = import_extra("matplotlib", "plot")
    value = matplotlib.rcParams[setting]
    return None if value == matplotlib.rcParamsDefault[setting] else value


def axes(ax: Axes, height: float = 4.2, labels: Sequence[str] = ()) -> Axes:
    """Use the given axes, or open a figure with room for `labels` beside the plot."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    size = _users("figure.figsize") or (6.8 + 0.07 * max(map(len, labels), default=0), height)
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def styles(count: int, ax: Axes = None) -> list[dict[str, Any]]:
    """Give each of some lines a colour, and dashes once those run out. Skip those used in `ax`."""
    cycle = _users("axes.prop_cycle")
    cycled = [{"color": colour} for colour in _COLOURS] if cycle is None else list(cycle)
    used = 0 if ax is None else sum(not line.get_label().startswith("_") for line in ax.lines)
    turns = (divmod(k, len(cycled)) for k in range(used, used + count))
    plain = {"color": _users("lines.color") or "k"}
    return [plain | {"linestyle": DASHES[turn % len(DASHES)]} | cycled[k] for turn, k in turns]


def colour(k: int = 0) -> Any:
    """Give the first colour, or another."""
    return styles(k + 1)[k]["color"]


def literal(label: Any, most: int = 60) -> str:
    """Keep a label from being read as mathematics, or hidden for its leading underscore."""
    text = str(label)
    text = text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    if text.startswith("_"):
        text = " " + text
    return text.replace("$", r"\$")


def literals(labels: Collection[Any], most: int) -> list[str]:
    """Give `literal` labels, shortened only if that leaves them distinct."""
    whole = [literal(label, 200) for label in labels]
    short = [literal(label, most) for label in labels]
    return short if len(set(short)) == len(set(whole)) else whole


def is_beside(labels: Sequence[str]) -> bool:
    """Say whether a legend of these labels is too large to stand among the curves."""
    return len(labels) > FEW or len(labels) * max(map(len, labels), default=0) > 100


def legend(ax: Axes, handles: list[Any], labels: list[str], title: str = "") -> None:
    """Draw a legend where it hides least. A large one stands beside the plot."""
    place = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "labelspacing": 0.25}
    style = {"frameon": _users("legend.frameon") or False, "alignment": "left"}
    style |= {"fontsize": _users("legend.fontsize") or "small"} | (
        place if is_beside(labels) else {}
    )
    ax.legend(handles, labels, title=literal(title, 44) or None, **style)


def finish(ax: Axes, x: str, y: str, has_legend: bool = False, title: str = "") -> Axes:
    """Label the axes."""
    ax.set(xlabel=literal(x, 80), ylabel=literal(y, 80))
    if has_legend:
        handles, labels = ax.get_legend_handles_labels()
        legend(ax, handles, labels, title)
    return ax


def log_scale(ax: Axes, which: str) -> None:
    """Put the "x" or the "y" axis on a log scale, with ticks in plain numbers."""
    from matplotlib import ticker

    getattr(ax, f"set_{which}scale")("log")
    axis = getattr(ax, f"{which}axis")
    low, high = sorted(axis.get_view_interval())
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif high < 500 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
