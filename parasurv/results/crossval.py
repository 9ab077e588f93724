"""The result of cross-validation."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from parasurv.reports import plots
from parasurv.reports.fits import model_notes, sample_facts, thinned
from parasurv.reports.plots import Axes
from parasurv.reports.summary import Summary, number
from parasurv.results.base import estimate_of
from parasurv.results.effects import no_effect
from parasurv.results.penalised import RegularizedResults
from parasurv.results.storage import Savable
from parasurv.runtime.state import stored


@dataclass(frozen=True)
class Tuning:
    """How a cross-validation went.

    `chosen` is a row of its scores, and `sign` is 1 if higher is better.
    """

    chosen: int
    scoring: str
    sign: float
    rule: str
    n_folds: int
    repeats: int
    notes: list[str]

    @property
    def unit(self) -> str:
        """The score's name and direction."""
        return f"{self.scoring} ({'higher' if self.sign > 0 else 'lower'} is better)"


@stored("CVResults")
class CVResults(Savable):
    """The scores of a cross-validation and the fit that it chose, as `fit_cv` returns them.

    Attributes
    ----------
    alpha, L1_wt : float
        The chosen penalty.
    best : RegularizedResults
        The fit to the whole data with that penalty.
    scores : DataFrame
        One row for each ``L1_wt`` and ``alpha``: the whole data's ``df``, the ``mean`` score, its
        ``se``, and the number of ``folds`` that have a score. The mean is NaN unless all do.
    """

    def __init__(self, best: RegularizedResults, scores: pd.DataFrame, tuning: Tuning) -> None:
        self.best, self.scores, self._tuning = best, scores, tuning
        self.alpha, self.L1_wt = best.alpha, best.L1_wt

    def _state(self, with_rows: bool) -> dict[str, object]:
        return {"best": self.best, "scores": self.scores, **vars(self._tuning)}

    @classmethod
    def _restore(cls, best: RegularizedResults, scores: pd.DataFrame, **state: Any) -> Self:
        return cls(best, scores, Tuning(**state))

    effect = no_effect

    def predict(self, exog: Any = None, which: str = "linear", **options: Any) -> Any:
        """Predict with `best`.

        Parameters
        ----------
        exog, which, **options
            As for a result's `predict`.

        Returns
        -------
        DataFrame, Series or float
        """
        return self.best.predict(exog, which, **options)

    def plot(self, *, ax: Axes = None) -> Axes:
        """Plot the mean score and its standard error against alpha, and mark the chosen point.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        chosen = self.scores.iloc[self._tuning.chosen]
        return plots.scores(self.scores, chosen, f"Mean {self._tuning.unit}", ax)

    def summary(self) -> Summary:
        """Summarise the scores along the chosen L1_wt, and the best score of each other.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        spec = estimate_of(self.best).spec
        scores = self.scores
        tuning = self._tuning
        chosen = np.flatnonzero(scores["L1_wt"] == self.L1_wt)
        merit = (tuning.sign * scores["mean"]).dropna()
        rows = np.union1d(chosen[thinned(len(chosen), 10)], merit.groupby(scores["L1_wt"]).idxmax())
        shown = scores.iloc[np.union1d(rows, [tuning.chosen])]
        table = pd.DataFrame(
            {
                "L1_wt": shown["L1_wt"].map("{:g}".format),
                "alpha": shown["alpha"].map("{:.4g}".format),
                "df": shown["df"].map("{:,}".format),
                tuning.scoring: shown["mean"].map(number),
                "std err": shown["se"].map(number),
            }
        ).set_axis(["chosen" if k == tuning.chosen else "" for k in shown.index])
        facts = sample_facts(spec)
        facts["Folds"] = f"{tuning.n_folds}"
        if tuning.repeats > 1:
            facts["Folds"] += f", {tuning.repeats} times"
        facts |= {"Rule": tuning.rule, "alpha": f"{self.alpha:.4g}", "L1_wt": f"{self.L1_wt:g}"}
        facts["Selected"] = f"{len(self.best.selected):,} of {len(spec.schema.names):,}"
        notes = [
            f"Score: {tuning.unit}. The chosen fit is .best.",
            *tuning.notes,
            *model_notes(spec),
        ]
        title = f"{spec.wording.title}: cross-validated {self.best._fit.label}"
        return Summary(title, facts, table, notes)

    def __repr__(self) -> str:
        score = f"{self._tuning.scoring} {self.scores['mean'].iloc[self._tuning.chosen]:.4g}"
        chosen = f"alpha {self.alpha:.4g}, L1_wt {self.L1_wt:g}"
        return f"<{type(self.best.model).__name__} cross-validation: {chosen}, {score}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
