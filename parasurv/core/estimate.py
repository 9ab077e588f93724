"""A specification with values for its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from parasurv.core.concerns import mixing_concerns
from parasurv.core.family import Specification
from parasurv.data.dataset import Inputs, NewRows, SurvivalData
from parasurv.data.matrices import has_names, widened
from parasurv.data.timed import Timed
from parasurv.distributions.frozen import Distribution, RowExtras
from parasurv.distributions.law import Law
from parasurv.distributions.steps import CoxLaw
from parasurv.distributions.timed import TimedLaw
from parasurv.formula.encoder import timed_terms
from parasurv.losses.cox.blocks import timed_concordance
from parasurv.metrics._concordance import Pairs
from parasurv.runtime.errors import UnsupportedError
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array

AT_ORIGIN = np.zeros(())
"""The `given` of rows that have not survived any time yet."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """Fitted or chosen parameters. `trouble` says why a fit did not converge.

    The `stored` fields hold what took the training rows to work out, once those are gone.
    """

    spec: Specification
    params: Array
    llf: float = np.nan
    trouble: str = ""
    stored_laws: list[Law] | None = None
    stored_concordance: float | None = None
    stored_defects: list[str] | None = None
    stored_frailties: pd.Series | None = None
    stored_concordance_se: float | None = None
    is_selection: bool = False
    """Whether a penalty has dropped the columns whose coefficients are 0."""

    @cached_property
    def laws(self) -> list[Law]:
        """Each stratum's law."""
        return self.stored_laws or self.spec.family.laws(self.spec, self.params)

    @property
    def lasting_laws(self) -> list[Law] | None:
        """The laws, if the parameters alone do not give them."""
        return None if self.laws[0].is_smooth else self.laws

    @cached_property
    def defects(self) -> list[str]:
        """Say why the parameters make no proper distribution or are in doubt, if so."""
        spec = self.spec
        if self.stored_defects is not None:
            return self.stored_defects
        if spec.schema.ancillary and spec.data is not None:
            light = Estimate(spec.without_rows(), self.params)
            found = set().union(*spec.data.map(_defects_of, light))
            return sorted(found)[:1] + mixing_concerns(spec, self.params)
        laws = self.laws if spec.family.extras and not spec.schema.ancillary else []
        return sorted({law.defect for law in laws} - {""}) + mixing_concerns(spec, self.params)

    @cached_property
    def frailties(self) -> pd.Series:
        """The posterior means of the frailties."""
        if not self.spec.family.frailty:
            raise UnsupportedError(
                "The model has no frailty. Add frailty(id) to the formula, or pass frailty='gamma'."
            )
        if self.stored_frailties is not None:
            return self.stored_frailties
        return self.spec.family.frailties(self.spec, self.params)

    def encode(self, inputs: Inputs) -> NewRows:
        """Encode new rows. They may lack what a penalty has dropped."""
        schema = self.spec.schema
        support = np.flatnonzero(self.params[self.spec.layout.coefficients])
        is_named = has_names(inputs.exog) and getattr(schema.encoder, "by_name", True)
        if not (self.is_selection and len(support) < len(schema.names)):
            return schema.encode(inputs)
        if not is_named:
            return schema.encode(
                replace(inputs, exog=_without_gaps(inputs.exog, support, len(schema.names)))
            )
        rows = schema.select(support).encode(inputs)
        timed = rows.timed and rows.timed.within(support)
        return replace(rows, exog=widened(rows.exog, support, len(schema.names)), timed=timed)

    def linear(self, rows: NewRows) -> Array:
        """Give η for every row, with NaN for the incomplete ones."""
        known = self.spec.layout.linear(self.params, rows.exog, rows.offset, rows.strata)
        return _spread(known, rows.complete, np.nan)

    def parameters_of(self, rows: NewRows) -> Array:
        """Give each of the family's `parameters` (first axis) in every row."""
        values = self.spec.layout.row_extras(
            self.params, rows.ancillary, rows.strata, len(rows.offset)
        )
        return _spread(values, rows.complete, np.nan)

    def lifetimes(self, rows: NewRows, given: Array = AT_ORIGIN) -> Distribution:
        """Give the distribution of every row."""
        strata = None if rows.strata is None else _spread(rows.strata, rows.complete, 0)
        if rows.timed is not None and self.spec.schema.timing == "events":
            parts = self._fixed_and_timed(rows, rows.timed)
            laws: list[Law] = [TimedLaw(cast(CoxLaw, law), *parts) for law in self.laws]
            numbers = _spread(np.arange(len(rows.offset), dtype=float), rows.complete, np.nan)
            return Distribution(laws, numbers, strata, given)
        plain = Distribution(self.laws, self.linear(rows), strata, given)
        if rows.ancillary is None and rows.frailty is None:
            return plain
        family, values = self.spec.family, self.parameters_of(rows)
        if rows.frailty is None:
            return replace(plain, _strata=None, _extras=RowExtras(values, family.row_law))
        return family.given_frailty(
            plain, values, np.log(_spread(rows.frailty, rows.complete, 1.0))
        )

    def _fixed_and_timed(self, rows: NewRows, timed: Timed) -> tuple[Array, Timed, Array]:
        """Give the part of η that stands still, and the timed columns with their coefficients."""
        fixed = self.params.copy()
        fixed[timed.places] = 0.0
        return rows.exog @ fixed + rows.offset, timed, self.params[timed.places]

    def timed_concordance(self, data: SurvivalData) -> tuple[float, Array] | None:
        """Give the concordance and the rows' influence on it, if η is read at each event time."""
        schema = self.spec.schema
        if schema.timing != "events" or (timed := timed_terms(schema, data)) is None:
            return None
        eta, _, coefficients = self._fixed_and_timed(NewRows.of(data), timed)
        with serial_blas():
            return timed_concordance(data, schema.n_strata, timed, eta, coefficients)

    @cached_property
    def _timed_concordance(self) -> tuple[float, Array] | None:
        return self.timed_concordance(self.spec.rows("The concordance"))

    def risk(self, rows: NewRows) -> Array:
        """Give a score that is higher for earlier failure.

        Where the shapes differ, η does not order the rows, so their medians do. Rows that have none
        come last, by their chance of ever failing.
        """
        if rows.ancillary is None:
            return self.spec.family.risk_sign * self.linear(rows)
        lifetimes = self.lifetimes(rows)
        logs = np.log(np.clip(lifetimes.median(), 1e-300, None))
        if np.isinf(logs).any():
            last = logs[np.isfinite(logs)].max(initial=0.0)
            logs = np.where(np.isinf(logs), last + 1 - lifetimes.cdf(np.inf), logs)
        return -logs

    @cached_property
    def concordance(self) -> float:
        """Harrell's concordance on the training rows."""
        if self.stored_concordance is not None:
            return self.stored_concordance
        if self._timed_concordance:
            return self._timed_concordance[0]
        data = self.spec.rows("The concordance")
        return Pairs.of(data).of_predictor(self.risk(NewRows.of(data)))

    @cached_property
    def concordance_se(self) -> float:
        """Its standard error, over clusters, groups or subjects; NaN from an older file."""
        if self.stored_concordance is not None:
            return np.nan if self.stored_concordance_se is None else self.stored_concordance_se
        data = self.spec.rows("The concordance")
        clusters = data.units if data.clusters is None else data.clusters
        if self._timed_concordance:
            influence = self._timed_concordance[1]
            return float(
                np.linalg.norm(influence if clusters is None else np.bincount(clusters, influence))
            )
        return Pairs.of(data).standard_error(self.risk(NewRows.of(data)), clusters)


def _defects_of(data: SurvivalData, estimate: Estimate) -> set[str]:
    return estimate.lifetimes(NewRows.of(data.counted()))._defects


def _spread(values: Array, complete: Array, filling: float) -> Array:
    """Put values of the complete rows (last axis) among all rows."""
    if complete.all():
        return values
    out = np.full((*values.shape[:-1], len(complete)), filling)
    out[..., complete] = values
    return out


def _without_gaps(exog: object, support: Array, width: int) -> object:
    """Give a plain matrix of the covariates with 0 for what is missing outside some columns."""
    if not (isinstance(exog, np.ndarray) and exog.dtype.kind == "f" and exog.shape[1:] == (width,)):
        return exog
    is_idle = np.isnan(exog) & ~np.isin(np.arange(width), support)
    return np.where(is_idle, 0.0, exog) if is_idle.any() else exog
