"""Evaluate the Python inside a formula, with transforms that remember the training rows."""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from parasurv.data.columns import plain
from parasurv.runtime.errors import InputError, UnsupportedError
from parasurv.runtime.state import stored


@dataclass(frozen=True)
class Categories:
    """What C(...) returns: values that are to be read as a factor."""

    values: Any
    contrast: Any = None
    levels: Any = None


class _Center:
    """Subtracts the training mean. Unlike patsy's, it learns from partitions side by side."""

    mean: Any
    squares: Any
    count: int

    @staticmethod
    def sketch(x: Any, *args: Any, **kwargs: Any) -> tuple[int, Any, Any]:
        values = np.asarray(x, float)
        mean = values.mean(axis=0)
        return len(values), mean, ((values - mean) ** 2).sum(axis=0)

    def learn(self, sketches: list[tuple[int, Any, Any]]) -> None:
        self.count = sum(count for count, _, _ in sketches)
        self.mean = sum(count * mean for count, mean, _ in sketches) / self.count
        self.squares = sum(own + count * (mean - self.mean) ** 2 for count, mean, own in sketches)

    def transform(self, x: Any) -> Any:
        return x - self.mean


class _Standardize(_Center):
    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        spread = np.sqrt(self.squares / (self.count - ddof)) if rescale else 1.0
        return (x - (self.mean if center else 0.0)) / np.where(spread > 0, spread, 1.0)


FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy, name) for name in ("bs", "cr", "cc", "te", "ContrastMatrix")},
    **{name: getattr(patsy, name) for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "center": _Center,
    "standardize": _Standardize,
    "scale": _Standardize,
    "C": Categories,
    "factor": lambda values, levels=None: Categories(values, None, levels),
    "I": lambda values: values,
    "np": np,
    "TRUE": True,
    "FALSE": False,
}


_IN_FLOATS = {"log", "log2", "log10", "log1p", "exp", "expm1", "sqrt"}


def _numpy_numbers(value: object) -> object:
    return plain(value) if isinstance(value, pd.Series) and value.dtype == object else value


@functools.lru_cache(maxsize=1024)
def _compiled(code: str) -> Any:
    return compile(code, "<formula>", "eval")


@stored("Evaluator")
@dataclass
class Evaluator:
    """`learned` maps the text of each stateful call to its transform's attributes."""

    constants: dict[str, Any]
    learned: dict[str, dict[str, Any]] = field(default_factory=dict)

    def _transform_class(self, call: ast.AST) -> Any:
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name | ast.Attribute)):
            return None
        root, *path = ast.unparse(call.func).split(".")
        function = self.constants.get(root, FUNCTIONS.get(root))
        for name in path:
            function = getattr(function, name, None)
        if function is _Center or function is _Standardize:
            return function
        cls = getattr(function, "__patsy_stateful_transform__", None)
        return {patsy.state.Center: _Center, patsy.state.Standardize: _Standardize}.get(cls, cls)

    def is_own_function(self, code: str) -> bool:
        """Recognise one of `FUNCTIONS` of one column, such as log(x). None looks at other rows."""
        call = re.fullmatch(r"(\w+)\(_v\d+_\)", code)
        return call is not None and call[1] in FUNCTIONS and call[1] not in self.constants

    def stateful_calls(self, code: str) -> list[str]:
        """List the calls that must learn from the data, inner ones first."""
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
        return [ast.unparse(node) for node in reversed(nodes) if self._transform_class(node)]

    def evaluate(
        self, code: str, columns: Mapping[str, Any], outer: Any = None, exactly: bool = False
    ) -> Any:
        """Run code on columns. `outer` stands in for the function of the outermost call.

        With `exactly`, columns may hold Python's numbers, which log() and the like cannot take.
        """
        scope = {**FUNCTIONS, **self.constants, **columns, "_numpy_": _numpy_numbers}
        if self.learned or outer or exactly:  # Each stateful call gets a function of its own.
            tree = ast.parse(code, mode="eval")
            calls = [(n, ast.unparse(n)) for n in ast.walk(tree) if isinstance(n, ast.Call)]
            for number, (call, text) in enumerate(calls):
                function = outer if outer and call is tree.body else self._transform(call, text)
                if exactly and (function or ast.unparse(call.func).split(".")[-1] in _IN_FLOATS):
                    call.args = [ast.Call(ast.Name("_numpy_"), [arg], []) for arg in call.args]
                if function:
                    call.func = ast.Name(f"_t{number}_")
                    scope[call.func.id] = function
            code = ast.unparse(tree)
        with np.errstate(all="ignore"):  # Undefined values are reported by row afterwards.
            return eval(_compiled(code), scope)

    def _transform(self, call: ast.Call, text: str) -> Callable[..., Any] | None:
        if text not in self.learned:
            return None
        transform = self._transform_class(call)()
        vars(transform).update(self.learned[text])
        return transform.transform

    def sketcher(self, call: str, shown: str, streamed: bool) -> Callable[..., Any]:
        """Give the function that condenses a call's arguments to what its transform needs."""
        cls = self._transform_class(ast.parse(call, mode="eval").body)
        if issubclass(cls, _Center):
            return cls.sketch

        def keep(*args: Any, **kwargs: Any) -> Any:
            if not streamed:
                return args, kwargs
            is_spline = cls.__module__.startswith("patsy") and kwargs.get("knots") is not None
            if not is_spline or isinstance(kwargs.get("constraints"), str):
                raise UnsupportedError(
                    f"{shown} cannot be learned one partition at a time. Give a spline its "
                    "knots=[...], or compute the columns beforehand."
                )
            return (np.array([args[0].min(), args[0].max()]), *args[1:]), kwargs

        return keep

    def learn(self, call: str, shown: str, sketches: list[Any]) -> None:
        """Fix a transform's state from the sketches of all partitions."""
        transform = self._transform_class(ast.parse(call, mode="eval").body)()
        if isinstance(transform, _Center):
            transform.learn(sketches)
        else:
            try:
                for args, kwargs in sketches:
                    transform.memorize_chunk(*args, **kwargs)
                transform.memorize_finish()
            except (TypeError, ValueError, patsy.PatsyError) as error:
                raise InputError(f"{shown} cannot be set up: {error}") from error
        self.learned[call] = dict(vars(transform))


def same_values(a: Any, b: Any) -> bool:
    """Say whether two evaluations agree, up to rounding."""
    a = np.asarray(a)
    b = np.asarray(b)
    if a.shape != b.shape:
        return False
    if a.dtype.kind == b.dtype.kind == "f":
        size = np.abs(a[np.isfinite(a)]).max(initial=0.0)
        return np.allclose(a, b, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
    return bool(pd.Series(a.ravel(), dtype=object).equals(pd.Series(b.ravel(), dtype=object)))
