"""The unpenalised fits of all causes, with the covariance between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from parasurv.core.family import Specification
from parasurv.data.causes import Label
from parasurv.inference.fit import Inference
from parasurv.inference.normal import Normal
from parasurv.runtime.types import Array


def joint_names(labels: list[Label], specs: list[Specification]) -> list[str]:
    """Name the parameters of all causes."""
    return [f"{label}:{name}" for label, spec in zip(labels, specs) for name in spec.layout.names]


def _between(pulls: list[Array], correction: float | Array) -> Array:
    """Give a sandwich's blocks between causes, with zeros for those within."""
    return correction * np.block(
        [[a @ b.T if a is not b else np.zeros((len(a),) * 2) for b in pulls] for a in pulls]
    )


@dataclass(frozen=True, eq=False)
class Joint:
    """`cov` covers the parameters of all `fits`. `stored_links` outlive the training rows."""

    labels: list[Label]
    fits: list[Inference]
    cov: Array
    stored_links: Array | None = None

    @classmethod
    def of(cls, labels: list[Label], fits: list[Inference]) -> "Joint":
        """Join fits that have their `pulls`, if their errors are robust."""
        cov = block_diag(*(fit.cov for fit in fits))
        if pulls := [fit.pulls for fit in fits if fit.pulls is not None]:
            cov += _between(pulls, fits[0].correction)
        return cls(labels, fits, cov)

    @cached_property
    def normal(self) -> Normal:
        """The parameters of all causes, as Wald's tests see them."""
        specs = [fit.estimate.spec for fit in self.fits]
        first = self.fits[0]
        params, is_free, has_error = (
            np.concatenate([getattr(fit.normal, part) for fit in self.fits])
            for part in ("params", "is_free", "has_error")
        )
        df = first.n_clusters - 1 if first.n_clusters else specs[0].sample.n_counted - is_free.sum()
        return Normal(joint_names(self.labels, specs), params, self.cov, is_free, has_error, df)

    def why_no_interval(self) -> str:
        """Say why the incidences have no errors, if they have none."""
        for label, estimate in zip(self.labels, (fit.estimate for fit in self.fits)):
            spec = estimate.spec
            if spec.wording.criterion is None:
                return (
                    f"Cause {label!r}: the incidences of {spec.name} have no errors, since its "
                    "curves are made monotone. Use CoxPH, or a bootstrap."
                )
            if spec.family.frailty and not spec.family.has_intercept:
                return (
                    f"Cause {label!r}: with a frailty, the incidences of {spec.name} have no "
                    "errors. Use PiecewiseExponential or RoystonParmar, or only cluster(id)."
                )
        return ""

    @cached_property
    def links(self) -> Array:
        """The covariance between causes, of their parameters and their baselines' runs."""
        if self.stored_links is not None:
            return self.stored_links
        if self.fits[0].clusters is None or self.why_no_interval():
            return self.cov - block_diag(*(fit.cov for fit in self.fits))
        return _between(list(map(_all_pulls, self.fits)), self.fits[0].correction)

    def variances(self, gradients: Array) -> Array:
        """Give the variance for each row of derivatives, by each cause's parameters and jumps."""
        total, linked = np.zeros(len(gradients)), []
        for fit in self.fits:
            by_params, gradients = np.hsplit(gradients, [len(fit.cov)])
            linked.append(by_params)
            if (errors := fit.baseline_errors) is None:
                total += ((by_params @ fit.cov) * by_params).sum(axis=1)
                continue
            by_jump, gradients = np.hsplit(gradients, [len(errors.variances)])
            total += [errors.variance(*pair, fit.cov) for pair in zip(by_params, by_jump)]
            linked.append(np.array(list(map(errors.by_run, by_jump))))
        both = np.hstack(linked)
        return np.maximum(total + ((both @ self.links) * both).sum(axis=1), 0.0)


def _all_pulls(fit: Inference) -> Array:
    assert fit.pulls is not None
    assert fit.clusters is not None
    if fit.baseline_errors is None or fit.baseline_errors.joint is None:
        return fit.pulls
    spec, params = fit.reduced.spec, fit.reduced.params
    runs = spec.family.baseline_pulls(spec, params, fit.clusters)
    return fit.pulls if runs is None else np.vstack([fit.pulls, runs])
