"""Keep apart the numbers that floats would round together, as labels must be."""

from decimal import Decimal
from typing import TypeVar

import numpy as np
import pandas as pd

from parasurv.data.columns import FLOAT_LIMIT, is_plain_number, is_wide, plain

Label = TypeVar("Label")


def exact(column: pd.Series) -> pd.Series:
    """Convert as `plain` does, but to Python's own numbers where that would round."""
    if is_plain_number(column.dtype):
        return column
    rounded = plain(column)
    if rounded.dtype != float or column.dtype.kind == "f":
        return rounded
    if column.dtype.kind in "iub" and not is_wide(rounded):
        return rounded
    known = rounded.notna().to_numpy()
    numbers = [exact_number(value) for value in column[known].tolist()]
    if not any(map(_needs_digits, numbers)):
        return rounded
    values = np.full(len(column), np.nan, object)
    values[known] = numbers
    return pd.Series(values, column.index, object)


def is_long(column: pd.Series) -> bool:
    """Recognise a column that `exact` left in Python's own numbers."""
    if column.dtype != object or column.empty or isinstance(column.iat[0], str):
        return False
    return plain(column).dtype.kind in "fi"


def _needs_digits(number: object) -> bool:
    return isinstance(number, Decimal) or (isinstance(number, int) and abs(number) >= FLOAT_LIMIT)


def exact_number(value: object) -> object:
    """Give a Decimal as an int or as a float that prints alike, if there is one.

    Equal numbers then hash alike, whatever their types. What is no number stays as it is.
    """
    if not isinstance(value, Decimal):
        return value.item() if isinstance(value, np.number) else value
    if value.is_finite() and value == value.to_integral_value():
        return int(value)
    number = float(value)
    if not value.is_finite() or value in (Decimal(repr(number)), Decimal(number)):
        return number
    return Decimal(f"{value:f}".rstrip("0"))


def whole_label(label: Label) -> Label | int:
    """Undo what a missing value does to a column of integers."""
    return int(label) if isinstance(label, float) and label.is_integer() else label
