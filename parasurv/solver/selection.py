"""Choose the columns that join and leave the working set. The arrays cover all columns."""

import numpy as np

from parasurv.runtime.jit import interpreted_as, kernel
from parasurv.runtime.loops import each, highest, larger, pick, summed
from parasurv.runtime.types import Array
from parasurv.solver.vectors import largest

FEW_COLUMNS = 40  # With so few columns, a working set saves nothing.


@interpreted_as(
    lambda columns, n_free, n_columns: (
        np.append(np.arange(n_free), n_free + columns),
        np.delete(np.arange(n_columns), columns),
    )
)
@kernel
def arranged(columns: Array, n_free: int, n_columns: int) -> tuple[Array, Array]:
    """Give the coordinates of a working set, the free ones first, and the columns outside it."""
    slots = np.empty(n_free + len(columns), np.int64)
    others = np.zeros(n_columns, np.int64)
    for k in range(len(slots)):
        slots[k] = k if k < n_free else n_free + columns[k - n_free]
    for k in range(len(columns)):
        others[columns[k]] = 1
    count = 0
    for j in range(n_columns):
        is_outside = others[j] == 0
        others[count] = j
        count += is_outside
    return slots, others[:count]


@kernel
def excess(gradients: Array, l1: Array, others: Array, share: float) -> float:
    """Give the most by which the gradient of any of `others` exceeds share·l1, or 0."""
    most = 0.0
    for k in each(len(others)):
        j = np.uint64(others[k])
        most = max(most, highest(abs(gradients[j]) - share * l1[j]))
    return most


@kernel
def entrants(gradients: Array, l1: Array, others: Array, share: float, slack: float) -> Array:
    """Pick among `others`, of which some have a gradient above share·l1 + slack."""
    urgency, wanted, unpenalised = np.empty(len(others)), 0, 0
    for k in each(len(others)):
        size, threshold = abs(gradients[others[k]]), l1[others[k]]
        urgency[k] = _urgency(size, threshold)
        wanted += summed(size > share * threshold + slack)
        unpenalised += summed(threshold == 0)
    # Each addition costs a pass over the set, so likely later entrants come along. Violators
    # are many when the point is far off, though, and most of those would never be needed.
    held, least = len(l1) - len(others), 0.0
    count = max(min(wanted, max(2 * held, 100)) + max(held // 12, 10), unpenalised)
    if len(l1) > FEW_COLUMNS and count < len(others):
        least = max(largest(urgency, count), 0.0)
    chosen, found = np.empty(len(others), np.int64), 0
    for k in range(len(others)):  # Where many tie, take only as many as there is room for.
        chosen[found] = others[k]
        found += urgency[k] > least or (
            urgency[k] == least and (found < count or len(l1) <= FEW_COLUMNS)
        )
    return chosen[:found]


@kernel
def worth_keeping(l1: Array, b: Array, gradient: Array, columns: Array) -> Array:
    """Give the places of the columns in the model or near it, or all if the rest are no burden."""
    urgency, active = np.empty(len(columns)), 0
    for k in each(len(columns)):
        j = columns[k]
        urgency[k] = pick(b[j] != 0, np.inf, _urgency(abs(gradient[j]), l1[j]))
        active += summed(urgency[k] == np.inf)
    # Among very many columns a great number are near, so their count is bounded too.
    least = max(largest(urgency, min(active + max(active // 2, 150), len(columns))), 0.7)
    kept, count = np.empty(len(columns), np.int64), 0
    for k in range(len(columns)):
        kept[count] = k
        count += urgency[k] >= least
    return kept[:count] if count < 0.85 * len(columns) else np.arange(len(columns))


@kernel
def _urgency(size: float, threshold: float) -> float:
    """Give a column's share of the gradient that it needs to enter, or -1 if it never may."""
    share = pick(threshold > 0, size / larger(threshold, 1e-200), np.inf)
    return pick((threshold == np.inf) | np.isnan(size), -1.0, share)
