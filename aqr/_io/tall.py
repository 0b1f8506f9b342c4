"""Long files of plain delimited text, read without making a string of every cell.

The usual rules find the layout from the file's two ends, and type the columns. A file that holds
anything unusual, or that would be refused, is left to the usual reader.
"""

from codecs import BOM_UTF8
from collections.abc import Collection
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aqr._errors import DataError
from aqr._io.columns import COMMA_IN_NUMBER, Grid, tidy_words, type_variables
from aqr._io.delimited import split_text
from aqr._io.layout import find_table
from aqr._io.names import integer_labels
from aqr._io.numerals import Numbers, parse_numbers
from aqr._io.rows import GAP, TextTable
from aqr._io.scanner import (
    COMMA,
    GROUPED,
    NO_CELL,
    OTHER,
    POINT,
    RECENT_WORDS,
    WHOLE,
    count_lines,
    mark_labels,
    powers_of_ten,
    scan_rows,
)
from aqr._io.source import decode_lines
from aqr._support.arrays import Array, Bools, Floats, Ints
from aqr._support.threads import Team, available_threads

_LEAST_BYTES = 4_000_000  # Below this, loading the kernel takes longer than it saves.
_LEAST_LINES = 5_000
_END_LINES = 200  # From each end. The layout is judged from fewer than `_LEAST_END_ROWS` rows.
_LEAST_END_ROWS = 110
_CHUNK = 1 << 21  # Ctrl-C is noticed between chunks.


class _Scan(NamedTuple):
    """`values` and `kinds` have a row for each column, and `marks` has all the bits of each."""

    values: Floats
    kinds: Array
    marks: Array
    lines: Ints  # of each row, from 0 at the first
    others: dict[int, tuple[Ints, Ints]]  # by column: rows, and their places among the words
    words: NDArray[np.object_]
    is_label: Bools


class _Body(NamedTuple):
    """The lines below the header, in chunks of whole lines."""

    chunks: list[Array]
    first_line: int
    sep: str

    def scan(self, as_text: Bools) -> _Scan | None:
        team, powers = Team(available_threads()), powers_of_ten()
        starts = np.cumsum([0, *map(count_lines, self.chunks)])
        values = np.empty((len(as_text), starts[-1]))
        kinds = np.zeros(values.shape, np.uint8)
        found: dict[int, tuple[list[str], Bools]] = {}

        def scan_chunk(k: int) -> None:
            text = self.chunks[k]
            words, ends = np.empty(len(text), np.uint8), np.empty(len(text) + 1, np.intp)
            ends[0], recent = 0, np.full(RECENT_WORDS, -1)
            given = (text, ord(self.sep), as_text, powers, int(starts[k]))
            if (count := scan_rows(*given, values, kinds, words, ends, recent)) < 0:
                raise DataError("It is not plain text.")
            mark_labels(words, ends, is_label := np.empty(count, bool))
            found[k] = words[: ends[count]].tobytes().decode().split(GAP)[:-1], is_label

        try:
            team.run(scan_chunk, range(len(self.chunks)))
        except (DataError, UnicodeError):
            return None
        texts, are_labels = zip(*(found[k] for k in sorted(found)), strict=True)
        offsets = np.cumsum([0, *map(len, texts)])
        lines = np.flatnonzero(kinds[0] != NO_CELL)
        if len(lines) < starts[-1]:
            values, kinds, starts = values[:, lines], kinds[:, lines], lines.searchsorted(starts)
        marks, others = np.bitwise_or.reduce(kinds, axis=1), {}
        for column in np.flatnonzero(marks & OTHER).tolist():
            rows = np.flatnonzero(kinds[column] == OTHER)
            earlier = np.repeat(offsets[:-1], np.diff(rows.searchsorted(starts)))
            others[column] = rows, values[column][rows].astype(np.intp) + earlier
        words = np.fromiter(chain.from_iterable(texts), object, offsets[-1])
        return _Scan(values, kinds, marks, lines, others, words, np.concatenate(are_labels))


def _chunks(content: bytes, start: int) -> list[Array]:
    stop, chunks = len(content), []
    while content[stop - 1] in b"\r\n":
        stop -= 1
    while end := content.find(b"\n", start + _CHUNK, stop) + 1:
        chunks.append(np.frombuffer(content, np.uint8, end - start, start))
        start = end
    return [*chunks, np.frombuffer(content[start:stop] + b"\n", np.uint8)]


class _ScannedGrid(Grid):
    def __init__(self, names: list[str], body: _Body, scan: _Scan) -> None:
        self.names, self.body, self.scan = names, body, scan
        self.n_observations = len(scan.lines)
        self.unread = np.flatnonzero(~scan.is_label)
        self.is_read_once = False  # If so, the values need no copy.

    def has_comma_in_number(self) -> bool:
        words = GAP.join(self.scan.words[self.unread])
        return bool((self.scan.marks & COMMA).any() or COMMA_IN_NUMBER.search(words))

    def evident_decimal(self) -> str | None:
        """Return the mark that comparing both readings would give, if only one is in use."""
        scan, point, comma = self.scan, self._words_as_numbers("."), self._words_as_numbers(",")
        if not all(map(partial(np.array_equal, equal_nan=True), point, comma)):
            return None
        marks = np.bitwise_or.reduce(scan.marks)
        if marks & COMMA:
            return "," if not marks & POINT and self._needs(COMMA, comma) else None
        is_in_doubt = self.body.sep == ";" and marks & GROUPED and not self._needs(POINT, point)
        return None if is_in_doubt else "."

    def _needs(self, mark: int, words: Numbers) -> bool:
        """Tell whether some variable is numeric with this mark, and only with it."""
        scan = self.scan
        return any(
            (scan.kinds[v] == mark).any()
            and not (v in scan.others and words.is_word[scan.others[v][1]].any())
            for v in range(not self.names[0], len(self.names))
        )

    def _words_as_numbers(self, decimal: str) -> Numbers:
        values, is_word = np.full(len(self.scan.words), np.nan), self.scan.is_label.copy()
        parsed = parse_numbers(self.scan.words[self.unread].tolist(), 1, decimal)
        values[self.unread], is_word[self.unread] = parsed.values[:, 0], parsed.is_word[:, 0]
        return Numbers(values, is_word)

    def numbers(self, decimal: str) -> Numbers:
        scan, foreign = self.scan, COMMA if decimal == "." else POINT
        values = scan.values if self.is_read_once else scan.values.copy()
        is_word = np.zeros(values.shape, bool)
        for v in np.flatnonzero(scan.marks & foreign).tolist():
            is_word[v], grouped = scan.kinds[v] == foreign, scan.kinds[v] == foreign | GROUPED
            values[v, grouped] = np.rint(1000 * values[v, grouped])
            values[v, is_word[v]] = np.nan
        words = self._words_as_numbers(decimal)
        for v, (rows, codes) in scan.others.items():
            values[v][rows], is_word[v][rows] = words.values[codes], words.is_word[codes]
        return Numbers(values, is_word)

    def _coded(self, variables: Ints) -> tuple[Ints, _Scan]:
        scan = self.scan
        if not (scan.kinds[variables] == OTHER).all():  # Some numbers' spelling is needed.
            scan = self.body.scan(np.isin(np.arange(len(self.names)), variables)) or scan
        codes = np.array([scan.others[v][1] for v in variables], np.intp)
        return codes.reshape(len(variables), self.n_observations), scan

    def cells(self, variables: Ints) -> NDArray[np.object_]:
        codes, scan = self._coded(variables)
        return scan.words[codes]

    def words(self, variables: Ints) -> tuple[Ints, NDArray[np.object_]]:
        codes, scan = self._coded(variables)
        words = scan.words.copy()
        words[~scan.is_label] = tidy_words(words[~scan.is_label])
        return codes, words

    def labels(self) -> tuple[pd.Index, int]:
        if not self.names[0] and (self.scan.kinds[0] == WHOLE).all():
            return integer_labels(self.scan.values[0].astype(np.int64)), 1
        return super().labels()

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
    body = _Body(_chunks(content, starts[first - 1]), first, sep)
    if (scan := body.scan(np.zeros(len(table.names), bool))) is None:
        return None
    grid = _ScannedGrid(table.names, body, scan)
    if not table.names[0] and not grid.labels()[0].is_unique:
        return None  # The header is one cell short only if the first cells are row names.
    decimal = decimal or grid.evident_decimal()
    grid.is_read_once = decimal is not None
    return type_variables(grid, decimal, sep)


def _layout(
    ends: bytes, sep: str | None, header: bool | None, skip: Collection[int]
) -> tuple[TextTable, str]:
    lines = decode_lines(ends, "utf-8")
    if len(lines) != ends.count(b"\n") + 1:
        raise DataError("Its lines end in more than one way.")
    rows, sep, bare_commas = split_text(lines, sep, skip)
    return find_table(rows, header, False, bare_commas), sep
