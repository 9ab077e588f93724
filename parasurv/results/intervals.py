"""Predictions with their standard errors and intervals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from parasurv.data.dataset import NewRows
from parasurv.results.delta import delta_of
from parasurv.results.query import CURVES, Query
from parasurv.results.step_delta import StepDelta
from parasurv.results.summary import normal_quantile
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.types import Array


class PredictionResults:
    """Predictions with their standard errors, as `get_prediction` returns them.

    Attributes
    ----------
    predicted, se : DataFrame, Series or float
        Shaped as the answer of `predict`.
    """

    def __init__(
        self, result: Any, query: Query, rows: NewRows, given: Array, average: bool
    ) -> None:
        if not result.model._has_likelihood and query.which != "linear":
            raise UnsupportedError(
                "AdditiveHazards has intervals only for which='linear': its curves are made "
                "monotone, which the delta method cannot follow. Use a bootstrap."
            )
        if average and query.which == "peak_hazard":
            raise UnsupportedError("A cohort's peak_hazard has no interval. Leave out average.")
        self._query = query
        self._index = None if average else rows.index
        # Survival and cdf take their interval from that of the cumulative hazard.
        is_chance = query.which in ("survival", "cdf")
        self._base = replace(query, which="cumhazard") if is_chance else query
        self._known = rows.complete & ~np.isnan(given)
        known_given = given[self._known] if given.ndim else given
        self._delta = delta_of(result, rows.take(self._known), known_given, query.which)
        self._value = result._answer(self._base, rows, given, average)
        self._is_step = result.model._has_baseline and query.which in ("quantile", "median")
        with np.errstate(all="ignore"):
            self._error = self._standard_errors()
            error = self._error * np.exp(-self._value) if is_chance else self._error
        if is_chance:  # Nobody is left, whatever the error of so large a hazard.
            error[self._value > 750] = 0.0
        self._tables = self._natural(self._value), error
        self.predicted, self.se = (query.shape(table, self._index) for table in self._tables)

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = state["_delta"]
        if hasattr(old, "result"):  # Release 0.1 had one kind of delta for all models.
            which = state["_query"].which
            state["_delta"] = delta_of(old.result, old.rows, old.lifetimes._given, which)
        self.__dict__.update(state)

    def _standard_errors(self) -> Array:
        if self._is_step:
            z = normal_quantile(0.05)
            low, high = self._step_limits(z)
            return (high - low) / (2 * z)
        if self._index is None:
            pairs = zip(self._base.points, self._value[:, 0])
            return np.sqrt([[self._delta.cohort_variance(self._base.which, *p)] for p in pairs])
        errors = np.full(self._value.shape, np.nan)
        errors[:, self._known] = self._delta.row_errors(self._base.which, self._base.points)
        return errors

    def _natural(self, values: Array) -> Array:
        if self._query.which == "survival":
            return np.exp(-values)
        return 0.0 - np.expm1(-values) if self._query.which == "cdf" else values

    def _step_limits(self, z: float) -> tuple[Array, Array]:
        """Give the limits of a step curve's quantiles, which have no derivative."""
        assert isinstance(self._delta, StepDelta)
        limits = np.full((2, *self._value.shape), np.nan)
        places = [0] if self._index is None else np.flatnonzero(self._known).tolist()
        for i, place in enumerate(places):
            delta = self._delta if self._index is None else self._delta.one(i)
            for k, q in enumerate(self._query.points):
                limits[:, k, place] = delta.quantile_limits(q, z)
        return limits[0], limits[1]

    def _limits(self, z: float) -> tuple[Array, Array]:
        if self._is_step:
            return self._step_limits(z)
        value = self._value
        reach = z * self._error * np.array([-1.0, 1.0])[:, None, None]
        limits = value + reach if self._query.which == "linear" else value * np.exp(reach / value)
        if self._query.which == "rmst":  # On the logit scale, between 0 and the horizon.
            top = self._query.points[:, None]
            share = special.expit(special.logit(value / top) + reach / (value * (1 - value / top)))
            limits = np.where(np.isinf(top), limits, np.where(value >= top, top, top * share))
        is_certain = (reach == 0) | ((value == np.inf) & (self._base.which == "cumhazard"))
        a, b = self._natural(np.where(is_certain, value, limits))
        return np.minimum(a, b), np.maximum(a, b)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the predictions with confidence intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The columns are ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``. A list of times
            or fractions adds an inner level to the rows' index.
        """
        with np.errstate(all="ignore"):
            tables = (*self._tables, *self._limits(normal_quantile(alpha)))
        query, index = self._query, self._index
        if index is None:
            has_axis = query.which in CURVES or query.which == "quantile"
            index = query.axis if has_axis else pd.Index([query.which])
        elif query.is_list:
            outer = index.repeat(len(query.points))
            levels = [outer.get_level_values(k) for k in range(outer.nlevels)]
            inner = query.axis[np.tile(np.arange(len(query.points)), len(index))]
            index = pd.MultiIndex.from_arrays([*levels, inner])
        names = ("predicted", "se", "ci_lower", "ci_upper")
        return pd.DataFrame({name: table.T.ravel() for name, table in zip(names, tables)}, index)

    def __repr__(self) -> str:
        return f"<PredictionResults: {self._query.which}; see summary_frame()>"

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(max_rows=20, show_dimensions="truncate")
