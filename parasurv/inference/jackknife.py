"""The covariance from leaving out one cluster at a time."""

from dataclasses import replace

import numpy as np

from parasurv.core.estimate import Estimate
from parasurv.fitting.collinear import estimable_columns
from parasurv.fitting.unpenalised import maximise
from parasurv.runtime.errors import InputError
from parasurv.runtime.types import Array


def jackknife(estimate: Estimate, clusters: Array, columns: Array) -> Array | None:
    """Give that of some coefficients, or None if they cannot do without some cluster.

    With few clusters the sandwich is too small, since the fit leans towards each of them.
    """
    spec = replace(estimate.spec, requested=estimate.spec.family)  # Knots and breaks stay.
    data = spec.rows("The jackknife")
    places = spec.layout.coefficients[columns]
    shifts = []
    for cluster in np.unique(clusters[data.weights > 0]):
        try:
            rest = spec.on_rows(data.take(np.flatnonzero(clusters != cluster)))
            kept = estimable_columns(rest, "omit")
            found = maximise(rest.problem, kept, rest.problem.from_user(estimate.params))
        except InputError:
            return None
        if not np.isin(columns, kept).all() or not np.isfinite(found.params[places]).all():
            return None
        if np.isin(rest.problem.loss.n_free + columns, found.infinite).any():
            return None
        shifts.append(found.params[places] - estimate.params[places])
    return np.transpose(shifts) @ shifts * (1 - 1 / len(shifts))
