"""Whether two fits can be compared, and the likelihood-ratio test of one that is nested."""

from collections.abc import Iterator, Mapping
from itertools import compress

import numpy as np
from scipy import special

from parasurv.core.family import Specification
from parasurv.data.dataset import SurvivalData
from parasurv.data.matrices import dense
from parasurv.inference.fit import Inference
from parasurv.mixing.base import Mixing
from parasurv.runtime.errors import InputError, UnsupportedError, listed, warn
from parasurv.runtime.types import Array, Matrix

_MOST_ROWS = 5000


def why_other_rows(one: Specification, other: Specification) -> str:
    """Say how two models' outcomes differ, if they do."""
    mine, theirs = one.sample, other.sample
    if mine.width != theirs.width:
        return "their times are not grouped alike. Give each Surv the same type and width."
    if mine.history_checksum is not None and mine.history_checksum == theirs.history_checksum:
        return ""
    if (mine.n_rows, mine.checksum) != (theirs.n_rows, theirs.checksum):
        if mine.n_rows == theirs.n_rows and mine.n_events != theirs.n_events:
            return (
                f"they have different outcomes ({mine.n_events:,} and {theirs.n_events:,} events "
                f"in {mine.n_rows:,} rows). Fit the same event or cause to the same rows."
            )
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
        if not spec.serves("likelihood"):
            return f"{spec.name} has no likelihood."
    if one.wording.criterion != other.wording.criterion:
        return "one is a partial likelihood and the other a full one."
    return one.family.why_other_likelihood(one, other)


def ratio_test(fit: Inference, restricted: Inference) -> tuple[float, float, int]:
    """Give the statistic, the p-value and the degrees of freedom."""
    large, small = fit.estimate, restricted.estimate
    if fit.is_firth or restricted.is_firth:
        raise UnsupportedError(
            "Fits with firth=True do not maximise the likelihood, and each has its own penalty. "
            "Use their pvalues, or wald_test."
        )
    if reason := why_other_likelihoods(large.spec, small.spec):
        raise InputError(f"The likelihoods cannot be compared: {reason}")
    statistic = 2 * (large.llf - small.llf)
    df = fit.n_params - restricted.n_params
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
    pvalue, reason = ratio_pvalue(large.spec, small.spec.family.mixings, statistic, df)
    if reason:
        warn(reason)
    return statistic, pvalue, df


def ratio_pvalue(
    large: Specification, kept: Mapping[str, Mixing], statistic: float, df: int
) -> tuple[float, str]:
    """Give the p-value against a null model with the mixings `kept`, or say why there is none."""
    added = [mixing for name, mixing in large.family.mixings.items() if kept.get(name) != mixing]
    if any(not mixing.power or set(mixing.names) & set(large.schema.varied) for mixing in added):
        return np.nan, (
            "The likelihood-ratio test has no p-value: mass points, and covariates on the cure, "
            "are not identified under the null, so the statistic is not chi-squared. Compare by "
            "AIC or BIC."
        )
    if len(added) > 1:
        return np.nan, (
            "The likelihood-ratio test has no p-value: two parameters are at a boundary under the "
            "null. Test the frailty and the cure fraction one at a time."
        )
    if not statistic > 0:
        return 1.0, ""
    # With one parameter at its boundary, the statistic is an even mixture of two chi-squares.
    tails = [special.chdtrc(count, statistic) if count else 0.0 for count in (df - len(added), df)]
    return float(np.mean(tails)), ""


def _why_not_nested(small: Specification, large: Specification) -> str:
    """Give a reason, or nothing where none is found. Both models are of the same outcomes."""
    if reason := large.family.why_not_containing(small.family):
        return reason
    for name, mixing in small.family.mixings.items():
        other = large.family.mixings.get(name)
        if type(mixing) is not type(other) or not set(mixing.names) <= set(large.family.parameters):
            return f"this one does not have its {mixing.label.removeprefix('a ')}"
        if name == "frailty" and small.schema.has_groups != large.schema.has_groups:
            return "only one of them shares its frailty"
        if name == "frailty" and not _has_same_groups(small, large):
            return "their frailties are shared by different groups"
    if outside := list(_outside_columns(small, large)):
        return f"this one's columns do not span its {listed(outside)}"
    return _why_other_baseline(small, large)


def _why_other_baseline(small: Specification, large: Specification) -> str:
    """Look for strata, an intercept or an offset that the large model cannot imitate."""
    is_flipped = small.family.risk_sign != large.family.risk_sign
    mine, theirs = small.sample.offset_checksum, large.sample.offset_checksum
    has_other_offset = (
        (mine or theirs) if is_flipped else None not in (mine, theirs) and mine != theirs
    )
    has_other_strata = small.schema.n_strata > 1 and not small.has_strata_of(large)
    lacks_intercept = bool(small.schema.intercept) and not large.schema.intercept
    if not (has_other_offset or has_other_strata or lacks_intercept):
        return ""
    if (rows := _same_rows(small, large)) is None:  # Only the names can tell.
        names = [set(getattr(spec.schema.strata, "names", ())) for spec in (small, large)]
        if has_other_strata and not names[0] < names[1]:
            return "their strata differ"
        return "their offsets differ" if has_other_offset else ""
    smaller, data = rows
    if has_other_strata or lacks_intercept:
        # Random levels for the strata are spanned only if each stratum's indicator is.
        levels = np.random.default_rng(0).normal(size=(small.schema.n_strata, 1))
        target = levels[np.zeros(len(smaller), int) if smaller.strata is None else smaller.strata]
        varied = large.family.extras if small.family.extras and has_other_strata else ()
        if any(_are_outside(target, large, data, name).any() for name in ("", *varied)):
            return f"this one does not have its {'strata' if has_other_strata else 'intercept'}"
    offsets = np.c_[smaller.offset, data.offset]
    offsets = offsets if is_flipped else np.diff(offsets)
    return "their offsets differ" if _are_outside(offsets, large, data, "").any() else ""


def _same_rows(one: Specification, other: Specification) -> list[SurvivalData] | None:
    """Give the same sample of rows from both models, if they have theirs in one order.

    What is spanned over all rows is spanned over some, so a sample raises no false alarm.
    """
    if not (one.has_rows and other.has_rows):
        return None
    parts = [one.rows("The test").uncut, other.rows("The test").uncut]
    if not parts[0].index.equals(parts[1].index):
        mine, theirs = (part.subjects for part in parts)
        if mine is None or theirs is None or not mine.labels.equals(theirs.labels):
            return None
        parts = [parts[0].take(mine.lasts), parts[1].take(theirs.lasts)]
    is_timed = one.schema.timing or other.schema.timing  # Then only events are read at one time.
    rows = np.flatnonzero(parts[0].weights * (parts[0].surv.event if is_timed else 1))
    return [part.take(rows[:: 1 + len(rows) // _MOST_ROWS]) for part in parts]


def _are_outside(targets: Matrix, spec: Specification, data: SurvivalData, name: str) -> Array:
    """Mark the targets that the columns of η, or of the parameter `name`, do not span."""
    columns = _columns(data, name)[:, list(_predictors(spec).get(name, {}).values())]
    is_centred = bool(name or spec.schema.intercept or not spec.family.has_intercept)
    basis, targets = (_standardised(part, data, is_centred) for part in (columns, targets))
    residuals = targets - basis @ np.linalg.lstsq(basis, targets, rcond=None)[0]
    return np.linalg.norm(residuals, axis=0) > 1e-6


def _has_same_groups(one: Specification, other: Specification) -> bool:
    if one.sample.n_groups != other.sample.n_groups:
        return False
    if not (one.schema.has_groups and one.has_rows and other.has_rows):
        return True
    mine, theirs = one.rows("The test"), other.rows("The test")
    pairs = np.unique(np.c_[mine.groups, theirs.groups], axis=0)
    return len(pairs) == one.sample.n_groups or not mine.index.equals(theirs.index)


def _predictors(spec: Specification) -> dict[str, dict[str, int]]:
    """Give the names and places of the columns of η, and of each parameter with covariates."""
    found = {"": {name: j for j, name in enumerate(spec.schema.names)}}
    for j, column in enumerate(spec.schema.ancillary):
        found.setdefault(column.parameter, {})[f"{column.parameter}:{column.name}"] = j
    return found


def _outside_columns(small: Specification, large: Specification) -> Iterator[str]:
    """Name the columns of the small model that no combination of the large one's makes."""
    known: dict[str, dict[str, int]] = {name: {} for name in large.family.parameters}
    known |= _predictors(large)
    for parameter, columns in _predictors(small).items():
        unknown = {name: j for name, j in columns.items() if name not in known.get(parameter, {})}
        if parameter not in known:
            # Another family's parameter may do the same, but only for groups.
            ancillary = (
                small.rows("The test").ancillary
                if small.has_rows and large.schema.ancillary
                else None
            )
            yield from (
                n
                for n, j in unknown.items()
                if ancillary is None or len(np.unique(ancillary[:, j])) > 2
            )
        elif unknown and (rows := _same_rows(small, large)):
            targets = _columns(rows[0], parameter)[:, list(unknown.values())]
            yield from compress(unknown, _are_outside(targets, large, rows[1], parameter))


def _columns(data: SurvivalData, parameter: str) -> Matrix:
    """Give the covariates of the extra parameters, or those of η if none is named."""
    if not parameter:
        return data.exog
    return data.exog[:, :0] if data.ancillary is None else data.ancillary


def _standardised(exog: Matrix, data: SurvivalData, is_centred: bool) -> Array:
    """Give each column the length 1, after taking out each stratum's mean if `is_centred`."""
    values = np.array(dense(exog), float)
    size = np.linalg.norm(values, axis=0)
    strata = np.zeros(len(values), int) if data.strata is None else data.strata
    for code in np.unique(strata) if is_centred else ():
        values[strata == code] -= values[strata == code].mean(axis=0)
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 1e-12 * size, lengths, np.inf)
