"""Cox's loss, and Fine and Gray's, as functions of η: `CoxPoint`'s sums, all compiled."""

from typing import NamedTuple

import numpy as np

from parasurv.losses.cox.risksets import NestedScans, Scans
from parasurv.runtime.jit import exponentiate, kernel, logarithm, summing_kernel
from parasurv.runtime.loops import each, pick, summed
from parasurv.runtime.types import Array


class LingeringScans(NamedTuple):
    """A row stays in the terms after its last, weighed by its own factor times the term's."""

    inner: NestedScans
    row_factors: Array
    term_factors: Array

    @kernel
    def scan_rows(self, values: Array, sums: Array) -> None:
        inner = self.inner
        inner.scan_rows(values, sums)
        earlier = np.empty(len(values))
        for s in range(len(inner.bounds) - 1):
            total = 0.0
            for i in range(inner.row_bounds[s], inner.row_bounds[s + 1]):
                earlier[i], total = total, total + self.row_factors[i] * values[i]
        for k in range(len(sums)):
            sums[k] += self.term_factors[k] * earlier[inner.first_rows[k]]

    @kernel
    def scan_times(self, values: Array, sums: Array) -> None:
        inner = self.inner
        inner.scan_times(values, sums)
        later = np.empty(len(values) + 1)
        for s in range(len(inner.bounds) - 1):
            total = later[inner.bounds[s + 1]] = 0.0
            for k in range(inner.bounds[s + 1] - 1, inner.bounds[s] - 1, -1):
                later[k] = total = total + self.term_factors[k] * values[k]
            for i in range(inner.row_bounds[s], inner.row_bounds[s + 1]):
                sums[i] += self.row_factors[i] * later[inner.last[i] + 1]


class TermSets(NamedTuple):
    """The risk sets of the terms, with `CoxLoss`'s ties. Tie t runs from `tie_bounds[t]` on."""

    scans: Scans
    tied_rows: Array
    tied_terms: Array
    tie_bounds: Array
    fraction: Array

    @kernel
    def sum_terms(self, values: Array, sums: Array) -> None:
        """Give each term's S - fraction·E, for these values in place of the risks."""
        self.scans.scan_rows(values, sums)
        for t in range(len(self.tie_bounds) - 1):
            total = 0.0
            for m in each(self.tie_bounds[t], self.tie_bounds[t + 1]):
                total += summed(values[self.tied_rows[m]])
            for m in each(self.tie_bounds[t], self.tie_bounds[t + 1]):
                sums[self.tied_terms[m]] -= self.fraction[m] * total

    @kernel
    def sum_rows(self, values: Array, sums: Array) -> None:
        """Apply the transpose of `sum_terms`."""
        self.scans.scan_times(values, sums)
        for t in range(len(self.tie_bounds) - 1):
            total = 0.0
            for m in each(self.tie_bounds[t], self.tie_bounds[t + 1]):
                total += summed(self.fraction[m] * values[self.tied_terms[m]])
            for m in each(self.tie_bounds[t], self.tie_bounds[t + 1]):
                sums[self.tied_rows[m]] -= total


class CoxEtaLoss(NamedTuple):
    """`deaths` and `term_weights` are shares of the total weight.

    Where η is spread too widely for one level, the loss is given as infinite. The notes are each
    row's residual, risk and expected deaths, and each term's jump and 1/denominator.
    """

    terms: TermSets
    weights: Array
    deaths: Array
    term_weights: Array

    @summing_kernel
    def differentiate(self, free: Array, eta: Array) -> tuple[float, Array, Array, Array]:
        n = len(eta)
        m = len(self.term_weights)
        notes = np.empty((5, len(eta)))
        weights, deaths, term_weights = self.weights, self.deaths, self.term_weights
        residual, risk, expected = notes[0], notes[1], notes[2]
        jumps, inverses = notes[3, :m], notes[4, :m]
        level, value, lost = _level(eta, weights), 0.0, 0
        for i in each(n):
            value -= summed(deaths[i] * (eta[i] - level))
            risk[i] = pick(eta[i] - level < 700, eta[i] - level, 700.0)
        exponentiate(risk)
        for i in each(n):
            risk[i] *= weights[i]
        self.terms.sum_terms(risk, inverses)
        for k in each(m):
            lost += summed(pick(inverses[k] > 1e-260, 0, 1))
            value += summed(term_weights[k] * logarithm(inverses[k]))
            inverses[k] = 1 / inverses[k]
            jumps[k] = term_weights[k] * inverses[k]
        self.terms.sum_rows(jumps, expected)
        for i in each(n):
            expected[i] *= risk[i]
            residual[i] = expected[i] - deaths[i]
        is_finite = lost == 0 and abs(value) < 1e200
        return value if is_finite else np.inf, np.empty(0), np.empty((0, 0)), notes

    @kernel
    def multiply(self, notes: Array, values: Array, columns: Array) -> tuple[Array, Array]:
        risk, expected, jumps, inverses = notes[1], notes[2], notes[3], notes[4]
        products = np.empty((len(columns), len(risk)))
        means = np.empty(len(self.term_weights))
        for m in range(len(columns)):
            column, out = values[columns[m]], products[m]
            for i in each(len(out)):
                out[i] = risk[i] * column[i]
            self.terms.sum_terms(out, means)
            for k in each(len(means)):
                means[k] = means[k] * inverses[k] * jumps[k]
            self.terms.sum_rows(means, out)
            for i in each(len(out)):
                out[i] = expected[i] * column[i] - risk[i] * out[i]
        return products, np.empty((len(columns), 0))


@summing_kernel
def _level(eta: Array, weights: Array) -> float:
    """Give a level from which no exp(η) overflows: 0, unless η is far from it."""
    far = 0
    for i in each(len(eta)):
        far += summed(abs(eta[i]) > 200)
    if not far:
        return 0.0
    top, bottom = -np.inf, np.inf
    for i in range(len(eta)):
        if weights[i] > 0:
            top, bottom = max(top, eta[i]), min(bottom, eta[i])
    return max((top + bottom) / 2, top - 600)
