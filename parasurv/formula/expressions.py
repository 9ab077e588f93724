"""Evaluate the Python inside a formula, with transforms that remember the training rows."""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import CodeType

import numpy as np
import pandas as pd

from parasurv.data.columns import is_duration, plain
from parasurv.formula.operands import Guarding, guarded_call, operate
from parasurv.formula.operators import Value, adopted
from parasurv.formula.transforms import State, Transform, in_numbers
from parasurv.formula.vocabulary import FUNCTIONS, OUR_VERSIONS
from parasurv.runtime.state import stored

_IN_FLOATS = {"log", "log2", "log10", "log1p", "exp", "expm1", "sqrt"}


def _numpy_numbers(value: object) -> object:
    return plain(value) if isinstance(value, pd.Series) and value.dtype == object else value


@dataclass(frozen=True)
class Call:
    """A call in a piece of code: its canonical `text`, its `source` as it stands, and its parts."""

    text: str
    source: str
    function: str
    arguments: list[str]
    keywords: dict[str | None, str]


@functools.lru_cache(maxsize=1024)
def calls_in(code: str) -> list[Call]:
    """List the calls in a piece of code, inner ones first."""
    nodes = [n for n in ast.walk(ast.parse(code, mode="eval")) if isinstance(n, ast.Call)]
    return [
        Call(
            ast.unparse(node),
            ast.get_source_segment(code, node) or code,
            ast.unparse(node.func),
            list(map(ast.unparse, node.args)),
            {item.arg: ast.unparse(item.value) for item in node.keywords},
        )
        for node in reversed(nodes)
    ]


@functools.lru_cache(maxsize=1024)
def _compiled(code: str, replaced: tuple[str, ...], exactly: bool, is_guarded: bool) -> CodeType:
    """Compile code in which the k-th of the `replaced` calls goes to the function _tk_."""
    tree = ast.parse(code, mode="eval")
    if replaced or exactly:
        calls = [(n, ast.unparse(n)) for n in ast.walk(tree) if isinstance(n, ast.Call)]
        for call, text in calls:
            if exactly and ast.unparse(call.func).split(".")[-1] in _IN_FLOATS:
                call.args = [ast.Call(ast.Name("_numpy_"), [arg], []) for arg in call.args]
            if text in replaced:
                call.func = ast.Name(f"_t{replaced.index(text)}_")
    code = ast.unparse(Guarding().visit(tree) if is_guarded else tree)
    return compile(code, "<formula>", "eval")


@stored("Evaluator")
@dataclass
class Evaluator:
    """`learned` maps the text of each stateful call to its transform's state.

    Unless it `is_guarded`, as in files of 0.2, code has NumPy's own rules for its operands.
    """

    constants: dict[str, Value]
    learned: dict[str, State] = field(default_factory=dict)
    is_guarded: bool = False

    def transform_of(self, call: Call) -> Transform | type | None:
        """Give our transform, or the class of one that follows patsy's protocol."""
        root, *path = call.function.split(".")
        function = self.constants.get(root, FUNCTIONS.get(root))
        for name in path:
            function = getattr(function, name, None)
        if isinstance(function, Transform):
            return function
        cls = getattr(function, "__patsy_stateful_transform__", None)
        return OUR_VERSIONS.get(cls, cls)

    def is_own_function(self, code: str) -> bool:
        """Recognise one of `FUNCTIONS` of one column, such as log(x). None looks at other rows."""
        call = re.fullmatch(r"(\w+)(\.[\w.]+)?\(_v\d+_\)", code)
        if call is None or call[1] in self.constants:
            return False
        return call[1] == "_r_" if call[2] else call[1] in FUNCTIONS

    def stateful_calls(self, code: str) -> list[Call]:
        """List the calls that must learn from the data, inner ones first."""
        return [call for call in calls_in(code) if self.transform_of(call)]

    def evaluate(
        self,
        code: str,
        columns: Mapping[str, Value],
        outer: Callable[..., Value] | None = None,
        exactly: bool = False,
    ) -> Value:
        """Run code on columns. `outer` stands in for the function of the outermost call.

        With `exactly`, columns may hold Python's numbers, which log() and the like cannot take.
        """
        calls = calls_in(code) if self.learned or outer else []
        appliers = {call.text: self._applier(call) for call in calls if call.text in self.learned}
        if outer:
            appliers[calls[-1].text] = outer
        scope = {**FUNCTIONS, **self.constants, **columns, "_numpy_": _numpy_numbers}
        scope |= {"_operate_": operate, "_call_": guarded_call}
        scope.update(
            {f"_t{number}_": function for number, function in enumerate(appliers.values())}
        )
        with np.errstate(all="ignore"):  # Undefined values are reported by row afterwards.
            return adopted(eval(_compiled(code, tuple(appliers), exactly, self.is_guarded), scope))

    def _applier(self, call: Call) -> Callable[..., Value]:
        transform = self.transform_of(call)
        state = self.learned[call.text]

        def apply(*args: Value, **keywords: Value) -> Value:
            if isinstance(transform, Transform):
                x, options, keywords = transform.parted(args, keywords)
                return transform.apply(state, x, *options, **keywords)
            assert transform is not None
            instance = transform()
            vars(instance).update(state)
            return instance.transform(*foreign_arguments(transform, args), **keywords)

        return apply


def foreign_arguments(cls: type, args: tuple[Value, ...]) -> list[Value]:
    """Give a transform that is not ours NumPy's numbers, and patsy's splines durations in days."""
    takes_days = cls.__module__.startswith("patsy")
    return [
        in_numbers(x)
        if takes_days and isinstance(x, pd.Series) and is_duration(x)
        else _numpy_numbers(x)
        for x in args
    ]


def same_values(a: Value, b: Value) -> bool:
    """Say whether two evaluations agree, up to rounding."""
    a = np.asarray(a)
    b = np.asarray(b)
    if a.shape != b.shape:
        return False
    if a.dtype.kind == b.dtype.kind == "f":
        size = np.abs(a[np.isfinite(a)]).max(initial=0.0)
        return np.allclose(a, b, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
    return bool(pd.Series(a.ravel(), dtype=object).equals(pd.Series(b.ravel(), dtype=object)))
