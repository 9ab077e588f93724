"""The bootstrap of an estimate in several steps, and its result."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from parasurv.data.redrawn import Population
from parasurv.inference.replicates import Replicates, replicate
from parasurv.inference.resampling import read_seed
from parasurv.reports.columns import Column
from parasurv.reports.replicates import replicates_column, replicates_frame, replicates_summary
from parasurv.reports.summary import Summary, counted
from parasurv.results.coefficients import CoefficientTable
from parasurv.results.storage import Savable
from parasurv.runtime.errors import InputError, check_count, warn
from parasurv.runtime.state import stored


@stored("BootstrapResults")
class BootstrapResults(Savable, CoefficientTable):
    """Estimates with the errors of their draws, as `bootstrap` returns them.

    Attributes
    ----------
    params, bse : Series
        The function's answer on the whole data, and the standard deviations of the draws.
    draws : DataFrame
        A row for each draw that succeeded, under its number.
    n_failed : int
        The number of the others.
    """

    def __init__(self, fit: Replicates) -> None:
        self._fit = fit
        self.params, self.draws = fit.estimates.copy(), fit.values.copy()
        self.bse, self.n_failed = fit.values.std(), fit.n_failed

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {"fit": self._fit}

    def _column(self, alpha: float) -> Column:
        return replicates_column(self._fit, alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give percentile intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper ones in column 1.
        """
        return replicates_frame(self._fit, alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Summarise the estimates, and the draws that failed.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.
        title : str, optional
            The heading.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        return replicates_summary(self._fit, alpha, title)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self.params), 'estimate')}, {counted(self._fit.n_draws, 'draw')}"
        return f"<Bootstrap: {sizes}, {self.n_failed:,} failed>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def bootstrap(
    function: Callable[[Any], pd.Series],
    data: Any,
    *,
    cluster: str | None = None,
    reps: int = 999,
    rng: Any = 0,
    id: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BootstrapResults:
    """Give errors for an estimate in several steps, by repeating all of them on redrawn data.

    A draw fails if the function raises, warns that a fit did not converge, or gives a value that is
    missing, infinite or the 0 of an omitted column. Such draws are left out, with a warning. For
    the parameters of one fit, ``fit(cov_type="bootstrap")`` is much faster.

    Parameters
    ----------
    function : callable
        It takes a frame of the same kind as `data`, and gives a pandas Series of estimates.
    data : pandas or Polars frame
        It is never changed. A draw's rows are numbered anew from 0.
    cluster : str, optional
        The column of the clusters to draw. Each cluster in a draw gets a new label, so one that is
        drawn twice has two. The default is the first `id`, or else the rows.
    reps : int
        The number of draws.
    rng : int or numpy.random.Generator
        The seed of the draws.
    id : str or list of str, optional
        Columns of subjects or groups within the clusters, which get new labels too. Name all that
        the function uses as ``id=``, in ``frailty()`` or ``strata()``, or to group rows.
    n_jobs : int, optional
        The number of draws to run at once, through joblib. The answer does not depend on it.
    progress : bool, optional
        Show a progress bar. By default one appears after a few seconds.

    Returns
    -------
    BootstrapResults
    """
    if not callable(function):
        raise InputError("bootstrap takes the function first, and then the data.")
    population, reps = Population.of(data, cluster, id), check_count("reps", reps, 2)
    fit = replicate(function, population, reps, read_seed(rng), n_jobs, progress)
    if fit.n_failed:
        warn(fit.failure_note)
    return BootstrapResults(fit)
