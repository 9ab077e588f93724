"""Standard errors of predictions, by the delta method.

A prediction depends on the coefficients only through η, so it is differentiated numerically by η
and the few extra parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

from parasurv.data.dataset import NewRows
from parasurv.data.matrices import dense
from parasurv.data.moments import shares_of
from parasurv.distributions.additive import AdditiveLaw
from parasurv.distributions.cohort import Cohort
from parasurv.distributions.frozen import Distribution
from parasurv.inference.fit import Inference
from parasurv.mixing.steps import FrailCoxLaw
from parasurv.prediction.additive_delta import AdditiveDelta
from parasurv.prediction.frail_delta import FrailDelta
from parasurv.prediction.query import Query
from parasurv.prediction.step_delta import StepDelta
from parasurv.runtime.types import Array

Measure = Callable[[Distribution], Array]


class Delta:
    """Differentiates the predictions of an unpenalised fit for complete rows."""

    def __init__(self, fit: Inference, rows: NewRows, given: Array) -> None:
        self.estimate, self.rows, self.cov = fit.estimate, rows, fit.cov
        self.layout = fit.estimate.spec.layout
        self.lifetimes = fit.estimate.lifetimes(rows, given)
        self.strata = np.zeros(len(rows.index), int) if rows.strata is None else rows.strata

    def _typical_errors(self, a: int) -> Array:
        """Give the standard error of extra parameter a in each stratum, at the mean covariates."""
        layout = self.layout
        places, own = layout.extras[:, a], layout.owners == a
        variances = self.cov.diagonal()[places]
        if self.rows.side is not None and len(self.rows.side):
            slopes = layout.side[own]
            means = self.rows.side[:, own].mean(axis=0)
            variances = variances + 2 * self.cov[np.ix_(places, slopes)] @ means
            variances += means @ self.cov[np.ix_(slopes, slopes)] @ means
        return np.sqrt(variances)

    def _partials(self, query: Query) -> tuple[Array, list[Array]]:
        if query.which == "peak_hazard":
            # A search finds it to half the digits, so a small step would show only noise.
            return self.partials(_measure(query), size=1e-2, share=1e-2)
        return self.partials(_measure(query))

    def partials(
        self, measure: Measure, size: float = 1e-5, share: float = 1e-4
    ) -> tuple[Array, list[Array]]:
        """Differentiate by η, and by each extra parameter of the row's own stratum."""
        lifetimes, values = self.lifetimes, self.estimate.params
        own = lifetimes._extras
        extras = own.values.T if own and len(lifetimes) else values[self.layout.extras]
        step = size * self.estimate.spec.family.eta_unit(extras)
        up, down = (measure(replace(lifetimes, _eta=lifetimes._eta + s)) for s in (step, -step))
        by_extras = []
        for a, places in enumerate(self.layout.extras.T):
            steps = np.zeros(len(values))
            steps[places] = share * self._typical_errors(a)
            if not steps.any():  # It is at a boundary.
                by_extras.append(np.zeros(up.shape))
                continue
            moved = (replace(self.estimate, params=values + s) for s in (steps, -steps))
            high, low = (measure(own.lifetimes(self.rows, lifetimes._given)) for own in moved)
            by_extras.append((high - low) / (2 * steps[places][self.strata]))
        return (up - down) / (2 * step), by_extras

    def row_errors(self, which: str, points: Array) -> Array:
        """Give the standard error of each row's prediction at each point."""
        query = Query(which, points, is_list=True)
        by_eta, by_extras = self._partials(query)
        variances = np.empty(by_eta.shape)
        size = max(1, 2_000_000 // (len(self.cov) + 200))  # Bounds the memory of the gradients.
        for first in range(0, len(self.strata), size):
            part = slice(first, first + size)
            exog, strata = dense(self.rows.exog[part]), self.strata[part]
            rows = np.arange(len(exog))
            for k in range(len(points)):
                gradient = np.zeros((len(exog), len(self.cov)))
                gradient[:, self.layout.coefficients] = exog * by_eta[k, part, None]
                if len(self.layout.intercepts):
                    gradient[rows, self.layout.intercepts[strata]] = by_eta[k, part]
                for places, by_extra in zip(self.layout.extras.T, by_extras):
                    gradient[rows, places[strata]] = by_extra[k, part]
                if self.rows.side is not None:
                    slopes = np.array([by_extras[a][k, part] for a in self.layout.owners])
                    gradient[:, self.layout.side] = self.rows.side[part] * slopes.T
                variances[k, part] = ((gradient @ self.cov) * gradient).sum(axis=1)
        return np.sqrt(variances)

    def gradient(self, which: str, point: float, weights: Array | None = None) -> Array:
        """Differentiate the weighted mean prediction by the parameters."""
        shares = shares_of(self.rows.weights if weights is None else weights, len(self.strata))
        by_eta, by_extras = self._partials(Query(which, np.array([point]), is_list=False))
        by_eta, by_extras = shares * by_eta[0], [shares * own[0] for own in by_extras]
        return self.layout.gradient(by_eta, by_extras, self.rows.exog, self.rows.side, self.strata)

    def variance(self, gradient: Array) -> float:
        """Give the variance that goes with a `gradient`."""
        return gradient @ self.cov @ gradient

    def cohort_variance(self, which: str, point: float, value: float) -> float:
        """Give the variance of a cohort's prediction, whose estimate is `value`."""
        cohort = Cohort(self.lifetimes, self.rows.weights)
        if which in ("quantile", "median"):
            return self.variance(self.gradient("survival", value) / cohort.pdf(value))
        if which == "cumhazard":
            return self.variance(self.gradient("survival", point) / cohort.sf(point))
        if which == "hazard":
            change = self.gradient("pdf", point) - value * self.gradient("survival", point)
            return self.variance(change / cohort.sf(point))
        return self.variance(self.gradient(which, point))


def delta_of(fit: Inference, rows: NewRows, given: Array, which: str) -> Delta | StepDelta:
    """Give what differentiates a kind of prediction."""
    if which == "linear" or fit.baseline_errors is None:
        return Delta(fit, rows, given)
    lifetimes, exog = fit.estimate.lifetimes(rows, given), rows.exog
    if fit.estimate.spec.family.frailty:  # Its parameter has no column.
        stack = (
            partial(scipy.sparse.hstack, format="csc") if scipy.sparse.issparse(exog) else np.hstack
        )
        exog = stack([exog, np.zeros((exog.shape[0], 1))])
    kinds: dict[type, type[StepDelta]] = {FrailCoxLaw: FrailDelta, AdditiveLaw: AdditiveDelta}
    kind = kinds.get(type(lifetimes._laws[0]), StepDelta)
    return kind(lifetimes, exog, fit.cov, fit.baseline_errors, rows.weights)


def _measure(query: Query) -> Measure:
    return (lambda lifetimes: lifetimes._eta[None]) if query.which == "linear" else query.ask
