"""Read start-stop rows as one history for each subject."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.data.columns import aligned, as_numbers
from parasurv.data.dataset import NewRows, Schema, SurvivalData
from parasurv.data.pieces import Pieces
from parasurv.data.subjects import earlier_sums
from parasurv.data.ties import tie_margin
from parasurv.distributions.additive import AdditiveLaw, resumed
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.history import HistoryLaw
from parasurv.formula.chunk import Chunk, columns_in
from parasurv.formula.encoder import Formula
from parasurv.formula.expressions import Evaluator
from parasurv.formula.names import Names
from parasurv.formula.parsing import parse
from parasurv.runtime.errors import InputError, UnsupportedError, at_rows, listed, nearest
from parasurv.runtime.types import Array


@dataclass(frozen=True, eq=False)
class History:
    """`order` sorts the rows by subject and time; the other arrays are in that order.

    `index` has the subjects as they first appear, `owners` each row's place in it, and `given`
    the time that its subject has survived. A subject's last row never ends, although `stops` may
    say where it was meant to. No subject is at risk before its `entries`.
    """

    index: pd.Index
    order: Array
    owners: Array
    starts: Array
    ends: Array
    given: Array
    stops: Array
    entries: Array

    @classmethod
    def of_rows(cls, index: pd.Index, given: Array) -> "History":
        """Make each row a history of its own."""
        rows, zero = np.arange(len(index)), np.zeros(len(index))
        return cls(index, rows, rows, zero, zero + np.inf, zero + given, zero + np.inf, zero)

    @classmethod
    def of(
        cls, schema: Schema, rows: NewRows, training: SurvivalData | None, id: object, given: Array
    ) -> "History":
        """Sort the rows of `exog`, or else the `training` rows, and check that they join up."""
        starts, stops = spells_of(schema, rows, training)
        ids = read_ids(id, rows) if training is None else training.lookup(id, "id")
        owners, subjects = pd.factorize(ids)
        order = np.lexsort((starts, owners))
        owners, starts, stops = owners[order], starts[order], stops[order]
        given = np.broadcast_to(given, len(order))[order]
        is_last = np.diff(owners, append=-1) != 0
        ends = np.where(is_last, np.inf, np.roll(starts, -1))

        def refuse(faulty: Array, problem: str, remedy: str) -> None:
            if faulty.any():
                raise InputError(
                    f"{problem} for id {listed(subjects[np.unique(owners[faulty])])}; see "
                    f"{at_rows(faulty, rows.index[order])}. {remedy}"
                )

        is_spell = (starts >= 0) & ((stops > starts) | (stops == 0) | is_last & np.isnan(stops))
        refuse(~is_spell, "A start or stop is missing or out of order", "Keep 0 ≤ start < stop.")
        margin = tie_margin(stops, starts.max(initial=0.0) * 1e-3)
        remedy = "Each row must start where the one before it stops."
        refuse(~is_last & (stops > ends + margin), "The rows overlap", remedy)
        refuse(~is_last & (stops < ends - margin), "The rows leave a gap", remedy)
        refuse(
            ~is_last & (np.abs(given - np.roll(given, -1)) > 0),
            "given differs between the rows",
            "It is one time for each subject, such as groupby(id)[stop].transform('max').",
        )
        name = id if isinstance(id, str) else getattr(id, "name", None) or "id"
        entries = starts[np.roll(is_last, 1)][owners]
        return cls(
            pd.Index(subjects, name=name), order, owners, starts, ends, given, stops, entries
        )

    @property
    def _is_first(self) -> Array:
        return np.diff(self.owners, prepend=-1) != 0

    @property
    def firsts(self) -> Array:
        """The place of each subject's first row among the rows as they were given."""
        return self.order[self._is_first]

    @property
    def subjects(self) -> Array:
        """The subject of each of the rows as they were given."""
        return self.owners[np.argsort(self.order)]

    @property
    def _in_force(self) -> Array:
        """The time from which each row's hazard counts, if it lasts so long."""
        return np.maximum(np.maximum(self.starts, self.entries), self.given)

    @property
    def past(self) -> tuple[Array, Array]:
        """When each row began, and how long it held before its subject is followed.

        A subject's first row is taken to have held from time 0.
        """
        begins = np.where(self._is_first, 0.0, self.starts)
        return begins, np.minimum(self._in_force, self.ends) - begins

    def stop_before(self, time: float) -> Array:
        """Mark the subjects whose last row stops before so much time has passed since `given`."""
        return (self.stops * (1 + 1e-9) < self.given + time)[np.roll(self._is_first, -1)]

    def take(self, keep: Array) -> tuple["History", Array]:
        """Give the subjects of a mask, and mark their rows in the order that those were given."""
        is_kept, mask = keep[self.owners], np.empty(len(self.order), bool)
        mask[self.order] = is_kept
        order, owners = (mask.cumsum() - 1)[self.order], (keep.cumsum() - 1)[self.owners]
        parts = order, owners, self.starts, self.ends, self.given, self.stops, self.entries
        return History(self.index[keep], *(part[is_kept] for part in parts)), mask

    def in_pieces(self, pieces: Pieces) -> "History":
        """Give the same histories, with some pieces of the sorted rows as their rows."""
        spans, start, stop = pieces
        parts = (part[spans] for part in (self.given, self.stops, self.entries))
        return History(self.index, np.arange(len(spans)), self.owners[spans], start, stop, *parts)

    def pieces(self, estimate: Estimate, rows: NewRows) -> Distribution:
        """Give the sorted rows' lifetimes, each from the moment at which it comes into force."""
        entries = np.empty(len(self.order))
        entries[self.order] = self._in_force
        return estimate.lifetimes(rows, entries)._take(self.order)

    def unmixed(self, estimate: Estimate, rows: NewRows) -> Distribution:
        """Give the `pieces` at a frailty of 1 and without a cure."""
        values = estimate.parameters_of(rows)[:, self.order]
        return estimate.spec.family.unmixed(
            self.pieces(estimate, replace(rows, frailty=None)), values
        )

    def gathered(self, pieces: Distribution) -> Array:
        """Give the hazard that each subject has gathered before it is followed."""
        begins, held = self.past
        past = np.nan_to_num(replace(pieces, _given=begins).cumhazard(held) * (held > 0))
        return np.bincount(self.owners, past)

    def lifetimes(self, estimate: Estimate, rows: NewRows) -> Distribution:
        """Give the subjects' lifetimes under some parameters."""
        spec, entries = estimate.spec, self._in_force
        # A step law counts a jump within rounding error after a positive `given` as past. So the
        # piece from 0, which has no such margin at its end, must reach that far.
        lengths = np.where(entries == 0, self.ends * (1 + 1e-15), self.ends - entries).clip(0.0)
        is_unknown = rows.frailty is None or spec.family.cure
        if (spec.schema.has_groups or spec.mixes_subjects) and is_unknown:
            pieces = self._mixed_pieces(estimate, rows, lengths)
        else:
            pieces = self.pieces(estimate, rows)
        if isinstance(estimate.laws[0], AdditiveLaw):
            pieces = resumed(pieces, self.owners, self.past[0], self.ends)
        offsets = np.nan_to_num(entries - self.given)
        return HistoryLaw(
            pieces, self.owners, offsets, lengths, estimate.laws[0].is_smooth
        ).lifetimes()

    def _mixed_pieces(self, estimate: Estimate, rows: NewRows, lengths: Array) -> Distribution:
        """Give the population's pieces, in which the survivors' frailty depends on the past."""
        values, pieces = estimate.parameters_of(rows)[:, self.order], self.unmixed(estimate, rows)
        if estimate.spec.family.cure:  # It goes by the subject's first covariates.
            values[-1] = values[-1, self._is_first][self.owners]
        logs = None
        if rows.frailty is not None:
            logs = np.zeros(len(self.order))
            logs[rows.complete] = np.log(rows.frailty)
            logs = logs[self.order]
        ahead = pieces.cumhazard(np.where(np.isinf(lengths), 0.0, lengths))
        before = self.gathered(pieces)[self.owners] + earlier_sums(ahead, self.owners)
        return estimate.spec.family.along_histories(pieces, values, before, logs)


def read_ids(id: object, rows: NewRows) -> pd.Series:
    """Give the label of each new row's subject, from a column's name or a vector."""
    if isinstance(id, str):
        if rows.frame is None or id not in rows.frame:
            hint = "" if rows.frame is None else nearest(id, rows.frame.columns)
            raise InputError(f"id={id!r} is not a column of exog.{hint}")
        ids = rows.frame[id]
    else:
        ids = aligned(id, rows.index, "id", rows.has_labels)
    if ids.hasnans:
        raise InputError(f"id is missing in {at_rows(ids.isna(), rows.index)}. Fill it in.")
    return ids


def spells_of(schema: Schema, rows: NewRows, training: SurvivalData | None = None) -> list[Array]:
    """Give the rows' starts and stops, by running the training response's code on them."""
    formula, frame = schema.encoder, rows.frame
    refusal = UnsupportedError(
        "id= needs a model whose formula names the columns, as in 'Surv(start, stop, event) ~ x', "
        f"but this one's response is {schema.response}."
    )
    if training is not None:
        if training.surv.start is None:
            raise refusal
        if schema.n_dropped:
            raise InputError(
                "The fit dropped incomplete rows, so its histories have holes. Pass the data as "
                "exog, and those subjects get NaN."
            )
        return [training.surv.start, training.surv.stop]
    if not isinstance(formula, Formula) or frame is None or "Surv" not in schema.response:
        raise refusal
    constants = formula.evaluator.constants
    names = Names(pd.DataFrame(columns=columns_in(formula.variables, formula.variables)), constants)
    syntax = parse(f"{schema.response} ~ 1", names, [], {})
    if "start" not in (response := syntax.response):
        raise refusal
    chunk = Chunk(frame, names.variables, [], [], [])
    evaluator = Evaluator(constants, is_guarded=formula.evaluator.is_guarded)
    shown = {code: syntax.shown[code] for code in (response["start"], response["stop"])}
    for code, name in shown.items():
        if not chunk.is_rowwise(evaluator, code, name):
            raise UnsupportedError(f"{name} depends on the other rows. Compute it beforehand.")
    return [as_numbers(chunk.series(evaluator, code, name), name) for code, name in shown.items()]
