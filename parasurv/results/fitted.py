"""What penalised and unpenalised fits share: counts, concordance and residuals."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.data.dataset import Inputs
from parasurv.inference.diagnostics import Diagnostics
from parasurv.inference.influence import scaled_dfbeta
from parasurv.inference.residuals import residuals
from parasurv.inference.wald import check_column
from parasurv.prediction.evaluation import scores
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request
from parasurv.prediction.trial import Trial, split_outcomes
from parasurv.reports import plots
from parasurv.reports.figures import (
    expected_curve,
    observed_curve,
    plot_calibration,
    plot_residuals,
)
from parasurv.reports.plots import Axes
from parasurv.results.base import Results
from parasurv.results.coefficients import CoefficientTable
from parasurv.runtime.errors import UnsupportedError, check_choice
from parasurv.runtime.state import savable_labels
from parasurv.runtime.types import Array


def estimate_state(estimate: Estimate, with_rows: bool) -> dict[str, object]:
    """Give a fit's stored fields. What takes the rows is worked out if they are left behind."""
    spec = estimate.spec
    state = {
        "model": spec,
        "params": estimate.params,
        "laws": estimate.stored_laws,
        "llf": estimate.llf,
        "trouble": estimate.trouble,
        "concordance": estimate.stored_concordance,
        "concordance_se": estimate.stored_concordance_se,
        "defects": estimate.stored_defects,
        "frailties": estimate.stored_frailties,
    }
    if spec.data is not None and not with_rows:
        state["defects"] = estimate.defects
    if spec.has_rows and not with_rows:
        state["laws"] = estimate.lasting_laws
        state["concordance"] = estimate.concordance
        state["concordance_se"] = estimate.concordance_se
        if spec.schema.has_groups:
            state["frailties"] = estimate.frailties.set_axis(
                savable_labels(estimate.frailties.index)
            )
    return state


def restored_estimate(state: dict[str, Any]) -> Estimate:
    """Take the fields of `estimate_state` out of a state."""
    names = "model params llf trouble laws concordance defects frailties concordance_se"
    return Estimate(*(state.pop(name, None) for name in names.split()))


class FittedResults(Results, CoefficientTable):
    """Parameters that were estimated from data."""

    @property
    def llf(self) -> float:
        """The log-likelihood on the time scale; partial for Cox, NaN for additive hazards."""
        return self._estimate.llf

    @property
    def converged(self) -> bool:
        """Whether a finite optimum was reached."""
        return not self._estimate.trouble

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimate.spec.sample.n_rows

    @property
    def n_subjects(self) -> int:
        """The number of subjects. Without ``id=``, each row is one."""
        return self._estimate.spec.sample.n_units

    @property
    def n_events(self) -> int:
        """The number of rows with an event."""
        return self._estimate.spec.sample.n_events

    @property
    def concordance(self) -> float:
        """Harrell's concordance on the training rows, within strata. Higher is better."""
        return self._estimate.concordance

    @property
    def concordance_se(self) -> float:
        """The standard error of `concordance`, by the infinitesimal jackknife, as in R."""
        return self._estimate.concordance_se

    @property
    def frailties(self) -> pd.Series:
        """The posterior mean of each group's frailty, or of each subject's own, by its label."""
        return self._estimate.frailties.copy()

    @cached_property
    def resid_coxsnell(self) -> pd.Series:
        """The hazard that each row accumulated while at risk."""
        return residuals(self._estimate, "coxsnell")

    @cached_property
    def resid_martingale(self) -> pd.Series:
        """Each row's observed less its expected number of events."""
        return residuals(self._estimate, "martingale")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """The martingale residuals, made more nearly symmetric.

        They are NaN where an additive model expects a negative number of events.
        """
        return residuals(self._estimate, "deviance")

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """For Cox: each event's covariates less their mean over its risk set."""
        return Diagnostics.of(self._estimate, "Computing residuals").schoenfeld()

    def _trial(self, data: Any, given: Any, further: dict[str, Any]) -> Trial:
        if "cause" in further:
            raise TypeError("This result is of one event, chosen at the fit. Leave out cause=.")
        (outcomes, exog), id = split_outcomes(data), further.pop("id", None)
        request = Request.of(self._estimate, Inputs.of(exog, further), None)
        return Trial.of(request, 0, outcomes, given, id, request.spec.family.options.get("cause"))

    def evaluate(
        self,
        data: Any,
        times: Any = None,
        *,
        given: Any = None,
        censoring: str = "training",
        **further: Any,
    ) -> pd.Series:
        """Score the predictions for new subjects, whose outcomes are right-censored.

        Parameters
        ----------
        data : DataFrame or dict
            The new rows, with the formula's outcome. A model of arrays takes ``(endog, exog)``.
        times : float or array_like, optional
            The times of the last two scores. The default is 50 of them, from the 10th to the 90th
            percentile of the new event times, and inside the follow-up of both samples.
        given : float, str or array_like, optional
            The time of the forecast, or each subject's. Those at risk then are scored, with the
            covariates then in force, and `times` count from there. Without it, all subjects must
            be followed from time 0.
        censoring : {"training", "new"}
            The rows from which the censoring weights come. Use "new" if those were followed for
            less or more time, as later customers are. A loaded result has no others, and warns.
            Where each subject has its own `given`, they always come from the new rows.
        **further
            ``offset``, ``strata``, ``ancillary``, ``cure`` or ``frailty``, as for `predict`; and
            ``id``, whose default is the fit's own column.

        Returns
        -------
        Series
            Harrell's ``concordance``, within strata; Uno's ``concordance_ipcw``; and the
            ``integrated_brier_score`` and the mean ``auc`` over the times.
        """
        trial = self._trial(data, given, further)

        def hazards(grid: Array) -> Array:
            query = replace(Query.of("cumhazard", grid, None), is_default=times is None)
            return trial.request.answer(query, average=False)

        return scores(trial, times, hazards, censoring)

    def plot_calibration(
        self,
        data: Any,
        time: Any,
        *,
        given: Any = None,
        bins: int | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **further: Any,
    ) -> Axes:
        """Plot the observed against the predicted risk of failing by a time.

        The rows are grouped by predicted risk. A group's observed risk is Kaplan and Meier's, or
        with competing causes Aalen and Johansen's.

        Parameters
        ----------
        data, given, **further
            As for `evaluate`.
        time : float
            The time.
        bins : int, optional
            The number of groups. The default is one for every 30 rows, from 2 up to 10.
        alpha : float
            The bars have the level 1 - alpha.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        trial = self._trial(data, given, further)
        return plot_calibration(trial, Query.of("cdf", time, None), bins, alpha, ax)

    def plot_fit(self, *, ax: Axes | None = None) -> Axes:
        """Plot the survival curve that the fit expects of those at risk, against Kaplan-Meier's.

        With interval censoring, it is the rows' mean curve against Turnbull's estimate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        spec = self._estimate.spec
        fitted = {spec.name: expected_curve(self._estimate)}
        return plots.against_observed(
            *observed_curve(spec.rows("plot_fit")), fitted, spec.time_label, ax
        )

    def plot_residuals(
        self, kind: str = "coxsnell", *, column: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot residuals.

        Parameters
        ----------
        kind : {"coxsnell", "martingale", "deviance", "schoenfeld", "dfbeta"}
            Cox-Snell residuals are drawn against their own cumulative hazard, which follows the
            diagonal if the model holds. The next two are drawn against the linear predictor. A Cox
            model's scaled Schoenfeld residuals are drawn against time, and trace the coefficient;
            the axis is stretched to spread the events evenly. "dfbeta" shows each row's influence
            on one parameter, in standard errors, and names the strongest.
        column : str, optional
            The parameter of the last two. The default is the coefficient that drifts most, or that
            one row moves most.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("coxsnell", "martingale", "deviance", "schoenfeld", "dfbeta"))
        if kind not in ("schoenfeld", "dfbeta"):
            if column is not None:
                raise UnsupportedError("column applies only to kind='schoenfeld' or 'dfbeta'.")
            return plot_residuals(self._estimate, kind, ax)
        if self._inference is None:
            raise UnsupportedError(f"A plot of kind={kind!r} needs a covariance. Use refit().")
        if column is not None:
            if column in self._inference.omitted_names:
                raise UnsupportedError(f"The fit omitted {column!r}, so it has no such residuals.")
            check_column(column, self.params.index)
        if kind == "dfbeta":
            return plots.influence(scaled_dfbeta(self._inference, column), ax)
        diagnostics = Diagnostics.of(self._inference.reduced, "Computing residuals")
        values = diagnostics.scaled_schoenfeld(column)
        label = f"Coefficient of {values.name} (scaled Schoenfeld)"
        return plots.over_event_times(
            values, self._estimate.spec.time_label, label, self.params[values.name], ax
        )
