"""Turn registered objects into plain state and back.

Plain state is made of None, booleans, numbers, strings, lists, dicts and arrays. Anything else
becomes a dict whose "kind" says how to rebuild it. Kinds and field names are the file format:
renaming one needs a new `FORMAT_VERSION` and a migration.
"""

import dataclasses
import datetime
import importlib
import sys
import uuid
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import partial
from types import MethodType, ModuleType
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd
import scipy.sparse

from parasurv.runtime.errors import InputError, UnsupportedError

FORMAT_VERSION = 3
_FORMER_FIELDS = {"side": "ancillary", "links": "between"}

Class = TypeVar("Class", bound=type)
_classes: dict[str, Any] = {}
_kinds: dict[type, str] = {}


def stored(kind: str) -> Callable[[Class], Class]:
    """Register a class under a lasting name.

    It is a dataclass, or has `_state(with_rows)` and a classmethod `_restore(**state)`.
    """

    def register(cls: Class) -> Class:
        _classes[kind] = cls
        _kinds[cls] = kind
        return cls

    return register


def pack(value: Any, *, with_rows: bool) -> dict[str, Any]:
    """Give the versioned state of an object; `with_rows` is for pickles and copies."""
    return {"format": "parasurv", "version": FORMAT_VERSION, "state": _Packer(with_rows)(value)}


def savable_labels(labels: pd.Index) -> pd.Index:
    """Give the labels, or their texts if they are objects of the user's own kind."""
    try:
        _Packer(with_rows=False)(labels)
    except UnsupportedError:
        return labels.map(str)
    return labels


def check_version(packed: dict[str, Any]) -> None:
    """Refuse state that a newer release wrote."""
    if packed["version"] > FORMAT_VERSION:
        raise InputError(
            f"This was saved in format version {packed['version']}, by a newer parasurv; this "
            f"one reads up to version {FORMAT_VERSION}. Upgrade parasurv."
        )


def unpack(packed: dict[str, Any]) -> Any:
    """Rebuild what `pack` took apart."""
    check_version(packed)
    return _rebuild(packed["state"], {})


def reduced(value: object) -> tuple[object, ...]:
    """Tell pickle to rebuild an object from its versioned state."""
    # Pickles name an entry point at the top of the package, so that modules may move.
    return sys.modules["parasurv"]._restore, (pack(value, with_rows=True),)


class Portable:
    """Pickles and copies through the versioned state."""

    def __reduce__(self) -> tuple[object, ...]:
        return reduced(self)


class ByAttributes(Portable):
    """An object whose state is its attributes, which are thereby a part of the format."""

    def _state(self, with_rows: bool) -> dict[str, object]:
        return dict(vars(self))

    @classmethod
    def _restore(cls, **state: object) -> Self:
        found = object.__new__(cls)
        vars(found).update(state)
        return found


class _Packer:
    def __init__(self, with_rows: bool) -> None:
        self.with_rows = with_rows
        self.seen: dict[int, tuple[int, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            return float(value) if value.dtype.kind == "f" else value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value
        for cls in type(value).__mro__:
            if cls in _kinds:
                return self._registered(value, _kinds[cls])
        kind, parts = self._parts(value)
        if kind == "object":  # It is left to pickle.
            return {"kind": kind, "parts": parts}
        return {"kind": kind, "parts": self(parts)}

    def _is_registered(self, value: object) -> bool:
        return any(cls in _kinds for cls in type(value).__mro__)

    def _registered(self, value: Any, kind: str) -> dict[str, Any]:
        if id(value) in self.seen:
            return {"kind": "same", "number": self.seen[id(value)][0]}
        number = len(self.seen)
        self.seen[id(value)] = number, value
        if hasattr(value, "_state"):
            fields = value._state(self.with_rows)
        elif isinstance(value, tuple):
            fields = cast(NamedTuple, value)._asdict()
        else:
            fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return {"kind": kind, "number": number, "fields": {k: self(v) for k, v in fields.items()}}

    def _parts(self, value: Any) -> tuple[str, list[Any]]:
        if isinstance(value, tuple):
            return "tuple", list(value)
        if isinstance(value, dict):
            return "dict", [list(value), list(value.values())]
        if type(value) in (set, frozenset):
            return "set", list(value)
        if isinstance(value, range):
            return "range", [value.start, value.stop, value.step]
        if isinstance(value, Decimal):
            return "decimal", [str(value)]
        if isinstance(value, MethodType) and self._is_registered(value.__self__):
            return "method", [value.__self__, value.__name__]
        if type(value) is partial and self._is_registered(getattr(value.func, "__self__", None)):
            return "partial", [value.func, value.keywords]
        if isinstance(value, uuid.UUID | Fraction):
            return type(value).__name__, [str(value)]
        if isinstance(value, bytes):
            return "bytes", [value.hex()]
        if self.with_rows and _is_arrow_array(value):
            return "arrow", [value.__arrow_array__()]  # A dtype's name does not say all of it.
        if isinstance(value, np.ndarray):
            return "objects", [value.ravel().tolist(), list(value.shape)]
        if scipy.sparse.issparse(value):
            value = scipy.sparse.csc_array(value)
            return "sparse", [value.data, value.indices, value.indptr, list(value.shape)]
        if parts := _pandas_parts(value) or _calendar_parts(value):
            return parts
        if name := _importable_name(value):
            return "import", name
        if self.with_rows:
            return "object", [value]
        label = getattr(value, "__name__", None) or type(value).__name__
        raise UnsupportedError(
            f"The result cannot be saved: its formula uses {label!r}, which cannot be imported "
            "by name in another process. Move it to a module, or compute the column beforehand."
        )


def _is_arrow_array(value: object) -> bool:
    return isinstance(value, pd.arrays.ArrowExtensionArray) and type(value.dtype) is pd.ArrowDtype


def _pandas_parts(value: Any) -> tuple[str, list[Any]] | None:
    if isinstance(value, pd.DataFrame):
        columns = [column.array for _, column in value.items()]
        marks = [key for key in value.attrs if str(key).startswith("parasurv:")]
        return "frame", [columns, value.index, value.columns, *marks]
    if isinstance(value, pd.Series):
        return "series", [value.array, value.index, value.name]
    if isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(i) for i in range(value.nlevels)]
        return "multi-index", [levels]
    if isinstance(value, pd.RangeIndex):
        return "index", [range(value.start, value.stop, value.step), value.name]
    if isinstance(value, pd.Index):
        return "index", [value.array, value.name]
    if isinstance(value, pd.Categorical):
        return "categorical", [value.codes, value.categories, value.ordered]
    if isinstance(value, pd.arrays.IntervalArray):
        return "intervals", [value.left, value.right, value.closed]
    if isinstance(value, pd.arrays.SparseArray) and value.dtype == pd.SparseDtype(float, 0.0):
        parts = value.sp_values, value.sp_index.to_int_index().indices, [0, value.npoints]
        return "sparse column", [scipy.sparse.csc_array(parts, shape=(len(value), 1))]
    if isinstance(value, pd.arrays.NumpyExtensionArray) and value.dtype.kind != "O":
        return "array", [value.to_numpy()]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        if isinstance(value.dtype, np.dtype):
            return "array", [value.to_numpy()]
        items = np.where(pd.isna(value), None, value.to_numpy(dtype=object))
        return "extension", [items, str(value.dtype)]
    if isinstance(value, pd.Timestamp):
        return "timestamp", [value.isoformat()]
    if isinstance(value, pd.Timedelta):
        return "timedelta", [value.isoformat()]
    return None


def _calendar_parts(value: Any) -> tuple[str, list[object]] | None:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "scalar", [np.array([value])]
    if isinstance(value, datetime.date | datetime.time):
        kinds = (datetime.datetime, datetime.date, datetime.time)
        return "iso", [next(c for c in kinds if isinstance(value, c)).__name__, value.isoformat()]
    if isinstance(value, datetime.timedelta):
        return "duration", [value.days, value.seconds, value.microseconds]
    if isinstance(value, pd.Period):
        return "period", [str(value), value.freqstr]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if type(value) is pd.DateOffset:
        return "date offset", [value.n, value.normalize, value.kwds]
    return None


def _importable_name(value: Any) -> list[str] | None:
    if isinstance(value, ModuleType):
        return None if value.__name__ == "__main__" else [value.__name__]
    name = getattr(value, "__name__", "")
    for module in ("parasurv", getattr(value, "__module__", None), "numpy", "scipy.special"):
        if module and module != "__main__" and getattr(sys.modules.get(module), name, 0) is value:
            return [module, name]
    return None


def _import(module: str, name: str | None = None) -> Any:
    try:
        found = importlib.import_module(module)
        return found if name is None else getattr(found, name)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The saved formula uses {name or module!r} from the module {module!r}, which cannot "
            "be imported here. Make that module importable."
        ) from error


def _extension(items: Any, dtype: str) -> Any:
    try:
        return items if dtype == "object" else pd.array(items, dtype=dtype)
    except (TypeError, ValueError, NotImplementedError):  # A dtype that this pandas lacks.
        return items


def _frame(columns: list[Any], index: pd.Index, names: pd.Index, *marks: str) -> pd.DataFrame:
    # Names may repeat, so they cannot be a dict's keys.
    frame = pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)
    frame.attrs = dict.fromkeys(marks, True)
    return frame


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values)),
    "range": range,
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "sparse": lambda *parts: scipy.sparse.csc_array(parts[:3], shape=tuple(parts[3])),
    "decimal": Decimal,
    "method": getattr,
    "partial": lambda function, keywords: partial(function, **keywords),
    "UUID": uuid.UUID,
    "Fraction": Fraction,
    "bytes": bytes.fromhex,
    "arrow": pd.arrays.ArrowExtensionArray,
    "sparse column": pd.arrays.SparseArray.from_spmatrix,
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index=index, name=name),
    "multi-index": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "array": lambda values: values,
    "extension": _extension,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "set": lambda *items: set(items),
    "scalar": lambda array: array[0],
    "iso": lambda kind, text: getattr(datetime, kind).fromisoformat(text),
    "duration": datetime.timedelta,
    "period": pd.Period,
    "interval": pd.Interval,
    "date offset": lambda n, normalize, parts: pd.DateOffset(n, normalize, **parts),
    "import": _import,
}


def _rebuild(state: Any, seen: dict[int, Any]) -> Any:
    if isinstance(state, list):
        return [_rebuild(item, seen) for item in state]
    if not isinstance(state, dict):
        return state
    kind = state["kind"]
    if kind == "same":
        return seen[state["number"]]
    if kind == "object":
        return state["parts"][0]
    if kind in _BUILDERS:
        return _BUILDERS[kind](*_rebuild(state["parts"], seen))
    cls = _classes[kind]
    fields = renamed({name: _rebuild(value, seen) for name, value in state["fields"].items()})
    seen[state["number"]] = getattr(cls, "_restore", cls)(**fields)
    return seen[state["number"]]


def renamed(fields: dict[str, Any]) -> dict[str, Any]:
    """Give the fields of an earlier format their present names."""
    return {_FORMER_FIELDS.get(name, name): value for name, value in fields.items()}
