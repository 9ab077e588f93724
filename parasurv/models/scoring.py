"""Score a fold's fits on its held-out rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from parasurv.core.estimate import AT_ORIGIN, Estimate
from parasurv.core.family import Specification
from parasurv.core.rows import Rows
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.data.encoder import Columns
from parasurv.data.event_times import event_quantiles
from parasurv.data.periods import at_ends_of_periods
from parasurv.data.subjects import landmark
from parasurv.fitting.penalised import Fit, Trace
from parasurv.fitting.selection import Selection
from parasurv.fitting.weighting import Options
from parasurv.formula.encoder import rows_of
from parasurv.metrics._brier import time_average
from parasurv.metrics._concordance import Pairs
from parasurv.metrics._response import right_censored
from parasurv.metrics._weighing import Weighing
from parasurv.prediction.hazard import Hazard
from parasurv.results.penalised import RegularizedResults
from parasurv.runtime.errors import InputError, check_choice
from parasurv.runtime.types import Array

Scorer = Callable[[Trace, Array, Options], Array]
"""Takes the fits along a path, their alphas and their options, and scores each."""


def _weight(data: SurvivalData) -> float:
    return data.total_weight


def _from_origin(data: SurvivalData) -> SurvivalData:
    """Give each subject's first row, with its outcome, if all are followed from time 0."""
    data = data.uncut.counted()
    if (subjects := data.subjects) is None or subjects.start[subjects.firsts].any():
        return data
    rows, surv = landmark(data.surv, subjects, AT_ORIGIN)
    return replace(data.take(rows), surv=surv, subjects=None)


def _score_times(data: SurvivalData, scoring: str) -> Array:
    right_censored(data.surv, "The response", f"scoring={scoring!r}", "several")
    first, last = event_quantiles(data, np.array([0.1, 0.9]))
    if not last > first:
        raise InputError(f"scoring={scoring!r} needs event times that differ. Use 'deviance'.")
    return at_ends_of_periods(
        data.surv, np.linspace(first, last, 100 if scoring == "brier" else 10)
    )


class Scoring:
    """One way to score, set up from the whole data. `sign` is 1 if higher is better, else -1."""

    def __init__(self, spec: Specification, scoring: Any) -> None:
        self.spec = spec
        self.function = scoring if callable(scoring) else None
        if self.function is None:
            check_choice("scoring", scoring, ("deviance", "concordance", "brier", "auc"))
            self.name = scoring
            self.sign = 1.0 if scoring in ("concordance", "auc") else -1.0
        else:
            self.name = getattr(scoring, "__name__", "score")
            self.sign = 1.0
        if scoring != "deviance":
            spec.rows(f"scoring={self.name!r}")  # Only the deviance adds up over partitions.
        if scoring in ("brier", "auc"):
            self.times = _score_times(_from_origin(spec.rows("scoring")), scoring)

    def on(self, trained: Specification, test: Rows) -> tuple[Scorer, float]:
        """Give a fold's scorer, and the fold's weight in the mean score."""
        weight = sum(test.map(_weight))
        if not weight > 0:
            raise InputError("Its held-out rows have no weight. Use fewer folds.")
        if self.function is None and self.name == "deviance":
            loss = self.spec.family.held_out_loss(self.spec, trained, test)
            return lambda trace, alphas, options: 2 * loss(trace.x, trace.values) / weight, weight
        assert isinstance(test, SurvivalData)
        if self.function is not None:
            return self._custom(trained, test, self.function), 1.0
        if self.name == "concordance":
            return self._concordance(trained, test), 1.0
        return self._timed(trained, test), 1.0

    def _concordance(self, trained: Specification, test: SurvivalData) -> Scorer:
        pairs, rows = Pairs.of(test), NewRows.of(test)
        if np.isnan(pairs.concordance(np.zeros(len(test)))):
            raise InputError(
                "Its held-out rows have no events, or no comparable pair, so they have no "
                "concordance. Use fewer folds, or scoring='deviance'."
            )

        def score(trace: Trace, alphas: Array, options: Options) -> Array:
            params = trained.problem.to_user(trace.x)
            if trained.schema.timing == "events":
                found = (Estimate(trained, p).timed_concordance(test) for p in params)
                return np.array([pair[0] if pair else np.nan for pair in found])
            if rows.ancillary is not None:
                return np.array(
                    [pairs.of_predictor(Estimate(trained, p).risk(rows)) for p in params]
                )
            size = max(1, 1_000_000 // len(test))  # Bounds the table of risks.
            risks = (
                trained.layout.linear(params[lo : lo + size], rows.exog, rows.offset, rows.strata)
                for lo in range(0, len(params), size)
            )
            return np.concatenate(
                [pairs.of_predictors(trained.family.risk_sign * r) for r in risks]
            )

        return score

    def _timed(self, trained: Specification, test: SurvivalData) -> Scorer:
        # The censoring curve is a weight, not a fit, so all folds share the whole data's.
        whole, test = map(_from_origin, (self.spec.rows("scoring"), test))
        parts = (test.surv, test.weights), (whole.surv, whole.weights)
        weighing = Weighing.of(*parts, self.times, is_part=True)
        rows = rows_of(trained.schema, test, with_frame=False)
        if self.name == "auc" and np.isnan(weighing.auc(np.zeros((1, len(test))))).all():
            raise InputError(
                "Its held-out rows have no events, or no survivors, so they have no AUC. Use fewer "
                "folds, or scoring='deviance'."
            )

        def score(params: Array) -> float:
            lifetimes = Hazard(Estimate(trained, params), rows, AT_ORIGIN).lifetimes
            hazards = lifetimes.cumhazard(self.times[:, None])
            if self.name == "auc":
                return float(np.nanmean(weighing.auc(hazards)))
            return time_average(weighing.brier(np.exp(-hazards)), self.times)

        return lambda trace, *_: np.array(
            [score(params) for params in trained.problem.to_user(trace.x)]
        )

    def _custom(
        self, trained: Specification, test: SurvivalData, function: Callable[..., Any]
    ) -> Scorer:
        encoder, test = trained.schema.encoder, test.uncut
        is_bare = isinstance(encoder, Columns) and not encoder.by_name
        exog = test.exog if is_bare else test.source.iloc[test.positions]

        def score(fit: Fit, alpha: float, options: Options) -> float:
            result = RegularizedResults(Selection.of(trained, fit, alpha, options))
            value = function(result, test.surv, exog)
            if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
                raise InputError(
                    f"scoring={self.name!r} must return one number, but returned a "
                    f"{type(value).__name__}."
                )
            return float(value)

        def score_all(trace: Trace, alphas: Array, options: Options) -> Array:
            fits = (Fit(*point, "") for point in zip(trace.x, trace.values, trace.kkt))
            return np.array(
                [score(fit, alpha, options) for fit, alpha in zip(fits, alphas.tolist())]
            )

        return score_all


def mean_and_error(scores: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Average over splits. Repeats reuse the rows, so only `count` folds are independent."""
    shares = weights / weights.sum()
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = shares @ scores
        variance = shares @ (scores - mean) ** 2 * len(scores) / np.float64(len(scores) - 1)
        return mean, np.sqrt(variance / count)
