"""Turn the rows of a call into its subjects, each with the covariates that it begins with."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parasurv.core.family import Specification
from parasurv.data.dataset import NewRows
from parasurv.data.subjects import Subjects
from parasurv.formula.changes import Change, changing_terms
from parasurv.formula.encoder import rows_of
from parasurv.prediction.hazard import Hazard
from parasurv.prediction.history import read_ids, spells_of
from parasurv.runtime.errors import InputError, listed, warn


class FirstRows(NamedTuple):
    """The hazards of one row for each subject, and the terms that changed in the later rows."""

    hazards: list[Hazard]
    changes: list[Change]


def first_rows(hazards: list[Hazard], is_training: bool) -> FirstRows | None:
    """Keep each subject's first row, if the fit has an id and some subject has several rows."""
    spec = hazards[0].estimate.spec
    if not spec.schema.id:
        return None
    subjects = (
        spec.rows("An average").uncut.subjects
        if is_training
        else _subjects_in(spec, hazards[0].rows)
    )
    if subjects is None or len(subjects.firsts) == len(subjects.codes):
        return None
    found = []
    changes: dict[str, Change] = {}
    for hazard in hazards:
        spec, rows, given = hazard.estimate.spec, hazard.rows, hazard.given
        if is_training:
            rows = replace(
                rows_of(spec.schema, spec.rows("An average").uncut), frailty=rows.frailty
            )
        if given.ndim and (faulty := subjects.changes(given)).any():
            raise InputError(
                f"given differs between the rows of {subjects.named(faulty)}, but an average is "
                "over subjects. Give one time for each subject, or pass one row for each."
            )
        complete = np.flatnonzero(rows.complete)
        known = rows.at(complete, with_frame=True), subjects.take(complete)
        changes |= {change.term: change for change in changing_terms(*known, spec.schema)}
        found.append(replace(hazard, rows=rows).at(subjects.firsts, with_frame=True))
    return FirstRows(found, list(changes.values()))


def _subjects_in(spec: Specification, rows: NewRows) -> Subjects | None:
    """Find them in new rows that have the fit's id column, and that are histories on one clock."""
    if rows.frame is None or spec.schema.id not in rows.frame:
        return None
    try:
        subjects = Subjects.of(read_ids(spec.schema.id, rows), *spells_of(spec.schema, rows))
        subjects.check(np.ones(len(rows.index)), rows.index, has_start=True)
    except InputError:  # Such as copies of one row, each with other covariates.
        return None
    return subjects


def warn_of_held(changes: list[Change]) -> None:
    """Say that an average does not follow what changed in the data."""
    if changes:
        warn(
            f"The average holds each subject's first covariates from time 0, although "
            f"{listed(change.term for change in changes)} changed later in the data. To follow "
            "such changes, write them with _t, or pass whole histories as exog, with id=."
        )


def why_not_set(name: str, changes: list[Change]) -> str:
    """Say why a variable cannot be given one value from time 0, if it cannot."""
    terms = [change.term for change in changes if name in change.variables]
    if not terms:
        return ""
    return (
        f"{terms[0]} changes within subjects, so to hold it at its first value would not show what "
        f"{name!r} does. Write the change with _t, as in {name}:I(_t > 3), or pass whole histories "
        "as exog, with id=."
    )
