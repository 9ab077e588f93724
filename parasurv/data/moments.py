"""Means and spreads of the columns of data that may come in partitions."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from parasurv.data.dataset import Partitions, SurvivalData
from parasurv.runtime import threads
from parasurv.runtime.jit import summing_kernel
from parasurv.runtime.loops import each, summed
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Moments:
    """The columns' means and standard deviations over subjects, with the divisor Σweights."""

    mean: Array
    sd: Array

    @classmethod
    def of(cls, data: Partitions) -> "Moments":
        """Measure over all partitions. A spread within rounding error of none becomes 0."""
        (total, mean, squares), *others = data.map(_moments)
        for weight, own_mean, own_squares in others:
            share, gap, total = weight / (total + weight or 1.0), own_mean - mean, total + weight
            mean = mean + share * gap
            squares = squares + own_squares + weight * (1 - share) * gap**2
        sd = np.sqrt(squares / total)
        return cls(mean, np.where(sd > 1e-14 * np.abs(mean), sd, 0.0))


def _moments(data: SurvivalData) -> tuple[float, Array, Array]:
    """Give the total weight, and each column's mean and sum of squared deviations."""
    exog = data.exog
    weights = data.shares
    total = float(weights.sum())
    if not total:
        return 0.0, np.zeros(exog.shape[1]), np.zeros(exog.shape[1])
    if scipy.sparse.issparse(exog):
        return total, *_sparse_moments(exog.data, exog.indices, exog.indptr, weights)
    source = exog.view()
    source.flags.writeable = False  # One type for Numba, whoever owns the array.
    origin = _typical_row(exog, weights)
    spans = threads.shares(len(data), max(256, 20_000 // (exog.shape[1] + 1)))
    parts = threads.run(lambda span: _sums(source, weights, origin, *span), spans, exog.size)
    first, second = sum(parts[1:], parts[0])
    return total, origin + first / total, np.maximum(second - first**2 / total, 0.0)


def _typical_row(exog: Array, weights: Array) -> Array:
    """Average a few rows. Measured from there, squares neither cancel nor need a second pass."""
    heaviest = weights.argmax()
    rows = np.append(weights.nonzero()[0][:: max(len(weights) // 16, 1)], heaviest)
    return exog[heaviest] + weights[rows] @ (exog[rows] - exog[heaviest]) / weights[rows].sum()


@summing_kernel
def _sums(exog: Array, weights: Array, origin: Array, lo: int, hi: int) -> Array:
    out = np.zeros((2, len(origin)))
    if exog.strides[0] > exog.strides[1]:
        first, second = out[0], out[1]
        for i in range(lo, hi):
            for j in each(len(origin)):
                first[j] += weights[i] * (exog[i, j] - origin[j])
                second[j] += weights[i] * (exog[i, j] - origin[j]) ** 2
    else:
        for j in range(len(origin)):
            column = exog[lo:hi, j]
            block = weights[lo:hi]
            total = squares = 0.0
            for i in each(hi - lo):
                total += summed(block[i] * (column[i] - origin[j]))
                squares += summed(block[i] * (column[i] - origin[j]) ** 2)
            out[0, j] = total
            out[1, j] = squares
    return out


@summing_kernel
def _sparse_moments(data: Array, indices: Array, indptr: Array, w: Array) -> tuple[Array, Array]:
    total = w.sum()
    counted = np.count_nonzero(w)
    means = np.zeros(len(indptr) - 1)
    squares = np.zeros(len(indptr) - 1)
    for j in range(len(means)):
        covered = 0.0
        count = 0
        for k in range(indptr[j], indptr[j + 1]):
            covered += w[indices[k]]
            count += w[indices[k]] > 0
            means[j] += w[indices[k]] * data[k]
        means[j] /= total
        residue = 0.0
        for k in range(indptr[j], indptr[j + 1]):
            residue += w[indices[k]] * (data[k] - means[j])
            squares[j] += w[indices[k]] * (data[k] - means[j]) ** 2
        if count < counted:
            squares[j] += max(total - covered, 0.0) * means[j] ** 2
        else:  # The mean's rounding error must not pass for the spread of a constant column.
            means[j] += residue / total
            squares[j] = max(squares[j] - residue**2 / total, 0.0)
    return means, squares


def shares_of(weights: Array | None, n: int) -> Array:
    """Give each of n rows its share of the weight."""
    return np.full(n, 1 / n) if weights is None else weights / weights.sum()


def as_counts(weights: Array) -> Array:
    """Say how many rows each weight stands for. Weights that are not whole count as shares."""
    return weights if not (weights % 1).any() else weights / weights[weights > 0].mean()


def weighted_quantiles(
    values: Array, weights: Array, fractions: Array, nearest: bool = False
) -> Array:
    """Give the quantiles that NumPy finds where each row is repeated as its weight says."""
    order = np.argsort(values)
    reached = as_counts(weights)[order].cumsum()
    places = fractions * (round(reached[-1]) - 1)
    places = np.round(places) if nearest else places
    low, high = (
        values[order][np.searchsorted(reached, rank + 0.5).clip(max=len(values) - 1)]
        for rank in (np.floor(places), np.ceil(places))
    )
    return low if nearest else low + (places - np.floor(places)) * (high - low)
