"""Results pickle as plain, versioned data.

A pickle holds one reference to this package, `restore`, and otherwise built-in values and NumPy
arrays. Classes are known by a registered name, so they can move, and pandas objects are taken
apart, so a pickle opens under another version of pandas. A release that changes a stored
class's fields raises `FORMAT_VERSION`. A new field with a default needs nothing more; for any other
change the class gets a static method ``_migrate(fields, version)`` that returns today's fields.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from aqr._errors import AqrError

FORMAT_VERSION = 2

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
    return _flatten_pandas(value)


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
        return "timestamp", [value.to_datetime64(), value.tzinfo]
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
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
}


def _rebuild(plain: Any, version: int) -> Any:
    if isinstance(plain, list):
        return [_rebuild(item, version) for item in plain]
    if not isinstance(plain, tuple):
        return plain
    tag, content = plain
    if tag in _BUILDERS:
        return _BUILDERS[tag](*_rebuild(content, version))
    cls, fields = _CLASSES[tag], {name: _rebuild(item, version) for name, item in content.items()}
    if version < FORMAT_VERSION and hasattr(cls, "_migrate"):
        fields = cls._migrate(fields, version)
    return cls(**fields)
