"""Bring several fits' forecasts to the same subjects, outcomes and clusters."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parasurv.data.columns import open_frame
from parasurv.data.levels import cluster_codes
from parasurv.data.surv import Surv
from parasurv.formula.chunk import Chunk, columns_in, required_columns
from parasurv.formula.encoder import Formula
from parasurv.prediction.trial import Trial
from parasurv.runtime.errors import InputError, warn
from parasurv.runtime.types import Array


class Forecast(NamedTuple):
    """A trial, with its subjects' -log(1 - F) in a row for each time."""

    trial: Trial
    hazards: Array


@dataclass(frozen=True, eq=False)
class Panel:
    """The subjects that every fit can predict, with each fit's table of `hazards` for them."""

    surv: Surv
    weights: Array
    clusters: Array | None
    hazards: dict[Hashable, Array]

    @classmethod
    def of(cls, forecasts: Mapping[Hashable, Forecast], rows: object) -> "Panel":
        """Match the forecasts that were made for the same `rows`."""
        trials = {name: forecast.trial for name, forecast in forecasts.items()}
        counts = np.bincount(np.concatenate([trial.places for trial in trials.values()]))
        places = np.flatnonzero(counts == len(trials))
        if not len(places):
            raise InputError(
                "No subject can be scored by every fit. Fill in the missing values, or validate "
                "the fits one by one."
            )
        picks = {name: _find(places, trial.places) for name, trial in trials.items()}
        outcomes = {
            name: (t.surv[picks[name]], t.weights[picks[name]]) for name, t in trials.items()
        }
        surv, weights = _shared_outcomes(outcomes)
        if lost := np.count_nonzero(counts) - len(places):
            warn(
                f"All fits are scored on the {len(places):,} subjects that each of them can "
                f"predict. That leaves out {lost:,} that only some can."
            )
        hazards = {name: one.hazards[:, picks[name]] for name, one in forecasts.items()}
        return cls(surv, weights, _shared_clusters(trials, rows, places), hazards)

    @property
    def n_units(self) -> float:
        """The number of clusters, or else of subjects, where a weight of 2 is two of them."""
        return self.weights.sum() if self.clusters is None else self.clusters.max() + 1

    def standard_error(self, influence: Array) -> float:
        """Give the error of an estimate from its derivatives by the logs of the weights."""
        if self.n_units <= 1 + 1e-9:
            return np.nan
        if self.clusters is None:
            squares = influence**2 / self.weights
        else:
            squares = np.bincount(self.clusters, influence) ** 2
        return np.sqrt(squares.sum() * self.n_units / (self.n_units - 1))


def _find(wanted: Array, places: Array) -> Array:
    """Give the position of each wanted place among distinct `places`."""
    positions = np.empty(places.max() + 1, np.int64)
    positions[places] = np.arange(len(places))
    return positions[wanted]


def _shared_outcomes(outcomes: Mapping[Hashable, tuple[Surv, Array]]) -> tuple[Surv, Array]:
    (first, (surv, weights)), *others = outcomes.items()
    for name, (other, other_weights) in others:
        agrees = {
            "times": surv._width == other._width and np.allclose(surv.stop, other.stop, 1e-9, 0),
            "events": np.array_equal(surv.event, other.event),
            "competing events": np.array_equal(surv._competing, other._competing),
        }
        if differing := [part for part, is_same in agrees.items() if not is_same]:
            raise InputError(
                f"The outcomes of {first!r} and {name!r} differ in their {differing[0]}, so their "
                "scores cannot be compared. Give the fits the same Surv(...), id and cause, or "
                "validate them one by one."
            )
        if not np.array_equal(weights, other_weights):
            raise InputError(
                f"{first!r} and {name!r} weigh the rows of data differently. Fit them with the "
                "same weights, or drop the weights' columns from data to score without any."
            )
    return surv, weights


def _shared_clusters(trials: Mapping[Hashable, Trial], rows: object, places: Array) -> Array | None:
    """Give the clusters of the fits that have some. They belong to the rows, so they serve all."""
    found = {name: _clusters(trial, rows, places) for name, trial in trials.items()}
    named = [(name, codes) for name, codes in found.items() if codes is not None]
    if not named:
        return None
    (first, clusters), *others = named
    for name, codes in others:
        if not np.array_equal(clusters, codes):
            raise InputError(
                f"{first!r} and {name!r} have different clusters. Give them the same cluster(), or "
                "drop from data the column that the errors should not go by."
            )
    return clusters


def _clusters(trial: Trial, rows: object, places: Array) -> Array | None:
    """Number the clusters of the rows at some places as they first appear, if the rows say."""
    formula = trial.spec.schema.encoder
    if not (trial.spec.schema.has_clusters and isinstance(formula, Formula)):
        return None
    term = None if formula.response is None else formula.response.clusters
    if term is None:
        warn(
            "A fit from an older file does not say what its cluster() reads, so it cannot make "
            "the errors allow for clusters. Fit it again."
        )
        return None
    frame = open_frame(rows)
    if not all(name in frame for name in columns_in([term.code], formula.variables)):
        return None
    required = required_columns([term.code], formula.variables)
    chunk = Chunk(frame, formula.variables, [], required, [], places)
    labels = chunk.series(formula.evaluator, term.code, term.name)
    if missing := len(places) - labels.count():
        raise InputError(
            f"cluster({term.name}) is missing for {missing:,} of the subjects to score. Fill it "
            "in, or drop those rows."
        )
    return cluster_codes(labels)
