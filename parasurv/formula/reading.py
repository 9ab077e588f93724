"""Gather a frame in memory, the caller's vectors and the weights, and read a formula on them."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from parasurv.data.causes import Expected
from parasurv.data.columns import aligned, as_numbers, open_frame, without_labels
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.foreign import ForeignFrame, Frame, converted, dimensions
from parasurv.formula.chunk import Chunk
from parasurv.formula.learning import read_chunks
from parasurv.formula.memorising import memorise
from parasurv.formula.names import Names
from parasurv.formula.plan import Plan
from parasurv.runtime.caller import caller_scope
from parasurv.runtime.errors import InputError, check_choice, listed
from parasurv.runtime.types import Array


def read_formula(
    text: str,
    data: Any,
    subset: Any,
    weights: Any,
    missing: str,
    sparse: bool,
    ancillary: Mapping[str, object],
    *,
    id: object = None,
    baseline: bool,
    causes: Expected = "one",
    keeps_rows: bool = False,
) -> tuple[SurvivalData, Schema]:
    """Read data that is in memory. A free `baseline` stands in for the intercept.

    `ancillary` has the terms of each extra parameter that gets covariates. With `keeps_rows`,
    `_t` does not cut the rows.
    """
    plan, chunk = open_formula(text, data, subset, weights, missing, sparse, ancillary, id)
    return read_chunks(plan, chunk, baseline=baseline, causes=causes, keeps_rows=keeps_rows)


def open_formula(
    text: str,
    data: Any,
    subset: Any,
    weights: Any,
    missing: str,
    sparse: bool = False,
    ancillary: Mapping[str, object] = {},
    id: object = None,
) -> tuple[Plan, Chunk]:
    """Parse a formula and find its complete rows, on which its code is then ready to run."""
    check_choice("missing", missing, ("drop", "raise"))
    frame = pd.DataFrame() if data is None else open_frame(data)
    if data is not None and not len(frame):
        raise InputError("The data is empty: it has no rows.")
    names = Names(None if data is None else frame, caller_scope(), data=data)
    columns = _column_of(weights, frame), _column_of(id, frame)
    drop = missing == "drop"
    plan = Plan.of(text, names, frame, columns[0], ancillary, columns[1], drop=drop, sparse=sparse)
    if names.index is None:
        raise InputError("The formula names no columns. Pass data, or define them as variables.")
    plan.weights = plan.weights or _borrow(weights, "weights", names)
    plan.id = plan.id or _borrow(id, "id", names)
    if names.borrowed:
        frame = _with_borrowed(frame, names)
    rows = None if subset is None else _subset_rows(subset, frame.index, names.has_labels)
    return plan, cast(Chunk, memorise(plan, plan.chunk(frame, rows)))


def _column_of(values: Any, frame: Frame) -> str | None:
    """Name the frame's column that holds some values, if one does, so that a dot leaves it out."""
    if isinstance(values, str):
        return values
    is_named_alike = isinstance(values, pd.Series) and values.name in frame
    return values.name if is_named_alike and values.equals(frame[values.name]) else None


def _borrow(values: object, role: str, names: Names) -> str | None:
    """Make a column of a vector, if one was given, and name it."""
    if values is None:
        return None
    name = role
    while name in names.columns:
        name += "_"
    names.borrowed[name] = aligned(values, names.index, role, names.has_labels)
    return name


def _with_borrowed(frame: Frame, names: Names) -> Frame:
    """Add the vectors that came from outside the data, under the index that they settled on."""
    vectors = {name: column.array for name, column in names.borrowed.items()}
    joined = pd.DataFrame(vectors, index=names.index)
    if isinstance(frame, ForeignFrame):
        joined = frame.joined(joined)
    elif len(frame):
        joined = pd.concat([frame.set_axis(joined.index), joined], axis=1)
    joined.attrs = {}
    return joined if names.has_labels else without_labels(joined)


def _subset_rows(subset: Any, index: pd.Index, by_label: bool) -> Array:
    """Read a mask or a list of row labels."""
    if dimensions(subset) != 1:
        raise InputError("subset must be a mask, as in data['age'] > 50, or a list of row labels.")
    subset = converted(subset)
    if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        return np.flatnonzero(as_numbers(aligned(subset, index, "subset", by_label), "subset") == 1)
    if len(subset) == len(index) > 2 and set(subset) <= {0, 1}:
        raise InputError(
            "subset holds 0 and 1, which would be read as row labels. Use subset == 1."
        )
    rows = index.get_indexer_for(subset)
    if (rows < 0).any():
        absent = listed(label for label in subset if label not in index)
        raise InputError(f"subset has labels that are not in the data's index: {absent}.")
    return rows
