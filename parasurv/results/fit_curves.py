"""The survival curve of the training rows: as observed, and as a fit expects it."""

import numpy as np
import pandas as pd

from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.distributions.cohort import Cohort
from parasurv.metrics._curves import Curve, kaplan_meier, turnbull
from parasurv.results.predictor import Predictor

_MOST_ROWS = 5000


def observed_curve(data: SurvivalData) -> tuple[str, Curve]:
    """Estimate the survival curve without a model, and name the estimator."""
    data = data.take(np.flatnonzero(data.weights))
    if (surv := data.surv)._inexact.any():
        return "Turnbull", turnbull(surv, data.weights)
    return "Kaplan-Meier", kaplan_meier(surv.start, surv.stop, surv.event, data.weights)


def expected_curve(fit: Predictor) -> pd.Series:
    """Give the survival curve that a fit expects of its training rows."""
    data = fit.model._rows("plot_fit")
    data = data.take(np.flatnonzero(data.weights))
    if len(data) > _MOST_ROWS:
        data = data.take(np.random.default_rng(0).choice(len(data), _MOST_ROWS, replace=False))
    surv, weights = data.surv, data.weights
    lifetimes = fit._lifetimes(NewRows.of(data), np.zeros(()))
    times = np.linspace(0, fit.model._sample.last_time, 301)
    if surv.start is None and np.ptp(weights) == 0:
        return pd.Series(Cohort(lifetimes).sf(times), times)
    if surv.start is None:
        return pd.Series(lifetimes.sf(times[:, None]) @ weights / weights.sum(), times)
    # The rows are not one cohort, so average the hazard over those at risk.
    middle = (times[1:] + times[:-1])[:, None] / 2
    at_risk = weights * (surv.start < middle) * (middle <= surv.stop)
    rises = np.where(at_risk > 0, np.diff(lifetimes.cumhazard(times[:, None]), axis=0), 0.0)
    steps = (at_risk * rises).sum(axis=1) / np.maximum(at_risk.sum(axis=1), 1e-300)
    return pd.Series(np.exp(-np.r_[0.0, steps.cumsum()]), times)
