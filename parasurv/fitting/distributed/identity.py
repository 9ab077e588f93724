"""Recognise rows by their values. After a merge, Dask keeps neither their order nor labels."""

import numpy as np
import pandas as pd

from parasurv.data.dataset import SurvivalData
from parasurv.data.folds import scramble
from parasurv.runtime.types import Array


def row_hashes(data: SurvivalData, columns: frozenset[str] | None) -> Array:
    """Hash each row's values in the source's `columns`, or with None in all of them."""
    hashes = np.zeros(len(data.source), np.uint64)
    for name, column in data.source.items():
        if columns is None or name in columns:
            hashes = scramble(hashes ^ _bits(column), 1)
    return hashes[data.positions]


def _bits(column: pd.Series) -> Array:
    if column.dtype.kind in "biuf":
        # As floats, since a missing value makes floats of one partition's integers. The last
        # bits are rounded away, since those of a group's mean depend on the order of its rows.
        bits = (column.to_numpy(float, na_value=np.nan) + 0.0).view(np.uint64)
        return (bits + np.uint64(2**15)) >> np.uint64(16)
    hashable = column.astype(str) if column.dtype == object else column
    return pd.util.hash_pandas_object(hashable, index=False).to_numpy()
