"""Run a user's function on each bootstrap draw of a frame."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from parasurv.data.redrawn import Population
from parasurv.fitting.collinear import OMITTED
from parasurv.inference.resampling import drawn_counts
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.jobs import run_all
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

Estimator = Callable[[Any], pd.Series]


@stored("Replicates")
@dataclass(frozen=True, eq=False)
class Replicates:
    """The `estimates` on the whole data, and their `values` in each of the draws that succeeded.

    `failure` says why the first draw failed, if any did, and `caution` is a warning of one that
    was kept. `n_warned` counts those.
    """

    estimates: pd.Series
    values: pd.DataFrame
    n_rows: int
    n_clusters: int
    n_failed: int
    failure: str
    n_warned: int
    caution: str

    @property
    def n_draws(self) -> int:
        """Count all draws."""
        return len(self.values) + self.n_failed

    @property
    def failure_note(self) -> str:
        """Report the draws that failed, if there are any."""
        return self.failure and (
            f"{self.n_failed:,} of {self.n_draws:,} bootstrap draws failed and are left out, so "
            f"the errors may be too small. In the first: {self.failure}"
        )


class _Outcome(NamedTuple):
    """A draw's values and its first warning, or None and the reason for that."""

    values: Array | None
    remark: str


class _Heard(threading.local):
    def __init__(self) -> None:
        self.warnings: list[tuple[str, str]] = []


_heard = _Heard()


@contextmanager
def _listening() -> Iterator[None]:
    """Send each thread's warnings to its own list. The filters belong to the whole process."""

    def note(message: Warning | str, category: type[Warning], *where: object, **_: object) -> None:
        _heard.warnings.append((category.__name__, str(message)))

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = note
        yield


def _take_warnings() -> list[tuple[str, str]]:
    """Give the classes and texts of what this thread has heard, and forget them."""
    heard, _heard.warnings = _heard.warnings, []
    return heard


@dataclass(frozen=True)
class _Job:
    """What every draw needs. `process` is the one that is listening for warnings already."""

    function: Estimator
    population: Population
    estimates: pd.Series
    seed: int
    process: int

    def run(self, number: int, draw: int) -> _Outcome:
        counts = drawn_counts(self.population.n_units, self.seed, draw, draw + 1)[0]
        frame = self.population.drawn(counts)
        _take_warnings()
        try:
            with nullcontext() if os.getpid() == self.process else _listening():
                values = _checked(self.function(frame)).reindex(self.estimates.index).to_numpy()
        except Exception as error:  # The function is the user's, and may raise anything.
            return _Outcome(None, f"{type(error).__name__}: {error}")
        heard = _take_warnings()
        if fault := self._fault(values, heard):
            return _Outcome(None, fault)
        return _Outcome(values, heard[0][1] if heard else "")

    def _fault(self, values: Array, heard: list[tuple[str, str]]) -> str:
        is_zeroed = ((values == 0) & (self.estimates != 0)).any()
        for kind, text in heard:
            # Each package has classes of its own for these, so they are known by their names.
            if "Convergence" in kind or "Separation" in kind or (is_zeroed and OMITTED in text):
                return text or kind
        if (is_lost := ~np.isfinite(values)).any():
            return f"There is no finite value for {listed(self.estimates.index[is_lost])}."
        return ""


def _checked(answer: object) -> pd.Series:
    """Give a function's answer as a Series of floats."""
    if not isinstance(answer, pd.Series):
        raise InputError(
            f"The function must give a pandas Series, such as a fit's params, not a "
            f"{type(answer).__name__}. For one number, give pd.Series({{'name': value}})."
        )
    if answer.empty or not answer.index.is_unique:
        raise InputError("The function must give at least one estimate, and each its own name.")
    try:
        return pd.Series(answer.to_numpy(float, copy=True, na_value=np.nan), answer.index)
    except (TypeError, ValueError):
        raise InputError("The function's Series must hold only numbers.") from None


def replicate(
    function: Estimator,
    population: Population,
    reps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> Replicates:
    """Estimate on the whole frame, and then on each draw."""
    estimates = _checked(function(population.whole()))
    if (is_lost := ~np.isfinite(estimates)).any():
        raise InputError(
            f"On the whole data, the function gives no finite value for "
            f"{listed(estimates.index[is_lost])}. Leave that out of its answer."
        )
    job = _Job(function, population, estimates, seed, os.getpid())
    with _listening():
        outcomes = run_all(job.run, range(reps), n_jobs, progress, "Bootstrap", "draw")
    kept = {k: outcome for k, outcome in enumerate(outcomes) if outcome.values is not None}
    failures = [outcome.remark for outcome in outcomes if outcome.values is None]
    if len(kept) < 2:
        raise InputError(
            f"{len(failures):,} of the {reps:,} bootstrap draws failed. In the first: "
            f"{failures[0]} If the function names subjects, pass that column to bootstrap as id= "
            "too, so that a subject drawn twice becomes two."
        )
    cautions = [outcome.remark for outcome in kept.values() if outcome.remark]
    values = [outcome.values for outcome in kept.values()]
    return Replicates(
        estimates,
        pd.DataFrame(values, pd.Index(kept, name="draw"), estimates.index),
        n_rows=len(population.units),
        n_clusters=population.n_units if population.labels else 0,
        n_failed=len(failures),
        failure=next(iter(failures), ""),
        n_warned=len(cautions),
        caution=next(iter(cautions), ""),
    )
