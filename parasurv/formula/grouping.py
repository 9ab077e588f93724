"""R's functions that make or read factors, and remember the training rows' levels."""

import functools
import itertools

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers, plain
from parasurv.data.exact import exact_number
from parasurv.data.levels import Seen, level_key, ordered_levels
from parasurv.formula.operators import (
    Categories,
    Value,
    adopted,
    label_text,
    positions_among,
    unwrapped,
)
from parasurv.formula.transforms import Each, State, Transform, extremes, vector
from parasurv.runtime.errors import check_count, listed
from parasurv.runtime.types import Array


def _column(x: Value) -> pd.Series:
    return pd.Series(unwrapped(x))


def _seen(x: Value) -> Seen:
    seen = Seen.of(_column(x).dropna())
    given = getattr(adopted(x), "levels", None)
    return seen if given is None else Seen(seen.present, list(given))


def _coded(codes: Array, labels: Value, ordered: bool = False) -> pd.Series:
    """Give a factor. Equal labels merge, and the code -1 is a missing value."""
    merged, distinct = pd.factorize(pd.Series(list(labels), dtype=object))
    levels = pd.Index(distinct, dtype=object)
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], levels, ordered))


def _keys(labels: Value) -> list[Value]:
    return [level_key(exact_number(label)) for label in labels]


def _places(x: Value, levels: list[Value]) -> Array:
    """Find values among the levels that were learned, and refuse a new one."""
    column = _column(x)
    places = positions_among(column, levels)
    if (unseen := (places < 0) & column.notna()).any():
        raise ValueError(
            f"it has {listed(column[unseen].unique())}, which the model has not seen. Its levels "
            f"are {listed(levels, 8)}. Recode or drop those rows"
        )
    return places


def _learn_factor(
    each: Each, levels: Value = None, labels: Value = None, ordered: bool = False
) -> State:
    known = _keys(ordered_levels(each(_seen)) if levels is None else levels)
    if labels is not None and len(labels) != len(known):
        raise ValueError(f"it needs a label for each of {listed(known, 8)}")
    return {"levels": known, "labels": known if labels is None else _keys(labels)}


def _factor(
    state: State, x: Value, levels: Value = None, labels: Value = None, ordered: bool = False
) -> pd.Series:
    find = _places if levels is None else positions_among  # What `levels` leaves out is missing.
    return _coded(find(_column(x), state["levels"]), state["labels"], ordered)


def _learn_relevel(each: Each, ref: Value) -> State:
    seen = each(_seen)
    levels = _keys(ordered_levels(seen))
    if isinstance(ref, str | bool):
        at = positions_among([ref], levels)[0]
    else:  # R counts the levels from 1, the unused ones too, even where they are numbers.
        is_bare = all(each(lambda x: isinstance(x, pd.Series)))
        counted = _keys(seen[0].declared) if is_bare and seen[0].declared else levels
        is_place = ref in range(1, len(counted) + 1)
        at = positions_among([counted[int(ref) - 1]], levels)[0] if is_place else -1
    if at < 0:
        raise ValueError(
            f"ref must be a level in quotes, or a position from 1. The levels are "
            f"{listed(map(label_text, levels), 8)}"
        )
    return {"levels": [levels[at], *levels[:at], *levels[at + 1 :]]}


def _relevel(state: State, x: Value, ref: Value) -> pd.Series:
    return _coded(_places(x, state["levels"]), state["levels"])


def _learn_numeric(each: Each) -> State:
    def look(x: Value) -> tuple[Seen | None, bool, bool]:
        is_made = isinstance(adopted(x), Categories)
        if is_made or isinstance(_column(x).dtype, pd.CategoricalDtype):
            return _seen(x), is_made, True
        return None, False, _numeric({"levels": None}, x).notna().any()

    seen, is_made, has_numbers = zip(*each(look))
    if not any(has_numbers):
        raise ValueError("its text holds no number. For the levels' codes, put factor() inside it")
    if seen[0] is None:
        return {"levels": None}
    is_declared = not is_made[0] and all(survey.declared == seen[0].declared for survey in seen)
    return {"levels": _keys(seen[0].declared if is_declared else ordered_levels(list(seen)))}


def _numeric(state: State, x: Value) -> pd.Series:
    """Give a factor's codes from 1, the number in a text, or a date's days since 1970."""
    column = _column(x)
    if state["levels"] is not None:
        return pd.Series(_places(column, state["levels"]) + 1, column.index).where(column.notna())
    column = plain(column)
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    elif column.dtype.kind == "O":
        column = pd.to_numeric(column.astype(str).str.strip(), errors="coerce")
    return pd.Series(as_numbers(column, "its input"), column.index)


def _learn_cut(
    each: Each,
    breaks: Value,
    labels: Value = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> State:
    edges = np.sort(vector(breaks))
    if len(edges) == 1:  # Equal pieces, whose outer ends move out by a thousandth of the range.
        low, high = extremes(each)
        margin = (high - low or abs(low) or 1.0) / 1000
        ends = (low, high) if low < high else (low - margin, high + margin)
        edges = np.linspace(*ends, check_count("The number of pieces", int(edges[0]), 2) + 1)
        edges[[0, -1]] = low - margin, high + margin
    if not (np.diff(edges) > 0).all():
        raise ValueError(f"its breaks must differ, but are {listed(edges, 8)}")
    if labels is None:
        labels = _interval_labels(edges, include_lowest, right, dig_lab)
    elif labels is not False and len(labels := _keys(labels)) != len(edges) - 1:
        raise ValueError(f"it needs a label for each of its {len(edges) - 1} pieces")
    options = {"closed": include_lowest, "right": right, "ordered": ordered_result}
    return {"edges": edges, "labels": labels} | options


def _interval_labels(edges: Array, closed: bool, right: bool, least_digits: int) -> list[str]:
    for digits in range(least_digits, max(least_digits, 17) + 1):
        ends = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if closed:
        at = 0 if right else -1
        labels[at] = f"[{labels[at][1:-1]}]"
    return labels


def _cut(state: State, x: Value, *options: Value, **keywords: Value) -> pd.Series:
    edges, values, right = state["edges"], vector(x), state["right"]
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if state["closed"]:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if state["labels"] is False:
        return pd.Series(codes + 1).where(codes >= 0)
    return _coded(codes, state["labels"], state["ordered"])


def _cells(columns: list[Value]) -> tuple[Array, list[tuple[str, ...]]]:
    """Give each row's combination of values, or -1, and the text of each combination."""
    codes, distinct = zip(*(pd.factorize(_column(x)) for x in columns))
    table = np.column_stack(codes)
    known = (table >= 0).all(axis=1)
    cells, inverse = np.unique(table[known], axis=0, return_inverse=True)
    places = np.full(len(table), -1)
    places[known] = inverse.ravel()
    texts = [list(map(_label, values)) for values in distinct]
    return places, [
        tuple(spellings[code] for spellings, code in zip(texts, cell)) for cell in cells
    ]


def _label(value: object) -> str:
    return str(value) if isinstance(value, bool | np.bool_) else label_text(value)


def _learn_interaction(
    each: Each, drop: bool = False, sep: str = ".", lex_order: bool = False
) -> State:
    parts = each(lambda columns: (list(map(_seen, columns)), _cells(columns)[1]))
    ranks = [
        {_label(level): rank for rank, level in enumerate(ordered_levels(list(seen)))}
        for seen in zip(*(part[0] for part in parts))
    ]

    def order(cell: tuple[str, ...]) -> list[int]:
        return [rank_of[text] for rank_of, text in zip(ranks, cell)][:: 1 if lex_order else -1]

    labels = list(map(sep.join, sorted({cell for _, cells in parts for cell in cells}, key=order)))
    if len(set(labels)) < len(labels):
        raise ValueError(f"two combinations read alike when joined by {sep!r}. Give another sep=")
    return {"labels": labels, "sep": sep}


def _interaction(state: State, columns: list[Value], **keywords: Value) -> pd.Series:
    places, cells = _cells(columns)
    # A new combination keeps a label, under which it is refused like any new level.
    labels = [*state["labels"], *map(state["sep"].join, cells)]
    return _coded(np.where(places < 0, -1, places + len(state["labels"])), labels)


factor = Transform(_learn_factor, _factor, "labels")
relevel = Transform(_learn_relevel, _relevel, "labels")
as_numeric = Transform(_learn_numeric, _numeric, "labels")
as_integer = Transform(_learn_numeric, lambda state, x: np.trunc(_numeric(state, x)), "labels")
cut = Transform(_learn_cut, _cut)
interaction = Transform(_learn_interaction, _interaction, "columns")
strata = Transform(
    functools.partial(_learn_interaction, sep=", ", lex_order=True), _interaction, "columns"
)
