"""Draw a user's frame anew, by row or by cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.foreign import comes_from, converted
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows, nearest
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Labels:
    """A column that names clusters or subjects. `codes` gives each row's place in `distinct`."""

    name: str
    codes: Array
    distinct: pd.Index

    @classmethod
    def of(cls, frame: Any, name: object, argument: str) -> "Labels":
        """Read the column that an argument names."""
        if not isinstance(name, str):
            raise InputError(
                f"{argument} must be the name of one column, so that a draw can give it new labels."
            )
        if name not in frame.columns:
            hint = nearest(name, frame.columns)
            raise InputError(f"{argument}={name!r} is not a column of the data.{hint}")
        column = pd.Series(converted(frame[name]))
        if column.hasnans:
            raise InputError(
                f"{argument} ({name!r}) is missing in {at_rows(column.isna(), column.index)}. Fill "
                "it in, or drop those rows."
            )
        return cls(name, *pd.factorize(column))

    def renewed(self, rows: Array, copies: Array) -> Array:
        """Give each copy of a label a new one. Numbers stay numbers, and the rest become text.

        None is an old label, so that a look-up by label fails for all rows and not just for some.
        """
        size = len(self.distinct)
        places, keys = pd.factorize(copies * size + self.codes[rows])
        if self.distinct.dtype.kind in "iuf":
            top = self.distinct.max()
            return places + (int(top) + 1 if abs(top) < 2**52 else 0)
        names = self.distinct.tolist()
        return np.array([f"{names[k % size]} #{k // size + 1}" for k in keys.tolist()])[places]


@dataclass(frozen=True)
class Population:
    """A pandas or Polars frame, with each row's unit and the columns that a draw labels anew."""

    frame: Any
    units: Array
    labels: list[Labels]

    @classmethod
    def of(cls, data: Any, cluster: str | None, id: str | Sequence[str] | None) -> "Population":
        """Check the frame, and that the subjects lie within the clusters."""
        if comes_from(data, "polars") and hasattr(data, "collect"):
            data = data.collect()
        is_polars = comes_from(data, "polars") and hasattr(data, "columns")
        if not (is_polars or isinstance(data, pd.DataFrame)):
            raise UnsupportedError(
                f"bootstrap draws the rows of a pandas or Polars frame, not of a "
                f"{type(data).__name__}. Convert the data first."
            )
        ids = [] if id is None else id if isinstance(id, list | tuple) else [id]
        labels = [] if cluster is None else [Labels.of(data, cluster, "cluster")]
        labels += [Labels.of(data, name, "id") for name in ids]
        units = labels[0].codes if labels else np.arange(len(data))
        if units.max(initial=0) < 1:
            raise InputError("bootstrap needs at least two rows or clusters to draw from.")
        for inner in labels[1:]:
            if len(np.unique(np.c_[inner.codes, units], axis=0)) > len(inner.distinct):
                raise InputError(
                    f"Some values of {inner.name!r} lie in several clusters of {labels[0].name!r}. "
                    "Give each subject one cluster, and a label that no other subject has."
                )
        return cls(data, units, labels)

    @property
    def n_units(self) -> int:
        """Count the clusters, or else the rows."""
        return int(self.units.max()) + 1

    def whole(self) -> Any:
        """Give a copy of the frame, which a function is free to change."""
        return self.frame.copy() if isinstance(self.frame, pd.DataFrame) else self.frame.clone()

    def drawn(self, counts: Array) -> Any:
        """Give the frame that has each unit so many times. Each copy keeps its rows' order."""
        times = counts[self.units]
        rows = np.repeat(np.arange(len(times)), times)
        copies = np.arange(len(rows)) - np.repeat(times.cumsum() - times, times)
        order = np.argsort(copies, kind="stable")
        rows, copies = rows[order], copies[order]
        columns = {labels.name: labels.renewed(rows, copies) for labels in self.labels}
        if isinstance(self.frame, pd.DataFrame):
            return self.frame.take(rows).reset_index(drop=True).assign(**columns)
        import polars as pl

        return self.frame[rows].with_columns(pl.Series(*pair) for pair in columns.items())
