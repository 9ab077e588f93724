"""The results of penalised and cross-validated fits of `CompetingRisks`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NoReturn

import pandas as pd

from parasurv.data.causes import Label
from parasurv.inference.fit import infer
from parasurv.inference.joint import with_common_df
from parasurv.inference.resampling import with_one_seed
from parasurv.reports.causes import combined
from parasurv.reports.fits import alpha_text
from parasurv.reports.plots import Axes
from parasurv.reports.summary import Summary, number
from parasurv.results.causes import CauseResults
from parasurv.results.competing import CompetingRisksResults
from parasurv.results.crossval import CVResults
from parasurv.results.effects import no_effect
from parasurv.results.penalised import RegularizedResults
from parasurv.results.storage import Savable
from parasurv.results.unpenalised import SurvivalResults
from parasurv.runtime.errors import UnsupportedError, concerning
from parasurv.runtime.state import stored


@stored("CompetingRegularizedResults")
class CompetingRegularizedResults(CauseResults[RegularizedResults]):
    """A penalised fit of all causes. ``res[cause]`` is one cause's ordinary result."""

    def _by_cause(self, name: str) -> pd.Series:
        return pd.Series([getattr(part, name) for part in self._parts], self.causes, name=name)

    @property
    def alpha(self) -> pd.Series:
        """The strength of each cause's penalty."""
        return self._by_cause("alpha")

    @property
    def L1_wt(self) -> pd.Series:
        """The share of its L1 part."""
        return self._by_cause("L1_wt")

    @property
    def kkt(self) -> float:
        """The largest violation of the optimality conditions, over all causes."""
        return max(part.kkt for part in self._parts)

    @property
    def selected(self) -> list[str]:
        """The names in `params` of the covariates whose coefficients are not zero."""
        return [f"{cause}:{name}" for cause in self for name in self[cause].selected]

    def refit(
        self,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool = False,
    ) -> CompetingRisksResults:
        """Fit each cause's selected columns without a penalty. The selection is not accounted for.

        Parameters
        ----------
        cov_type, cov_kwds, use_t
            As for `fit`.

        Returns
        -------
        CompetingRisksResults
        """
        fits, cov_kwds = [], with_one_seed(cov_kwds)
        for cause, estimate in zip(self, self._estimates):
            spec = estimate.spec.on_columns(self[cause]._fit.support)
            with concerning(f"Cause {cause!r}"):
                fits.append(infer(spec, None, cov_type, cov_kwds, use_t=use_t))
        parts = [SurvivalResults(replace(fit, is_refit=True)) for fit in with_common_df(fits)]
        return CompetingRisksResults(self.model, self._causes, parts)

    def get_prediction(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse: standard errors need `refit`."""
        raise UnsupportedError("Standard errors are not valid for a penalised fit. Use refit().")

    get_margeff = get_prediction
    effect = no_effect

    def summary(self, *, top: int = 30, title: str | None = None) -> Summary:
        """Summarise the fits of all causes in one table.

        Parameters
        ----------
        top : int
            List at most this many covariates for each cause.
        title : str, optional
            The heading, in place of the model's and the penalty's names.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        facts = {"KKT violation": f"{self.kkt:.1e}"}
        for cause, part in zip(self, self._parts):
            facts[f"alpha, {cause}"] = alpha_text(part._fit)
            facts[f"L1_wt, {cause}"] = f"{part.L1_wt:g}"
            facts[f"Selected, {cause}"] = f"{len(part.selected):,} of {len(part._fit.sd):,}"
        parts = [part.summary(top=top) for part in self._parts]
        return combined(self._causes, self._estimates, parts, facts, title)

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@stored("CompetingCVResults")
class CompetingCVResults(Savable):
    """A cross-validation of each cause. ``res[cause]`` is one cause's ordinary result.

    Attributes
    ----------
    alpha, L1_wt : Series
        The penalty that each cause chose.
    best : CompetingRegularizedResults
        The fits to the whole data with those penalties.
    scores : DataFrame
        The causes' tables of scores, with a column ``cause``.
    """

    def __init__(self, best: CompetingRegularizedResults, parts: list[CVResults]) -> None:
        self.best, self._parts, self.alpha, self.L1_wt = best, parts, best.alpha, best.L1_wt
        tables = [part.scores.assign(cause=cause) for cause, part in zip(best, parts)]
        self.scores = pd.concat(tables, ignore_index=True)

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {"best": self.best, "parts": self._parts}

    def __getitem__(self, cause: object) -> CVResults:
        return self._parts[self.best._place(cause)]

    def __iter__(self) -> Iterator[Label]:
        return iter(self.best)

    effect = no_effect

    def predict(self, exog: Any = None, which: str = "cif", **options: Any) -> Any:
        """Predict with `best`.

        Parameters
        ----------
        exog, which, **options
            As for its `predict`.

        Returns
        -------
        DataFrame, Series or float
        """
        return self.best.predict(exog, which, **options)

    def plot(self, *, cause: Any = None, ax: Axes | None = None) -> Axes:
        """Plot one cause's mean score against alpha.

        Parameters
        ----------
        cause : label
            The cause.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self[cause].plot(ax=ax)

    def summary(self) -> Summary:
        """Summarise the chosen fits, with each cause's score.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        summary = self.best.summary()
        summary.title += ", cross-validated"
        for cause, part in zip(self, self._parts):
            tuning = part._tuning
            mean, se = map(number, part.scores.iloc[tuning.chosen][["mean", "se"]])
            score = (
                f"{tuning.unit} {mean}, std err {se}, {tuning.n_folds} folds, rule {tuning.rule}."
            )
            summary.add_text(" ".join([f"Cause {cause}:", score, *tuning.notes]))
        return summary

    def __repr__(self) -> str:
        chosen = ", ".join(f"{alpha:.4g} for {cause}" for cause, alpha in self.alpha.items())
        return f"<CompetingRisks cross-validation: alpha {chosen}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
