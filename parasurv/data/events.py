"""Read an event column."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers, plain
from parasurv.data.text import typed
from parasurv.runtime.errors import InputError, at_rows, listed
from parasurv.runtime.types import Array

_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "0": 0.0, "1": 1.0, "2": 2.0}
_FAILED = re.compile(
    r"dead|died|death|deceased|event|fail(ed|ure)?|cancel+ed|churn(ed)?|relapsed?|recurred"
    r"|default(ed)?|terminated|arrested"
)
_AFFIRMED = re.compile(r"y|t|yes|true|ja|oui|s[ií]")
_NO_EVENT = re.compile(r"cens|alive|activ|surviv|living|current|retain|stay|free", re.IGNORECASE)


def event_codes(column: pd.Series) -> Array:
    """Give numbers, with NaN for what is missing and -1 for what cannot be read."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = plain(column)
    if column.dtype.kind in "fib":
        return as_numbers(column, "")
    positions, words = pd.factorize(column)
    codes = [_WORDS.get(str(word).strip().lower().removesuffix(".0"), -1.0) for word in words]
    return np.array([*codes, np.nan])[positions]


def declared_codes(categories: Iterable[object] | None) -> set[int]:
    """Give the whole numbers among a column's categories, which count though no row has them."""
    texts = (
        str(category).removesuffix(".0") for category in (() if categories is None else categories)
    )
    return {int(text) for text in texts if text.isdecimal()}


def codes_of_column(column: pd.Series) -> set[int]:
    """Say which of 0, 1 and 2 a column has. A category 0 counts, since 1 is then no censoring."""
    return codes_seen(event_codes(column)) | declared_codes(
        getattr(column.dtype, "categories", None)
    ) & {0}


def codes_seen(codes: Array) -> set[int]:
    """Say which of 0, 1 and 2 occur."""
    return {code for code in (0, 1, 2) if (codes == code).any()}


def is_one_two(seen: set[int]) -> bool:
    """Recognise R's coding, in which 1 is censored and 2 is an event."""
    return 2 in seen and 0 not in seen


def read_events(column: pd.Series, name: str, one_two: bool | None) -> tuple[Array, bool]:
    """Give 0, 1 or NaN for each row, and whether 1/2 was read. None lets the column decide."""
    codes = event_codes(column)
    one_two = is_one_two(codes_of_column(column)) if one_two is None else one_two
    events = codes - one_two
    faulty = ~((events == 0) | (events == 1) | np.isnan(events))
    if faulty.any():
        values = sorted(column.dropna().unique().tolist(), key=str)
        if not one_two and codes_seen(codes) == {1, 2} and (codes != -1).all():
            values.insert(0, 0)  # It is in rows that were left out, or among the categories.
        raise InputError(
            f"The event column {name!r} has the values {listed(values, 8)}; see "
            f"{at_rows(faulty, column.index)}. Events must be 0/1, true/false, yes/no, or 1/2 with "
            "2 the event. Say which value is the event, as in Surv(time, "
            f"{name if '(' in name else typed(name)} == {_likely_event(values, name)}), or which "
            "values mean no event, with censored=. CompetingRisks and FineGray take several "
            "causes, as in Surv(time, cause, censored=0)."
        )
    return events, one_two


def _likely_event(values: list[object], name: str) -> str:
    """Give the value that surely is no censoring, or else a blank: a wrong guess flips the fit."""
    words = [(str(value).strip().lower().removesuffix(".0"), value) for value in values]
    found = [value for word, value in words if _FAILED.fullmatch(word)]
    if not _NO_EVENT.search(name):
        found += [value for word, value in words if _AFFIRMED.fullmatch(word)]
        if not {"0", "-1"}.isdisjoint(word for word, _ in words):
            found += [value for code in "21" for word, value in words if word == code]
    return listed(found[:1]) or "..."
