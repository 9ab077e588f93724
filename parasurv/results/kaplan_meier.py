"""What `KaplanMeier.fit` returns."""

import numbers
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import pandas as pd

from parasurv.core.curves import CurveLayout
from parasurv.data.foreign import converted
from parasurv.data.times import IN_DAYS, as_times, has_durations, warn_of_days
from parasurv.distributions.nonparametric.counts import seem_cut
from parasurv.distributions.nonparametric.scores import Powers
from parasurv.inference.curve_differences import differences, references
from parasurv.inference.curves import CurveFit, Question
from parasurv.inference.logrank import CurveTest, place_of
from parasurv.inference.normal import normal_quantile
from parasurv.reports.curve_plots import draw
from parasurv.reports.curves import summarise
from parasurv.reports.plots import Axes
from parasurv.reports.summary import Summary, counted
from parasurv.results.storage import Savable
from parasurv.runtime.errors import (
    InputError,
    UnsupportedError,
    check_choice,
    check_number,
    listed,
    warn,
)
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("KaplanMeierResults")
class KaplanMeierResults(Savable):
    """Curves that assume no model.

    They hold the counts at each time, and with robust errors each row's times, weight and the
    number of its cluster. So a saved result loses nothing.
    """

    def __init__(self, estimates: list[CurveFit], layout: CurveLayout) -> None:
        self._estimates = estimates
        self._layout = layout

    def _state(self, with_rows: bool) -> dict[str, Any]:
        return {"estimates": self._estimates, "layout": self._layout}

    @property
    def n_subjects(self) -> int:
        """The number of subjects that have weight. Without ``id=``, each row is one."""
        return self._layout.n_subjects or sum(estimate.n_rows for estimate in self._estimates)

    @property
    def table(self) -> pd.DataFrame:
        """For each curve: ``n``, ``events``, ``median``, and its 95% ``ci_lower`` and ``ci_upper``.

        ``n`` counts the rows, or with ``id=`` the subjects. The last three are where the curve and
        its band first reach ½, or NaN if they never do. With several causes, they are for the time
        to any event.
        """
        return self._table(0.05)

    def _table(self, alpha: float) -> pd.DataFrame:
        z, half = normal_quantile(alpha), np.array([0.5])
        # Turnbull's expected events add up to a whole number, but for rounding.
        rows = [
            (
                e.n_subjects or e.n_rows,
                float(f"{e.counts.events.sum():.13g}"),
                *e.quantiles(half, z)[0],
            )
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

    def summary_frame(
        self,
        times: Any = None,
        alpha: float = 0.05,
        *,
        censored: bool = False,
        cumhazard_se: bool = False,
    ) -> pd.DataFrame:
        """Give the curves as a table, sorted and indexed by curve, time and cause.

        Parameters
        ----------
        times : float or array_like, optional
            The default is each curve's event times. A curve stays flat after its last time.
        alpha : float
            The intervals' level is 1 - alpha.
        censored : bool
            Add the column ``censored``: those who left the curve without an event since the time
            before. With ``id=``, a mere cut between a subject's rows is not counted.
        cumhazard_se : bool
            Add the column ``cumhazard_se``: Aalen's standard error, or the robust one.

        Returns
        -------
        DataFrame
            ``at_risk`` (start < t ≤ stop), ``events`` (since the time before), ``survival``, its
            ``se`` (Greenwood's or the robust one), ``ci_lower`` and ``ci_upper`` (log-log), and
            ``cumhazard`` (Nelson and Aalen). With several causes there is a row for each, and the
            error and the limits are those of its cumulative incidence, ``cif``.
        """
        options = {"censored": censored, "cumhazard_se": cumhazard_se}
        _check_flags(**options)
        if cumhazard_se and self._estimates[0].is_turnbull:
            raise UnsupportedError(
                "cumhazard_se cannot be used with left- or interval-censored rows. The error of "
                "-log(survival) is se / survival."
            )
        if censored:
            self._warn_of_cuts()
        z, layout = normal_quantile(alpha), self._layout
        wanted = None if times is None else _read_times(times, "times", layout)
        grids, parts = zip(*(e.columns(wanted, z, **options) for e in self._estimates))
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return _with_whole_counts(pd.DataFrame(columns, layout.long_index(grids), copy=False))

    def _warn_of_cuts(self) -> None:
        if not self._layout.n_subjects and seem_cut([e.counts for e in self._estimates]):
            warn(
                "Some rows seem to continue one another, but each that ends without an event is "
                "counted as censored. Say whose rows they are with id=."
            )

    def quantile(self, q: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Give the times by which some shares have failed, as `table` does for one half.

        Parameters
        ----------
        q : float or array_like
            The shares, between 0 and 1. With several causes, they are of any event.
        alpha : float
            The intervals' level is 1 - alpha.

        Returns
        -------
        DataFrame
            ``quantile``, ``ci_lower`` and ``ci_upper``, indexed by curve and q. They are where the
            curve and its band first fall to 1 - q, or NaN if they never do.
        """
        z, shares = normal_quantile(alpha), _read_shares(q)
        values = np.concatenate([estimate.quantiles(shares, z) for estimate in self._estimates])
        index = self._layout.long_index([shares] * len(self._estimates), "q", by_cause=False)
        return pd.DataFrame(values, index, ["quantile", "ci_lower", "ci_upper"])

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
        self._warn_beyond(end, range(len(index)), "mean")
        self._warn_of_periods()
        mean, se = np.array([estimate.restricted_mean(end) for estimate in self._estimates]).T
        columns = {"rmst": mean, "se": se, "ci_lower": mean - z * se, "ci_upper": mean + z * se}
        return pd.DataFrame(columns, index)

    def _warn_beyond(self, end: float, curves: Iterable[int], answer: str) -> None:
        last = np.full(len(self._estimates), np.inf)
        for k in curves:
            if self._estimates[k].survival[-1]:
                last[k] = self._estimates[k].counts.times[-1]
        if (is_short := last < end).any():
            warn(
                f"Follow-up ends before time {end:g} for {listed(self._layout.index()[is_short])}, "
                f"so the {answer} assumes that nobody fails in between. Use a time of at most "
                f"{last.min():g}."
            )

    def _warn_of_periods(self) -> None:
        if self._estimates[0].is_turnbull or self._layout.width:
            warn(
                "Each failure is put at the end of its interval or period, so the restricted mean "
                "is an upper bound, and its interval may miss the truth. For the mean in "
                "continuous time, fit a parametric model and predict which='rmst'."
            )

    def difference(
        self, which: str = "survival", *, times: Any, reference: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give each group's curve less that of a reference group, within any strata.

        Robust errors include the covariance from the clusters or subjects that are in both curves.

        Parameters
        ----------
        which : {"survival", "rmst", "cif"}
            Compare the chance of no event, the restricted mean, or each cause's incidence.
        times : float or array_like
            The times at which to compare; for "rmst", the ends of the area.
        reference : label, optional
            The group to subtract, as a tuple if several variables make it. The default is the
            first.
        alpha : float
            The intervals' level is 1 - alpha.

        Returns
        -------
        DataFrame
            ``difference``, ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue``, indexed by curve and
            time, and for "cif" by cause. The intervals and tests hold at each time by itself.
        """
        check_choice("which", which, ("survival", "rmst", "cif"))
        if times is None or not len(wanted := _read_times(times, "times", self._layout)):
            raise InputError("difference needs at least one time, as in times=[180, 365].")
        if which == "rmst" and np.isinf(wanted[-1]):
            raise InputError("A restricted mean needs an end, so times must be finite.")
        z, pairs = normal_quantile(alpha), references(self._layout, reference)
        self._warn_beyond(wanted[-1], [*pairs, *pairs.values()], "difference")
        if which == "rmst":
            self._warn_of_periods()
        columns = differences(self._estimates, pairs, cast(Question, which), wanted, z)
        layout = self._layout.take(list(pairs))
        index = layout.long_index([wanted] * len(pairs), by_cause=which == "cif")
        return pd.DataFrame(columns, index)

    def logrank(
        self, rho: float = 0, *, gamma: float = 0, cause: Any = None, pairwise: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Test that the groups have the same curve, within any strata, as R's ``survdiff`` does.

        With robust errors it is the robust score test, which allows for clusters and sampling
        weights, as that of R's ``coxph`` does with Breslow's ties.

        Parameters
        ----------
        rho : float
            Each event time weighs S(t-) to this power, for the pooled curve S. 0 gives the
            log-rank test, and 1 Peto and Peto's, which stresses early differences.
        gamma : float
            Each also weighs 1 - S(t-) to this power, Fleming and Harrington's second. Above 0 it
            stresses late differences.
        cause : label, optional
            Gives Gray's test that this cause has the same cumulative incidence in all groups.
            It is required where there are several causes, and has no robust version.
        pairwise : bool
            Test each pair of groups, on the rows of those two.

        Returns
        -------
        Series or DataFrame
            ``statistic``, ``df`` and ``pvalue``. With `pairwise` there is a row for each pair,
            whose ``pvalue`` has Holm's correction, unlike ``pvalue_unadjusted``.
        """
        if not (isinstance(rho, numbers.Real) and np.isfinite(float(rho))):
            raise InputError(f"rho must be a finite number, but is {rho!r}.")
        _check_flags(pairwise=pairwise)
        powers = Powers(float(rho), check_number("gamma", gamma, 0))
        test = CurveTest.of(self._estimates, self._layout, powers, cause)
        answer = test.pairwise() if pairwise else test.overall()
        if self._layout.has_fractions and not self._layout.unit:
            warn(
                "The test takes a weight for a number of subjects, but some are not whole. With "
                "sampling or propensity weights, use fit(cov_type='HC0') for robust errors and "
                "tests."
            )
        return answer

    def plot(
        self,
        which: str = "survival",
        at_risk: bool = True,
        ax: Axes = None,
        *,
        cause: Any = None,
        events: bool = False,
        censored: bool = False,
    ) -> Axes:
        """Draw the curves with their 95% bands, censoring marks and numbers at risk.

        Parameters
        ----------
        which : {"survival", "cdf", "cumhazard", "hazard", "loglog"}
            The hazard is smoothed. "loglog" is log(-log S) over log time, where proportional
            hazards give parallel curves. With several causes, all but survival have a line for
            each, "cdf" is the cumulative incidence, and "loglog" has the log of the cumulative
            hazard. More than six lines get no bands.
        at_risk : bool
            Write the numbers at risk under the ticks of the time axis, which
            ``ax.set_xticks`` may still move.
        ax : matplotlib Axes, optional
            Where to draw. In a figure of your own, ``layout="constrained"`` makes room for the
            numbers.
        cause : label, optional
            With several causes, the only one to draw.
        events, censored : bool
            Also write the numbers of events, or of censorings, up to and at each tick.

        Returns
        -------
        Axes
        """
        only = None if cause is None else place_of(cause, self._estimates, self._layout)
        shown = {"at_risk": at_risk, "events": events, "censored": censored}
        _check_flags(**shown)
        if censored:
            self._warn_of_cuts()
        numbers = [name for name, is_shown in shown.items() if is_shown]
        return draw(self._estimates, self._layout, which, only, numbers, normal_quantile(0.05), ax)

    def __repr__(self) -> str:
        curves = counted(len(self._estimates), "curve")
        rows = counted(sum(estimate.n_rows for estimate in self._estimates), "row")
        return f"<KaplanMeier fit: {curves}, {rows}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _check_flags(**flags: bool) -> None:
    for name, value in flags.items():
        check_choice(name, value, (True, False))


def _read_shares(q: Any) -> Array:
    values = np.ravel(converted(q))
    if not (values.size and values.dtype.kind in "fiu" and ((values > 0) & (values < 1)).all()):
        raise InputError(f"q must be shares between 0 and 1, such as [0.25, 0.5], not {q!r}.")
    return np.unique(values.astype(float))


def _read_times(times: Any, name: str, layout: CurveLayout) -> Array:
    if IN_DAYS not in layout.notes and has_durations(converted(times)):
        warn_of_days(name)
    values = np.unique(as_times(converted(times), name))
    if (faulty := ~(values >= 0)).any():
        raise InputError(f"{name} must be at least 0, unlike {listed(values[faulty])}.")
    return values


def _with_whole_counts(frame: pd.DataFrame) -> pd.DataFrame:
    """Show counts as integers, unless weights or intervals made fractions of them."""
    for name in frame.columns.intersection(["at_risk", "events", "censored"]):
        values = frame[name].to_numpy()
        if values.max(initial=0) < 2**53 and ((whole := values.astype(np.int64)) == values).all():
            frame[name] = whole
    return frame
