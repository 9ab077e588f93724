"""What a parametric family tells the loss about its rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from parasurv.runtime.jit import kernel
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class Spells:
    """Rows that were seen to survive (start, stop].

    `exact` marks an event at `stop`. A finite `upper` puts the event in (stop, upper] instead.
    """

    start: Array
    stop: Array
    exact: Array
    upper: Array
    weights: Array
    offset: Array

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


class Likelihood(ABC):
    """One row's negative log-likelihood, as a function of η and `n_shapes` numbers θ.

    θ is on an inner scale, chosen to make the loss convex and well conditioned. `natural` and
    `inner` translate; they must accept complex numbers, which is how they are differentiated.
    """

    n_shapes: int
    offset_is_linear = True
    """Whether the offset is part of η; if not, `table` takes care of it."""

    @abstractmethod
    def table(self, spells: Spells) -> Any:
        """Work out what does not depend on the parameters: one row of the table for each fact."""

    @abstractmethod
    def derivatives(self, table: Any, lo: int, theta: Array, eta: Array, out: Array) -> Array:
        """Differentiate the weighted losses of the rows from `lo` on, one for each of `eta`.

        With k shapes, the 2k + 3 rows of `out` receive the loss, its derivatives by η and θ, and
        the derivatives of the η one by η and θ. The k × k second derivatives by θ are summed over
        the rows and returned.
        """

    def constant(self, spells: Spells) -> float:
        """Give the part of the summed loss that `derivatives` leaves out."""
        return 0.0

    def feasible(self, theta: Array) -> bool:
        """Say whether θ defines a distribution."""
        return True

    @abstractmethod
    def start(self, rate: float) -> tuple[float, Array]:
        """Give an intercept and θ that resemble a constant hazard."""

    @abstractmethod
    def natural(self, intercept: Array, theta: Array) -> tuple[Array, Array]:
        """Translate the intercepts and the rows of θ to the user's units."""

    @abstractmethod
    def inner(self, intercept: Array, extras: Array) -> tuple[Array, Array]:
        """Undo `natural`."""

    def coefficient_unit(self, theta: Array) -> Array | float:
        """Give the user's coefficient for an inner one of 1."""
        return 1.0


class ProportionalHazards(Likelihood):
    """A family with H = exp(η)·H₀(t; θ).

    A subclass handles exact and right-censored rows. The probability of an interval follows from
    the hazard accumulated over it, which is the loss of a censored spell, so intervals are handled
    here for all of them. The first two facts of a table are the weight and the event.
    """

    @abstractmethod
    def spell_table(self, spells: Spells) -> Array:
        """Do the work of `table`, ignoring `upper`."""

    @abstractmethod
    def spell_derivatives(
        self, table: Array, lo: int, theta: Array, eta: Array, out: Array
    ) -> Array:
        """Do the work of `derivatives`, ignoring `upper`."""

    def table(self, spells: Spells) -> Any:
        table, within = self.spell_table(spells), np.isfinite(spells.upper)
        if not within.any():
            return [table]
        table[0] *= spells.stop > 0
        end = np.where(within, spells.upper, spells.stop + 1)
        weights, no = spells.weights * within, np.zeros(len(end), bool)
        windows = Spells(spells.stop, end, no, end, weights, spells.offset)
        return [table, self.spell_table(windows)]

    def derivatives(self, table: Any, lo: int, theta: Array, eta: Array, out: Array) -> Array:
        corner = self.spell_derivatives(table[0], lo, theta, eta, out)
        if len(table) == 1:
            return corner
        rows = np.flatnonzero(table[1][0, lo : lo + len(eta)])
        windows = np.ascontiguousarray(table[1][:, lo + rows])
        weights, zero = windows[0].copy(), np.zeros(len(rows))
        baseline = np.empty((len(out), len(rows)))
        windows[0] = 1.0
        self.spell_derivatives(windows, 0, theta, zero, baseline)
        _add_intervals(baseline, weights, rows, eta, out, corner, windows[0])
        return corner + self.spell_derivatives(windows, 0, theta, zero, baseline)


@kernel
def _add_intervals(
    baseline: Array, weights: Array, rows: Array, eta: Array, out: Array, corner: Array, rest: Array
) -> None:
    """Add -log(1 - exp(-u)) for u = exp(η)·A, given A and its gradient in `baseline`.

    `rest` receives the weight that the second derivatives of A have in the corner.
    """
    k = len(corner)
    for m in range(len(rows)):
        i, w, area = rows[m], weights[m], baseline[0, m]
        log_u = eta[i] + np.log(area)
        u = np.exp(min(log_u, 700.0))
        if u < 1e-8:
            value, first, second = u / 2 - log_u, u / 2 - 1, u / 2
        else:  # Derivatives by log u.
            value, first = -np.log(-np.expm1(-u)), -u / np.expm1(u)
            second = first * (1 - u + first)
        out[0, i] += w * value
        out[1, i] += w * first
        out[2 + k, i] += w * second
        rest[m] = w * first / area
        for a in range(k):
            share = baseline[2 + a, m] / area
            out[2 + a, i] += w * first * share
            out[3 + k + a, i] += w * second * share
            for b in range(k):
                corner[a, b] += w * (second - first) * share * baseline[2 + b, m] / area
