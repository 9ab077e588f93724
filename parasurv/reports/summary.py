"""Tables of text that render to a terminal, HTML and LaTeX."""

import itertools
import textwrap
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from parasurv.reports.latex import latex
from parasurv.reports.table import escaped
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.state import ByAttributes, stored

_Grid = list[list[str]]
FEW_CLUSTERS = 20


def number(value: float, digits: int = 4) -> str:
    """Write a number with fixed decimals, unless that would hide it or make it long."""
    if value != 0 and np.isfinite(value) and not 10.0 ** (1 - digits) <= abs(value) < 1e6:
        return f"{value:.2e}"
    return f"{value:.{digits}f}"


def p_value(value: float) -> str:
    """Write a p-value."""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, in the singular or the plural."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def limit_names(alpha: float) -> tuple[str, str]:
    """Head the columns of an interval as statsmodels does."""
    return f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"


def freedom_note(df: float, n_clusters: int) -> str:
    """Say that the tests use Student's t, or that with so few clusters they should."""
    if df < np.inf:
        return f"Tests and intervals use Student's t with {counted(int(df), 'degree')} of freedom."
    if not 0 < n_clusters < FEW_CLUSTERS:
        return ""
    return (
        f"With only {n_clusters} clusters, the p-values are likely too small and the intervals too "
        "narrow. Consider use_t=True, with the jackknife."
    )


def _widths(grid: _Grid) -> list[int]:
    return [max(map(len, column)) for column in zip(*grid)]


def _least_width(grid: _Grid) -> int:
    return sum(width + 2 for width in _widths(grid))


def _fact_lines(grid: _Grid, total: int) -> list[str]:
    """Set two names and their values on each line. The values share the spare width."""
    left_name, left, right_name, right = widths = _widths(grid)
    spare = total - sum(widths) - 8
    left += spare // 2
    right += spare - spare // 2
    return [
        f"{a:<{left_name}}  {b:>{left}}    {c:<{right_name}}  {d:>{right}}" for a, b, c, d in grid
    ]


def _table_lines(grid: _Grid, total: int) -> list[str]:
    """Set the rows' labels flush left, and the other columns flush right."""
    widths = _widths(grid)
    gap = min((total - sum(widths)) // max(len(widths) - 1, 1), 8)
    lines = []
    for label, *cells in grid:
        rest = "".join(cell.rjust(width + gap) for cell, width in zip(cells, widths[1:]))
        lines.append(label.ljust(total - len(rest)) + rest)
    return lines


@stored("Summary")
class Summary(ByAttributes, summary2.Summary):
    """A title, some facts, a table and notes.

    Attributes
    ----------
    tables : list of DataFrame
        The facts and the main table, as text.
    """

    _sections: frozenset[str] = frozenset()
    """The labels of the rows that have a rule above them."""

    def __init__(
        self,
        title: str,
        facts: dict[str, str],
        table: pd.DataFrame,
        notes: list[str],
        sections: Iterable[str] = (),
    ) -> None:
        super().__init__()
        half = (len(facts) + 1) // 2
        cells = [(f"{name}:", value) for name, value in facts.items()]
        pairs = itertools.zip_longest(cells[:half], cells[half:], fillvalue=("", ""))
        self.title, self._sections = title, frozenset(sections)
        self.extra_txt = [note for note in notes if note]
        self.tables = [pd.DataFrame([left + right for left, right in pairs]), table]

    def _refuse_table(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse: a summary has just its two tables."""
        raise UnsupportedError(
            "A summary cannot take more tables. Use add_text for a note, or put its tables into "
            "a new statsmodels.iolib.summary2.Summary."
        )

    add_array = add_base = add_df = add_dict = _refuse_table

    def _grids(self) -> tuple[_Grid, _Grid]:
        facts, table = self.tables
        body = [[str(label), *row] for label, row in zip(table.index, table.to_numpy().tolist())]
        return facts.to_numpy().tolist(), [[table.index.name or "", *table.columns], *body]

    def _ruled(self, rows: list[str], rule: str) -> list[str]:
        """Put a rule above each of the table's rows that opens a section."""
        opens = [k > 0 and label in self._sections for k, label in enumerate(self.tables[1].index)]
        return [line for row, is_first in zip(rows, opens) for line in [rule] * is_first + [row]]

    def as_text(self) -> str:
        """Give the summary as plain text."""
        fact_cells, table_cells = self._grids()
        total = max(78, _least_width(fact_cells), _least_width(table_cells))
        facts = _fact_lines(fact_cells, total)
        head, *body = _table_lines(table_cells, total)
        notes = [line for note in self.extra_txt for line in textwrap.wrap(note, total)]
        thick, thin = "=" * total, "-" * total
        body = self._ruled(body, thin)
        lines = [self.title.center(total), thick, *facts, thin, head, thin, *body, thick, *notes]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Give the summary as HTML."""

        def row(cells: list[str], tags: list[str]) -> str:
            inner = "".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell, tag in zip(cells, tags))
            return f"<tr>{inner}</tr>"

        facts, (head, *body) = self._grids()
        rows = [row(cells, ["th"] + ["td"] * len(cells)) for cells in body]
        return "\n".join(
            [
                f'<table class="simpletable">\n<caption>{escaped(self.title)}</caption>',
                *(row(cells, ["th", "td"] * 2) for cells in facts),
                '</table>\n<table class="simpletable">',
                row(head, ["th"] * len(head)),
                *self._ruled(rows, '<tbody style="border-top: 1px solid">'),
                "</table>",
                *(f"<p>{escaped(note)}</p>" for note in self.extra_txt),
            ]
        )

    def as_latex(self, label: str = "") -> str:
        """Give the summary as a LaTeX table, which needs no package.

        A character that pdfLaTeX has no glyph for, such as a Chinese one, shows as its code there.

        Parameters
        ----------
        label : str
            The table's label, for references to it.

        Returns
        -------
        str
        """
        facts, (head, *body) = (
            [" & ".join(map(latex, row)) + r" \\" for row in grid] for grid in self._grids()
        )
        return "\n".join(
            [
                r"\begin{table}",
                rf"\caption{{{latex(self.title)}}}" + (rf"\label{{{label}}}" if label else ""),
                r"\begin{center}",
                *(r"\begin{tabular}{lrlr}", r"\hline", *facts, r"\hline", r"\end{tabular}"),
                r"\par\medskip",
                rf"\begin{{tabular}}{{l{'r' * len(self.tables[1].columns)}}}",
                *(
                    r"\hline",
                    head,
                    r"\hline",
                    *self._ruled(body, r"\hline"),
                    r"\hline",
                    r"\end{tabular}",
                ),
                r"\end{center}",
                *(rf"{{\footnotesize {latex(note)}\par}}" for note in self.extra_txt),
                r"\end{table}",
            ]
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Leave notebooks to the HTML; they cannot render a LaTeX table."""
