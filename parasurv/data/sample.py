"""Count the rows, events and time at risk of data that may come in partitions."""

from dataclasses import dataclass

import numpy as np

from parasurv.data.dataset import Partitions, SurvivalData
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

    @property
    def is_in_days(self) -> bool:
        """Whether the times were durations, so that their unit is known."""
        return IN_DAYS in self.notes

    @property
    def n_counted(self) -> int:
        """Count the rows that have weight."""
        return self.n_rows - self.n_weightless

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
            offset_checksum=sum(part.offset_checksum or 0 for part in parts) % _MODULUS,
            enters_late=any(part.enters_late for part in parts),
            is_weighted=any(part.is_weighted for part in parts),
        )


def _sample(data: SurvivalData, n_strata: int) -> Sample:
    surv = data.surv
    weights = data.weights
    times = surv._times
    total = float(weights.sum())
    lengths = times if surv.start is None else times - surv.start
    if data.offset.any():  # Only a starting value depends on this.
        lengths = lengths * np.exp(np.clip(data.offset, -200, 200))

    def by_stratum(values: Array) -> Array:
        if data.strata is None:
            return np.array([weights @ values])
        return np.bincount(data.strata, weights * values, n_strata)

    def average(values: Array) -> float:
        return float(weights @ values / (total or 1.0))

    counted = times if weights.all() else times * (weights > 0)
    last_times = np.full(n_strata, counted.max(initial=0.0) if data.strata is None else 0.0)
    if data.strata is not None:
        np.maximum.at(last_times, data.strata, counted)
    mean = average(times)
    positive = times > 0
    at_zero = ~positive & (surv.event == 1) & (weights > 0)
    logs = np.log(times if positive.all() else np.where(positive, times, mean or 1.0))
    outcomes = times + (np.pi + np.sqrt(3) * (surv._width or 0.0)) * surv.event
    outcomes -= np.pi * surv._competing
    outcomes += np.e * weights
    if surv.start is not None:
        outcomes += np.sqrt(2) * surv.start
    checksums = _checksums(outcomes, data.strata, n_strata)
    moved = data.offset != 0
    offsets = _checksums(outcomes[moved] + np.sqrt(5) * data.offset[moved], None, 1)
    return Sample(
        n_rows=len(data),
        n_events=int(surv.event.sum()),
        n_inexact=int(surv._inexact.sum()),
        total_weight=total,
        events=by_stratum(surv.event),
        exposure=by_stratum(lengths),
        log_time=average(logs),
        mean_time=mean,
        sd_time=average((times - mean) ** 2) ** 0.5,
        last_time=last_times.max(),
        has_entry=surv.start is not None,
        events_at_zero=at_rows(at_zero, data.index) if at_zero.any() else "",
        checksum=sum(checksums.tolist()) % _MODULUS,
        notes=list(dict.fromkeys(surv._notes)),
        n_groups=0 if data.groups is None else int(np.count_nonzero(np.bincount(data.groups))),
        n_weightless=len(data) - int(np.count_nonzero(weights)),
        last_times=last_times,
        width=surv._width,
        strata_checksum=checksums,
        offset_checksum=int(offsets[0]),
        enters_late=surv.start is not None and bool(surv.start.any()),
        is_weighted=bool(((weights != 1) & (weights != 0)).any()),
    )


def _checksums(values: Array, strata: Array | None, n_strata: int) -> Array:
    """Hash each value, and add up the hashes in each stratum."""
    bits = values.view(np.uint64)
    hashes = ((bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(12)
    sums = hashes.sum(keepdims=True)
    if strata is not None:
        np.add.at(sums := np.zeros(n_strata, np.uint64), strata, hashes)
    return sums % np.uint64(_MODULUS)
