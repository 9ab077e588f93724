"""Folds that each partition works out for its own rows.

Every computation labels the rows anew, and Dask may bring them in another order or partition.
Labels from a column or a group do not mind. Otherwise there are three ways to deal, best first:

1. by position, as in memory, while each partition keeps its order;
2. by position after sorting on the rows' hashes, while each partition keeps its rows;
3. by the hash alone.

The first two check their condition in every computation, and raise `RowsMoved` if it fails.
"""

import hashlib
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.folds import RowsMoved, cells, check_fold_count, deal_rows, scramble
from parasurv.fitting.distributed.clusters import hashed_groups
from parasurv.fitting.distributed.identity import row_hashes
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.types import Array

Labeller = Callable[[SurvivalData], Array]
Columns = frozenset[str] | None


@dataclass(frozen=True)
class PartitionedSplit:
    """Holds out the rows to which their partition's labeller gives the label `fold`.

    `fallback` takes its place if a labeller finds that the rows have moved.
    """

    labellers: list[Labeller]
    fold: Any
    fallback: "PartitionedSplit | None" = None

    def apply(self, data: Any) -> tuple[Any, Any]:
        """Give the training rows and the held-out rows."""
        train = data.transform(_part, self.fold, False, each=self.labellers)
        test = data.transform(_part, self.fold, True, each=self.labellers)
        return train, test


def _part(data: SurvivalData, labeller: Labeller, fold: Any, held_out: bool) -> SurvivalData:
    return data.take(np.flatnonzero((labeller(data) == fold) == held_out))


def _by_column(name: str, data: SurvivalData) -> Array:
    return data.lookup(name, "folds").to_numpy()


def _by_group(groups: str | None, count: int, seed: int, data: SurvivalData) -> Array:
    return scramble(hashed_groups(data, groups), seed) % np.uint64(count)


def _by_hash(columns: Columns, count: int, seed: int, data: SurvivalData) -> Array:
    return scramble(row_hashes(data, columns), seed) % np.uint64(count)


@dataclass(frozen=True)
class _Ranking:
    """Lines up a partition's rows: as they come, or with `by_hash` as their hashes sort."""

    columns: Columns
    n_strata: int
    by_hash: bool

    def line_up(self, data: SurvivalData) -> tuple[Array, bytes]:
        """Give the order, and a fingerprint of the rows in that order."""
        hashes = row_hashes(data, self.columns)
        order = np.argsort(hashes) if self.by_hash else np.arange(len(data))
        return order, hashlib.sha256(hashes[order].tobytes()).digest()

    def survey(self, data: SurvivalData) -> tuple[Array, bytes]:
        """Give the size of each class, and the fingerprint."""
        sizes = np.bincount(cells(data, self.n_strata), minlength=2 * self.n_strata + 1)
        return sizes, self.line_up(data)[1]

    def deal(self, before: Array, seen: bytes, count: int, seed: int, data: SurvivalData) -> Array:
        """Label the rows, if they are those whose fingerprint was `seen`."""
        order, fingerprint = self.line_up(data)
        if fingerprint != seen:
            raise RowsMoved("Dask has moved the rows, so the folds will be dealt in another way.")
        labels = np.empty(len(data), int)
        labels[order] = deal_rows(cells(data, self.n_strata)[order], before, count, seed)
        return labels


def _labels(data: SurvivalData, name: str) -> set[Any]:
    return set(_by_column(name, data).tolist())


def _row_splits(data: Any, folds: Any, seeds: list[int], n_strata: int) -> list[PartitionedSplit]:
    """Deal single rows in the best way that the frame allows, with the others to fall back on."""
    count = check_fold_count(folds, sum(data.map(len)), "rows")
    splits = [
        PartitionedSplit([partial(_by_hash, data.columns, count, seed)] * len(data.pieces), fold)
        for seed, fold in product(seeds, range(count))
    ]
    for by_hash in (True, False):
        ranking = _Ranking(data.columns, n_strata, by_hash)
        (counted, seen), (_, again) = (zip(*data.map(ranking.survey)) for _ in range(2))
        if seen != again:  # Finding out now saves a false start, which workers would log.
            break
        # Rows are ranked by class, and within a class by partition.
        sizes = np.array(counted)
        totals = sizes.sum(axis=0)
        firsts = totals.cumsum() - totals + sizes.cumsum(axis=0) - sizes
        splits = [
            PartitionedSplit(
                [partial(ranking.deal, *pair, count, seed) for pair in zip(firsts, seen)], fold, old
            )
            for (seed, fold), old in zip(product(seeds, range(count)), splits)
        ]
    return splits


def partitioned_splits(
    data: Any, folds: Any, groups: Any, seeds: list[int], schema: Schema
) -> list[PartitionedSplit]:
    """Give the splits. Without groups, rows that keep their order get those of rows in memory."""
    n_parts = len(data.pieces)
    if isinstance(folds, str) and groups is None:
        labels = sorted(set().union(*data.map(_labels, folds)))
        if len(labels) < 2:
            raise InputError("folds must make at least two folds.")
        return [PartitionedSplit([partial(_by_column, folds)] * n_parts, label) for label in labels]
    if not isinstance(folds, numbers.Real):
        raise UnsupportedError(
            "With a Dask frame, folds must be a number, or a column's name without groups."
        )
    if groups is None and not schema.has_clusters:
        return _row_splits(data, folds, seeds, schema.n_strata)
    count = check_fold_count(folds, data.clusters(groups).count(), "groups")
    return [
        PartitionedSplit([partial(_by_group, groups, count, seed)] * n_parts, fold)
        for seed, fold in product(seeds, range(count))
    ]
