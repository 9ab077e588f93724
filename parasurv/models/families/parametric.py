"""What the parametric families share: a loss that is a sum over the rows."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.estimate import Estimate
from parasurv.core.family import Family, Specification
from parasurv.core.problem import Problem, Scaling
from parasurv.core.rows import Rows
from parasurv.data.columns import as_numbers, as_series
from parasurv.data.dataset import CURE, NewRows, SurvivalData
from parasurv.data.moments import Moments
from parasurv.distributions.frozen import Distribution, RowExtras
from parasurv.distributions.law import Law, SmoothLaw
from parasurv.formula.entries import prolonged
from parasurv.losses.base import DataLoss
from parasurv.losses.design.base import Design
from parasurv.losses.likelihood import Likelihood
from parasurv.losses.rowwise import RowLoss
from parasurv.mixing.kernels import mixed
from parasurv.mixing.laws import KnownLaw, ResumedLaw, mixed_law
from parasurv.mixing.shared import SharedLoss
from parasurv.mixing.subjects import SubjectLoss, put_before_entry
from parasurv.models.families.covariates import with_ancillary
from parasurv.models.families.mixed import (
    posterior_means,
    shared_hazards,
    simpler_problems,
    subjects_hazards,
)
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.types import Array


class ParametricFamily(Family):
    """A family gives its `wording`, its `extras`, a `Likelihood` and a `Law`."""

    @abstractmethod
    def likelihood(self, spec: Specification) -> Likelihood:
        """Give the likelihood of a row."""

    @abstractmethod
    def law(self, extras: Array) -> SmoothLaw:
        """Give the law in which each extra parameter has a value, or a vector over the rows."""

    def center(self, spec: Specification, value: float) -> float:
        """Give a value from which to measure time, or 0 if no intercept can make up for it."""
        return float(value) if spec.schema.intercept else 0.0

    def row_law(
        self, values: Array, is_frailty_known: bool = False, is_resumed: bool = False
    ) -> Law:
        """Wrap the family's law in the mixings.

        The last values are the shift of a row that follows others, and then a known frailty's log.
        """
        first = len(self.extras)
        law = self.law(values[: len(self.extras)])
        if is_resumed:
            law = ResumedLaw(law, values[-1 - is_frailty_known])
        for name, mixing in self.mixings.items():
            of_mixing = values[first : first + len(mixing.names)]
            first += len(mixing.names)
            if name == "frailty" and is_frailty_known:
                law = KnownLaw(law, values[-1])
            else:
                law = mixed_law(law, mixing, of_mixing)
        return law

    def laws(self, spec: Specification, params: Array) -> list[Law]:
        with np.errstate(over="ignore"):
            return [self.row_law(params[places]) for places in spec.layout.extras]

    def given_frailty(self, lifetimes: Distribution, values: Array, logs: Array) -> Distribution:
        extras = RowExtras(np.vstack([values, logs]), partial(self.row_law, is_frailty_known=True))
        return replace(lifetimes, _strata=None, _extras=extras)

    def unmixed(self, lifetimes: Distribution, values: Array) -> Distribution:
        extras = RowExtras(values[: len(self.extras)], self.law)
        return replace(lifetimes, _strata=None, _extras=extras)

    def along_histories(
        self, pieces: Distribution, values: Array, before: Array, logs: Array | None
    ) -> Distribution:
        alone = replace(pieces, _given=np.zeros(())).cumhazard(pieces._given)
        values = np.vstack([values, before - alone, *([] if logs is None else [logs])])
        law = partial(self.row_law, is_resumed=True, is_frailty_known=logs is not None)
        return replace(pieces, _strata=None, _extras=RowExtras(values, law))

    def given_the_past(
        self, spec: Specification, params: Array, data: SurvivalData, times: Array
    ) -> Array:
        return subjects_hazards(Estimate(spec, params), data, times)

    def frailties(self, spec: Specification, params: Array) -> pd.Series:
        return posterior_means(spec, params)

    def pose(self, spec: Specification, moments: Moments) -> Problem:
        _check_exposure(spec)
        has_intercept = spec.schema.intercept is not None
        likelihood = self.likelihood(spec)
        for mixing in self.mixings.values():
            likelihood = mixed(likelihood, mixing, _owners(spec))
        likelihood = with_ancillary(spec, likelihood)
        simpler = tuple(simpler_problems(spec, moments))
        scaling = Scaling.of(moments, has_intercept)
        coordinates = likelihood.coordinates
        design = getattr(simpler[0].problem.loss, "design", None) if simpler else None
        data = spec.require_data("Fitting")
        weight = spec.sample.total_weight
        loss = _loss(spec, data, likelihood, scaling, weight, design)
        eta, theta = coordinates.inner(likelihood.start[0], likelihood.start[1:])
        start = np.zeros(loss.n_free + loss.n_columns)
        slots = coordinates.slots(spec.schema.n_strata, has_intercept)
        start[slots] = np.append(eta, theta) if has_intercept else theta
        return Problem(loss, scaling, spec.layout, coordinates, start, likelihood, simpler)

    def held_out_loss(
        self, whole: Specification, trained: Specification, test: Rows
    ) -> Callable[[Array, Array], Array]:
        problem = trained.problem
        assert problem.likelihood is not None
        loss = _loss(trained, test, problem.likelihood, problem.scaling, 1.0)
        return lambda points, values: loss.values(points)

    def accumulated(self, spec: Specification, params: Array) -> Array:
        data = spec.rows("Computing residuals")
        estimate = Estimate(spec, params)
        if data.groups is not None:
            return shared_hazards(estimate, data)[1]
        surv, rows = data.surv._as_intervals(), NewRows.of(data)
        start = np.zeros(()) if surv.start is None else surv.start

        def between(low: Array, high: Array) -> Array:
            if _owners(spec) != "subjects":
                return estimate.lifetimes(rows, low).cumhazard(high - low)
            return np.subtract(*subjects_hazards(estimate, data, np.array([high, low])))

        if data.surv._width is None:
            return between(start, surv.stop)
        # Of its last period's hazard u, a row that failed there expects 1 - u/(exp(u) - 1).
        return (
            between(start, surv.stop) + 1 - 1 / special.exprel(between(surv.stop, data.surv.stop))
        )


def _owners(spec: Specification) -> str:
    """Say whose affair a frailty or a cure is. Subjects that have one row each count as rows."""
    if spec.schema.has_groups:
        return "groups"
    may_be_cut = spec.sample.has_entry or spec.schema.timing
    return "subjects" if spec.mixes_subjects and may_be_cut else "rows"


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
    spec: Specification,
    data: Rows,
    likelihood: Likelihood,
    scaling: Scaling,
    weight: float,
    design: Design | None = None,
) -> DataLoss:
    n_strata, has_intercept = spec.schema.n_strata, spec.schema.intercept is not None
    args = likelihood, scaling.center, scaling.scale, n_strata, has_intercept, weight
    slots = likelihood.coordinates.slots(n_strata, has_intercept)
    frailty = spec.family.frailty
    if not isinstance(data, SurvivalData):
        p = len(spec.schema.names)
        roots = slots[0, has_intercept + likelihood.coordinates.roots]
        size = 8 * spec.sample.n_rows * (p + 8)
        return data.transform(RowLoss, *args).summed(size, len(np.unique(slots)), p, weight, roots)
    owners = _owners(spec)
    if owners == "subjects" and (longer := prolonged(spec.schema, data)):
        loss = RowLoss(longer.data, *args)
        is_early = loss.order >= len(data)
        loss.order = longer.sources[loss.order]
        loss.shares = data.shares[loss.order] * ~is_early
        put_before_entry(loss, is_early, len(spec.schema.ancillary))
    else:
        loss = RowLoss(data, *args, design)
    if owners == "rows":
        return loss
    transform, is_grouped = frailty.transform if frailty else None, bool(data.surv._width)
    first, count = has_intercept + len(spec.family.extras), len(spec.family.parameters)
    mixing_slots = slots[0, first : has_intercept + count]
    if owners == "groups":
        assert data.groups is not None
        return SharedLoss(loss, data.groups, transform, mixing_slots, is_grouped)
    subjects = data.subjects
    assert subjects is not None
    of_cure = np.flatnonzero([column.parameter == CURE for column in spec.schema.ancillary])
    # The covariates of the extra parameters are the last facts of the table, and the last shapes.
    columns = loss.table[of_cure - len(spec.schema.ancillary)] if spec.family.cure else None
    mixing_slots = np.r_[mixing_slots, slots[0, has_intercept + count + of_cure]]
    is_late = (subjects.is_first & (subjects.start > 0))[loss.order]
    return SubjectLoss(loss, subjects.codes, transform, mixing_slots, is_grouped, columns, is_late)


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
