"""Fit every fold along every path, and choose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.family import Model
from parasurv.core.rows import Split
from parasurv.data.folds import RowsMoved
from parasurv.fitting.folds import count_folds
from parasurv.fitting.path import Path
from parasurv.fitting.penalised import Penalised
from parasurv.fitting.weighting import Options
from parasurv.models.scoring import Scoring, mean_and_error
from parasurv.results.crossval import CVResults, Tuning
from parasurv.results.penalised import RegularizedResults
from parasurv.runtime.errors import InputError, warn
from parasurv.runtime.jobs import run_all
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class _Fold:
    """A fold's scores along all grids, NaN where no optimum was reached, and why not."""

    scores: Array
    weight: float
    trouble: str


@dataclass
class _FoldJob:
    """What every fold needs. Setting `cancelled` stops the folds that run on threads."""

    scoring: Scoring
    grids: list[tuple[Options, Array]]
    cancelled: bool = False

    @serial_blas()
    def run(self, number: int, split: Split) -> _Fold:
        """Fit and score one fold, and name it in any error."""
        try:
            return self._score(number, split)
        except InputError as error:
            raise type(error)(f"Fold {number} cannot be fitted or scored. {error}") from error

    def _score(self, number: int, split: Split) -> _Fold:
        spec = self.scoring.spec
        train, test = split.apply(spec.require_data("fit_cv"))
        trained = spec.on_rows(train)
        score, weight = self.scoring.on(trained, test)
        parts = []
        trouble = ""
        for options, alphas in self.grids:
            order = np.argsort(-alphas, kind="stable")
            scores = np.full(len(alphas), np.nan)
            ordered = alphas[order]
            penalised = Penalised(trained, options)
            trace = penalised.trace(ordered, is_cancelled=lambda: self.cancelled)
            end = trace.first + len(trace.x)
            if end < len(ordered):
                trouble = f"Fold {number} stopped at alpha = {ordered[end]:.4g}. {trace.trouble}"
            elif trace.first:
                early = ordered[trace.first - 1]
                trouble = f"Fold {number} began after alpha = {early:.4g}. {trace.early}"
            if len(trace.x) and not self.cancelled:
                scores[order[trace.first : end]] = score(trace, ordered[trace.first : end], options)
            parts.append(scores)
        return _Fold(np.concatenate(parts), weight, trouble)


def _run_folds(
    job: _FoldJob, splits: Sequence[Split], n_jobs: int | None, progress: bool | None
) -> list[_Fold]:
    attempt = replace(job)  # Cancelling this attempt must not cancel the next.
    try:
        return run_all(attempt.run, splits, n_jobs, progress, "Cross-validation", "fold")
    except RowsMoved:  # All folds start again, since those of two dealings overlap.
        attempt.cancelled = True
        return _run_folds(job, [split.fallback or split for split in splits], n_jobs, progress)
    finally:
        attempt.cancelled = True


def cross_validate(
    model: Model,
    paths: list[Path],
    scoring: Scoring,
    splits: Sequence[Split],
    *,
    repeats: int,
    rule: str,
    n_jobs: int | None,
    progress: bool | None,
) -> CVResults:
    """Score the alphas of the whole data's `paths` in every split, and choose one."""
    job = _FoldJob(scoring, [(path.options, path.alphas) for path in paths if path.options])
    folds = _run_folds(job, splits, n_jobs, progress)
    n_folds, repeats = count_folds(splits, repeats)
    table = _score_table(paths, folds, n_folds)

    trouble = next((fold.trouble for fold in folds if fold.trouble), "Some scores are not finite.")
    lost = np.count_nonzero(~np.isfinite(table["mean"].to_numpy()))
    if lost == len(table):
        raise InputError(f"No alpha has a score in every fold. {trouble}")
    notes = [path.stop_reason for path in paths if path.stop_reason][:1]
    if n_folds * repeats != len(splits):
        notes.append(
            f"The {len(splits):,} splits overlap, so the standard error counts them as "
            f"{n_folds:,} independent folds."
        )
    if lost:
        note = f"{lost} alphas are left out, since not every fold has a score there. {trouble}"
        notes.append(note)
        warn(note)

    chosen = _choose(table, scoring.sign, rule)
    path, k = [(path, k) for path in paths for k in range(len(path))][chosen]
    best = path[k]
    for defect in best.estimate.defects:
        warn(defect)
    tuning = Tuning(chosen, scoring.name, scoring.sign, rule, n_folds, repeats, notes)
    return CVResults(RegularizedResults(best, model), table, tuning)


def _score_table(paths: list[Path], folds: list[_Fold], n_folds: int) -> pd.DataFrame:
    scores = np.array([fold.scores for fold in folds])
    mean, error = mean_and_error(scores, np.array([fold.weight for fold in folds]), n_folds)
    return pd.DataFrame(
        {
            "L1_wt": np.concatenate([[path.L1_wt] * len(path) for path in paths]),
            "alpha": np.concatenate([path.alphas for path in paths]),
            "df": np.concatenate([path.df for path in paths]),
            "mean": mean,
            "se": error,
            "folds": np.count_nonzero(~np.isnan(scores), axis=0),
        }
    )


def _choose(table: pd.DataFrame, sign: float, rule: str) -> int:
    shares, alphas, mean, se = (table[name].to_numpy() for name in ("L1_wt", "alpha", "mean", "se"))
    merit = np.where(np.isfinite(mean), sign * mean, np.nan)
    best = np.where(merit == np.nanmax(merit), alphas, -1).argmax()  # Ties go to the stronger one.
    if rule == "min":
        return int(best)
    near = merit >= merit[best] - np.nan_to_num(se[best])
    return int(np.where(near & (shares == shares[best]), alphas, -1).argmax())
