"""Fine and Gray's model of one cause's cumulative incidence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parasurv.core.family import Family, Specification
from parasurv.core.rows import Rows
from parasurv.core.support import NOT_COX, refusing
from parasurv.core.wording import Wording
from parasurv.data.causes import Label
from parasurv.data.dataset import Schema, SurvivalData
from parasurv.data.surv import Surv
from parasurv.distributions.baseline import BaselineErrors
from parasurv.formula.changes import changing_terms
from parasurv.formula.encoder import rows_of
from parasurv.losses.cox.anchors import Anchors
from parasurv.losses.cox.risksets import RiskSets
from parasurv.losses.cox.subdistribution import SubdistributionLoss
from parasurv.losses.design.base import Design
from parasurv.models.base import SurvivalModel, documented
from parasurv.models.families.cox import CoxFamily
from parasurv.models.families.semiparametric import SemiparametricFamily
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class FineGrayFamily(CoxFamily):
    """F = 1 − exp(−H₀(t)·exp(η)) for one `cause`: Cox's model of the subdistribution."""

    ties: str = "breslow"
    cause: Label | None = None

    causes = "several"
    keeps_rows = True
    wording = Wording(
        "Fine-Gray",
        "proportional subhazards",
        "A positive coefficient means a higher cumulative incidence of the cause.",
        "subhazard ratio",
        criterion="Pseudo log-likelihood",
    )
    limits = (
        *refusing(
            "FineGray cannot use delayed entry or start-stop rows: its weights make up only for "
            "censoring, and it needs covariates that are known after a competing failure. Use "
            "CompetingRisks. Rows that were only cut, it joins again if id= names the subjects.",
            "entry",
        ),
        *refusing(
            "{what} cannot go with _t in FineGray. Use CompetingRisks, with steps of _t.",
            "fit_debiased",
            beside=["time steps", "smooth time"],
        ),
        *refusing(
            "FineGray cannot have a frailty or a cure fraction: it has no likelihood to mix over. "
            "Use cluster(id) for related rows, or CompetingRisks.",
            *("frailty", "shared gamma", "shared other", "cure"),
        ),
        *refusing(
            "FineGray's weights are estimated, so its errors are always a sandwich, which a "
            "likelihood would ignore. Leave out cov_type, or use 'HC0' or 'cluster'.",
            *("plain errors", "profile"),
        ),
        *refusing("Use which='cif', with times, for FineGray.", "margins of times"),
        *refusing(
            "FineGray cannot serve {what!r}: it models one cause's cumulative incidence, and does "
            "not know who is free of the others. Use which='cif' or plot_cif, or fit "
            "CompetingRisks.",
            *("survival", "hazard", "mean", "given", "id", "simulate", "plot_fit"),
        ),
        NOT_COX[0],
        *SemiparametricFamily.limits,
    )

    def focused(self, data: Rows, schema: Schema) -> Rows:
        assert isinstance(data, SurvivalData)  # Dask frames have been refused.
        data = _joined(data, schema)
        return replace(data, surv=data.surv._focused(self.cause, data.weights))

    def settled(self, spec: Specification) -> Family:
        if self.ties != "breslow":
            raise UnsupportedError(f"FineGray has only Breslow's ties, not ties={self.ties!r}.")
        super().settled(spec)
        surv = spec.rows("Fitting").surv
        causes, codes = surv._by_cause()
        causes.check_reading()
        return replace(self, cause=causes.labels[codes[surv.event.argmax()] - 1])

    def notes(self) -> list[str]:
        return [
            f"The event is the cause {self.cause!r}. Rows that fail from another stay at risk, "
            "weighted by the chance of being uncensored. Ties: Breslow."
        ]

    def reach(self, data: SurvivalData, sets: RiskSets) -> RiskSets:
        ends = np.repeat(sets.bounds[1:] - 1, np.diff(sets.row_bounds))
        return replace(sets, last=np.where(data.surv._competing[sets.order], ends, sets.last))

    def loss(
        self,
        data: SurvivalData,
        design: Design,
        sets: RiskSets,
        anchors: Anchors,
        origins: dict[int, Array],
    ) -> SubdistributionLoss:
        competing = data.surv._competing[sets.order]
        rows = sets.sorted_rows(data)
        return SubdistributionLoss(competing, design, sets, *rows, False, anchors, origins)

    def baseline_errors(
        self,
        spec: Specification,
        params: Array,
        robust: bool,
        clusters: Array | None,
        factor: float | Array,
        cov: Array,
    ) -> BaselineErrors:
        # Through the weights, the jumps' noises depend on each other and on that of β.
        units = np.arange(len(spec.rows("The baseline"))) if clusters is None else clusters
        return super().baseline_errors(spec, params, robust, units, factor, cov)


def _joined(data: SurvivalData, schema: Schema) -> SurvivalData:
    """Give one row for each subject, if that loses nothing."""
    if (subjects := data.subjects) is None or len(subjects.firsts) == len(data):
        return data
    for term, _, rows in changing_terms(rows_of(schema, data), subjects, schema):
        raise UnsupportedError(
            f"FineGray needs covariates that stay as they are, since it keeps a subject at risk "
            f"after a competing failure, but {term} changes for {subjects.named(rows)}. Use each "
            "subject's first values, or CompetingRisks."
        )
    is_broken = ~subjects.is_continued(data.surv._has_any_event)
    is_broken[subjects.lasts] = False
    if is_broken.any():
        raise UnsupportedError(
            f"FineGray follows each subject without a gap up to its first event, but the rows of "
            f"{subjects.named(is_broken)} go on after one or the other. Drop those later rows, or "
            "use CompetingRisks."
        )
    if data.clusters is not None and (is_split := subjects.changes(data.clusters)).any():
        raise InputError(
            f"The clusters split the rows of {subjects.named(is_split)}, which are not "
            "independent. Give each subject one cluster, such as that of its first row."
        )
    joined, start = data.take(subjects.lasts), subjects.start[subjects.firsts]
    joined.surv.start = start
    return replace(joined, subjects=replace(subjects.take(subjects.lasts), start=start))


@documented
class FineGray(SurvivalModel):
    """Fine and Gray's regression for the cumulative incidence of one of several causes.

    The incidence is 1 − exp(−H₀(t)·exp(η)), and exp(β) is a subhazard ratio. The errors are a
    sandwich that allows for the estimated censoring curve. ``predict(exog, "cif", times=...)`` and
    `plot_cif` give the incidence.

    Parameters
    ----------
    {arrays}
    strata : array_like, optional
        Each stratum has its own baseline and its own censoring curve.
    cause : label
        The cause to model, among those of ``Surv(time, cause, censored=...)``.
    """

    _family = FineGrayFamily()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        add_intercept: bool = True,
        missing: str = "raise",
        strata: Any = None,
        cause: Any = None,
        id: Any = None,
    ) -> None:
        arrays = endog, exog, weights, offset, strata, add_intercept, missing
        self._from_arrays(*arrays, id=id, cause=cause)

    @property
    def endog(self) -> Surv:
        """The response of the rows used, with all its causes."""
        surv = super().endog
        return surv._with_event(surv.event + surv._competing, keep_causes=True)
