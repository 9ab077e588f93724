"""Split rows into training and held-out parts."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from parasurv.core.family import Specification
from parasurv.core.rows import Split
from parasurv.data.dataset import SurvivalData
from parasurv.data.folds import cells, check_fold_count, deal, deal_rows, scramble
from parasurv.runtime.errors import InputError, check_count, warn
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class RowSplit:
    """The positions of the training rows and of the held-out rows."""

    train: Array
    test: Array
    fallback = None

    def apply(self, data: SurvivalData) -> tuple[SurvivalData, SurvivalData]:
        """Give both parts."""
        return data.take(self.train), data.take(self.test)


def draw_seeds(rng: Any, count: int, name: str) -> list[int]:
    """Give so many seeds; `name` is the user's for the count."""
    return np.random.default_rng(rng).integers(2**63, size=check_count(name, count)).tolist()


def make_splits(
    spec: Specification, folds: Any, groups: Any, repeats: int, rng: Any
) -> Sequence[Split]:
    """Read `folds` and `groups`."""
    data = spec.require_data("fit_cv")
    seeds = draw_seeds(rng, repeats, "repeats")
    if isinstance(folds, list) and folds and isinstance(folds[0], RowSplit):  # Shared by `compare`.
        rows = spec.rows("Sharing folds")
        _check_together(folds, rows.clusters if groups is None else None)
        _check_together(folds, rows.groups)
        return folds
    if isinstance(folds, list) and folds and isinstance(folds[0], tuple) and np.ndim(folds[0][0]):
        raise InputError(
            "folds cannot be a list of (train, test) pairs, whose positions would shift if rows "
            "were dropped. Pass the splitter itself, or each row's fold."
        )
    is_count = isinstance(folds, numbers.Real)
    if repeats > 1 and not is_count:
        raise InputError("repeats needs a number of folds; given folds cannot be drawn again.")
    if is_count:
        warn_of_split_subjects(spec, groups, "fall into different folds and flatter the scores")
    if not isinstance(data, SurvivalData):
        return data.splits(folds, groups, seeds, spec.schema)
    subjects = subjects_of(data, groups)
    if is_count:
        draws = (draw_folds(data, subjects, folds, seed, spec.schema.n_strata) for seed in seeds)
        return _with_weight([split for labels in draws for split in _by_label(labels)], data)
    if hasattr(folds, "split") and not isinstance(folds, str):
        wanted = {} if subjects is None else {"groups": subjects}
        pairs = folds.split(np.zeros((len(data), 1)), data.surv.event.astype(int), **wanted)
        splits = [RowSplit(np.asarray(train), np.asarray(test)) for train, test in pairs]
    else:
        splits = _by_label(pd.factorize(data.lookup(folds, "folds"), sort=True)[0])
    if not splits or not all(len(split.train) and len(split.test) for split in splits):
        raise InputError("folds must make at least two folds.")
    _check_together(splits, subjects)
    return _with_weight(splits, data)


def warn_of_split_subjects(spec: Specification, groups: object, harm: str) -> None:
    """Warn where the rows may be pieces of subjects that nothing names."""
    has_subjects = groups is not None or spec.schema.has_clusters or spec.schema.has_groups
    if spec.sample.has_entry and not has_subjects:
        warn(
            "The data has start and stop times, but no groups: if a subject has several rows, they "
            f"may {harm}. Pass groups=, or add cluster(id) to the formula."
        )


def subjects_of(data: SurvivalData, groups: object) -> Array | None:
    """Label the sets of rows that must stay together, if there are any."""
    subjects = data.clusters if groups is None else pd.factorize(data.lookup(groups, "groups"))[0]
    if data.groups is None:
        return subjects
    return _joined(data.groups, data.groups if subjects is None else subjects)


def _joined(one: Array, other: Array) -> Array:
    """Label the smallest sets of rows that split neither kind of group."""
    size = one.max() + other.max() + 2
    edges = scipy.sparse.coo_array((np.ones(len(one)), (one, one.max() + 1 + other)), (size, size))
    return connected_components(edges, directed=False)[1][one]


def _with_weight(splits: list[RowSplit], data: SurvivalData) -> list[RowSplit]:
    """Leave out the splits that hold out no weight, and so have no score."""
    return [split for split in splits if data.weights[split.test].any()] or splits


def count_folds(splits: Sequence[Split], n_rows: int, repeats: int) -> tuple[int, int]:
    """Give the number of independent folds, and of repeats: how often a row is held out.

    A splitter does not say that it repeats, so this is read from the held-out rows.
    """
    if not (by_rows := [split for split in splits if isinstance(split, RowSplit)]):
        return len(splits) // repeats, repeats
    held_out = np.zeros(n_rows, int)
    for split in by_rows:
        held_out[split.test] += 1
    cover = float(held_out[held_out > 0].mean())
    return round(len(splits) / cover), round(cover)


def _check_together(splits: list[RowSplit], subjects: Array | None) -> None:
    if subjects is None:
        return
    if any(np.isin(subjects[split.test], subjects[split.train]).any() for split in splits):
        raise InputError(
            "The given folds put rows of one group or cluster on both sides of a split. Give a "
            "number of folds, or folds that keep the groups together, such as GroupKFold."
        )


def _by_label(labels: Array) -> list[RowSplit]:
    return [
        RowSplit(np.flatnonzero(labels != k), np.flatnonzero(labels == k))
        for k in np.unique(labels)
    ]


def draw_folds(
    data: SurvivalData, subjects: Array | None, folds: Any, seed: int, n_strata: int
) -> Array:
    """Label each row with a fold, so that the events are spread evenly."""
    if subjects is None:
        classes = cells(data, n_strata)
        sizes = np.bincount(classes)
        count = check_fold_count(folds, len(data), "rows")
        return deal_rows(classes, sizes.cumsum() - sizes, count, seed)
    weighs = data.weights > 0
    labels = pd.unique(subjects[weighs])
    codes = pd.Index(labels).get_indexer(subjects)
    events = np.bincount(codes[weighs], data.surv.event[weighs])
    order = np.lexsort([scramble(np.arange(len(events)), seed + 1), -events])
    # A group without weight has the code -1, and so joins the last one.
    return deal(np.argsort(order), check_fold_count(folds, len(events), "groups"), seed)[codes]
