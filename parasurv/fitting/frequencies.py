"""How often each column is selected in half-samples (Meinshausen and Bühlmann, 2010)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from parasurv.core.family import Specification
from parasurv.fitting.folds import draw_folds, draw_seeds, kept_together, warn_of_split_subjects
from parasurv.fitting.penalised import Penalised
from parasurv.fitting.selection import read_alpha
from parasurv.fitting.unpenalised import starting_point
from parasurv.fitting.weighting import Options
from parasurv.runtime.errors import InputError, warn
from parasurv.runtime.jobs import run_all
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array


@dataclass(frozen=True)
class _DrawJob:
    """What every draw needs."""

    spec: Specification
    subjects: Array | None
    options: Options
    shares: Array | None
    level: float
    start: object

    @serial_blas()
    def run(self, number: int, seed: int) -> Array | str:
        """Mark the columns that one half-sample selects, or say why it has no fit."""
        data = self.spec.rows("selection_frequencies")
        halves = draw_folds(data, self.subjects, 2, seed, self.spec.schema.n_strata)
        try:
            half = self.spec.on_rows(data.take(np.flatnonzero(halves == seed % 2)))
            penalised = Penalised(half, self.options, self.shares)
            fit = penalised.fit(self.level, starting_point(half, self.start))
        except InputError as error:
            return str(error)
        return fit.trouble or fit.x[half.problem.loss.n_free :] != 0


def frequencies(
    spec: Specification,
    alpha: object,
    options: Options,
    start: object,
    *,
    draws: int,
    groups: object,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.Series:
    """Give each column's share of the half-samples that have a fit."""
    spec.require("fit_debiased", what="selection_frequencies")
    subjects = kept_together(spec.rows("selection_frequencies"), groups)
    warn_of_split_subjects(spec, groups, "be drawn apart, and make the selection look too stable")
    job = _DrawJob(spec, subjects, options, *read_alpha(alpha, spec.schema), start)
    seeds = draw_seeds(rng, draws, "draws")
    answers = run_all(job.run, seeds, n_jobs, progress, "Half-samples", "draw")
    troubles = [answer for answer in answers if isinstance(answer, str)]
    if len(troubles) == draws:
        raise InputError(f"No half-sample could be fitted. {troubles[0]}")
    if troubles:
        message = f"{len(troubles)} of {draws} half-samples have no fit, and are left out."
        warn(f"{message} {troubles[0]}", ConvergenceWarning)
    shares = np.mean([answer for answer in answers if not isinstance(answer, str)], axis=0)
    return pd.Series(shares, spec.schema.names, name="frequency")
