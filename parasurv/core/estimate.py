"""A specification with values for its parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parasurv.core.family import Specification
from parasurv.data.dataset import NewRows
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.law import Law
from parasurv.metrics._concordance import Pairs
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

    @cached_property
    def laws(self) -> list[Law]:
        """Each stratum's law."""
        return self.stored_laws or self.spec.family.laws(self.spec, self.params)

    @property
    def lasting_laws(self) -> list[Law] | None:
        """The laws, if the parameters alone do not give them."""
        return None if self.laws[0].is_smooth else self.laws

    @property
    def defects(self) -> list[str]:
        """Say why the parameters do not make a proper distribution, if they do not."""
        laws = self.laws if self.spec.layout.extras.size else []
        return sorted({law.defect for law in laws} - {""})

    def linear(self, rows: NewRows) -> Array:
        """Give η for every row, with NaN for the incomplete ones."""
        known = self.spec.layout.linear(self.params, rows.exog, rows.offset, rows.strata)
        return _spread(known, rows.complete, np.nan)

    def lifetimes(self, rows: NewRows, given: Array = AT_ORIGIN) -> Distribution:
        """Give the distribution of every row."""
        strata = None if rows.strata is None else _spread(rows.strata, rows.complete, 0)
        return Distribution(self.laws, self.linear(rows), strata, given)

    def risk(self, rows: NewRows) -> Array:
        """Give a score that is higher for earlier failure."""
        return self.spec.family.risk_sign * self.linear(rows)

    @cached_property
    def concordance(self) -> float:
        """Harrell's concordance on the training rows."""
        if self.stored_concordance is not None:
            return self.stored_concordance
        data = self.spec.rows("The concordance")
        return Pairs.of(data).of_predictor(self.risk(NewRows.of(data)))


def _spread(values: Array, complete: Array, filling: float) -> Array:
    """Put values of the complete rows (last axis) among all rows."""
    if complete.all():
        return values
    out = np.full((*values.shape[:-1], len(complete)), filling)
    out[..., complete] = values
    return out
