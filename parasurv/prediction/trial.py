"""Read the outcomes against which predictions for new rows are held."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.causes import Label
from parasurv.data.columns import aligned, comes_from, open_frame
from parasurv.data.continuing import seem_to_continue
from parasurv.data.dataset import NewRows
from parasurv.data.subjects import Subjects, landmark
from parasurv.data.surv import Surv, as_surv
from parasurv.formula.encoder import Formula
from parasurv.formula.reading import read_formula
from parasurv.prediction.history import read_ids
from parasurv.prediction.query import read_given
from parasurv.prediction.request import Request
from parasurv.runtime.errors import InputError, UnsupportedError, warn
from parasurv.runtime.types import Array


def split_outcomes(data: object) -> tuple[object, object]:
    """Part a pair of outcomes and covariates. A frame holds both, and gives None for the first."""
    if isinstance(data, tuple) and len(data) == 2:
        return data[0], data[1]
    if comes_from(data, "dask"):
        raise UnsupportedError("Scores need the rows in memory. Use data.compute(), or a sample.")
    return None, data


def _read_outcomes(spec: Specification, given: object, rows: NewRows) -> tuple[Surv, Array, Array]:
    """Give the known outcomes, their weights, and their positions among the rows."""
    formula = spec.schema.encoder
    if given is not None:
        surv = as_surv(given, "The outcomes", "either")
        places = pd.Series(range(len(surv)), surv._index)
        by_label = surv._index is not None and rows.has_labels
        order = aligned(places, rows.index, "The outcomes", by_label)
        return surv[order.to_numpy()], np.ones(len(order)), np.arange(len(order))
    if not isinstance(formula, Formula) or rows.frame is None:
        raise InputError("A model of arrays needs data=(endog, exog): the outcomes and the rows.")
    if formula.response is None:  # Format version 1 kept only the text.
        text = f"{spec.schema.response} ~ 1"
        frame = open_frame(rows.frame)
        data, _ = read_formula(text, frame, None, None, "drop", False, {}, baseline=False)
        return data.surv, data.weights, data.positions
    if formula.response.surv_type == "interval2":
        raise UnsupportedError(
            "A score at given times cannot be used with interval censoring. Use "
            "metrics.concordance, or pass right-censored outcomes as data=(surv, rows)."
        )
    return formula.response.read(rows.frame, formula.variables, formula.evaluator)


def _subjects(
    spec: Specification, id: object, rows: NewRows, positions: Array, surv: Surv, weights: Array
) -> Subjects | None:
    """Find the subjects of the rows that have outcomes: by `id`, or by the fit's own column."""
    if id is None and rows.frame is not None and spec.schema.id in rows.frame:
        id = spec.schema.id
    if id is None:
        if seem_to_continue(surv, weights):
            warn(
                "The rows to score seem to continue one another, but each is taken for a subject "
                "that is censored at its stop. Name the subjects with id=."
            )
        return None
    ids = read_ids(id, rows).iloc[positions]
    (subjects := Subjects.of(ids, surv.start, surv.stop)).check(
        weights, ids.index, surv.start is not None
    )
    return subjects


def _check_from_origin(surv: Surv, subjects: Subjects | None) -> None:
    entries = surv.start if subjects is None else subjects.start[subjects.firsts]
    if entries is not None and entries.any():
        raise UnsupportedError(
            "Scores from time 0 cannot use start-stop rows or delayed entry: they compare one "
            "forecast with each subject's fate. Pass given=, the time of the forecast, to score "
            "those at risk then. For subjects that have several rows, fit with id=."
        )


@dataclass(frozen=True, eq=False)
class Trial:
    """The subjects at risk at the times `given`, with their outcomes as counted from there.

    `places` has the position, among the rows that were passed, of each subject's row in force.
    """

    request: Request
    spec: Specification
    surv: Surv
    weights: Array
    strata: Array | None
    given: Array
    places: Array

    @classmethod
    def of(
        cls,
        request: Request,
        place: int,
        outcomes: object,
        given: object,
        id: object,
        cause: Label | None,
    ) -> "Trial":
        """Read the outcomes for the hazard at one `place`, with any `cause` in focus."""
        spec, rows = request.hazards[place].estimate.spec, request.hazards[place].rows
        surv, weights, positions = _read_outcomes(spec, outcomes, rows)
        surv._require_exact("A score at given times", "Use metrics.concordance.")
        read = np.flatnonzero(~np.isnan(surv.event))
        surv, weights, positions = surv[read], weights[read], positions[read]
        if given is None and not (id is not None or spec.schema.id):
            _check_from_origin(surv, None)
        subjects = _subjects(spec, id, rows, positions, surv, weights)
        if given is None:
            _check_from_origin(surv, subjects)
        else:
            spec.require("given")
        times = read_given(given, rows, None, spec.has_unknown_unit)
        at = times[positions] if times.ndim else times
        if at.ndim and subjects is not None and (faulty := subjects.changes(at)).any():
            raise InputError(
                f"given differs between the rows of {subjects.named(faulty)}. It is one time for "
                "each subject, that of its forecast."
            )
        in_force, surv = landmark(surv, subjects, at)
        is_known = request.known[positions[in_force]]
        lost = len(rows.index) - len(positions) + np.count_nonzero(np.isnan(at))
        if lost := lost + np.count_nonzero(~is_known):
            warn(f"The scores leave out {lost:,} rows with missing values.")
        scored = np.flatnonzero(is_known & (weights[in_force] > 0))
        surv = _in_focus(spec, surv[scored], cause, is_read=outcomes is None)
        places = positions[in_force[scored]]
        hazards = [replace(hazard, given=times).at(places) for hazard in request.hazards]
        request = replace(request, hazards=hazards, is_conditional=given is not None)
        first, weights = hazards[place], weights[in_force[scored]]
        return cls(request, spec, surv, weights, first.rows.strata, first.given, places)

    @cached_property
    def risk(self) -> Array | None:
        """A score that orders the subjects of one hazard at all times, if there is one."""
        (first, *others), is_alike = self.request.hazards, not np.ptp(self.given)
        if others or first.rows.timed or not is_alike:
            return None
        return first.estimate.risk(first.rows)


def _in_focus(spec: Specification, surv: Surv, cause: Label | None, is_read: bool) -> Surv:
    """Make the model's own event the outcome. It `is_read` if the formula found it."""
    response = getattr(spec.schema.encoder, "response", None)
    if not len(surv):
        raise InputError("No complete row is at risk at the time of the forecast. Check given.")
    if cause is None and is_read and response and response.cause is not None:
        surv = surv._with_event(surv._focused(response.cause).event)
    elif cause is None:
        surv._require_one_cause()
    if not (surv := surv if cause is None else surv._focused(cause)).event.any():
        raise InputError("The new rows have no events, so there is nothing to score.")
    return surv
