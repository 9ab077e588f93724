"""Choose the types in which a formula's code is run, so that integers neither wrap nor round.

Floats serve for most products, and int64 for most sums. Python's integers are always right but
slow, so they are kept for the rest.
"""

import re
from decimal import Decimal

import pandas as pd

from parasurv.data.columns import is_wide, plain
from parasurv.data.exact import is_long
from parasurv.runtime.types import Array

Operands = dict[str, pd.Series | Array]

_MULTIPLIES = re.compile(r"\*|\b(square|power|pow|multiply|mul)\(")
_CALCULATES = re.compile(rf"[-+/%]|<<|\b(add|subtract|sub)\(|{_MULTIPLIES.pattern}")
_UNBOUNDED = re.compile(r"(\*\*|<<)\s*[^\s\d]")  # Python would work out 2 ** x to the last digit.


def fast_operands(code: str, columns: Operands) -> Operands:
    """Give NumPy's types, with floats where I(income ** 3) would silently wrap around."""

    def convert(column: pd.Series) -> pd.Series:
        column = plain(column) if is_long(column) else column
        if column.dtype.kind != "i" or not _CALCULATES.search(code):
            return column
        may_wrap = is_wide(column) or (_MULTIPLIES.search(code) and not _is_factor(code))
        return column.astype(float) if may_wrap else column

    return {k: convert(v) if isinstance(v, pd.Series) else v for k, v in columns.items()}


def exact_operands(code: str, columns: Operands, insist: bool) -> Operands | None:
    """Give Python's numbers, or None where `fast_operands` lose nothing."""
    series = {alias: column for alias, column in columns.items() if isinstance(column, pd.Series)}
    long = {k: v for k, v in series.items() if is_long(v)}
    if not _CALCULATES.search(code):
        return columns if long else None
    # Decimals divide by other rules than floats do.
    fractions = {k: plain(v) for k, v in long.items() if Decimal in set(map(type, v))}
    integers = {alias: column for alias, column in series.items() if column.dtype.kind == "i"}
    is_needed = len(long) > len(fractions) or any(map(is_wide, integers.values()))
    is_wanted = insist or (_is_factor(code) and _MULTIPLIES.search(code))
    if not (is_needed or (is_wanted and integers)) or _UNBOUNDED.search(code):
        return None
    return columns | fractions | {k: v.astype(object) for k, v in integers.items()}


def spoils_labels(code: str, values: pd.Series) -> bool:
    """Say whether labels such as site * 10**17 + id must be computed again, exactly."""
    if values.dtype != float or not _MULTIPLIES.search(code):
        return False
    return is_wide(values) or "*" not in code  # np.square(k) names its strata 1, 4, not 1.0, 4.0.


def _is_factor(code: str) -> bool:
    return code.startswith(("C(", "factor(", "_r_.factor(", "_r_.stratum("))
