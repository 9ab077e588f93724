"""Set fits side by side."""

from collections.abc import Mapping, Sequence

from parasurv.reports.columns import Column
from parasurv.reports.layout import BELOW, Style, side_by_side
from parasurv.reports.table import Table
from parasurv.runtime.errors import InputError, check_choice, check_count


def summary_table(
    results: object,
    *,
    names: Sequence[str] | None = None,
    ratios: bool = False,
    below: str | None = "se",
    stars: bool = True,
    keep: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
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
    stars : bool
        Mark p-values below 0.05, 0.01 and 0.001.
    keep : list of str, optional
        The parameters or terms to show, in this order.
    labels : dict, optional
        Other names for some parameters.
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
    check_choice("stars", stars, (True, False))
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
    style = Style(ratios, below, stars, check_count("digits", digits, 0), alpha)
    columns = [_column_of(fit, alpha) for fit in fits]
    return side_by_side(columns, list(map(str, names)), style, keep, labels or {})


def _column_of(given: object, alpha: float) -> Column:
    fit = getattr(given, "best", given)
    if not hasattr(fit, "_column"):
        raise InputError(
            f"summary_table takes fits and marginal effects, not a {type(given).__name__}. Call "
            "fit() on a model, or pick one fit of a path, as with path.select('bic')."
        )
    return fit._column(alpha)
