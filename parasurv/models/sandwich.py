"""Read `cov_type` and `cov_kwds`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from parasurv.data.dataset import SurvivalData
from parasurv.data.levels import cluster_codes
from parasurv.models.core import ModelCore
from parasurv.runtime.errors import InputError, check_choice, listed

_KEYWORDS = {"nonrobust": set(), "HC0": {"use_correction"}, "cluster": {"groups", "use_correction"}}


@dataclass(frozen=True)
class Sandwich:
    """The covariance that was asked for. `correction` multiplies it."""

    cov_type: str
    clusters: Any
    n_clusters: int
    correction: float

    @classmethod
    def of(cls, model: ModelCore, cov_type: str | None = None, cov_kwds: Any = None) -> "Sandwich":
        """Check the options, and find the clusters."""
        check_choice("cov_type", cov_type, (None, *_KEYWORDS))
        if cov_type is None:
            cov_type = "cluster" if model._schema.has_clusters else "nonrobust"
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
            clusters, count = _find_clusters(model, keywords.get("groups"))
        units = count or model._sample.n_counted
        return cls(cov_type, clusters, count, units / (units - 1) if corrected else 1.0)


def _find_clusters(model: ModelCore, groups: Any) -> tuple[Any, int]:
    """Give the clusters of `groups`, or else those of the formula, and their number."""
    if groups is None and not model._schema.has_clusters:
        raise InputError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}, or cluster(id) in the formula."
        )
    data = model._data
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
