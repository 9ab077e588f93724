"""Find the levels of a factor, and code values by them."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.exact import exact_number
from parasurv.data.text import looks, tidying
from parasurv.runtime.errors import InputError, at_rows, listed, warn
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


def level_key(level: Any) -> Any:
    """Give a level as a plain value. Intervals, dates and the like go by their text."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


@dataclass(frozen=True)
class Seen:
    """The levels in one partition, and the order that its dtype declares, if any."""

    present: list[Any]
    declared: list[Any] | None

    @classmethod
    def of(cls, column: pd.Series) -> "Seen":
        """Look at a column."""
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        declared = column.cat.categories.tolist() if is_categorical else None
        return cls(column.unique().tolist(), declared)


def ordered_levels(partitions: list[Seen]) -> list[Any]:
    """Give the values that occur, in their declared order or else sorted."""
    present = {level for seen in partitions for level in seen.present}
    declared = partitions[0].declared
    if declared is not None and all(seen.declared == declared for seen in partitions):
        return [level for level in declared if level in present]
    try:
        return sorted(present)
    except TypeError:
        return sorted(present, key=str)


def merge_levels(partitions: list[Seen], name: str) -> list[Any]:
    """Give the levels as plain values, and warn of those that look alike."""
    levels = ordered_levels(partitions)
    spellings: dict[str, list[Any]] = {}
    for level in levels:
        spellings.setdefault(looks(level), []).append(level)
    if groups := [group for group in spellings.values() if len(group) > 1]:
        twins = listed((level for group in groups for level in group), 6)
        warn(
            f"{name} has levels that differ only in case, spaces or encoding: {twins}. They are "
            f"kept apart. If they are the same, tidy them with {tidying(groups)}."
        )
    return [level_key(level) for level in levels]


def _aliases(value: object, is_exact: bool) -> list[object]:
    """List the levels that a value may go by, the best first."""
    number = exact_number(value)
    aliases = [value, number]
    if is_exact:
        return aliases
    # Format version 1 kept numbers rounded or wrapped, and Polars' times without their zone.
    if isinstance(number, int | float | Decimal):
        aliases += [float(number), str(number)]
    if isinstance(number, int) and 2**63 <= number < 2**64:
        aliases.append(number - 2**64)
    if isinstance(value, pd.Timestamp) and value.tz:
        aliases.append(value.tz_convert(None))
    return aliases


def level_codes(
    column: pd.Series, levels: list[Any], name: str, labels: Any, is_exact: bool = True
) -> Array:
    """Give each value's position among the levels."""
    positions, values = pd.factorize(column)
    lookup = {level: code for code, level in enumerate(levels)}

    def find(value: object) -> int:
        keys = map(level_key, _aliases(value, is_exact))
        return next((lookup[key] for key in keys if key in lookup), -1)

    found = [lookup[v] if v in lookup else find(v) for v in values.tolist()]
    codes = np.array([*found, -1])[positions]  # A missing value has the position -1.
    if (unseen := codes < 0).any():
        raise InputError(
            f"{name} has {listed(column[unseen].unique().tolist())} in {at_rows(unseen, labels)}, "
            f"which the model has not seen. Its levels are {listed(levels, 8)}. Recode or drop "
            "those rows."
        )
    return codes


@stored("Strata")
@dataclass(frozen=True)
class Strata:
    """The combinations of levels that make the strata. `cells` has one row of codes for each.

    `is_exact` is false only where the levels come from format version 1.
    """

    names: list[str]
    levels: list[list[Any]]
    cells: Array
    is_exact: bool = False

    @staticmethod
    def survey(columns: list[pd.Series]) -> pd.DataFrame:
        """Give the distinct combinations in one partition."""
        return pd.DataFrame({j: column.array for j, column in enumerate(columns)}).drop_duplicates()

    @classmethod
    def learn(cls, names: list[str], surveys: list[pd.DataFrame]) -> "Strata":
        """Combine the partitions' surveys."""
        levels = [
            merge_levels([Seen.of(survey[j]) for survey in surveys], name)
            for j, name in enumerate(names)
        ]
        cells = [
            np.column_stack([level_codes(s[j], levels[j], names[j], None) for j in s])
            for s in surveys
        ]
        return cls(names, levels, np.unique(np.vstack(cells), axis=0), is_exact=True)

    @property
    def labels(self) -> list[str]:
        """Name each stratum."""
        return [
            ", ".join(str(levels[code]) for levels, code in zip(self.levels, cell))
            for cell in self.cells
        ]

    def codes(self, columns: list[pd.Series], labels: Any) -> Array:
        """Give each row's stratum."""
        parts = [
            level_codes(*part, labels, self.is_exact)
            for part in zip(columns, self.levels, self.names)
        ]
        if len(parts) == 1:
            return parts[0]
        known = pd.MultiIndex.from_arrays(list(self.cells.T))
        codes = known.get_indexer(pd.MultiIndex.from_arrays(parts))
        if (codes < 0).any():
            raise InputError(
                f"The combination of {listed(self.names)} in {at_rows(codes < 0, labels)} is not "
                "a stratum that the model has seen."
            )
        return codes


def cluster_codes(labels: pd.Series, streamed: bool = False) -> Array:
    """Number the clusters, or hash their labels where partitions must agree without meeting."""
    codes, distinct = pd.factorize(labels)
    if not streamed:
        return codes
    texts = np.array([_spelling(label) for label in distinct.tolist()], dtype=object)
    return pd.util.hash_array(texts).view(np.int64)[codes]


def _spelling(label: object) -> str:
    """Spell equal labels alike, and no others: 1 as 1.0, but neither as the text "1"."""
    label = exact_number(label)
    # A missing value turns one partition's integers, or booleans, into floats.
    if isinstance(label, int) or (isinstance(label, float) and label.is_integer()):
        return str(int(label))
    return repr(str(label)) if isinstance(label, str) else str(label)
