"""Test that curves are equal, within strata."""

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.curves import CurveLayout
from parasurv.data.causes import Causes
from parasurv.distributions.nonparametric import scores
from parasurv.inference.curves import CurveFit
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.threads import serial_blas


@serial_blas()  # The products are too thin for threads to pay.
def compare_curves(
    estimates: list[CurveFit], layout: CurveLayout, rho: float, cause: object
) -> pd.Series:
    """Give the log-rank test, or with a `cause` Gray's."""
    if estimates[0].is_turnbull:
        raise UnsupportedError(
            "The log-rank test cannot be used with left- or interval-censored rows. Fit "
            "PiecewiseExponential or Weibull to the same formula, and use wald_test_terms()."
        )
    place = None
    totals = np.sum([estimate.counts.by_cause.sum(axis=1) for estimate in estimates], axis=0)
    if cause is not None or np.count_nonzero(totals) > 1:
        place = place_of(cause, estimates, layout)
        _refuse_late_entry(estimates)
    groups, strata = layout.groups_and_strata()
    if not groups.any():
        raise InputError(
            "There is only one group, so nothing to compare. Put a variable with several values "
            "on the right side, outside strata()."
        )
    score = np.zeros(groups.max() + 1)
    covariance = np.zeros((groups.max() + 1,) * 2)
    for members in np.split(np.argsort(strata, kind="stable"), np.bincount(strata).cumsum()[:-1]):
        curves = [estimates[k].counts for k in members]
        of_stratum = groups[members]
        part = scores.logrank(curves, rho) if place is None else scores.gray(curves, place, rho)
        score[of_stratum] += part[0]
        covariance[np.ix_(of_stratum, of_stratum)] += part[1]
    statistic, df = scores.chi_square(score, covariance)
    if not df:
        raise InputError(
            "No event happens while two groups are at risk in one stratum, so they cannot be "
            "compared."
        )
    answer = {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}
    return pd.Series(answer, name="log-rank test" if place is None else "Gray's test")


def place_of(cause: object, estimates: list[CurveFit], layout: CurveLayout) -> int:
    """Find a cause among the curves' causes."""
    causes = layout.causes
    if not causes:
        raise InputError("The response has one kind of event. Leave out cause=.")
    if not (code := Causes("", causes, [], []).find(cause)):
        totals = sum(estimate.counts.by_cause.sum(axis=1) for estimate in estimates)
        shown = ", ".join(f"{label!r} ({n:,.6g})" for label, n in zip(causes, np.ravel(totals)))
        raise InputError(
            f"cause must be one of the causes, not {cause!r}. They are, with their events: {shown}."
        )
    return code - 1


def _refuse_late_entry(estimates: list[CurveFit]) -> None:
    for counts in (estimate.counts for estimate in estimates):
        # Pieces of one spell leave and enter together; anyone else who enters is late.
        if counts.entering is not None:
            is_late = counts.entering > counts.censored * (1 + 1e-9)
            if (is_late & (counts.times > 0)).any():
                raise UnsupportedError(
                    "Gray's test cannot be used with delayed entry. Compare one cause's hazards "
                    "instead: list the other causes in censored=, and call logrank()."
                )
