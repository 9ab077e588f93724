"""The loss of a parametric model in which a frailty or a cure belongs to each subject.

A subject is a group whose hazard is summed from time 0, as if its first row had held until it
entered. It is conditioned on that entry: the loss of surviving the hazard B up to there is taken
off, which makes B one more unit. Where terms read `_t`, B is a sum over pieces before the entry.
"""

from dataclasses import replace

import numpy as np

from parasurv.losses.rowwise import RowLoss
from parasurv.mixing.base import LaplaceTransform
from parasurv.mixing.cure import CureTransform
from parasurv.mixing.joint import GroupLoss
from parasurv.mixing.shared import SharedLoss
from parasurv.runtime.types import Array


class SubjectLoss(SharedLoss):
    """`rows` has a `Paired` kernel from the origin. Without a frailty, the `transform` is None.

    The last of the `mixing_slots` are those of any cure: the root of its odds, and the coefficients
    of the `cure_columns`, which are the rows' standardised covariates. `is_late` marks the rows
    that add to B.
    """

    def __init__(
        self,
        rows: RowLoss,
        subjects: Array,
        transform: LaplaceTransform | None,
        mixing_slots: Array,
        is_grouped: bool,
        cure_columns: Array | None,
        is_late: Array,
    ) -> None:
        super().__init__(rows, subjects, transform, mixing_slots, is_grouped)
        groups = self.groups
        self.cure_columns = None if cure_columns is None else cure_columns[:, groups.leaders]
        self.n_ongoing, self.late = len(self.owners), np.unique(groups.codes[is_late])
        if len(self.late):
            entries = self.n_ongoing + np.searchsorted(self.late, groups.codes)
            units = np.where(is_late, entries, groups.codes)
            self.parts[3] = self._with_facts({0: 1.0, 1: 0.0, 2: 0.0, 3: 1.0}), units
            self.owners = np.r_[self.owners, self.late]

    def joint(self, sums: Array, shapes: Array) -> GroupLoss:
        n_cure = 0 if self.cure_columns is None else 1 + len(self.cure_columns)
        of_frailty, of_cure = np.split(shapes, [len(shapes) - n_cure])
        ongoing, entries = np.split(sums, [self.n_ongoing])
        whole, none = super().joint(ongoing, of_frailty), np.zeros(len(entries))
        entering = GroupLoss.of_times(self.transform, entries, none, of_frailty)
        if (columns := self.cure_columns) is not None:
            whole = _cured(
                whole, self.owners[: self.n_ongoing], self.groups.events, of_cure, columns
            )
            entering = _cured(entering, np.arange(len(none)), none, of_cure, columns[:, self.late])
        for part in ("value", "by_shapes", "free_hessian"):
            getattr(whole, part)[..., self.late] -= getattr(entering, part)
        slopes, cross, diagonal = (
            np.concatenate([getattr(whole, part), -getattr(entering, part)], axis=-1)
            for part in ("slopes", "cross", "diagonal")
        )
        return replace(whole, slopes=slopes, cross=cross, diagonal=diagonal)


def put_before_entry(rows: RowLoss, is_early: Array, n_ancillary: int) -> None:
    """Let some rows add all of their hazard to B."""
    # A `Paired` table has four facts, then three parts of one height, and then any covariates.
    _, hazard, before = np.split(rows.table[4 : len(rows.table) - n_ancillary], 3)
    before[:, is_early] = hazard[:, is_early]


def _cured(
    inner: GroupLoss, owners: Array, events: Array, shapes: Array, columns: Array
) -> GroupLoss:
    """Put the loss of those who will fail into that of a cure, and add the cure's `shapes`.

    That is linear for a subject with an event, and any other has only one unit. So the Hessian over
    the units gains no block.
    """
    growths = np.exp(shapes[1:] @ columns / 2)
    roots = shapes[0] * growths
    value, (slope, by_root), hessian = CureTransform().jets(inner.value, events, roots[None])
    moves = np.vstack([growths, roots * columns / 2])
    bends = np.zeros((len(shapes), *moves.shape))
    bends[:, 1:] = moves[:, None] * columns / 2
    bends[1:, 0] = bends[0, 1:]
    # Each shape moves one of the two arguments: the inner loss, or the root of the odds.
    m, chain = len(inner.by_shapes), np.vstack([inner.by_shapes, moves])
    arguments = 1 * (np.arange(len(chain)) >= m)
    free_hessian = hessian[np.ix_(arguments, arguments)] * chain * chain[:, None]
    free_hessian[:m, :m] += slope * inner.free_hessian
    free_hessian[m:, m:] += by_root * bends
    cross = (hessian[0, arguments] * chain)[:, owners] * inner.slopes
    cross[:m] += slope[owners] * inner.cross
    return GroupLoss(
        value,
        slope[owners] * inner.slopes,
        np.array([slope, by_root])[arguments] * chain,
        cross,
        free_hessian,
        slope[owners] * inner.diagonal + hessian[0, 0, owners] * inner.slopes**2,
        inner.blocks,
    )
