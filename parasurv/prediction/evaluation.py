"""Score a model's predictions on new rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.causes import Label
from parasurv.data.columns import aligned, comes_from, open_frame
from parasurv.data.dataset import NewRows
from parasurv.data.periods import at_ends_of_periods
from parasurv.data.surv import Surv, as_surv
from parasurv.data.times import as_times
from parasurv.formula.encoder import Formula
from parasurv.formula.reading import read_formula
from parasurv.metrics._brier import time_average
from parasurv.metrics._concordance import ROUNDING, Pairs, uno_pairs
from parasurv.metrics._weighing import Weighing, Weighted
from parasurv.nonparametric import curves
from parasurv.nonparametric.counts import count_curves
from parasurv.runtime.errors import InputError, UnsupportedError, check_count, warn
from parasurv.runtime.types import Array

_TIMES = 50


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
        order = aligned(
            places, rows.index, "The outcomes", surv._index is not None and rows.has_labels
        )
        return surv[order.to_numpy()], np.ones(len(order)), np.arange(len(order))
    if not isinstance(formula, Formula) or rows.frame is None:
        raise InputError("A model of arrays needs data=(endog, exog): the outcomes and the rows.")
    if formula.response is None:  # Format version 1 kept only the text.
        text, frame = f"{spec.schema.response} ~ 1", open_frame(rows.frame)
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
        if cause is None:
            surv._require_one_cause()
        if not (surv := surv if cause is None else surv._focused(cause)).event.any():
            raise InputError("The new rows have no events, so there is nothing to score.")
        return cls(spec, surv, weights[is_scored], kept, rows.take(kept).strata)

    def _training(self, ends: Array | None) -> Weighted:
        """Give the rows from which the censoring curve comes."""
        if self.spec.has_rows:
            data = self.spec.rows("The censoring curve")
            data = data.take(rows := np.flatnonzero(data.weights))
            if data.surv.start is None or not data.surv.start.any():
                _check_scorable(data.surv)
                return data.surv if ends is None else data.surv._with_event(
                    ends[rows]
                ), data.weights
        why = "have delayed entry" if self.spec.has_rows else "are not at hand"
        warn(f"The training rows {why}, so the censoring weights come from the new rows.")
        return self.surv, self.weights

    def _default_times(self, train: Surv) -> Array:
        first, last = np.quantile(self.surv.stop[self.surv.event == 1], [0.1, 0.9])
        end = min(self.surv.stop.max(), train.stop.max(), self.spec.sample.last_time)
        last = min(last, self.surv.stop[self.surv.stop < end].max(initial=0.0))
        times = at_ends_of_periods(
            self.surv, np.unique(np.linspace(min(first, last), last, _TIMES))
        )
        return times[times <= end]

    def scores(
        self,
        times: object,
        risk: Array | None,
        hazards: Callable[[Array], Array],
        ends: Array | None = None,
    ) -> pd.Series:
        """Score the rows' `risk`, by default that at the last time, and their -log(1 - F).

        `ends` marks the training rows that failed from any cause, where the model knows only one.
        """
        train, rows = self._training(ends), (self.surv, self.weights)
        grid = (
            self._default_times(train[0]) if times is None else np.unique(as_times(times, "times"))
        )
        table, weighing = hazards(grid)[:, self.kept], Weighing.of(rows, train, grid)
        risk = table[-1] if risk is None else risk[self.kept]
        errors, areas = weighing.brier(np.exp(-table)), weighing.auc(table)
        if np.isnan(areas).all():
            raise InputError(
                "At these times no row has failed yet, or none is left. Use times between "
                f"{self.surv.stop[self.surv.event == 1].min():g} and {self.surv.stop.max():g}."
            )
        agreeing, total = np.sum(
            [own.weigh(risk, ROUNDING) for own in uno_pairs(rows, train, None)], 0
        )
        scores = {
            "concordance": Pairs(self.surv, self.weights, self.strata, self.weights).of_predictor(
                risk
            ),
            "concordance_ipcw": agreeing / total if total else np.nan,
            "integrated_brier_score": time_average(errors, grid) if len(grid) > 1 else errors[0],
            "auc": np.nanmean(areas),
        }
        return pd.Series(scores, name="score")

    def calibration(self, predicted: Array, time: float, bins: int, z: float) -> pd.DataFrame:
        """Group the rows by predicted risk, and estimate each group's risk without a model."""
        predicted, surv = predicted[self.kept], self.surv
        if time > surv.stop.max():
            raise InputError(f"time is past the last observed one, {surv.stop.max():g}.")
        edges = np.quantile(predicted, np.linspace(0, 1, check_count("bins", bins) + 1)[1:-1])
        groups = np.unique(np.searchsorted(edges, predicted), return_inverse=True)[1]
        found, causes = [], surv.event + 2 * surv._competing
        for counts in count_curves(None, surv.stop, causes, self.weights, groups, 2):
            place = np.searchsorted(counts.times, counts.snapped(np.array(time)), "right")
            risk, se = (
                np.r_[0.0, own(counts)[0]][[place]]
                for own in (curves.incidence, curves.incidence_errors)
            )
            is_lost = (
                counts.times[-1] < time and counts.censored[-1] > 0
            )  # Nobody was followed so far.
            found.append(
                np.concatenate([risk, *curves.log_log_band(risk, se, z)])
                + (np.nan if is_lost else 0.0)
            )
        table = pd.DataFrame(found, columns=["observed", "lower", "upper"])
        sums = np.bincount(groups, self.weights * predicted)
        return table.assign(predicted=sums / np.bincount(groups, self.weights))
