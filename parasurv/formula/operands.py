"""Give the operands of a formula's arithmetic and calls the meaning that users expect.

Left to NumPy and pandas, a number beside a duration counts microseconds, integers wrap around, and
a value that was stored in single precision differs from the constant that was typed for it.
"""

import ast
import contextlib
import operator
from collections.abc import Callable

import numpy as np
import pandas as pd

from parasurv.data.times import elapsed, in_days
from parasurv.formula.operators import Value, kind_of

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Pow: "pow",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
}
# For each function that mixes its operands, the position of the first that holds values.
_MIXING = {
    **dict.fromkeys(("pmin", "pmax", "minimum", "maximum", "fmin", "fmax", "clip", "fillna"), 0),
    **dict.fromkeys(("compare", "within", "between", "isin", "add", "subtract", "sub"), 0),
    **dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge", "greater", "less"), 0),
    **dict.fromkeys(("ifelse", "where", "mask"), 1),
}
_ON_NUMBERS = {
    *("floor", "ceil", "ceiling", "round", "rint", "trunc", "sign", "floor_divide", "mod"),
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "power"),
}
_SWITCHES = {"na_rm", "inclusive", "axis"}


class Guarding(ast.NodeTransformer):
    """Sends the arithmetic and the calls of some code through this module."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Turn a + b into _operate_("add", a, b)."""
        self.generic_visit(node)
        if (name := _OPERATORS.get(type(node.op))) is None:
            return node
        return ast.Call(ast.Name("_operate_"), [ast.Constant(name), node.left, node.right], [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Turn f(x) into _call_("f", f, x)."""
        name = ast.Constant(ast.unparse(node.func))
        self.generic_visit(node)
        return ast.Call(ast.Name("_call_"), [name, node.func, *node.args], node.keywords)


def _is_column(value: Value) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim > 0


def _is_duration(value: Value) -> bool:
    return isinstance(value, pd.Timedelta | np.timedelta64) or kind_of(value) == "m"


def _widened(value: Value) -> Value:
    """Give integers of any size as int64, where those can hold them."""
    if not (_is_column(value) and value.dtype.kind in "iu") or value.dtype == np.int64:
        return value
    is_plain = not pd.isna(value).any() and (value < 2**63).all()
    return value.astype(np.int64 if is_plain else float)


def _as_floats(value: Value) -> Value:
    return value.astype(float) if _is_column(value) and value.dtype.kind == "i" else value


def _as_duration(value: Value) -> Value:
    """Read plain numbers as days. Anything else stays as it is."""
    if isinstance(value, list | tuple):
        return type(value)(map(_as_duration, value))
    if kind_of(value) not in "iuf" or _is_duration(value):
        return value
    # An open end, as in pmin(x, Inf), is as good as the longest duration.
    days = pd.to_timedelta(np.clip(value, -106_000, 106_000), unit="D")
    return days.to_numpy() if isinstance(value, np.ndarray) else days


def _as_days(value: Value) -> Value:
    return in_days(value) if _is_duration(value) else value


def operate(name: str, a: Value, b: Value) -> Value:
    """Give a + b or the like. A plain number beside a date or a duration counts days."""
    function, a, b = getattr(operator, name), _widened(a), _widened(b)
    kinds = kind_of(a) + kind_of(b)
    if name == "sub" and kinds == "MM":
        return elapsed(b, a)
    if name in ("add", "sub") and ("M" in kinds or _is_duration(a) or _is_duration(b)):
        return function(_as_duration(a), _as_duration(b))
    if name in ("floordiv", "mod", "pow") and _is_duration(a) != _is_duration(b):
        days = function(_as_days(a), _as_days(b))
        return _as_duration(days) if name == "mod" else days
    if kinds == "ii" and (_is_column(a) or _is_column(b)):
        rough = function(_as_floats(a), _as_floats(b))
        if np.any(np.abs(rough) >= 2.0**63) or (name == "pow" and np.any(b < 0)):
            return rough
    return function(a, b)


def guarded_call(
    name: str, function: Callable[..., Value], /, *args: Value, **keywords: Value
) -> Value:
    """Call a function or a column's method, which is called `name` in the code."""
    owner = getattr(function, "__self__", None)
    is_method, last = isinstance(owner, pd.Series), name.rpartition(".")[2]
    values = [*([owner] if is_method else []), *args, *keywords.values()]
    values = _meeting_constants(list(map(_widened, values)))
    if last in _ON_NUMBERS and not (is_method and last != "round"):
        values = list(map(_as_days, values))
    elif last in _MIXING:
        is_value = [True] * (is_method + len(args)) + [key not in _SWITCHES for key in keywords]
        if _MIXING[last] and len(is_value) > is_method:  # The condition is no value.
            is_value[is_method] = False
        if any(is_plain and _is_duration(value) for is_plain, value in zip(is_value, values)):
            values = [_as_duration(v) if is_plain else v for is_plain, v in zip(is_value, values)]

    def run(given: list[Value]) -> Value:
        called = getattr(given[0], last) if is_method and given[0] is not owner else function
        count = is_method + len(args)
        return called(*given[is_method:count], **dict(zip(keywords, given[count:])))

    answer = run(values)
    is_ours = name.startswith(("_r_.", "_t")) or name in ("I", "C", "factor")
    if not is_ours and any(_is_column(v) and kind_of(v) == "i" for v in values):
        with contextlib.suppress(Exception):  # The function may need integers.
            rough = run(list(map(_as_floats, values)))
            if kind_of(answer) in "if" and _has_wrapped(answer, rough):
                return rough
    return answer


def _has_wrapped(answer: Value, rough: Value) -> bool:
    """Say whether a function's answer in integers is far from that in floats."""
    return bool(np.any(np.isfinite(rough) & ~np.isclose(answer, rough, rtol=1e-6, atol=0)))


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
