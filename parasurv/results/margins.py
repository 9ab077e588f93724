"""Average marginal effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.formula.variations import Variation, variations
from parasurv.results.delta import delta_of
from parasurv.results.query import Query
from parasurv.results.summary import Summary, limit_names, normal_quantile, number, p_value
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice
from parasurv.runtime.types import Array


def _overall(data: SurvivalData, variation: Variation) -> tuple[NewRows, NewRows, Array]:
    """Give the rows with the variable raised and lowered, and the weights of their differences."""
    rows = NewRows.of(data)
    weights = data.weights / data.weights.sum() / variation.step
    return replace(rows, exog=variation.high), replace(rows, exog=variation.low), weights


def _at_mean(data: SurvivalData, variation: Variation) -> tuple[NewRows, NewRows, Array]:
    """Give the same as `_overall`, for one row at the mean of the design's columns."""
    shares = data.weights / data.weights.sum()
    center = shares @ (variation.high + variation.low) / 2
    slope = (shares / variation.step) @ (variation.high - variation.low)
    step = float(shares @ np.broadcast_to(variation.step, shares.shape))
    row = NewRows(pd.RangeIndex(1), np.ones(1, bool), None, shares[None] @ data.offset, None)
    high = replace(row, exog=(center + step * slope / 2)[None])
    low = replace(row, exog=(center - step * slope / 2)[None])
    return high, low, np.array([1 / step])


def _effect(
    result: Any, query: Query, raised: NewRows, lowered: NewRows, weights: Array
) -> tuple[float, float]:
    """Give the weighted sum of the differences in a prediction, and its standard error."""
    high = delta_of(result, raised, np.zeros(()), query.which)
    low = delta_of(result, lowered, np.zeros(()), query.which)
    kind = "survival" if query.which == "cdf" else query.which  # They have the same error.
    point = query.points[0]
    with np.errstate(all="ignore"):
        effect = weights @ (query.ask(high.lifetimes) - query.ask(low.lifetimes))[0]
        if not np.isfinite(effect):
            raise InputError(
                f"The {query.which} is infinite for some rows, so it has no average effect. Use "
                "which='rmst' or 'survival' with times."
            )
        gradient = high.gradient(kind, point, weights) - low.gradient(kind, point, weights)
        return effect, np.sqrt(high.variance(gradient * weights.sum()))


class MarginalEffects:
    """The effect of each variable on a prediction, as `get_margeff` returns it.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        The effects, their delta-method standard errors, z statistics and p-values, in the order
        of `summary_frame`.
    """

    def __init__(self, result: Any, which: str, times: float | None, at: str) -> None:
        check_choice("which", which, ("median", "mean", "rmst", "survival", "cdf"))
        check_choice("at", at, ("overall", "mean"))
        model = result.model
        query = Query.of(which, times, None)
        if len(query.points) > 1:
            raise InputError("get_margeff takes one time. Call it once for each.")
        if not model._has_likelihood:
            raise UnsupportedError(
                "AdditiveHazards has no get_margeff. Its coefficients are effects on the hazard."
            )
        if model._has_baseline and which in ("median", "mean"):
            raise UnsupportedError(
                f"A Cox model's {which} has no derivative. Use which='survival' or 'rmst'."
            )
        data = model._rows("get_margeff")
        if not data.weights.all():
            data = data.take(np.flatnonzero(data.weights))
        if at == "mean" and data.strata is not None:
            raise UnsupportedError("Strata have no mean. Use at='overall'.")
        target = which if times is None else f"{which} at {query.points[0]:g}"
        self._labels = {"Effect on": target, "At": at}
        self._title = model._title
        self._names = []
        effects, errors = [], []
        contrast = _at_mean if at == "mean" else _overall
        for variation in variations(data, model._schema):
            effect, error = _effect(result, query, *contrast(data, variation))
            self._names.append(variation.name)
            effects.append(effect)
            errors.append(error)
        self.margeff = np.array(effects)
        self.margeff_se = np.array(errors)
        with np.errstate(all="ignore"):
            self.tvalues = self.margeff / self.margeff_se
        self.pvalues = 2 * special.ndtr(-np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Give confidence intervals for the effects.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        ndarray
            The lower and the upper limit, in a row for each effect.
        """
        return self.margeff[:, None] + normal_quantile(alpha) * np.outer(self.margeff_se, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effects with their tests and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each effect. The columns are spelt as in statsmodels.
        """
        columns = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        limits = self.conf_int(alpha)
        table = np.c_[self.margeff, self.margeff_se, self.tvalues, self.pvalues, limits]
        return pd.DataFrame(table, self._names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the effects.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        frame = self.summary_frame(alpha)
        frame.columns = ["dy/dx", "std err", "z", "P>|z|", *limit_names(alpha)]
        writers = {"z": "{:.2f}".format, "P>|z|": p_value}
        cells = {name: column.map(writers.get(name, number)) for name, column in frame.items()}
        table = pd.DataFrame(cells, dtype=object)
        notes = []
        if any("[T." in name for name in self._names):
            notes.append("A factor's row is the change from its reference level.")
        return Summary(f"Marginal effects: {self._title}", self._labels, table, notes)

    def __repr__(self) -> str:
        return f"<MarginalEffects on {self._labels['Effect on']}; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
