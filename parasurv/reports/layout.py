"""Spell out several fits as the columns of one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parasurv.inference.normal import statistic_name
from parasurv.reports.columns import Column
from parasurv.reports.latex import latex
from parasurv.reports.table import Cell, Lines, Table
from parasurv.runtime.errors import InputError, listed, nearest

BELOW = {"se": "Standard errors", "ci": "intervals", "z": "z statistics", "p": "p-values", None: ""}


@dataclass(frozen=True)
class Style:
    """How the cells are written. `stars` has the levels of one star, two, and so on."""

    ratios: bool
    below: str | None
    stars: tuple[float, ...]
    digits: int
    alpha: float

    def number(self, value: float) -> str:
        """Write a number with `digits` decimals, or in powers of ten if those would hide it."""
        is_hidden = value and abs(value) < 0.5 * 10.0**-self.digits
        if np.isfinite(value) and (is_hidden or abs(value) >= 1e7):
            return f"{value:.1e}"
        return "" if np.isnan(value) else f"{value:.{self.digits}f}"

    def cells(self, column: Column, name: str) -> tuple[Cell, Cell]:
        """Give a parameter's estimate, and what stands below it."""
        if name not in column.frame.index:
            return Cell(""), Cell("")
        if name in column.omitted:
            return Cell("omitted"), Cell("")
        row = column.frame.loc[name]
        value, se, ends = row["coef"], row["se"], (row["ci_lower"], row["ci_upper"])
        if self.ratios and not np.isnan(row.get("ratio", np.nan)):
            value = row["ratio"]
            se = row["ratio"] * se
            ends = (row["ratio_lower"], row["ratio_upper"])
        if not column.errors:
            return Cell(f"{value:g}" if row["coef"] == 0 else self.number(value)), Cell("")
        below = {
            "se": f"({self.number(se)})",
            "ci": "[{}, {}]".format(*map(self.number, ends)),
            "z": f"({row['z']:.2f})",
            "p": f"({row['pvalue']:.{self.digits}f})",
            None: "",
        }
        if name in column.untested:
            below |= {"z": "", "p": ""}
        stars = name not in column.untested and sum(row["pvalue"] < level for level in self.stars)
        return Cell(self.number(value), int(stars)), Cell("" if np.isnan(se) else below[self.below])


@dataclass(frozen=True)
class UserText:
    """What the user wrote: the columns' `names`, parameters' `labels`, and more `rows` and `notes`.

    Without `escape`, all of it is LaTeX already.
    """

    names: list[str]
    labels: Mapping[str, str]
    rows: Mapping[str, list[str]]
    notes: list[str]
    escape: bool

    def sources(self, remarks: Mapping[str, list[str]]) -> tuple[tuple[str, str], ...]:
        """Pair the texts that are not to be escaped with their LaTeX. `remarks` name columns."""
        if self.escape:
            return ()
        # A bare number is left to the table, which gives it a proper minus sign.
        cells = [c for row in self.rows.values() for c in row if c.strip("-.0123456789")]
        own = [*self.names, *map(str, self.labels.values()), *self.rows, *cells, *self.notes]
        return (
            *zip(own, own),
            *((_remark(names, n), _remark(names, latex(n))) for n, names in remarks.items()),
        )


def side_by_side(
    columns: list[Column],
    style: Style,
    text: UserText,
    keep: Sequence[str] | None,
    drop: Sequence[str] | None,
) -> Table:
    """Align the columns by name, and add the foot and the notes."""
    shown, labels, body = _rows(columns, keep, drop), text.labels, []
    known = {name for column in columns for name in column.frame.index}
    if unknown := [name for name in labels if name not in known]:
        raise InputError(
            f"labels names {listed(unknown)}, which no fit has.{nearest(unknown[0], known)}"
        )
    for name in shown:
        above, below = zip(*(style.cells(column, name) for column in columns))
        body.append((str(labels.get(name, name)), list(above)))
        if any(cell.text for cell in below):
            body.append(("", list(below)))
    foot = [(label, [*map(Cell, cells)]) for label, cells in text.rows.items()]
    remarks = _remarks(columns, text.names)
    notes = _key(columns, style, shown) + [_remark(names, n) for n, names in remarks.items()]
    foot += _foot(columns, style)
    return Table(text.names, body, foot, notes + text.notes, text.sources(remarks))


def _rows(
    columns: list[Column], keep: Sequence[str] | None, drop: Sequence[str] | None
) -> list[str]:
    """List the covariates as they first appear, and then the other parameters; or else `keep`."""
    terms = {name: term for column in columns for name, term in column.terms.items()}
    names = list(dict.fromkeys(name for column in columns for name in column.frame.index))

    def named(option: str, given: Sequence[str]) -> list[str]:
        rows = []
        for wanted in [given] if isinstance(given, str) else given:
            if not (matching := [name for name in names if wanted in (name, terms.get(name))]):
                hint = nearest(wanted, names)
                raise InputError(f"{option} names {wanted!r}, which no fit has.{hint}")
            rows += matching
        return list(dict.fromkeys(rows))

    rows = (
        sorted(names, key=lambda name: name not in terms) if keep is None else named("keep", keep)
    )
    dropped = set() if drop is None else set(named("drop", drop))
    return [name for name in rows if name not in dropped]


def _foot(columns: list[Column], style: Style) -> Lines:
    def decimal(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.1f}"

    facts = {
        "Estimates": [
            (column.ratio if style.ratios else None) or column.kind for column in columns
        ],
        "Rows": [f"{column.n_rows:,}" if column.n_rows else "" for column in columns],
        "Subjects": [f"{column.n_subjects:,}" if column.n_subjects else "" for column in columns],
        "Events": [f"{column.n_events:,}" if column.n_events else "" for column in columns],
        "Clusters": [f"{column.n_clusters:,}" if column.n_clusters else "" for column in columns],
        "Log-likelihood": [decimal(column.llf) for column in columns],
        "AIC": [decimal(column.aic) for column in columns],
        "Errors": [column.errors or "none" for column in columns],
    }
    return [(name, [*map(Cell, texts)]) for name, texts in facts.items() if any(texts)]


def _key(columns: list[Column], style: Style, shown: list[str]) -> list[str]:
    """Say how the cells are to be read."""
    notes, has_errors = [], any(column.errors for column in columns)
    if style.below == "ci" and has_errors:
        notes.append(f"{100 - 100 * style.alpha:g}% intervals in brackets.")
    elif style.below and has_errors:
        scale = ", by the delta method for ratios" if style.ratios and style.below == "se" else ""
        what = BELOW[style.below]
        if style.below == "z":
            letters = dict.fromkeys(statistic_name(one.df) for one in columns if one.errors)
            what = f"{' or '.join(letters)} statistics"
        notes.append(f"{what} in parentheses{scale}.")
    if style.stars and has_errors:
        levels = (f"{'*' * k} p < {level:g}" for k, level in enumerate(style.stars, 1))
        notes.append(", ".join(levels) + ".")
    plain = [column.frame["ratio"].isna() for column in columns if style.ratios and column.ratio]
    if any(column.get(name, False) for column in plain for name in shown):
        notes.append("Intercepts and the other parameters of the distribution are not ratios.")
    return notes


def _remarks(columns: list[Column], names: list[str]) -> dict[str, list[str]]:
    """Give the notes on single columns, each with the names of those that it holds for."""
    is_mixed = len({column.criterion for column in columns} - {None}) > 1
    by_note: dict[str, list[str]] = {}
    for name, column in zip(names, columns):
        own_notes = list(column.notes)
        if is_mixed and column.criterion not in (None, "Log-likelihood"):
            own_notes.append(f"{column.criterion}, not comparable with the others.")
        for note in own_notes:
            by_note.setdefault(note, []).append(name)
    return by_note


def _remark(names: list[str], note: str) -> str:
    return f"{', '.join(names)}: {note}"
