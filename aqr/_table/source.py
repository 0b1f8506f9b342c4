"""The cleaned columns that a formula uses, over all of the table's rows."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from aqr._support.arrays import Ints
from aqr._table.cells import Column, filled, is_numeric
from aqr._table.input_table import InputTable
from aqr._table.store import ColumnStore, SeparateColumns


class Source:
    """Numbers lie in `store`, and every other kind of column in `others`."""

    def __init__(self, table: InputTable, positions: Ints, as_levels: set[int]) -> None:
        self.names, self.index = table.names, table.index
        self.matrix, self.n_local = table.matrix, table.n_local
        self.store: ColumnStore = table.numeric_store()
        self.others: dict[int, Column] = {}
        self.numbers_from_text: list[Hashable] = []
        self._positions: dict[Hashable, int] = {}

        converted: dict[int, Column] = {}
        for position in np.unique(positions[~self.store.holds(positions)]).tolist():
            column = table.column(position, "levels" if position in as_levels else "guess")
            if not is_numeric(column):
                self.others[position] = column
                continue
            converted[position] = column[None]
            if table.holds_text(position):
                self.numbers_from_text.append(self.names[position])
        self.store.add(SeparateColumns(list(converted.values())), list(converted))

    def position(self, name: Hashable) -> int:
        if name not in self._positions:
            self._positions[name] = self.names.position(name)
        return self._positions[name]

    def column(self, position: int, rows: Ints | None) -> Column:
        """Return a copy of one column on these rows."""
        if position in self.others:
            column = self.others[position]
            return column.copy() if rows is None else column[rows]
        values = self.store.read_one(position)
        return np.array(values if rows is None else values[rows], np.float64)

    def columns(self, names: Iterable[Hashable], rows: Ints | None) -> dict[Hashable, Column]:
        positions = {name: self.position(name) for name in names}
        self.store.fetch(positions.values())
        return {name: self.column(position, rows) for name, position in positions.items()}

    def labels(self, rows: Ints | None) -> pd.Index:
        return self.index if rows is None else self.index[rows]


class TrainingColumns(dict[Hashable, Any]):
    """Columns by name on the training rows, each read and filled when it is first needed."""

    def __init__(self, source: Source, rows: Ints | None, fill: bool) -> None:
        self.source, self.rows, self.fill = source, rows, fill

    def __missing__(self, name: Hashable) -> Column:
        column = self.source.column(self.source.position(name), self.rows)
        self[name] = filled(column, column) if self.fill else column
        return self[name]
