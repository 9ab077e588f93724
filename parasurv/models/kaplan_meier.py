"""The public class of curves that assume no model."""

from typing import Any, Self

from parasurv.core import curves as rows
from parasurv.inference.curve_clusters import with_errors
from parasurv.inference.curves import estimate
from parasurv.reports.summary import counted
from parasurv.results.kaplan_meier import KaplanMeierResults
from parasurv.runtime.state import Portable, stored


@stored("KaplanMeier")
class KaplanMeier(Portable):
    """Survival curves that assume no model, one for each group.

    It takes delayed entry. With left or interval censoring it gives Turnbull's estimate, and with
    several causes Aalen and Johansen's cumulative incidences.

    Parameters
    ----------
    endog : Surv or structured array
        The response.
    exog : array_like or frame, optional
        Each row's group, in one column or several.
    strata : array_like or frame, optional
        Further columns that part the curves. `logrank` compares the groups within them.
    weights : array_like, optional
        The number of subjects that each row stands for, or with robust errors a sampling weight.
    id : array_like, optional
        Each row's subject. The rows with one label are one history, and cutting them changes
        nothing.
    missing : {"raise", "drop"}
        What to do with a row that has a missing value.

    Examples
    --------
    >>> lung = datasets.load("lung")
    >>> curves = KaplanMeier.from_formula("Surv(time, status) ~ sex", lung).fit()
    >>> curves.table["median"].to_dict()
    {1: 270.0, 2: 426.0}
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        strata: Any = None,
        weights: Any = None,
        id: Any = None,
        missing: str = "raise",
    ) -> None:
        self._rows = rows.from_arrays(endog, exog, strata, weights, missing, id)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        weights: Any = None,
        *,
        id: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Create the curves' model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, status) ~ sex"``, for a curve at each combination of the right
            side's values, or ``~ 1`` for one curve. `logrank` compares within ``strata(g)``. An
            event column in none of the ordinary codings is read as causes, of which 0, or a
            categorical's first level, means no event unless ``censored=`` says otherwise.
            ``cluster(g)`` asks for errors and tests that allow for dependence within g.
        data : pandas or Polars frame, or dict, optional
            Names that it lacks are looked up where the call is made.
        weights : str or array_like, optional
            A column's name or a vector: the number of subjects that each row stands for, or with
            robust errors a sampling weight.
        id : str or array_like, optional
            A column's name or a vector: each row's subject. The rows with one label are one
            history, and cutting them changes nothing. A subject may move between curves.
        subset : array_like, optional
            A mask, or the labels of the rows to use.
        missing : {"drop", "raise"}
            What to do with a row that has a missing value.

        Returns
        -------
        KaplanMeier
        """
        return cls._restore(rows.from_formula(formula, data, subset, weights, missing, id))

    def fit(self, *, cov_type: str | None = None) -> KaplanMeierResults:
        """Estimate the curves.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            "nonrobust" gives Greenwood's errors. The others give the infinitesimal jackknife of
            R's ``survfit(robust=TRUE)``, which is right for sampling and propensity weights too.
            It goes by ``cluster()``, or else by subject, or else, with "HC0", by row. It is the
            default with ``cluster()``, and with `id` where a subject has several events.

        Returns
        -------
        KaplanMeierResults
        """
        clustered = with_errors(self._rows, cov_type)
        return KaplanMeierResults(estimate(clustered), clustered.layout)

    def _state(self, with_rows: bool) -> dict[str, Any]:
        return {"rows": self._rows}

    @classmethod
    def _restore(cls, rows: rows.CurveRows) -> Self:
        model = cls.__new__(cls)
        model._rows = rows
        return model

    def __repr__(self) -> str:
        curves = counted(int(self._rows.curves.max()) + 1, "curve")
        return f"<KaplanMeier: {counted(len(self._rows.surv), 'row')}, {curves}>"
