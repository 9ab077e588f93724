"""Let a formula's transforms learn, and drop the rows to which R's functions give no value."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy

from parasurv.data.columns import as_numbers, check_finite, holds_numbers
from parasurv.data.dataset import Partitions
from parasurv.data.subjects import Subjects
from parasurv.formula import splines
from parasurv.formula.chunk import Chunk
from parasurv.formula.expressions import Call, foreign_arguments, same_values
from parasurv.formula.names import TIME
from parasurv.formula.operators import Value
from parasurv.formula.plan import Plan
from parasurv.formula.transforms import Answer, State, Transform, extremes
from parasurv.formula.vocabulary import has_gaps
from parasurv.runtime.errors import InputError, UnsupportedError, warn
from parasurv.runtime.types import Array

Arguments = tuple[tuple[Value, ...], dict[str, Value]]


def memorise(plan: Plan, chunks: Partitions) -> Partitions:
    """Learn each stateful call, inner ones first, and give the chunks without their gaps."""
    if gappy := [code for code in plan.valued if has_gaps(code) and TIME not in code]:
        _learn(plan, chunks, gappy)
        shown = {code: plan.shown[code] for code in gappy}
        chunks = chunks.transform(Chunk.without_gaps, plan.evaluator, shown, plan.drop)
    _learn(plan, chunks, plan.computed)
    return chunks


def learn_from_events(plan: Plan, events: Chunk) -> None:
    """Learn the calls that read `_t`, from the rows with an event at their times."""
    _learn(replace(plan, id=None), events, plan.computed, with_time=True)


def _learn(plan: Plan, chunks: Partitions, codes: list[str], with_time: bool = False) -> None:
    evaluator = plan.evaluator
    for code in codes:
        for call in evaluator.stateful_calls(code):
            if call.text in evaluator.learned or (TIME in call.text and not with_time):
                continue
            transform = evaluator.transform_of(call)
            learn = _learn_own if isinstance(transform, Transform) else _learn_foreign
            try:
                state = learn(plan, chunks, call, has_gaps(code))
            except (TypeError, ValueError, patsy.PatsyError) as error:
                shown = plan.shown[call.source]
                if shown in str(error) and isinstance(error, InputError):
                    raise
                reason = str(error).split("() got ")[-1].split("() missing ")[-1].rstrip(".")
                raise InputError(f"{shown} cannot be set up: {reason}.") from error
            if state is not None:
                evaluator.learned[call.text] = state


def _arguments(chunk: Chunk, plan: Plan, call: Call) -> Arguments:
    def keep(*args: Value, **keywords: Value) -> Arguments:
        return args, keywords

    return chunk.run(plan.evaluator, call.text, plan.shown[call.source], keep)


def _checked(x: Value, chunk: Chunk, plan: Plan, shown: str, skips_gaps: bool) -> Value:
    """Give the values to learn from. An undefined one would spoil every row, and is refused."""
    if not isinstance(x, pd.Series | np.ndarray) or x.shape[:1] != (len(chunk),):
        return x
    kept = _distinct_in_subjects(x, chunk, plan)
    if isinstance(x, pd.Series) and holds_numbers(x.dtype):
        values = x.to_numpy(float, na_value=np.nan)
        known = ~np.isnan(values) if skips_gaps else np.ones(len(x), bool)
        check_finite(np.where(known, values, 0.0), f"The input of {shown}", chunk.labels)
        kept &= known
    return x if kept.all() else x[kept]


def _distinct_in_subjects(x: pd.Series | Array, chunk: Chunk, plan: Plan) -> Array:
    """Mark each subject's first value, and each later one that differs from the one before."""
    response = plan.syntax.response
    if plan.id is None or "start" not in response:
        return np.ones(len(chunk), bool)
    start, stop = (
        as_numbers(plan.series(chunk, response[role]), plan.shown[response[role]])
        for role in ("start", "stop")
    )
    subjects = Subjects.of(plan.ids(chunk), start, stop)
    return subjects.is_first | subjects.changes(x)


def _input(chunk: Chunk, plan: Plan, call: Call, skips_gaps: bool) -> list[tuple[Value, Arguments]]:
    """Give the input and the options of one of our transforms, or nothing without rows."""
    transform = plan.evaluator.transform_of(call)
    shown = plan.shown[call.source]
    if not len(chunk) or not isinstance(transform, Transform):
        return []
    x, options, keywords = transform.parted(*_arguments(chunk, plan, call))
    if transform.takes == "numbers":
        x = _checked(x, chunk, plan, shown, skips_gaps)
    return [(x, (options, keywords))] if np.size(x) else []


def _learn_own(plan: Plan, chunks: Partitions, call: Call, skips_gaps: bool) -> State | None:
    transform = plan.evaluator.transform_of(call)
    shown = plan.shown[call.source]
    assert isinstance(transform, Transform)
    held = _input(chunks, plan, call, skips_gaps) if isinstance(chunks, Chunk) else None

    def over(function: Callable[[Value, Arguments], Answer]) -> list[Answer]:
        if held is not None:
            return [function(*pair) for pair in held]
        found = chunks.map(
            lambda c: [function(*pair) for pair in _input(c, plan, call, skips_gaps)]
        )
        return [answer for answers in found for answer in answers]

    def each(function: Callable[..., Answer], *args: object) -> list[Answer]:
        return over(lambda x, _: function(x, *args))

    if not (given := over(lambda _, options: options)):
        if any(chunks.map(len)):
            raise ValueError("its input is missing in every row")
        return None
    _check_alike(given, shown)
    options, keywords = given[0]
    state = transform.learn(each, *options, **keywords)
    if transform is splines.bs and (ends := splines.range_of(state)):
        low, high = extremes(each)
        if low < ends[0] or high > ends[1]:
            warn(splines.beyond_message("The input", shown, ends, "some rows"))
    return state


def _check_alike(given: list[Arguments], shown: str) -> None:
    first, *others = ([*options, *keywords.values()] for options, keywords in given)
    if not all(same_values(a, b) for other in others for a, b in zip(first, other)):
        raise UnsupportedError(
            f"The options of {shown} depend on the rows, so they would differ from one partition "
            "to the next. Compute them beforehand."
        )


def _foreign_sketch(chunk: Chunk, plan: Plan, call: Call, skips_gaps: bool) -> Arguments | None:
    cls = plan.evaluator.transform_of(call)
    shown = plan.shown[call.source]
    if not len(chunk) or not isinstance(cls, type):
        return None
    given, keywords = _arguments(chunk, plan, call)
    args = [_checked(x, chunk, plan, shown, skips_gaps) for x in foreign_arguments(cls, given)]
    if not plan.streamed:
        return tuple(args), keywords
    is_spline = cls.__module__.startswith("patsy") and keywords.get("knots") is not None
    if not is_spline or isinstance(keywords.get("constraints"), str):
        raise UnsupportedError(
            f"{shown} cannot be learned one partition at a time. Use ns() or bs(), give a spline "
            "its knots=[...], or compute the columns beforehand."
        )
    return (np.array([args[0].min(), args[0].max()]), *args[1:]), keywords


def _learn_foreign(plan: Plan, chunks: Partitions, call: Call, skips_gaps: bool) -> State | None:
    """Train a transform that follows patsy's protocol."""
    cls = plan.evaluator.transform_of(call)
    sketches = list(filter(None, chunks.map(_foreign_sketch, plan, call, skips_gaps)))
    if not sketches or not isinstance(cls, type):
        return None
    _check_alike([(args[1:], keywords) for args, keywords in sketches], plan.shown[call.source])
    transform = cls()
    for args, keywords in sketches:
        transform.memorize_chunk(*args, **keywords)
    transform.memorize_finish()
    return dict(vars(transform))
