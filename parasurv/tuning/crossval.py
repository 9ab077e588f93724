"""Fit every fold along every path, and choose."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from parasurv.results.path import PathResults
from parasurv.runtime.errors import InputError, check_choice, warn
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array
from parasurv.tuning.folds import make_splits
from parasurv.tuning.results import CVResults
from parasurv.tuning.scoring import Scoring, mean_and_error


@dataclass
class _Job:
    """What every fold needs. Setting `cancelled` stops the folds that run on threads."""

    scoring: Scoring
    grids: list[tuple[Any, Array]]
    cancelled: bool = False

    @serial_blas()
    def run(self, number: int, split: Any) -> tuple[Array, float, str]:
        """Give the scores (NaN where no optimum was reached), the weight and any trouble."""
        model, parts, trouble = self.scoring.model, [], ""
        try:
            train, test = split.apply(model._data)
            trained = model._on_rows(train)
            score, weight = self.scoring.on(trained, test)
            for options, alphas in self.grids:
                order = np.argsort(-alphas, kind="stable")
                parts.append(np.full(len(alphas), np.nan))
                for k, fit in zip(order, trained._penalised(options).fits(alphas[order])):
                    if fit.trouble or self.cancelled:
                        trouble = f"Fold {number} stopped at alpha = {alphas[k]:.4g}. {fit.trouble}"
                        break
                    parts[-1][k] = score(fit, float(alphas[k]), options)
        except InputError as error:
            raise type(error)(f"Fold {number} cannot be fitted or scored. {error}") from error
        return np.concatenate(parts), weight, trouble


def _run_folds(
    job: _Job, splits: list[Any], n_jobs: int | None, progress: bool | None
) -> list[Any]:
    from joblib import Parallel, delayed
    from tqdm import tqdm

    tasks = (delayed(job.run)(number, split) for number, split in enumerate(splits, 1))
    style = {"disable": progress is False, "delay": 0 if progress else 3, "leave": bool(progress)}
    try:
        answers = Parallel(n_jobs, prefer="threads", return_as="generator")(tasks)
        return list(tqdm(answers, "Cross-validation", len(splits), unit="fold", **style))
    finally:
        job.cancelled = True


def cross_validate(
    model: Any,
    paths: Iterable[PathResults],
    folds: Any,
    groups: Any,
    repeats: int,
    scoring: Any,
    rule: str,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> CVResults:
    """Score the whole data's `paths`, which are only computed once the arguments are checked."""
    check_choice("rule", rule, ("min", "1se"))
    scorer, splits = Scoring(model, scoring), make_splits(model, folds, groups, repeats, rng)
    paths = list(paths)
    job = _Job(scorer, [(path._options, path.alphas) for path in paths])
    scores, weights, troubles = map(np.array, zip(*_run_folds(job, splits, n_jobs, progress)))
    mean, error = mean_and_error(scores, weights, len(splits) // repeats)
    table = pd.DataFrame(
        {
            "L1_wt": np.concatenate([[path.L1_wt] * len(path) for path in paths]),
            "alpha": np.concatenate([path.alphas for path in paths]),
            "df": np.concatenate([path.df for path in paths]),
            "mean": mean,
            "se": error,
            "folds": np.count_nonzero(~np.isnan(scores), axis=0),
        }
    )
    trouble = next((str(text) for text in troubles if text), "Some scores are not finite.")
    if not np.isfinite(mean).any():
        raise InputError(f"No alpha has a score in every fold. {trouble}")
    notes = [path.stop_reason for path in paths if path.stop_reason][:1]
    if lost := np.count_nonzero(~np.isfinite(mean)):
        notes.append(
            f"{lost} alphas are left out, since not every fold has a score there. {trouble}"
        )
        warn(notes[-1])
    chosen = _choose(table, scorer.sign, rule)
    path, k = [(path, k) for path in paths for k in range(len(path))][chosen]
    for defect in model._defects(path._values[k]):
        warn(defect)
    return CVResults(
        best=path[k],
        scores=table,
        chosen=chosen,
        scoring=scorer.name,
        sign=scorer.sign,
        rule=rule,
        n_folds=len(splits) // repeats,
        repeats=repeats,
        notes=notes,
    )


def _choose(table: pd.DataFrame, sign: float, rule: str) -> int:
    merit = (sign * table["mean"]).where(np.isfinite(table["mean"]))
    best = table["alpha"][merit == merit.max()].idxmax()  # Ties go to the stronger penalty.
    if rule == "min":
        return int(best)
    near = merit >= merit[best] - np.nan_to_num(table["se"][best])
    return int(table["alpha"][near & (table["L1_wt"] == table["L1_wt"][best])].idxmax())
