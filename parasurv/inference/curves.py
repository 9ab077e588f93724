"""One curve's estimates with their errors, at any times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parasurv.core.curves import CurveRows
from parasurv.data.ties import merge_near_ties
from parasurv.distributions.nonparametric import curves
from parasurv.distributions.nonparametric.counts import Counts, count_curves
from parasurv.distributions.nonparametric.turnbull import turnbull
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("CurveEstimate")
@dataclass(frozen=True, eq=False)
class CurveFit:
    """A curve's counts. From intervals they are expected ones, and Greenwood's formula is wrong.

    The errors then come from the `covariance` of the curve at its steps, if there is one.
    """

    counts: Counts
    n_rows: int
    is_turnbull: bool = False
    covariance: Array | None = None

    @cached_property
    def survival(self) -> Array:
        """The chance of no event, at the counts' times."""
        return curves.survival(self.counts)

    @cached_property
    def se(self) -> Array:
        """The standard error of `survival`. As in R, there is none once that is 0."""
        if not self.is_turnbull:
            se = self.survival * np.sqrt(curves.greenwood(self.counts).cumsum())
        elif self.covariance is None:
            se = np.full(len(self.survival), np.nan)
        else:
            se = np.sqrt(np.r_[0.0, self.covariance.diagonal()])[np.cumsum(self.counts.events > 0)]
        return np.where(self.survival > 0, se, np.nan)

    def medians(self, z: float) -> list[float]:
        """Give the median and its limits, where the curve and its band reach ½."""
        lines = self.survival, *curves.log_log_band(self.survival, self.se, z)
        return [curves.median(self.counts.times, line) for line in lines]

    def restricted_mean(self, time: float) -> tuple[float, float]:
        """Give the area under the curve up to a time, and its standard error."""
        counts = self.counts
        widths = np.diff(np.minimum(counts.times, time), append=time)
        remaining = (widths * self.survival)[::-1].cumsum()[::-1]
        if not self.is_turnbull:
            variance = remaining**2 @ curves.greenwood(counts)
        else:
            steps = np.diff(np.minimum(counts.times[counts.events > 0], time), append=time)
            variance = np.nan if self.covariance is None else steps @ self.covariance @ steps
        return min(counts.times[0], time) + remaining[0], np.sqrt(variance)

    def columns(self, times: Array | None, z: float) -> tuple[Array, dict[str, Array]]:
        """Give the times, by default the events', and there each column for each cause in turn."""
        counts = self.counts
        if times is None:
            places = np.flatnonzero(counts.events > 0)
            times = counts.times[places]
            events = counts.by_cause.take(places, axis=1)
            at_risk = counts.at_risk[places]
        else:
            snapped = counts.snapped(times)
            places = np.searchsorted(counts.times, snapped, "right") - 1
            periods = np.searchsorted(snapped, counts.times)
            events = np.array(
                [np.bincount(periods, e, len(times) + 1)[:-1] for e in counts.by_cause]
            )
            at_risk = counts.shown_at_risk(snapped)

        def held(values: Array, first: float = 0.0) -> Array:
            found = values.take(places, axis=-1)
            found[..., : np.searchsorted(places, 0)] = first
            return found

        columns = {"at_risk": at_risk, "events": events, "survival": held(self.survival, 1.0)}
        if len(counts.by_cause) > 1:
            columns["cif"] = held(curves.incidence(counts))
            columns["se"] = held(curves.incidence_errors(counts))
        else:
            columns["se"] = held(self.se)
        band = curves.log_log_band(columns.get("cif", columns["survival"]), columns["se"], z)
        columns["ci_lower"], columns["ci_upper"] = band
        columns["cumhazard"] = held(counts.share(counts.by_cause).cumsum(axis=1))
        return times, {k: np.broadcast_to(v, events.shape).T.ravel() for k, v in columns.items()}


def estimate(rows: CurveRows) -> list[CurveFit]:
    """Estimate each curve."""
    surv = rows.surv
    weights = rows.weights
    sizes = np.bincount(rows.curves).tolist()
    if surv.upper is not None and surv._inexact.any():
        lower = surv.stop
        upper = surv.upper.copy()
        is_closed = np.isfinite(surv.upper)
        lower, upper[is_closed] = merge_near_ties(lower, upper[is_closed])
        parts = np.split(np.argsort(rows.curves, kind="stable"), np.cumsum(sizes)[:-1])
        fits = [turnbull(lower[part], upper[part], weights[part]) for part in parts]
        return [
            CurveFit(counts, n, True, covariance) for (counts, covariance), n in zip(fits, sizes)
        ]
    cause = surv.event if surv._cause is None else surv._cause
    n_causes = max(len(rows.layout.causes), 1)
    counted = count_curves(
        surv.start, surv.stop, cause, weights, rows.curves, n_causes, labels=rows.labels
    )
    return list(map(CurveFit, counted, sizes))
