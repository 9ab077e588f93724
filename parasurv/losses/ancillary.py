"""Give the extra parameters of any kernel covariates of their own.

The covariates move a row's extra parameter by u = z·γ. That is a *move* of the kernel's point
v = (η, θ) along a fixed direction: by u, or by v[source]·(exp(power·u) - 1) for a parameter on the
log scale. The coefficients γ are further shapes, so the loss and the solver see nothing new.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parasurv.losses.likelihood import Kernel, Likelihood, Spells
from parasurv.runtime.jit import glue, kernel, summing_kernel
from parasurv.runtime.types import Array


def with_covariates(plain: Likelihood, owners: Array, means: Array, sds: Array) -> Likelihood:
    """Give the likelihood in which column j of `ancillary` acts on the shape `owners[j]`."""
    coordinates = plain.coordinates
    k = plain.n_shapes
    q = len(owners)
    varied, predictor_of = np.unique(owners, return_inverse=True)
    powers = coordinates.powers[varied]
    directions = np.zeros((len(varied), k + 1))
    directions[:, 1:] = coordinates.mixing[:, varied].T
    if not coordinates.over_scale:
        directions[:, 0] = directions[:, 1:] @ coordinates.centers
    # A unit of γ then moves the kernel's point by about 1, as a unit of any other coordinate does.
    scales = sds * np.linalg.norm(directions, axis=1)[predictor_of]
    sources, predictors = 1 + varied, np.arange(len(varied))
    if coordinates.over_scale and varied[0] == 0:  # The kernel's η is a multiple of θ₀.
        sources = np.r_[sources, 0]
        predictors = np.r_[predictors, 0]
        powers = np.r_[powers, powers[0]]
        directions = np.vstack([directions, np.arange(k + 1) == 0])
    centring = np.diag(np.r_[np.ones(k), scales])
    centring[owners, k + np.arange(q)] = means
    return replace(
        plain,
        kernel=Ancillary(
            plain.kernel,
            means,
            scales,
            Moves(predictor_of, predictors, sources, powers, directions),
        ),
        coordinates=replace(coordinates.extended(q), centring=centring),
        start=np.r_[plain.start, np.zeros(q)],
        is_wrapped=True,
    )


class Moves(NamedTuple):
    """Column j belongs to the predictor `owners[j]`. The rest have an entry for each move."""

    owners: Array
    predictors: Array
    sources: Array
    powers: Array
    directions: Array


class Ancillary(NamedTuple):
    """The columns enter less their `means`, and over their `scales`."""

    inner: Kernel
    means: Array
    scales: Array
    moves: Moves

    def table(self, spells: Spells) -> Array:
        assert spells.ancillary is not None
        columns = ((spells.ancillary - self.means) / self.scales).T
        return np.ascontiguousarray(np.vstack([self.inner.table(spells), columns]))

    @glue
    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        moves, k = self.moves, len(theta) - len(self.means)
        facts = table[: -len(self.means)]
        columns = table[-len(self.means) :]
        plain, moved, growths = _moved(moves, columns, lo, theta, eta)
        rows = np.empty((2 * k + 3, len(eta)))
        free_hessians = np.zeros((k, k, len(eta)))
        self.inner.derivatives(facts, lo, moved[1:], moved[0], rows, free_hessians)
        slopes, hessians = _chained(moves, plain, growths, rows, free_hessians)
        out[0] = rows[0]
        _expand(moves, columns, lo, slopes, hessians, out, free_hessian)


@kernel
def _moved(
    moves: Moves, columns: Array, lo: int, theta: Array, eta: Array
) -> tuple[Array, Array, Array]:
    """Give each row's point before and after the moves, and exp(power·u) - 1 for each move."""
    k = len(theta) - len(moves.owners)
    plain = np.empty((k + 1, len(eta)))
    shifts = np.zeros((len(moves.powers), len(eta)))
    for i in range(len(eta)):
        plain[0, i] = eta[i]
        for a in range(k):
            plain[1 + a, i] = theta[a]
        for j in range(len(moves.owners)):
            shifts[moves.owners[j], i] += theta[k + j] * columns[j, lo + i]
    moved, growths = plain.copy(), np.zeros(shifts.shape)
    for m, power in enumerate(moves.powers):
        for i in range(plain.shape[1]):
            length = shifts[moves.predictors[m], i]
            if power:
                growths[m, i] = np.expm1(power * length)
                length = growths[m, i] * plain[moves.sources[m], i]
            for r in range(len(plain)):
                moved[r, i] += length * moves.directions[m, r]
    return plain, moved, growths


@kernel
def _chained(
    moves: Moves, plain: Array, growths: Array, rows: Array, free_hessians: Array
) -> tuple[Array, Array]:
    """Give each row's gradient and Hessian by η, θ and the predictors."""
    size, n = plain.shape
    total = size + moves.predictors.max() + 1
    slopes = np.zeros((total, n))
    hessians = np.zeros((total, total, n))
    chain = np.zeros((size, total, n))
    is_used = np.zeros((size, total), np.bool_)
    for r in range(size):
        is_used[r, r] = True
        for i in range(n):
            chain[r, r, i] = 1.0
    for m, power in enumerate(moves.powers):
        s, u = moves.sources[m], size + moves.predictors[m]
        for r in range(size):
            if not moves.directions[m, r]:
                continue
            is_used[r, s] = is_used[r, u] = True
            for i in range(n):
                rate = moves.directions[m, r] * power * (1 + growths[m, i])
                chain[r, s, i] += moves.directions[m, r] * growths[m, i]
                chain[r, u, i] += rate * plain[s, i] if power else moves.directions[m, r]
                hessians[s, u, i] += rows[1 + r, i] * rate
                hessians[u, s, i] += rows[1 + r, i] * rate
                hessians[u, u, i] += rows[1 + r, i] * rate * power * plain[s, i]
    used = np.argwhere(is_used)
    for r, a in used:
        for i in range(n):
            slopes[a, i] += rows[1 + r, i] * chain[r, a, i]
        for t, b in used:
            inner = free_hessians[r - 1, t - 1] if r and t else rows[1 + size + r + t]
            for i in range(n):
                hessians[a, b, i] += chain[r, a, i] * inner[i] * chain[t, b, i]
    return slopes, hessians


@summing_kernel
def _expand(
    moves: Moves,
    columns: Array,
    lo: int,
    slopes: Array,
    hessians: Array,
    out: Array,
    free_hessian: Array,
) -> None:
    """Pass from the predictors to their coefficients."""
    count, n = len(free_hessian) + 1, slopes.shape[1]
    size, ones = count - len(moves.owners), np.ones(n)
    for a in range(count):
        va, fa = (a, ones) if a < size else (size + moves.owners[a - size], columns[a - size, lo:])
        for i in range(n):
            out[1 + a, i] = slopes[va, i] * fa[i]
            out[1 + count + a, i] = hessians[0, va, i] * fa[i]
        for b in range(1, a + 1):
            vb, fb = (
                (b, ones) if b < size else (size + moves.owners[b - size], columns[b - size, lo:])
            )
            total = 0.0
            for i in range(n):
                total += hessians[va, vb, i] * fa[i] * fb[i]
            free_hessian[a - 1, b - 1] += total
            free_hessian[b - 1, a - 1] += total * (a != b)
