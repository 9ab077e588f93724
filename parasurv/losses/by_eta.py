"""The parametric and the quadratic losses as functions of η, for the compiled solver."""

from typing import NamedTuple

import numpy as np

from parasurv.losses.likelihood import Kernel
from parasurv.runtime.jit import glue, kernel, python_runs, summing_kernel
from parasurv.runtime.loops import each, summed
from parasurv.runtime.types import Array
from parasurv.solver.vectors import take


class RowEtaLoss(NamedTuple):
    """The rows of stratum s run from `bounds[s]` to the next, and have the free `slots[s]`.

    The notes are the gradient by η, and its derivatives by η and the shapes.
    """

    inner: Kernel
    table: Array
    bounds: Array
    slots: Array
    lead: int
    positive: Array
    constant: float
    share: float

    @glue
    def differentiate(self, free: Array, eta: Array) -> tuple[float, Array, Array, Array]:
        k, value = self.slots.shape[1] - self.lead, self.constant * self.share
        gradient = np.zeros(len(free))
        free_hessian = np.zeros((len(free), len(free)))
        notes = np.empty((k + 2, len(eta)))
        for slot in self.positive:
            if not free[slot] > 0:
                return np.inf, gradient, free_hessian, notes
        for s in range(len(self.slots)):
            lo, of_stratum = self.bounds[s], take(free, self.slots[s])
            part = eta[lo : self.bounds[s + 1]]
            if not len(part):
                continue
            if self.lead:
                _shift(part, of_stratum[0])
            out = np.empty((2 * k + 3, len(part)))
            of_shapes = np.zeros((k, k))
            self.inner.derivatives(self.table, lo, of_stratum[self.lead :], part, out, of_shapes)
            value += _gather(
                out, of_shapes, self.slots[s], self.share, lo, gradient, free_hessian, notes
            )
        return value if abs(value) < 1e200 else np.inf, gradient, free_hessian, notes

    @glue
    def multiply(self, notes: Array, values: Array, columns: Array) -> tuple[Array, Array]:
        return _multiply_rows(notes, values, columns, self.bounds, self.slots)


@python_runs(lambda values, level: np.add(values, level, out=values))
def _shift(values: Array, level: float) -> None:
    for i in range(len(values)):
        values[i] += level


@summing_kernel
def _gather(
    out: Array,
    of_shapes: Array,
    slots: Array,
    share: float,
    lo: int,
    gradient: Array,
    free_hessian: Array,
    notes: Array,
) -> float:
    """Add a stratum's derivatives to the whole, and give its loss."""
    k, sums = len(of_shapes), np.empty(len(out))
    for r in range(len(out)):
        row, total = out[r], 0.0
        for i in each(len(row)):
            total += summed(row[i])
        sums[r] = share * total
    for r in range(len(notes)):
        row, note = out[1 + k + r if r else 1], notes[r, lo:]
        for i in each(len(row)):
            note[i] = share * row[i]
    skip = k + 1 - len(slots)  # 1 if there is no intercept.
    for a in range(skip, k + 1):
        gradient[slots[a - skip]] += sums[1 + a]
        for b in range(skip, k + 1):
            second = share * of_shapes[a - 1, b - 1] if a and b else sums[2 + k + a + b]
            free_hessian[slots[a - skip], slots[b - skip]] += second
    return sums[0]


@summing_kernel
def _multiply_rows(
    notes: Array, values: Array, columns: Array, bounds: Array, slots: Array
) -> tuple[Array, Array]:
    n_free, skip = 0, len(notes) - slots.shape[1]
    for slot in slots.flat:
        n_free = max(n_free, slot + 1)
    products = np.empty((len(columns), values.shape[1]))
    free = np.zeros((len(columns), n_free))
    for m in range(len(columns)):
        column, out, curvatures = values[columns[m]], products[m], notes[1]
        for i in each(len(column)):
            out[i] = curvatures[i] * column[i]
        for s in range(len(slots)):
            part = column[bounds[s] : bounds[s + 1]]
            for a in range(slots.shape[1]):
                mixed, total = notes[skip + a, bounds[s] :], 0.0
                for i in each(len(part)):
                    total += summed(mixed[i] * part[i])
                free[m, slots[s, a]] += total
    return products, free


class QuadraticEtaLoss(NamedTuple):
    """level + slopeᵀη + ηᵀ·matrix·η/2, for columns that are the identity, so that η is β."""

    level: float
    slope: Array
    matrix: Array

    @summing_kernel
    def differentiate(self, free: Array, eta: Array) -> tuple[float, Array, Array, Array]:
        notes, value = np.empty((1, len(eta))), self.level
        for j in range(len(eta)):
            row, total = self.matrix[j], 0.0
            for i in each(len(eta)):
                total += summed(row[i] * eta[i])
            notes[0, j] = self.slope[j] + total
            value += eta[j] * (self.slope[j] + total / 2)
        return value, np.empty(0), np.empty((0, 0)), notes

    @kernel
    def multiply(self, notes: Array, values: Array, columns: Array) -> tuple[Array, Array]:
        products = np.empty((len(columns), len(self.matrix)))
        for m in range(len(columns)):
            for i in each(len(self.matrix)):
                products[m, i] = self.matrix[columns[m], i]
        return products, np.empty((len(columns), 0))
