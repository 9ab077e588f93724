"""Standard errors of an additive model's predictions.

They are those of the raw cumulative hazard, which is linear in β and the baseline's jumps. Making
it monotone changes nothing in large samples, wherever the true hazard is above 0.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from parasurv.data.matrices import dense
from parasurv.data.moments import shares_of
from parasurv.distributions.additive import AdditiveLaw
from parasurv.prediction.step_delta import StepDelta
from parasurv.runtime.types import Array, Matrix

_NODES = (np.arange(200) + 0.5) / 200  # An area's derivative is a sum over this many times.


@dataclass(frozen=True)
class AdditiveDelta(StepDelta):
    """The errors' `slopes` are the baseline's derivatives by β, per unit of time."""

    def row_errors(self, which: str, points: Array) -> Array:
        if which == "rmst":
            return super().row_errors(which, points)
        variances = np.zeros((len(points), len(self.lifetimes)))
        given = np.broadcast_to(self.lifetimes._given, len(self.lifetimes))
        for law, jumps, rows in self._strata():
            for start in np.unique(given[rows]):
                own = rows[given[rows] == start]
                for k, t in enumerate(points):
                    pulls = self._pulls(law, jumps, start, np.array([t]), np.ones(1))
                    variances[k, own] = self._variances(self.exog[own], *pulls)
        return np.sqrt(np.maximum(variances, 0.0))

    def _variances(self, exog: Matrix, span: Array, by_beta: Array, by_jump: Array) -> Array:
        """Give those of the cumulative hazards of rows that share one window."""
        assert self.errors.joint is not None
        gradients = span * dense(exog) + by_beta
        p = len(self.cov)
        with_runs = self.errors.joint[:p, p:] @ self.errors.by_run(by_jump)
        of_beta = ((gradients @ self.cov + 2 * with_runs) * gradients).sum(axis=1)
        return of_beta + self.errors.variance(np.zeros(p), by_jump, self.cov)

    def _pulls(
        self, law: object, jumps: slice, given: Array, t: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        """Give each window's time under observation, and the derivatives of Σ weights·baseline."""
        law = cast(AdditiveLaw, law)
        by_jump = np.zeros(len(self.errors.variances))
        knots, size = np.r_[0.0, law.times], len(law.times) + 1
        overlaps, spans = np.zeros(size), np.zeros(len(t))
        seen = np.r_[0.0, (np.diff(knots) * law.observed).cumsum()]
        for sign, ends, counts in ((1, given + t, True), (-1, given + 0 * t, given > 0)):
            ends = np.minimum(ends, knots[-1])
            passed = np.searchsorted(law.times, ends, "right") * counts  # Time 0 lies ahead of all.
            later = np.bincount(passed, weights, size)[::-1].cumsum()[::-1][1:]
            by_jump[jumps] += sign * later
            overlaps[:-1] += sign * later * np.diff(knots)
            overlaps += sign * np.bincount(passed, weights * (ends - knots[passed]), size)
            spans += sign * np.interp(ends, knots, seen)
        return spans, (overlaps[:-1] * law.observed) @ self.errors.slopes[jumps], by_jump

    def gradient(self, which: str, t: float, weights: Array | None = None) -> Array:
        n, p = len(self.lifetimes), len(self.cov)
        shares = shares_of(weights, n)
        by_eta = np.zeros(n)
        gradient = np.zeros(p + len(self.errors.variances))
        times, width = (t * _NODES, t / len(_NODES)) if which == "rmst" else (np.array([t]), 1.0)
        for law, jumps, rows in self._strata():
            for part in np.array_split(
                rows, 1 + len(rows) * (len(law.times) + len(times)) // 2**22
            ):
                own = self.lifetimes._take(part)
                pulls = -width * shares[part] * own.sf(times[:, None])
                given, ends = (
                    v.ravel() for v in np.broadcast_arrays(own._given + 0 * pulls, times[:, None])
                )
                spans, by_beta, by_jump = self._pulls(law, jumps, given, ends, pulls.ravel())
                by_eta[part] = (pulls * spans.reshape(pulls.shape)).sum(axis=0)
                gradient += np.r_[by_beta, by_jump]
        gradient[:p] += by_eta @ self.exog
        return gradient
