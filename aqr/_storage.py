"""Results pickle as plain, versioned data.

A pickle holds one reference to this package, `restore`, and otherwise built-in values and NumPy
arrays. Classes are known by a registered name, so they can move, and pandas objects are taken
apart, so a pickle opens under another version of pandas. A release that changes a stored
class's fields raises `FORMAT_VERSION`. A new field with a default needs nothing more; for any other
change the class gets a static method ``_migrate(fields, version)`` that returns today's fields.
"""

import dataclasses
import datetime
import importlib
import pickle
import pkgutil
import sys
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any, TypeVar

import cloudpickle
import numpy as np
import pandas as pd

from aqr._errors import AqrError

FORMAT_VERSION = 3

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
_SCALARS = frozenset({str, int, float, bool, bytes, type(None)})

_Class = TypeVar("_Class", bound=type)


def stored(name: str) -> Callable[[_Class], _Class]:
    """Make a dataclass pickle as its fields, under a name that never changes.

    A class whose fields are filled on first use fills them in a method ``_before_storing``.
    """

    def register(cls: _Class) -> _Class:
        _CLASSES[name], _NAMES[cls] = cls, name
        cls.__reduce__ = _reduce  # type: ignore[assignment]
        return cls

    return register


def _reduce(self: object) -> tuple[Any, ...]:
    return restore, (FORMAT_VERSION, _flatten(self))


def restore(version: int, plain: Any) -> Any:
    """Rebuild a result. Pickles call this function by name, so it stays here."""
    if version > FORMAT_VERSION:
        raise AqrError(
            f"This result was saved in format {version}, and this version of aqr reads formats up "
            f"to {FORMAT_VERSION}. Upgrade aqr to open it."
        )
    return _rebuild(plain, version)


def _flatten(value: Any) -> Any:
    """Return plain data, in which every tuple is a (tag, content) pair."""
    if type(value) in _NAMES:
        if hasattr(value, "_before_storing"):
            value._before_storing()
        fields = [field.name for field in dataclasses.fields(value) if field.init]
        return _NAMES[type(value)], {name: _flatten(getattr(value, name)) for name in fields}
    if isinstance(value, list):
        return value if set(map(type, value)) <= _SCALARS else [_flatten(item) for item in value]
    if isinstance(value, tuple):
        return "tuple", _flatten(list(value))
    if isinstance(value, dict):
        return "dict", _flatten([list(value), list(value.values())])
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return "objects", _flatten([value.ravel().tolist(), list(value.shape)])
        return np.asarray(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if isinstance(value, FunctionType | np.ufunc | type):
        return _flatten_function(value)
    return _flatten_pandas(value)


def _flatten_function(function: Any) -> Any:
    """Name a formula's function. One from a script or notebook also takes its code along."""
    name = getattr(function, "__qualname__", function.__name__)
    homes = ["numpy", "scipy.special"] if isinstance(function, np.ufunc) else []
    for module in [*homes, getattr(function, "__module__", "")]:
        if module == "__main__" or getattr(sys.modules.get(module), name, None) is function:
            code = None
            if module == "__main__":
                with suppress(Exception):  # it may use a global that cannot be pickled
                    code = cloudpickle.dumps(function)
            return "function", [module, name, sys.implementation.cache_tag, code]
    return function


def _function(module: str, name: str, python: str, code: bytes | None) -> Any:
    if code is not None and python == sys.implementation.cache_tag:
        with suppress(ImportError, AttributeError):
            return pickle.loads(code)
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        remedy = f"Define {name} as it was" if module == "__main__" else f"Make {module} importable"
        raise AqrError(
            f"This result's formula calls {name}() from {module}, which is not to be found here. "
            f"{remedy}, and load the result again."
        ) from None


def _plain_zone(moment: datetime.datetime) -> Any:
    """Return a zone's name or offset: its class depends on the version of pandas."""
    zone = moment.tzinfo
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    offset = moment.utcoffset()
    is_pytz = type(zone).__module__.startswith("pytz")
    return datetime.timezone(offset) if is_pytz and offset is not None else zone


def _flatten_pandas(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return "frame", _flatten([columns, value.columns, value.index])
    if isinstance(value, pd.Series):
        return "series", _flatten([_values(value), value.index, value.name])
    if isinstance(value, pd.RangeIndex):
        return "range", _flatten([value.start, value.stop, value.step, value.name])
    if isinstance(value, pd.MultiIndex):
        return "levels", _flatten([value.get_level_values(k) for k in range(value.nlevels)])
    if isinstance(value, pd.Index):
        return "index", _flatten([_values(value), value.name])
    if isinstance(value, pd.Categorical):
        return "categorical", _flatten([value.codes, value.categories, value.ordered])
    if isinstance(value, pd.Timestamp):
        return "timestamp", [value.to_datetime64(), _plain_zone(value)]
    if type(value) is datetime.datetime and value.tzinfo is not None:
        return _flatten_pandas(pd.Timestamp(value))
    if isinstance(value, pd.Interval):
        return "interval", _flatten([value.left, value.right, value.closed])
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    return None if value is pd.NA or value is pd.NaT else value


def _values(labelled: Any) -> Any:
    if isinstance(labelled.dtype, pd.CategoricalDtype):
        return labelled.array
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.tolist()


def _frame(columns: list[Any], names: pd.Index, index: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
    frame.columns, frame.index = names, index
    return frame


def _timestamp(moment: np.datetime64, zone: Any) -> pd.Timestamp:
    stamp = pd.Timestamp(moment)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index=index, name=name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "timestamp": _timestamp,
    "function": _function,
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
}


def _register_all() -> None:
    """Import every method. Each is otherwise imported, and registered, only when it is used."""
    importlib.import_module("aqr.simulate")
    methods = importlib.import_module("aqr._methods")
    for module in pkgutil.walk_packages(methods.__path__, "aqr._methods."):
        importlib.import_module(module.name)


def _rebuild(plain: Any, version: int) -> Any:
    if isinstance(plain, list):
        return [_rebuild(item, version) for item in plain]
    if not isinstance(plain, tuple):
        return plain
    tag, content = plain
    if tag in _BUILDERS:
        return _BUILDERS[tag](*_rebuild(content, version))
    if tag not in _CLASSES:
        _register_all()
    cls, fields = _CLASSES[tag], {name: _rebuild(item, version) for name, item in content.items()}
    if version < FORMAT_VERSION and hasattr(cls, "_migrate"):
        fields = cls._migrate(fields, version)
    return cls(**fields)
