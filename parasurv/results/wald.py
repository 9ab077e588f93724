"""Standard errors, intervals and tests that follow from the estimates and their covariance."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from parasurv.data.columns import aligned
from parasurv.results.fitted import Fitted
from parasurv.results.summary import normal_quantile
from parasurv.runtime.errors import InputError, UnsupportedError, listed, nearest
from parasurv.runtime.types import Array


def _is_by_name(labels: pd.Index, names: pd.Index) -> bool:
    """Labels go by position if they are as many as the parameters, and name none of them."""
    if labels.isin(names).any():
        return True
    return len(labels) != len(names) and not isinstance(labels, pd.RangeIndex)


def _by_name(combinations: Any, names: pd.Index) -> Any:
    """Put a labelled Series, frame or list of Series in the parameters' order."""
    if isinstance(combinations, list) and any(isinstance(row, pd.Series) for row in combinations):
        return np.array([_by_name(row, names) for row in combinations])
    if not isinstance(combinations, pd.Series | pd.DataFrame):
        return combinations
    labels = combinations.axes[-1]
    if not _is_by_name(labels, names):
        return combinations.to_numpy(float)
    if len(odd := labels[~labels.isin(names) | labels.duplicated()]):
        raise InputError(
            f"The label {odd[0]!r} is repeated, or is not a parameter.{nearest(odd[0], names)} "
            "Use each name in params at most once."
        )
    values = np.zeros((*combinations.shape[:-1], len(names)))
    values[..., names.get_indexer(labels)] = combinations.to_numpy(float)
    if np.isnan(values).any():
        raise InputError("The constraint has a missing value. Use fillna(0) where none is meant.")
    return values


def _for_rows(constants: Any, combinations: Any) -> Any:
    """Match labelled constants to the rows of a frame."""
    are_labelled = isinstance(constants, pd.Series) and isinstance(combinations, pd.DataFrame)
    return aligned(constants, combinations.index, "q").to_numpy() if are_labelled else constants


def _square_by_name(cov: Any, names: pd.Index) -> Any:
    """Put a labelled covariance in the parameters' order."""
    if not (isinstance(cov, pd.DataFrame) and _is_by_name(cov.columns, names)):
        return cov
    if len(absent := names.difference(cov.columns.intersection(cov.index))):
        raise InputError(f"cov_p needs a row and a column for {listed(absent)}.")
    return cov.loc[names, names].to_numpy(float)


class WaldInference(Fitted, LikelihoodModelResults):
    """A fit with a covariance, behind statsmodels' methods."""

    normalized_cov_params: Array
    df_resid: int
    _n_clusters: int

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.abs(self.normalized_cov_params.diagonal())), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the z statistics."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper ones in column 1.
        """
        reach = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        *,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Give the covariance of the estimates, of some of them, or of linear combinations.

        Parameters
        ----------
        r_matrix : array_like, optional
            A row for each combination and a column for each parameter.
        column : str, int or list, optional
            The names or positions of the parameters.
        scale, cov_p, other
            As in statsmodels: a factor, another covariance, and combinations on the right.

        Returns
        -------
        DataFrame, ndarray or float
            A DataFrame for all parameters, or for a list of names.
        """
        cov_p = _square_by_name(cov_p, self.params.index)
        r_matrix, other = (_by_name(part, self.params.index) for part in (r_matrix, other))
        by_name = column is not None and np.asarray(column).dtype.kind in "UO"
        if r_matrix is not None or other is not None or not (by_name or column is None):
            return self._plain.cov_params(r_matrix, column, scale, cov_p, other)
        whole = np.asarray(self._plain.cov_params(scale=scale, cov_p=cov_p))
        cov = pd.DataFrame(whole, self.params.index, self.params.index, copy=True)
        if column is None:
            return cov
        for name in np.atleast_1d(column).tolist():
            self._check_column(name)
        return cov.loc[column, column]

    def _check_column(self, name: str) -> None:
        if name not in self.params:
            raise InputError(f"column={name!r} is not known.{nearest(name, self.params.index)}")

    @cached_property
    def _plain(self) -> LikelihoodModelResults:
        """The same fit with arrays for Series, as statsmodels' tests need it."""
        plain = LikelihoodModelResults(self.model, self._values, self.normalized_cov_params)
        plain.df_resid = self.df_resid - self.model._sample.n_weightless
        if self._n_clusters:
            plain.df_resid = self._n_clusters - 1
        return plain

    def _constraints(self, r_matrix: Any) -> tuple[Array, Array]:
        names = self.params.index
        if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
            r_matrix = _by_name(r_matrix[0], names), _for_rows(r_matrix[1], r_matrix[0])
        else:
            r_matrix = _by_name(r_matrix, names)
        try:
            parsed = patsy.DesignInfo(list(names)).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise InputError(
                f"The constraint cannot be read: {getattr(error, 'message', error)}. Use the "
                "names in params, or a matrix with a column for each."
            ) from error
        return parsed.coefs, parsed.constants

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each of some linear hypotheses on its own.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Hypotheses on the names in `params`, such as ``"age = 0, sex = 0"``; a matrix R
            for Rθ = 0; or a pair (R, q) for Rθ = q. A labelled Series or frame is matched by
            name, and a parameter that it leaves out gets 0.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use Student's t in place of the normal distribution. It has `df_resid` degrees of
            freedom, or G − 1 with G clusters.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        cov_p = _square_by_name(cov_p, self.params.index)
        return self._plain.t_test(self._constraints(r_matrix), cov_p, use_t)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        use_f : bool, optional
            Give an F test in place of the chi-squared test.
        scalar : bool
            Give the statistic as a number, not as an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        coefs, constants = self._constraints(r_matrix)
        cov_p = _square_by_name(cov_p, self.params.index)
        cov = self.normalized_cov_params if cov_p is None else np.asarray(cov_p)
        if np.isnan(cov).any():
            raise InputError("The fit did not converge and has no covariance to test with.")
        # statsmodels judges the rank without regard to units, so give each row the variance 1.
        size = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", coefs, cov, coefs)))[:, None]
        size[size == 0] = 1.0
        scaled = coefs / size, constants / size
        return self._plain.wald_test(scaled, cov, use_f=use_f, scalar=scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> Any:
        """Give `wald_test` as an F test.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def t_test_pairwise(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse: write the comparisons out for `t_test`."""
        raise UnsupportedError(
            "t_test_pairwise is not available. Write the comparisons out, as in "
            "t_test('g[T.b] = g[T.c]'), or test a whole factor with wald_test_terms."
        )

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> WaldTestResults:
        """Test each term of the formula; a factor is one term.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one column.
        scalar : bool
            Accepted as in statsmodels. The statistics are always plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``.
        """
        schema, layout = self.model._schema, self.model._layout
        terms = {schema.intercept: layout.intercepts} if schema.intercept else {}
        terms |= {term: layout.coefficients[own] for term, own in schema.term_columns().items()}
        rows = {}
        for term, places in terms.items():
            if len(places) > 1 or not skip_single:
                test = self.wald_test(places[:, None] == np.arange(len(self.params)))
                rows[term] = float(test.statistic), float(test.pvalue), int(test.df_denom)
        table = pd.DataFrame(rows.values(), list(rows), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)
