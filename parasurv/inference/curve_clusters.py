"""Read the `cov_type` of curves, and find the sets of rows that are independent."""

from dataclasses import replace

import numpy as np

from parasurv.core.curves import CurveRows
from parasurv.data.continuing import seem_to_continue
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice, listed, warn


def with_errors(rows: CurveRows, cov_type: str | None) -> CurveRows:
    """Give the rows with the clusters that the errors go by, or with none for Greenwood's."""
    check_choice("cov_type", cov_type, (None, "nonrobust", "HC0", "cluster"))
    if cov_type is None and (rows.clusters is not None or rows.layout.has_repeats):
        cov_type = "cluster"
    if cov_type in (None, "nonrobust"):
        return replace(rows, clusters=None)
    if rows.surv._inexact.any():
        raise UnsupportedError(
            "Turnbull's estimate, for left- or interval-censored rows, has no robust or clustered "
            "errors. Use cov_type='nonrobust', or fit PiecewiseExponential to the same formula."
        )
    if rows.clusters is not None:
        unit, labels = "cluster", rows.clusters
    elif rows.subjects is not None:
        unit, labels = "subject", rows.subjects.codes
    elif cov_type == "cluster":
        raise InputError("cov_type='cluster' needs cluster(g) in the formula, or id=.")
    else:
        unit, labels = "row", np.arange(len(rows.curves))
        if seem_to_continue(rows.surv, rows.weights):
            warn(
                "Some rows seem to continue one another, but robust errors take each row for a "
                "subject of its own. Say whose rows they are with id=."
            )
    distinct, clusters = np.unique(labels, return_inverse=True)
    if len(distinct) < 2:
        raise InputError(f"Robust errors need at least two {unit}s, but there is one.")
    rows = replace(
        rows, clusters=clusters, layout=replace(rows.layout, unit=unit, n_clusters=len(distinct))
    )
    if (is_alone := rows.count_distinct(clusters) == 1).any():
        warn(
            f"The curve of {listed(rows.layout.index()[is_alone])} rests on one {unit}, so it has "
            "no robust errors. Pool it with another curve, or leave it out."
        )
    return rows
