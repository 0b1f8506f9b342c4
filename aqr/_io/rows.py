"""Rows of cells, held compactly, and the wording of messages about them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Stands between cells. No text holds it, so a row needs no quoting, and costs one string in memory
# and not one for each cell.
GAP = "\0"
_VISIBLE = re.compile(rf"[^\s{GAP}]")


class Row(NamedTuple):
    """A row's cells, joined by `GAP`, and the line of the file where it starts, from 1."""

    line: int
    text: str

    @property
    def width(self) -> int:
        return self.text.count(GAP) + 1

    def first(self, count: int) -> list[str]:
        """Return up to `count` cells from the left, without their surrounding spaces."""
        return [cell.strip() for cell in self.text.split(GAP, count)[:count]]


class TextTable(NamedTuple):
    """Rows with one cell for each name. A column without a name has the name ""."""

    names: list[str]
    rows: list[Row]

    def without(self, columns: Collection[int]) -> "TextTable":
        if not columns:
            return self
        return self.only([j for j in range(len(self.names)) if j not in columns])

    def only(self, columns: Sequence[int]) -> "TextTable":
        rows = []
        for row in self.rows:
            cells = row.text.split(GAP)
            rows.append(Row(row.line, GAP.join([cells[j] for j in columns])))
        return TextTable([self.names[j] for j in columns], rows)


def pick(rows: list[Row], columns: Sequence[int]) -> NDArray[np.object_]:
    """Return the cells in some columns, which are given from left to right."""
    picked = np.empty((len(rows), len(columns)), dtype=object)
    if columns:
        for i, row in enumerate(rows):
            cells = row.text.split(GAP, columns[-1] + 1)
            picked[i] = [cells[j] for j in columns]
    return picked


def is_blank(text: str) -> bool:
    return _VISIBLE.search(text) is None


def tidy(cells: Iterable[str]) -> list[str]:
    """Trim cells, and compose their accents, so that text which looks equal is equal."""
    return [unicodedata.normalize("NFC", cell.strip()) for cell in cells]
