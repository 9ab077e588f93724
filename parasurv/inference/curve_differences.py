"""Differences between curves, within strata, with their errors."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.curves import CurveLayout
from parasurv.inference.curves import CurveFit, Question
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.types import Array


def references(layout: CurveLayout, reference: object) -> dict[int, int]:
    """Give, for each curve that has one, the reference group's curve in its stratum."""
    groups, strata = layout.compared()
    labels = layout.group_labels().tolist()
    wanted = tuple(reference) if isinstance(reference, list) else reference
    if wanted is not None and not (pd.api.types.is_hashable(wanted) and wanted in labels):
        raise InputError(f"reference must be one of {listed(labels)}, not {reference!r}.")
    base = 0 if wanted is None else labels.index(wanted)
    of_stratum = {strata[k]: int(k) for k in np.flatnonzero(groups == base)}
    others = np.flatnonzero(groups != base).tolist()
    pairs = {k: of_stratum[strata[k]] for k in others if strata[k] in of_stratum}
    if not pairs:
        raise InputError(
            f"No other group shares a stratum with {labels[base]!r}, so there is nothing to "
            "compare. Leave out strata(), or choose another reference."
        )
    if alone := [k for k in others if k not in pairs]:
        warn(
            f"The reference {labels[base]!r} has no rows in the stratum of "
            f"{listed(layout.index()[alone])}, which is therefore left out."
        )
    return pairs


def differences(
    estimates: list[CurveFit], pairs: dict[int, int], which: Question, times: Array, z: float
) -> dict[str, Array]:
    """Give the columns of a table by curve, time and cause."""
    parts = [_difference(estimates[k], estimates[base], which, times) for k, base in pairs.items()]
    difference, se = np.concatenate(parts, axis=1)
    statistic = difference / np.where(se > 0, se, np.nan)
    return {
        "difference": difference,
        "se": se,
        "ci_lower": difference - z * se,
        "ci_upper": difference + z * se,
        "pvalue": 2 * special.ndtr(-np.abs(statistic)),
    }


def _difference(curve: CurveFit, base: CurveFit, which: Question, times: Array) -> Array:
    (values, se), (base_values, base_se) = curve.answers(which, times), base.answers(which, times)
    variance = se**2 + base_se**2
    if curve.members is not None and base.members is not None:
        shared = np.intersect1d(curve.members.clusters, base.members.clusters)
        if len(shared):
            sums = (_by_cluster(estimate, shared, which, times) for estimate in (curve, base))
            covariance = np.array([one @ other for one, other in zip(*sums)])
            # What is left where the two curves move as one is rounding error.
            apart = variance - 2 * covariance
            variance = np.where(apart < 1e-12 * variance, 0.0, apart)
    return np.array([values - base_values, np.sqrt(variance)])


def _by_cluster(curve: CurveFit, clusters: Array, which: Question, times: Array) -> Iterator[Array]:
    """Give some sorted clusters' influences on each answer in turn."""
    assert curve.members is not None
    is_among = np.isin(curve.members.clusters, clusters)
    places = np.searchsorted(clusters, curve.members.clusters[is_among])
    for influences in curve.influences(which, times):
        yield np.bincount(places, influences[is_among])
