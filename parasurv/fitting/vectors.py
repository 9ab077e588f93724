"""Read the user's vectors, which go by name or by position."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.dataset import CURE, Schema
from parasurv.runtime.errors import InputError, listed, nearest
from parasurv.runtime.types import Array


def is_named(values: Any) -> bool:
    """Say whether a vector goes by name. A Series that is merely numbered does not."""
    if isinstance(values, pd.Series):
        return not isinstance(values.index, pd.RangeIndex)
    return isinstance(values, Mapping)


def by_covariate(
    values: Any, schema: Schema, name: str, default: Any = None, ignored: Collection[str] = ()
) -> list[Any]:
    """Give one entry for each covariate. A term's name covers its columns."""
    names = schema.names
    if not is_named(values):
        if np.ndim(values) != 1 or len(values) != len(names):
            raise InputError(
                f"{name} needs one value for each of the {len(names):,} covariates "
                f"({listed(names)}), without the intercept, but has shape {np.shape(values)}. "
                "A dict by name is safest."
            )
        return list(values)
    given = {str(key): value for key, value in values.items()}
    known = {*names, *schema.terms}
    if unknown := [key for key in given if key not in known and key not in ignored]:
        raise InputError(
            f"{name} names {listed(unknown)}, which is not a covariate or a term of the model."
            f"{nearest(unknown[0], known)}"
        )
    entries = [given.get(n, given.get(term, default)) for n, term in zip(names, schema.terms)]
    if absent := [n for n, entry in zip(names, entries) if entry is None]:
        raise InputError(f"{name} has no value for {listed(absent)}. Give one for each covariate.")
    return entries


def as_floats(entries: Any, name: str) -> Array:
    """Convert to numbers, none of them missing."""
    try:
        values = np.array(entries, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.") from None
    if np.isnan(values).any():
        raise InputError(f"{name} has a missing value (NaN).")
    return values


def nonnegative(values: Any, schema: Schema, name: str, default: float | None = None) -> Array:
    """Give one number of at least 0 for each covariate."""
    numbers = as_floats(by_covariate(values, schema, name, default), name)
    if (numbers < 0).any():
        faulty = listed(schema.names[j] for j in np.flatnonzero(numbers < 0))
        raise InputError(f"{name} is negative for {faulty}. It must be at least 0.")
    return numbers


def by_parameter(values: Any, names: list[str], name: str) -> Array:
    """Give one finite number for each parameter."""
    if is_named(values):
        if set(values.keys()) != set(names):
            odd = listed(sorted(set(values.keys()) ^ set(names), key=str))
            raise InputError(f"{name} must name the model's parameters, but differs in {odd}.")
        values = [values[key] for key in names]
    numbers = as_floats(values, name)
    infinite = [key for key, value in zip(names, numbers.flat) if np.isinf(value)]
    is_at_boundary = set(infinite) <= {"log(theta)", CURE} and not np.isposinf(numbers).any()
    if numbers.shape != (len(names),) or not is_at_boundary:
        raise InputError(f"{name} needs {len(names):,} finite values, for {listed(names)}.")
    return numbers
