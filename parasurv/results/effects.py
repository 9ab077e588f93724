"""The method `effect` of unpenalised fits, and its result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from parasurv.inference.contrasts import effect_table
from parasurv.inference.errors import Errors
from parasurv.inference.fit import Inference
from parasurv.prediction.effects.comparison import Compared, Estimand, compare
from parasurv.prediction.effects.treatment import Treatment
from parasurv.prediction.query import Query
from parasurv.prediction.request import Request
from parasurv.reports import figures
from parasurv.reports.columns import Column
from parasurv.reports.plots import effects as plots
from parasurv.reports.plots.canvas import Axes
from parasurv.reports.summary import Summary, limit_names, number, p_value
from parasurv.runtime.errors import InputError, UnsupportedError, check_choice
from parasurv.runtime.state import ByAttributes, stored

_NAMES = {
    "survival": "survival",
    "cdf": "share failed",
    "cif": "cumulative incidence",
    "hazard": "hazard",
    "rmst": "restricted mean",
    "quantile": "quantile",
}


@stored("TreatmentEffect")
class TreatmentEffect(ByAttributes):
    """Two averaged curves and their difference or ratio, as `effect` returns them."""

    def __init__(
        self,
        found: Compared,
        target: str,
        estimand: Estimand,
        is_sampled: bool,
        source: Column,
    ) -> None:
        if estimand.propensity is not None and source.errors == "nonrobust":
            source = replace(source, errors="sandwich")
        curves = {"control": found.control, "treated": found.treated, "effect": found.effect}
        self._curves, self._cov, self._source = pd.DataFrame(curves, found.axis), found.cov, source
        self._target, self._scale = target, estimand.scale
        treatment = estimand.treatment
        self._name, whom = treatment.name, "subjects" if estimand.on == "all" else "treated"
        self._facts = {
            "Control": f"{treatment.name} = {treatment.control}",
            "Treated": f"{treatment.name} = {treatment.treated}",
            "Effect": f"{'ratio of' if estimand.scale == 'ratio' else 'difference in'} {target}",
            "Averaged over": f"{found.n_subjects:,} {whom}",
            "Estimator": "standardised" if estimand.propensity is None else "doubly robust",
            "Covariance": source.errors,
        }
        self._notes = _notes(estimand, is_sampled) + source.notes

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the effects at all times, on the scale of the effects.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._cov, self._curves.index, self._curves.index, copy=True)

    def _tests(self, alpha: float) -> pd.DataFrame:
        """Give Wald's table. A ratio is tested and bounded on the log scale."""
        effect, index = self._curves["effect"].to_numpy(), self._curves.index
        se = np.sqrt(np.maximum(self._cov.diagonal(), 0.0))
        if self._scale != "ratio":
            return effect_table(effect, se, index, alpha, self._source.df)
        with np.errstate(all="ignore"):
            logs = effect_table(np.log(effect), se / effect, index, alpha, self._source.df)
            return logs.assign(coef=effect, se=se, **np.exp(logs[["ci_lower", "ci_upper"]]))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the curves and the effect, with its test and interval.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha, at each time on its own.

        Returns
        -------
        DataFrame
            A row for each time or fraction, with ``control``, ``treated``, ``effect``, ``se``,
            ``ci_lower``, ``ci_upper`` and ``pvalue``.
        """
        tests = self._tests(alpha)[["se", "ci_lower", "ci_upper", "pvalue"]]
        return pd.concat([self._curves, tests], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the effect.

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
        cells = frame.drop(columns="pvalue").map(number)
        cells.columns = ["control", "treated", "effect", "std err", *limit_names(alpha)]
        cells.insert(4, "p-value", frame["pvalue"].map(p_value).to_numpy())
        return Summary(
            f"Effect of {self._name}", self._facts, cells.set_axis(self._labels), self._notes
        )

    @property
    def _labels(self) -> pd.Index:
        axis = self._curves.index
        digits = next(k for k in range(6, 18) if len({f"{v:.{k}g}" for v in axis}) == len({*axis}))
        return pd.Index([f"{axis.name} = {point:.{digits}g}" for point in axis])

    def plot(self, *, alpha: float = 0.05, ax: Axes = None) -> Axes:
        """Draw the effect over time, or over the fractions, with its band.

        Parameters
        ----------
        alpha : float
            The band has the level 1 - alpha, at each time on its own.
        ax : matplotlib.axes.Axes, optional
            Where to draw. Several effects may share it.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self.summary_frame(alpha)[["effect", "ci_lower", "ci_upper"]].sort_index()
        label = f"{self._facts['Treated']} against {self._facts['Control']}"
        if self._facts["Averaged over"].endswith("treated"):
            label += ", on the treated"
        if self._facts["Estimator"] == "doubly robust":
            label += ", doubly robust"
        y = self._facts["Effect"]
        return plots.over_time(table, label, y[0].upper() + y[1:], self._scale == "ratio", ax)

    def _column(self, alpha: float) -> Column:
        frame = self._tests(alpha).set_axis(self._labels)
        frame = frame[~frame.index.duplicated()]
        terms = dict.fromkeys(self._labels, self._name)
        notes = [note for note in self._notes if note.startswith("A ratio")] + self._source.notes
        blank = replace(self._source, ratio=None, omitted=[], untested=[], llf=np.nan, aic=np.nan)
        kind = f"{self._target} {self._scale}"
        return replace(blank, frame=frame, terms=terms, kind=kind, criterion=None, notes=notes)

    def __repr__(self) -> str:
        return f"<TreatmentEffect of {self._name} on {self._target}; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _notes(estimand: Estimand, is_sampled: bool) -> list[str]:
    notes = [
        "The errors count the sampling of the covariates too."
        if is_sampled
        else "The errors take the rows of exog as fixed."
    ]
    if estimand.scale == "ratio":
        notes.append("A ratio is tested against 1, and its interval is on the log scale.")
    if estimand.propensity is not None:
        notes.append(
            f"The estimate is right if either the model or the logit on {estimand.propensity} is, "
            "provided that censoring within each arm is independent of the covariates."
        )
    return notes


class Effects:
    """The front of the effects of one hazard's fit, or of several."""

    def _effect_basis(self, exog: Any, id: Any) -> tuple[Request, Errors]:
        """Read the rows, and give the uncertainty of all hazards."""
        raise NotImplementedError

    @property
    def _fits(self) -> list[Inference]:
        raise NotImplementedError

    def _aimed(self, query: Query, cause: object) -> tuple[Query, str]:
        """Say which hazards a query is about, and give the words that follow its name."""
        raise NotImplementedError

    def _column(self, alpha: float) -> Column:
        raise NotImplementedError

    def effect(
        self,
        treatment: str,
        which: str = "survival",
        *,
        times: Any = None,
        q: Any = None,
        cause: Any = None,
        state: Any = None,
        values: Sequence[Any] | None = None,
        exog: Any = None,
        id: Any = None,
        on: str = "all",
        scale: str = "difference",
        propensity: str | None = None,
    ) -> TreatmentEffect:
        """Compare the average curve when everyone has one value of a variable with another's.

        The errors follow the fit's covariance. Over the training subjects they also count the
        sampling of the covariates, while given `exog` is taken as fixed.

        Parameters
        ----------
        treatment : str
            The variable. It may act through transforms, strata, ``ancillary`` or the cure.
        which : {"survival", "cdf", "cif", "hazard", "rmst", "quantile"}
            The curve. With competing risks, all but "cif" are about the first exit of any kind.
        times : float or array_like, optional
            By default, up to 50 times that span the follow-up; with `propensity`, that of both
            arms.
        q : float or array_like, optional
            The fractions failed, for "quantile".
        cause : optional
            The cause of "cif".
        state : optional
            The state, for a model of states.
        values : pair, optional
            The control and the treated value. They are needed unless the variable has just two;
            the control is then the reference level, or the smaller.
        exog, id : optional
            The rows or histories to average over, as for `predict`; by default the training
            subjects.
        on : {"all", "treated"}
            Average over everyone, or over those who have the treated value.
        scale : {"difference", "ratio"}
            Treated minus control, or treated over control.
        propensity : str, optional
            The terms of a logit for the treatment, such as ``"age + sex"``. They make survival,
            incidence and the restricted mean doubly robust.

        Returns
        -------
        TreatmentEffect
        """
        check_choice("which", which, tuple(_NAMES))
        if state is not None:
            raise InputError("This model has no states. Leave out state=.")
        is_default = times is None and which != "quantile"
        query, whose = self._aimed(Query.of(which, [0.0] if is_default else times, q), cause)
        _check_points(query)
        variable = Treatment.of(self._fits, treatment, values, exog)
        estimand = Estimand(variable, on, scale, propensity)
        request, errors = self._effect_basis(exog if on != "all" else variable.completed(exog), id)
        if is_default:
            query = replace(query, points=figures.times_of_effects(request), is_default=True)
        # As a decorator, it would put NumPy's frame where formulas and warnings seek the user's.
        with np.errstate(all="ignore"):
            found = compare(self._fits, errors, request, query, estimand)
        self._fits[0].warn_of_wald("The p-values of effects")
        target, source = _NAMES[which] + whose, self._column(0.05)
        return TreatmentEffect(found, target, estimand, request.is_training, source)


def _check_points(query: Query) -> None:
    if query.which == "quantile" and not ((query.points > 0) & (query.points < 1)).all():
        raise InputError("q must be fractions above 0 and below 1.")
    if np.isinf(query.points).any() and query.is_joint and query.which == "rmst":
        raise InputError("The restricted mean over all causes needs finite times.")


def no_effect(self: object, *args: Any, **options: Any) -> NoReturn:
    """Refuse: a penalty shrinks the effect, and leaves no valid errors."""
    raise UnsupportedError(
        "A penalised fit has no effect: the penalty shrinks the treatment and its confounders, and "
        "leaves no valid errors. Use the model's fit_debiased for the treatment's coefficient, or "
        "effect on an unpenalised fit."
    )
