"""Read a column that says how each spell ended: by one of several causes, or not at all."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from parasurv.data.events import event_codes
from parasurv.data.exact import exact, exact_number
from parasurv.data.foreign import converted
from parasurv.data.levels import Seen, level_codes, level_key, merge_levels
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

Label = str | int | float

Expected = Literal["one", "several", "either"]
"""How many causes a reader takes. For "several", `censored` has a default; for "either" it has
one where the column is in none of the ordinary codings."""


def censored_labels(censored: object) -> list[Label]:
    """Read the argument `censored`: a value, or a list of them."""
    values = converted(censored)
    given = list(values) if pd.api.types.is_list_like(values) else [values]
    if not given or not all(map(pd.api.types.is_scalar, given)):
        raise InputError(
            f"censored must be the value that means no event, or a list of them, not {censored!r}."
        )
    if any(map(pd.isna, given)):
        raise InputError(
            "censored cannot be a missing value, which marks a row whose outcome is unknown. Give "
            "those rows a label first, as with fillna('none'), and pass that."
        )
    return [level_key(exact_number(value)) for value in given]


@dataclass(frozen=True)
class Tally:
    """The values of a cause column in one partition, and how many rows have each."""

    seen: Seen
    counts: list[int]

    @classmethod
    def of(cls, column: pd.Series) -> "Tally":
        """Count a column's values."""
        places, values = pd.factorize(exact(column.dropna()))
        return cls(Seen.of(pd.Series(values)), np.bincount(places).tolist())


@stored("Causes")
@dataclass(frozen=True)
class Causes:
    """The values of the column `name`. Code 0 is for the `censored` ones, and k for `labels[k-1]`.

    `absent` lists the values that were said to mean no event, but that the column does not know.
    """

    name: str
    labels: list[Label]
    censored: list[Label]
    absent: list[Label]

    @classmethod
    def learn(cls, name: str, tallies: list[Tally], censored: list[Label] | None) -> "Causes":
        """Part the values that occur. `censored` defaults to the first category, or else to 0."""
        levels = merge_levels([tally.seen for tally in tallies], name)
        declared = tallies[0].seen.declared or []
        if any(tally.seen.declared != declared for tally in tallies):
            declared = []
        if censored is None:
            censored = [level_key(declared[0])] if declared else _zero(name, levels)
        wanted = set(map(_spelling, censored))
        known = set(map(_spelling, [*levels, *declared]))
        return cls(
            name,
            labels=[_whole(level) for level in levels if _spelling(level) not in wanted],
            censored=[_whole(level) for level in levels if _spelling(level) in wanted],
            absent=[label for label in censored if _spelling(label) not in known],
        )

    def codes(self, column: pd.Series) -> Array:
        """Give each row's code, or NaN where it is missing."""
        known = column.notna().to_numpy()
        present = exact(column if known.all() else column[known])
        places = level_codes(present, self.censored + self.labels, self.name, present.index)
        codes = np.full(len(column), np.nan)
        codes[known] = np.maximum(places + 1 - len(self.censored), 0)
        return codes

    def counts(self, tallies: list[Tally]) -> list[int]:
        """Count the rows of each cause."""
        total: Counter[object] = Counter()
        for tally in tallies:
            total.update(dict(zip(map(level_key, tally.seen.present), tally.counts)))
        return [total[label] for label in self.labels]

    def require_one(self, counts: Iterable[int]) -> None:
        """Refuse several causes, which an ordinary model would silently pool."""
        found = [(label, int(count)) for label, count in zip(self.labels, counts) if count]
        if len(found) < 2:
            return
        shown = [f"{label!r} ({count:,} row{'s' * (count > 1)})" for label, count in found[:8]]
        absent = f" No row has the censored value {listed(self.absent)}." if self.absent else ""
        raise InputError(
            f"{self.name!r} has {len(found):,} causes, where one kind of event is needed: "
            f"{', '.join(shown)}{', ...' * (len(found) > 8)}.{absent} For the hazard of one cause, "
            f"list the others in censored=, or write {self.name} == {found[0][0]!r} as the event."
        )


def is_ordinary(tallies: list[Tally]) -> bool:
    """Say whether a column's values are in one of the codings of a plain event column."""
    values = pd.Series([value for tally in tallies for value in tally.seen.present], dtype=object)
    codes = set(event_codes(values).tolist())
    return codes <= {0, 1} or codes <= {1, 2}


def _zero(name: str, levels: list[Label]) -> list[Label]:
    spellings = list(map(_spelling, levels))
    if "0" not in spellings and not all(text.isdigit() for text in spellings):
        raise InputError(
            f"The event column {name!r} has the values {listed(levels)}. Say which means no "
            f"event, as in Surv(time, {name}, censored={levels[0]!r})."
        )
    return [0]


def _whole(label: Label) -> Label:
    """Undo what a missing value does to a column of integers."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _spelling(label: object) -> str:
    """Spell 0, 0.0, False and the text "0" alike, since a file's reader chooses among them."""
    key = _whole(level_key(exact_number(label)))
    return str(int(key) if isinstance(key, bool) else key)
