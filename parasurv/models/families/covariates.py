"""Check the covariates of a family's extra parameters, and bring them into its likelihood."""

from dataclasses import replace

import numpy as np

from parasurv.core.family import Specification
from parasurv.data.dataset import SurvivalData
from parasurv.data.moments import Moments
from parasurv.losses.ancillary import with_covariates
from parasurv.losses.likelihood import Likelihood
from parasurv.losses.rowwise import within_strata
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.types import Array


def with_ancillary(spec: Specification, likelihood: Likelihood) -> Likelihood:
    """Add the covariates of the extra parameters, if there are any."""
    if not spec.schema.ancillary:
        return likelihood
    data, layout = spec.require_data("Fitting"), spec.layout
    moments, names = ancillary_moments(spec), spec.names[layout.ancillary]
    if not moments.sd.all():
        raise InputError(
            f"{listed(names[moments.sd == 0])} is constant, so its effect cannot be estimated. "
            "Drop it, or merge a rare level: no penalty acts on the covariates of an extra "
            "parameter."
        )
    products = np.sum(data.map(_products, moments, spec.schema.n_strata), axis=0)
    products /= spec.sample.total_weight
    gram, sums = products[: len(names), 1:], products[len(names) :]
    for owner in np.unique(layout.owners):
        is_owned = layout.owners == owner
        is_shared = np.ptp(layout.extras[:, owner]) == 0
        spread = gram if is_shared else within_strata(gram, sums)
        values, vectors = np.linalg.eigh(spread[np.ix_(is_owned, is_owned)])
        if (null := np.abs(vectors[:, values < 1e-12])).size:
            raise InputError(
                f"{listed(names[is_owned][null.max(axis=1) > 1e-4], 10)} is collinear: the other "
                f"covariates of that parameter, or the strata, determine it. Drop {null.shape[1]}."
            )
    return with_covariates(likelihood, layout.owners, moments.mean, moments.sd)


def ancillary_moments(spec: Specification) -> Moments:
    """Give the means and spreads of the covariates of the extra parameters."""
    return Moments.of(spec.require_data("Fitting").transform(_ancillary_as_design))


def _ancillary_as_design(data: SurvivalData) -> SurvivalData:
    return replace(data, exog=data.ancillary)


def _products(data: SurvivalData, moments: Moments, n_strata: int) -> Array:
    """Sum 1 and each standardised column, times each column and then within each stratum."""
    values = np.c_[np.ones(len(data)), (data.ancillary - moments.mean) / moments.sd]
    weighted = values * data.shares[:, None]
    sums = np.zeros((n_strata, values.shape[1]))
    np.add.at(sums, np.zeros(len(data), int) if data.strata is None else data.strata, weighted)
    return np.vstack([weighted[:, 1:].T @ values, sums])
