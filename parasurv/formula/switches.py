"""Find out whether a term is a step function of `_t`, and at which times it switches."""

import ast
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers
from parasurv.formula.chunk import Chunk
from parasurv.formula.expressions import Evaluator
from parasurv.formula.names import ALIAS, TIME
from parasurv.runtime.types import Array

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_MONOTONE = {"count", "I", "exp", "floor", "ceil", "ceiling"}
_MONOTONE_FROM_0 = {"log", "log2", "log10", "log1p", "sqrt"}


class Switch(NamedTuple):
    """A comparison of a monotone function of `_t` with a `bound`, as code. It turns once."""

    function: str
    order: str
    bound: str

    def times(self, chunk: Chunk, evaluator: Evaluator, shown: str) -> Array:
        """Give the last time before it turns: one for all rows, or one for each."""
        is_shared = set(ALIAS.findall(self.function + self.bound)) == {TIME}
        if is_shared:
            chunk = chunk.at(np.zeros(1, int))
        if self.function == TIME:
            bound = pd.Series(chunk.run(evaluator, self.bound, shown), range(len(chunk)))
            times = as_numbers(bound, shown)
            times = times if self.order in (">", "<=") else np.nextafter(times, -np.inf)
        else:
            times = self._search(chunk, evaluator, shown)
        return times[0, ...] if is_shared else times

    def _search(self, chunk: Chunk, evaluator: Evaluator, shown: str) -> Array:
        """Halve the range of the floats' bit patterns, which are ordered as the floats are."""
        code = f"_r_.compare({self.function}, {self.order!r}, {self.bound})"

        def holds(bits: Array) -> Array:
            value = chunk.with_times(bits.view(float)).run(evaluator, code, shown)
            return as_numbers(pd.Series(value), shown) == 1

        low, high = (np.full(len(chunk), end).view(np.int64) for end in (1e-150, 1e150))
        at_first, at_last = holds(low), holds(high)
        while (high - low > 1).any():
            middle = low + (high - low) // 2
            is_before = holds(middle) == at_first
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return np.where(at_first == at_last, np.nan, low.view(float))


class _NotSteps(Exception):
    """Some code reads `_t` other than through switches."""


def switches_in(code: str, evaluator: Evaluator) -> list[Switch] | None:
    """List the switches through which code reads `_t`, or give None if it also does otherwise."""
    try:
        return list(_walk(ast.parse(code, mode="eval").body, evaluator))
    except _NotSteps:
        return None


def _walk(node: ast.AST, evaluator: Evaluator) -> Iterator[Switch]:
    if isinstance(node, ast.Name) and node.id == TIME:
        raise _NotSteps
    name = _name_of(node)
    if isinstance(node, ast.Call) and name == "cut" and node.args and _is_monotone(node.args[0]):
        if state := evaluator.learned.get(ast.unparse(node)):
            order = ">" if state["right"] else ">="
            edges = state["edges"][1:-1].tolist()
            yield from (Switch(ast.unparse(node.args[0]), order, repr(edge)) for edge in edges)
            return
    elif isinstance(node, ast.Call) and name == "compare":
        left, mark, right = node.args[:3]
        if (order := ast.literal_eval(mark)) in _MIRRORED:
            if not _reads_time(left):
                left, order, right = right, _MIRRORED[order], left
            if _is_monotone(left) and not _reads_time(right):
                yield Switch(ast.unparse(left), order, ast.unparse(right))
                return
    for part in ast.iter_child_nodes(node):
        yield from _walk(part, evaluator)


def _name_of(node: ast.AST) -> str:
    """Give the name of R's or NumPy's function that a node calls, if it calls one."""
    name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    root, _, rest = name.partition(".")
    return rest if root in ("_r_", "np") else name * (name == "I")


def _reads_time(node: ast.AST) -> bool:
    return TIME in ast.unparse(node)


def _is_monotone(node: ast.AST) -> bool:
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.UAdd | ast.USub) and _is_monotone(node.operand)
    if isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.Add | ast.Sub | ast.Mult) and not _reads_time(node.left):
            return _is_monotone(node.right)
        is_linear = isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Div | ast.FloorDiv)
        return is_linear and not _reads_time(node.right) and _is_monotone(node.left)
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        if _name_of(node) in _MONOTONE_FROM_0:
            return ast.unparse(node.args[0]) == TIME
        return _name_of(node) in _MONOTONE and _is_monotone(node.args[0])
    return isinstance(node, ast.Name) and node.id == TIME
