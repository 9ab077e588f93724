"""The draws of the jackknife and the bootstrap, and the deviations that make up a covariance."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.dataset import SurvivalData
from parasurv.runtime import threads
from parasurv.runtime.errors import InputError
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

RESAMPLED = ("jackknife", "bootstrap")
_MOST_COUNTS = 2_000_000


def read_seed(rng: Any) -> int:
    """Give the one number from which all draws can be made again."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number of at least 0 or a NumPy Generator, not {rng!r}."
        ) from None
    return int(rng if isinstance(rng, numbers.Integral) else generator.integers(2**63))


def with_one_seed(cov_kwds: Any) -> Any:
    """Replace a generator by a seed, so that several fits get the same draws."""
    has_rng = isinstance(cov_kwds, Mapping) and "rng" in cov_kwds
    return {**cov_kwds, "rng": read_seed(cov_kwds["rng"])} if has_rng else cov_kwds


def drawn_counts(n_units: int, seed: int, first: int, stop: int) -> Array:
    """Count how often each unit (last axis) is drawn, in each of a range of bootstrap draws."""
    stream = np.random.PCG64(seed)
    stream.advance(int(first) * int(n_units))  # So a draw does not depend on how they are cut.
    picks = (np.random.Generator(stream).random((stop - first, n_units)) * n_units).astype(np.int64)
    picks += n_units * np.arange(stop - first)[:, None]
    return np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)


@stored("Resampling")
@dataclass(frozen=True, eq=False)
class Resampling:
    """Draws that each multiply the weights of whole units. Without a `seed` it is the jackknife.

    `units` gives each row's, from 0 to `n_units` − 1. A row without weight may be in any.
    `shares` has each unit's part of the total weight.
    """

    units: Array
    n_units: int
    n_draws: int
    seed: int | None
    shares: Array

    @classmethod
    def of(
        cls, data: SurvivalData, clusters: Array | None, reps: int = 0, seed: int | None = None
    ) -> "Resampling":
        """Number the clusters, or else the rows, that have weight."""
        labels = np.arange(len(data)) if clusters is None else clusters
        order = _by_subject(data)
        order = order[data.weights[order] > 0]
        units = np.zeros(len(data), np.int64)
        units[order], distinct = pd.factorize(labels[order])
        if len(distinct) < 2:
            raise InputError("Resampling needs at least two subjects or groups, but there is one.")
        shares = np.bincount(units, data.shares) / data.total_weight
        return cls(units, len(distinct), len(distinct) if seed is None else reps, seed, shares)

    def counts(self, first: int, stop: int) -> Array:
        """Give the multiplier of each unit (last axis), in each of a range of draws."""
        if self.seed is None:
            return 1.0 - np.eye(stop - first, self.n_units, first)
        return drawn_counts(self.n_units, self.seed, first, stop).astype(float)

    def linear_shifts(self, influences: Iterable[Array]) -> Array:
        """Give about how far each answer moves in each draw, from the rows' influence on it."""
        sums = [np.bincount(self.units, values, self.n_units) for values in influences]
        by_unit = np.reshape(sums, (len(sums), self.n_units))
        if self.seed is None:  # The rest of the sample is smaller, and so moves further.
            return -by_unit / (1 - self.shares)
        spans = threads.spans(0, self.n_draws, max(_MOST_COUNTS // self.n_units, 1))
        return np.hstack([by_unit @ (self.counts(*span) - 1).T for span in spans])

    def deviations(self, values: Array, is_fitted: Array) -> Array:
        """Centre and scale the draws (last axis), so that their products are the covariance."""
        count, kept = np.count_nonzero(is_fitted), values[:, is_fitted]
        factor = (count - 1) / count if self.seed is None else 1 / (count - 1)
        out = np.zeros(values.shape)
        out[:, is_fitted] = (kept - kept.mean(axis=1, keepdims=True)) * np.sqrt(factor)
        return out


def _by_subject(data: SurvivalData) -> Array:
    """Order the rows by their subjects' labels, which stay the same however the rows are cut."""
    if data.subjects is None:
        return np.arange(len(data))
    try:
        ranks = data.subjects.labels.argsort().argsort()
    except TypeError:  # Such labels as an Enum's have no order.
        ranks = np.arange(len(data.subjects.labels))
    return np.argsort(ranks[data.subjects.codes], kind="stable")


@stored("Draws")
@dataclass(frozen=True, eq=False)
class Draws:
    """The deviations of the `params` (first axis) in each draw, centred and scaled.

    They are 0 in the draws that failed, and for the parameters that have no error.
    """

    resampling: Resampling
    params: Array
    is_fitted: Array

    @cached_property
    def cov(self) -> Array:
        """The covariance of the parameters."""
        return self.params @ self.params.T

    def of_rows(self, influences: Iterable[Array]) -> Array:
        """Give the like deviations of some answers, from the training rows' influence on each."""
        shifts = self.resampling.linear_shifts(influences)
        return self.resampling.deviations(shifts, self.is_fitted)
