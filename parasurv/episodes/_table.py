"""Read the columns of a pandas or Polars frame, and build a new frame of the same kind."""

import contextlib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from parasurv.data.columns import as_frame, is_duration, plain, with_gaps_marked
from parasurv.data.foreign import comes_from, converted
from parasurv.data.text import joined_columns
from parasurv.episodes._clock import UNIT
from parasurv.runtime.errors import InputError, UnsupportedError, listed, nearest
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class NamedFrame:
    """A frame, and the name of the argument that it came in."""

    frame: Any
    argument: str

    @classmethod
    def of(cls, data: Any, argument: str = "data") -> "NamedFrame":
        """Leave pandas and Polars as they are, so that no dtype is lost on a round trip."""
        if comes_from(data, "dask"):
            raise UnsupportedError(
                f"{argument} cannot be a Dask frame. Use {argument}.compute(), or map_partitions "
                "where each partition holds whole subjects."
            )
        if comes_from(data, "polars") and hasattr(type(data), "columns"):
            return cls(data.lazy().collect(), argument)
        if not isinstance(data, pd.DataFrame):
            data = as_frame(data, argument)
            data.attrs = {}
        if len(twice := data.columns[data.columns.duplicated()]):
            raise InputError(f"{argument} has more than one column {listed(twice)}. Rename them.")
        return cls(data, argument)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def is_polars(self) -> bool:
        """Whether the frame is Polars'."""
        return not isinstance(self.frame, pd.DataFrame)

    @property
    def names(self) -> list[Hashable]:
        """The columns' names."""
        return list(self.frame.columns)

    def column(self, name: Hashable, role: str) -> pd.Series:
        """Give the column that the argument `role` names."""
        if not pd.api.types.is_hashable(name) or comes_from(name, "polars"):
            raise InputError(f"{role} must be a column's name, not a {type(name).__name__}.")
        if name not in self.names:
            is_index = name and not self.is_polars and name in self.frame.index.names
            hint = " It is the index: use reset_index()." if is_index else nearest(name, self.names)
            hint = joined_columns(str(name), map(str, self.names)) or hint
            raise InputError(f"{role}={name!r} is not a column of {self.argument}.{hint}")
        return with_gaps_marked(
            pd.Series(converted(self.frame[name])) if self.is_polars else self.frame[name]
        )

    def unit(self, stop: Hashable) -> str | None:
        """Give the unit of the spells' times, if their column or `from_dates` has told it."""
        if is_duration(self.column(stop, "stop")):
            return "days"
        return getattr(self.frame, "attrs", {}).get(UNIT) if stop == "stop" else None

    def check_free(self, outputs: Collection[str], read: Collection[Hashable] = ()) -> None:
        """Refuse to overwrite a column, other than one that is `read` to make the outputs."""
        if taken := [name for name in outputs if name in self.names and name not in read]:
            is_start = "start" in taken and "stop" in read
            hint = " If it holds the spells' starts, pass start='start'." if is_start else ""
            raise InputError(
                f"{self.argument} already has a column {listed(taken)}, which the result needs for "
                f"its own. Rename or drop it.{hint}"
            )

    def build(
        self, rows: Array | None, new: Mapping[Hashable, Any], without: Collection[Hashable] = ()
    ) -> Any:
        """Give a copy of the `rows`, or of all, `without` some columns and with the `new` ones."""
        kept = [name for name in self.names if name not in without]
        if self.is_polars:
            added = [_as_polars(name, values) for name, values in new.items()]
            if not kept:
                return type(self.frame)(added)
            old = self.frame[kept] if rows is None else self.frame[kept][rows]
            return old.with_columns(added)
        frame = self.frame.drop(columns=[name for name in self.names if name in without])
        frame = frame.copy() if rows is None else frame.take(rows)
        if rows is not None and not any(frame.index.names):  # A named index is data, so it stays.
            frame.index = pd.RangeIndex(len(rows))
        for name, values in new.items():
            frame[name] = values
        return frame

    def pooled(self, name: Hashable, other: "NamedFrame", rows: Array, picks: Array) -> Any:
        """Stack a column on some `rows` of the other's, and pick from them; -1 picks a gap.

        The column keeps its dtype, unless that cannot hold the other's values.
        """
        if self.is_polars:
            later = other.frame[name] if other.is_polars else other.frame[name].array
            return _pooled_polars(self.frame, _as_polars(name, later[rows]), picks)
        later = other.column(name, "column").iloc[rows]
        first = self.frame[name] if name in self.names else later.iloc[:0]
        if isinstance(first.dtype, pd.CategoricalDtype):
            first = _with_categories_of(later, first)
            later = later.astype(object)
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if ((fitted := later.astype(first.dtype)) == later).all():
                later = fitted
        if first.dtype == bool and later.dtype.kind in "iuf":  # pandas would make objects.
            first = first.astype(later.dtype)
        parts = [part for part in (first, later) if len(part)] or [first]
        return pd.concat(parts).array.take(picks, allow_fill=True)


def _with_categories_of(later: pd.Series, first: pd.Series) -> pd.Series:
    unseen = [value for value in later.unique() if value not in first.cat.categories]
    if unseen and first.cat.ordered:
        raise InputError(
            f"{first.name!r} changes to {listed(unseen)}, which has no place among its ordered "
            "categories. Add it to them."
        )
    return first.cat.add_categories(unseen) if unseen else first


def _as_polars(name: Hashable, values: Any) -> Any:
    import polars as pl

    if comes_from(values, "polars"):
        return values.alias(name)
    column = pd.Series(values, copy=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if levels.tolist() == [0, 1, 2] and not (column == 0).any():
            # As bare numbers, the causes 1 and 2 would be read as censored and failed.
            column = column.cat.rename_categories(levels := levels.astype(str))
        kind = pl.Enum(levels.tolist()) if levels.inferred_type == "string" else None
    elif (column := plain(column)).dtype.kind in "fib":
        return pl.Series(str(name), column.to_numpy(), nan_to_null=True)
    else:
        kind = None
    return pl.Series(str(name), column.astype(object).where(column.notna(), None).tolist(), kind)


def _pooled_polars(frame: Any, later: Any, picks: Array) -> Any:
    import polars as pl

    first = frame.get_column(later.name, default=later[:0])
    with contextlib.suppress(pl.exceptions.PolarsError):
        if (fitted := later.cast(first.dtype)).cast(later.dtype).equals(later):
            later = fitted
    if first.dtype != later.dtype and isinstance(first.dtype, pl.Enum):
        raise InputError(f"{later.name!r} changes to a value that its Enum lacks. Add it to that.")
    pool = pl.concat([first.to_frame(), later.to_frame()], how="vertical_relaxed").to_series()
    return pool.gather(pl.Series(picks).replace(-1, None))
