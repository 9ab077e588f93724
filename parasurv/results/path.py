"""The results along a path of penalties."""

import numbers
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from parasurv.core.family import Model, Specification
from parasurv.fitting.path import Path
from parasurv.fitting.selection import select
from parasurv.reports import plots
from parasurv.reports.fits import path_summary
from parasurv.reports.plots import Axes
from parasurv.reports.summary import Summary, counted
from parasurv.results.penalised import RegularizedResults
from parasurv.results.storage import Savable
from parasurv.runtime.errors import (
    check_choice,
    check_number,
)
from parasurv.runtime.state import stored


@stored("PathResults")
class PathResults(Savable):
    """Penalised fits over a grid of alphas, as `fit_path` returns them. ``path[k]`` is one fit.

    Attributes
    ----------
    alphas : ndarray
        The alphas that were reached.
    params : DataFrame
        One row of parameters for each alpha.
    df : ndarray
        The number of nonzero covariates.
    kkt : ndarray
        The largest violation of the optimality conditions.
    llf : ndarray
        The log-likelihood; NaN for additive hazards.
    L1_wt : float
        The share of the penalty's L1 part.
    stop_reason : str
        Why the path ends early, or an empty string.
    """

    def __init__(self, path: Path, model: Model | None = None) -> None:
        self._path, self.model = path, model or path.spec.model()
        index = pd.Index(path.alphas, name="alpha")
        self.params = pd.DataFrame(path.params, index, path.spec.names, copy=True)
        self.alphas, self.df, self.kkt, self.llf = path.alphas, path.df, path.kkt, path.llf
        self.L1_wt, self.stop_reason = path.L1_wt, path.stop_reason

    def _state(self, with_rows: bool) -> dict[str, object]:
        path, laws, deviances = self._path, self._path.stored_laws, self._path.stored_deviances
        if path.spec.has_rows and not with_rows:  # What takes the rows must be worked out now.
            laws = [path[k].estimate.lasting_laws for k in range(len(path))]
            deviances = path.deviances
        plain = ("alphas", "params", "losses", "kkt", "stop_reason", "L1_wt", "label", "sd")
        state = {"model": path.spec, "laws": laws, "deviances": deviances}
        state |= {name: getattr(path, name) for name in plain}
        return state | ({"options": path.options} if with_rows else {})

    @classmethod
    def _restore(cls, model: Specification, **state: Any) -> Self:
        laws, deviances = state.pop("laws"), state.pop("deviances")
        return cls(Path(model, stored_laws=laws, stored_deviances=deviances, **state))

    def __len__(self) -> int:
        return len(self.alphas)

    def __iter__(self) -> Iterator[RegularizedResults]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, k: int) -> RegularizedResults:
        if not isinstance(k, numbers.Integral):
            raise TypeError(
                f"path[k] takes one position, not {k!r}. Use at(alpha) for an alpha, or params for "
                "several rows."
            )
        if not -len(self) <= k < len(self):
            raise IndexError(f"The path has {len(self)} alphas, so there is no path[{k}].")
        return RegularizedResults(self._path[int(k)], self.model)

    def at(self, alpha: float) -> RegularizedResults:
        """Solve at any alpha, starting from the nearest point of the path.

        Parameters
        ----------
        alpha : float
            The penalty's strength. It need not lie on the grid, or within its range.

        Returns
        -------
        RegularizedResults
        """
        path = self._path
        path.spec.require_data("at")
        assert path.options is not None, "They are kept with the rows."
        start = path.params[np.abs(path.alphas - check_number("alpha", alpha, 0)).argmin()]
        return RegularizedResults(select(path.spec, alpha, path.options, start), self.model)

    def select(self, criterion: str = "bic", *, gamma: float = 0.5) -> RegularizedResults:
        """Give the fit with the lowest information criterion.

        Each counts the nonzero covariates and the unpenalised parameters. For additive hazards,
        κ·(βᵀDβ − 2βᵀd) stands in for the deviance.

        Parameters
        ----------
        criterion : {"aic", "bic", "ebic"}
            The extended BIC adds 2·gamma·log C(p, df), and suits many covariates.
        gamma : float
            The weight of that addition.

        Returns
        -------
        RegularizedResults
        """
        check_choice("criterion", criterion, ("aic", "bic", "ebic"))
        return self[int(self._path.criterion(criterion, check_number("gamma", gamma, 0)).argmin())]

    def plot(self, *, standardized: bool = True, top: int = 10, ax: Axes | None = None) -> Axes:
        """Plot each coefficient against alpha, with the count of nonzeros along the top.

        Parameters
        ----------
        standardized : bool
            Draw each coefficient per standard deviation of its column.
        top : int
            Label this many curves, those that end up largest.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self.params.iloc[:, self._path.spec.layout.coefficients]
        label = "Coefficient per SD" if standardized else "Coefficient"
        return plots.path(table * self._path.sd if standardized else table, top, label, ax)

    def summary(self) -> Summary:
        """Summarise the path at up to twenty of its alphas, and where AIC and BIC are lowest.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        return path_summary(self._path)

    def __repr__(self) -> str:
        span = f"{counted(len(self), 'alpha')} from {self.alphas[0]:.4g} to {self.alphas[-1]:.4g}"
        ending = ", ended early" if self.stop_reason else ""
        return f"<{self._path.spec.name} {self._path.label} path: {span}{ending}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
