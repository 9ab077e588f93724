"""Score the forecasts of one or several fits, with errors."""

from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.dataset import Inputs
from parasurv.data.encoder import Columns
from parasurv.prediction.panel import Forecast, Panel
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request
from parasurv.prediction.trial import Trial, split_outcomes
from parasurv.prediction.validation import check_followed, score_table
from parasurv.results.base import Results, estimate_of
from parasurv.results.causes import CauseResults
from parasurv.runtime.errors import InputError, UnsupportedError, concerning
from parasurv.runtime.types import Array


def validate(
    fits: object, data: Any, times: Any, *, given: Any = None, cause: Any = None
) -> pd.DataFrame:
    """Score forecasts at some times, with 95% intervals and paired differences between fits.

    It follows ``Score`` of R's riskRegression. The censoring weights come from the Kaplan-Meier
    curve of `data`, and the errors allow for that. The fits are taken as fixed, so `data` should
    be rows that they have not seen.

    Parameters
    ----------
    fits : result or dict
        One fit, or several by name. The results of `fit_cv` and `compare` stand for their best.
        All must have the same outcome, and are scored on the subjects that each can predict.
    data : DataFrame or dict
        The rows, with the formula's outcome. Models of arrays take ``(endog, exog)``. Where the
        rows have the columns of a fit's id, weights or ``cluster()``, those are used. A weight of
        2 is a repeated subject.
    times : float or array_like
        The times at which the predicted risks are scored, within the follow-up of `data`.
    given : float, str or array_like, optional
        The time of the forecast, or each subject's. Those at risk then are scored, with the
        covariates then in force, and `times` count from there. Without it, all subjects must be
        followed from time 0.
    cause : label, optional
        The cause to score, for `CompetingRisks`. `FineGray` has its own.

    Returns
    -------
    DataFrame
        It is indexed by ``score``, ``time`` and ``fit``. The scores are the ``"auc"``, the
        ``"brier"`` score, and the ``"ipa"``, which is the share by which the Brier score is below
        that of a forecast without covariates. The columns are ``estimate``, ``se``, ``ci_lower``
        and ``ci_upper``; and against the first fit ``difference``, ``difference_se`` and
        ``pvalue``, which are NaN for that fit itself.
    """
    if isinstance(fits, Mapping):
        named = {name: _predictor(fit) for name, fit in fits.items()}
    else:
        lone = _predictor(fits)
        named = {type(lone.model).__name__: lone}
    if not named:
        raise InputError("fits is empty. Give a fit, or a dict of them by name.")
    if times is None:
        raise InputError("times is needed: the times at which the predicted risks are scored.")
    grid = np.unique(Query.of("cdf", times, None).points)
    forecasts: dict[Hashable, Forecast] = {}
    for name, fit in named.items():
        with concerning(f"Fit {name!r}") if len(named) > 1 else nullcontext():
            trial = _trial(fit, data, given, cause)
            trial.spec.check_unit(times, "times")
            check_followed(trial, grid)
            forecasts[name] = Forecast(trial, _hazards(fit, trial, grid, cause))
    return score_table(Panel.of(forecasts, split_outcomes(data)[1]), grid)


def _predictor(given: object) -> Results | CauseResults:
    fit = getattr(given, "best", given)
    if not isinstance(fit, Results | CauseResults):
        raise InputError(
            "validate takes a regression fit that predicts, or a dict of them by name, not a "
            f"{type(given).__name__}. Call fit() on a model, or pick one fit of a path, as with "
            "path.select('bic')."
        )
    parts = [fit[cause] for cause in fit] if isinstance(fit, CauseResults) else [fit]
    for schema in (estimate_of(part).spec.schema for part in parts):
        if isinstance(schema.encoder, Columns) and (schema.encoder.has_offset or schema.strata):
            raise UnsupportedError(
                "validate cannot give a model of arrays the offset or the strata of new rows. Fit "
                "it with from_formula, which finds them among the columns."
            )
    return fit


def _trial(fit: Results | CauseResults, data: object, given: object, cause: object) -> Trial:
    if isinstance(fit, CauseResults):
        return fit._trial(data, cause, given, {})
    outcomes, exog = split_outcomes(data)
    request = Request.of(estimate_of(fit), Inputs.of(exog, {}), None)
    own = request.spec.family.options.get("cause")
    if cause is not None and own is None:
        raise InputError(
            "This fit is of one event, and does not predict the incidence of a cause among "
            "others. Leave out cause=, or use CompetingRisks or FineGray."
        )
    trial = Trial.of(request, 0, outcomes, given, None, own)
    if cause is not None and (trial.surv._focused(cause).event != trial.surv.event).any():
        raise InputError(f"This fit is of the cause {own!r}, not {cause!r}. Fit it for that one.")
    return trial


def _hazards(fit: Results | CauseResults, trial: Trial, times: Array, cause: object) -> Array:
    """Give -log(1 - F), which keeps the subjects apart where their risks F round to 1."""
    if isinstance(fit, CauseResults):
        chances = trial.request.answer(fit._read("cif", times, cause), average=False)
        hazards = -np.log1p(-np.minimum(chances, 1 - 1e-16))
    else:
        hazards = trial.request.answer(Query.of("cumhazard", times, None), average=False)
    if (is_unknown := np.isnan(hazards)).any():
        raise InputError(
            f"The fit predicts no risk at time {times[is_unknown.any(axis=1)][0]:g} for some "
            "subjects. Find them with predict, and drop them or use earlier times."
        )
    return hazards
