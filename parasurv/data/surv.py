"""The response of a survival model."""

import copy
import numbers
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from parasurv.data.causes import Causes, Expected, Tally, censored_labels
from parasurv.data.columns import aligned, as_numbers, as_series, is_duration
from parasurv.data.events import event_codes, read_events
from parasurv.data.foreign import converted
from parasurv.data.times import IN_DAYS, as_times, as_typed, is_in_nanoseconds, warn_nanoseconds
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows, check_choice, listed
from parasurv.runtime.state import Portable, stored
from parasurv.runtime.types import Array

EventCoding = Causes | bool | None
"""How to read the event column: as causes, as 1/2 or not, or with None as its values suggest."""

SLIVER = 1e-6
"""The share of a period's width that is put down to rounding error."""


@stored("Surv")
class Surv(Portable):
    """Survival times with their censoring, as in R.

    - ``Surv(time)``: every time is an event.
    - ``Surv(time, event)``: right censoring.
    - ``Surv(start, stop, event)``: the row is at risk on (start, stop]. Both may be 0.
    - ``Surv(time, cause, censored=label)``, also with a start: every other value is an event.
    - ``Surv(time, event, type="left")``: without an event, the failure came before ``time``.
    - ``Surv(lower, upper, type="interval2")``: the failure lies in (lower, upper]. A missing
      bound, a lower bound of 0 and an infinite bound are open. Equal bounds are exact.
    - ``Surv(period, event, type="grouped", width=1)``, also with a start: an event lies in
      (stop - width, stop], and after the start. A censored row survived to its stop.

    Parameters
    ----------
    time, time2, event : array_like
        The columns, in the order above. Durations are read as days. Events are 0/1, booleans,
        the text true/false or yes/no, or 1/2 with 2 the event.
    type : {"right", "counting", "left", "interval2", "grouped"}, optional
        The kind of censoring. The first two follow from the number of columns.
    censored : label or list of labels, optional
        The values of the last column that mean no event. The others are causes: numbers, text or
        categories. A model of one kind of event refuses more than one cause.
    width : float or timedelta, optional
        The length of a period of grouped times, in the times' unit. The default is 1.

    Attributes
    ----------
    start : ndarray or None
        The entry times, if they were given.
    stop : ndarray
        The last time at which each row is known not to have failed, or its exact failure time.
        For a grouped event it is the end of the period.
    event : ndarray
        1 where a failure is known to have happened, 0 where not, NaN for a missing row.
    upper : ndarray or None
        With left or interval censoring, the time by which the failure had happened, or inf.
    """

    start: Array | None
    stop: Array
    event: Array
    upper: Array | None
    _causes: Causes | None = None
    _cause: Array | None = None
    """With `_causes`, each row's code among them: 0 without an event.

    `event` pools the causes, except after `_focused`.
    """
    _reported: Array | None = None
    """The events as they were given, where some rows lack their time."""
    _width: float | None = None
    """The length of a period, if the times are grouped."""

    def __init__(
        self,
        time: Any,
        time2: Any = None,
        event: Any = None,
        *,
        type: str | None = None,
        censored: Any = None,
        width: Any = None,
    ) -> None:
        given = [values for values in (time, time2, event) if values is not None]
        roles = roles_of(len(given), type, has_causes=censored is not None)
        labelled = [values for values in given if isinstance(values, pd.Series)]
        first = (labelled or given)[0]
        is_vector = isinstance(first, np.ndarray) and first.ndim == 1
        index = pd.RangeIndex(len(first)) if is_vector else as_series(first, roles[0]).index
        columns = [aligned(values, index, role) for role, values in zip(roles, given)]
        names = [c.name if isinstance(c.name, str) else role for c, role in zip(columns, roles)]
        causes = None
        if censored is not None:
            causes = Causes.learn(names[-1], [Tally.of(columns[-1])], censored_labels(censored))
        for column, name in zip(columns, names):
            if column.dtype.kind == "m" and is_in_nanoseconds(column):
                warn_nanoseconds(repr(name), is_date=False)
        self._read(columns, names, type, causes, width)
        self._index = index if labelled else None

    @classmethod
    def _from_columns(
        cls,
        columns: list[pd.Series],
        names: list[str],
        type: str | None,
        coding: EventCoding,
        width: Any = None,
    ) -> "Surv":
        surv = cls.__new__(cls)
        surv._read(columns, names, type, coding, width)
        surv._index = None
        return surv

    def _read(
        self,
        columns: list[pd.Series],
        names: list[str],
        type: str | None,
        coding: EventCoding,
        width: Any,
    ) -> None:
        roles = roles_of(len(columns), type)
        labels = columns[0].index
        arguments = names if type is None else [*names, f"type={type!r}"]
        self._width = _read_width(width, type, is_duration(columns[0]))
        if self._width not in (None, 1):
            arguments.append(f"width={self._width:g}")
        self._name = f"Surv({', '.join(arguments)})"
        self._notes: list[str] = []
        # A few causes may well be numbered beyond 2.
        if "event" in roles and not (isinstance(coding, Causes) and len(coding.labels) <= 10):
            _check_argument_order(columns, names)
        times = {
            role: _read_times(column, name, role)
            for role, column, name in zip(roles, columns, names)
            if role != "event"
        }
        if any(is_duration(column) for role, column in zip(roles, columns) if role != "event"):
            self._notes.append(IN_DAYS)
        self.start = times.get("start")
        self.upper = None
        if type == "interval2":
            self._set_bounds(times["lower"], times["upper"], names, labels)
            return

        self.stop = times["stop" if "stop" in times else "time"]
        if isinstance(coding, Causes):
            self._set_causes(coding, columns[-1], type)
        elif "event" in roles:
            self.event, one_two = read_events(columns[-1], names[-1], coding)
            if one_two:
                self._notes.append(f"{names[-1]} was read as 1/2: 1 is censored, 2 is an event.")
        else:
            self.event = np.ones(len(self.stop))
        if (untimed := np.isnan(self.stop)).any():
            self._reported = self.event.copy()
            self.event[untimed] = np.nan
        if self.start is not None:
            self.event[np.isnan(self.start)] = np.nan
            # A subject that leaves at time 0 has no later stop to give.
            if (faulty := (self.stop <= self.start) & (self.start > 0)).any():
                raise InputError(
                    f"{names[1]!r} is not after {names[0]!r} in {at_rows(faulty, labels)}. A row "
                    "is at risk on (start, stop], so stop must exceed start. Correct or drop them."
                )
        if type == "grouped" and (faulty := (self.stop == 0) & (self.event == 1)).any():
            raise InputError(
                f"{names[0]!r} is 0 for an event in {at_rows(faulty, labels)}. A grouped time is "
                "the end of its period, so if the periods are numbered from 0, add the width."
            )
        if type == "left":  # Without an event, the failure lies in (0, time].
            upper = np.where(np.isnan(self.event), np.nan, self.stop)
            self._set_bounds(upper * self.event, upper, [names[0], names[0]], labels)

    def _set_causes(self, causes: Causes, column: pd.Series, type: str | None) -> None:
        codes = causes.codes(column)
        self._causes = causes
        self._cause = np.nan_to_num(codes).astype(np.int64)
        self.event = np.minimum(codes, 1.0)
        if type == "left":
            causes.require_one(self._counts(), "Competing risks cannot be left-censored.")
        if len(causes.labels) == 1:
            self._notes.append(f"The event is {causes.name} = {causes.labels[0]!r}.")

    def _require_one_cause(self) -> None:
        if self._causes is not None and self._cause is not None:
            self._causes.require_one(self._counts())

    def _counts(self, weights: Array | float = 1.0) -> list[int]:
        """Count each cause's rows that are complete and have weight."""
        causes, codes = self._by_cause()
        counted = codes[(self.event >= 0) & (weights > 0)]
        return np.bincount(counted, minlength=len(causes.labels) + 1)[1:].tolist()

    def _by_cause(self) -> tuple[Causes, Array]:
        """Give the causes and each row's code. A plain event is the one cause 1."""
        if self._causes is not None and self._cause is not None:
            return self._causes, self._cause
        if any("was read as 1/2" in note for note in self._notes):
            raise InputError(
                f"{self._name} was read as 1 for censored and 2 for an event. For causes, say "
                "which value means no event, as in Surv(time, cause, censored=0)."
            )
        return Causes("event", [1], [0], []), (self.event == 1).astype(np.int64)

    def _with_event(self, failed: Array, *notes: str, keep_causes: bool = False) -> "Surv":
        """Give the same times with another event."""
        surv = self[:]
        surv.event = np.where(np.isnan(self.event), np.nan, failed)
        surv._notes = list(dict.fromkeys([*self._notes, *notes]))
        surv._causes, surv._cause = self._by_cause() if keep_causes else (None, None)
        return surv

    def _focused(self, cause: object, weights: Array | float = 1.0) -> "Surv":
        """Make one cause the event. The rows that ended otherwise are then `_competing`."""
        causes, codes = self._by_cause()
        code = causes.code_of(cause, self._counts(weights))
        return self._with_event(codes == code, *causes.notes(), keep_causes=True)

    @property
    def _competing(self) -> Array:
        """Mark the rows that failed, but not from the cause in focus."""
        if self._cause is None:
            return np.zeros(len(self), bool)
        return (self._cause > 0) & (self.event == 0)

    @property
    def _has_any_event(self) -> Array:
        """Give 1 for the rows that failed from any cause, and 0 for the others."""
        return self.event if self._cause is None else self.event + self._competing

    def _between(self, start: Array, stop: Array) -> "Surv":
        """Give the rows over other times. One keeps its event only if it keeps its stop."""
        surv, is_end = self[:], stop == self.stop
        surv.start, surv.stop, surv.event = start, stop, self.event * is_end
        surv._cause = None if self._cause is None else self._cause * is_end
        return surv

    def _set_bounds(self, lower: Array, upper: Array, names: list[str], labels: Any) -> None:
        if (faulty := lower > upper).any():
            raise InputError(
                f"The lower bound {names[0]!r} is above the upper bound {names[1]!r} in "
                f"{at_rows(faulty, labels)}. Swap or correct the bounds."
            )
        self.stop = np.where(np.isnan(lower), 0.0, lower)
        self.upper = np.where(np.isnan(upper), np.inf, upper)
        self.event = np.where(np.isnan(lower) & np.isnan(upper), np.nan, np.isfinite(self.upper))

    def _as_intervals(self) -> "Surv":
        """Give grouped times as a likelihood sees them, with each event in (stop, upper]."""
        if self._width is None:
            return self
        surv, failed = copy.copy(self), self.event == 1
        entry = 0.0 if self.start is None else self.start
        opening = self.stop - self._width
        opening = np.where(opening > entry + SLIVER * self._width, opening, entry)
        surv.stop = np.where(failed, opening, self.stop)
        surv._width = None
        surv.upper = np.where(failed, self.stop, np.inf)
        return surv

    @property
    def _inexact(self) -> Array:
        """Mark the rows whose failure is only known to lie in an interval."""
        if self.upper is None:
            return np.zeros(len(self), bool)
        return (self.event == 1) & (self.upper > self.stop)

    @property
    def _times(self) -> Array:
        """Give one representative time for each row: the middle of an interval."""
        if self.upper is None:
            return self.stop
        return np.where(self._inexact, (self.stop + self.upper) / 2, self.stop)

    def _require_exact(self, what: str, remedy: str = "") -> None:
        if self._inexact.any():
            raise UnsupportedError(
                f"{what} cannot be used with left- or interval-censored rows. {remedy}".strip()
            )

    @property
    def shape(self) -> tuple[int]:
        """The number of rows, as a tuple."""
        return (len(self),)

    def __len__(self) -> int:
        return len(self.stop)

    def __getitem__(self, rows: Any) -> "Surv":
        if isinstance(rows, tuple):  # scikit-learn writes y[rows, ...].
            rows = rows[0]
        if not isinstance(rows, slice):
            rows = np.atleast_1d(converted(rows))
        state = self._state(with_rows=True)
        for name in ("start", "stop", "event", "upper", "index", "cause"):
            if state.get(name) is not None:
                state[name] = state[name][rows]
        return self._restore(**state)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """Give a record for each row, which `as_surv` reads back. scikit-learn asks for this."""
        if dtype is not None and np.dtype(dtype).kind not in "OV":
            raise InputError(
                f"{self._name} is not one number a row. Use its stop or its event. To score an "
                "ensemble, use parasurv.metrics.concordance(y, ensemble.predict(X))."
            )
        self._require_one_cause()  # The records have no field for it.
        missing = np.isnan(self.event)
        stop = np.where(missing, np.nan, self.stop)
        if self.upper is not None:
            fields = {"lower": stop, "upper": np.where(missing, np.nan, self.upper)}
        elif self.start is not None:
            fields = {"event": self.event == 1, "start": self.start, "stop": stop}
        else:
            fields = {"event": self.event == 1, "time": stop}
        if self._width is not None:
            fields["width"] = np.full(len(self), self._width)
        records = np.empty(len(self), [(name, values.dtype) for name, values in fields.items()])
        for name, values in fields.items():
            records[name] = values
        return records

    def __repr__(self) -> str:
        return f"<{self._name}: {len(self):,} rows, {np.nansum(self.event):,.0f} events>"

    def _state(self, with_rows: bool) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("start", "stop", "event", "upper")}
        if self._causes is not None:
            arrays |= {"causes": self._causes, "cause": self._cause}
        if self._width is not None:
            arrays["width"] = self._width
        return arrays | {"index": self._index, "name": self._name, "notes": self._notes}

    @classmethod
    def _restore(cls, index: Any, name: str, notes: list[str], **arrays: Any) -> "Surv":
        surv = cls.__new__(cls)
        surv._causes = arrays.pop("causes", None)
        surv._cause = arrays.pop("cause", None)
        surv._width = arrays.pop("width", None)
        surv.__dict__.update(arrays, _index=index, _name=name, _notes=notes)
        return surv


def roles_of(count: int, type: str | None, has_causes: bool = False) -> list[str]:
    """Say what each of Surv's columns is."""
    check_choice("type", type, (None, "right", "counting", "left", "interval2", "grouped"))
    forms = {1: ["time"], 2: ["time", "event"], 3: ["start", "stop", "event"]}
    allowed = {None: (1, 2, 3), "right": (1, 2), "counting": (3,), "left": (2,), "interval2": (2,)}
    allowed["grouped"] = 1, 2, 3
    if count not in allowed[type]:
        raise InputError(
            f"Surv with type={type!r} takes {' or '.join(map(str, allowed[type]))} columns, "
            f"not {count}."
        )
    if has_causes and (count == 1 or type == "interval2"):
        raise InputError("censored= needs a column of causes, as in Surv(time, cause, censored=0).")
    return ["lower", "upper"] if type == "interval2" else forms[count]


def as_surv(endog: Any, name: str = "endog", causes: Expected = "one") -> Surv:
    """Accept a `Surv`, its records, or a scikit-survival structured array."""
    if isinstance(endog, Surv):
        if causes == "one":
            endog._require_one_cause()
        return endog
    fields: tuple[str, ...] = getattr(getattr(endog, "dtype", None), "names", None) or ()
    if fields == ("lower", "upper"):
        return Surv(endog["lower"], endog["upper"], type="interval2")
    if fields in (("event", "time", "width"), ("event", "start", "stop", "width")):
        if len(widths := np.unique(endog["width"])) > 1:
            raise InputError(f"{name} has the widths {listed(widths)}. Its periods need one width.")
        parts = (endog[field] for field in (*fields[1:-1], "event"))
        return Surv(*parts, type="grouped", width=next(iter(widths), None))
    if not fields:
        raise InputError(
            f"{name} must be a Surv, as in Surv(time, event), or a scikit-survival structured "
            f"array, not {type(endog).__name__}."
        )
    if len(fields) not in (2, 3):
        raise InputError(
            f"{name} has the fields {listed(fields)}, where an event and one or two times are "
            "needed. Pick them with Surv(time, event)."
        )
    columns = {field: pd.Series(endog[field]) for field in fields}
    event = _event_field(columns, name)
    names = [*(field for field in fields if field != event), event]
    return Surv._from_columns([columns[field] for field in names], names, None, None)


def _event_field(columns: dict[str, pd.Series], name: str) -> str:
    """Find the event among a record's fields. It stands first in scikit-survival, and last in R."""
    first, *_, last = columns

    def evidence(field: str) -> tuple[bool, ...]:
        column = columns[field]
        is_coded = (
            not is_duration(column) and np.isin(event_codes(column.dropna()), (0, 1, 2)).all()
        )
        is_time = any(word in field.lower() for word in ("time", "start", "stop", "duration"))
        return column.dtype == bool, bool(is_coded), column.dtype.kind in "OU", not is_time

    found = last if evidence(last) > evidence(first) or columns[last].dtype == bool else first
    if len(columns) == 3 and not any(evidence(found)[:3]):
        raise InputError(
            f"{name} has the fields {listed(columns)}, and neither the first nor the last holds "
            "events. Pick them with Surv(time, event) or Surv(start, stop, event)."
        )
    return found


def _read_width(width: Any, type: str | None, is_in_days: bool) -> float | None:
    if type != "grouped":
        if width is not None:
            raise InputError("width= is the length of a period, so it needs type='grouped'.")
        return None
    if isinstance(width, timedelta | np.timedelta64):
        if not is_in_days:
            raise InputError("width is a duration, but the times are not. Give it in their unit.")
        width = float(as_times(width, "width"))
    if width is not None and not (isinstance(width, numbers.Real) and 0 < float(width) < np.inf):
        shown = f"a {width.__class__.__name__}" if np.ndim(width) else repr(width)
        raise InputError(
            f"width must be one finite number above 0, not {shown}. For periods of several "
            "lengths, use Surv(lower, upper, type='interval2')."
        )
    return 1.0 if width is None else float(width)


def _read_times(column: pd.Series, name: str, role: str) -> Array:
    times = as_typed(as_numbers(column, f"The time {name!r}", copy=True))
    if role == "lower":
        times[times == -np.inf] = np.nan
    if (faulty := times < 0).any():
        raise InputError(
            f"The time {name!r} is negative in {at_rows(faulty, column.index)}. Times count from "
            "an origin at 0. Correct or drop those rows."
        )
    if role != "upper" and (faulty := np.isinf(times)).any():
        raise InputError(
            f"The time {name!r} is infinite in {at_rows(faulty, column.index)}. Censor those rows "
            "at the last time they were seen."
        )
    return times


def _check_argument_order(columns: list[pd.Series], names: list[str]) -> None:
    """Catch an event column that stands where a time should."""
    last = event_codes(columns[-1])
    if not (is_duration(columns[-1]) or (last > 2).any() or (np.floor(last) < last).any()):
        return
    for column, name in zip(columns[-2::-1], names[-2::-1]):
        if np.isin(event_codes(column.dropna()), (0, 1, 2)).all() and column.nunique() > 1:
            raise InputError(
                f"{name!r} looks like an event indicator and {names[-1]!r} like a time: the "
                f"arguments seem the wrong way round. The event comes last, as in "
                f"Surv({names[-1]}, {name})."
            )
