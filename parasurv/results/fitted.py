"""What penalised and unpenalised fits share: counts, concordance and residuals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from parasurv import plots
from parasurv.data.dataset import NewRows
from parasurv.distributions.law import Law
from parasurv.metrics._concordance import Pairs
from parasurv.metrics._curves import kaplan_meier
from parasurv.results.drawing import Drawable
from parasurv.results.fit_curves import expected_curve, observed_curve
from parasurv.runtime.errors import UnsupportedError, check_choice
from parasurv.runtime.types import Array


class Fitted(Drawable):
    """Parameters that were estimated from data."""

    def __init__(
        self,
        model: Any,
        params: Array,
        llf: float,
        trouble: str,
        laws: list[Law] | None = None,
        concordance: float | None = None,
    ) -> None:
        super().__init__(model, params, laws)
        self._llf = llf
        self._trouble = trouble
        self._concordance = concordance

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
            self._concordance = Pairs.of(data).of_predictor(risk)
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
        """The martingale residuals, made more nearly symmetric.

        They are NaN where an additive model expects a negative number of events.
        """
        excess, expected = self.resid_martingale.to_numpy(), self.resid_coxsnell.to_numpy()
        squares = -2 * (excess + special.xlogy(self.model._data.surv.event, expected))
        values = np.sign(excess) * np.sqrt(np.where(expected < 0, np.nan, np.maximum(squares, 0.0)))
        return pd.Series(values, self.resid_martingale.index, name="deviance")

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """For Cox: each event's covariates less their mean over its risk set."""
        return self.model._diagnostics(self._values, "Computing residuals").schoenfeld()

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
        fitted = {type(self.model).__name__: expected_curve(self)}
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
            model's scaled Schoenfeld residuals are drawn against time, and trace the coefficient;
            the axis is stretched to spread the events evenly.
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
            return plots.over_event_times(values, label, self.params[values.name], ax)
        if column is not None:
            raise UnsupportedError("column applies only to kind='schoenfeld'.")
        residuals = getattr(self, f"resid_{kind}")
        if kind != "coxsnell":
            values = residuals.set_axis(self.predict().to_numpy())
            return plots.scatter(values, "Linear predictor", f"{kind.title()} residual", 0.0, ax)
        # The hazard that a row accumulates from its entry is a censored unit exponential.
        data = self.model._data
        accumulated = residuals.clip(lower=0).to_numpy()
        return plots.cox_snell(kaplan_meier(None, accumulated, data.surv.event, data.weights), ax)
