"""The Hessian of a loss over nested risk sets, as one Gram matrix.

Cox's Hessian and Lin and Ying's D both sum, over time, the scatter Σ r·(x - x̄)(x - x̄)ᵀ of each risk
set. Without delayed entry a risk set is the next one plus a few rows, and by Welford's update a row
adds to the scatter a multiple of zzᵀ, where z is its distance from the mean of the later rows. So
the sum over time is ZᵀZ with weights: one scan and one symmetric product, in which nothing cancels.

Efron's terms count a fraction of a tie. A tie is therefore pooled first, by the same update, and
then joins the later rows as one. Each update takes the place of one row. For a tie a, b, c and a
last row d, from the bottom up:

    row  joined  z
    a    no      mean(a, b, c) - d
    b    yes     a - mean(b, c)
    c    yes     b - c
    d    no      nothing, as no row is later
"""

from collections.abc import Callable, Iterator

import numpy as np

from parasurv.losses.cox.risksets import RiskSets
from parasurv.losses.design import gram
from parasurv.losses.design.base import Design, Span
from parasurv.losses.design.dense import DenseDesign
from parasurv.losses.operator import OperatorCurvature
from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array


def is_nested(design: Design, sets: RiskSets) -> bool:
    """Say whether `NestedCurvature` applies."""
    return sets.first is None and isinstance(design, DenseDesign)


class NestedCurvature(OperatorCurvature):
    """Row i has the weight `risk[i]` in risk sets whose own weights sum to `exposure[i]`.

    `joined` marks the rows that are in one tie with the row before. `exposure` is overwritten.
    """

    design: DenseDesign

    def __init__(
        self,
        design: Design,
        apply: Callable[[Array], Array],
        sets: RiskSets,
        risk: Array,
        exposure: Array,
        joined: Array,
    ) -> None:
        super().__init__(design, apply)
        self.row_bounds, self.risk, self.joined = sets.row_bounds, risk, joined
        self.shares, self.roots = np.empty(len(risk)), exposure
        _prepare(sets.row_bounds, risk, joined, self.shares, self.roots)

    def _later_mean(self, columns: Array, row: int) -> Array:
        """Give the columns' means from a row to the end of the stratum of the row before it."""
        end = int(self.row_bounds[np.searchsorted(self.row_bounds, row)])
        total = self.risk[row:end].sum()
        return self.design.transposed(columns, self.risk[row:end], (row, end)) / (total or 1.0)

    def _blocks(self, columns: Array, span: Span, height: int, dtype: type) -> Iterator[Array]:
        means = self._later_mean(columns, span[1])
        pooled = np.zeros(len(columns))
        steps = self.joined, self.shares, self.roots
        for lo, out in gram.buffers(len(columns), span, height, dtype, backwards=True):
            _distances(self.design.values, columns, *steps, lo, means, pooled, out)
            yield out

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        even = gram.stretches((0, len(self.risk)), len(new), len(columns))
        # No stretch may begin inside a tie.
        starts = sorted({lo - int(self.joined[lo::-1].argmin()) for lo, _ in even})
        spans = list(zip(starts, [*starts[1:], len(self.risk)]))
        blocks = self._blocks  # One object for both sides marks the product as symmetric.
        return gram.products(blocks, new, blocks, columns, spans, dtype)


@kernel
def _prepare(row_bounds: Array, risk: Array, joined: Array, shares: Array, roots: Array) -> None:
    """Give each update its share of the new mean, and the root of its weight.

    `roots` comes in holding the exposures, which saves a vector.
    """
    for s in range(len(row_bounds) - 1):
        later = tie = 0.0
        for i in range(row_bounds[s + 1] - 1, row_bounds[s] - 1, -1):
            tie += risk[i]
            old, new = (tie, risk[i - 1]) if joined[i] else (later, tie)
            shares[i] = new / (old + new) if old > 0 else 1.0
            roots[i] = np.sqrt(max(roots[i] * old * shares[i], 0.0))
            if not joined[i]:
                later, tie = later + tie, 0.0


@kernel
def _distances(
    values: Array,
    columns: Array,
    joined: Array,
    shares: Array,
    roots: Array,
    lo: int,
    means: Array,
    pooled: Array,
    out: Array,
) -> None:
    """Fill a block of Z from its last row up. `means` and `pooled` carry over between blocks."""
    last, top = len(columns) - 1, lo + out.shape[1]
    for j in range(0, last + 1, 2):  # Each update waits for the one before, so run two at once.
        k = min(j + 1, last)
        a, b, out_a, out_b = values[columns[j]], values[columns[k]], out[j], out[k]
        mean_a, mean_b, tie_a, tie_b = means[j], means[k], pooled[j], pooled[k]
        in_tie = top < len(joined) and joined[top]
        for row in range(top - 1, lo - 1, -1):
            i = np.uint64(row)  # An unsigned index needs no check for wrapping around.
            share, root = shares[i], roots[i]
            if not in_tie:
                tie_a, tie_b = a[i], b[i]
            in_tie = joined[i]
            if in_tie:
                gap_a, gap_b = a[row - 1] - tie_a, b[row - 1] - tie_b
                tie_a, tie_b = tie_a + share * gap_a, tie_b + share * gap_b
            else:
                gap_a, gap_b = tie_a - mean_a, tie_b - mean_b
                mean_a = mean_a * (1 - share) + share * tie_a
                mean_b = mean_b * (1 - share) + share * tie_b
            out_a[np.uint64(row - lo)], out_b[np.uint64(row - lo)] = root * gap_a, root * gap_b
        means[j], means[k], pooled[j], pooled[k] = mean_a, mean_b, tie_a, tie_b
