"""What a formula asks of a frame, before any row is read."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from parasurv.data.causes import Label, censored_labels
from parasurv.data.columns import holds_numbers
from parasurv.data.foreign import ForeignFrame, Frame
from parasurv.formula.chunk import Chunk, Variables, columns_in, required_columns
from parasurv.formula.expressions import Evaluator, calls_in
from parasurv.formula.names import ALIAS, TIME, Names
from parasurv.formula.parsing import Syntax, parse
from parasurv.runtime.errors import InputError, nearest
from parasurv.runtime.types import Array


@dataclass
class Plan:
    """A parsed formula, with the options of the call.

    Attributes
    ----------
    shown : the user's text for each piece of code
    plain : the column behind each alias that enters the design as it is
    factors : the code of the terms' other factors
    weights : the name of the weights' column
    drop : whether to drop incomplete rows, or to refuse them
    streamed : whether the rows come in partitions that never meet
    censored : the values of the event column that Surv was told mean no event
    notes : those of a ready-made Surv
    width : what Surv was given as the length of a period
    id : the name of the subjects' column
    """

    text: str
    syntax: Syntax
    variables: Variables
    shown: dict[str, str]
    evaluator: Evaluator
    plain: dict[str, str]
    factors: list[str]
    weights: str | None
    drop: bool
    sparse: bool
    streamed: bool
    censored: list[Label] | None = None
    notes: tuple[str, ...] = ()
    width: object = None
    id: str | None = None

    @classmethod
    def of(
        cls,
        text: str,
        names: Names,
        frame: Frame,
        weights: str | None,
        ancillary: Mapping[str, object],
        id: str | None = None,
        *,
        drop: bool,
        sparse: bool,
    ) -> "Plan":
        """Parse the formula. `frame` need only have the right columns and dtypes."""
        columns = frame.columns.tolist()
        for role, name in (("weights", weights), ("id", id)):
            if name is not None and name not in names.columns:
                raise InputError(f"{role}={name!r} is not a column.{nearest(name, columns)}")
        free = [name for name in columns if name not in (weights, id)]
        syntax = parse(text, names, free, ancillary)
        plain, factors = _sort_factors(syntax, names, frame)
        codes = [*factors, *syntax.response.values(), *syntax.specials]
        evaluator = Evaluator(names.constants, is_guarded=True)
        shown = {code: names.display(code) for code in codes} | syntax.shown
        for code in (code for code in codes if code not in names.variables):
            try:
                for call in calls_in(code):
                    shown.setdefault(call.source, shown[code])
            except SyntaxError:
                raise InputError(f"{shown[code]!r} is not valid Python or R.") from None
        return cls(
            text=text,
            syntax=syntax,
            variables={a: names.variables[a] for code in codes for a in ALIAS.findall(code)},
            shown=shown,
            evaluator=evaluator,
            plain=plain,
            factors=factors,
            weights=weights,
            drop=drop,
            sparse=sparse,
            streamed=names.streamed,
            censored=_censored(syntax.censored, names, evaluator),
            notes=tuple(names.notes),
            width=_width(syntax.width, names, evaluator),
            id=id,
        )

    @property
    def reads_time(self) -> bool:
        """Whether some code has `_t` in it."""
        return TIME in self.variables

    def ids(self, chunk: Chunk) -> pd.Series:
        """Give the label of each row's subject."""
        assert self.id is not None
        return chunk.column(self.id).set_axis(chunk.labels)

    @property
    def computed(self) -> list[str]:
        """List the code that is more than a column's alias."""
        codes = [*self.factors, *self.syntax.response.values(), *self.syntax.specials]
        return [code for code in codes if code not in self.variables]

    @property
    def valued(self) -> list[str]:
        """List the code without whose value a row is incomplete. A missing bound is open."""
        response = [] if self.syntax.surv_type == "interval2" else self.syntax.response.values()
        return [*self.factors, *self.syntax.specials, *response]

    def chunk(self, frame: Frame, rows: Array | None = None) -> Chunk:
        """Find the complete rows of a frame."""
        is_interval = self.syntax.surv_type == "interval2"
        either = columns_in(self.syntax.response.values(), self.variables) if is_interval else []
        required = required_columns(self.valued, self.variables)
        if self.weights is not None:
            required.append(self.weights)
        plain = list(self.plain.values())
        return Chunk(frame, self.variables, plain, required, either, rows, self.drop)

    def series(self, chunk: Chunk, code: str) -> pd.Series:
        """Run a piece of code that gives one column."""
        if not len(chunk):
            return pd.Series([], dtype=float)
        return chunk.series(self.evaluator, code, self.shown[code])


def _censored(code: str | None, names: Names, evaluator: Evaluator) -> list[Label] | None:
    if code is None:
        return None
    if ALIAS.search(code):
        raise InputError(
            f"censored={names.display(code)} names a column, where a value is needed. Text goes "
            "in quotes, as in censored='alive'."
        )
    value = evaluator.evaluate(code, {})
    return None if value is None else censored_labels(value)


def _width(code: str | None, names: Names, evaluator: Evaluator) -> object:
    if code is not None and ALIAS.search(code):
        raise InputError(
            f"width={names.display(code)} names a column, where one number is needed. For periods "
            "of several lengths, use Surv(lower, upper, type='interval2')."
        )
    return None if code is None else evaluator.evaluate(code, {})


def _sort_factors(syntax: Syntax, names: Names, frame: Frame) -> tuple[dict[str, str], list[str]]:
    """Part the numeric columns that stand alone, of which there may be thousands, from the rest."""
    if isinstance(frame, ForeignFrame):  # Only a converted column has a dtype.
        lone = {names.spelled.get(term[0]) for term in syntax.terms if len(term) == 1}
        frame = frame[[name for name in frame.columns.unique().tolist() if name in lone]]
    dtypes = frame.dtypes.to_numpy()
    is_numeric = {dtype: holds_numbers(dtype) for dtype in set(dtypes)}
    numeric = {name for name, dtype in zip(frame.columns.tolist(), dtypes) if is_numeric[dtype]}
    interacting = {code for term in syntax.terms if len(term) > 1 for code in term}
    ancillary = [code for terms in syntax.ancillary.values() for term in terms for code in term]
    interacting.update(ancillary)
    plain = {}
    factors = []
    for term in syntax.terms:
        for code in term:
            name = names.spelled.get(code, "")
            if name in numeric and name == names.variables.get(code) and code not in interacting:
                plain[code] = name
            else:
                factors.append(code)
    return plain, list(dict.fromkeys(factors + ancillary))
