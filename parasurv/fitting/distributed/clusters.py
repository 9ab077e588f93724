"""Clusters whose rows may lie in any partition.

Each partition sums its rows by cluster, and deals the sums into buckets by the cluster's hash. Each
bucket is then finished on a worker, so nothing the size of the clusters reaches the client.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.data.levels import cluster_codes
from parasurv.fitting.distributed.computing import run_tasks
from parasurv.losses.rowwise import RowLoss
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.types import Array

Sums = tuple[Array, Array]
"""Distinct hashes, and a column of sums for each."""

LossBuilder = Callable[[SurvivalData], RowLoss]


def hashed_groups(data: SurvivalData, groups: str | None) -> Array:
    """Give the hash of each row's group in a column, or of its cluster."""
    if groups is None:
        assert data.clusters is not None
        return data.clusters
    return cluster_codes(data.lookup(groups, "groups"), streamed=True)


def _merged(hashes: Array, rows: Any) -> Sums:
    distinct, codes = np.unique(hashes, return_inverse=True)
    sums = [np.bincount(codes, row, len(distinct)) for row in rows]
    return distinct, np.reshape(sums, (len(sums), len(distinct)))


def _weights(data: SurvivalData, groups: str | None) -> Sums:
    return _merged(hashed_groups(data, groups), [data.weights])


def _scores(
    data: SurvivalData, groups: str | None, build: LossBuilder, x: Array, columns: Array
) -> Sums:
    # The loss that the fit kept is of another computation, whose rows may be in another order.
    loss = build(data)
    return _merged(hashed_groups(data, groups)[loss.order], loss.row_gradients(x, columns))


def _bucket(part: Sums, number: int, count: int) -> Sums:
    hashes, sums = part
    is_here = hashes % count == number
    return hashes[is_here], sums[:, is_here]


def _finish(parts: list[Sums]) -> Array:
    """Give the number of clusters with a nonzero sum, and then Σ sum·sumᵀ."""
    hashes, sums = zip(*parts)
    _, totals = _merged(np.concatenate(hashes), np.hstack(sums))
    return np.r_[np.count_nonzero(totals.any(axis=0)), (totals @ totals.T).ravel()]


def _histories(data: SurvivalData, id: str) -> Sums:
    """Sum 1, the weight and its square over each subject's rows."""
    hashes = cluster_codes(data.lookup(id, "id"), streamed=True)
    return _merged(hashes, [data.weights**power for power in range(3)])


def _finish_subjects(parts: list[Sums]) -> Array:
    """Count the subjects that have weight, sum their weights, and count those with several."""
    hashes, sums = zip(*parts)
    count, total, squares = _merged(np.concatenate(hashes), np.hstack(sums))[1]
    is_uneven = count * squares - total**2 > 1e-9 * total**2
    return np.array([np.count_nonzero(total), (total / count).sum(), is_uneven.sum()])


def _across(parts: list[Any], finish: Callable[[list[Sums]], Array] = _finish) -> Array:
    """Add up what `finish` makes of each bucket."""
    count = min(len(parts), 16)
    bucket = dask.delayed(_bucket)
    finish = dask.delayed(finish)
    buckets = [finish([bucket(part, k, count) for part in parts]) for k in range(count)]
    return np.sum(run_tasks(dask.compute, buckets), axis=0)


@dataclass(frozen=True)
class Clusters:
    """The clusters of partitioned `data`: those of the column `groups`, or else the formula's."""

    data: Any
    groups: str | None

    def __post_init__(self) -> None:
        if not (self.groups is None or isinstance(self.groups, str)):
            raise UnsupportedError("With a Dask frame, groups must be a column's name.")

    def count(self) -> int:
        """Count the clusters that have weight."""
        return int(_across(self.data.lazily(_weights, self.groups))[0])

    def as_subjects(self) -> tuple[int, float]:
        """Count those that have weight, and add up their weights, of which each must have one."""
        parts = self.data.lazily(_histories, self.groups)
        count, weight, n_uneven = _across(parts, _finish_subjects)
        if n_uneven:
            raise InputError(
                f"The weights differ between the rows of {n_uneven:,.0f} subjects of "
                f"{self.groups!r}. A weight counts a whole subject, so give its rows the same one."
            )
        return int(count), float(weight)

    def score_products(self, build: LossBuilder, x: Array, columns: Array) -> Array:
        """Give the middle of the sandwich."""
        products = _across(self.data.lazily(_scores, self.groups, build, x, columns))[1:]
        return products.reshape(round(np.sqrt(len(products))), -1)
