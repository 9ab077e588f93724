"""What `KaplanMeier.fit` returns."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.curves import CurveLayout
from parasurv.data.foreign import converted
from parasurv.data.times import IN_DAYS, as_times, has_durations, warn_of_days
from parasurv.inference.curves import CurveFit
from parasurv.inference.logrank import compare_curves, place_of
from parasurv.inference.normal import normal_quantile
from parasurv.reports.curve_plots import draw
from parasurv.reports.curves import summarise
from parasurv.reports.plots import Axes
from parasurv.reports.summary import Summary, counted
from parasurv.results.storage import Savable
from parasurv.runtime.errors import InputError, check_number, listed, warn
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("KaplanMeierResults")
class KaplanMeierResults(Savable):
    """Curves that assume no model.

    They hold the counts at each time and no rows, so a saved result loses nothing.
    """

    def __init__(self, estimates: list[CurveFit], layout: CurveLayout) -> None:
        self._estimates = estimates
        self._layout = layout

    def _state(self, with_rows: bool) -> dict[str, Any]:
        return {"estimates": self._estimates, "layout": self._layout}

    @property
    def table(self) -> pd.DataFrame:
        """For each curve: ``n``, ``events``, ``median``, and its 95% ``ci_lower`` and ``ci_upper``.

        The last three are where the curve and its band first reach ½, or NaN if they never do.
        With several causes, they are for the time to any event.
        """
        return self._table(0.05)

    def _table(self, alpha: float) -> pd.DataFrame:
        z = normal_quantile(alpha)
        # Turnbull's expected events add up to a whole number, but for rounding.
        rows = [
            (e.n_rows, float(f"{e.counts.events.sum():.13g}"), *e.medians(z))
            for e in self._estimates
        ]
        names = ["n", "events", "median", "ci_lower", "ci_upper"]
        return _with_whole_counts(pd.DataFrame(rows, self._layout.index(), names))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Give `table` for print, with notes on how the data was read.

        Parameters
        ----------
        alpha : float
            The intervals' level is 1 - alpha.

        Returns
        -------
        Summary
        """
        return summarise(self._table(alpha), self._estimates, self._layout, alpha)

    def summary_frame(self, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the curves as a table, sorted and indexed by curve, time and cause.

        Parameters
        ----------
        times : float or array_like, optional
            The default is each curve's event times. A curve stays flat after its last time.
        alpha : float
            The intervals' level is 1 - alpha.

        Returns
        -------
        DataFrame
            ``at_risk`` (start < t ≤ stop), ``events`` (since the time before), ``survival``, its
            ``se`` (Greenwood), ``ci_lower`` and ``ci_upper`` (log-log), and ``cumhazard`` (Nelson
            and Aalen). With several causes there is a row for each, and the error and the limits
            are those of its cumulative incidence, ``cif``.
        """
        z, layout = normal_quantile(alpha), self._layout
        wanted = None if times is None else _read_times(times, "times", layout)
        grids, parts = zip(*(estimate.columns(wanted, z) for estimate in self._estimates))
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return _with_whole_counts(pd.DataFrame(columns, layout.long_index(grids), copy=False))

    def rmst(self, time: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Give the restricted mean: the area under each curve up to a time.

        Parameters
        ----------
        time : float
            The end of the area. Beyond a curve's last time it is taken as flat, with a warning.
        alpha : float
            The intervals' level is 1 - alpha.

        Returns
        -------
        DataFrame
            ``rmst``, ``se``, ``ci_lower`` and ``ci_upper`` for each curve.
        """
        z, index = normal_quantile(alpha), self._layout.index()
        if np.ndim(time):
            raise InputError("time must be one number. Call rmst once for each.")
        end = check_number("time", _read_times(time, "time", self._layout).item(), 0)
        last = np.array([e.counts.times[-1] if e.survival[-1] else np.inf for e in self._estimates])
        if (is_short := last < end).any():
            warn(
                f"Follow-up ends before time {end:g} for {listed(index[is_short])}, so the mean "
                f"assumes that nobody fails in between. Use a time of at most {last.min():g}."
            )
        if self._estimates[0].is_turnbull or self._layout.width:
            warn(
                "Each failure is put at the end of its interval or period, so the restricted mean "
                "is an upper bound, and its interval may miss the truth. For the mean in "
                "continuous time, fit a parametric model and predict which='rmst'."
            )
        mean, se = np.array([estimate.restricted_mean(end) for estimate in self._estimates]).T
        columns = {"rmst": mean, "se": se, "ci_lower": mean - z * se, "ci_upper": mean + z * se}
        return pd.DataFrame(columns, index)

    def logrank(self, rho: float = 0, *, cause: Any = None) -> pd.Series:
        """Test that the groups have the same curve, within any strata, as R's ``survdiff`` does.

        Parameters
        ----------
        rho : float
            Each event time weighs S(t-) to this power, for the pooled curve S. 0 gives the
            log-rank test, and 1 Peto and Peto's, which stresses early differences.
        cause : label, optional
            Gives Gray's test that this cause has the same cumulative incidence in all groups.
            It is required where there are several causes.

        Returns
        -------
        Series
            ``statistic``, ``df`` and ``pvalue``.
        """
        if not (isinstance(rho, numbers.Real) and np.isfinite(float(rho))):
            raise InputError(f"rho must be a finite number, but is {rho!r}.")
        answer = compare_curves(self._estimates, self._layout, float(rho), cause)
        if self._layout.has_fractions:
            warn(
                "The test takes a weight for a number of subjects, but some are not whole. With "
                "sampling or propensity weights, fit CoxPH with cov_type='HC0' instead."
            )
        return answer

    def plot(
        self, which: str = "survival", at_risk: bool = True, ax: Axes = None, *, cause: Any = None
    ) -> Axes:
        """Draw the curves with their 95% bands, censoring marks and numbers at risk.

        Parameters
        ----------
        which : {"survival", "cdf", "cumhazard", "hazard"}
            The hazard is smoothed. With several causes, all but survival have a line for each,
            and "cdf" is the cumulative incidence. More than six lines get no bands.
        at_risk : bool
            Write the numbers at risk under the ticks of the time axis, which
            ``ax.set_xticks`` may still move.
        ax : matplotlib Axes, optional
            Where to draw. In a figure of your own, ``layout="constrained"`` makes room for the
            numbers.
        cause : label, optional
            With several causes, the only one to draw.

        Returns
        -------
        Axes
        """
        only = None if cause is None else place_of(cause, self._estimates, self._layout)
        return draw(self._estimates, self._layout, which, only, at_risk, normal_quantile(0.05), ax)

    def __repr__(self) -> str:
        curves = counted(len(self._estimates), "curve")
        rows = counted(sum(estimate.n_rows for estimate in self._estimates), "row")
        return f"<KaplanMeier fit: {curves}, {rows}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _read_times(times: Any, name: str, layout: CurveLayout) -> Array:
    if IN_DAYS not in layout.notes and has_durations(converted(times)):
        warn_of_days(name)
    values = np.unique(as_times(converted(times), name))
    if (faulty := ~(values >= 0)).any():
        raise InputError(f"{name} must be at least 0, unlike {listed(values[faulty])}.")
    return values


def _with_whole_counts(frame: pd.DataFrame) -> pd.DataFrame:
    """Show counts as integers, unless weights or intervals made fractions of them."""
    for name in frame.columns.intersection(["at_risk", "events"]):
        values = frame[name].to_numpy()
        if values.max(initial=0) < 2**53 and ((whole := values.astype(np.int64)) == values).all():
            frame[name] = whole
    return frame
