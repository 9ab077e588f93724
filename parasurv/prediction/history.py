"""Read start-stop rows as one history for each subject."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from parasurv.core.estimate import Estimate
from parasurv.data.columns import aligned, as_numbers
from parasurv.data.dataset import NewRows, Schema, SurvivalData
from parasurv.data.ties import tie_margin
from parasurv.distributions.frozen import Distribution
from parasurv.distributions.history import HistoryLaw, earlier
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
    the time that its subject has survived. A subject's last row never ends.
    """

    index: pd.Index
    order: Array
    owners: Array
    starts: Array
    ends: Array
    given: Array

    @classmethod
    def of(
        cls, schema: Schema, rows: NewRows, training: SurvivalData | None, id: object, given: Array
    ) -> "History":
        """Sort the rows of `exog`, or else the `training` rows, and check that they join up."""
        starts, stops = _spells(schema, rows, training)
        ids = _ids(id, rows) if training is None else training.lookup(id, "id")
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

        is_spell = (starts >= 0) & ((stops > starts) | is_last & np.isnan(stops))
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
        return cls(pd.Index(subjects, name=name), order, owners, starts, ends, given)

    @property
    def firsts(self) -> Array:
        """The place of each subject's first row among the rows as they were given."""
        return self.order[np.diff(self.owners, prepend=-1) != 0]

    @property
    def past(self) -> tuple[Array, Array]:
        """When each row began, and how long it held before its subject is followed.

        A subject's first row is taken to have held from time 0.
        """
        begins = np.where(np.diff(self.owners, prepend=-1) != 0, 0.0, self.starts)
        return begins, np.minimum(np.maximum(self.starts, self.given), self.ends) - begins

    def take(self, keep: Array) -> tuple["History", Array]:
        """Give the subjects of a mask, and mark their rows in the order that those were given."""
        is_kept, mask = keep[self.owners], np.empty(len(self.order), bool)
        mask[self.order] = is_kept
        order = (mask.cumsum() - 1)[self.order[is_kept]]
        parts = (part[is_kept] for part in (self.starts, self.ends, self.given))
        return History(
            self.index[keep], order, (keep.cumsum() - 1)[self.owners[is_kept]], *parts
        ), mask

    def pieces(self, estimate: Estimate, rows: NewRows) -> Distribution:
        """Give the sorted rows' lifetimes, each from the moment at which it comes into force."""
        entries = np.empty(len(self.order))
        entries[self.order] = np.maximum(self.starts, self.given)
        return estimate.lifetimes(rows, entries)._take(self.order)

    def lifetimes(self, estimate: Estimate, rows: NewRows) -> Distribution:
        """Give the subjects' lifetimes under some parameters."""
        entries = np.maximum(self.starts, self.given)
        # A step law counts a jump within rounding error after a positive `given` as past. So the
        # piece from 0, which has no such margin at its end, must reach that far.
        lengths = np.where(entries == 0, self.ends * (1 + 1e-15), self.ends - entries).clip(0.0)
        if estimate.spec.schema.has_groups and rows.frailty is None:
            pieces = self._mixed_pieces(estimate, rows, lengths)
        else:
            pieces = self.pieces(estimate, rows)
        offsets = np.nan_to_num(entries - self.given)
        return HistoryLaw(
            pieces, self.owners, offsets, lengths, estimate.laws[0].is_smooth
        ).lifetimes()

    def _mixed_pieces(self, estimate: Estimate, rows: NewRows, lengths: Array) -> Distribution:
        """Give the population's pieces, in which the survivors' frailty depends on the past."""
        values = estimate.parameters_of(rows)[:, self.order]
        pieces = self.pieces(estimate, replace(rows, frailty=np.ones(len(rows.offset))))
        begins, held = self.past
        past = np.nan_to_num(replace(pieces, _given=begins).cumhazard(held) * (held > 0))
        ahead = pieces.cumhazard(np.where(np.isinf(lengths), 0.0, lengths))
        before = np.bincount(self.owners, past)[self.owners] + earlier(ahead, self.owners)
        return estimate.spec.family.along_histories(pieces, values, before)


def _ids(id: object, rows: NewRows) -> pd.Series:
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


def _spells(schema: Schema, rows: NewRows, training: SurvivalData | None) -> list[Array]:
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
