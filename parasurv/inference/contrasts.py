"""Differences in η: between a factor's levels, or between rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.data.columns import comes_from
from parasurv.data.dataset import CURE, Inputs, NewRows
from parasurv.data.encoder import Columns
from parasurv.data.matrices import dense
from parasurv.formula.encoder import Formula
from parasurv.inference.fit import Inference
from parasurv.inference.normal import critical_value, statistic_name, two_sided
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows, listed, nearest
from parasurv.runtime.types import Array


def effect_table(
    coef: Array, se: Array, index: pd.Index, alpha: float, df: float = np.inf
) -> pd.DataFrame:
    """Give some effects with Wald's tests and intervals, under Student's t if `df` is finite."""
    reach = critical_value(alpha, df) * se
    with np.errstate(all="ignore"):
        z = coef / se
    columns = {"coef": coef, "se": se, "z": z, "pvalue": two_sided(z, df)}
    return pd.DataFrame(columns | {"ci_lower": coef - reach, "ci_upper": coef + reach}, index)


def with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Add the exponentials of the effects and their limits."""
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(table[["coef", "ci_lower", "ci_upper"]].to_numpy()).T
    return table.assign(ratio=ratio, ratio_lower=lower, ratio_upper=upper)


def _by_own_test(
    fit: Inference, table: pd.DataFrame, combinations: Array, is_tested: Array, alpha: float
) -> pd.DataFrame:
    """For a fit with Firth's correction, replace Wald's tests and limits by the likelihood's."""
    if not (fit.is_firth and is_tested.any()):
        return table
    if not fit.estimate.spec.has_rows:
        fit.warn_of_wald("Without the training rows, these tests and limits")
        return table
    tested = combinations[is_tested]
    offsets = table["coef"].to_numpy()[is_tested] - tested @ fit.estimate.params
    distinct, places = np.unique(np.c_[tested, -offsets], axis=0, return_inverse=True)
    found = fit.profile("A contrast").of_combinations(distinct[:, :-1], distinct[:, -1], alpha)
    table = table.copy()
    table.loc[is_tested, ["pvalue", "ci_lower", "ci_upper"]] = found[places.ravel()] + np.outer(
        offsets, [0, 1, 1]
    )
    return table


def pairwise_tests(
    fit: Inference, term: str, method: str | list[str], alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    """Test the difference between every two levels of a factor."""
    spec, formula = fit.estimate.spec, fit.estimate.spec.schema.encoder
    factors = formula.lone_factors() if isinstance(formula, Formula) else {}
    if not (isinstance(formula, Formula) and term in factors):
        raise InputError(
            f"{term!r} is not a factor with a term of its own.{nearest(term, factors)} The model's "
            f"are: {listed(factors, 20) or 'none'}. Write other comparisons out for t_test."
        )
    levels: Sequence[object] = formula.factors[factors[term].code].levels or ()
    coding = formula.level_rows(term)
    if labels is not None and len(labels) != len(levels):
        raise InputError(f"factor_labels needs one label for each of the {len(levels)} levels.")
    levels = levels if labels is None else labels
    first, second = np.triu_indices(len(levels), 1)
    contrasts = np.zeros((len(first), len(fit.cov)))
    contrasts[:, spec.layout.coefficients] = coding[second] - coding[first]
    names = [f"{levels[b]}-{levels[a]}" for a, b in zip(first.tolist(), second.tolist())]
    # A level whose column was omitted, or not selected, has no estimate of its own.
    is_tested = np.asarray(contrasts.any(axis=1) & ~contrasts[:, ~fit.is_free].any(axis=1))
    places = spec.layout.coefficients
    means, cov = (
        coding @ fit.estimate.params[places],
        coding @ fit.cov[np.ix_(places, places)] @ coding.T,
    )
    variances = cov[first, first] + cov[second, second] - 2 * cov[first, second]
    frame = effect_table(
        means[second] - means[first], np.sqrt(np.abs(variances)), pd.Index(names), 0.05, fit.df
    )
    frame = _by_own_test(fit, frame, contrasts, is_tested, 0.05)
    z = statistic_name(fit.df)
    frame.columns = ["coef", "std err", z, f"P>|{z}|", "Conf. Int. Low", "Conf. Int. Upp."]
    with np.errstate(all="ignore"):
        frame.loc[~is_tested] = np.nan
        for correction in [method] if isinstance(method, str) else method:
            corrected = frame[f"P>|{z}|"].to_numpy(copy=True)
            if is_tested.any():
                corrected[is_tested] = multipletests(corrected[is_tested], alpha, correction)[1]
            frame[f"pvalue-{correction}"], frame[f"reject-{correction}"] = (
                corrected,
                corrected <= alpha,
            )
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


def contrast(fit: Inference, rows: object, reference: object, alpha: float) -> pd.DataFrame:
    """Compare each row with one reference row, or with its partner."""
    schema = fit.estimate.spec.schema
    if comes_from(rows, "dask") or comes_from(reference, "dask"):
        raise UnsupportedError("contrast needs the rows in memory. Use rows.compute().")
    if isinstance(schema.encoder, Columns):  # Such rows share one stratum and one offset.
        if schema.ancillary:
            raise UnsupportedError(
                "With ancillary or cure covariates, contrast needs a formula. Use t_test on the "
                "difference between the rows."
            )
        schema = replace(schema, encoder=replace(schema.encoder, has_offset=False), strata=None)
    encoded, other = (schema.encode(Inputs(part)) for part in (rows, reference))
    return row_contrast(fit.estimate, fit.cov, fit.df, encoded, other, alpha, fit)


def row_contrast(
    estimate: Estimate,
    cov: Array,
    df: float,
    encoded: NewRows,
    other: NewRows,
    alpha: float,
    fit: Inference | None = None,
) -> pd.DataFrame:
    """Do the same for encoded rows. The tests are Wald's, unless a `fit` has others."""
    spec, count = estimate.spec, len(encoded.index)
    if len(other.index) not in (1, count):
        raise InputError(
            f"reference has {len(other.index):,} rows. Give one, or one for each of the {count:,}."
        )
    partners = np.arange(count) % len(other.index)
    is_known = encoded.complete & other.complete[partners]
    a = encoded.take(is_known)
    b = _picked(other, (other.complete.cumsum() - 1)[partners[is_known]])
    _check_proportional(spec, a, b)
    gaps, places = dense(a.exog - b.exog), spec.layout.coefficients
    if (
        a.ancillary is not None
        and ((a.ancillary != b.ancillary).any(axis=1) & ~gaps.any(axis=1)).any()
    ):
        raise UnsupportedError(
            "The rows differ only in covariates of the cure, and a ratio describes those who will "
            "fail. Compare predictions, as with plot_survival(by=...)."
        )
    coef, se = np.full((2, count), np.nan)
    coef[is_known] = gaps @ estimate.params[places] + a.offset - b.offset
    se[is_known] = np.sqrt(np.abs((gaps @ cov[np.ix_(places, places)] * gaps).sum(axis=1)))
    table = effect_table(coef, se, encoded.index, alpha, df)
    if fit is not None and fit.is_firth:
        combinations = np.zeros((count, len(cov)))
        combinations[is_known] = gaps * fit.is_free
        table = _by_own_test(
            fit, table, combinations, np.count_nonzero(combinations, axis=1) > 0, alpha
        )
    return with_ratios(table) if spec.family.wording.ratio else table


def _picked(rows: NewRows, places: Array) -> NewRows:
    strata, ancillary = (
        None if part is None else part[places] for part in (rows.strata, rows.ancillary)
    )
    return replace(
        rows, exog=rows.exog[places], offset=rows.offset[places], strata=strata, ancillary=ancillary
    )


def _check_proportional(spec: Specification, a: NewRows, b: NewRows) -> None:
    differs = np.zeros(len(a.offset), bool) if a.strata is None else a.strata != b.strata
    if a.ancillary is not None and b.ancillary is not None:
        shapes = [column.parameter != CURE for column in spec.schema.ancillary]
        differs |= (a.ancillary != b.ancillary)[:, shapes].any(axis=1)
    if differs.any():
        raise UnsupportedError(
            f"The reference has another stratum, or other covariates in ancillary, than "
            f"{at_rows(differs, a.index)}, so the ratio changes with time. Compare predictions."
        )
