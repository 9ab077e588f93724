"""Small steps on vectors, which Numba compiles far sooner as loops than as NumPy's calls."""

import numpy as np

from parasurv.runtime.jit import interpreted_as, kernel, python_runs
from parasurv.runtime.types import Array


@python_runs(lambda values, places: values[places])
def take(values: Array, places: Array) -> Array:
    """Give the values at some places."""
    out = np.empty(len(places), values.dtype)
    for k in range(len(places)):
        out[k] = values[places[k]]
    return out


@python_runs(lambda target, places, values: target.__setitem__(places, values))
def put(target: Array, places: Array, values: Array) -> None:
    """Set the values at some places."""
    for k in range(len(places)):
        target[places[k]] = values[k]


@python_runs(lambda first, second: np.concatenate((first, second)))
def joined(first: Array, second: Array) -> Array:
    """Give one vector after the other."""
    out = np.empty(len(first) + len(second), first.dtype)
    for k in range(len(out)):
        out[k] = first[k] if k < len(first) else second[k - len(first)]
    return out


@python_runs(lambda values: (values != 0).nonzero()[0])
def nonzeros(values: Array) -> Array:
    """Give the places of the entries that are not zero."""
    places, count = np.empty(len(values), np.int64), 0
    for j in range(len(values)):
        places[count] = j
        count += values[j] != 0
    return places[:count]


@python_runs(lambda values: np.count_nonzero(np.isfinite(values)))
def count_finite(values: Array) -> int:
    """Count the finite values."""
    count = 0
    for j in range(len(values)):
        count += abs(values[j]) < np.inf
    return count


@interpreted_as(lambda values, rank: np.partition(values, -rank)[-rank])
@kernel
def largest(values: Array, rank: int) -> float:
    """Give the value with rank - 1 others above it, by Hoare's selection."""
    values, lo, hi, k = values.copy(), 0, len(values) - 1, rank - 1
    while lo < hi:
        pivot, i, j = values[k], lo, hi
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        lo, hi = (i if j < k else lo), (j if k < i else hi)
    return values[k]
