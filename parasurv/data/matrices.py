"""Bring covariates that come without a formula to one dense or sparse matrix of floats."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from parasurv.data.columns import as_numbers, check_finite, is_numeric_block, of_one_length
from parasurv.data.foreign import converted, is_foreign_frame
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.threads import serial_blas_for
from parasurv.runtime.types import Array, Matrix


def has_names(exog: Any) -> bool:
    """Say whether the columns come with names."""
    return isinstance(exog, pd.DataFrame | dict) or is_foreign_frame(exog)


def frame_matrix(frame: pd.DataFrame) -> Array | scipy.sparse.csc_array:
    """Convert a frame of numbers. One that stores only its nonzeros stays sparse."""
    if not frame.columns.is_unique:
        twice = listed(frame.columns[frame.columns.duplicated()])
        raise InputError(f"exog has more than one column named {twice}. Rename them.")
    if is_numeric_block(frame):
        return frame.to_numpy(float)
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in frame.dtypes):
        return _sparse_matrix(frame.sparse.to_coo())
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            raise InputError(f"{name!r} is a factor. Use from_formula, which codes factors.")
    return np.array([as_numbers(column, repr(name)) for name, column in frame.items()]).T


def bare_matrix(exog: Any) -> Any:
    """Convert an array or a sparse matrix. A vector is one column."""
    if scipy.sparse.issparse(exog):
        return _sparse_matrix(exog)
    if np.ma.isMaskedArray(exog):
        exog = np.ma.filled(exog.astype(float), np.nan)
    values: Array = of_one_length(np.asarray(converted(exog)))
    if values.ndim not in (1, 2):
        raise InputError(f"exog must be a matrix with a row for each case, not {values.shape}.")
    if values.ndim == 1:
        values = values[:, None]
    if values.dtype.kind in "fiub":
        return values.astype(float, copy=False)
    return frame_matrix(pd.DataFrame(values, columns=numbered(values.shape[1])))


def _sparse_matrix(exog: Any) -> Any:
    if exog.ndim == 1:
        exog = exog.reshape((-1, 1))
    matrix = scipy.sparse.csc_array(exog, dtype=float)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def numbered(count: int) -> list[str]:
    """Name columns x1, x2, ..., as statsmodels does."""
    return [f"x{j + 1}" for j in range(count)]


def dense(matrix: Any) -> Array:
    """Fill in a sparse matrix's zeros, and leave an array as it is."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def dense_column(matrix: Any, j: int) -> Array:
    """Give one column as a vector."""
    return matrix[:, [j]].toarray()[:, 0] if scipy.sparse.issparse(matrix) else matrix[:, j]


def gaps_in(matrix: Any, names: list[str], labels: pd.Index) -> list[tuple[str, Array]]:
    """Give the name and a mask of each column that has missing values; refuse infinite ones."""
    # Threads of BLAS, once woken, would spin on the cores that the fit is about to need.
    with np.errstate(invalid="ignore", over="ignore"), serial_blas_for(matrix.size):
        suspects = np.flatnonzero(~np.isfinite(np.ones(matrix.shape[0]) @ matrix))
    gaps = []
    for j in suspects.tolist():
        column = dense_column(matrix, j)
        gap = np.isnan(column)
        check_finite(np.where(gap, 0.0, column), repr(names[j]), labels)
        gaps.append((names[j], gap))
    return gaps


def column_of_ones(matrix: Any) -> int | None:
    """Find the first column that is all ones."""
    if scipy.sparse.issparse(matrix):
        candidates = np.flatnonzero(np.diff(matrix.indptr) == matrix.shape[0])
    else:
        candidates = np.flatnonzero((matrix[:20] == 1).all(axis=0))
    return next((j for j in candidates.tolist() if (dense_column(matrix, j) == 1).all()), None)


def pick_columns(matrix: Any, kept: Array) -> Any:
    """Pick columns, without a copy where they are neighbours."""
    if len(kept) == matrix.shape[1]:
        return matrix
    if len(kept) and kept[-1] - kept[0] + 1 == len(kept):
        return matrix[:, kept[0] : kept[-1] + 1]
    return matrix[:, kept]


def widened(matrix: Matrix, columns: Array, width: int) -> Matrix:
    """Give a matrix of so many columns, with these at the places `columns` and 0 elsewhere."""
    if not scipy.sparse.issparse(matrix):
        out = np.zeros((len(matrix), width), order="F")
        out[:, columns] = matrix
        return out
    entries = matrix.tocoo()
    places = entries.row, columns[entries.col]
    return scipy.sparse.csc_array((entries.data, places), (matrix.shape[0], width))
