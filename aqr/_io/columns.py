"""A table of text becomes a DataFrame, with a type for each variable."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aqr._errors import DataError, warn
from aqr._io.numerals import MISSING_TEXT, Numbers, parse_numbers
from aqr._io.rows import TextTable, pick, require_distinct, tidy
from aqr._support.words import listing, quote

_COMMA_IN_NUMBER = re.compile(r",(?<=\d,)\d")
_TRUTH = {"true": True, "false": False}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_LARGEST_EXACT_INTEGER = 2.0**53


class _Grid:
    """A table's cells by variable and observation, whichever way round the file has them."""

    def __init__(self, table: TextTable, transpose: bool) -> None:
        self.rows, self.width, self.transpose = table.rows, len(table.names), transpose
        self.texts = [row.text for row in table.rows]
        self.names = tidy(row.first(1)[0] for row in self.rows) if transpose else table.names

    def numbers(self, decimal: str) -> Numbers:
        values, is_word = parse_numbers(self.texts, self.width, decimal)
        if self.transpose:
            return Numbers(values[:, 1:], is_word[:, 1:])
        return Numbers(values.T, is_word.T)

    def cells(self, variables: NDArray[np.intp]) -> NDArray[np.object_]:
        """Return the text of some variables, a row for each."""
        if self.transpose:
            return pick([self.rows[v] for v in variables], range(1, self.width))
        return pick(self.rows, variables.tolist()).T

    def describe(self, variable: int, marked: NDArray[np.bool_]) -> str:
        """Say where a variable's first marked cell is, and what it holds."""
        at = int(marked.argmax())
        row, column = (variable, at + 1) if self.transpose else (at, variable)
        cell = self.rows[row].first(column + 1)[column]
        return f"{quote(cell)} (line {self.rows[row].line}, in {quote(self.names[variable])})"


def build_frame(
    table: TextTable, *, transpose: bool, decimal: str | None, sep: str | None = None
) -> pd.DataFrame:
    """Type the variables. `sep`, the file's separator, is a clue to its decimal mark."""
    grid = _Grid(table, transpose)
    variables = np.arange(len(grid.names))
    if transpose:
        index = pd.Index(table.names[1:])
    elif grid.names[0]:
        index = pd.RangeIndex(len(table.rows))
    else:
        index, variables = pd.Index(tidy(grid.cells(variables[:1])[0])), variables[1:]
    names = [grid.names[v] for v in variables.tolist()]
    if "" in names:
        line = table.rows[names.index("")].line
        raise DataError(f"Line {line} has values but no name. Name it, or pass skip=[{line}].")
    require_distinct(names)

    numbers = grid.numbers(decimal) if decimal else _infer_decimal(grid, variables, sep)
    is_text = numbers.rows_with_words()
    _warn_of_stray_words(grid, numbers, variables[is_text[variables]])
    is_text[_long_identifiers(grid, numbers.values)] = True
    numeric, textual = variables[~is_text[variables]], variables[is_text[variables]]

    frame = pd.DataFrame(numbers.values[numeric].T, columns=numeric, copy=False)
    if len(textual):
        frame = pd.concat([frame, _text_frame(grid.cells(textual), textual)], axis=1)
    if not frame.columns.is_monotonic_increasing:
        frame = frame[variables]
    frame.columns, frame.index = pd.Index(names), _without_row_numbers(index)
    return frame


def _infer_decimal(grid: _Grid, variables: NDArray[np.intp], sep: str | None) -> Numbers:
    """Read with both marks. Variables that are numeric with only one of them decide."""
    point = grid.numbers(".")
    if sep != ";" and not any(map(_COMMA_IN_NUMBER.search, grid.texts)):
        return point
    comma = grid.numbers(",")
    by_point, by_comma = (~n.rows_with_words()[variables] for n in (point, comma))
    differs = (point.values != comma.values) & ~(np.isnan(point.values) & np.isnan(comma.values))
    need_point, need_comma = variables[by_point & ~by_comma], variables[by_comma & ~by_point]
    doubtful = variables[by_point & by_comma & differs.any(axis=1)[variables]]

    def example(among: NDArray[np.intp]) -> str:
        return grid.describe(among[0], differs[among[0]])

    if len(need_point) and len(need_comma):
        raise DataError(
            f"It mixes decimal marks: {example(need_point)} and {example(need_comma)}. Pass "
            "decimal='.' or decimal=','; a column with the other mark then stays text."
        )
    if len(need_point):
        return point
    if sep != ";":
        # Here 1.234 is a decimal number unless the file gives cause for doubt, and one column
        # such as "1,2" is too little to make it a thousand.
        read_larger = (np.abs(comma.values[doubtful]) > np.abs(point.values[doubtful])).any(axis=1)
        if len(need_comma):
            doubtful = doubtful[read_larger]
        elif read_larger.all():
            return point
        else:
            doubtful = doubtful[~read_larger]
    if len(doubtful) and not (sep == ";" and len(need_comma)):
        raise DataError(
            f"{example(doubtful)} is ambiguous: its mark may part decimals or thousands. Pass "
            "decimal='.' if the file writes a half as 0.5, or decimal=',' if as 0,5."
        )
    if len(need_comma):
        return comma
    # No variable decides, so take the reading that leaves fewer stray words to report.
    return min(point, comma, key=lambda numbers: int(numbers.is_word.sum()))


def _warn_of_stray_words(grid: _Grid, numbers: Numbers, textual: NDArray[np.intp]) -> None:
    counts = (~np.isnan(numbers.values[textual])).sum(axis=1)
    spoilt = textual[counts >= numbers.is_word[textual].sum(axis=1)]
    if len(spoilt):
        warn(
            f"{grid.describe(spoilt[0], numbers.is_word[spoilt[0]])} is not a number. Columns of "
            f"numbers with such cells were left as text: {listing([grid.names[v] for v in spoilt])}"
            ". Mend the cells, or write NA where a value is missing."
        )


def _long_identifiers(grid: _Grid, values: NDArray[np.float64]) -> list[int]:
    """Find variables of whole numbers that float64 would round, such as 18-digit barcodes."""
    large = np.flatnonzero((values >= _LARGEST_EXACT_INTEGER).all(axis=1))
    return [
        int(variable)
        for variable, cells in zip(large, grid.cells(large), strict=True)
        if all(cell.strip().isdigit() for cell in cells)
    ]


def _text_frame(cells: NDArray[np.object_], labels: NDArray[np.intp]) -> pd.DataFrame:
    """Make columns of text, truth values and dates from `cells`, which has a row for each."""
    codes, distinct = pd.factorize(cells.ravel())
    codes, words = codes.reshape(cells.shape), tidy(distinct)
    missing = np.array([word in MISSING_TEXT for word in words])
    text = np.where(missing, np.nan, np.array(words, dtype=object))[codes]
    frame = pd.DataFrame(text.T, columns=labels)

    def variables_where(matches: list[bool]) -> NDArray[np.intp]:
        return np.flatnonzero((missing | np.array(matches))[codes].all(axis=1))

    typed = {}
    for i in variables_where([word.lower() in _TRUTH for word in words]):
        truths = pd.array([_TRUTH.get(words[code].lower()) for code in codes[i]], dtype="boolean")
        typed[labels[i]] = truths if truths.isna().any() else truths.to_numpy(bool)
    for i in variables_where([_ISO_DATE.fullmatch(word) is not None for word in words]):
        dates = pd.to_datetime(text[i], format="ISO8601", errors="coerce")
        if dates.isna().sum() == missing[codes[i]].sum():
            typed[labels[i]] = dates
    if typed:
        return pd.concat([frame.drop(columns=list(typed)), pd.DataFrame(typed)], axis=1)
    return frame


def _without_row_numbers(index: pd.Index) -> pd.Index:
    """Drop row names that only count the rows, as R and pandas write by default."""
    if index[0] in ("0", "1"):
        start = int(index[0])
        if index.tolist() == [str(start + i) for i in range(len(index))]:
            return pd.RangeIndex(len(index))
    return index
