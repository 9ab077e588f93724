"""Count the rows, events and time at risk of data that may come in partitions."""

from dataclasses import dataclass

import numpy as np

from parasurv.data.dataset import Partitions, SurvivalData
from parasurv.data.surv import Surv
from parasurv.data.times import IN_DAYS
from parasurv.runtime.errors import at_rows
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array

_MODULUS = 2**52


@stored("Sample")
@dataclass(frozen=True)
class Sample:
    """The size of the data. The arrays are weighted, with one entry for each stratum.

    `checksum` tells apart fits to other rows or outcomes, whatever the order of the rows.
    Two more do so for each stratum's rows and for the offsets; files of 0.2 lack them.
    `events_at_zero` names such rows, if there are any. `last_times` has each stratum's.
    `width` is that of the periods, if the times are grouped.

    With `id=`, `n_subjects` is above 0, the weights and times are the subjects', and
    `history_checksum` is the same however the rows are cut. `n_late` counts the subjects, or the
    rows without an id, that enter after time 0.
    """

    n_rows: int
    n_events: int
    n_inexact: int
    total_weight: float
    events: Array
    exposure: Array
    log_time: float
    mean_time: float
    sd_time: float
    last_time: float
    has_entry: bool
    events_at_zero: str
    checksum: int
    notes: list[str]
    n_weightless: int = 0
    n_groups: int = 0
    last_times: Array | None = None
    width: float | None = None
    strata_checksum: Array | None = None
    offset_checksum: int | None = None
    is_weighted: bool = False
    enters_late: bool = False
    n_subjects: int = 0
    n_late: int = 0
    history_checksum: int | None = None

    @property
    def is_in_days(self) -> bool:
        """Whether the times were durations, so that their unit is known."""
        return IN_DAYS in self.notes

    @property
    def n_counted(self) -> int:
        """Count the subjects that have weight."""
        return self.n_units - self.n_weightless

    @property
    def n_units(self) -> int:
        """Count the subjects. Without an id, each row is one."""
        return self.n_subjects or self.n_rows

    @property
    def n_informative(self) -> int:
        """Bound the number of coefficients that can be estimated, even if events repeat."""
        return max(self.n_counted, self.n_events if self.n_subjects else 0)

    @property
    def log_rate(self) -> float:
        """Give the log of the constant hazard that fits best."""
        return float(np.log(self.events.sum() / self.exposure.sum()))

    @classmethod
    def of(cls, data: Partitions, n_strata: int) -> "Sample":
        """Count over all partitions."""
        parts = data.map(_sample, n_strata)
        if len(parts) == 1:
            return parts[0]
        weights = np.array([part.total_weight for part in parts])
        shares = weights / (weights.sum() or 1.0)
        means = np.array([part.mean_time for part in parts])
        variances = np.array([part.sd_time for part in parts]) ** 2 + (means - shares @ means) ** 2
        return cls(
            n_rows=sum(part.n_rows for part in parts),
            n_events=sum(part.n_events for part in parts),
            n_inexact=sum(part.n_inexact for part in parts),
            total_weight=float(weights.sum()),
            events=np.sum([part.events for part in parts], axis=0),
            exposure=np.sum([part.exposure for part in parts], axis=0),
            log_time=float(shares @ [part.log_time for part in parts]),
            mean_time=float(shares @ means),
            sd_time=float(np.sqrt(shares @ variances)),
            last_time=max(part.last_time for part in parts),
            has_entry=any(part.has_entry for part in parts),
            events_at_zero=next((part.events_at_zero for part in parts if part.events_at_zero), ""),
            checksum=sum(part.checksum for part in parts) % _MODULUS,
            notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
            n_groups=sum(part.n_groups for part in parts),
            n_weightless=sum(part.n_weightless for part in parts),
            last_times=np.max([np.asarray(part.last_times) for part in parts], axis=0),
            width=parts[0].width,
            strata_checksum=np.sum([np.asarray(part.strata_checksum) for part in parts], axis=0)
            % _MODULUS,
            n_late=sum(part.n_late for part in parts),
            offset_checksum=sum(part.offset_checksum or 0 for part in parts) % _MODULUS,
            enters_late=any(part.enters_late for part in parts),
            is_weighted=any(part.is_weighted for part in parts),
        )


def _sample(pieces: SurvivalData, n_strata: int) -> Sample:
    data = pieces.outcomes
    surv, subjects, weights, times = data.surv, data.subjects, data.weights, data.surv._times
    lengths = times if surv.start is None else times - surv.start
    if data.offset.any():  # Only a starting value depends on this.
        lengths = lengths * np.exp(np.clip(data.offset, -200, 200))
    lasts = slice(None) if subjects is None else subjects.lasts
    of_subjects, exits, total = weights[lasts], times[lasts], data.total_weight

    def by_stratum(values: Array) -> Array:
        if data.strata is None:
            return np.array([weights @ values])
        return np.bincount(data.strata, weights * values, n_strata)

    def average(values: Array) -> float:
        return float(of_subjects @ values / (total or 1.0))

    counted = times if weights.all() else times * (weights > 0)
    last_times = np.full(n_strata, counted.max(initial=0.0) if data.strata is None else 0.0)
    if data.strata is not None:
        np.maximum.at(last_times, data.strata, counted)
    mean = average(exits)
    at_zero = (times == 0) & (surv.event == 1) & (weights > 0)
    entries = surv.start if subjects is None else subjects.start[subjects.firsts]
    moved = np.flatnonzero(data.offset)
    strata_checksum = np.zeros(1, np.uint64)
    if data.strata is not None:
        strata_checksum = _checksums(_of_histories(surv, weights), data.strata, n_strata)
    return Sample(
        n_rows=len(data),
        n_events=int(surv.event.sum()),
        n_inexact=int(surv._inexact.sum()),
        total_weight=total,
        events=by_stratum(surv.event),
        exposure=by_stratum(lengths),
        log_time=average(np.log(exits if exits.all() else np.where(exits > 0, exits, mean or 1.0))),
        mean_time=mean,
        sd_time=average((exits - mean) ** 2) ** 0.5,
        last_time=last_times.max(),
        has_entry=surv.start is not None,
        events_at_zero=at_rows(at_zero, data.index) if at_zero.any() else "",
        checksum=_checksum(_of_rows(surv, weights)),
        notes=list(dict.fromkeys(surv._notes)),
        n_groups=0 if data.groups is None else int(np.count_nonzero(np.bincount(data.groups))),
        n_weightless=len(of_subjects) - int(np.count_nonzero(of_subjects)),
        last_times=last_times,
        width=surv._width,
        strata_checksum=strata_checksum,
        offset_checksum=len(moved)
        and _checksum(_of_histories(surv[moved], weights[moved] + np.sqrt(5) * data.offset[moved])),
        enters_late=surv.start is not None and bool(surv.start.any()),
        is_weighted=bool(((weights != 1) & (weights != 0)).any()),
        n_subjects=0 if subjects is None else len(of_subjects),
        n_late=0 if entries is None else int(np.count_nonzero(entries)),
        history_checksum=None if subjects is None else _checksum(_of_histories(surv, weights)),
    )


def _outcomes(surv: Surv, weights: Array) -> Array:
    outcomes = surv._times + (np.pi + np.sqrt(3) * (surv._width or 0.0)) * surv.event
    outcomes -= np.pi * surv._competing
    outcomes += np.e * weights
    return outcomes


def _of_rows(surv: Surv, weights: Array) -> Array:
    """Hash each row's outcome."""
    outcomes = _outcomes(surv, weights)
    return _hashed(outcomes if surv.start is None else outcomes + np.sqrt(2) * surv.start)


def _of_histories(surv: Surv, weights: Array) -> Array:
    """Hash each row's end less its start, so that the hashes on both sides of a cut cancel."""
    start = np.e * weights if surv.start is None else surv.start + np.e * weights
    return _hashed(_outcomes(surv, weights)) - _hashed(start)


def _hashed(values: Array) -> Array:
    bits = values.view(np.uint64)
    return ((bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(12)


def _checksum(hashes: Array) -> int:
    return int(hashes.sum()) % _MODULUS


def _checksums(hashes: Array, strata: Array, n_strata: int) -> Array:
    np.add.at(sums := np.zeros(n_strata, np.uint64), strata, hashes)
    return sums % np.uint64(_MODULUS)
