"""Schoenfeld residuals, and the test of proportional hazards."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.estimate import Estimate
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.distributions.nonparametric.curves import kaplan_meier
from parasurv.losses.cox.partial import CoxPoint
from parasurv.losses.cox.risksets import sums_by_code
from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class _Drift:
    """The score for a drift in each coefficient, its variance, and the fit's own information."""

    score: Array
    variance: Array
    information: Array

    def test(self, columns: list[int]) -> tuple[float, int, float]:
        """Test some columns. One that meets a single event time cannot drift, so has no df."""
        block = np.ix_(columns, columns)
        scale = np.sqrt(self.information.diagonal()[columns])
        sizes, axes = np.linalg.eigh(self.information[block] / np.outer(scale, scale))
        sizes = np.maximum(sizes, 1e-15)
        # Per unit of information, a variance is that of the clock, which runs from 0 to 1.
        axes = axes / np.sqrt(sizes) / scale[:, None]
        variances, turns = np.linalg.eigh(axes.T @ self.variance[block] @ axes)
        drifts = variances > 1e-11 + 1e-15 / sizes[0]
        scores = self.score[columns] @ axes @ turns[:, drifts]
        statistic = float(scores**2 @ (1 / variances[drifts]))
        df = len(scores)
        return statistic, df, special.chdtrc(df, statistic) if df else np.nan


@dataclass(frozen=True)
class Diagnostics:
    """A Cox fit at `params`. `point` is the same fit on columns divided by `scale`."""

    params: Array
    point: CoxPoint
    scale: Array
    data: SurvivalData
    schema: Schema
    transform: str
    units: Array | None = None
    """Each row's cluster, or its own number, where the fit has robust errors."""

    @classmethod
    def of(cls, estimate: Estimate, what: str, transform: str = "km") -> "Diagnostics":
        """Take a fit that has risk sets; `what` names the user's request."""
        spec, params = estimate.spec, estimate.params
        spec.require("schoenfeld")
        point = spec.family.risk_sets(spec, params, what)
        params = params[spec.layout.coefficients]
        scale = spec.problem.scaling.scale
        return cls(params, point, scale, spec.rows(what), spec.schema, transform)

    def schoenfeld(self) -> pd.DataFrame:
        """Give each event's covariates less their mean over its risk set, in the data's order."""
        loss = self.point.loss
        events = np.flatnonzero(loss.events)
        events = events[np.argsort(loss.order[events])]
        parts = [np.empty((0, len(events)))]
        for batch in loss.design.batches(np.arange(loss.n_columns)):
            parts.append(self.point.column_surprises(batch)[:, events])
        labels = self.data.index[loss.order[events]]
        return pd.DataFrame(np.vstack(parts).T * self.scale, labels, self.schema.names)

    def scaled_schoenfeld(self, column: str | None) -> pd.Series:
        """Trace a coefficient over the event times; by default the one that drifts most."""
        drift, data = self._drift, self.data
        if column is None:
            j = int(np.argmax([drift.test([j])[0] for j in range(len(drift.score))]))
        else:
            j = self.schema.names.index(column)
        covariances = np.linalg.inv(drift.information)[j] / (self.scale * self.scale[j])
        n_events = data.weights @ data.surv.event
        values = self.params[j] + n_events * self.schoenfeld().to_numpy() @ covariances
        times = data.surv.stop[(data.surv.event == 1) & (data.weights > 0)]
        return pd.Series(values, times, name=self.schema.names[j])

    def test_ph(self) -> pd.DataFrame:
        """Test for a drift in each term, and in all at once."""
        drift = self._drift
        terms = self.schema.term_columns() | {"GLOBAL": list(range(len(drift.score)))}
        rows = [drift.test(places) for places in terms.values()]
        return pd.DataFrame(rows, list(terms), ["statistic", "df", "pvalue"])

    @cached_property
    def _drift(self) -> _Drift:
        point, loss = self.point, self.point.loss
        if not loss.n_columns:
            raise InputError(
                "The model has no covariates whose hazards could be out of proportion."
            )
        columns = np.arange(loss.n_columns)
        clock = self._clock()
        weights = clock[loss.sets.last] * loss.deaths
        scores = [point.column_surprises(batch) @ weights for batch in loss.design.batches(columns)]
        plain, mixed, drifting = (
            point.curvature(clock[loss.term_time] ** power).border(columns, columns, np.float64)
            for power in range(3)
        )
        variance = drifting - mixed @ np.linalg.solve(plain, mixed)
        weights, subjects = self.data.weights, self.data.subjects
        weights = weights if subjects is None else weights[subjects.firsts]
        weights = weights[weights > 0]
        if self.units is None or np.ptp(weights) == 0:  # As in R, whose test is never robust.
            unit = 1.0 if self.units is None else weights[0]
            return _Drift(np.concatenate(scores) / unit, variance / unit, plain / unit)
        # Sampling weights are no counts, so the score's variance comes from each unit's share.
        shares = self._score_shares(clock) - mixed @ np.linalg.solve(
            plain, self._score_shares(np.ones(len(clock)))
        )
        unit = weights.mean()
        return _Drift(np.concatenate(scores) / unit, shares @ shares.T / unit**2, plain / unit)

    def _score_shares(self, clock: Array) -> Array:
        """Give each unit's share of the score for the columns times a function of time."""
        point, loss = self.point, self.point.loss
        assert self.units is not None
        parts = [
            point.column_shares(b, clock) for b in loss.design.batches(np.arange(loss.n_columns))
        ]
        return sums_by_code(self.units[loss.order], np.vstack(parts), self.units.max() + 1)

    def _clock(self) -> Array:
        """Transform the risk sets' times. Over the events it has the mean 0 and the range 1."""
        loss = self.point.loss
        clock = np.where(loss.mass > 0, self._transformed(), 0.0)
        if not np.isfinite(at_events := clock[loss.sets.last[loss.events]]).all():
            raise InputError("An event at time 0 has no log. Use transform='km' or 'rank'.")
        return (clock - at_events.mean()) / (np.ptp(at_events) or 1.0)

    def _transformed(self) -> Array:
        # The risk sets' own times are used, since they tie what differs by rounding error.
        loss, times = self.point.loss, self.point.loss.sets.times
        stops, counted = times[loss.sets.last], loss.weights > 0
        if self.transform == "km":
            start = self.data.surv.start
            if start is not None and loss.sets.first is not None:
                start = np.where(start[loss.order] > 0, times[loss.sets.first - 1], 0.0)
            return 1 - kaplan_meier(start, stops, loss.events, 1.0 * counted)(times, "left")
        if self.transform == "rank":
            if (subjects := self.data.subjects) is not None:
                counted &= ~subjects.is_continued(self.data.surv._has_any_event)[loss.order]
            ordered = np.sort(stops[counted])
            return (ordered.searchsorted(times) + ordered.searchsorted(times, "right")) / 2
        with np.errstate(divide="ignore"):
            return np.log(times) if self.transform == "log" else times
