"""Named estimates that are taken to be normal: all that Wald's tests and intervals need."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from parasurv.runtime.errors import check_number
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


def normal_quantile(alpha: float) -> float:
    """Give the half-width, in standard errors, of an interval of level 1 - alpha."""
    return special.ndtri(1 - check_number("alpha", alpha, 0, 1, strict=True) / 2)


@stored("Normal")
@dataclass(frozen=True, eq=False)
class Normal:
    """`is_free` marks what was estimated, and `has_error` what is not at a boundary either."""

    names: list[str]
    params: Array
    cov: Array
    is_free: Array
    has_error: Array
    df_resid: int

    def take(self, places: Array) -> "Normal":
        """Give some of the estimates."""
        parts = self.params[places], self.cov[np.ix_(places, places)], self.is_free[places]
        return Normal(
            [self.names[j] for j in places], *parts, self.has_error[places], self.df_resid
        )

    @property
    def index(self) -> pd.Index:
        """The names, as labels."""
        return pd.Index(self.names)

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return np.where(self.has_error, np.sqrt(np.abs(self.cov.diagonal())), np.nan)

    @property
    def z(self) -> Array:
        """The z statistics."""
        with np.errstate(all="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values."""
        return 2 * special.ndtr(-np.abs(self.z))

    def limits(self, alpha: float) -> Array:
        """Give the lower and the upper limit, in a row for each estimate."""
        return self.params[:, None] + normal_quantile(alpha) * np.outer(self.bse, [-1, 1])
