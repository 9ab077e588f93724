"""The result of `get_margeff`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from parasurv.inference.contrasts import effect_table
from parasurv.inference.normal import critical_value, statistic_name, two_sided
from parasurv.prediction.margins import Margins
from parasurv.reports.columns import Column
from parasurv.reports.summary import Summary, freedom_note, limit_names, number, p_value
from parasurv.runtime.errors import listed
from parasurv.runtime.state import ByAttributes, stored

_HEADINGS = {"dydx": "dy/dx", "eydx": "d(lny)/dx", "dyex": "dy/d(lnx)", "eyex": "d(lny)/d(lnx)"}


@stored("MarginalEffects")
class MarginalEffects(ByAttributes):
    """The effect of each variable on a prediction, as `get_margeff` returns it.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        The effects, their delta-method errors, z or t statistics and p-values, in the order
        of `summary_frame`.
    """

    # A pickle of release 0.1 has neither.
    _heading = "dy/dx"
    _held: Sequence[str] = ()
    _source = Column(pd.DataFrame(), {}, "", None, "delta method", 0, 0, [])

    def __init__(
        self,
        effects: list[tuple[str, float, float]],
        target: str,
        margins: Margins,
        title: str,
        source: Column,
        held: Sequence[str],
    ) -> None:
        self._held = held
        self._labels, self._title = {"Effect on": target, "At": margins.at}, title
        if isinstance(margins.atexog, Mapping) and margins.atexog:
            self._labels["Held"] = ", ".join(f"{k} = {v}" for k, v in margins.atexog.items())
        self._heading, self._source = _HEADINGS[margins.method], source
        self._names = [name for name, _, _ in effects]
        self.margeff, self.margeff_se = np.reshape([effect[1:] for effect in effects], (-1, 2)).T
        with np.errstate(all="ignore"):
            self.tvalues = self.margeff / self.margeff_se
        self.pvalues = two_sided(self.tvalues, source.df)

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
        reach = critical_value(alpha, self._source.df)
        return self.margeff[:, None] + reach * np.outer(self.margeff_se, [-1, 1])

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
        z = statistic_name(self._source.df)
        columns = [self._heading, "Std. Err.", z, f"Pr(>|{z}|)", "Conf. Int. Low", "Cont. Int. Hi."]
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
        frame, z = self.summary_frame(alpha), statistic_name(self._source.df)
        frame.columns = [self._heading, "std err", z, f"P>|{z}|", *limit_names(alpha)]
        writers = {z: "{:.2f}".format, f"P>|{z}|": p_value}
        cells = {name: column.map(writers.get(name, number)) for name, column in frame.items()}
        table = pd.DataFrame(cells, dtype=object)
        notes = [freedom_note(self._source.df, self._source.n_clusters)]
        if any("[T." in name for name in self._names):
            notes.append("A factor's row is the change from its reference level.")
        if self._held:
            notes.append(f"Not varied within the strata or an offset: {listed(self._held, 20)}.")
        return Summary(f"Marginal effects: {self._title}", self._labels, table, notes)

    def _column(self, alpha: float) -> Column:
        names = pd.Index(self._names)
        frame = effect_table(self.margeff, self.margeff_se, names, alpha, self._source.df)
        kind = f"{self._heading} of {self._labels['Effect on']}"
        terms = dict(zip(self._names, self._names))
        return replace(self._source, frame=frame, terms=terms, kind=kind, ratio=None, omitted=[])

    def __repr__(self) -> str:
        return f"<MarginalEffects on {self._labels['Effect on']}; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
