"""Convert the columns of Polars and Arrow exactly, and only when they are asked for.

Their own conversions round integers that stand beside a null, and some need the other package.
"""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from parasurv.runtime.state import Portable, stored
from parasurv.runtime.types import Array

Vector: TypeAlias = Array | pd.api.extensions.ExtensionArray


def comes_from(value: object, package: str) -> bool:
    """Recognise another package's object without importing the package."""
    return type(value).__module__.split(".")[0] == package


def is_foreign_frame(value: object) -> bool:
    """Recognise a frame of Polars, lazy or not, and a table or batch of Arrow."""
    return _is_foreign(value) and hasattr(type(value), "columns")


def is_foreign_column(value: object) -> bool:
    """Recognise a Polars Series and an Arrow array."""
    return _is_foreign(value) and hasattr(value, "__len__") and not is_foreign_frame(value)


def _is_foreign(value: object) -> bool:
    return comes_from(value, "polars") or comes_from(value, "pyarrow")


def dimensions(values: Any) -> int:
    """Give np.ndim, without the conversion by which NumPy would find it."""
    if _is_foreign(values):
        return 2 if is_foreign_frame(values) else int(is_foreign_column(values))
    return np.ndim(values)


def converted(column: Any) -> Vector:
    """Give a foreign column as an array that pandas takes, and any other as it is."""
    if comes_from(column, "polars"):
        return _from_polars(column)
    return _from_arrow(column) if comes_from(column, "pyarrow") else column


def _from_polars(column: Any) -> Vector:
    dtype = column.dtype
    kind = type(dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=dtype.categories.to_list())
    if kind in ("Int128", "UInt128") or dtype.is_nested():
        return np.fromiter(column.to_list(), object, len(column))
    if dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if kind == "Datetime" and dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    return column.to_numpy()


def _from_arrow(column: Any) -> Vector:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        # A dictionary, unlike categories, may hold a null or a value twice.
        codes, levels = pd.factorize(pd.Series(_from_arrow(whole.dictionary)))
        places = whole.indices.cast("int64").fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(np.append(codes, -1)[places], levels, column.type.ordered)
    if pa.types.is_integer(column.type) and column.null_count:
        return pd.arrays.IntegerArray(np.asarray(column.fill_null(0)), np.asarray(column.is_null()))
    try:
        series = column.to_pandas()
    except (pa.ArrowException, ValueError):  # pandas has no such type, or no such date.
        return pd.arrays.ArrowExtensionArray(column)
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


@stored("ForeignFrame")
@dataclass(eq=False)
class ForeignFrame(Portable):
    """Stands in for a pandas frame, and converts each column when it is first asked for."""

    columns: pd.Index
    vectors: list[object]
    index: pd.Index
    attrs: dict[str, bool] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any) -> "ForeignFrame":
        """Take hold of the columns, so that later changes to the frame do not reach them."""
        if comes_from(data, "polars"):
            data = data.collect() if hasattr(data, "collect") else data
            return cls(pd.Index(data.columns), data.get_columns(), pd.RangeIndex(len(data)))
        # A table that was made from a pandas frame holds that frame's index.
        parts = (data.schema.pandas_metadata or {}).get("index_columns", [])
        levels = [name for name in data.schema.names if name in parts]
        index = data.select(levels).to_pandas().index if parts else pd.RangeIndex(len(data))
        data = data.select([j for j, name in enumerate(data.schema.names) if name not in levels])
        return cls(pd.Index(data.schema.names), data.columns, index)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __getitem__(self, names: str | list[str]) -> Any:
        if isinstance(names, str):
            return self[[names]][names]
        return self._convert(self.columns.get_indexer_for(names).tolist())

    @property
    def iloc(self) -> Any:
        """Pick whole rows, which converts every column."""
        return self.to_pandas().iloc

    def to_pandas(self) -> pd.DataFrame:
        """Convert every column."""
        return self._convert(list(range(len(self.columns))))

    def joined(self, other: pd.DataFrame) -> "ForeignFrame":
        """Add the columns of a frame, under its index."""
        vectors = self.vectors + [column.array for _, column in other.items()]
        return ForeignFrame(self.columns.append(other.columns), vectors, other.index)

    def _convert(self, places: list[int]) -> pd.DataFrame:
        for j in places:
            self.vectors[j] = converted(self.vectors[j])
        frame = pd.DataFrame({j: self.vectors[j] for j in places}, self.index)
        frame.columns = self.columns[places]
        frame.attrs = self.attrs
        return frame

    def _state(self, with_rows: bool) -> dict[str, pd.DataFrame]:
        return {"frame": self.to_pandas()}  # So a pickle outlives the version of Polars.

    @classmethod
    def _restore(cls, frame: pd.DataFrame) -> pd.DataFrame:
        return frame


Frame = pd.DataFrame | ForeignFrame
