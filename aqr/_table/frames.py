"""Every kind of ordinary table that `data=` takes becomes a DataFrame."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import DataError


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        from aqr._io.reader import read_data

        data = read_data(data)
    elif isinstance(data, Mapping):
        data = _from_mapping(data, argument)
    elif isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        data = _from_mapping({name: data[name] for name in data.dtype.names}, argument)
    elif library_of(data) == "polars" and hasattr(data, "lazy"):
        data = _from_polars(data.lazy().collect(), argument)
    elif library_of(data) == "pyarrow" and hasattr(data, "schema"):
        data = data.to_pandas(split_blocks=True)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"{argument}= must be a DataFrame, a dict of columns, a polars or Arrow table, an "
            f"AnnData or a path, not {type(data).__name__}. Wrap a matrix as "
            "aqr.WideTable(matrix, columns={'y': y})."
        )
    if data.columns.nlevels > 1:
        raise DataError(
            "The columns have several levels of names. Flatten them first, for example with "
            "data.columns = ['_'.join(map(str, name)) for name in data.columns]."
        )
    return data


def _from_polars(data: Any, argument: str) -> pd.DataFrame:
    def values(series: Any) -> Any:
        categories = getattr(series.dtype, "categories", None)
        if type(series.dtype).__name__ == "Enum" and categories is not None:
            return pd.Categorical(series.to_list(), categories=categories.to_list())
        return series.to_list() if series.dtype.is_nested() else series.to_numpy()

    return _from_mapping({series.name: values(series) for series in data.get_columns()}, argument)


def _from_mapping(data: Mapping[Hashable, Any], argument: str) -> pd.DataFrame:
    scalars = {name: value for name, value in data.items() if not pd.api.types.is_list_like(value)}
    columns = {name: _one_column(data[name], name) for name in data if name not in scalars}
    if not columns:
        return pd.DataFrame(scalars, index=pd.RangeIndex(1 if scalars else 0))
    first = next(iter(columns))
    labelled = [name for name, values in columns.items() if isinstance(values, pd.Series)]
    for name, values in columns.items():
        if len(values) != len(columns[first]):
            raise DataError(
                f"In {argument}=, column {name!r} has {len(values):,} values and {first!r} has "
                f"{len(columns[first]):,}. Every column needs the same rows."
            )
    for name in labelled[1:]:
        if not columns[name].index.equals(columns[labelled[0]].index):
            raise DataError(
                f"In {argument}=, the Series {name!r} and {labelled[0]!r} have different indexes. "
                "Align them in a DataFrame, or pass plain arrays."
            )
    return pd.DataFrame({**data, **columns}, copy=False)


def _one_column(values: Any, name: Hashable) -> Any:
    if isinstance(values, Mapping | set) or getattr(values, "ndim", 1) != 1:
        raise DataError(
            f"Column {name!r} must be a list or a one-dimensional array. For a matrix of "
            "variables, use aqr.WideTable."
        )
    if isinstance(values, np.ndarray):
        return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return values
    return np.asarray(values) if hasattr(values, "__array__") else list(values)
