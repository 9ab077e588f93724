"""A paper's table of several fits, as text, HTML, LaTeX or a frame."""

import html
import re
import textwrap
from typing import NamedTuple

import pandas as pd

from parasurv.reports.latex import latex
from parasurv.runtime.state import ByAttributes, stored

_CELL = 'style="text-align: {}; padding: 0 0.8em; white-space: nowrap; font-weight: normal"'
_NUMBERS = re.compile(r"[(\[]?(-?(inf|\d[\d.]*(e[-+]\d+)?)(, )?)+[)\]]?")
_HANGING = '<span style="position: absolute">{}</span>'  # Stars hang, so that digits line up.


@stored("Cell")
class Cell(NamedTuple):
    """A text, and the number of its stars."""

    text: str
    stars: int = 0

    def __str__(self) -> str:
        return self.text + "*" * self.stars


Lines = list[tuple[str, list[Cell]]]


def escaped(text: str) -> str:
    """Escape a text for HTML. Notebooks would also read a pair of dollars as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def _in_latex(cell: Cell) -> str:
    text = cell.text
    if _NUMBERS.fullmatch(text):  # Any other text is the user's, and stays as it is.
        text = re.sub(r"(?<!e)-", "−", text).replace("inf", "∞")
    text = latex(text)
    return text + (rf"\rlap{{$^{{{'*' * cell.stars}}}$}}" if cell.stars else "")


@stored("Table")
class Table(ByAttributes):
    """Fits side by side, as `summary_table` returns them. It prints, and renders in a notebook."""

    _sources: tuple[tuple[str, str], ...] = ()
    """The texts that are not to be escaped, each with its LaTeX."""

    def __init__(
        self,
        names: list[str],
        body: Lines,
        foot: Lines,
        notes: list[str],
        sources: tuple[tuple[str, str], ...] = (),
    ) -> None:
        self._names, self._body, self._foot, self._notes = names, body, foot, notes
        self._sources = sources

    def as_frame(self) -> pd.DataFrame:
        """Give the cells as text, without the notes. A row below an estimate has an empty label."""
        rows = self._body + self._foot
        cells = [[*map(str, cells)] for _, cells in rows]
        return pd.DataFrame(cells, [label for label, _ in rows], self._names, dtype=object)

    def as_text(self) -> str:
        """Give the table as plain text."""
        margin = max((cell.stars for _, cells in self._body for cell in cells), default=0)

        def spelled(cell: Cell, has_point: bool) -> str:  # So that the decimal points line up.
            hanging = cell.stars + (has_point and cell.text.endswith((")", "]")))
            return str(cell) + " " * (max(margin, 1) - hanging)

        parts = [[("", [*map(Cell, self._names)])], self._body, self._foot]
        grids = [
            [
                [label, *(spelled(cell, part is self._body) for cell in cells)]
                for label, cells in part
            ]
            for part in parts
        ]
        first, *widths = (
            max(map(len, column)) for column in zip(*(row for grid in grids for row in grid))
        )
        total, lines = first + sum(widths) + 2 * len(widths), []
        for grid, rule in zip(grids, "=--"):
            lines.append(rule * total)
            for label, *cells in grid:
                lines.append(
                    label.ljust(first) + "".join(c.rjust(w + 2) for c, w in zip(cells, widths))
                )
        notes = [line for note in self._notes for line in textwrap.wrap(note, max(total, 60))]
        return "\n".join(line.rstrip() for line in [*lines, "=" * total, *notes])

    def as_html(self) -> str:
        """Give the table as HTML."""

        def row(label: str, cells: list[Cell], tag: str) -> str:
            texts = (
                escaped(c.text) + _HANGING.format("*" * c.stars) * bool(c.stars) for c in cells
            )
            inner = "".join(f"<{tag} {_CELL.format('center')}>{text}</{tag}>" for text in texts)
            return f"<tr><th {_CELL.format('left')}>{escaped(label)}</th>{inner}</tr>"

        lines = ['<table style="border-collapse: collapse; border-block: 2px solid">']
        lines += ["<thead>", row("", [*map(Cell, self._names)], "th"), "</thead>"]
        for part in (self._body, self._foot):
            lines += [
                '<tbody style="border-top: 1px solid">',
                *(row(*cell, "td") for cell in part),
                "</tbody>",
            ]
        notes = "<br>".join(map(escaped, self._notes))
        return "\n".join([*lines, "</table>", f'<p style="font-size: smaller">{notes}</p>'])

    def as_latex(self, label: str = "", *, caption: str = "") -> str:
        """Give the table in LaTeX. It needs the package booktabs.

        Parameters
        ----------
        label : str
            The table's label, for references to it.
        caption : str
            Its caption, as plain text.

        Returns
        -------
        str
        """
        sources = dict(self._sources)

        def text(given: str) -> str:
            return sources.get(given, latex(given))

        def cell(given: Cell) -> str:
            return sources.get(str(given), _in_latex(given))

        head = [" & ".join(["", *map(text, self._names)]) + r" \\"]
        body, foot = (
            [" & ".join([text(name), *map(cell, cells)]) + r" \\" for name, cells in part]
            for part in (self._body, self._foot)
        )
        title = rf"\caption{{{latex(caption)}}}" if caption or label else ""
        lines = [
            r"\begin{table}",
            r"\centering",
            title + (rf"\label{{{label}}}" if label else "") + (r"\smallskip" if title else ""),
            rf"\begin{{tabular}}{{l{'c' * len(self._names)}}}",
            *(r"\toprule", *head, r"\midrule", *body, r"\midrule", *foot, r"\bottomrule"),
            r"\end{tabular}",
            r"\par\smallskip",
            *(rf"{{\footnotesize {text(note)}\par}}" for note in self._notes),
            r"\end{table}",
        ]
        return "\n".join(filter(None, lines))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
