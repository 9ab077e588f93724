"""What the parametric families share: a loss that is a sum over the rows."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from parasurv.core.estimate import Estimate
from parasurv.core.family import Family, Specification
from parasurv.core.problem import Problem, Scaling
from parasurv.core.rows import Rows
from parasurv.data.columns import as_numbers, as_series
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.data.moments import Moments
from parasurv.distributions.law import Law
from parasurv.families.covariates import with_side
from parasurv.losses.base import DataLoss
from parasurv.losses.likelihood import Likelihood
from parasurv.losses.rowwise import RowLoss
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.types import Array


class ParametricFamily(Family):
    """A family gives its `wording`, its `extras`, a `Likelihood` and a `Law`."""

    @abstractmethod
    def likelihood(self, spec: Specification) -> Likelihood:
        """Give the likelihood of a row."""

    @abstractmethod
    def law(self, extras: Array) -> Law:
        """Give the law in which each extra parameter has a value, or a vector over the rows."""

    def center(self, spec: Specification, value: float) -> float:
        """Give a value from which to measure time, or 0 if no intercept can make up for it."""
        return float(value) if spec.schema.intercept else 0.0

    def laws(self, spec: Specification, params: Array) -> list[Law]:
        with np.errstate(over="ignore"):
            return [self.law(params[places]) for places in spec.layout.extras]

    def pose(self, spec: Specification, moments: Moments) -> Problem:
        _check_exposure(spec)
        has_intercept = spec.schema.intercept is not None
        likelihood = with_side(spec, self.likelihood(spec))
        scaling = Scaling.of(moments, has_intercept)
        data, weight = spec.require_data("Fitting"), spec.sample.total_weight
        loss = _loss(spec, data, likelihood, scaling, weight)
        eta, theta = likelihood.coordinates.inner(likelihood.start[0], likelihood.start[1:])
        start = np.zeros(loss.n_free + loss.n_columns)
        slots = likelihood.slots(spec.schema.n_strata, has_intercept)
        start[slots] = np.r_[eta, theta] if has_intercept else theta
        return Problem(loss, scaling, spec.layout, likelihood, start)

    def held_out_loss(
        self, whole: Specification, trained: Specification, test: Rows
    ) -> Callable[[Array], float]:
        problem = trained.problem
        assert problem.likelihood is not None
        return _loss(whole, test, problem.likelihood, problem.scaling, 1.0).value

    def accumulated(self, spec: Specification, params: Array) -> Array:
        data = spec.rows("Computing residuals")
        start = np.zeros(()) if data.surv.start is None else data.surv.start
        lifetimes = Estimate(spec, params).lifetimes(NewRows.of(data), start)
        return lifetimes.cumhazard(data.surv.stop - start)


def _check_exposure(spec: Specification) -> None:
    exposure, strata = spec.sample.exposure, spec.schema.strata
    if not exposure.sum() > 0:
        raise InputError(f"Every time in {spec.schema.response} is 0, so there is nothing to fit.")
    if strata is not None and not (exposure > 0).all():
        labels = [strata.labels[s] for s in np.flatnonzero(exposure <= 0)]
        raise InputError(
            f"The stratum {listed(labels)} has no time at risk with a positive weight, so its "
            "baseline cannot be estimated. Drop its rows, or merge it with another."
        )


def _loss(
    spec: Specification, data: Rows, likelihood: Likelihood, scaling: Scaling, weight: float
) -> DataLoss:
    n_strata, has_intercept = spec.schema.n_strata, spec.schema.intercept is not None
    args = likelihood, scaling.center, scaling.scale, n_strata, has_intercept, weight
    if isinstance(data, SurvivalData):
        return RowLoss(data, *args)
    p, n_free = len(spec.schema.names), len(np.unique(likelihood.slots(n_strata, has_intercept)))
    return data.transform(RowLoss, *args).summed(
        8 * spec.sample.n_rows * (p + 8), n_free, p, weight
    )


def increasing_times(values: Any, name: str, least: int) -> Array:
    """Check a family's breaks or knots."""
    if values is None:
        raise InputError(f"from_params needs {name}=.")
    times = as_numbers(as_series(values if np.ndim(values) else [values], name), name) + 0.0
    if len(times) < least or not (np.diff(np.r_[0.0, times]) > 0).all() or np.isinf(times).any():
        count = f"at least {least} " if least else ""
        raise InputError(
            f"{name} must be {count}finite times above 0, in increasing order, but are "
            f"[{listed(times, 12)}]."
        )
    return times


def are_among(times: Array, others: Array) -> bool:
    """Say whether each of some breaks or knots is one of the others."""
    return bool(np.isclose(times[:, None], others, 1e-9, 0).any(axis=1).all())


def spelled(times: Array) -> str:
    """List times for a summary."""
    return ", ".join(f"{time:.6g}" for time in times)
