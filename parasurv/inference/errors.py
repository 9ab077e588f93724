"""The one source of errors: it turns the gradients of any answers into their covariance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parasurv.distributions.baseline import BaselineErrors
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("Errors")
@dataclass(frozen=True, eq=False)
class Errors:
    """The uncertainty of one hazard's estimate, or of several.

    A matrix of gradients has a row for each answer. For each hazard in turn, its columns are the
    parameters and then the jumps of the baseline, if that is estimated in steps.

    Attributes
    ----------
    covs : the covariance of each hazard's parameters
    baselines : the uncertainty of each hazard's jumps, or None where it has none
    between : the covariance between hazards, with zeros within each. It covers their parameters,
        each followed by the runs of its baseline if the matrix is large enough to have those.
    df : the degrees of freedom of the intervals' t distribution, or inf for the normal
    """

    covs: list[Array]
    baselines: list[BaselineErrors | None]
    between: Array | None = None
    df: float = np.inf

    def by_hazard(self, gradients: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each hazard's derivatives by its parameters, and those by its jumps."""
        for cov, baseline in zip(self.covs, self.baselines):
            sizes = np.cumsum([len(cov), 0 if baseline is None else len(baseline.variances)])
            by_params, by_jumps, gradients = np.hsplit(gradients, sizes)
            yield by_params, by_jumps

    def _terms(self, gradients: Array) -> Iterator[tuple[Array, Array]]:
        """Yield pairs A and B, such that the covariance is the sum of the products A·Bᵀ."""
        params, with_runs = [], []
        for cov, baseline, (by_params, by_jumps) in zip(
            self.covs, self.baselines, self.by_hazard(gradients)
        ):
            both = by_params
            if baseline is not None:
                by_runs, within_runs = baseline.split(by_jumps)
                both = np.hstack([by_params, by_runs])
                cov = cov if baseline.joint is None else baseline.joint
                yield within_runs * baseline.variances, within_runs
            yield both @ cov, both
            params.append(by_params)
            with_runs.append(both)
        if self.between is not None:
            has_runs = len(self.between) > sum(map(len, self.covs))
            joined = np.hstack(with_runs if has_runs else params)
            yield joined @ self.between, joined

    def cov(self, gradients: Array) -> Array:
        """Give the joint covariance of the answers."""
        return np.sum([left @ right.T for left, right in self._terms(gradients)], axis=0)

    def variances(self, gradients: Array) -> Array:
        """Give the diagonal of `cov`, without forming the rest."""
        parts = [np.einsum("ij,ij->i", *pair) for pair in self._terms(gradients)]
        return np.maximum(np.sum(parts, axis=0), 0.0)
