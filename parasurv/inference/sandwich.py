"""Read `cov_type` and `cov_kwds`, and sum the rows' influences into a robust covariance."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.core.problem import jacobian
from parasurv.data.dataset import SurvivalData
from parasurv.data.levels import cluster_codes
from parasurv.fitting.unpenalised import inverted
from parasurv.inference.resampling import RESAMPLED, Resampling, read_seed
from parasurv.losses.base import DataLoss, LocalLoss
from parasurv.runtime.errors import InputError, check_choice, check_count, listed
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array
from parasurv.solver.matrix import assemble

_KEYWORDS = {
    "nonrobust": set(),
    "HC0": {"use_correction"},
    "HC1": set(),
    "robust": set(),
    "cluster": {"groups", "use_correction"},
    "jackknife": {"groups"},
    "bootstrap": {"groups", "reps", "rng"},
}


@dataclass(frozen=True)
class Sandwich:
    """The covariance that was asked for. `correction` multiplies it.

    Two-way `clusters` have three rows: each way, and their crossing. Each then has a `correction`,
    and the last is negative (Cameron, Gelbach and Miller, 2011). The jackknife and the bootstrap
    have a `resampling` of the clusters instead.
    """

    cov_type: str
    clusters: Any
    n_clusters: int
    correction: float | Array
    resampling: Resampling | None = None

    @classmethod
    def of(
        cls, spec: Specification, cov_type: str | None = None, cov_kwds: Any = None, k: int = 0
    ) -> "Sandwich":
        """Check the options, and find the clusters. The fit estimates k parameters."""
        check_choice("cov_type", cov_type, (None, *_KEYWORDS))
        if cov_type == "nonrobust":
            spec.require("plain errors")
        if cov_type is None:
            plain = "nonrobust" if spec.serves("plain errors") else "HC0"
            cov_type = "cluster" if spec.schema.has_clusters else plain
        groups, corrected = _read_keywords(cov_type, cov_kwds)
        ways: list[tuple[Any, int]] = [(None, 0)]
        if cov_type in RESAMPLED:
            two_way = ["two-way errors"] * (len(_columns_of(groups)) == 2)
            spec.require("resampled errors", *two_way, what=f"The {cov_type}")
        is_clustered = cov_type == "cluster" or groups is not None
        if is_clustered or (cov_type != "nonrobust" and spec.schema.has_clusters):
            ways = [_find_clusters(spec, way) for way in _columns_of(groups)]
            _check_subjects(spec, [way for way, _ in ways])
        if spec.schema.has_groups and cov_type != "nonrobust":
            ways = [_over_groups(spec.rows("Fitting"), way) for way, _ in ways]
        elif cov_type != "nonrobust" and ways[0][0] is None:
            ways = [(_subjects(spec), 0)]
        if len(ways) == 2:
            return cls._two_way(spec.rows("Clustering in two ways"), ways, corrected)
        clusters, count = ways[0]
        if cov_type in RESAMPLED:
            resampling = _resampling(spec.rows("Resampling"), clusters, cov_type, cov_kwds or {})
            return cls(cov_type, clusters, count, 1.0, resampling)
        units = count or spec.sample.n_counted
        if cov_type == "HC1" and spec.schema.has_clusters:  # Its factor is the same without them.
            units = spec.sample.n_groups or spec.sample.n_counted
        lost = k if cov_type == "HC1" else int(corrected or cov_type == "robust")
        if units <= lost:
            raise InputError(f"{cov_type} needs more than {lost} subjects or groups. Use 'HC0'.")
        return cls(cov_type, clusters, count, units / (units - lost))

    @classmethod
    def _two_way(
        cls, data: SurvivalData, ways: list[tuple[Array, int]], corrected: bool
    ) -> "Sandwich":
        (first, n_first), (second, n_second) = ways
        crossed = pd.factorize(first * (second.max() + 1) + second)[0]
        counts = np.array([n_first, n_second, len(pd.unique(crossed[data.weights > 0]))])
        factors = [1, 1, -1] * counts / (counts - corrected)
        return cls("cluster", np.array([first, second, crossed]), min(n_first, n_second), factors)

    def middle(self, loss: DataLoss, x: Array, columns: Array) -> Array | None:
        """Give the variance of the summed gradient, or None where the Hessian stands for it."""
        if isinstance(self.correction, np.ndarray):
            parts = [loss.score_products(x, columns, way) for way in self.clusters]
            return np.tensordot(self.correction, parts, 1)
        if self.cov_type != "nonrobust":
            return self.correction * loss.score_products(x, columns, self.clusters)
        variance = loss.gradient_variance
        return None if variance is None else variance.border(columns, columns, np.float64)


@serial_blas()
def parameter_influences(estimate: Estimate, estimated: Array) -> Array:
    """Give the rows' weighted scores times the inverse Hessian, in a row for each parameter.

    The influence on a parameter that was not `estimated` is 0.
    """
    spec, params = estimate.spec, estimate.params
    data, problem = spec.rows("Computing residuals"), spec.problem
    loss, x = problem.loss, problem.from_user(params)
    assert isinstance(loss, LocalLoss)
    columns = np.arange(loss.n_columns)
    influence = np.zeros((len(data), len(params)))
    with np.errstate(all="ignore"):  # Far down an endless slope, it may overflow.
        chain = jacobian(problem.from_user, params)[:, estimated]
        # The Hessian is inverted on the standardised scale, where it is well conditioned.
        basis, back = np.linalg.qr(chain)
        hessian = basis.T @ assemble(loss.curvature(loss.evaluate(x, columns)), columns) @ basis
        bread = np.linalg.solve(back, inverted(hessian) @ basis.T) / loss.total_weight
        found = -bread @ loss.score_sums(x, columns, None)
        for place, shares in zip(np.arange(len(params))[estimated], found):
            influence[:, place] = np.bincount(loss.order, shares, len(data))
    return influence.T


def summed_products(
    influences: Iterable[Array], clusters: Array | None, correction: float | Array
) -> Array:
    """Give the sandwich of some estimates, from each one's vector of the rows' influences on it."""
    ways = [None] if clusters is None else np.atleast_2d(clusters)
    sums: list[list[Array]] = [[] for _ in ways]
    for values in influences:
        for found, labels in zip(sums, ways):
            found.append(values if labels is None else np.bincount(labels, values))
    return np.tensordot(np.atleast_1d(correction), [np.inner(found, found) for found in sums], 1)


def _read_keywords(cov_type: str, cov_kwds: Any) -> tuple[Any, bool]:
    keywords = {} if cov_kwds is None else cov_kwds
    if not isinstance(keywords, Mapping):
        raise InputError("cov_kwds must be a dict, such as {'groups': 'id'}.")
    if unknown := keywords.keys() - _KEYWORDS[cov_type]:
        raise InputError(
            f"cov_kwds {listed(unknown)} cannot be used with cov_type={cov_type!r}. With "
            "cov_type='cluster' it takes 'groups' and 'use_correction', with 'jackknife' 'groups', "
            "and with 'bootstrap' 'groups', 'reps' and 'rng'."
        )
    corrected = keywords.get("use_correction", False)
    if corrected not in (True, False):
        raise InputError(f"use_correction must be True or False, not {corrected!r}.")
    return keywords.get("groups"), bool(corrected)


def _resampling(
    data: SurvivalData, clusters: Array | None, cov_type: str, keywords: Mapping[str, object]
) -> Resampling:
    if cov_type == "jackknife":
        return Resampling.of(data, clusters)
    reps = check_count("reps", keywords.get("reps", 999), 2)
    return Resampling.of(data, clusters, reps, read_seed(keywords.get("rng", 0)))


def _columns_of(groups: Any) -> list[Any]:
    """Split two names, two vectors or a table of two columns. Anything else is one way."""
    if isinstance(groups, list | tuple) and 0 < len(groups) <= 2:
        return list(groups) if isinstance(groups[0], str) or np.ndim(groups[0]) else [groups]
    if isinstance(groups, list | tuple) and len(groups) == 3 and isinstance(groups[0], str):
        raise InputError("groups takes one column, or two for two-way clusters, but not three.")
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 2:
        return [groups.iloc[:, 0], groups.iloc[:, 1]]
    is_table = getattr(groups, "shape", ())[1:] == (2,)
    return list(np.asarray(groups).T) if is_table else [groups]


def _subjects(spec: Specification) -> Any:
    """Give the subjects as clusters, or None where each row is one."""
    data = spec.require_data("Fitting")
    if isinstance(data, SurvivalData):
        return data.units
    return data.clusters(spec.schema.id) if spec.schema.id else None


def _check_subjects(spec: Specification, ways: list[Any]) -> None:
    """Refuse clusters that split a subject. One of two ways may, as calendar years do."""
    if isinstance(data := spec.data, SurvivalData) and data.subjects is not None:
        splits = [data.subjects.changes(way) for way in ways]
        if all(split.any() for split in splits):
            raise InputError(
                f"The clusters split the rows of {data.subjects.named(splits[0])}, which are not "
                "independent. Give each subject one cluster, such as that of its first row."
            )


def _find_clusters(spec: Specification, groups: Any) -> tuple[Any, int]:
    """Give the clusters of `groups`, or else the formula's or the subjects, and their number."""
    if groups is None and not spec.schema.has_clusters:
        if spec.schema.id:
            return _subjects(spec), spec.sample.n_counted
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
    clusters = cast(Array, data.units) if clusters is None else clusters
    if len(np.unique(np.c_[data.groups, clusters], axis=0)) > len(np.unique(data.groups)):
        raise InputError(
            "The clusters split a group that shares a frailty, whose rows are not independent. Use "
            "clusters that are unions of groups, or cov_type='HC0' for the groups themselves."
        )
    return clusters, len(np.unique(clusters[data.weights > 0]))
