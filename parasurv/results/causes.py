"""What every fit of `CompetingRisks` offers: each cause's result, and their joint predictions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from parasurv.core.family import Model
from parasurv.data.causes import Causes, Label
from parasurv.data.dataset import Inputs
from parasurv.inference.joint import JointFit, joint_names
from parasurv.prediction.draws import simulate
from parasurv.prediction.evaluation import scores
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request
from parasurv.prediction.trial import Trial, split_outcomes
from parasurv.reports.causes import plot_incidences
from parasurv.reports.columns import Column, stacked_column
from parasurv.reports.figures import plot_calibration
from parasurv.reports.plots import Axes
from parasurv.reports.summary import counted
from parasurv.results.base import estimate_of
from parasurv.results.coefficients import CoefficientTable
from parasurv.results.fitted import FittedResults
from parasurv.results.storage import Savable
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.types import Array

Part = TypeVar("Part", bound=FittedResults)


class CauseResults(Savable, CoefficientTable, Generic[Part]):
    """A fit for each cause. ``res[cause]`` is that cause's ordinary result."""

    _joint: JointFit | None = None

    def __init__(self, model: Model, causes: Causes, parts: Sequence[Part]) -> None:
        self.model = model
        self._causes = causes
        self._parts = list(parts)
        self._estimates = [estimate_of(part) for part in parts]
        names = joint_names(causes.labels, [estimate.spec for estimate in self._estimates])
        self.params = pd.Series(
            np.concatenate([estimate.params for estimate in self._estimates]), names
        )

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {"model": self.model, "causes": self._causes, "parts": self._parts}

    def _place(self, cause: object) -> int:
        return self._causes.code_of(cause, [part.n_events for part in self._parts]) - 1

    def __getitem__(self, cause: object) -> Part:
        return self._parts[self._place(cause)]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._causes.labels)

    @property
    def causes(self) -> list[Label]:
        """The causes, in the order of `params`."""
        return list(self)

    @property
    def llf(self) -> float:
        """The sum of the causes' log-likelihoods."""
        return sum(part.llf for part in self._parts)

    @property
    def converged(self) -> bool:
        """Whether every cause's fit reached a finite optimum."""
        return all(part.converged for part in self._parts)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._parts[0].nobs

    @property
    def n_subjects(self) -> int:
        """The number of subjects. Without ``id=``, each row is one."""
        return self._parts[0].n_subjects

    @property
    def n_events(self) -> int:
        """The number of rows with an event of any cause."""
        return sum(part.n_events for part in self._parts)

    def _column(self, alpha: float) -> Column:
        return stacked_column(self.causes, [part._column(alpha) for part in self._parts])

    def _read(self, which: str, times: Any, cause: object) -> Query:
        """Check a question about all the hazards together."""
        if which not in ("cif", "survival"):
            raise InputError(
                f"which={which!r} is not known for all causes together. Use 'cif' or 'survival'; "
                "res[cause].predict gives one cause's linear predictor and hazards."
            )
        if which == "survival" and cause is not None:
            raise InputError("'survival' is freedom from every cause. Leave out cause=.")
        place = self._place(cause) if which == "cif" else None
        return replace(Query.of(which, times, None), is_joint=True, cause=place)

    def _request(self, exog: Any, given: Any, further: dict[str, Any]) -> Request:
        """Encode the rows. `further` holds `id`, and the parts that a model of arrays needs."""
        parts = {name: self._by_hazard(value) for name, value in further.items() if name != "id"}
        inputs = [
            Inputs.of(exog, {name: values[k] for name, values in parts.items()})
            for k in range(len(self._parts))
        ]
        return Request.of_several(self._estimates, inputs, given, further.get("id"))

    def _by_hazard(self, value: object) -> list[object]:
        """Give each cause its entry in a dict by cause, or None. Anything else is for them all."""
        find = self._causes.find
        if not (isinstance(value, Mapping) and any(map(find, value))):
            return [value] * len(self._parts)
        if unknown := [key for key in value if not find(key)]:
            raise InputError(f"{listed(unknown)} is not among the causes {listed(self, 20)}.")
        by_code = {find(key): entry for key, entry in value.items()}
        return [by_code.get(k + 1) for k in range(len(self._parts))]

    def predict(
        self,
        exog: Any = None,
        which: str = "cif",
        *,
        times: Any = None,
        cause: Any = None,
        given: Any = None,
        average: bool = False,
        **further: Any,
    ) -> Any:
        """Predict a cause's cumulative incidence, or the freedom from all. Together they sum to 1.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows, by default the training rows. One with a missing value gives NaN.
        which : {"cif", "survival"}
            The chance of having failed from `cause`, or of not having failed at all.
        times : float or array_like
            The times at which to evaluate.
        cause : label
            The cause of "cif".
        given : float, array_like or str, optional
            The time already survived without any event, or its column. Times count from then.
        average : bool
            Answer for the rows as one cohort.
        **further
            ``id``, ``offset``, ``strata``, ``ancillary``, ``cure`` and ``frailty``, as for the
            `predict` of each cause's result. All but the first may be a dict by cause.

        Returns
        -------
        DataFrame, Series or float
            A row for each row of `exog`, unless `average`; a column for each of a list of `times`.
        """
        query = self._read(which, times, cause)
        return self._request(exog, given, further).predict(query, average)

    def simulate(
        self,
        exog: Any = None,
        *,
        nsim: int = 1,
        censoring: float = 0.0,
        given: Any = None,
        rng: Any = None,
        shared: Any = None,
        **further: Any,
    ) -> pd.DataFrame:
        """Draw the time and the cause of each row's first event.

        Parameters
        ----------
        exog, given, **further
            As for `predict`.
        nsim, censoring, rng, shared
            As for the `simulate` of each cause's result.

        Returns
        -------
        DataFrame
            ``row``, ``sim``, ``time``, ``event``, and ``cause`` in the labels of the data.
        """
        request = self._request(exog, given, further)
        return simulate(request, nsim, censoring, np.random.default_rng(rng), shared, self._causes)

    def plot_cif(
        self,
        exog: Any = None,
        *,
        cause: Any = None,
        times: Any = None,
        given: Any = None,
        average: bool | None = None,
        by: Any = None,
        labels: Any = None,
        stacked: bool = False,
        alpha: float | None = 0.05,
        ax: Axes | None = None,
        **further: Any,
    ) -> Axes:
        """Plot cumulative incidences.

        Parameters
        ----------
        exog, times, given, **further
            As for `predict`. The default times cover most failures.
        cause : label or list, optional
            The causes to draw; by default all.
        average : bool, optional
            Draw the cohort's curves. That is the default without `exog`, above five rows, and for
            a stack of several rows.
        by, labels : optional
            As for the `plot_survival` of one cause's result.
        stacked : bool
            Pile up the causes, so that the space above them is the survival.
        alpha : float or None
            Up to ten lines get bands of level 1 - alpha, where the result has intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        wanted = self.causes if cause is None else cause if isinstance(cause, list) else [cause]
        shown = {k: self.causes[k] for k in map(self._place, wanted or [None])}
        request = self._request(exog, given, further)
        errors = self._joint.errors if self._joint else None
        return plot_incidences(
            request, errors, shown, times, average, stacked, alpha, by, labels, ax
        )

    def _trial(self, data: Any, cause: object, given: Any, further: dict[str, Any]) -> Trial:
        (outcomes, exog), id, place = (
            split_outcomes(data),
            further.pop("id", None),
            self._place(cause),
        )
        request = self._request(exog, None, further)
        return Trial.of(request, place, outcomes, given, id, self.causes[place])

    def evaluate(
        self,
        data: Any,
        times: Any = None,
        *,
        cause: Any = None,
        given: Any = None,
        censoring: str = "training",
        **further: Any,
    ) -> pd.Series:
        """Score one cause's predicted incidence for new rows.

        Parameters
        ----------
        data, times, given, censoring, **further
            As for the `evaluate` of one cause's result.
        cause : label
            The cause. The concordances rank the rows by its incidence at the last time.

        Returns
        -------
        Series
        """
        trial = self._trial(data, cause, given, further)

        def hazards(grid: Array) -> Array:
            query = replace(self._read("cif", grid, cause), is_default=times is None)
            chances = trial.request.answer(query, average=False)
            return -np.log1p(-np.minimum(chances, 1 - 1e-16))

        specs = [estimate.spec for estimate in self._estimates if estimate.spec.has_rows]
        ends = np.sum([spec.rows("evaluate").uncut.surv.event for spec in specs], axis=0)
        return scores(trial, times, hazards, censoring, ends)

    def plot_calibration(
        self,
        data: Any,
        time: Any,
        *,
        cause: Any = None,
        given: Any = None,
        bins: int | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **further: Any,
    ) -> Axes:
        """Plot one cause's observed against its predicted incidence at a time.

        Parameters
        ----------
        data, time, given, bins, alpha, ax, **further
            As for the `plot_calibration` of one cause's result.
        cause : label
            The cause.

        Returns
        -------
        matplotlib.axes.Axes
        """
        trial = self._trial(data, cause, given, further)
        return plot_calibration(trial, self._read("cif", time, cause), bins, alpha, ax)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(type(self._parts[0]), name):
            raise AttributeError(f"The fit of all causes has no {name}. Use res[cause].{name}.")
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        sizes = zip((len(self._parts), self.nobs, self.n_events), ("cause", "row", "event"))
        state = "" if self.converged else ", NOT converged"
        return f"<CompetingRisks fit: {', '.join(counted(*size) for size in sizes)}{state}>"
