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


def critical_value(alpha: float, df: float) -> float:
    """Give that half-width under Student's t, which is the normal where df is inf."""
    z = normal_quantile(alpha)
    return z if df == np.inf else special.stdtrit(df, 1 - alpha / 2)


def two_sided(z: Array, df: float) -> Array:
    """Give the p-values of some statistics under Student's t, or the normal where df is inf."""
    return 2 * (special.ndtr(-np.abs(z)) if df == np.inf else special.stdtr(df, -np.abs(z)))


def statistic_name(df: float) -> str:
    """Give the letter that heads an estimate over its error."""
    return "z" if df == np.inf else "t"


@stored("Normal")
@dataclass(frozen=True, eq=False)
class Normal:
    """`is_free` marks what was estimated, and `has_error` what is not at a boundary either.

    Tests and intervals use Student's t with `df` degrees of freedom, which are inf without `use_t`.
    A single test that asks for t or F then has `df_resid`.
    """

    names: list[str]
    params: Array
    cov: Array
    is_free: Array
    has_error: Array
    df_resid: int
    df: float = np.inf

    def take(self, places: Array) -> "Normal":
        """Give some of the estimates."""
        parts = self.params[places], self.cov[np.ix_(places, places)], self.is_free[places]
        names = [self.names[j] for j in places]
        return Normal(names, *parts, self.has_error[places], self.df_resid, self.df)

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
        """The z or t statistics."""
        with np.errstate(all="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values."""
        return two_sided(self.z, self.df)

    def limits(self, alpha: float) -> Array:
        """Give the lower and the upper limit, in a row for each estimate."""
        return self.params[:, None] + critical_value(alpha, self.df) * np.outer(self.bse, [-1, 1])
