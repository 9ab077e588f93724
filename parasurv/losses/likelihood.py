"""What a parametric family tells the loss about its rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from parasurv.data.dataset import SurvivalData
from parasurv.losses.coordinates import Coordinates
from parasurv.runtime.jit import glue, kernel, summing_kernel
from parasurv.runtime.loops import each, summed
from parasurv.runtime.types import Array

MANY_SHAPES = 16
"""Beyond this many shapes, it is better to work a row's derivatives out again than to keep them."""


@dataclass(frozen=True)
class Spells:
    """Rows that were seen to survive (start, stop].

    `exact` marks an event at `stop`. A finite `upper` puts the event in (stop, upper] instead.
    `is_first` marks each subject's first row, if the rows have subjects.
    """

    start: Array
    stop: Array
    exact: Array
    upper: Array
    weights: Array
    offset: Array
    ancillary: Array | None
    is_first: Array | None = None

    @classmethod
    def of(cls, data: SurvivalData, rows: Array | slice) -> "Spells":
        """Take some rows of the data."""
        surv = data.surv._as_intervals()
        inexact = surv._inexact[rows]
        start = _repeated(0.0, len(inexact)) if surv.start is None else surv.start[rows]
        upper = _repeated(np.inf, len(inexact))
        if surv.upper is not None:
            upper = np.where(inexact, surv.upper[rows], np.inf)
        exact = (surv.event[rows] == 1) & ~inexact
        ancillary = None if data.ancillary is None else data.ancillary[rows]
        is_first = None if data.subjects is None else data.subjects.is_first[rows]
        parts = data.weights[rows], data.offset[rows], ancillary, is_first
        return cls(start, surv.stop[rows], exact, upper, *parts)

    @property
    def log_gap(self) -> Array:
        """Give log(stop / start), accurately for a short spell, and inf from the origin."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            gap = np.log1p((self.stop - self.start) / self.start)
        return np.where(self.start > 0, gap, np.inf)

    @property
    def log_stop(self) -> Array:
        """Give log(stop), with a harmless 0 for spells of no length."""
        return np.log(np.where(self.stop > 0, self.stop, 1.0))


def _repeated(value: float, count: int) -> Array:
    """Do np.broadcast_to, in a tenth of its time."""
    return np.ndarray(count, float, np.float64(value), strides=(0,))


class Kernel(Protocol):
    """A row's negative log-likelihood, as a function of η and k shapes θ. It is a NamedTuple."""

    def table(self, spells: Spells) -> Array:
        """Work out what does not depend on the parameters, with a row for each fact.

        The first two facts are `weights` and `exact`.
        """

    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        """Differentiate the weighted losses of the rows from `lo` on, one for each of `eta`.

        It is compiled. `at(theta[a], i)` is row i's shape a. The 2k + 3 rows of `out` are set to
        the loss, its derivatives by η and θ, and the derivatives of the η one by η and θ. The
        second derivatives by θ go to `free_hessian`, through `add` or `add_all`.
        """


@kernel
def add(free_hessian: Array, a: int, b: int, i: int, value: float) -> None:
    """Add to row i's second derivative by θ[a] and θ[b]. Rows that share θ share the sum."""
    if free_hessian.ndim == 2:
        free_hessian[a, b] += value
    else:
        free_hessian[a, b, i] += value


@summing_kernel
def add_all(free_hessian: Array, a: int, b: int, values: Array) -> None:
    """Do `add` for every row. A loop that only fills `values` can be vectorised."""
    if free_hessian.ndim == 2:
        total = 0.0
        for i in each(len(values)):
            total += summed(values[i])
        free_hessian[a, b] += total
    else:
        for i in each(len(values)):
            free_hessian[a, b, i] += values[i]


@dataclass(frozen=True)
class Likelihood:
    """A kernel, the meaning of its coordinates, and where to start.

    Attributes
    ----------
    start : the user's intercept and extra parameters for a rough fit
    reads_upper : whether the kernel handles intervals itself, or else needs an `IntervalKernel`
    offset_scales_time : whether the table takes the offset off log t, or else η includes it
    is_wrapped : whether the kernel keeps a Hessian for each row, and so wants few at a time
    is_compiled : whether another kernel can call it
    """

    kernel: Kernel
    coordinates: Coordinates
    start: Array
    reads_upper: bool = False
    offset_scales_time: bool = False
    is_wrapped: bool = False
    is_compiled: bool = True

    @property
    def n_shapes(self) -> int:
        """Count the shapes."""
        return len(self.coordinates.powers)

    def kernel_for(self, spells: Spells) -> Kernel:
        """Give a kernel that can handle these rows."""
        is_enough = self.reads_upper or not np.isfinite(spells.upper).any()
        return self.kernel if is_enough else IntervalKernel(self.kernel)


class IntervalKernel(NamedTuple):
    """Adds -log(1 - exp(-u)) for an event within an interval over which the hazard sums to u.

    That sum is the loss of a censored spell, so the `inner` kernel gives it.
    """

    inner: Kernel

    def table(self, spells: Spells) -> Array:
        table = self.inner.table(spells)
        within = np.isfinite(spells.upper)
        table[0] *= ~within | (spells.stop > 0)
        end = np.where(within, spells.upper, spells.stop + 1)
        no, weights = np.zeros(len(end), bool), spells.weights * within
        windows = replace(spells, start=spells.stop, stop=end, exact=no, weights=weights)
        return np.vstack([table, self.inner.table(windows)])

    @glue
    def derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array, free_hessian: Array
    ) -> None:
        half = len(table) // 2
        self.inner.derivatives(table[:half], lo, theta, eta, out, free_hessian)
        rows = np.nonzero(table[half, lo : lo + len(eta)])[0]
        windows = _gathered(table[half:], lo + rows)
        sums = np.empty((len(out), len(rows)))
        weights = windows[0].copy()
        windows[0] = 1.0
        self.inner.derivatives(windows, 0, theta, eta[rows], sums, np.zeros(free_hessian.shape))
        _add_intervals(sums, weights, rows, out, free_hessian, windows[0])
        self.inner.derivatives(windows, 0, theta, eta[rows], sums, free_hessian)


@kernel
def _gathered(table: Array, rows: Array) -> Array:
    out = np.empty((len(table), len(rows)))
    for fact in range(len(table)):
        for m in each(len(rows)):
            out[fact, m] = table[fact, rows[m]]
    return out


@kernel
def _add_intervals(
    sums: Array, weights: Array, rows: Array, out: Array, free_hessian: Array, rest: Array
) -> None:
    """Add the intervals' losses, given each u with its derivatives in `sums`.

    `rest` receives the weight that the second derivatives of u have in `free_hessian`.
    """
    k, n = len(free_hessian), len(rows)
    slopes, curvatures, totals = np.zeros(n), np.zeros(n), sums[0]
    for m in range(n):
        w, u = weights[m], totals[m]
        rest[m] = 0.0
        if u > 700:
            continue
        first = -u / np.expm1(u)  # The derivatives are by log u, so that none overflows.
        slopes[m], curvatures[m], rest[m] = w * first, w * first * (first - u), w * first / u
        out[0, rows[m]] -= w * np.log(-np.expm1(-u))
    # A period meets few of many pieces, so note the first shape on which each u depends.
    lowest = np.full(n, k + 1)
    for a in range(k + 1):
        for m in range(n):
            if (sums[1 + a, m] == 0 and sums[2 + k + a, m] == 0) or totals[m] > 700:
                continue
            i, u = rows[m], totals[m]
            share = sums[1 + a, m] / u
            out[1 + a, i] += slopes[m] * share
            out[2 + k + a, i] += (
                slopes[m] * sums[2 + k + a, m] + curvatures[m] * share * sums[1, m]
            ) / u
            if a:
                lowest[m] = min(lowest[m], a)
                for b in range(lowest[m], a + 1):
                    product = curvatures[m] * share * sums[1 + b, m] / u
                    free_hessian[a - 1, b - 1] += product
                    if b < a:
                        free_hessian[b - 1, a - 1] += product
