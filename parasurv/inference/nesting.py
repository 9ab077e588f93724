"""Whether two fits can be compared, and the likelihood-ratio test of one that is nested."""

import numpy as np
import scipy.sparse
from scipy import special

from parasurv.core.family import Specification
from parasurv.data.dataset import SurvivalData
from parasurv.inference.fit import Inference
from parasurv.runtime.errors import InputError, listed, warn
from parasurv.runtime.types import Array, Matrix

_MOST_ROWS = 5000


def why_other_rows(one: Specification, other: Specification) -> str:
    """Say how two models' outcomes differ, if they do."""
    mine, theirs = one.sample, other.sample
    if (mine.n_rows, mine.checksum) != (theirs.n_rows, theirs.checksum):
        return (
            f"they have different outcomes, weights or rows ({mine.n_rows:,} and "
            f"{theirs.n_rows:,} rows). Drop incomplete rows first, so that all use the same."
        )
    return ""


def why_other_likelihoods(one: Specification, other: Specification) -> str:
    """Say why two models' likelihoods cannot be ranked, if they cannot."""
    if reason := why_other_rows(one, other):
        return reason
    for spec in (one, other):
        if spec.wording.criterion is None:
            return f"{spec.name} has no likelihood."
    if one.wording.criterion != other.wording.criterion:
        return "one is a partial likelihood and the other a full one."
    return one.family.why_other_likelihood(one, other)


def ratio_test(fit: Inference, restricted: Inference) -> tuple[float, float, int]:
    """Give the statistic, the p-value and the degrees of freedom."""
    large, small = fit.estimate, restricted.estimate
    if reason := why_other_likelihoods(large.spec, small.spec):
        raise InputError(f"The likelihoods cannot be compared: {reason}")
    statistic = 2 * (large.llf - small.llf)
    df = len(large.params) - len(small.params)
    if df <= 0 or statistic < -1e-6:
        raise InputError(
            "The restricted fit must be nested in this one, so with fewer parameters and no "
            "higher likelihood. Swap them, or compare by AIC."
        )
    if reason := _why_not_nested(small.spec, large.spec):
        warn(
            f"The restricted fit is not nested in this one: {reason}. The p-value is not "
            "valid; compare by AIC."
        )
    if {fit.cov_type, restricted.cov_type} != {"nonrobust"}:
        warn("The likelihood-ratio test ignores the robust covariance. Use wald_test.")
    return statistic, float(special.chdtrc(df, max(statistic, 0.0))), df


def _why_not_nested(small: Specification, large: Specification) -> str:
    """Give a reason, or nothing where none is found. Both models are of the same outcomes."""
    if reason := large.family.why_not_containing(small.family):
        return reason
    if outside := _outside_columns(small, large):
        return f"this one's columns do not span its {listed(outside)}"
    return ""


def _outside_columns(small: Specification, large: Specification) -> list[str]:
    """Name the columns of the small model that no combination of the large one's makes."""
    names = small.schema.names
    shared = set(large.schema.names)
    unknown = [j for j, name in enumerate(names) if name not in shared]
    if not (unknown and small.has_rows and large.has_rows):
        return []
    own, data = small.rows("The test"), large.rows("The test")
    if not own.index.equals(data.index):
        return []
    # What is spanned over all rows is spanned over some, so a sample raises no false alarm.
    rows = np.flatnonzero(data.weights)
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    data = data.take(rows)
    basis = _standardised(data.exog, data)
    targets = _standardised(own.exog[rows][:, unknown], data)
    residuals = targets - basis @ np.linalg.lstsq(basis, targets, rcond=None)[0]
    return [names[j] for j, miss in zip(unknown, np.linalg.norm(residuals, axis=0)) if miss > 1e-6]


def _standardised(exog: Matrix, data: SurvivalData) -> Array:
    """Take out each stratum's mean, and give each column the length 1."""
    values = exog.toarray() if scipy.sparse.issparse(exog) else np.array(exog, float)
    size = np.linalg.norm(values, axis=0)
    strata = np.zeros(len(values), int) if data.strata is None else data.strata
    for code in np.unique(strata):
        values[strata == code] -= values[strata == code].mean(axis=0)
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 1e-12 * size, lengths, np.inf)
