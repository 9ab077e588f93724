"""Decide what each name in a formula refers to.

Every column becomes an alias such as _v3_ before anything is parsed. So a column may be called
`class`, `C` or `ph.ecog`, and no column's name is ever evaluated as code.
"""

import ast
import builtins
import itertools
import re
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from parasurv.data.columns import aligned, comes_from, has_labels, spread
from parasurv.data.foreign import Frame, is_foreign_column, is_foreign_frame
from parasurv.data.surv import Surv
from parasurv.data.text import joined_columns, typed
from parasurv.data.times import IN_DAYS
from parasurv.formula.lacking import LACKING, refuse_function
from parasurv.formula.vocabulary import FUNCTIONS, R_CONSTANTS, R_FUNCTIONS
from parasurv.runtime.errors import InputError, UnsupportedError, listed, nearest

ALIAS = re.compile(r"_v\d+_")
TIME = "_v00_"
"""The alias of `_t`, the time on the model's clock. It has no column behind it."""
SPECIALS = ("strata", "cluster", "offset", "frailty")

_RESERVED = {"Surv", "parasurv.Surv", *SPECIALS, "C", "I", "factor"}


class Names:
    """Looks names up in the data first, and then in the caller's scope.

    Attributes
    ----------
    index, has_labels : the rows, and whether the user labelled them; the first Series may do so
    variables : the column, or the columns of a matrix, behind each alias
    spelled : how each alias is shown
    borrowed : vectors from the scope, to be added to the frame
    constants : functions, modules and other values from the scope
    responses : the aliases, the type and the code of `censored` and `width` of each ready-made Surv
    notes : what such a Surv knows of its times' unit
    streamed : whether the data is in partitions, to which no vector can be added
    data : the frame as the user passed it
    """

    def __init__(
        self,
        frame: Frame | None,
        scope: Mapping[str, Any],
        streamed: bool = False,
        data: object = None,
    ) -> None:
        self.data = data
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
        self.notes: list[str] = []
        self.responses: dict[str, tuple[list[str], str | None, str | None, str | None]] = {}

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

    def typed(self, shown: str) -> str:
        """Give what is shown as it has to be typed."""
        return typed(shown) if shown in self.columns else shown

    def knows(self, name: str) -> bool:
        """Say whether the data or the caller has a name."""
        return name in self.columns or name in self.scope

    def is_truth(self, code: str) -> bool:
        """Recognise a constant that is true or false."""
        return isinstance(self.constants.get(code, FUNCTIONS.get(code)), bool | np.bool_)

    def column(self, name: str, spelling: str | None = None) -> str:
        """Give the alias of a name that was quoted."""
        if alias := self._variable(name, spelling):
            return alias
        alike = [column for column in self.columns if column.split() == name.split()]
        return self.alias(alike[0]) if len(alike) == 1 else self._unknown(name)

    def resolve(self, name: str, called: bool) -> str:
        """Give the code for a bare name, which may have dots in it."""
        if called and name in _RESERVED:
            return name.removeprefix("parasurv.")
        parts = name.split(".")
        longest = len(parts) - 1 if called else len(parts)
        for count in range(longest, 0, -1):  # The longest prefix that is a variable.
            head = ".".join(parts[:count])
            rest = parts[count:]
            if (called and head == "np") or (rest and not hasattr(pd.Series, rest[0])):
                continue
            if alias := self._variable(head):
                return ".".join([alias, *rest])
        root = parts[0]
        if root == "_t" and root not in self.scope:
            self.variables[TIME], self.spelled[TIME] = [], root
            return ".".join([TIME, *parts[1:]])
        if root in self.scope and self._is_meant(name, called):
            value = self.scope[root]
            self.constants[root] = np.asarray(value) if isinstance(value, pd.Index) else value
            return name
        if called and name in R_FUNCTIONS:
            return R_FUNCTIONS[name]
        is_builtin = hasattr(builtins, root) and (called or root in ("int", "float", "str"))
        if root in FUNCTIONS or is_builtin:
            return name
        if called and (name in LACKING or not hasattr(pd.Series, parts[-1]) or not parts[1:]):
            refuse_function(name, [*FUNCTIONS, *R_FUNCTIONS, *_RESERVED])
        return R_CONSTANTS.get(name) or self._unknown(name)

    def r_function(self, name: str) -> str:
        """Give the code for a function that came with its package, as in splines::ns."""
        if name in R_FUNCTIONS or name in _RESERVED:
            return R_FUNCTIONS.get(name, name)
        if name in ("abs", "min", "max"):
            return name
        refuse_function(name, R_FUNCTIONS)

    def _is_meant(self, name: str, called: bool) -> bool:
        """Say whether the caller's `log`, `cut` or the like may be what the formula means."""
        root, _, rest = name.partition(".")
        value = self.scope[root]
        if not (root in FUNCTIONS or (called and (name in R_FUNCTIONS or name in LACKING))):
            return True
        if rest:
            return root != "np" and hasattr(value, rest.partition(".")[0])
        home = str(getattr(value, "__module__", "")).partition(".")[0]
        is_unfit = home in ("math", "parasurv") or value is np.log or value is np.poly
        return root != "np" and not is_unfit and (callable(value) or not called)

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

    def item(self, name: str, key: str) -> str:
        """Read df["age"] as a variable. Give no alias where `name` is not a frame."""
        owner = self.scope.get(name) if name not in self.columns else None
        if not isinstance(owner, pd.DataFrame):
            return ""
        return self._column_of(name, ast.literal_eval(key), f"{name}[{key}]")

    def member(self, name: str, column: str) -> str:
        """Read R's lung$age. Unless `lung` is another frame, that is the data's own column."""
        if f"{name}${column}" in self.columns:
            return self.alias(f"{name}${column}")
        owner = self.scope.get(name)
        is_frame = isinstance(owner, pd.DataFrame | Mapping) or is_foreign_frame(owner)
        if (is_frame or comes_from(owner, "dask")) and owner is not self.data:
            return self._column_of(name, column, f"{name}${column}")
        if not self.columns:
            self._unknown(name)
        if column not in self.columns:
            self._unknown(column)
        return self.alias(column, f"{name}${column}")

    def _column_of(self, name: str, column: str, spelling: str) -> str:
        owner = self.scope[name]
        known = list(getattr(owner, "column_names", getattr(owner, "columns", owner)))
        if column not in known:
            raise InputError(f"{name} has no column {column!r}.{nearest(column, known)}")
        self._borrow(spelling, owner[column])
        return self.alias(spelling)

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
        kind = None if surv.upper is None else "interval2"
        self.notes += [note for note in surv._notes if note == IN_DAYS]
        censored = repr(levels[0]) if causes and not kind else None
        kind, width = (kind, None) if surv._width is None else ("grouped", repr(surv._width))
        self.responses[name] = arguments, kind, censored, width
        return name

    def _unknown(self, name: str) -> NoReturn:
        if hint := joined_columns(name, self.columns):
            raise InputError(f"The formula uses {name!r}.{hint}")
        hint = nearest(name, self.columns)
        if self.columns and not hint:
            hint = f" The columns are {listed(sorted(self.columns), 8)}."
        raise InputError(
            f"The formula uses {name!r}, which is neither a column of the data nor a variable "
            f"where the call is made.{hint} A name with spaces or symbols "
            "goes in backticks."
        )
