"""Choose the columns of an unpenalised fit, without those that the others determine."""

from collections import Counter

import numpy as np

from parasurv.core.family import Specification
from parasurv.data.memory import check_fits
from parasurv.data.text import typed
from parasurv.fitting.unpenalised import check_estimable
from parasurv.runtime.errors import InputError, check_choice, listed
from parasurv.runtime.types import Array

OMITTED = "Omitted as constant, or collinear with earlier columns, the strata or the risk sets"


def estimable_columns(spec: Specification, collinear: str) -> Array:
    """Give the columns whose coefficients the data can tell apart. Earlier ones come first."""
    check_choice("collinear", collinear, ("omit", "raise"))
    problem = spec.problem
    columns = np.arange(len(spec.schema.names))
    if collinear == "raise" or len(columns) >= spec.sample.n_informative:
        try:
            check_estimable(problem, columns, spec.sample.n_informative)
        except InputError as error:
            raise InputError(f"{error}{_suspected_id(spec)}") from None
        return columns
    columns = columns[problem.scaling.usable]
    check_fits(6 * len(columns) ** 2, "The covariance matrix", "Use fit_regularized or fit_path.")
    spread = problem.loss.spread(columns)
    while True:
        values, vectors = np.linalg.eigh(spread)
        if not (is_null := values < 1e-12).any():
            return columns
        kept = ~_last_involved(vectors[:, is_null])
        columns, spread = columns[kept], spread[np.ix_(kept, kept)]


def _last_involved(null: Array) -> Array:
    """Mark a column for each null direction, as late as can be.

    A column with a tiny part in a direction is passed over: without it, the rest would still be
    all but collinear.
    """
    marked = np.zeros(len(null), bool)
    basis = np.zeros((null.shape[1],) * 2)
    rank = 0
    for j in reversed(range(len(null))):
        rest = null[j] - (basis[:rank] @ null[j]) @ basis[:rank]
        if rank < len(basis) and (size := np.linalg.norm(rest)) > 1e-4:
            basis[rank], marked[j] = rest / size, True
            rank += 1
    return marked


def _suspected_id(spec: Specification) -> str:
    for term, width in Counter(spec.schema.terms).most_common(1):
        if spec.schema.formula and width > 20 and 2 * width > spec.sample.n_counted:
            return (
                f" The term {term} has {width:,} columns. If it is an id, leave it out, as in "
                f"'. - {typed(term)}'."
            )
    return ""


def describe_omitted(names: list[str]) -> str:
    """Say which columns a fit left out, if any."""
    if not names:
        return ""
    count = f" ({len(names):,} in all)" if len(names) > 20 else ""
    return (
        f"{OMITTED}: {listed(names, 20)}{count}. An omitted column has the coefficient 0, and no "
        "error."
    )
