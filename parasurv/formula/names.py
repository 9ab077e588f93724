"""Decide what each name in a formula refers to.

Every column becomes an alias such as _v3_ before anything is parsed. So a column may be called
`class`, `C` or `ph.ecog`, and no column's name is ever evaluated as code.
"""

import ast
import builtins
import itertools
import keyword
import re
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from parasurv.data.columns import aligned, comes_from, has_labels, spread
from parasurv.data.foreign import Frame, is_foreign_column
from parasurv.data.surv import Surv
from parasurv.formula.expressions import FUNCTIONS
from parasurv.runtime.errors import InputError, UnsupportedError, listed, nearest

ALIAS = re.compile(r"_v\d+_")
DOT = "_dot_"

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"""(?P<string>{_STRING}) | `(?P<ticked>[^`]+)` | Q\(\s*(?P<quoted>{_STRING})\s*\)
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) | (?P<attribute>\.[A-Za-z_]\w*)
    | (?P<name>[A-Za-z_\x80-\U0010ffff][\w.\x80-\U0010ffff]*)
      (?P<item>\[\s*{_STRING}\s*\])? (?=(?P<after>\s*\(|\s*=(?!=))?)
    | (?P<dot>\.) | (?P<caret>\^)""",
    re.VERBOSE,
)
_RESERVED = {"Surv", "parasurv.Surv", "strata", "cluster", "offset", "C", "I", "factor"}


class Names:
    """Looks names up in the data first, and then in the caller's scope.

    Attributes
    ----------
    index, has_labels : the rows, and whether the user labelled them; the first Series may do so
    variables : the column, or the columns of a matrix, behind each alias
    spelled : how each alias is shown
    borrowed : vectors from the scope, to be added to the frame
    constants : functions, modules and other values from the scope
    streamed : whether the data is in partitions, to which no vector can be added
    """

    def __init__(
        self, frame: Frame | None, scope: Mapping[str, Any], streamed: bool = False
    ) -> None:
        self.columns: set[str] = set() if frame is None else set(frame.columns.tolist())
        self.index = None if frame is None else frame.index
        self.has_labels = frame is not None and has_labels(frame)
        self.scope = scope
        self.streamed = streamed
        self.variables: dict[str, str | list[str]] = {}
        self.spelled: dict[str, str] = {}
        self.borrowed: dict[str, pd.Series] = {}
        self.constants: dict[str, Any] = {}
        self._aliases: dict[str, str] = {}
        self._bound: set[str] = set()

    def alias(self, name: str, spelling: str | None = None) -> str:
        """Give a column's alias."""
        if name not in self._aliases:
            alias = self._aliases[name] = f"_v{len(self._aliases)}_"
            self.variables[alias] = name
            self.spelled[alias] = spelling or name
        return self._aliases[name]

    def display(self, code: str) -> str:
        """Put the names back."""
        return self.spelled.get(code) or ALIAS.sub(lambda found: self.spelled[found[0]], code)

    def substitute(self, text: str) -> str:
        """Replace the columns in a text by their aliases."""
        self._bound = set(re.findall(r"\b(?:lambda|for)\s+(\w+)", text))
        return _TOKEN.sub(self._replace, " ".join(text.splitlines()))

    def _replace(self, token: re.Match[str]) -> str:
        if token["ticked"]:
            return self._variable(token["ticked"]) or self._unknown(token["ticked"])
        if token["quoted"]:
            name = ast.literal_eval(token["quoted"])
            return self._variable(name, f"Q({token['quoted']})") or self._unknown(name)
        if token["item"]:
            name, item = token.group("name", "item")
            return self._frame_column(name, item) or self._name(name, called=False) + item
        if token["name"]:
            after = (token["after"] or "").strip()
            if after == "=":  # An argument's keyword.
                return token["name"]
            return self._name(token["name"], called=after == "(")
        if token["caret"]:  # R's ^ is a power; Python's would silently flip bits.
            return "**"
        return DOT if token["dot"] else token[0]

    def _name(self, name: str, called: bool) -> str:
        if called and name in _RESERVED:
            return name.removeprefix("parasurv.")
        is_keyword = keyword.iskeyword(name) and name not in self.columns
        if is_keyword or name in self._bound:
            return name
        parts = name.split(".")
        longest = len(parts) - 1 if called else len(parts)
        for count in range(longest, 0, -1):  # The longest prefix that is a variable.
            head = ".".join(parts[:count])
            if not (called and head == "np") and (alias := self._variable(head)):
                rest = parts[count:]
                if not rest or hasattr(pd.Series, rest[0]):
                    return ".".join([alias, *rest])
        root = parts[0]
        if root in self.scope and not (root in FUNCTIONS and self._shadows_badly(root, called)):
            value = self.scope[root]
            self.constants[root] = np.asarray(value) if isinstance(value, pd.Index) else value
        elif root not in FUNCTIONS:
            is_builtin = hasattr(builtins, root) and (called or root in ("int", "float", "str"))
            if not is_builtin:
                self._unknown(name)
        return name

    def _shadows_badly(self, name: str, called: bool) -> bool:
        """Say whether the caller's `log`, `scale` or the like is surely not what is meant."""
        value = self.scope[name]
        is_scalar_only = getattr(value, "__module__", None) == "math"
        return name == "np" or is_scalar_only or (called and not callable(value))

    def _variable(self, name: str, spelling: str | None = None) -> str | None:
        if name not in self.columns and f"{name}[0]" not in self.columns:
            root, _, column = name.partition(".")
            owner = self.scope.get(root)
            if isinstance(owner, pd.DataFrame) and column in owner:
                self._borrow(name, owner[column])
            elif isinstance(value := self.scope.get(name), Surv):
                return self._borrow_surv(name, value)
            elif self._is_column(value):
                self._borrow(name, value)
            else:
                return None
        alias = self.alias(name, spelling)
        if name not in self.columns:
            parts = (f"{name}[{j}]" for j in itertools.count())
            self.variables[alias] = list(itertools.takewhile(self.columns.__contains__, parts))
        return alias

    def _frame_column(self, name: str, item: str) -> str | None:
        """Read df["age"] as a variable."""
        owner = self.scope.get(name) if name not in self.columns else None
        if not isinstance(owner, pd.DataFrame):
            return None
        column = ast.literal_eval(item[1:-1].strip())
        if column not in owner:
            raise InputError(f"{name} has no column {column!r}.{nearest(column, owner.columns)}")
        self._borrow(name + item, owner[column])
        return self.alias(name + item)

    def _is_column(self, value: Any) -> bool:
        if isinstance(value, pd.Series | pd.DataFrame) or comes_from(value, "polars"):
            return True
        is_vector = isinstance(value, list | tuple | pd.Index | pd.api.extensions.ExtensionArray)
        if not (
            is_vector or is_foreign_column(value) or (isinstance(value, np.ndarray) and value.ndim)
        ):
            return False
        return self.index is None or len(value) == len(self.index)

    def _borrow(self, name: str, value: Any) -> None:
        if self.streamed:
            raise UnsupportedError(
                f"{name!r} is a local variable. Make it a column of the Dask frame."
            )
        if self.index is None:
            self.index = pd.RangeIndex(len(value))
        is_labelled = isinstance(value, pd.Series | pd.DataFrame)
        if is_labelled and not self.has_labels and len(value) == len(self.index):
            self.index = value.index
            self.has_labels = True
        for column, values in spread(name, value).items():
            self.borrowed[column] = aligned(values, self.index, repr(name), self.has_labels).copy()
            self.columns.add(column)

    def _borrow_surv(self, name: str, surv: Surv) -> str:
        """Take a ready-made Surv apart, so that its rows are dropped with the others."""
        parts: dict[str, Any] = {"start": surv.start, "stop": surv.stop, "event": surv.event}
        causes = surv._causes if surv._causes and len(surv._causes.labels) > 1 else None
        if causes and surv._cause is not None:
            levels = [*(causes.censored or causes.absent or [""])[:1], *causes.labels]
            codes = np.where(np.isnan(surv.event), -1, surv._cause)
            parts["event"] = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
        if surv.upper is not None:
            known = ~np.isnan(surv.event)
            parts = {
                "lower": np.where(known, surv.stop, np.nan),
                "upper": np.where(known, surv.upper, np.nan),
            }
        arguments = []
        for part, values in parts.items():
            if values is not None:
                labelled = values if surv._index is None else pd.Series(values, surv._index)
                self._borrow(f"{name}.{part}", labelled)
                arguments.append(self.alias(f"{name}.{part}"))
        if surv.upper is not None:
            arguments.append("type='interval2'")
        elif causes:
            arguments.append(f"censored={levels[0]!r}")
        return f"Surv({', '.join(arguments)})"

    def _unknown(self, name: str) -> NoReturn:
        if joined := [c for c in self.columns if name in re.split(r"""["\s]*[;,\t|]["\s]*""", c)]:
            raise InputError(
                f"The formula uses {name!r}, which is only a part of the column {joined[0]!r}. If "
                "the file's columns ran together, give read_csv its separator, as in sep=';'."
            )
        hint = nearest(name, self.columns)
        if self.columns and not hint:
            hint = f" The columns are {listed(sorted(self.columns), 8)}."
        raise InputError(
            f"The formula uses {name!r}, which is neither a column of the data nor a variable "
            f"where the call is made.{hint} A name with spaces or symbols "
            "goes in backticks."
        )
