"""The numbers at risk under a plot. This needs matplotlib, so it is imported on use."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.transforms import Bbox

from parasurv.reports.plots.canvas import Axes
from parasurv.runtime.types import Array


class NumbersAtRisk(Artist):
    """Keeps rows of text under the ticks, which may change until they are drawn.

    Under each heading of `numbers` stands a row for each curve.
    """

    zorder = -np.inf

    def __init__(
        self,
        ax: Axes,
        numbers: Mapping[str, Callable[[Array], Array]],
        names: list[str],
        colours: list[Any],
    ) -> None:
        super().__init__()
        self.numbers, self.names, self.colours = numbers, names, colours
        self.texts: list[Any] = []
        self.set_clip_on(False)
        ax.add_artist(self)
        self._write()

    def get_tightbbox(self, renderer: Any = None) -> Bbox:
        """Ask the layout for room by the present ticks; older ones may lie far outside the axes."""
        self._write()
        return Bbox.union([text.get_window_extent(renderer) for text in self.texts])

    def draw(self, renderer: Any) -> None:
        """Write the text afresh. The axes have listed the old already, so draw it here."""
        self._write()
        for text in self.texts:
            text.draw(renderer)

    def _write(self) -> None:
        ax: Axes = self.axes
        for old in self.texts:
            old.set_visible(False)
            if old in ax.texts:  # In a deep copy, `old.remove()` would go to the original figure.
                ax._children.remove(old)
        low, high = sorted(ax.get_xlim())
        ticks = np.sort([float(tick) for tick in ax.get_xticks() if max(low, 0) <= tick <= high])
        blocks = [
            [[f"{n:,.0f}" for n in row] for row in count(ticks)] for count in self.numbers.values()
        ]
        size = 0.9 * ax.xaxis.label.get_fontsize()
        # Long numbers get a smaller type, so that neighbours do not touch.
        ems = 0.64 * max((len(cell) for rows in blocks for row in rows for cell in row), default=1)
        points = ax.get_xaxis_transform().transform(np.c_[ticks, ticks])[:, 0] * 72 / ax.figure.dpi
        small = min(size, np.abs(np.diff(points)).min(initial=np.inf) / (ems + 0.5))

        def put(text: str, x: float | None, row: float, shift: float = 0.0, **style: Any) -> Any:
            place = {"xy": (x or 0.0, 0), "xytext": (shift, -size * (4.4 + 1.45 * row))}
            frame = "axes fraction" if x is None else ("data", "axes fraction")
            style = {"fontsize": size, "va": "center", "annotation_clip": False} | style
            style["in_layout"] = False
            return ax.annotate(text, xycoords=frame, textcoords="offset points", **place, **style)

        edge = -size * ems / 2
        self.texts = []
        for k, (heading, cells) in enumerate(zip(self.numbers, blocks)):
            top = k * (len(cells) + 1.3)
            self.texts.append(put(heading, None, top, edge, fontweight="bold"))
            for row, (name, colour, counts) in enumerate(zip(self.names, self.colours, cells), 1):
                self.texts += [
                    put(name, None, top + row, edge - size, ha="right", color=colour),
                    *(
                        put(n, x, top + row, ha="center", fontsize=small)
                        for n, x in zip(counts, ticks)
                    ),
                ]
