"""Tables whose columns already have types follow the same rules as text, where those apply."""

import numpy as np
import pandas as pd

from aqr._errors import DataError
from aqr._io.annotation import set_aside
from aqr._io.codes import warn_of_codes
from aqr._io.names import counts_rows, row_labels, tallies, usable_names


def finish_frame(frame: pd.DataFrame, transpose: bool) -> pd.DataFrame:
    if frame.empty:
        raise DataError("It has no rows of data. Export the table again.")
    frame = with_usable_names(_transposed(frame) if transpose else frame)
    numeric = frame.select_dtypes("number", exclude=["timedelta", "complex"])
    warn_of_codes(numeric.columns, numeric.to_numpy(float, na_value=np.nan).T)
    return frame


def with_usable_names(frame: pd.DataFrame) -> pd.DataFrame:
    given = frame.columns.tolist()
    if frame.columns.nlevels > 1:
        return frame
    names = usable_names(["" if pd.isna(name) else name for name in given])
    if names != given:
        frame = frame.set_axis(names, axis=1)
    unwanted = tallies(names)
    return frame.drop(columns=frame.columns[unwanted]) if unwanted else frame


def is_number(dtype: object) -> bool:
    return getattr(dtype, "kind", "O") in "iuf"


def _transposed(frame: pd.DataFrame) -> pd.DataFrame:
    first = frame.iloc[:, 0]
    if counts_rows(frame.index) and not (is_number(first.dtype) and (first % 1 > 0).any()):
        frame = frame.iloc[:, 1:].set_axis(as_names(first))
    numeric = np.array(list(map(is_number, frame.dtypes)), bool)
    values = np.full(frame.shape, np.nan)
    values[:, numeric] = frame.iloc[:, numeric].to_numpy(float, na_value=np.nan)
    aside = set_aside(frame.columns, values[:: max(len(values) // 200, 1)], np.where(~numeric)[0])
    samples = row_labels(list(map(str, frame.columns.delete(aside))))
    return pd.DataFrame(np.delete(values, aside, 1).T, samples, frame.index.rename(None))


def as_names(column: pd.Series | pd.Index) -> pd.Index:
    """Return a column's values as names, among which 7157.0 is 7157."""
    return pd.Index(
        [int(v) if isinstance(v, float) and v.is_integer() else v for v in column.tolist()]
    )
