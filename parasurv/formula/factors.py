"""Learn what each factor of a formula is: numbers, or categories with levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from parasurv.data.columns import as_numbers, check_finite
from parasurv.data.exact import exact_number, is_long
from parasurv.data.levels import Seen, level_codes, level_key, merge_levels, ordered_levels
from parasurv.formula.chunk import Chunk
from parasurv.formula.expressions import Evaluator
from parasurv.formula.operators import Categories, Value, unwrapped
from parasurv.runtime.errors import InputError, at_rows
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Survey:
    """What one partition shows of a factor. `seen` is None for numbers."""

    width: int
    is_rowwise: bool
    seen: Seen | None = None
    is_text: bool = False
    contrast: Any = None
    levels: Any = None

    @classmethod
    def of(cls, chunk: Chunk, evaluator: Evaluator, code: str, name: str) -> "Survey":
        """Look at a factor on some rows."""
        value = chunk.value(evaluator, code, name)
        rowwise = chunk.is_rowwise(evaluator, code, name)
        column = unwrapped(value)
        if isinstance(value, Categories):
            if column.ndim > 1:
                raise InputError(f"{name} was given a matrix; a factor needs one column.")
            seen = _seen(column, name, chunk)
            levels = None if value.levels is None else list(value.levels)
            if levels and not isinstance(column.dtype, pd.CategoricalDtype):
                levels = [exact_number(level) for level in levels]
            return cls(1, rowwise, seen, contrast=value.contrast, levels=levels)
        if column.ndim > 1:
            return cls(column.shape[1], rowwise)
        if is_long(column):  # Outside C(), numbers are numbers however many digits they have.
            return cls(1, rowwise)
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "bO":
            return cls(1, rowwise, _seen(column, name, chunk), is_text=column.dtype == object)
        return cls(1, rowwise)


def _seen(column: pd.Series, name: str, chunk: Chunk) -> Seen:
    if column.hasnans:
        raise InputError(
            f"{name} gives no level in {at_rows(column.isna(), chunk.labels)}, although the data "
            "is there. Make it cover those rows, or drop them."
        )
    try:
        return Seen.of(column)
    except TypeError as error:
        raise InputError(f"{name} must hold numbers or labels: {error}.") from error


def settled_contrast(surveys: list[Survey]) -> Value:
    """Give a factor's contrast, with the level that it leaves out named as the levels are kept.

    A position counts the unused levels too, as in patsy.
    """
    contrast = surveys[0].contrast
    seen = [survey.seen for survey in surveys if survey.seen]
    argument = {patsy.Treatment: "reference", patsy.Sum: "omit"}.get(type(contrast))
    if argument is None or (wanted := getattr(contrast, argument)) is None:
        return contrast
    present = ordered_levels(seen)
    declared = surveys[0].levels or seen[0].declared
    levels = declared if declared and all(s.declared == seen[0].declared for s in seen) else present
    if wanted not in levels and isinstance(wanted, int) and -len(levels) <= wanted < len(levels):
        wanted = levels[wanted]
    return (
        type(contrast)(level_key(present[present.index(wanted)])) if wanted in present else contrast
    )


@stored("Factor")
@dataclass(frozen=True)
class Factor:
    """An expression in a formula. `levels` is None for numbers, which fill `width` columns.

    `is_exact` is false only where the levels come from format version 1.
    """

    code: str
    name: str
    levels: list[Any] | None = None
    width: int = 1
    is_rowwise: bool = True
    is_exact: bool = False

    @classmethod
    def learn(cls, code: str, name: str, surveys: list[Survey]) -> "Factor":
        """Combine the partitions' surveys."""
        first = surveys[0]
        rowwise = all(survey.is_rowwise for survey in surveys)
        seen = [survey.seen for survey in surveys if survey.seen is not None]
        if not seen:
            return cls(code, name, width=first.width, is_rowwise=rowwise)
        if len(seen) < len(surveys):
            raise InputError(f"{name} holds numbers in some partitions and text in others.")
        if first.levels is not None:
            if not {value for part in seen for value in part.present} <= set(first.levels):
                raise InputError(f"{name} has values that are not among the levels given for it.")
            seen = [Seen(part.present, list(first.levels)) for part in seen]
        levels = merge_levels(seen, name)
        return cls(code, name, levels, is_rowwise=rowwise, is_exact=True)

    def values(self, chunk: Chunk, evaluator: Evaluator) -> Array:
        """Give the levels' codes, or a matrix of numbers."""
        value = unwrapped(chunk.value(evaluator, self.code, self.name))
        if self.levels is not None:
            return level_codes(value, self.levels, self.name, chunk.labels, self.is_exact)
        matrix = value if value.ndim == 2 else as_numbers(value, self.name)[:, None]
        check_finite(matrix, self.name, chunk.labels)
        return np.asarray(matrix)
