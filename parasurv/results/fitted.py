"""What penalised and unpenalised fits share: counts, concordance and residuals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from parasurv import plots
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.data.surv import Surv
from parasurv.distributions.cohort import Cohort
from parasurv.metrics._concordance import Pairs
from parasurv.metrics._curves import Curve, kaplan_meier, turnbull
from parasurv.results.drawing import Drawable
from parasurv.runtime.errors import UnsupportedError, check_choice
from parasurv.runtime.types import Array


def observed_curve(data: SurvivalData) -> tuple[str, Curve]:
    """Estimate the survival curve without a model."""
    if data.surv._inexact.any():
        return "Turnbull", turnbull(data.surv, data.weights)
    return "Kaplan-Meier", kaplan_meier(data.surv, data.weights)


class Fitted(Drawable):
    """Parameters that were estimated from data."""

    def __init__(
        self,
        model: Any,
        params: Array,
        llf: float,
        trouble: str,
        laws: Any = None,
        concordance: float | None = None,
    ) -> None:
        super().__init__(model, params, laws)
        self._llf, self._trouble, self._concordance = llf, trouble, concordance

    def _fitted_state(self, with_rows: bool) -> dict[str, Any]:
        known = self.concordance if self.model._has_rows and not with_rows else self._concordance
        state = {"llf": self._llf, "trouble": self._trouble, "concordance": known}
        return self._core_state(with_rows) | state

    @property
    def llf(self) -> float:
        """The log-likelihood on the time scale; partial for Cox, NaN for additive hazards."""
        return self._llf

    @property
    def converged(self) -> bool:
        """Whether a finite optimum was reached."""
        return not self._trouble

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model._sample.n_rows

    @property
    def n_events(self) -> int:
        """The number of rows with an event."""
        return self.model._sample.n_events

    @property
    def concordance(self) -> float:
        """Harrell's concordance on the training rows, within strata. Higher is better."""
        if self._concordance is None:
            data = self.model._rows("The concordance")
            risk = self.model._risk_sign * self._linear(NewRows.of(data))
            pairs = Pairs(data.surv, data.weights, data.strata, data.weights)
            self._concordance = pairs.of_predictor(risk)
        return self._concordance

    @cached_property
    def resid_coxsnell(self) -> pd.Series:
        """The hazard that each row accumulated while at risk."""
        data = self.model._rows("Computing residuals")
        data.surv._require_exact("Residuals", "Use plot_fit to check the model.")
        return pd.Series(self.model._accumulated(self), data.index, name="coxsnell")

    @cached_property
    def resid_martingale(self) -> pd.Series:
        """Each row's observed less its expected number of events."""
        return (-self.resid_coxsnell + self.model._data.surv.event).rename("martingale")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """The martingale residuals, made more nearly symmetric."""
        excess, expected = self.resid_martingale.to_numpy(), self.resid_coxsnell.to_numpy()
        squares = -2 * (excess + special.xlogy(self.model._data.surv.event, expected))
        values = np.sign(excess) * np.sqrt(np.where(expected < 0, np.nan, np.maximum(squares, 0.0)))
        return pd.Series(values, self.resid_martingale.index, name="deviance")

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """For Cox: each event's covariates less their mean over its risk set."""
        return self.model._schoenfeld(self._values)

    def _training_curve(self) -> pd.Series:
        """Give the survival curve that the fit expects of the training rows."""
        data = self.model._rows("plot_fit")
        sample = data.take(np.flatnonzero(data.weights))
        if len(sample) > 5000:
            sample = sample.take(np.random.default_rng(0).choice(len(sample), 5000, replace=False))
        surv, lifetimes = sample.surv, self._lifetimes(NewRows.of(sample), np.zeros(()))
        times = np.linspace(0, self.model._sample.last_time, 301)
        if surv.start is None and np.ptp(sample.weights) == 0:
            return pd.Series(Cohort(lifetimes).sf(times), times)
        if surv.start is None:
            return pd.Series(
                lifetimes.sf(times[:, None]) @ sample.weights / sample.weights.sum(), times
            )
        # The rows are not one cohort, so average the hazard over those at risk.
        middle = (times[1:] + times[:-1])[:, None] / 2
        at_risk = sample.weights * (surv.start < middle) * (middle <= surv.stop)
        rises = np.where(at_risk > 0, np.diff(lifetimes.cumhazard(times[:, None]), axis=0), 0.0)
        steps = (at_risk * rises).sum(axis=1) / np.maximum(at_risk.sum(axis=1), 1e-300)
        return pd.Series(np.exp(-np.r_[0.0, steps.cumsum()]), times)

    def plot_fit(self, *, ax: Any = None) -> Any:
        """Plot the training rows' mean survival curve against the Kaplan-Meier curve.

        With interval censoring, Turnbull's estimate takes the place of Kaplan and Meier's.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fitted = {type(self.model).__name__: self._training_curve()}
        return plots.against_observed(*observed_curve(self.model._data), fitted, ax)

    def _scaled_schoenfeld(self, column: str | None) -> pd.Series:
        raise UnsupportedError("Scaled Schoenfeld residuals need a covariance. Use refit().")

    def plot_residuals(
        self, kind: str = "coxsnell", *, column: str | None = None, ax: Any = None
    ) -> Any:
        """Plot residuals.

        Parameters
        ----------
        kind : {"coxsnell", "martingale", "deviance", "schoenfeld"}
            Cox-Snell residuals are drawn against their own cumulative hazard, which follows the
            diagonal if the model holds. The next two are drawn against the linear predictor. A Cox
            model's scaled Schoenfeld residuals are drawn against time, and trace the coefficient.
        column : str, optional
            The coefficient of a Schoenfeld plot. The default is the one that drifts most.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("coxsnell", "martingale", "deviance", "schoenfeld"))
        if kind == "schoenfeld":
            values = self._scaled_schoenfeld(column)
            label = f"Coefficient of {values.name} (scaled Schoenfeld)"
            return plots.scatter(values, "Time", label, self.params[values.name], ax)
        if column is not None:
            raise UnsupportedError("column applies only to kind='schoenfeld'.")
        residuals, data = getattr(self, f"resid_{kind}"), self.model._data
        if kind != "coxsnell":
            values = residuals.set_axis(self.predict().to_numpy())
            return plots.scatter(values, "Linear predictor", f"{kind.title()} residual", 0.0, ax)
        # The hazard that a row accumulates from its entry is a censored unit exponential.
        curve = kaplan_meier(
            Surv(residuals.clip(lower=0).to_numpy(), data.surv.event), data.weights
        )
        return plots.cox_snell(curve, ax)
