"""Long files of plain delimited text, read without making a string of every cell.

The usual rules find the layout from the file's two ends, and type the columns. A file that holds
anything unusual, or that would be refused, is left to the usual reader.
"""

from codecs import BOM_UTF8
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aqr._errors import DataError
from aqr._io.columns import COMMA_IN_NUMBER, Grid, type_variables
from aqr._io.delimited import split_text
from aqr._io.layout import find_table
from aqr._io.numerals import Numbers, parse_numbers
from aqr._io.rows import GAP, TextTable
from aqr._io.scanner import COMMA, GROUPED, POINT, powers_of_ten, scan_rows
from aqr._io.source import decode_lines
from aqr._support.arrays import Array, Bools, Floats, Ints

_LEAST_BYTES = 4_000_000  # Below this, loading the kernel takes longer than it saves.
_LEAST_LINES = 5_000
_END_LINES = 200  # From each end. The layout is judged from fewer than `_LEAST_END_ROWS` rows.
_LEAST_END_ROWS = 110
_CHUNK = 1 << 21  # Ctrl-C is noticed between chunks.


class _Scan(NamedTuple):
    """`values` and `kinds` have a row for each column. The other cells are `words[codes]`."""

    values: Floats
    kinds: Array
    lines: Ints  # of each row, from 0 at the first
    other_rows: Ints
    other_columns: Ints
    codes: Ints
    words: NDArray[np.object_]


class _Body(NamedTuple):
    """The lines below the header."""

    content: bytes
    start: int
    first_line: int
    most_rows: int
    sep: str

    def scan(self, as_text: Bools) -> _Scan | None:
        width = len(as_text)
        values = np.empty((width, self.most_rows))
        kinds, lines = np.empty(values.shape, np.uint8), np.empty(self.most_rows, np.intp)
        cells: list[str] = []
        all_places = []
        at, row, line = self.start, 0, 0
        while at < len(self.content):
            stop = self.content.find(b"\n", at + _CHUNK) + 1 or len(self.content)
            chunk = self.content[at:stop]
            chunk += b"" if chunk.endswith(b"\n") else b"\n"
            others, places = np.empty(len(chunk), np.uint8), np.empty(len(chunk), np.intp)
            text = np.frombuffer(chunk, np.uint8)
            n_rows, n_lines, n_others, n_bytes = scan_rows(
                text, ord(self.sep), as_text, powers_of_ten(), row, line, values, kinds, lines,
                others, places,
            )  # fmt: skip
            if n_rows < 0:
                return None
            try:
                cells += others[:n_bytes].tobytes().decode().split(GAP)[:-1]
            except UnicodeError:
                return None
            all_places.append(places[:n_others].copy())
            at, row, line = stop, n_rows, n_lines
        rows, columns = np.divmod(np.concatenate(all_places), width)
        codes, words = pd.factorize(np.array(cells, object))
        return _Scan(values[:, :row], kinds[:, :row], lines[:row], rows, columns, codes, words)


class _ScannedGrid(Grid):
    def __init__(self, names: list[str], body: _Body, scan: _Scan) -> None:
        self.names, self.body, self.scan = names, body, scan
        self.n_observations = len(scan.lines)
        self.marks = int(np.bitwise_or.reduce(scan.kinds, axis=None))

    def has_comma_in_number(self) -> bool:
        return bool(self.marks & COMMA or COMMA_IN_NUMBER.search(GAP.join(self.scan.words)))

    def numbers(self, decimal: str) -> Numbers:
        scan, foreign = self.scan, COMMA if decimal == "." else POINT
        is_word = scan.kinds == foreign
        values = scan.values.copy()
        if self.marks & foreign:
            np.copyto(values, np.nan, where=is_word)
            grouped = scan.kinds == foreign | GROUPED
            values[grouped] = np.rint(1000 * values[grouped])
        others = parse_numbers(scan.words.tolist(), 1, decimal)
        values[scan.other_columns, scan.other_rows] = others.values[scan.codes, 0]
        is_word[scan.other_columns, scan.other_rows] = others.is_word[scan.codes, 0]
        return Numbers(values, is_word)

    def cells(self, variables: Ints) -> NDArray[np.object_]:
        scan, wanted = self.scan, np.isin(np.arange(len(self.names)), variables)
        if np.count_nonzero(wanted[scan.other_columns]) < len(variables) * self.n_observations:
            scan = self.body.scan(wanted) or scan  # Some were numbers, whose spelling is needed.
        codes = scan.codes[wanted[scan.other_columns]]
        return scan.words[codes].reshape(self.n_observations, len(variables)).T

    def locate(self, variable: int, observation: int) -> tuple[str, int]:
        cell = self.cells(np.array([variable]))[0, observation].strip()
        return cell, self.body.first_line + int(self.scan.lines[observation])


def read_tall(
    content: bytes, sep: str | None, decimal: str | None, header: bool | None, skip: Collection[int]
) -> pd.DataFrame | None:
    """Return what the usual reader would, or None to leave the file to it."""
    if len(content) < _LEAST_BYTES or max(skip, default=0) > _END_LINES:
        return None
    starts, tail = [len(BOM_UTF8) * content.startswith(BOM_UTF8)], len(content)
    while len(starts) <= _LEAST_LINES and (end := content.find(b"\n", starts[-1])) >= 0:
        starts.append(end + 1)
    if len(starts) <= _LEAST_LINES:
        return None
    for _ in range(_END_LINES):
        tail = content.rfind(b"\n", 0, tail)
    try:
        table, sep = _layout(content[: starts[_END_LINES]] + content[tail + 1 :], sep, header, skip)
    except DataError:
        return None
    first = table.rows[0].line
    at_top = sum(row.line <= _END_LINES for row in table.rows)
    if (
        min(at_top, len(table.rows) - at_top) < _LEAST_END_ROWS
        or first <= max(skip, default=0)
        or sep not in ",;\t|"
        or "" in table.names[1:]
    ):
        return None
    body = _Body(content, starts[first - 1], first, content.count(b"\n") + 1, sep)
    if (scan := body.scan(np.arange(len(table.names)) < (not table.names[0]))) is None:
        return None
    grid = _ScannedGrid(table.names, body, scan)
    if not table.names[0] and not _has_distinct_labels(grid):
        return None  # The header is one cell short only if the first cells are row names.
    return type_variables(grid, decimal, sep)


def _layout(
    ends: bytes, sep: str | None, header: bool | None, skip: Collection[int]
) -> tuple[TextTable, str]:
    lines = decode_lines(ends, "utf-8")
    if len(lines) != ends.count(b"\n") + 1:
        raise DataError("Its lines end in more than one way.")
    rows, sep, bare_commas = split_text(lines, sep, skip)
    return find_table(rows, header, False, bare_commas), sep


def _has_distinct_labels(grid: _ScannedGrid) -> bool:
    return len(set(map(str.strip, grid.cells(np.array([0]))[0]))) == grid.n_observations
