"""Wald tests, which read their hypotheses by name."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from parasurv.core.family import Specification
from parasurv.data.columns import aligned
from parasurv.inference.fit import Inference
from parasurv.inference.normal import Normal
from parasurv.runtime.errors import InputError, listed, nearest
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


def check_column(name: str, names: pd.Index) -> None:
    """Refuse a name that is not a parameter's."""
    if name not in names:
        raise InputError(f"column={name!r} is not known.{nearest(name, names)}")


def _plain(fit: Normal) -> LikelihoodModelResults:
    """Give the estimates as statsmodels' tests need them."""
    model = SimpleNamespace(data=SimpleNamespace(param_names=fit.names, cov_names=fit.names))
    plain = LikelihoodModelResults(model, np.where(fit.has_error, fit.params, 0.0), fit.cov)
    plain.use_t = fit.df < np.inf
    plain.df_resid = fit.df if plain.use_t else fit.df_resid
    return plain


def covariance_of(
    fit: Normal, r_matrix: Any, column: Any, scale: float | None, cov_p: Any, other: Any
) -> pd.DataFrame | Array | float:
    """Give the covariance of the estimates, of some of them, or of linear combinations."""
    names = fit.index
    cov_p = _square_by_name(cov_p, names)
    r_matrix, other = (_by_name(part, names) for part in (r_matrix, other))
    by_name = column is not None and np.asarray(column).dtype.kind in "UO"
    if r_matrix is not None or other is not None or not (by_name or column is None):
        return _plain(fit).cov_params(r_matrix, column, scale, cov_p, other)
    whole = np.asarray(_plain(fit).cov_params(scale=scale, cov_p=cov_p))
    cov = pd.DataFrame(whole, names, names, copy=True)
    if column is None:
        return cov
    for name in np.atleast_1d(column).tolist():
        check_column(name, names)
    return cov.loc[column, column]


def _constraints(r_matrix: Any, names: pd.Index) -> tuple[Array, Array]:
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


def separate_tests(fit: Normal, r_matrix: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
    """Test each of some linear hypotheses."""
    names = fit.index
    coefs, constants = _constraints(r_matrix, names)
    test = _plain(fit).t_test((coefs, constants), _square_by_name(cov_p, names), use_t)
    if (is_void := _on_omitted(fit, coefs)).any():
        for name in ("sd", "tvalue", "statistic", "pvalue"):
            values = getattr(test, name)
            setattr(test, name, np.where(is_void.reshape(np.shape(values)), np.nan, values))
    return test


def _on_omitted(fit: Normal, coefs: Array) -> Array:
    """Mark the hypotheses that are only about omitted columns, or involve a boundary."""
    is_void = coefs.any(axis=1) & ~coefs[:, fit.is_free].any(axis=1)
    return np.asarray(is_void | coefs[:, fit.is_free & ~fit.has_error].any(axis=1))


def joint_test(
    fit: Normal, r_matrix: Any, cov_p: Any = None, use_f: bool | None = None, scalar: bool = True
) -> ContrastResults:
    """Test linear hypotheses jointly."""
    names = fit.index
    coefs, constants = _constraints(r_matrix, names)
    if (is_void := _on_omitted(fit, coefs)).all():
        absent = listed(names[~fit.has_error])
        raise InputError(
            f"There is nothing to test: the fit omitted {absent}, or left it at a boundary."
        )
    coefs, constants = coefs[~is_void], constants[~is_void]
    cov = fit.cov if cov_p is None else np.asarray(_square_by_name(cov_p, names))
    if np.isnan(cov).any():
        raise InputError("The fit did not converge and has no covariance to test with.")
    # statsmodels judges the rank without regard to units, so give each row the variance 1.
    size = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", coefs, cov, coefs)))[:, None]
    size[size == 0] = 1.0
    scaled = coefs / size, constants / size
    return _plain(fit).wald_test(scaled, cov, use_f=use_f, scalar=scalar)


def term_places(spec: Specification) -> dict[str, Array]:
    """Give the positions of each term's parameters."""
    schema, layout = spec.schema, spec.layout
    terms = {schema.intercept: layout.intercepts} if schema.intercept else {}
    terms |= {term: layout.coefficients[columns] for term, columns in schema.term_columns().items()}
    for column, place in zip(schema.ancillary, layout.ancillary):
        name = f"{column.parameter}:{column.term}"
        terms[name] = np.append(terms.get(name, np.arange(0)), place)
    return terms


def term_tests(fit: Normal, terms: dict[str, Array], skip_single: bool) -> WaldTestResults:
    """Test each term."""
    rows, use_f = {}, fit.df < np.inf
    for term, places in terms.items():
        if len(places) == 1 and skip_single:
            continue
        rows[term] = np.nan, np.nan, 0
        if fit.has_error[places].any():
            test = joint_test(fit, places[:, None] == np.arange(len(fit.cov)))
            count = test.df_num if use_f else test.df_denom
            rows[term] = float(test.statistic), float(test.pvalue), int(count)
    table = pd.DataFrame(rows.values(), list(rows), ["statistic", "pvalue", "df_constraint"])
    return as_term_tests(table.assign(df_denom=fit.df) if use_f else table)


def as_term_tests(table: pd.DataFrame) -> WaldTestResults:
    """Wrap a table of chi-squared tests, or of F tests if it has a `df_denom`."""
    return WaldTestResults(None, "F" if "df_denom" in table else "chi2", None, table=table)


def overall_statistic(fit: Inference) -> float:
    """Give the statistic for all coefficients being zero, or NaN where there is none."""
    layout = fit.estimate.spec.layout
    places = np.setdiff1d(np.r_[layout.coefficients, layout.ancillary], fit.omitted)
    z, errors = fit.normal.z[places], fit.normal.bse[places]
    if not np.isfinite(z).all():
        return np.nan
    correlation = fit.cov[np.ix_(places, places)] / np.outer(errors, errors)
    if not np.linalg.eigvalsh(correlation)[0] > 1e-12:  # Too few clusters make it singular.
        return np.nan
    return float(z @ np.linalg.solve(correlation, z))
