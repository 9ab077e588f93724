"""Read a column that says how each spell ended: by one of several causes, or not at all."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from parasurv.data.events import declared_codes, event_codes
from parasurv.data.exact import exact, exact_number, whole_label
from parasurv.data.foreign import converted
from parasurv.data.levels import Seen, level_codes, level_key, merge_levels
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

Label = str | int | float

Expected = Literal["one", "several", "either"]
"""How many causes a reader takes. For "several", `censored` has a default; for "either" it has
one where the column is in none of the ordinary codings."""

_SEVERAL = (
    "For all causes and their probabilities, use CompetingRisks or FineGray; a score takes cause=."
)
_CENSORED_WORDS = {"0", "false", "no", "none", "no event", "censor", "censored", "alive", "active"}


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

    `absent` lists the values that were said to mean no event, but that the column does not know,
    and `unused` the categories that would be causes if any row had them. `is_guessed` says that
    the censored value is only the first category, which nobody named.
    """

    name: str
    labels: list[Label]
    censored: list[Label]
    absent: list[Label]
    unused: list[Label] = field(default_factory=list)
    is_guessed: bool = False
    declared: list[Label] = field(default_factory=list)
    """The column's categories, in their order."""

    @classmethod
    def learn(cls, name: str, tallies: list[Tally], censored: list[Label] | None) -> "Causes":
        """Part the values that occur. `censored` defaults to the first category, or else to 0."""
        levels = merge_levels([tally.seen for tally in tallies], name)
        declared = tallies[0].seen.declared or []
        if any(tally.seen.declared != declared for tally in tallies):
            declared = []
        is_guessed = censored is None and bool(declared)
        if censored is None:
            censored = [level_key(declared[0])] if declared else _zero(name, levels)
        wanted = set(map(_spelling, censored))
        if blanks := [
            text for text in map(_spelling, levels) if _is_blank(text) and text not in wanted
        ]:
            raise InputError(
                f"The event column {name!r} has blank cells. If they mean no event, list "
                f"{listed(blanks)} in censored=. If the outcome is unknown, make them missing."
            )
        known = set(map(_spelling, [*levels, *declared]))
        taken = wanted | set(map(_spelling, levels))
        return cls(
            name,
            labels=[whole_label(level) for level in levels if _spelling(level) not in wanted],
            censored=[whole_label(level) for level in levels if _spelling(level) in wanted],
            absent=[label for label in censored if _spelling(label) not in known],
            unused=[
                whole_label(level_key(level))
                for level in declared
                if _spelling(level) not in taken and not _is_blank(_spelling(level))
            ],
            is_guessed=is_guessed,
            declared=[whole_label(level_key(level)) for level in declared],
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

    def find(self, cause: object) -> int:
        """Give the code of the cause that the user names, or 0 if there is none such."""
        spelled = _spelling(cause) if pd.api.types.is_scalar(cause) else None
        return next((k for k, known in enumerate(self.labels, 1) if _spelling(known) == spelled), 0)

    @property
    def possible(self) -> list[Label]:
        """The causes that occur, with the categories that do not."""
        every = self.labels + self.unused
        return (
            [label for label in self.declared if label in every]
            if self.unused and self.declared
            else every
        )

    def inventory(self, counts: Iterable[int]) -> str:
        """List the causes with their numbers of events, as a sentence."""
        found = [*zip(self.labels, counts), *((label, 0) for label in self.unused)]
        shown = [f"{label!r} ({count:,} event{'s' * int(count != 1)})" for label, count in found]
        more = ", ..." if len(shown) > 20 else ""
        return f"The causes in {self.name!r} are: {', '.join(shown[:20]) or 'none'}{more}."

    def code_of(self, cause: object, counts: list[int]) -> int:
        """Give the code of a cause that has events. It may be None where there is only one."""
        code = 1 if cause is None and len(self.labels) == 1 else self.find(cause)
        if code and counts[code - 1]:
            return code
        fault = "cause= is needed" if cause is None else f"The cause {cause!r} has no events"
        if pd.api.types.is_list_like(cause):
            fault = "cause= takes one label; to pool several, give them one in the data"
        raise InputError(f"{fault}. {self.inventory(counts)} Choose one that has events.")

    def check_reading(self) -> None:
        """Warn where the value for no event may be misspelt, or the wrong category."""
        is_unclear = self.is_guessed and not all(map(says_no_event, self.censored))
        if is_unclear and (len(self.possible) == 1 or any(map(says_no_event, self.labels))):
            warn(
                f"{self.name} = {listed(self.censored)} is read as censored, because it is the "
                "first category. Name the value that means no event in censored=; if every row "
                "has an event, name one that no row has."
            )
        if self.absent and len(self.labels) > 1:
            warn(
                f"{self.name!r} never has the censored value {listed(self.absent)}, and all of "
                f"{listed(self.labels)} are read as causes. If one of them means no event, name "
                "it in censored=."
            )

    def notes(self) -> list[str]:
        """Say what was taken for no event, where that may be a default."""
        is_open = self.censored and (self.is_guessed or len(self.labels) > 1)
        return [f"{self.name} = {listed(self.censored)} was read as censored."] if is_open else []

    def require_one(self, counts: Iterable[int], remedy: str = _SEVERAL) -> None:
        """Refuse several causes, which an ordinary model would silently pool."""
        found = [(label, int(count)) for label, count in zip(self.labels, counts) if count]
        if len(found) < 2:
            return
        shown = [f"{label!r} ({count:,} row{'s' * (count > 1)})" for label, count in found[:8]]
        absent = f" No row has the censored value {listed(self.absent)}." if self.absent else ""
        more = ", ..." if len(found) > 8 else ""
        raise InputError(
            f"{self.name!r} has {len(found):,} causes, where one kind of event is needed: "
            f"{', '.join(shown)}{more}.{absent} For the hazard of one cause, "
            f"list the others in censored=, or write {self.name} == {found[0][0]!r} as the event. "
            + remedy
        )


def is_ordinary(tallies: list[Tally]) -> bool:
    """Say whether a column's values are in one of the codings of a plain event column."""
    values = pd.Series([value for tally in tallies for value in tally.seen.present], dtype=object)
    codes = set(event_codes(values).tolist()) | declared_codes(tallies[0].seen.declared)
    return codes <= {0, 1} or codes <= {1, 2}


def _zero(name: str, levels: list[Label]) -> list[Label]:
    spellings = list(map(_spelling, levels))
    if "0" not in spellings and not all(text.isdigit() for text in spellings):
        likely = next((repr(level) for level in levels if says_no_event(level)), "...")
        raise InputError(
            f"The event column {name!r} has the values {listed(levels)}. Say which means no "
            f"event, as in Surv(time, {name}, censored={likely})."
        )
    return [0]


def _is_blank(text: str) -> bool:
    return all(c.isspace() or not c.isprintable() for c in text)


def says_no_event(label: Label) -> bool:
    """Recognise a label such as "censored" or "alive"."""
    return _spelling(label).strip().lower() in _CENSORED_WORDS


def _spelling(label: object) -> str:
    """Spell 0, 0.0, False and the text "0" alike, since a file's reader chooses among them."""
    key = whole_label(level_key(exact_number(label)))
    return str(int(key) if isinstance(key, bool) else key)


def own_note(causes: Causes, label: Label) -> str:
    """Give the caution in the summary of one cause's own model."""
    return (
        f"The event is {causes.name} = {label!r}, and other causes count as censoring. So this "
        "model's cdf is not the cause's incidence."
    )
