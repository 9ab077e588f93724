"""Fit a model again in each draw of the jackknife or the bootstrap."""

from dataclasses import dataclass, replace

import numpy as np

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.fitting.collinear import estimable_columns
from parasurv.fitting.stacked import stack_size, stacked_maxima
from parasurv.fitting.unpenalised import Maximum, maximise
from parasurv.inference.resampling import Draws, Resampling
from parasurv.runtime import threads
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.jobs import run_all
from parasurv.runtime.types import Array

_LEAST_FOR_THREADS = 10_000  # With fewer rows in a task, threads only queue for the interpreter.


@dataclass(frozen=True)
class _Refits:
    """Starts from `params`, and fits the `columns`. With a `focus`, only those columns matter."""

    spec: Specification
    params: Array
    columns: Array
    resampling: Resampling
    focus: Array | None = None

    def all(self, title: str) -> list[Array | str]:
        """Give each draw's parameters, or say why it has none."""
        size, count = self._stack_size or 1, self.resampling.n_draws
        is_large = size * len(self.resampling.units) >= _LEAST_FOR_THREADS and count > size
        n_jobs = threads.allowed() if is_large else None
        spans, unit = threads.spans(0, count, size), "draw" if size == 1 else "batch"
        parts = run_all(self._some, spans, n_jobs, None, title, unit)
        return [answer for part in parts for answer in part]

    @property
    def _stack_size(self) -> int:
        return stack_size(self.spec.problem, self.columns)

    @threads.alone()
    def _some(self, number: int, span: tuple[int, int]) -> list[Array | str]:
        multipliers = self.resampling.counts(*span)[:, self.resampling.units]
        if not self._stack_size:
            return [self._one(row) for row in multipliers]
        stacked = stacked_maxima(self.spec.problem, self.params, self.columns, multipliers)
        return [
            params if is_settled else self._one(row)
            for params, is_settled, row in zip(*stacked, multipliers)
        ]

    def _one(self, multipliers: Array) -> Array | str:
        data = self.spec.rows("Resampling")
        drawn = replace(data, weights=data.weights * multipliers).take(np.flatnonzero(multipliers))
        needed = self.columns if self.focus is None else self.focus
        try:
            # The family's settled options are asked for, so that knots and breaks stay.
            spec = replace(self.spec, requested=self.spec.family).on_rows(drawn)
            kept = estimable_columns(spec, "omit")
            if len(lost := np.setdiff1d(needed, kept)):
                names = listed(spec.schema.names[j] for j in lost)
                return f"{names} is constant or collinear in the rows that were drawn."
            columns = self.columns if self.focus is None else kept
            found = maximise(spec.problem, columns, spec.problem.from_user(self.params))
        except InputError as error:
            return str(error)
        return self._fault(found) or found.params

    def _fault(self, found: Maximum) -> str:
        if self.focus is not None:
            is_finite = np.isfinite(found.params[self.spec.layout.coefficients[self.focus]]).all()
            runs_away = np.isin(found.problem.loss.n_free + self.focus, found.infinite).any()
            return "" if is_finite and not runs_away else "The focus has no finite estimate."
        if len(found.places) + np.isneginf(found.params).sum() < len(found.params):
            return "The maximum is at a boundary, where the covariates of the cure have no effect."
        return found.trouble


def resample(
    spec: Specification, maximum: Maximum, columns: Array, resampling: Resampling, name: str
) -> tuple[Draws, list[str]]:
    """Give the draws around a maximum, and what must be said of them. `name` is the cov_type."""
    if maximum.trouble:
        raise InputError(
            f"The {name} needs a fit that converges, and this one did not. {maximum.trouble}"
        )
    inner, params = _inside_boundaries(spec, maximum.params), maximum.params[maximum.places]
    answers = _Refits(inner, params, columns, resampling).all(name.capitalize())
    is_fitted = np.array([not isinstance(answer, str) for answer in answers])
    notes = _failures([answer for answer in answers if isinstance(answer, str)], len(answers), name)
    found = np.array([params if isinstance(answer, str) else answer for answer in answers])
    shifts = np.zeros((len(maximum.params), len(answers)))
    shifts[maximum.places] = (found - params).T
    for j in np.flatnonzero(np.isneginf(shifts).any(axis=1)):
        notes.append(
            f"{spec.layout.names[j]} is at its boundary in {np.isneginf(shifts[j]).sum():,} of "
            f"{len(answers):,} draws, so its error is that of its exponential, by the delta "
            "method. Its interval is rough."
        )
        shifts[j] = np.expm1(shifts[j])
    return Draws(resampling, resampling.deviations(shifts, is_fitted), is_fitted), notes


def _inside_boundaries(spec: Specification, params: Array) -> Specification:
    """Give the model without the mixings that the fit found to be absent."""
    inner = spec
    for name, mixing in spec.family.mixings.items():
        if params[spec.places_of(mixing.names)[0]] == -np.inf:
            inner = inner.without(name)
    return inner


def _failures(reasons: list[str], count: int, name: str) -> list[str]:
    """Report the draws that have no fit, or refuse if too few are left."""
    if count - len(reasons) < 2:
        raise InputError(
            f"{len(reasons):,} of the {count:,} {name} draws have no fit. In the first: "
            f"{reasons[0]} If a level or a stratum rests on one cluster, merge it with another, "
            "or use cov_type='cluster' or 'robust'."
        )
    if not reasons:
        return []
    return [
        f"{len(reasons):,} of {count:,} {name} draws failed and are left out, so the errors may "
        f"be too small. In the first: {reasons[0]}"
    ]


def jackknife_of_focus(estimate: Estimate, clusters: Array, focus: Array) -> Array | None:
    """Give the covariance of some coefficients, or None if they cannot do without some cluster.

    With few clusters the sandwich is too small, since the fit leans towards each of them. The
    shifts are measured from the estimate, and not from their mean, which is the more cautious.
    """
    spec = estimate.spec
    resampling = Resampling.of(spec.rows("The jackknife"), clusters)
    columns = estimable_columns(spec, "omit")
    answers = _Refits(spec, estimate.params, columns, resampling, focus).all("Jackknife")
    if any(isinstance(answer, str) for answer in answers) or not np.isin(focus, columns).all():
        return None
    places = spec.layout.coefficients[focus]
    shifts = np.array(answers)[:, places] - estimate.params[places]
    return shifts.T @ shifts * (1 - 1 / len(shifts))
