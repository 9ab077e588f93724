"""Read the outcomes against which predictions for new rows are held."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.causes import Label
from parasurv.data.columns import aligned, comes_from, open_frame
from parasurv.data.dataset import NewRows
from parasurv.data.surv import Surv, as_surv
from parasurv.formula.encoder import Formula
from parasurv.formula.reading import read_formula
from parasurv.runtime.errors import InputError, UnsupportedError, warn
from parasurv.runtime.types import Array


def split_outcomes(data: object) -> tuple[object, object]:
    """Part a pair of outcomes and covariates. A frame holds both, and gives None for the first."""
    if isinstance(data, tuple) and len(data) == 2:
        return data[0], data[1]
    if comes_from(data, "dask"):
        raise UnsupportedError("Scores need the rows in memory. Use data.compute(), or a sample.")
    return None, data


def _check_scorable(surv: Surv) -> None:
    surv._require_exact("A score at given times", "Use metrics.concordance.")
    if surv.start is not None and np.nanmax(surv.start, initial=0.0) > 0:
        raise UnsupportedError(
            "Scores at given times cannot use start-stop rows or delayed entry: they compare one "
            "forecast from time 0 with each subject's fate. Pass one row for each subject, with "
            "the start 0, its first covariates and its last stop; or use metrics.concordance."
        )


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


@dataclass(frozen=True, eq=False)
class Trial:
    """New rows' outcomes. `kept` marks, among all the rows, those that can be scored."""

    spec: Specification
    surv: Surv
    weights: Array
    kept: Array
    strata: Array | None

    @classmethod
    def of(
        cls, spec: Specification, given: object, rows: NewRows, known: Array, cause: Label | None
    ) -> "Trial":
        """Read the outcomes of the rows with `known` predictions, with any `cause` in focus."""
        surv, weights, positions = _read_outcomes(spec, given, rows)
        _check_scorable(surv)
        is_scored = known[positions] & ~np.isnan(surv.event) & (weights > 0)
        kept = np.isin(np.arange(len(known)), positions[is_scored])
        if lost := len(known) - np.count_nonzero(known[positions] & ~np.isnan(surv.event)):
            warn(f"The scores leave out {lost:,} rows with missing values.")
        surv = surv[np.flatnonzero(is_scored)]
        response = getattr(spec.schema.encoder, "response", None)
        if cause is None and given is None and response and response.cause is not None:
            surv = surv._with_event(surv._focused(response.cause).event)
        elif cause is None:
            surv._require_one_cause()
        if not (surv := surv if cause is None else surv._focused(cause)).event.any():
            raise InputError("The new rows have no events, so there is nothing to score.")
        return cls(spec, surv, weights[is_scored], kept, rows.take(kept).strata)
