"""Standard errors of predictions along histories. They have the methods of those for rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parasurv.data.dataset import NewRows
from parasurv.data.matrices import dense
from parasurv.data.moments import shares_of
from parasurv.distributions.cohort import Cohort
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.history import HistoryLaw
from parasurv.inference.fit import Inference
from parasurv.prediction.history import History
from parasurv.prediction.query import Query
from parasurv.prediction.step_delta import StepDelta
from parasurv.runtime.types import Array
from parasurv.special.windows import RunningTotal, Windows


@dataclass(frozen=True, eq=False)
class HistoryDelta:
    """Differentiates a parametric fit's predictions numerically, for the `known` subjects."""

    fit: Inference
    rows: NewRows
    history: History
    known: Array
    weights: Array | None = None

    def _variance(self, measure: Callable[[Distribution], Array]) -> Array:
        """Add the squared slopes along the covariance's axes, each one standard error long."""
        estimate, cov = self.fit.estimate, self.fit.cov
        sd = np.sqrt(cov.diagonal())
        is_free = sd > 0
        values, vectors = np.linalg.eigh((cov[is_free][:, is_free] / sd[is_free]).T / sd[is_free])
        axes = np.zeros((len(values), len(sd)))
        axes[:, is_free] = (vectors * np.sqrt(values.clip(0.0))).T * sd[is_free]

        def at(step: Array) -> Array:
            moved = replace(estimate, params=estimate.params + step, stored_laws=None)
            return measure(self.history.law(moved, self.rows).lifetimes()._take(self.known))

        slopes = ((at(1e-4 * axis) - at(-1e-4 * axis)) / 2e-4 for axis in axes)
        return sum((slope**2 for slope in slopes), np.array(0.0 if len(axes) else np.nan))

    def row_errors(self, which: str, points: Array) -> Array:
        """Give the standard error of each subject's prediction at each point."""
        return np.sqrt(self._variance(Query(which, points, is_list=True).ask))

    def cohort_variance(self, which: str, point: float, value: float) -> float:
        """Give the variance of a cohort's prediction, whose estimate is `value`."""
        query = Query(which, np.array([point]), is_list=False)
        return self._variance(lambda subjects: query.ask(Cohort(subjects, self.weights))).item()


@dataclass(frozen=True, eq=False)
class HistoryStepDelta:
    """Differentiates Cox predictions. `pieces` does so for the pieces of complete histories."""

    law: HistoryLaw
    pieces: StepDelta
    weights: Array | None = None

    def _subjects(self, first: int, count: int) -> "HistoryStepDelta":
        bounds = self.law.bounds
        rows = np.arange(bounds[first], bounds[min(first + count, len(bounds) - 1)])
        law = self.law.take(rows)
        return HistoryStepDelta(
            law, replace(self.pieces, lifetimes=law.pieces, exog=self.pieces.exog[rows])
        )

    def one(self, i: int) -> "HistoryStepDelta":
        """Keep one subject."""
        return self._subjects(i, 1)

    def row_errors(self, which: str, points: Array) -> Array:
        """Give the standard error of each subject's "rmst" or "cumhazard" at each time."""
        count = len(self.law.bounds) - 1
        size = 1 if which == "rmst" else max(1, 10_000 * count // max(len(self.law.owners), 1))
        variances = np.empty((len(points), count))
        for first in range(0, count, size):
            part = self._subjects(first, size)
            for k, t in enumerate(points):
                own = part._mean_variance(which, t) if which == "rmst" else part._variances(t)
                variances[k, first : first + size] = own
        return np.sqrt(variances.clip(0.0))

    def _variances(self, t: float) -> Array:
        """Give those of the cumulative hazards. No two pieces of a subject share a jump."""
        errors, cov, lifetimes = self.pieces.errors, self.pieces.cov, self.law.pieces
        joint = cov if errors.joint is None else errors.joint
        exog = self.pieces.exog
        durations = self.law.durations(t)
        slopes = np.zeros((len(durations), len(joint)))
        noise = np.zeros(len(durations))
        slopes[:, : len(cov)] = dense(exog)
        for law, jumps, rows in self.pieces._strata():  # Each piece's log hazard, as for a row.
            first, last = law.window(lifetimes._given[rows], durations[rows])
            log_sums = np.where(last > first, law.running.log_sums(first, last), 0.0)
            means = -errors.slopes[jumps] / law.jumps[:, None]
            slopes[rows, : len(cov)] -= law.running.means(means, first, last)
            noises = RunningTotal(errors.variances[jumps], 2 * law.level)
            noise[rows] = np.exp(noises.log_sums(first, last) - 2 * log_sums)
            if errors.joint is not None:
                runs, by_run, _ = errors.clustered_parts(jumps, law.level, first, last, log_sums)
                slopes[np.ix_(rows, len(cov) + np.r_[runs])] = by_run
        hazards = lifetimes.cumhazard(durations)
        firsts = self.law.bounds[:-1]
        slopes = np.add.reduceat(hazards[:, None] * slopes, firsts)
        variances = ((slopes @ joint) * slopes).sum(axis=1)
        if errors.joint is not None:  # Part of the jumps' own noise is in the runs' totals.
            variances -= slopes[:, len(cov) :] ** 2 @ errors._runs[1]
        return variances + np.add.reduceat(hazards**2 * noise, firsts)

    def _mean_variance(self, which: str, t: float) -> float:
        """Give the variance of the subjects' mean "rmst" or "survival"."""
        history, lifetimes, errors = self.law, self.law.pieces, self.pieces.errors
        subjects, durations = history.lifetimes(), history.durations(t)
        if which == "rmst":  # A piece's hazard lowers its own area, and scales all that follows.
            later = subjects._rmst(t)[history.owners] - np.roll(history.area_before, -1)
            losses = np.where(durations == history.lengths, later.clip(0.0), 0.0)
        else:
            losses = subjects.sf(t)[history.owners]
        shares = shares_of(self.weights, len(subjects))[history.owners]
        losses = losses * shares
        by_eta = -losses * np.minimum(lifetimes.cumhazard(durations), 1e300)
        by_jump = np.zeros(len(errors.variances))
        for law, jumps, rows in self.pieces._strata():
            eta, given, own = lifetimes._eta[rows], lifetimes._given[rows], durations[rows]
            windows = Windows(*law.window(given, own), eta, -law.running.logs)
            pulls = -windows.by_place(losses[rows])
            if which == "rmst":
                alive = shares[rows] * np.exp(-history.hazard_before[rows])
                _, slopes, direct = law.areas(eta, given, own, alive)
                by_eta[rows] += alive * slopes
                pulls += direct
            by_jump[jumps] = pulls / law.jumps
        by_beta = by_eta @ self.pieces.exog + by_jump @ errors.slopes
        return self.pieces.variance(np.r_[by_beta, by_jump])

    def cohort_variance(self, which: str, t: float, value: float) -> float:
        """Give the variance of a cohort's "rmst" or "cumhazard", whose estimate is `value`."""
        if which == "cumhazard":
            return self._mean_variance("survival", t) * np.exp(2 * value)
        return self._mean_variance(which, t)

    def quantile_limits(self, q: float, z: float) -> list[float]:
        """Give the times at which the ends of the survival curve's band reach 1 - q."""
        law = self.law
        given = (law.pieces._given - law.offsets)[law.bounds[:-1]]
        return self.pieces.band_times(
            q, z, given, Cohort(law.lifetimes(), self.weights), self.cohort_variance
        )


def history_delta(
    fit: Inference, rows: NewRows, history: History, known: Array, weights: Array | None
) -> HistoryDelta | HistoryStepDelta:
    """Give what differentiates the predictions for the `known` subjects."""
    weights = None if weights is None else weights[known]
    if fit.baseline_errors is None:
        return HistoryDelta(fit, rows, history, known, weights)
    kept = np.flatnonzero(known[history.owners])
    law = history.law(fit.estimate, rows).take(kept)
    exog = rows.exog[(rows.complete.cumsum() - 1)[history.order[kept]]]
    return HistoryStepDelta(law, StepDelta(law.pieces, exog, fit.cov, fit.baseline_errors), weights)
