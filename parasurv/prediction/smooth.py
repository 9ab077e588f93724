"""Differentiate answers by the parameters of a smooth hazard, numerically.

A row's answer depends on the coefficients only through η, so it takes a difference for η and one
for each extra parameter. A history has an η in each row, and takes one for each parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from parasurv.data.dataset import NewRows
from parasurv.data.layout import Layout
from parasurv.data.matrices import dense
from parasurv.distributions.frozen import Distribution
from parasurv.prediction.hazard import Hazard
from parasurv.runtime.types import Array

Measure = Callable[[Distribution], Array]
"""Gives a table with a row for each answer and a column for each subject."""


class Slopes(Protocol):
    """The derivatives of some answers, for each subject."""

    def total(self, some: Array, weights: Array) -> Array:
        """Give the gradient of a weighted sum over some subjects, in a row for each answer."""

    def of_subjects(self, answer: int) -> Array:
        """Give one answer's gradient, in a row for each subject."""


def slopes_of(hazard: Hazard, cov: Array, measure: Measure, is_rough: bool = False) -> Slopes:
    """Differentiate a measure. One that `is_rough` has half its digits, and takes long steps."""
    if hazard.history is not None:
        return _along_axes(hazard, cov, measure)
    estimate, lifetimes, rows = hazard.estimate, hazard.lifetimes, hazard.rows
    layout, params = estimate.spec.layout, estimate.params
    strata = np.zeros(len(lifetimes), int) if rows.strata is None else rows.strata
    by_row = lifetimes._extras
    extras = by_row.values.T if by_row and len(lifetimes) else params[layout.extras]
    step = (1e-2 if is_rough else 1e-5) * estimate.spec.family.eta_unit(extras)
    up, down = (measure(replace(lifetimes, _eta=lifetimes._eta + s)) for s in (step, -step))
    by_extras = []
    for a, places in enumerate(layout.extras.T):
        steps = np.zeros(len(params))
        steps[places] = (1e-2 if is_rough else 1e-4) * _typical_errors(layout, cov, rows, a)
        if steps.any():
            high, low = (measure(_moved(hazard, s)) for s in (steps, -steps))
            by_extras.append((high - low) / (2 * steps[places][strata]))
        else:  # It is at a boundary.
            by_extras.append(np.zeros(up.shape))
    return _RowSlopes(layout, rows, strata, (up - down) / (2 * step), by_extras)


def _moved(hazard: Hazard, step: Array) -> Distribution:
    """Give the lifetimes at nearby parameters."""
    estimate = hazard.estimate
    laws = None if hazard.is_smooth else estimate.laws
    moved = replace(estimate, params=estimate.params + step, stored_laws=laws)
    return replace(hazard, estimate=moved).lifetimes


def _typical_errors(layout: Layout, cov: Array, rows: NewRows, a: int) -> Array:
    """Give the standard error of extra parameter a in each stratum, at the mean covariates."""
    places, is_its = layout.extras[:, a], layout.owners == a
    variances = cov.diagonal()[places]
    if rows.ancillary is not None and len(rows.ancillary):
        slopes, means = layout.ancillary[is_its], rows.ancillary[:, is_its].mean(axis=0)
        variances = variances + 2 * cov[np.ix_(places, slopes)] @ means
        variances += means @ cov[np.ix_(slopes, slopes)] @ means
    return np.sqrt(variances)


@dataclass(frozen=True)
class _RowSlopes:
    """Derivatives by each row's η, and by each extra parameter of its own stratum."""

    layout: Layout
    rows: NewRows
    strata: Array
    by_eta: Array
    by_extras: list[Array]

    def total(self, some: Array, weights: Array) -> Array:
        rows, is_all = self.rows, len(some) == len(self.strata)
        by_eta, *by_extras = (part[:, some] * weights for part in (self.by_eta, *self.by_extras))
        ancillary = None if rows.ancillary is None else rows.ancillary[some]
        exog = rows.exog if is_all else rows.exog[some]
        return self.layout.gradient(by_eta, by_extras, exog, ancillary, self.strata[some])

    def of_subjects(self, answer: int) -> Array:
        layout, by_eta, rows = self.layout, self.by_eta[answer], np.arange(len(self.strata))
        gradient = np.zeros((len(rows), len(layout.names)))
        gradient[:, layout.coefficients] = dense(self.rows.exog) * by_eta[:, None]
        if len(layout.intercepts):
            gradient[rows, layout.intercepts[self.strata]] = by_eta
        for places, by_extra in zip(layout.extras.T, self.by_extras):
            gradient[rows, places[self.strata]] = by_extra[answer]
        if self.rows.ancillary is not None:
            slopes = np.array([self.by_extras[a][answer] for a in layout.owners])
            gradient[:, layout.ancillary] = self.rows.ancillary * slopes.T
        return gradient


@dataclass(frozen=True)
class _HistorySlopes:
    """A table of derivatives by answer, subject and parameter."""

    table: Array

    def total(self, some: Array, weights: Array) -> Array:
        return weights @ self.table[:, some]

    def of_subjects(self, answer: int) -> Array:
        return self.table[answer]


def _along_axes(hazard: Hazard, cov: Array, measure: Measure) -> _HistorySlopes:
    """Step along the covariance's axes, on which even collinear columns move η only a little."""
    sd = np.sqrt(cov.diagonal())
    table = np.full((*measure(hazard.lifetimes).shape, len(sd)), 0.0 * sd)
    free = np.flatnonzero(sd > 0)
    values, vectors = np.linalg.eigh(cov[np.ix_(free, free)] / np.outer(sd[free], sd[free]))
    for value, vector in zip(values, vectors.T):
        if value > 1e-14:
            step, size = np.zeros(len(sd)), 1e-4 * np.sqrt(value)
            step[free] = size * vector * sd[free]
            slope = (measure(_moved(hazard, step)) - measure(_moved(hazard, -step))) / (2 * size)
            table[..., free] += slope[..., None] * vector / sd[free]
    return _HistorySlopes(table)
