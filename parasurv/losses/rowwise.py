"""The loss of a parametric model: a sum of one likelihood over the rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.losses.base import LocalLoss
from parasurv.losses.by_eta import RowEtaLoss
from parasurv.losses.design.base import Design
from parasurv.losses.design.sparse import standardised
from parasurv.losses.likelihood import MANY_SHAPES, Likelihood, Spells
from parasurv.losses.small import Parts
from parasurv.runtime import threads
from parasurv.runtime.jit import summing_kernel
from parasurv.runtime.loops import each, summed
from parasurv.runtime.types import Array
from parasurv.solver.protocol import Evaluation
from parasurv.solver.vectors import nonzeros

Block = tuple[int, int, int]
"""A stratum, and a range of its rows."""
Pieces = Callable[[], Iterable[tuple[Block, Array, Array]]]
"""It goes through the data, and gives each block, some rows of its output and its Hessian by θ."""


def within_strata(gram: Array, sums: Array) -> Array:
    """Take the strata's means out of a Gram matrix."""
    scaled = sums[:, 1:] / np.sqrt(np.maximum(sums[:, :1], 1e-300))
    return gram - scaled.T @ scaled


@summing_kernel
def _collect(out: Array, sums: Array, residual: Array) -> None:
    """Sum the first rows of a kernel's output and keep its residual, without taking the GIL."""
    for r in range(len(sums)):
        total = 0.0
        for i in each(out.shape[1]):
            total += summed(out[r, i])
        sums[r] = total
    for i in each(len(residual)):
        residual[i] = out[1, i]


class RowLoss(LocalLoss):
    """The loss of some rows, which it sorts by stratum. Columns enter as (x - center) / scale.

    `design` may be that of another loss of the same rows.
    """

    def __init__(
        self,
        data: SurvivalData,
        likelihood: Likelihood,
        center: Array,
        scale: Array,
        n_strata: int,
        has_intercept: bool,
        total_weight: float,
        design: Design | None = None,
    ) -> None:
        # Rows without weight, or censored at once, say nothing, and could only make 0·inf.
        order = np.flatnonzero((data.weights > 0) & ((data.surv.stop > 0) | (data.surv.event == 1)))
        bounds = np.array([0, len(order)])
        if data.strata is not None:
            order = order[np.argsort(data.strata[order], kind="stable")]
            bounds = np.searchsorted(data.strata[order], np.arange(n_strata + 1))
        is_whole = data.strata is None and len(order) == len(data)
        spells = Spells.of(data, slice(None) if is_whole else order)
        design = design or standardised(data.exog, order, center, scale)
        shares = None if data.subjects is None else data.shares[order]
        super().__init__(design, order, spells.weights, total_weight, shares)
        self.kernel = likelihood.kernel_for(spells)
        self.k = likelihood.n_shapes
        self.is_compiled = likelihood.is_compiled
        self.table = self.kernel.table(spells)
        self.constant = 0.0
        self.offset = spells.offset if spells.offset.any() else None
        if likelihood.offset_scales_time and self.offset is not None:
            self.constant = float(spells.weights * spells.exact @ self.offset)
            self.offset = None
        self.strata = list(zip(bounds[:-1].tolist(), bounds[1:].tolist()))
        self.lead = int(has_intercept)
        self.n_shared = likelihood.coordinates.n_shared
        self.slots = likelihood.coordinates.slots(len(self.strata), has_intercept)
        self.positive = self.slots[:, self.lead + likelihood.coordinates.positive]
        self.roots = self.slots[0, self.lead + likelihood.coordinates.roots]
        self.most_rows = 64 + 32_768 // self.k if likelihood.is_wrapped else len(order) + 1
        # With a shape for each period, the derivatives would be a table of rows by periods.
        self.is_streamed = self.k > MANY_SHAPES and data.surv._width is not None
        if self.is_streamed:
            self.most_rows = min(self.most_rows, 64 + 131_072 // self.k)
        self.n_free = int(self.slots.max(initial=-1)) + 1
        # The rows of a kernel's output that belong to the free coordinates.
        self.first = slice(2 - self.lead, 2 + self.k)
        self.second = slice(3 + self.k - self.lead, None)
        self._blocks: dict[int, list[Block]] = {}

    @property
    def nbytes(self) -> int:
        """Count the bytes held."""
        return self.design.nbytes + self.table.nbytes + 3 * self.order.nbytes

    @cached_property
    def small(self) -> Parts | None:
        if self.k > MANY_SHAPES or (values := self.small_columns(10 * self.k + 10)) is None:
            return None
        bounds = np.array([0, *(hi for _, hi in self.strata)])
        share, positive = 1 / self.total_weight, self.positive.flatten()
        slots = np.ascontiguousarray(self.slots)
        eta_loss = RowEtaLoss(
            self.kernel, self.table, bounds, slots, self.lead, positive, self.constant, share
        )
        offset = np.zeros(bounds[-1]) if self.offset is None else self.offset.copy()
        return Parts(eta_loss, values, offset, self.n_free, self.roots, 0.1)

    def blocks(self, n_columns: int) -> list[Block]:
        """Cut the rows into blocks that fit in the cache."""
        size = min(self.design.block_rows(n_columns), self.most_rows)
        if size not in self._blocks:
            self._blocks[size] = [
                (stratum, *span)
                for stratum, (lo, hi) in enumerate(self.strata)
                if hi > lo
                for span in threads.spans(lo, hi, size)
            ]
        return self._blocks[size]

    def _derivatives(self, block: Block, x: Array, columns: Array, b: Array) -> tuple[Array, Array]:
        stratum, lo, hi = block
        free = x[self.slots[stratum]]
        eta = np.empty(hi - lo)
        eta.fill(free[0] if self.lead else 0.0)
        if self.offset is not None:
            eta += self.offset[lo:hi]
        self.design.add_product(columns, b, (lo, hi), eta)
        out = np.empty((2 * self.k + 3, hi - lo))
        free_hessian = np.zeros((self.k, self.k))
        self.kernel.derivatives(self.table, lo, free[self.lead :], eta, out, free_hessian)
        return out, free_hessian

    def evaluate(self, x: Array, columns: Array) -> Evaluation:
        gradient = np.zeros(self.n_free + len(columns))
        if not (x[self.positive] > 0).all():
            return Evaluation(np.inf, gradient)
        active = nonzeros(x[self.n_free :])
        b, n = x[self.n_free :][active], self.design.n_rows
        # Only a working set has further columns checked often enough to repay the memory.
        residual = np.empty(n if 0 < len(columns) < self.n_columns else 0)

        def sweep(block: Block) -> tuple[Array, Array]:
            # Xb, the loss and Xᵀr together, so that the block is read from memory once.
            _, lo, hi = block
            with np.errstate(all="ignore"):  # A trial step may overflow; it is then turned down.
                out, _ = self._derivatives(block, x, active, b)
                sums = np.empty(self.first.stop)
                _collect(out, sums, residual[lo:hi])
                return sums, self.design.transposed(columns, out[1], (lo, hi))

        blocks, value = self.blocks(len(columns)), self.constant
        parts = threads.run(sweep, blocks, self.design.work(columns) + 20 * n)
        for (stratum, _, _), (sums, along) in zip(blocks, parts):
            value += float(sums[0])
            if not abs(value) < 1e200:
                return Evaluation(np.inf, gradient)
            gradient[self.slots[stratum]] += sums[self.first]
            gradient[self.n_free :] += along
        return Evaluation(value / self.total_weight, gradient / self.total_weight, (x, residual))

    def column_gradient(self, at: Evaluation, columns: Array, limits: Array | None = None) -> Array:
        x, residual = at.memo
        if not len(residual):  # It was not kept.
            return self.evaluate(x, np.arange(self.n_columns)).gradient[self.n_free + columns]
        return self.design.screen(columns, residual / self.total_weight, limits)

    def by_row(self, x: Array, part: slice) -> tuple[Array, Array]:
        """Give some rows of the kernel's output for all data, and each stratum's Hessian by θ."""
        rows = np.empty((len(range(2 * self.k + 3)[part]), self.design.n_rows))
        free_hessians = np.zeros((len(self.strata), self.k, self.k))

        def keep(block: Block, out: Array) -> Array:
            rows[:, block[1] : block[2]] = out[part]
            return rows[:, block[1] : block[2]]

        for block, _, free_hessian in self._stream(x, keep):
            free_hessians[block[0]] += free_hessian
        return rows, free_hessians

    def _stream(
        self, x: Array, keep: Callable[[Block, Array], Array]
    ) -> Iterator[tuple[Block, Array, Array]]:
        active = np.flatnonzero(x[self.n_free :])
        b, blocks = x[self.n_free :][active], self.blocks(len(active))

        def sweep(block: Block) -> tuple[Block, Array, Array]:
            with np.errstate(all="ignore"):
                out, free_hessian = self._derivatives(block, x, active, b)
            return block, keep(block, out), free_hessian

        work = self.design.work(active) + 20 * self.design.n_rows
        size = 8 if self.is_streamed else len(blocks) + 1
        for first in range(0, len(blocks), size):
            yield from threads.run(sweep, blocks[first : first + size], work)

    def pieces(self, x: Array, part: slice) -> Pieces:
        """Give `by_row` in blocks. If the loss `is_streamed`, each pass works them out anew."""
        if self.is_streamed:
            point = x.copy()
            return lambda: self._stream(point, lambda _, out: out[part])
        rows, free_hessians = self.by_row(x, part)
        kept = [
            ((s, lo, hi), rows[:, lo:hi], free_hessians[s])
            for s, (lo, hi) in enumerate(self.strata)
        ]
        return lambda: kept

    def curvature(self, at: Evaluation) -> "RowCurvature":
        x, _ = at.memo
        return self.curvature_at(x)

    def curvature_at(self, x: Array) -> "RowCurvature":
        """Give the Hessian at a point."""
        return RowCurvature.of(
            self, self.pieces(x, slice(self.first.stop, None)), self.total_weight
        )

    def shifted_curvatures(self, x: Array, shift: Array) -> Array:
        curvatures = self.curvature_at(x).by_eta_twice
        columns = np.arange(self.n_columns)
        cross = self.design.gradient(columns, curvatures) if shift.any() else 0.0
        return self.design.squares(columns, curvatures) + shift * (
            shift * curvatures.sum() - 2 * cross
        )

    def stratum_sums(self, columns: Array) -> Array:
        """Give, for each intercept, its rows' share of the weight and of each column's sum."""
        sums = [
            np.r_[
                self.shares[lo:hi].sum(),
                self.design.transposed(columns, self.shares[lo:hi], (lo, hi)),
            ]
            for lo, hi in self.strata[: self.lead * len(self.strata)]
        ]
        return np.reshape(sums, (-1, len(columns) + 1)) / self.total_weight

    def spread(self, columns: Array) -> Array:
        return within_strata(self.gram(columns), self.stratum_sums(columns))

    def row_gradients(self, x: Array, columns: Array) -> Iterator[Array]:
        @lru_cache(1)
        def some(first: int) -> Array:
            return self.by_row(x, slice(1 + first, min(1 + first + size, self.first.stop)))[0]

        def slope(a: int) -> Array:
            return some(a - a % size)[a % size]

        size = 1 + (MANY_SHAPES if self.is_streamed else self.k)
        n_own, by_eta = self.k + 1 - self.n_shared, slope(0).copy()
        for lo, hi in self.strata:
            for a in range(1 - self.lead, n_own):
                yield np.pad(slope(a)[lo:hi], (lo, len(by_eta) - hi))
        yield from map(slope, range(n_own, self.k + 1))
        for batch in self.design.batches(columns):
            yield from self.design.take(batch) * by_eta

    def score_products(self, x: Array, columns: Array, clusters: Array | None) -> Array:
        if clusters is not None:
            return super().score_products(x, columns, clusters)
        # Row by row the products have the form of a Hessian, which keeps a sparse design sparse.
        slopes = self.pieces(x, slice(1, self.first.stop))
        products = RowCurvature.of(
            self, lambda: ((at, r * r[0], r[1:] @ r[1:].T) for at, r, _ in slopes()), 1.0
        )
        border = products.border(columns, columns, np.float64)
        return np.block([[products.free_hessian, border[:, : self.n_free].T], [border]])

    def one_at_a_time(self, values: Array, points: Array) -> tuple[Array, Array, Array]:
        count, size = points.shape
        k, lead = self.k, self.lead
        loss = np.full(count, self.constant)
        gradient = np.zeros((count, size))
        hessian = np.zeros((count, size, size))
        is_feasible = (points[:, self.positive.ravel()] > 0).all(axis=1)
        for stratum, lo, hi in self.blocks(count):
            slots, z = self.slots[stratum], values[:, lo:hi]
            shapes = slots[lead:]
            eta = z * points[:, -1:] + (points[:, slots[:1]] if lead else 0.0)
            eta += 0.0 if self.offset is None else self.offset[lo:hi]
            out = np.empty((count, 2 * k + 3, hi - lo))
            free_hessians = np.zeros((count, k, k))
            out[~is_feasible] = np.inf
            for m in np.flatnonzero(is_feasible):
                self.kernel.derivatives(
                    self.table, lo, points[m, shapes], eta[m], out[m], free_hessians[m]
                )
            hessian[:, shapes[:, None], shapes] += free_hessians
            sums, moments = out.sum(axis=2), np.einsum("mrn,mn->mr", out, z)
            loss += sums[:, 0]
            gradient[:, slots] += sums[:, self.first]
            gradient[:, -1] += moments[:, 1]
            if lead:
                hessian[:, slots, slots[0]] += sums[:, self.second]
            hessian[:, -1, slots] += moments[:, self.second]
            hessian[:, -1, -1] += np.einsum("mn,mn,mn->m", out[:, 2 + k], z, z)
        hessian = np.tril(hessian) + np.tril(hessian, -1).transpose(0, 2, 1)
        return loss / self.total_weight, gradient / self.total_weight, hessian / self.total_weight


@dataclass(frozen=True)
class RowCurvature:
    """Second derivatives of each row's loss, over `total`.

    The `pieces` hold the derivatives of ∂/∂η by (η, θ), which are not yet divided by `total`.
    """

    loss: RowLoss
    by_eta_twice: Array
    free_hessian: Array
    pieces: Pieces
    total: float

    @classmethod
    def of(cls, loss: RowLoss, pieces: Pieces, total: float) -> "RowCurvature":
        """Sum the block of the free coordinates."""
        free_hessian = np.zeros((loss.n_free, loss.n_free))
        skip = 1 - loss.lead
        curvatures = np.empty(loss.design.n_rows)
        block = np.empty((loss.k + 1, loss.k + 1))
        for (stratum, lo, hi), rows, of_shapes in pieces():
            np.divide(rows[0], total, out=curvatures[lo:hi])
            block[0] = block[:, 0] = rows.sum(axis=1)
            block[1:, 1:] = of_shapes
            slots = loss.slots[stratum]
            free_hessian[slots[:, None], slots] += block[skip:, skip:]
        return cls(loss, curvatures, free_hessian / total, pieces, total)

    def _mixed(self) -> Iterator[tuple[Array, int, int, Array]]:
        """Give each block's free coordinates, its range, and the derivatives of ∂/∂η by them."""
        for (stratum, lo, hi), rows, _ in self.pieces():
            yield self.loss.slots[stratum], lo, hi, rows[1 - self.loss.lead :]

    def border(self, new: Array, columns: Array, dtype: type) -> Array:
        design = self.loss.design
        free = np.zeros((len(new), self.loss.n_free))
        for slots, lo, hi, mixed in self._mixed() if len(new) else ():
            free[:, slots] += design.cross(new, mixed, (lo, hi)).T / self.total
        return np.hstack([free, design.gram(new, columns, self.by_eta_twice, dtype)], dtype=dtype)

    def product(self, columns: Array, vector: Array) -> Array:
        loss = self.loss
        move = loss.design.times(columns, vector[loss.n_free :], np.zeros(len(self.by_eta_twice)))
        by_eta, head = self.by_eta_twice * move, self.free_hessian @ vector[: loss.n_free]
        for slots, lo, hi, mixed in self._mixed():
            by_eta[lo:hi] += vector[slots] / self.total @ mixed
            head[slots] += mixed @ move[lo:hi] / self.total
        return np.concatenate([head, loss.design.gradient(columns, by_eta)])

    def diagonal(self, columns: Array) -> Array:
        return self.loss.design.squares(columns, self.by_eta_twice)
