"""Check a request for predictions, and shape the answer."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.data.columns import aligned, as_numbers, as_series
from parasurv.data.dataset import NewRows, SurvivalData
from parasurv.data.times import as_typed, has_durations, warn_of_days
from parasurv.distributions.cohort import Cohort
from parasurv.distributions.frozen import Distribution
from parasurv.runtime.errors import InputError, at_rows, check_choice, nearest
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

CURVES = {
    "survival": "sf",
    "cdf": "cdf",
    "cif": "cdf",
    "hazard": "hazard",
    "cumhazard": "cumhazard",
    "pdf": "pdf",
    "rmst": "_rmst",
}
SHARES = ("survival", "cdf", "cif")
KINDS = ("linear", *CURVES, "quantile", "median", "mean", "peak_hazard")


@stored("Query")
@dataclass(frozen=True)
class Query:
    """`points` holds the times or fractions; one NaN where there are none."""

    which: str
    points: Array
    is_list: bool
    is_duration: bool = False
    is_default: bool = False
    """Whether the package chose the times, so that the user is not warned of them."""
    is_joint: bool = False
    """Whether it asks about several hazards together."""
    cause: int | None = None
    """Among those, the place of the one whose incidence is wanted."""

    @classmethod
    def of(cls, which: str, times: Any, q: Any, given: Any = None) -> "Query":
        """Check that the arguments go together."""
        check_choice("which", which, KINDS)
        if which == "linear" and given is not None:
            raise InputError("which='linear' does not take the argument given.")
        needed = "times" if which in CURVES else "q" if which == "quantile" else None
        for name, value in (("times", times), ("q", q)):
            if (value is None) == (name == needed):
                verb = "needs" if value is None else "does not take"
                raise InputError(f"which={which!r} {verb} the argument {name}.")
        if needed is None:
            return cls(which, np.array([0.5 if which == "median" else np.nan]), False)
        values = q if times is None else times
        if np.ndim(values) > 1 and np.shape(values)[1:] != (1,):
            raise InputError(
                f"{needed} must be a number or a flat list, but has shape {np.shape(values)}. To "
                "give each row its own, use get_distribution."
            )
        points = as_numbers(as_series(values if np.ndim(values) else [values], needed), needed)
        points = as_typed(points)
        highest = 1 if needed == "q" else np.inf
        if not len(points) or not ((points >= 0) & (points <= highest)).all():
            wanted = "fractions between 0 and 1" if times is None else "at least 0"
            raise InputError(f"{needed} must be {wanted}, with none missing.")
        return cls(which, points, bool(np.ndim(values)), has_durations(values))

    def check_unit(self, spec: Specification) -> None:
        """Warn of durations that the model cannot relate to its times."""
        if self.is_duration and spec.has_unknown_unit:
            warn_of_days("times")

    @property
    def axis(self) -> pd.Index:
        """The labels of the points."""
        return pd.Index(self.points, name="time" if self.which in CURVES else "q")

    def ask(self, distribution: Distribution | Cohort) -> Array:
        """Give a table with a row for each point and a column for each lifetime."""
        if self.which == "mean":
            return distribution.mean()[None]
        if self.which == "peak_hazard":
            return distribution._apply("peak")[None]
        return getattr(distribution, CURVES.get(self.which, "ppf"))(self.points[:, None])

    def shape(self, table: Array, index: pd.Index | None) -> Any:
        """Label a table. Without an index it is a cohort's."""
        if index is None and self.is_list:
            return pd.Series(table[:, 0], self.axis, name=self.which)
        if index is None:
            return table.item()
        if self.is_list:
            return pd.DataFrame(table.T, index, self.axis, copy=False)
        return pd.Series(table[0], index, name=self.which, copy=False)


def check_average(average: Any) -> None:
    """Refuse a value such as "no", which would count as true."""
    if not isinstance(average, numbers.Integral | np.bool_) or average not in (True, False):
        raise InputError(f"average must be True or False, not {average!r}.")


def read_given(
    given: Any, rows: NewRows, training: SurvivalData | None, has_unknown_unit: bool
) -> Array:
    """Give the time already survived: one number, or one for each row."""
    name = "given"
    if isinstance(given, str):
        frame = rows.frame if training is None else training.source
        if frame is None or given not in frame:
            hint = "" if frame is None else nearest(given, frame.columns)
            raise InputError(f"given={given!r} is not a column of exog.{hint}")
        name = f"given ({given!r})"
        given = frame[given] if training is None else frame[given].iloc[training.positions]
    if has_unknown_unit and given is not None and has_durations(given):
        warn_of_days(name)
    if np.ndim(given):
        values = as_numbers(aligned(given, rows.index, name, by_label=rows.has_labels), name)
    else:
        values = as_numbers(as_series([0.0 if given is None else given], name), name).reshape(())
    if (faulty := (values < 0) | np.isinf(values)).any():
        where = f" in {at_rows(faulty, rows.index)}" if values.ndim else ""
        raise InputError(f"{name} is negative or infinite{where}. It is the time already survived.")
    return values
