"""Read `cov_type` and `cov_kwds`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.dataset import SurvivalData
from parasurv.data.levels import cluster_codes
from parasurv.losses.base import DataLoss
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice, listed
from parasurv.runtime.types import Array

_KEYWORDS = {"nonrobust": set(), "HC0": {"use_correction"}, "cluster": {"groups", "use_correction"}}


@dataclass(frozen=True)
class Sandwich:
    """The covariance that was asked for. `correction` multiplies it."""

    cov_type: str
    clusters: Any
    n_clusters: int
    correction: float

    @classmethod
    def of(
        cls, spec: Specification, cov_type: str | None = None, cov_kwds: Any = None
    ) -> "Sandwich":
        """Check the options, and find the clusters."""
        check_choice("cov_type", cov_type, (None, *_KEYWORDS))
        if (reason := spec.family.why_no_plain_errors()) and cov_type == "nonrobust":
            raise UnsupportedError(reason)
        if cov_type is None:
            cov_type = "cluster" if spec.schema.has_clusters else "HC0" if reason else "nonrobust"
        keywords = {} if cov_kwds is None else cov_kwds
        if not isinstance(keywords, Mapping):
            raise InputError("cov_kwds must be a dict, such as {'groups': 'id'}.")
        if unknown := keywords.keys() - _KEYWORDS[cov_type]:
            raise InputError(
                f"cov_kwds {listed(unknown)} cannot be used with cov_type={cov_type!r}. With "
                "cov_type='cluster' it takes 'groups' and 'use_correction'."
            )
        corrected = keywords.get("use_correction", False)
        if corrected not in (True, False):
            raise InputError(f"use_correction must be True or False, not {corrected!r}.")
        clusters, count = None, 0
        if cov_type == "cluster":
            clusters, count = _find_clusters(spec, keywords.get("groups"))
        if spec.schema.has_groups and cov_type != "nonrobust":
            clusters, count = _over_groups(spec.rows("Fitting"), clusters)
        units = count or spec.sample.n_counted
        return cls(cov_type, clusters, count, units / (units - 1) if corrected else 1.0)

    def middle(self, loss: DataLoss, x: Array, columns: Array) -> Array | None:
        """Give the variance of the summed gradient, or None where the Hessian stands for it."""
        if self.cov_type != "nonrobust":
            return self.correction * loss.score_products(x, columns, self.clusters)
        variance = loss.gradient_variance
        return None if variance is None else variance.border(columns, columns, np.float64)


def _find_clusters(spec: Specification, groups: Any) -> tuple[Any, int]:
    """Give the clusters of `groups`, or else those of the formula, and their number."""
    if groups is None and not spec.schema.has_clusters:
        raise InputError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}, or cluster(id) in the formula."
        )
    data = spec.require_data("Fitting")
    clusters: Any
    if isinstance(data, SurvivalData):
        clusters = data.clusters if groups is None else cluster_codes(data.lookup(groups, "groups"))
        count = len(pd.unique(clusters[data.weights > 0]))
    else:
        clusters = data.clusters(groups)
        count = clusters.count()
    if count < 2:
        raise InputError("Clustered errors need at least two clusters, but there is one.")
    return clusters, count


def _over_groups(data: SurvivalData, clusters: Array | None) -> tuple[Array, int]:
    """Give clusters that keep together the rows that share a frailty."""
    assert data.groups is not None
    clusters = data.groups if clusters is None else clusters
    if len(np.unique(np.c_[data.groups, clusters], axis=0)) > len(np.unique(data.groups)):
        raise InputError(
            "The clusters split a group that shares a frailty, whose rows are not independent. Use "
            "clusters that are unions of groups, or cov_type='HC0' for the groups themselves."
        )
    return clusters, len(np.unique(clusters[data.weights > 0]))
