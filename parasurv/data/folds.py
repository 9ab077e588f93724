"""Deal rows to folds, in a way that partitions can follow on their own."""

from typing import Any

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.runtime.errors import InputError, check_count
from parasurv.runtime.types import Array


class RowsMoved(Exception):
    """A partition's rows are not where they were when its folds were dealt."""


def scramble(values: Array, seed: int) -> Array:
    """Hash integers (SplitMix64). Unlike a generator, a hash needs no state shared by workers."""
    x = values.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def deal(ranks: Array, count: int, seed: int) -> Array:
    """Give each run of `count` consecutive ranks the folds in a random order."""
    runs, run = np.unique(ranks // count, return_inverse=True)
    cards = np.argsort(scramble(runs[:, None] * count + np.arange(count), seed), axis=1)
    return cards[run, ranks % count]


def cells(data: SurvivalData, n_strata: int) -> Array:
    """Class the rows by event and stratum, events first; folds are balanced on these.

    Rows without weight are a last class, so that they move no other row to another fold.
    """
    classes = (data.surv.event == 0) * n_strata + (0 if data.strata is None else data.strata)
    return np.where(data.weights > 0, classes, 2 * n_strata)


def deal_rows(classes: Array, before: Array, count: int, seed: int) -> Array:
    """Deal rows to folds, where `before` gives the rank of the first row of each class."""
    order = np.argsort(classes, kind="stable")
    sizes = np.bincount(classes, minlength=len(before))
    ranks = np.empty(len(classes), np.int64)
    ranks[order] = np.arange(len(classes)) + np.repeat(before - (sizes.cumsum() - sizes), sizes)
    return deal(ranks, count, seed)


def check_fold_count(folds: Any, units: int, what: str) -> int:
    """Refuse more folds than there are rows or groups."""
    if (count := check_count("folds", folds, 2)) > units:
        raise InputError(f"folds={count} is more than the {units:,} {what}. Use fewer folds.")
    return count
