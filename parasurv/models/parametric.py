"""What the parametric families share."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.data.moments import Moments
from parasurv.design.sparse import standardised
from parasurv.distributions.law import Law
from parasurv.fitting.problem import Problem, Scaling
from parasurv.fitting.vectors import by_parameter
from parasurv.losses.base import DataLoss
from parasurv.losses.likelihood import Likelihood, Spells
from parasurv.losses.rowwise import RowLoss
from parasurv.models.base import SurvivalModel
from parasurv.models.chosen import read_chosen
from parasurv.results.chosen import ChosenParameters
from parasurv.runtime.errors import InputError, listed
from parasurv.runtime.types import Array


def _row_loss(
    data: SurvivalData,
    likelihood: Likelihood,
    scaling: Scaling,
    n_strata: int,
    has_intercept: bool,
    total_weight: float,
) -> RowLoss:
    """Build the loss of one partition, with its rows sorted by stratum."""
    surv = data.surv
    # Rows without weight, or censored at once, say nothing, and could only make 0·inf.
    order = np.flatnonzero((data.weights > 0) & ((surv.stop > 0) | (surv.event == 1)))
    bounds = np.array([0, len(order)])
    if data.strata is not None:
        order = order[np.argsort(data.strata[order], kind="stable")]
        bounds = np.searchsorted(data.strata[order], np.arange(n_strata + 1))
    rows: Array | slice = order
    if data.strata is None and len(order) == len(data):
        rows = slice(None)
    inexact = surv._inexact[rows]
    start = np.broadcast_to(0.0, len(order)) if surv.start is None else surv.start[rows]
    upper = np.broadcast_to(np.inf, len(order))
    if surv.upper is not None:
        upper = np.where(inexact, surv.upper[rows], np.inf)
    exact = (surv.event[rows] == 1) & ~inexact
    spells = Spells(start, surv.stop[rows], exact, upper, data.weights[rows], data.offset[rows])
    design = standardised(data.exog, order, scaling.center, scaling.scale)
    return RowLoss(design, order, spells, bounds, likelihood, has_intercept, total_weight)


class ParametricModel(SurvivalModel):
    """A family gives the names of its extra parameters, a `Likelihood` and a `Law`."""

    _extras: ClassVar[list[str]] = []

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        add_intercept: bool = True,
        missing: str = "raise",
    ) -> None:
        self._from_arrays(endog, exog, weights, offset, None, add_intercept, missing)

    def _likelihood(self, center: float) -> Likelihood:
        """Give the likelihood, with log time measured from `center`."""
        raise NotImplementedError

    def _law(self, extras: Array) -> Law:
        """Give the law that has these extra parameters."""
        raise NotImplementedError

    def _extra_names(self) -> list[str]:
        return self._extras

    def _laws(self, params: Array) -> list[Law]:
        with np.errstate(over="ignore"):
            return [self._law(params[places]) for places in self._layout.extras]

    def _defects(self, params: Array) -> list[str]:
        return sorted({law.defect for law in self._laws(params)} - {""})

    def _loss(self, data: Any, likelihood: Likelihood, scaling: Scaling, weight: float) -> DataLoss:
        n_strata = self._schema.n_strata
        has_intercept = self._schema.intercept is not None
        loss = data.transform(_row_loss, likelihood, scaling, n_strata, has_intercept, weight)
        if isinstance(loss, DataLoss):
            return loss
        # On Dask, each partition now holds a loss of its own.
        p = len(self._schema.names)
        n_free = n_strata * (int(has_intercept) + likelihood.n_shapes)
        n_bytes = 8 * self._sample.n_rows * (p + 8)
        return loss.summed(n_bytes, n_free, p, weight)

    def _starting_rate(self) -> float:
        return self._sample.events.sum() / self._sample.exposure.sum()

    def _pose(self, moments: Moments) -> Problem:
        sample, scaling = self._sample, Scaling.of(moments, self._schema.intercept is not None)
        if not sample.exposure.sum() > 0:
            raise InputError(
                f"Every time in {self._schema.response} is 0, so there is nothing to fit."
            )
        if self._schema.strata is not None and not (seen := sample.exposure > 0).all():
            labels = [self._schema.strata.labels[s] for s in np.flatnonzero(~seen)]
            raise InputError(
                f"The stratum {listed(labels)} has no time at risk with a positive weight, so its "
                "baseline cannot be estimated. Drop its rows, or merge it with another."
            )
        has_intercept = self._schema.intercept is not None
        likelihood = self._likelihood(sample.log_time if has_intercept else 0.0)
        intercept, theta = likelihood.start(self._starting_rate())
        one_stratum = np.r_[intercept, theta] if has_intercept else theta
        loss = self._loss(self._data, likelihood, scaling, sample.total_weight)
        start = np.r_[np.tile(one_stratum, self._schema.n_strata), np.zeros(loss.n_columns)]
        return Problem(loss, scaling, self._layout, likelihood, start)

    def _held_out_loss(self, trained: Any, test: Any) -> Callable[[Array], float]:
        problem = trained._problem
        return self._loss(test, problem.likelihood, problem.scaling, 1.0).value

    def _accumulated(self, result: Any) -> Array:
        surv = self._data.surv
        start = np.zeros(()) if surv.start is None else surv.start
        return result._lifetimes(NewRows.of(self._data), start).cumhazard(surv.stop - start)

    @classmethod
    def from_params(cls, params: Mapping[str, float], **extras: Any) -> ChosenParameters:
        """Give predictions, draws and plots for chosen parameters, with no data.

        Parameters
        ----------
        params : dict or Series
            The ``Intercept`` and the coefficients, by name. It may hold the extra parameters too,
            under their names in a fit.
        **extras
            The extra parameters on their natural scale (``shape``, ``scale``, ``Q``), and the
            ``breaks`` or ``knots`` of the families that have them.

        Returns
        -------
        ChosenParameters

        Examples
        --------
        >>> Weibull.from_params({"Intercept": -1.0, "x": 0.5}, shape=2.0)
        <Weibull with Intercept=-1, x=0.5, log(shape)=0.6931>
        """
        if not hasattr(params, "keys"):
            raise InputError("params must be a dict or a Series, by name.")
        options: dict[str, Any] = {
            name: extras.pop(name)
            for name in ("breaks", "knots")
            if name in cls._defaults and name in extras
        }
        settings = cls._chosen_settings(options)
        model = cls._restore(
            cls.__name__, data=None, sample=None, options=options, settings=settings
        )
        model._schema, values = read_chosen(cls.__name__, model._extra_names(), params, extras)
        return ChosenParameters(model, by_parameter(values, model._layout.names, "params"))

    @classmethod
    def _chosen_settings(cls, options: dict[str, Any]) -> dict[str, Any]:
        """Check the options of a model without data."""
        return options
