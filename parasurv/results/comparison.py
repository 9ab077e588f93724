"""The result of `compare`."""

from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.columns import comes_from
from parasurv.inference.nesting import why_other_likelihoods, why_other_rows
from parasurv.prediction.query import CURVES
from parasurv.reports import plots
from parasurv.reports.figures import expected_curve, observed_curve
from parasurv.reports.plots import Axes
from parasurv.results.base import estimate_of
from parasurv.results.crossval import CVResults
from parasurv.results.fitted import FittedResults
from parasurv.results.storage import Savable
from parasurv.results.unpenalised import SurvivalResults
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice, listed
from parasurv.runtime.state import stored

Result = SurvivalResults | CVResults


def _obstacle(one: Specification, other: Specification, scoring: str) -> str:
    """Say why two models cannot be ranked by a score, if they cannot."""
    is_quadratic = scoring == "deviance" and not (one.wording.criterion or other.wording.criterion)
    by_likelihood = scoring in ("aic", "deviance") and not is_quadratic
    if reason := (why_other_likelihoods if by_likelihood else why_other_rows)(one, other):
        return reason
    if (is_quadratic or scoring == "concordance") and not one.has_strata_of(other):
        return f"the {scoring} compares rows within strata, and their strata differ."
    return ""


def _row(result: Result) -> dict[str, object]:
    if isinstance(result, CVResults):
        fit, chosen = result.best, result.scores.iloc[result._tuning.chosen]
        row = {"L1_wt": fit.L1_wt, "alpha": fit.alpha, "df": len(fit.selected)}
        return {
            "nobs": fit.nobs,
            "n_events": fit.n_events,
            **row,
            "score": chosen["mean"],
            "se": chosen["se"],
        }
    n_params = result.n_subjects - result.df_resid
    row = {"nobs": result.nobs, "n_events": result.n_events, "n_params": n_params}
    return row | {name: getattr(result, name) for name in ("llf", "aic", "bic", "converged")}


@stored("Comparison")
class Comparison(Savable):
    """Several fits side by side, as `compare` returns them.

    Attributes
    ----------
    results : dict
        Each model's result by name: of `fit`, or with `cv` of `fit_cv`.
    table : DataFrame
        One row for each model, in the order given.
    """

    def __init__(self, results: dict[str, Result]) -> None:
        self.results = results
        self._fits = {
            name: r.best if isinstance(r, CVResults) else r for name, r in results.items()
        }
        rows = [_row(result) for result in results.values()]
        self.table = pd.DataFrame(rows, pd.Index(list(results), name="model"))

    def _state(self, with_rows: bool) -> dict[str, Any]:
        return {"results": self.results}

    @property
    def best(self) -> FittedResults:
        """The fit with the lowest AIC, or with `cv` the best score.

        It raises an error where the fits are not comparable.
        """
        (first, fit), *others = self._fits.items()
        result = self.results[first]
        tuning = result._tuning if isinstance(result, CVResults) else None
        for name, other in others:
            specs = estimate_of(fit).spec, estimate_of(other).spec
            if reason := _obstacle(*specs, tuning.scoring if tuning else "aic"):
                raise InputError(
                    f"{first!r} and {name!r} are not comparable: {reason} See table and results; "
                    "cv={'scoring': 'brier'} ranks any models of the same rows."
                )
        if tuning:
            return self._fits[(tuning.sign * self.table["score"]).idxmax()]
        if not self.table["converged"].all():
            failed = listed(self.table.index[~self.table["converged"]])
            raise InputError(f"{failed} did not converge, so its AIC means nothing. Leave it out.")
        return self._fits[self.table["aic"].idxmin()] if others else fit

    def predict(self, exog: Any = None, which: str = "linear", **options: Any) -> Any:
        """Predict with every model.

        Parameters
        ----------
        exog, which, **options
            As for a result's `predict`.

        Returns
        -------
        DataFrame or Series
            The models' answers side by side, under their names.
        """
        answers = {name: fit.predict(exog, which, **options) for name, fit in self._fits.items()}
        first = next(iter(answers.values()))
        if comes_from(first, "dask"):
            raise UnsupportedError(
                "A comparison cannot predict for a Dask frame. Pass rows in memory, or predict "
                "with each of results."
            )
        if np.ndim(first) == 0:
            return pd.Series(answers, name=which).rename_axis("model")
        return pd.concat(answers, axis=1, names=["model"])

    def plot(
        self, exog: Any = None, which: str = "survival", *, times: Any = None, ax: Axes = None
    ) -> Axes:
        """Plot every model's curve for one cohort.

        Parameters
        ----------
        exog : DataFrame, optional
            The cohort, which may be one row. The default is the training rows; their survival
            curves are drawn over the Kaplan-Meier curve, if the models share an outcome.
        which : {"survival", "cdf", "hazard", "cumhazard", "pdf", "rmst"}
            The curve.
        times : array_like, optional
            The times. The default covers the data.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("which", which, CURVES)
        first, *others = (estimate_of(fit).spec for fit in self._fits.values())
        is_shared = not any(why_other_rows(first, other) for other in others)
        if exog is None and which == "survival" and is_shared:
            data = first.rows("Plotting without exog")
            curves = {
                name: expected_curve(estimate_of(fit))
                if times is None
                else fit.predict(None, which, times=np.atleast_1d(times), average=True)
                for name, fit in self._fits.items()
            }
            return plots.against_observed(*observed_curve(data), curves, first.time_label, ax)
        if times is None:
            times = np.linspace(0, max(m.sample.last_time for m in (first, *others)), 301)[1:]
        table = self.predict(exog, which, times=np.atleast_1d(times), average=True)
        return plots.curves(table.T, which, x=first.time_label, ax=ax)

    def __repr__(self) -> str:
        return self.table.to_string()

    def _repr_html_(self) -> str:
        return self.table.to_html()
