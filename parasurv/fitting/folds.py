"""Split rows into training and held-out parts."""

import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.core.rows import Split
from parasurv.data.dataset import SurvivalData, joined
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
        _check_together(folds, rows.units)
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
    subjects = kept_together(data, groups)
    if is_count:
        draws = (draw_folds(data, subjects, folds, seed, spec.schema.n_strata) for seed in seeds)
        return _with_weight([split for labels in draws for split in _by_label(labels)], data)
    if hasattr(folds, "split") and not isinstance(folds, str):
        splits = _by_splitter(folds, data, subjects)
    else:
        splits = _by_label(pd.factorize(data.lookup(folds, "folds"), sort=True)[0])
    if not splits or not all(len(split.train) and len(split.test) for split in splits):
        raise InputError("folds must make at least two folds.")
    _check_together(splits, subjects)
    return _with_weight(splits, data)


def _by_splitter(splitter: Any, data: SurvivalData, together: Array | None) -> list[RowSplit]:
    """Let one of scikit-learn's splitters part the subjects, each of which it sees as one row."""
    owners, firsts = np.arange(len(data)), np.arange(len(data))
    if data.subjects is not None:
        owners, firsts = (
            np.unique(data.subjects.codes, return_inverse=True)[1],
            data.subjects.firsts,
        )
    wanted = {} if together is None else {"groups": together[firsts]}
    failed = (np.bincount(owners, data.surv.event) > 0).astype(int)
    with warnings.catch_warnings():
        if data.subjects is not None:  # Subjects stay whole even under a splitter without groups.
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
        pairs = list(splitter.split(np.zeros((len(firsts), 1)), failed, **wanted))
    if data.subjects is None:
        return [RowSplit(np.asarray(train), np.asarray(test)) for train, test in pairs]
    return [RowSplit(*(np.flatnonzero(np.isin(owners, part)) for part in pair)) for pair in pairs]


def warn_of_split_subjects(spec: Specification, groups: object, harm: str) -> None:
    """Warn where the rows may be pieces of subjects that nothing names."""
    schema = spec.schema
    is_named = groups is not None or schema.has_clusters or schema.has_groups or schema.id
    if spec.sample.has_entry and not is_named:
        warn(
            "The data has start and stop times, but no groups: if a subject has several rows, they "
            f"may {harm}. Name the subjects with id=, or pass groups=."
        )


def kept_together(data: SurvivalData, groups: object) -> Array | None:
    """Label the sets of rows that must stay together, if there are any."""
    clusters = data.clusters if groups is None else pd.factorize(data.lookup(groups, "groups"))[0]
    return joined(data.units, clusters)


def _with_weight(splits: list[RowSplit], data: SurvivalData) -> list[RowSplit]:
    """Leave out the splits that hold out no weight, and so have no score."""
    return [split for split in splits if data.weights[split.test].any()] or splits


def count_folds(splits: Sequence[Split], repeats: int) -> tuple[int, int]:
    """Give the number of independent folds, and of repeats: how often a row is held out.

    A splitter does not say that it repeats, so this is read from the held-out rows.
    """
    if not (by_rows := [split for split in splits if isinstance(split, RowSplit)]):
        return len(splits) // repeats, repeats
    held_out = np.bincount(np.concatenate([split.test for split in by_rows]))
    cover = float(held_out[held_out > 0].mean())
    return round(len(splits) / cover), round(cover)


def _check_together(splits: list[RowSplit], subjects: Array | None) -> None:
    if subjects is None:
        return
    if any(np.isin(subjects[split.test], subjects[split.train]).any() for split in splits):
        raise InputError(
            "The given folds put rows of one subject, group or cluster on both sides of a split. "
            "Give a number of folds, or folds that keep the groups together, such as GroupKFold."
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
