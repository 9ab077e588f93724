"""Give the operands of a formula's arithmetic and calls the meaning that users expect.

Left to NumPy and pandas, a number beside a duration counts microseconds, integers wrap around, and
a value that was stored in single precision differs from the constant that was typed for it.
"""

import ast
import contextlib
import datetime
import operator
import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from parasurv.data.columns import of_one_length
from parasurv.data.times import days_later, elapsed, in_days, short_decimals
from parasurv.formula.operators import Value, count, kind_of

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
}
# Beside a duration, these read plain numbers as durations, so that their answers stay durations.
_CHOOSING = {"ifelse", "where", "mask"}
_MIXING = {
    *("pmin", "pmax", "minimum", "maximum", "fmin", "fmax", "clip", "fillna", "replace"),
    *("compare", "within", "between", "isin", "add", "radd", "subtract", "sub", "rsub"),
    *("eq", "ne", "lt", "le", "gt", "ge", *_CHOOSING),
}
_ON_NUMBERS = {
    *("floor", "ceil", "ceiling", "round", "around", "rint", "trunc", "sign", "sin", "cos"),
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "power"),
}
_DIVIDING = {"mod", "floordiv", "pow"}
_SCALING = {"multiply", "divide", "true_divide"}
_SWITCHES = {"na_rm", "inclusive", "axis", "test", "cond"}
# Levels, and what a transform learns, are as the column holds them.
_LEARNED = re.compile(r"_t\d+_")
_NAMING = {"C", "factor", "_r_.stratum", "Treatment", "Sum"}
_LONGEST = 100_000
"""The days that a duration can hold in every resolution."""


class Guarding(ast.NodeTransformer):
    """Sends the columns, the arithmetic and the calls of some code through this module."""

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Turn the column _v0_ into _r_.retyped(_v0_)."""
        if not re.fullmatch(r"_v\d+_", node.id):
            return node
        return ast.Call(ast.Attribute(ast.Name("_r_"), "retyped"), [node], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Turn a + b into _operate_("add", a, b)."""
        self.generic_visit(node)
        if (name := _OPERATORS.get(type(node.op))) is None:
            return node
        return ast.Call(ast.Name("_operate_"), [ast.Constant(name), node.left, node.right], [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Turn f(x) into _call_("f", f, x)."""
        name, first = ast.unparse(node.func), node.args[:1]
        self.generic_visit(node)
        if (
            (name in _NAMING or _LEARNED.fullmatch(name))
            and first
            and isinstance(first[0], ast.Name)
        ):
            node.args[0] = first[0]
        arguments = [ast.Constant(name), node.func, *node.args]
        return ast.Call(ast.Name("_call_"), arguments, node.keywords)


def retyped(value: Value) -> Value:
    """Give floats that were stored in single precision as the decimals that were typed."""
    if isinstance(value, float | np.float32):
        return value if (typed := short_decimals(np.array(value, float))) == value else float(typed)
    if not (_is_column(value) and value.dtype in (np.float64, np.float32)):
        return value
    values = np.asarray(value, float)
    if (typed := short_decimals(values)) is values:
        return value
    return pd.Series(typed, value.index, name=value.name) if isinstance(value, pd.Series) else typed


def _constant(value: Value) -> Value:
    """Read what meets a column by the same rules as the column itself."""
    return value if isinstance(value, pd.Series) else retyped(value)


def _each(function: Callable[[Value], Value], value: Value) -> Value:
    """Apply a function to a value, or to all that a list holds, as in np.select([a], [b])."""
    if type(value) in (list, tuple):
        return type(value)(_each(function, part) for part in value)
    return function(value)


def _leaves(value: Value) -> Iterator[Value]:
    if type(value) in (list, tuple):
        for part in value:
            yield from _leaves(part)
    else:
        yield value


def _is_column(value: Value) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim > 0


def _is_duration(value: Value) -> bool:
    return kind_of(value) == "m"


def _is_number(value: Value) -> bool:
    return kind_of(value) in "iuf"


def _widened(value: Value) -> Value:
    """Give integers of any size as int64, where those can hold them."""
    if not (_is_column(value) and value.dtype.kind in "iu") or value.dtype == np.int64:
        return value
    is_plain = not pd.isna(value).any() and (value < 2**63).all()
    return value.astype(np.int64 if is_plain else float)


def _integers_as(dtype: type, value: Value) -> Value:
    return _each(lambda v: v.astype(dtype) if _is_column(v) and v.dtype.kind == "i" else v, value)


def _is_too_long(value: Value) -> bool:
    return _is_number(value) and bool(np.any(np.abs(value) > _LONGEST))


def _as_duration(value: Value) -> Value:
    """Give a duration that counts microseconds or less, and read plain numbers as days."""
    if _is_number(value := count(value)):
        micros = np.round(np.asarray(value, float) * 86_400e6).astype("m8[us]")
        value = pd.Series(micros, value.index) if isinstance(value, pd.Series) else micros[()]
    if not _is_duration(value):
        return value
    if isinstance(value, pd.Series):
        return value if value.dt.unit in ("us", "ns") else value.dt.as_unit("us")
    if isinstance(value, np.ndarray | np.timedelta64):
        value = of_one_length(np.asarray(value))
        value = value.astype(np.promote_types(value.dtype, "m8[us]"))[()]
    if np.ndim(value) or pd.isna(value):
        return value
    value = pd.Timedelta(value)
    return value if value.nanoseconds else value.as_unit("us")


def _as_days(value: Value) -> Value:
    return in_days(_as_duration(value)) if _is_duration(value) else value


def _as_moment(value: Value, other: Value) -> Value:
    """Give one date as a column like `other`."""
    if isinstance(value, datetime.date | np.datetime64) and isinstance(other, pd.Series):
        return pd.Series(pd.Timestamp(value), other.index)
    return value


def operate(name: str, a: Value, b: Value) -> Value:
    """Give a + b or the like. A plain number beside a date or a duration counts days."""
    function, a, b = getattr(operator, name), _widened(_constant(a)), _widened(_constant(b))
    kinds = kind_of(a) + kind_of(b)
    if "M" in kinds and name in ("add", "sub"):
        if kinds == "MM" and name == "sub":
            return elapsed(_as_moment(b, a), _as_moment(a, b))
        if _is_number(b) or (name == "add" and _is_number(a)):
            dates, days = (a, b) if _is_number(b) else (b, a)
            if _is_too_long(days):
                raise ValueError("a number beside a date counts days, but this one is too large")
            return days_later(_as_moment(dates, days), _as_duration(function(0, days)))
    elif "m" in kinds:
        return _with_durations(name, count(a), count(b))
    elif kinds == "ii" and name != "truediv" and (_is_column(a) or _is_column(b)):
        rough = function(*_integers_as(float, (a, b)))
        if np.any(np.abs(rough) >= 2.0**63) or (name == "pow" and np.any(b < 0)):
            return rough
    return function(a, b)


def _with_durations(name: str, a: Value, b: Value) -> Value:
    """Give a duration where the answer is one, and otherwise calculate with days."""
    function, are_both = getattr(operator, name), _is_duration(a) and _is_duration(b)
    is_alike = name in ("add", "sub", "mod") or (are_both and name in ("truediv", "floordiv"))
    if is_alike and not (_is_too_long(a) or _is_too_long(b)):
        return function(_as_duration(a), _as_duration(b))
    days = function(_as_days(a), _as_days(b))
    is_scaled = not are_both and (name == "mul" or (name == "truediv" and _is_duration(a)))
    if is_scaled and not _is_too_long(days):
        return function(*(_as_duration(v) if _is_duration(v) else v for v in (a, b)))
    return days


def guarded_call(
    name: str, function: Callable[..., Value], /, *args: Value, **keywords: Value
) -> Value:
    """Call a function or a column's method, which is called `name` in the code."""
    owner = getattr(function, "__self__", None)
    is_method, last = isinstance(owner, pd.Series), name.rpartition(".")[2]
    is_ours = re.fullmatch(r"_r_\.[\w.]+|_t\d+_|I|C|factor", name) is not None
    values = [*([owner] if is_method else []), *args, *keywords.values()]
    if name not in _NAMING:
        values = _each(_constant, values)
    values = _meeting_constants(_each(_widened, values))

    def run(given: list[Value]) -> Value:
        called = getattr(given[0], last) if is_method and given[0] is not owner else function
        named = is_method + len(args)
        return called(*given[is_method:named], **dict(zip(keywords, given[named:])))

    kinds = set(map(kind_of, _leaves(values)))
    if "m" in kinds and "M" not in kinds:
        is_value = [True] * (is_method + len(args)) + [key not in _SWITCHES for key in keywords]
        if last in _CHOOSING and args and not {"test", "cond"} & set(keywords):
            is_value[is_method] = False  # The condition is no value.
        given = list(_leaves([value for is_plain, value in zip(is_value, values) if is_plain]))
        has_numbers, days = any(map(_is_number, given)), _each(_as_days, values)
        home = str(getattr(function, "__module__", ""))
        is_numpy = isinstance(function, np.ufunc) or home.startswith("numpy")
        if last in _MIXING and not any(map(_is_too_long, given)):
            if any(map(_is_duration, given)):
                values = [_each(_as_duration, v) if ok else v for ok, v in zip(is_value, values)]
        elif is_method:
            if last == "round" or last in _MIXING or (last in _DIVIDING and has_numbers):
                values = days
        elif last in _ON_NUMBERS | _MIXING or (
            (is_numpy or function is pd.cut) and has_numbers and last not in _SCALING
        ):
            values = days
        elif not is_ours:
            return _on_durations(run, values, days)

    answer = run(values)
    if not is_ours and any(_is_column(v) and kind_of(v) == "i" for v in _leaves(values)):
        return _without_wrapping(run, values, answer)
    return answer


def _on_durations(run: Callable[..., Value], values: list[Value], days: list[Value]) -> Value:
    """Call a function that is not known. It gets days if it fails on durations or misreads them."""
    try:
        answer = run(values)
    except TypeError:
        with contextlib.suppress(Exception):
            return run(days)
        raise
    if _is_duration(answer) or kind_of(answer) == "b":
        with contextlib.suppress(Exception):  # The function may need durations.
            other = run(days)
            if kind_of(other) in "biuf" and _differ(_as_days(answer), other):
                return other
    return answer


def _without_wrapping(run: Callable[..., Value], values: list[Value], answer: Value) -> Value:
    """Give a function's answer in floats where that in integers has wrapped around."""
    with contextlib.suppress(Exception):  # The function may need integers.
        rough = run(_integers_as(float, values))
        if kind_of(answer) in "if" and _differ(answer, rough):
            with contextlib.suppress(Exception):  # Python's integers tell a wrap from a meaning.
                if not _differ(answer, run(_integers_as(object, values))):
                    return answer
            return rough
    return answer


def _differ(answer: Value, other: Value) -> bool:
    answer, other = np.asarray(answer, float), np.asarray(other, float)
    return bool(np.any(np.isfinite(other) & ~np.isclose(answer, other, rtol=1e-6, atol=1e-9)))


def _meeting_constants(values: list[Value]) -> list[Value]:
    """Let a column equal a constant beside it, where it holds that constant in single precision."""
    is_float = [isinstance(value, pd.Series) and kind_of(value) == "f" for value in values]
    if not any(is_float):
        return values
    given = (
        v if isinstance(v, list | tuple | np.ndarray) and len(v) < 100 else [v] for v in values
    )
    constants = {float(c) for argument in given for c in argument if isinstance(c, float) and c % 1}
    for constant in constants:
        if (single := float(np.float32(constant))) != constant:
            values = [
                value.mask(value == single, constant)
                if is_real and (value.values == single).any()
                else value
                for is_real, value in zip(is_float, values)
            ]
    return values
