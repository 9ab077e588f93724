"""Who is at risk, fails and is censored at each time: all that the curves and tests need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parasurv.data.ties import opens_tie, tie_margin
from parasurv.runtime.errors import InputError, at_rows
from parasurv.runtime.jit import kernel
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array


@stored("Counts")
@dataclass(frozen=True, eq=False)
class Counts:
    """Sums of weights at the sorted `times` at which a row starts or stops.

    `by_cause` has a row of events for each cause. `surviving` is the weight at risk that does not
    fail; it is kept, not found by subtraction, so that it is exactly 0 when everyone fails.
    """

    times: Array
    by_cause: Array
    censored: Array
    surviving: Array
    entering: Array | None = None

    @cached_property
    def events(self) -> Array:
        """The events of all causes."""
        return self.by_cause[0] if len(self.by_cause) == 1 else self.by_cause.sum(axis=0)

    @cached_property
    def at_risk(self) -> Array:
        """The weight with start < t ≤ stop."""
        return self.surviving + self.events

    def share(self, part: Array) -> Array:
        """Divide by the weight at risk, with 0 where there is none."""
        return part / np.where(self.at_risk > 0, self.at_risk, np.inf)

    def at_risk_at(self, t: Array) -> Array:
        """Give the weight at risk at any sorted times."""
        places = _places(self.times, t)
        return self.at_risk.take(places, mode="clip") * (places < len(self.times))

    def shown_at_risk(self, t: Array) -> Array:
        """Do `at_risk_at`, but count at time 0 those who start then, as readers expect."""
        numbers = self.at_risk_at(t)
        if self.entering is not None and self.times[0] == 0:
            numbers[t == 0] += self.entering[0]
        return numbers

    def since_before(self, amounts: Array, t: Array) -> Array:
        """Add up amounts at these times, from each of some sorted ones back to the one before."""
        return np.bincount(np.searchsorted(self.snapped(t), self.times), amounts, len(t) + 1)[:-1]

    def snapped(self, t: Array) -> Array:
        """Move the times that are within rounding error of one of these onto it."""
        margin = tie_margin(t, self.times.mean())
        below = self.times[np.maximum(np.searchsorted(self.times, t + margin, "right") - 1, 0)]
        return np.where(np.abs(below - t) <= margin, below, t)


def count(start: Array | None, stop: Array, event: Array, weights: Array) -> Counts:
    """Count the rows of one curve, at their times exactly as given."""
    return count_curves(start, stop, event, weights, np.zeros(len(stop), np.int64), 1, False)[0]


def count_curves(
    start: Array | None,
    stop: Array,
    cause: Array,
    weights: Array,
    curves: Array,
    n_causes: int,
    merge: bool = True,
    labels: object = None,
) -> list[Counts]:
    """Count the rows of each of the `curves` 0, 1, ..., and `merge` near ties as for Cox."""
    # A record's kind is 0 for a censoring, 1 to n_causes for an event, and the next for an entry.
    times, kinds = stop, cause.astype(np.int32)
    if start is not None:
        times = np.r_[stop, start]
        kinds = np.r_[kinds, np.full_like(kinds, n_causes + 1)]
        curves, weights = np.tile(curves, 2), np.tile(weights, 2)
        if not stop.all():  # A row that starts at 0 is at risk of an event at that very time.
            weights[len(stop) :] *= start > 0
    order = np.argsort(times)
    times = times[order]
    if merge:
        times = np.maximum.accumulate(np.where(opens_tie(times), times, 0.0))
        if start is not None:
            _check_lengths(times, order, cause, labels)
    n_kinds = n_causes + 1 + (start is not None)
    sizes = np.bincount(curves, minlength=1)
    tags = (curves.astype(np.int32) * n_kinds + kinds)[order]  # One gather serves for both.
    firsts = sizes.cumsum() - sizes
    is_weighted = (weights != 1).any()
    weights = weights[order] if is_weighted else weights
    grid, sums, ends = _tally(times, tags, weights.astype(float, copy=False), firsts, n_kinds)
    parts = list(map(slice, firsts, ends))
    if start is not None and is_weighted:
        # Late entrants are subtracted, so use more digits, and let whole rows say who is left.
        whole = _tally(times, tags, 1.0 * (weights > 0), firsts, n_kinds)[1]
        left = [
            _surviving(sums[:, part].astype(np.longdouble), n_causes).astype(float).clip(0.0)
            * (_surviving(whole[:, part], n_causes) > 0)
            for part in parts
        ]
    else:
        left = [_surviving(sums[:, part], n_causes) for part in parts]
    return [
        Counts(grid[p], sums[1 : n_causes + 1, p], sums[0, p], leavers, *sums[n_causes + 1 :, p])
        for p, leavers in zip(parts, left)
    ]


def _check_lengths(merged: Array, order: Array, cause: Array, labels: object) -> None:
    times = np.empty(len(order))
    times[order] = merged
    if (
        faulty := (times[: len(cause)] == times[len(cause) :])
        & (cause > 0)
        & (times[: len(cause)] > 0)
    ).any():
        raise InputError(
            f"Start and stop differ only by rounding error in {at_rows(faulty, labels)}. Correct "
            "or drop those rows."
        )


@kernel
def _tally(
    times: Array, tags: Array, weights: Array, firsts: Array, n_kinds: int
) -> tuple[Array, Array, Array]:
    """Add up sorted records by curve, time and kind. Each curve fills from its own first place."""
    grid = np.zeros(len(times))
    sums = np.zeros((n_kinds, len(times)))
    ends = firsts.copy()
    for i in range(len(times)):
        curve, kind = divmod(np.uint32(tags[i]), np.uint32(n_kinds))
        if ends[curve] == firsts[curve] or grid[ends[curve] - 1] < times[i]:
            grid[ends[curve]] = times[i]
            ends[curve] += 1
        sums[kind, ends[curve] - 1] += weights[i]
    return grid, sums, ends


def _surviving(sums: Array, n_causes: int) -> Array:
    left = sums[0].copy()
    left[:-1] += sums[: n_causes + 1, :0:-1].sum(axis=0).cumsum()[::-1]
    return left - sums[-1, ::-1].cumsum()[::-1] if len(sums) > n_causes + 1 else left


def seem_cut(curves: Sequence[Counts]) -> bool:
    """Say whether most late entries make up for most of the censorings at their times."""
    entries = [counts.entering for counts in curves if counts.entering is not None]
    if not entries:
        return False
    times, places = union([counts.times for counts in curves])
    entering, censored = (
        np.bincount(np.concatenate(places), np.concatenate(parts))[times > 0]
        for parts in (entries, [counts.censored for counts in curves])
    )
    linked = np.minimum(entering, censored).sum()
    return bool(linked > max(0.5 * entering.sum(), 0.7 * censored[entering > 0].sum()))


def union(times: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Give the distinct times of sorted vectors, and where among them each vector's are."""
    joined = np.sort(np.concatenate(times))
    joined = joined[np.diff(joined, prepend=-np.inf) > 0]
    return joined, [_places(joined, np.ascontiguousarray(part)) for part in times]


@kernel
def _places(grid: Array, times: Array) -> Array:
    """Give `searchsorted` for sorted times: look at the next few places, and then bisect."""
    places, low = np.empty(len(times), np.int64), 0
    for i in range(len(times)):
        high = min(low + 8, len(grid))
        while low < high and grid[low] < times[i]:
            low += 1
        if low == high:
            low += np.searchsorted(grid[low:], times[i])
        places[i] = low
    return places
