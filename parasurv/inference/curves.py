"""One curve's estimates with their errors, at any times."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from parasurv.core.curves import CurveRows
from parasurv.data.ties import merge_near_ties
from parasurv.distributions.nonparametric import curves, jackknife
from parasurv.distributions.nonparametric.counts import Counts, count_curves
from parasurv.distributions.nonparametric.jackknife import Members, RunningErrors
from parasurv.distributions.nonparametric.turnbull import turnbull
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

Question = Literal["survival", "rmst", "cif"]


@stored("CurveEstimate")
@dataclass(frozen=True, eq=False)
class CurveFit:
    """A curve's counts. From intervals they are expected ones, and Greenwood's formula is wrong.

    The errors then come from the `covariance` of the curve at its steps, if there is one. With
    `members`, they are the infinitesimal jackknife's. `n_subjects` is 0 without an id.
    """

    counts: Counts
    n_rows: int
    is_turnbull: bool = False
    covariance: Array | None = None
    members: Members | None = None
    n_subjects: int = 0

    @cached_property
    def survival(self) -> Array:
        """The chance of no event, at the counts' times."""
        return curves.survival(self.counts)

    @cached_property
    def se(self) -> Array:
        """The standard error of `survival`. As in R, there is none once that is 0."""
        if self.members is not None:
            se = self.survival * RunningErrors(self.counts, self.members).log_survival()
        elif not self.is_turnbull:
            se = self.survival * np.sqrt(curves.greenwood(self.counts).cumsum())
        elif self.covariance is None:
            se = np.full(len(self.survival), np.nan)
        else:
            se = np.sqrt(np.r_[0.0, self.covariance.diagonal()])[np.cumsum(self.counts.events > 0)]
        return np.where(self.survival > 0, se, np.nan)

    @cached_property
    def incidence_se(self) -> Array:
        """The standard error of each cause's cumulative incidence."""
        if self.members is None:
            return curves.incidence_errors(self.counts)
        return RunningErrors(self.counts, self.members).incidence()

    @cached_property
    def cumhazard_se(self) -> Array:
        """The standard error of each cause's cumulative hazard. Turnbull's is that of -log S."""
        if self.is_turnbull:
            return self.se[None] / np.where(self.survival > 0, self.survival, np.nan)
        if self.members is None:
            return curves.nelson_aalen(self.counts)[1]
        return RunningErrors(self.counts, self.members).cumhazard()

    def quantiles(self, shares: Array, z: float) -> Array:
        """Give a row for each share failed: the times when the curve and its band reach it."""
        lines = self.survival, *curves.log_log_band(self.survival, self.se, z)
        return np.array(
            [[curves.quantile(self.counts.times, line, q) for line in lines] for q in shares]
        )

    def _remaining_area(self, time: float) -> Array:
        """Give the area under the curve from each of its times up to one."""
        widths = np.diff(np.minimum(self.counts.times, time), append=time)
        return (widths * self.survival)[::-1].cumsum()[::-1]

    def restricted_mean(self, time: float) -> tuple[float, float]:
        """Give the area under the curve up to a time, and its standard error."""
        counts, remaining = self.counts, self._remaining_area(time)
        if (members := self.members) is not None:
            sums = np.bincount(members.owners, next(self.influences("rmst", np.array([time]))))
            variance = np.nan if members.is_one_cluster else sums @ sums
        elif not self.is_turnbull:
            variance = remaining**2 @ curves.greenwood(counts)
        else:
            steps = np.diff(np.minimum(counts.times[counts.events > 0], time), append=time)
            variance = np.nan if self.covariance is None else steps @ self.covariance @ steps
        return min(counts.times[0], time) + remaining[0], float(np.sqrt(variance))

    def _places(self, times: Array) -> Array:
        """Give the place of the last step by each of some sorted times, or -1 before the first."""
        return np.searchsorted(self.counts.times, self.counts.snapped(times), "right") - 1

    def answers(self, which: Question, times: Array) -> Array:
        """Give the values and their errors, at each of some sorted times for each cause in turn."""
        if which == "rmst":
            return np.array([self.restricted_mean(time) for time in times]).T
        places = self._places(times)
        if which == "survival":
            return np.array([_held(self.survival, places, 1.0), _held(self.se, places)])
        se = self.se[None] if self.is_turnbull else self.incidence_se
        return np.array([_held(v, places).T.ravel() for v in (curves.incidence(self.counts), se)])

    def influences(self, which: Question, times: Array) -> Iterator[Array]:
        """Give the members' influences on each of the `answers`, one at a time."""
        assert self.members is not None
        counts, of = self.counts, self.members.influences
        on_log = jackknife.log_survival_jumps(counts)
        if which == "rmst":
            yield from (of(counts, self._remaining_area(time) * on_log) for time in times)
            return
        levels, own = self.survival[None], [np.zeros(1)]
        if which == "cif":
            levels = curves.incidence(counts)
            own = [jackknife.incidence_jumps(counts, cause) for cause in range(len(levels))]
        for place in self._places(times):
            is_past = np.arange(len(counts.times)) <= place
            for level, jumps in zip(levels[:, place], own):
                yield of(counts, (jumps + level * on_log) * is_past)

    def columns(
        self, times: Array | None, z: float, *, censored: bool, cumhazard_se: bool
    ) -> tuple[Array, dict[str, Array]]:
        """Give the times, by default the events', and there each column for each cause in turn."""
        counts = self.counts
        if times is None:
            places = np.flatnonzero(counts.events > 0)
            times = counts.times[places]
            events = counts.by_cause.take(places, axis=1)
            at_risk = counts.at_risk[places]
        else:
            places = self._places(times)
            events = np.array([counts.since_before(part, times) for part in counts.by_cause])
            at_risk = counts.shown_at_risk(counts.snapped(times))
        columns = {"at_risk": at_risk, "events": events}
        if censored:
            columns["censored"] = counts.since_before(counts.censored, times)
        columns["survival"] = _held(self.survival, places, 1.0)
        if len(counts.by_cause) > 1:
            columns["cif"] = _held(curves.incidence(counts), places)
            columns["se"] = _held(self.incidence_se, places)
        else:
            columns["se"] = _held(self.se, places)
        band = curves.log_log_band(columns.get("cif", columns["survival"]), columns["se"], z)
        columns["ci_lower"], columns["ci_upper"] = band
        columns["cumhazard"] = _held(counts.share(counts.by_cause).cumsum(axis=1), places)
        if cumhazard_se:
            columns["cumhazard_se"] = _held(self.cumhazard_se, places)
        return times, {k: np.broadcast_to(v, events.shape).T.ravel() for k, v in columns.items()}


def _held(values: Array, places: Array, first: float = 0.0) -> Array:
    """Read steps (last axis) at sorted places. Those of -1 get the `first` value."""
    found = values.take(places, axis=-1)
    found[..., : np.searchsorted(places, 0)] = first
    return found


def estimate(rows: CurveRows) -> list[CurveFit]:
    """Estimate each curve, with robust errors if the rows have clusters."""
    sizes = np.bincount(rows.curves).tolist()
    rows = rows.joined()
    n_subjects = [0] * len(sizes)
    if rows.subjects is not None:
        n_subjects = rows.count_distinct(rows.subjects.codes).tolist()
    if rows.surv._inexact.any():
        return [
            CurveFit(counts, n, True, covariance, n_subjects=subjects)
            for (counts, covariance), n, subjects in zip(_from_intervals(rows), sizes, n_subjects)
        ]
    surv, n_causes = rows.surv, max(len(rows.layout.causes), 1)
    cause = surv.event if surv._cause is None else surv._cause
    counted = count_curves(
        surv.start, surv.stop, cause, rows.weights, rows.curves, n_causes, labels=rows.labels
    )
    return [
        CurveFit(counts, n, members=members, n_subjects=subjects)
        for counts, n, members, subjects in zip(
            counted, sizes, _members(rows, cause, counted), n_subjects
        )
    ]


def _by_curve(rows: CurveRows) -> list[Array]:
    return np.split(np.argsort(rows.curves, kind="stable"), np.bincount(rows.curves).cumsum()[:-1])


def _from_intervals(rows: CurveRows) -> list[tuple[Counts, Array | None]]:
    assert rows.surv.upper is not None
    upper = rows.surv.upper.copy()
    is_closed = np.isfinite(upper)
    lower, upper[is_closed] = merge_near_ties(rows.surv.stop, upper[is_closed])
    return [turnbull(lower[part], upper[part], rows.weights[part]) for part in _by_curve(rows)]


def _members(rows: CurveRows, cause: Array, counted: list[Counts]) -> list[Members | None]:
    if rows.clusters is None:
        return [None] * len(counted)
    start, columns = rows.surv.start, (rows.surv.stop, cause, rows.weights, rows.clusters)
    return [
        Members.of(counts.times, None if start is None else start[p], *(c[p] for c in columns))
        for counts, p in zip(counted, _by_curve(rows))
    ]
