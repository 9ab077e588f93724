"""What every result with parameters offers: predictions, draws and their plots."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.core.family import Model
from parasurv.data.dataset import Inputs
from parasurv.distributions.frozen import Distribution
from parasurv.inference.fit import Inference
from parasurv.prediction.draws import simulate
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request, predict, reading
from parasurv.prediction.settings import counted_rows
from parasurv.reports import plots
from parasurv.reports.effects import plot_effect, with_references
from parasurv.reports.figures import plot_curves
from parasurv.reports.plots import Axes
from parasurv.results.storage import Savable
from parasurv.runtime.errors import UnsupportedError, check_number


def _curve_method(which: str, noun: str) -> Callable[..., Axes]:
    """Make a method that plots one kind of curve."""

    def plot(
        self: "Results",
        exog: Any = None,
        *,
        times: Any = None,
        given: Any = None,
        average: bool | None = None,
        by: Any = None,
        labels: Any = None,
        alpha: float | None = 0.05,
        offset: Any = None,
        strata: Any = None,
        ancillary: Any = None,
        cure: Any = None,
        frailty: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the {} of each row, labelled by the index.

        Parameters
        ----------
        exog, times, given, offset, strata, ancillary, cure, frailty
            As for `predict`. The default times cover most failures.
        average : bool, optional
            Draw the cohort's curve. That is the default without `exog` or above 50 rows.
        by : str or dict, optional
            Draw the adjusted curve at each value of this variable: the mean over the rows, with the
            variable set to it. A number with over 12 values gets its quartiles, unless a dict such
            as ``{"age": [50, 70]}`` gives others.
        labels : list or dict, optional
            Names for the curves: in order, or by the rows' labels or the values of `by`.
        alpha : float or None
            Up to ten curves get bands of level 1 - alpha, where the result has intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        request = Request.of(
            self._estimate, Inputs(exog, offset, strata, ancillary, cure, frailty), given
        )
        return plot_curves(request, self._inference, which, times, average, alpha, by, labels, ax)

    plot.__name__ = f"plot_{which}"
    plot.__qualname__ = f"Results.plot_{which}"
    plot.__doc__ = (plot.__doc__ or "").replace("{}", noun)
    return plot


class Results(Savable):
    """A model with values for its parameters."""

    _no_inference = "{} need a covariance, and chosen parameters have none."

    def __init__(self, estimate: Estimate, model: Model | None = None) -> None:
        self._estimate = estimate
        self.model = model or estimate.spec.model()
        self.params = pd.Series(estimate.params, estimate.spec.names, copy=True)

    @property
    def _inference(self) -> Inference | None:
        return None

    def predict(
        self,
        exog: Any = None,
        which: str = "linear",
        *,
        times: Any = None,
        q: Any = None,
        given: Any = None,
        average: bool = False,
        id: Any = None,
        offset: Any = None,
        strata: Any = None,
        ancillary: Any = None,
        cure: Any = None,
        frailty: Any = None,
        transform: bool = True,
    ) -> Any:
        """Predict for new rows, or for the training rows.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows. A row with a missing value gives NaN. A Dask frame gives a lazy answer.
        which : str
            "linear" is η, for which a formula's ``_t`` is a column of `exog`. "survival", "cdf",
            "hazard", "cumhazard", "pdf" and "rmst" (the restricted mean) take `times`. "quantile"
            takes `q`. The others are "median", "mean" and "peak_hazard", the time of the highest
            hazard. `FineGray` has "cif", the cumulative incidence at `times`.
        times : float or array_like, optional
            The times at which to evaluate.
        q : float or array_like, optional
            The fractions that have failed.
        given : float, array_like or str, optional
            The time already survived, or its column. Times and answers count from that moment.
        average : bool
            Answer for the rows as one cohort. Where the fit has ``id=``, that is a mean over
            subjects, each with its first covariates unless `id` is given here too.
        id : str or array_like, optional
            The column that names each row's subject. A subject's rows are then one history, under
            the formula's start and stop columns, and get one answer. The last row holds for good.
        frailty : float or array_like, optional
            Condition on this frailty. Otherwise predictions average over the frailties. A result's
            `frailties` are looked up by each row's group.
        offset, strata, ancillary, cure : array_like, optional
            Required where a model of arrays used them. A formula finds its own in `exog`.
        transform : bool
            With False, `exog` is a design such as the model's own `exog`, with or without the
            intercept, and the formula is not applied: the model then predicts as one of arrays.

        Returns
        -------
        DataFrame, Series or float
            A row for each row of `exog`, unless `average`; a column for each of a list of
            `times` or `q`.
        """
        query = Query.of(which, times, q, given)
        estimate = reading(self._estimate, which, transform)
        return predict(
            estimate,
            Inputs(exog, offset, strata, ancillary, cure, frailty),
            query,
            given,
            average,
            id,
        )

    def get_prediction(self, *args: Any, **options: Any) -> Any:
        """Refuse: intervals need an unpenalised fit."""
        raise UnsupportedError(self._no_inference.format("Prediction intervals"))

    def get_distribution(
        self,
        exog: Any = None,
        *,
        given: Any = None,
        offset: Any = None,
        strata: Any = None,
        ancillary: Any = None,
        cure: Any = None,
        frailty: Any = None,
    ) -> Distribution:
        """Give the rows' lifetimes as a frozen distribution.

        Parameters
        ----------
        exog, given, offset, strata, ancillary, cure, frailty
            As for `predict`.

        Returns
        -------
        Distribution
            It has ``sf``, ``cdf``, ``pdf``, ``ppf``, ``isf``, ``mean``, ``median``, ``rvs``,
            ``hazard`` and ``cumhazard``, which broadcast against the rows.
        """
        spec, inputs = self._estimate.spec, Inputs(exog, offset, strata, ancillary, cure, frailty)
        spec.require("get_distribution")
        request = Request.of(self._estimate, inputs, given)
        if spec.schema.timing != "periods":  # Its limit is met when a time is asked about.
            request.check_time()
        lifetimes = request.hazards[0].lifetimes
        if not (spec.family.has_free_baseline or spec.schema.timing == "periods"):
            return lifetimes
        return replace(lifetimes, _last_time=spec.sample.last_time)

    def simulate(
        self,
        exog: Any = None,
        *,
        nsim: int = 1,
        censoring: float = 0.0,
        given: Any = None,
        rng: Any = None,
        shared: Any = None,
        id: Any = None,
        offset: Any = None,
        strata: Any = None,
        ancillary: Any = None,
        cure: Any = None,
        frailty: Any = None,
    ) -> pd.DataFrame:
        """Draw lifetimes for the rows.

        Parameters
        ----------
        exog, given, id, offset, strata, ancillary, cure, frailty
            As for `predict`.
        nsim : int
            The number of draws for each row, or with `id` for each subject.
        censoring : float
            The expected share of censored draws. Censoring is independent and exponential, at one
            rate for all rows. With 0 there is none, and a draw that never fails has the time inf.
        rng : int or numpy.random.Generator, optional
            The seed or generator.
        shared : array_like, optional
            With a shared frailty, the rows with one label draw one value. The default is the
            formula's ``frailty(id)``, where `exog` has that column; else each row draws its own.

        Returns
        -------
        DataFrame
            The columns are ``row`` (its label), ``sim``, ``time`` and ``event``.
        """
        request = Request.of(
            self._estimate, Inputs(exog, offset, strata, ancillary, cure, frailty), given, id
        )
        return simulate(request, nsim, censoring, np.random.default_rng(rng), shared)

    plot_survival = _curve_method("survival", "survival curve")
    plot_cif = _curve_method("cif", "cumulative incidence, under `FineGray`,")
    plot_hazard = _curve_method("hazard", "hazard")
    plot_pdf = _curve_method("pdf", "density")

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        """Give the `estimate` of each coefficient to draw, with its `size` and any limits."""
        estimates = self.params.iloc[self._estimate.spec.layout.coefficients]
        return pd.DataFrame({"estimate": estimates, "size": estimates.abs()})[estimates != 0]

    def plot_coefficients(
        self, *, alpha: float = 0.05, top: int = 30, ratios: bool = False, ax: Axes | None = None
    ) -> Axes:
        """Draw a forest plot of the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha. A penalised fit has none.
        top : int
            Draw at most this many: those with the largest z, or largest standardised size.
        ratios : bool
            Draw hazard, time or subhazard ratios on a log axis, with each factor's reference level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self._coefficient_table(check_number("alpha", alpha, 0, 1, strict=True))
        spec, words = self._estimate.spec, self._estimate.spec.wording
        if not ratios:
            unit = f"log {words.ratio}" if words.ratio else words.coefficient
            return plots.forest(table.assign(term=None), top, unit, False, ax)
        if not words.ratio:
            raise UnsupportedError(f"{words.title} has no ratios. Leave out ratios=True.")
        table = with_references(spec, table[table.index.isin(spec.schema.names)])
        return plots.forest(table, top, words.ratio, True, ax)

    def plot_effect(
        self,
        variable: str,
        *,
        reference: Any = None,
        at: dict[str, Any] | None = None,
        exog: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the hazard or time ratio against one variable, through its splines and transforms.

        Additive hazards show the excess hazard. A factor's levels are drawn as points.

        Parameters
        ----------
        variable : str
            A column of the data.
        reference : optional
            The value whose ratio is 1. The default is the median, or the reference level.
        at : dict, optional
            Values of the variables that it interacts with. The default is their medians or modes,
            and for ``_t`` the median event time.
        exog : DataFrame, optional
            The rows whose range is drawn, by default the training rows.
        alpha : float
            The band has the level 1 - alpha. A penalised fit has none.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        spec, fit = self._estimate.spec, self._inference
        rows = (
            counted_rows(spec, "plot_effect") if exog is None else spec.schema.encode(Inputs(exog))
        )
        cov = np.broadcast_to(np.nan, (len(self.params),) * 2) if fit is None else fit.cov
        df = np.inf if fit is None else fit.df
        estimate = reading(self._estimate, "linear")
        return plot_effect(estimate, cov, df, rows, variable, reference, at or {}, alpha, ax)


def estimate_of(result: Results) -> Estimate:
    """Give the value behind a result."""
    return result._estimate
