"""The unpenalised fits of several hazards, with the covariance between them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.linalg import block_diag

from parasurv.core.family import Specification
from parasurv.data.causes import Label
from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.inference.influence import on_parameters, on_runs
from parasurv.inference.normal import Normal
from parasurv.inference.sandwich import summed_products
from parasurv.runtime.types import Array


def joint_names(labels: list[Label], specs: list[Specification]) -> list[str]:
    """Name the parameters of all hazards."""
    return [f"{label}:{name}" for label, spec in zip(labels, specs) for name in spec.layout.names]


def with_common_df(fits: list[Inference]) -> list[Inference]:
    """Under `use_t`, give the fits the degrees of freedom that all their parameters leave."""
    n_params = sum(fit.n_params for fit in fits)
    return [fit if fit.df == np.inf else fit.with_t(n_params) for fit in fits]


def _between(fits: list[Inference], with_runs: bool) -> Array:
    """Give the blocks of the covariance that lie between the fits, with zeros for those within."""
    if fits[0].draws:
        baselines = (fit.baseline_errors if with_runs else None for fit in fits)
        edges = (errors.edges if errors else None for errors in baselines)
        deviations = np.vstack(list(map(Inference.deviations, fits, edges)))
        cov = deviations @ deviations.T
    else:
        parts = [chain(on_parameters(fit), on_runs(fit) if with_runs else ()) for fit in fits]
        cov = summed_products(chain(*parts), fits[0].clusters, fits[0].correction)
    joints = (
        fit.baseline_errors.joint if with_runs and fit.baseline_errors else None for fit in fits
    )
    sizes = [len(fit.cov if joint is None else joint) for fit, joint in zip(fits, joints)]
    owners = np.repeat(np.arange(len(fits)), sizes)
    return cov * (owners != owners[:, None])


@dataclass(frozen=True, eq=False)
class JointFit:
    """`cov` covers the parameters of all `fits`. `stored_between` outlives the training rows."""

    labels: list[Label]
    fits: list[Inference]
    cov: Array
    stored_between: Array | None = None

    @classmethod
    def of(cls, labels: list[Label], fits: list[Inference]) -> "JointFit":
        """Join fits to the same rows. Under the model itself, they are independent."""
        cov = block_diag(*(fit.cov for fit in fits))
        if fits[0].cov_type != "nonrobust":
            cov += _between(fits, with_runs=False)
        return cls(labels, fits, cov)

    @cached_property
    def normal(self) -> Normal:
        """The parameters of all hazards, as Wald's tests see them."""
        specs = [fit.estimate.spec for fit in self.fits]
        first = self.fits[0]
        params, is_free, has_error = (
            np.concatenate([getattr(fit.normal, part) for fit in self.fits])
            for part in ("params", "is_free", "has_error")
        )
        names, df_resid = joint_names(self.labels, specs), first.df_left(is_free.sum())
        return Normal(names, params, self.cov, is_free, has_error, df_resid, first.df)

    @cached_property
    def errors(self) -> Errors:
        """The uncertainty of all parameters and baselines."""
        covs, between = [fit.cov for fit in self.fits], self.stored_between
        first = self.fits[0]
        if between is None and (first.draws or first.clusters is not None):
            between = _between(self.fits, with_runs=True)
        elif between is None:
            between = self.cov - block_diag(*covs)
        return Errors(covs, [fit.baseline_errors for fit in self.fits], between, first.df)
