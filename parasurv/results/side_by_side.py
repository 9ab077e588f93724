"""Set fits side by side."""

import numbers
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from parasurv.reports.columns import Column
from parasurv.reports.layout import BELOW, Style, UserText, side_by_side
from parasurv.reports.table import Table
from parasurv.runtime.errors import InputError, check_choice, check_count

_USUAL_STARS = (0.05, 0.01, 0.001)


def summary_table(
    results: object,
    *,
    names: Sequence[str] | None = None,
    ratios: bool = False,
    below: str | None = "se",
    stars: bool | Sequence[float] = True,
    keep: Sequence[str] | None = None,
    drop: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    rows: Mapping[str, Sequence[object]] | None = None,
    notes: str | Sequence[str] | None = None,
    escape: bool = True,
    digits: int = 3,
    alpha: float = 0.05,
) -> Table:
    """Set fits side by side, aligned by name, as Stata's ``esttab`` does.

    Parameters
    ----------
    results : list or dict
        Fits of any kind, or marginal effects; a dict gives their names. A cross-validation stands
        for its best fit, and the result of `compare` for all of its own.
    names : list of str, optional
        The columns' headings. The default is (1), (2), ...
    ratios : bool
        Show hazard, time or subhazard ratios, where a fit has them. The foot says which.
    below : {"se", "ci", "z", "p", None}
        What stands below each estimate.
    stars : bool or sequence of float
        Mark p-values below 0.05, 0.01 and 0.001, or below other levels, such as (0.1, 0.05, 0.01).
    keep : list of str, optional
        The parameters or terms to show, in this order.
    drop : list of str, optional
        The parameters or terms to leave out.
    labels : dict, optional
        Other names for some parameters.
    rows : dict, optional
        Further rows at the top of the foot, with a value for each column, such as
        ``{"Region effects": ["no", "yes"]}``. True and False are written as yes and no.
    notes : str or list of str, optional
        Further notes, after the table's own.
    escape : bool
        With False, ``as_latex`` takes `names`, `labels`, `rows` and `notes` for LaTeX, and leaves
        them as they are. All other text is still escaped.
    digits : int
        The number of decimals.
    alpha : float
        The intervals have the level 1 - alpha.

    Returns
    -------
    Table
        It has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_frame()``.
    """
    check_choice("below", below, BELOW)
    check_choice("ratios", ratios, (True, False))
    check_choice("escape", escape, (True, False))
    results = getattr(results, "results", results)
    if isinstance(results, Mapping):
        names = list(results) if names is None else names
        results = list(results.values())
    fits = list(results) if isinstance(results, list | tuple) else [results]
    names = [f"({k})" for k in range(1, len(fits) + 1)] if names is None else names
    if not fits or isinstance(names, str) or len(names) != len(fits):
        raise InputError(
            f"There are {len(fits)} results. Give at least one, and one name for each."
        )
    style = Style(ratios, below, _levels(stars), check_count("digits", digits, 0), alpha)
    columns = [_column_of(fit, alpha) for fit in fits]
    further = _further_rows({} if rows is None else rows, len(fits), style)
    text = UserText(list(map(str, names)), labels or {}, further, _notes(notes), escape)
    return side_by_side(columns, style, text, keep, drop)


def _items(values: object) -> list[object] | None:
    """Give the items of a list or the like, and None for anything else, such as a text."""
    if isinstance(values, str | Mapping | set) or not isinstance(values, Iterable):
        return None
    return list(values) if getattr(values, "ndim", 1) else None


def _levels(stars: object) -> tuple[float, ...]:
    """Read `stars` as the levels of one star, two, and so on."""
    if isinstance(stars, bool):
        return _USUAL_STARS if stars else ()
    if (given := _items(stars)) is not None:
        levels = {float(p) for p in given if isinstance(p, numbers.Real) and 0 < float(p) < 1}
        if len(levels) == len(given):
            return tuple(sorted(levels, reverse=True))
    raise InputError(
        "stars must be True, False, or distinct levels between 0 and 1, such as "
        f"(0.1, 0.05, 0.01), not {stars!r}."
    )


def _further_rows(rows: object, n_columns: int, style: Style) -> dict[str, list[str]]:
    if not isinstance(rows, Mapping):
        raise InputError("rows must be a dict, such as {'Region effects': ['no', 'yes']}.")
    written = {}
    for label, row in rows.items():
        if (values := _items(row)) is None or len(values) != n_columns:
            raise InputError(
                f"rows[{label!r}] must be a list with a value for each of the {n_columns} "
                f"columns, not {row!r}. Use None for an empty cell."
            )
        written[str(label)] = [_written(value, style) for value in values]
    return written


def _written(value: object, style: Style) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return style.number(float(value))
    return "" if value is None or value is pd.NA else str(value)


def _notes(notes: object) -> list[str]:
    given = [] if notes is None else [notes] if isinstance(notes, str) else _items(notes)
    if given is None:
        raise InputError(f"notes must be a text or a list of texts, not {notes!r}.")
    return list(map(str, given))


def _column_of(given: object, alpha: float) -> Column:
    fit = getattr(given, "best", given)
    if not hasattr(fit, "_column"):
        raise InputError(
            f"summary_table takes fits and marginal effects, not a {type(given).__name__}. Call "
            "fit() on a model, or pick one fit of a path, as with path.select('bic')."
        )
    return fit._column(alpha)
