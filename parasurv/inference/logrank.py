"""Test that curves are equal, within strata."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.curves import CurveLayout
from parasurv.data.causes import Causes
from parasurv.data.memory import check_fits
from parasurv.distributions.nonparametric import scores
from parasurv.inference.curves import CurveFit
from parasurv.runtime.errors import InputError, UnsupportedError, listed
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array

_NEVER_MEET = (
    "No event happens while two groups are at risk in one stratum, so they cannot be compared."
)


@dataclass(frozen=True)
class CurveTest:
    """The log-rank test, or with the place of a `cause` Gray's."""

    estimates: list[CurveFit]
    layout: CurveLayout
    powers: scores.Powers
    cause: int | None
    groups: Array
    strata: Array

    @classmethod
    def of(
        cls, estimates: list[CurveFit], layout: CurveLayout, powers: scores.Powers, cause: object
    ) -> "CurveTest":
        """Refuse what the test cannot serve."""
        if estimates[0].is_turnbull:
            raise UnsupportedError(
                "The log-rank test cannot be used with left- or interval-censored rows. Fit "
                "PiecewiseExponential or Weibull to the same formula, and use wald_test_terms()."
            )
        place = None
        totals = np.sum([estimate.counts.by_cause.sum(axis=1) for estimate in estimates], axis=0)
        if cause is not None or np.count_nonzero(totals) > 1:
            place = place_of(cause, estimates, layout)
            _refuse_late_entry(estimates, layout)
            if layout.unit:
                raise UnsupportedError(
                    "Gray's test has no robust version, so it would ignore clusters and sampling "
                    "weights. Use difference('cif', times=...), or fit FineGray to the same "
                    "formula. For independent subjects, fit with cov_type='nonrobust'."
                )
        return cls(estimates, layout, powers, place, *layout.compared())

    def overall(self) -> pd.Series:
        """Test that all groups are alike."""
        statistic, df = self._chi_square(np.arange(len(self.groups)))
        if not df:
            raise InputError(_NEVER_MEET)
        answer = {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}
        name = "log-rank test" if self.cause is None else "Gray's test"
        return pd.Series(answer, name=f"robust {name}" if self.layout.unit else name)

    def pairwise(self) -> pd.DataFrame:
        """Test each pair of groups on its own rows. A pair that never meets has no test."""
        labels = self.layout.group_labels().to_flat_index()
        pairs = np.array(list(itertools.combinations(range(len(labels)), 2)))
        tests = [self._chi_square(np.flatnonzero(np.isin(self.groups, pair))) for pair in pairs]
        index = pd.MultiIndex([labels, labels], pairs.T, names=["first", "second"])
        frame = pd.DataFrame(tests, index, ["statistic", "df"])
        if not frame["df"].any():
            raise InputError(_NEVER_MEET)
        frame["statistic"] = frame["statistic"].where(frame["df"] > 0)
        unadjusted = special.chdtrc(1, frame["statistic"].to_numpy())
        return frame.assign(pvalue=_holm(unadjusted), pvalue_unadjusted=unadjusted)

    @serial_blas()  # The products are too thin for threads to pay.
    def _chi_square(self, curves: Array) -> tuple[float, int]:
        """Compare the groups of some curves."""
        strata = self.strata[curves]
        order = np.argsort(strata, kind="stable")
        by_stratum = np.split(curves[order], np.flatnonzero(np.diff(strata[order])) + 1)
        present = np.unique(self.groups[curves])
        add_up = self._robust_scores if self.layout.unit else self._scores
        return scores.chi_square(*add_up(by_stratum, present))

    def _scores(self, by_stratum: list[Array], present: Array) -> tuple[Array, Array]:
        score, covariance = np.zeros(len(present)), np.zeros((len(present),) * 2)
        for curves in by_stratum:
            counts = [self.estimates[k].counts for k in curves]
            if self.cause is None:
                part = scores.logrank(counts, self.powers)
            else:
                part = scores.gray(counts, self.cause, self.powers)
            places = np.searchsorted(present, self.groups[curves])
            score[places] += part[0]
            covariance[np.ix_(places, places)] += part[1]
        return score, covariance

    def _robust_scores(self, by_stratum: list[Array], present: Array) -> tuple[Array, Array]:
        """Give the scores, and the sum of the products of the clusters' parts of them."""
        self._check_clusters(np.concatenate(by_stratum), present)
        n_rows = sum(estimate.n_rows for estimate in self.estimates)
        check_fits(6.0 * n_rows * len(present), "The robust test", "Compare fewer groups.")
        parts = np.zeros((self.layout.n_clusters, len(present)))
        for curves in by_stratum:
            estimates = [self.estimates[k] for k in curves]
            members = [estimate.members for estimate in estimates if estimate.members]
            residuals = scores.logrank_residuals(
                [e.counts for e in estimates], members, self.powers
            )
            places = np.searchsorted(present, self.groups[curves])
            for rows, values in zip(members, residuals):
                np.add.at(parts, np.ix_(rows.clusters, places), values)
        return parts.sum(axis=0), parts.T @ parts

    def _check_clusters(self, curves: Array, present: Array) -> None:
        """Refuse too few clusters, which would fix the statistic whatever the data."""
        of_group: dict[int, list[Array]] = {group: [] for group in present}
        for k in curves:
            if members := self.estimates[k].members:
                of_group[self.groups[k]].append(members.clusters)
        clusters, unit = [np.concatenate(parts) for parts in of_group.values()], self.layout.unit
        if any(is_alone := [np.ptp(codes) == 0 for codes in clusters]):
            raise InputError(
                f"The group {listed(self.layout.group_labels()[present[is_alone]])} rests on one "
                f"{unit}, so a robust test cannot tell the two apart. Pool it, or leave it out."
            )
        if (count := np.count_nonzero(np.bincount(np.concatenate(clusters)))) < len(present):
            raise InputError(
                f"A robust test of {len(present)} groups needs at least as many {unit}s, but there "
                f"are {count}. Compare fewer groups."
            )


def _holm(pvalues: Array) -> Array:
    """Correct p-values for their number by Holm's steps. Those that are NaN do not count."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    corrected = pvalues.copy()
    corrected[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1.0)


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


def _refuse_late_entry(estimates: list[CurveFit], layout: CurveLayout) -> None:
    for counts in (estimate.counts for estimate in estimates):
        if counts.entering is not None:
            # Without an id, rows that leave and enter together are taken for pieces of one spell.
            is_late = counts.entering > (0.0 if layout.n_subjects else counts.censored * (1 + 1e-9))
            if (is_late & (counts.times > 0)).any():
                raise UnsupportedError(
                    "Gray's test cannot be used with delayed entry, gaps or changes of group. "
                    "Compare one cause's hazards instead: list the other causes in censored=, and "
                    "call logrank()."
                )
