"""Kernels that take a family's log hazard and cumulative hazard apart, and join them anew.

Any kernel gives both: -log h is the loss of an event that ends a spell of no length, and H that of
a censored spell. No compiled kernel calls these wrappers, so their own methods are plain Python.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parasurv.losses.likelihood import MANY_SHAPES, Kernel, Likelihood, Spells, add_all
from parasurv.mixing.base import Jets, LaplaceTransform, Mixing
from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array

Part = tuple[Array, Array, Array]
"""The starts, stops and weights of some spells."""


def mixed(plain: Likelihood, mixing: Mixing, owners: str) -> Likelihood:
    """Give the likelihood with the parameters of a mixing as further shapes.

    The `owners` of the unseen factor are the "rows", the "groups" or the "subjects".
    """
    k, m, inner = plain.n_shapes, len(mixing.names), plain.kernel
    if owners == "rows":
        inner = Mixture(inner, k, mixing.transform)
    elif not isinstance(inner, Paired):  # One such kernel serves a frailty and a cure.
        inner = Paired(inner, k, owners == "subjects")
    return replace(
        plain,
        kernel=inner,
        coordinates=plain.coordinates.extended(m, mixing.power),
        start=np.r_[plain.start, mixing.starts(0.3)[0]],
        reads_upper=owners != "rows",
        is_wrapped=True,
        is_compiled=False,
    )


def _stacked(inner: Kernel, spells: Spells, *censored: Part) -> Array:
    """Give the weights, the events, and tables of one height: the events', then each part's."""
    n = len(spells.stop)
    stop = np.where(spells.exact, spells.stop, _some_time(spells))
    starts, stops, weights = map(np.concatenate, zip((stop, stop, spells.exact), *censored))
    count = 1 + len(censored)
    exact = np.r_[spells.exact, np.zeros(len(stops) - n, bool)]
    every = Spells(
        starts, stops, exact, stops + np.inf, weights, np.tile(spells.offset, count), None
    )
    tables = np.split(inner.table(every), count, axis=1)
    return np.ascontiguousarray(np.vstack([spells.weights, spells.exact, *tables]))


def _some_time(spells: Spells) -> Array:
    """Give each row a time above 0, for a spell that is only there to keep its place."""
    return np.where(
        spells.stop > 0, spells.stop, np.where(spells.upper < np.inf, spells.upper, 1.0)
    )


class Mixture(NamedTuple):
    """Each row has a v of its own: its loss is F(H(stop), δ) - F(H(start), 0) - δ·log h."""

    inner: Kernel
    k: int
    transform: LaplaceTransform

    def table(self, spells: Spells) -> Array:
        time = _some_time(spells)
        zero = np.zeros(len(spells.stop))
        entered = spells.start > 0
        entry = zero, np.where(entered, spells.start, time), entered
        return _stacked(self.inner, spells, (zero, time, spells.stop > 0), entry)

    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        k, n, height = self.k, len(eta), (len(table) - 2) // 3
        weights, events = table[0, lo : lo + n], table[1, lo : lo + n]
        is_wide = k > MANY_SHAPES and free_hessian.ndim == 2
        rows = np.empty((2 * k + 3, n))
        free_hessians = np.empty((k, k) if is_wide else (k, k, n))
        out.fill(0.0)
        for part in range(3):
            facts = table[2 + part * height : 2 + (part + 1) * height]
            if part != 1 and not facts[0, lo : lo + n].any():
                continue
            if part == 0:
                out[0] = _add_weighted(
                    self.inner, facts, lo, theta[:k], eta, weights, out, free_hessian
                )
                continue
            free_hessians.fill(0.0)
            self.inner.derivatives(facts, lo, theta[:k], eta, rows, free_hessians)
            jets = self.transform.jets(rows[0], events * (part == 1), theta[k:])
            signed = weights * (3 - 2 * part)
            if (
                is_wide
            ):  # A second pass sums the shapes' Hessian, at the weights that the first found.
                _add_weighted(
                    self.inner, facts, lo, theta[:k], eta, signed * jets[1][0], out, free_hessian
                )
                _add_products(rows[1 : 2 + k], jets, signed, out, free_hessian)
            else:
                _add_composed(rows, free_hessians, jets, signed, out, free_hessian)


def _add_weighted(
    inner: Kernel,
    table: Array,
    lo: int,
    theta: Array,
    eta: Array,
    factors: Array,
    out: Array,
    free_hessian: Array,
) -> Array:
    """Add the derivatives of an inner kernel's losses times `factors`, and give those products.

    The rows that have weight must have factors of one sign.
    """
    k = len(theta)
    wide = len(free_hessian)
    facts = table[:, lo : lo + len(eta)].copy()
    facts[0] *= factors
    rows = np.empty((2 * k + 3, len(eta)))
    free_hessians = np.zeros((k, k, *free_hessian.shape[2:]))
    if is_negative := facts[0].min() < 0:  # A kernel may take a negative hazard for a fault.
        facts[0] *= -1
    inner.derivatives(facts, 0, theta, eta, rows, free_hessians)
    if is_negative:
        rows, free_hessians = -rows, -free_hessians
    out[1 : 2 + k] += rows[1 : 2 + k]
    out[2 + wide : 3 + wide + k] += rows[2 + k :]
    free_hessian[:k, :k] += free_hessians
    return rows[0]


def _add_products(
    slopes: Array, jets: Jets, weights: Array, out: Array, free_hessian: Array
) -> None:
    """Add all of F(H) but F′ times the derivatives of H, whose gradient is `slopes`."""
    k = len(slopes) - 1
    wide = len(free_hessian)
    hessian = weights * jets[2]
    products_by = np.vstack([slopes * hessian[0, 0], hessian[0, 1:]])
    out[0] += weights * jets[0]
    out[2 + k : 2 + wide] += weights * jets[1][1:]
    out[2 + wide :] += products_by * slopes[0]
    products = products_by[1:] @ slopes[1:].T
    free_hessian[:, :k] += products
    free_hessian[:k, k:] += products[k:].T
    free_hessian[k:, k:] += hessian[1:, 1:].sum(axis=-1)


@kernel
def _add_scaled(
    rows: Array, free_hessians: Array, factors: Array, out: Array, free_hessian: Array
) -> None:
    """Add the rows' derivatives, times their factors, to those of a kernel with more shapes."""
    k, wide, n = len(free_hessians), len(free_hessian), len(factors)
    for a in range(k + 1):
        for i in range(n):
            out[1 + a, i] += factors[i] * rows[1 + a, i]
        for i in range(n):
            out[2 + wide + a, i] += factors[i] * rows[2 + k + a, i]
        for b in range(k if a else 0):
            add_all(free_hessian, a - 1, b, factors * free_hessians[a - 1, b])


@kernel
def _add_composed(
    rows: Array, free_hessians: Array, jets: Jets, weights: Array, out: Array, free_hessian: Array
) -> None:
    """Add F(H), times the weights, by the chain rule. `rows` and `free_hessians` are those of H."""
    value, gradient, hessian = jets
    k, wide, n = len(free_hessians), len(free_hessian), len(weights)
    _add_scaled(rows, free_hessians, weights * gradient[0], out, free_hessian)
    ones, curvatures = np.ones(n), np.empty(n)
    for i in range(n):
        out[0, i] += weights[i] * value[i]
    for a in range(wide + 1):  # Each variable acts through one argument of F, with some factor.
        first, left = (0, rows[1 + a]) if a <= k else (a - k, ones)
        for i in range(n if first else 0):
            out[1 + a, i] += weights[i] * gradient[first, i]
        for b in range(a + 1):
            second, right = (0, rows[1 + b]) if b <= k else (b - k, ones)
            for i in range(n):
                curvatures[i] = weights[i] * hessian[first, second, i] * left[i] * right[i]
            if b == 0:
                for i in range(n):
                    out[2 + wide + a, i] += curvatures[i]
                continue
            add_all(free_hessian, a - 1, b - 1, curvatures)
            if a != b:
                add_all(free_hessian, b - 1, a - 1, curvatures)


class Paired(NamedTuple):
    """The loss w·(c·H - δ·log h) of a row whose v is known to be c. Further shapes are idle.

    The second and third facts of the table are δ and c. With grouped times, the hazard of an
    event's last period stands in the place of -log h, and is no part of H. `from_origin` counts a
    subject's first row from time 0, and adds a fourth fact: the factor, at first 0, of the part of
    that hazard that lies before the row's start.
    """

    inner: Kernel
    k: int
    from_origin: bool = False

    def table(self, spells: Spells) -> Array:
        start, time, n = spells.start, _some_time(spells), len(spells.start)
        parts, factors = [(start, time, spells.stop > 0)], [np.ones(n)]
        if self.from_origin:
            assert spells.is_first is not None
            is_late = spells.is_first & (start > 0)
            before = np.zeros(n), np.where(is_late, start, time), is_late
            parts = [(start * ~spells.is_first, time, spells.stop > 0), before]
            factors.append(np.zeros(n))
        if not (within := np.isfinite(spells.upper)).any():
            table = _stacked(self.inner, spells, *parts)
            return np.vstack([table[:2], *factors, table[2:]])
        last = spells.stop, np.where(within, spells.upper, spells.stop + 1), within
        table = _stacked(self.inner, spells, last, *parts)
        return np.vstack(
            [spells.weights, within, *factors, table[2 + (len(table) - 2) // (2 + len(parts)) :]]
        )

    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        shapes, n, count = theta[: self.k], len(eta), 2 + self.from_origin
        out.fill(0.0)
        for part, facts in enumerate(np.split(table[1 + count :], count)):
            factors = table[0, lo : lo + n] * table[1 + part, lo : lo + n]
            if (factors * facts[0, lo : lo + n]).any():
                out[0] += _add_weighted(
                    self.inner, facts, lo, shapes, eta, factors, out, free_hessian
                )
