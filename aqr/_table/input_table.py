"""Every kind of table that `data=` takes, behind one interface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from aqr._io.programs.h5ad import anndata_matrix, is_h5ad, read_anndata
from aqr._support.arrays import Array, Ints
from aqr._table.cells import Column, Reading, clean_column
from aqr._table.frames import as_frame, library_of
from aqr._table.lazy import column_blocks
from aqr._table.names import ColumnNames
from aqr._table.store import ColumnStore, SeparateColumns, SparseColumns
from aqr._table.wide import WideTable, is_sparse


class InputTable:
    """A DataFrame's columns, followed by those of a wide matrix if there is one."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        if is_h5ad(data):
            from aqr._io.reader import local_path, naming_file

            with naming_file(file := local_path(data)):
                data = read_anndata(file)
        if library_of(data) == "anndata":
            data = WideTable(anndata_matrix(data), names=data.var_names, columns=data.obs)
        wide = isinstance(data, WideTable)
        self.frame = data.columns if wide else as_frame(data, argument)
        self.matrix: Any = data.matrix if wide else None
        if library_of(self.matrix) == "dask":
            self.matrix = column_blocks(self.matrix)
        elif wide and is_sparse(data.matrix):
            self.matrix = data.matrix.tocsc()
        self.index: pd.Index = self.frame.index
        self.n_rows, self.n_local = self.frame.shape
        names = self.frame.columns
        if wide:
            names = names.astype(object).append(data.names.astype(object))
        self.names = ColumnNames(names)

    def column(self, position: int, reading: Reading = "guess") -> Column:
        if position < self.n_local:
            return clean_column(self.frame.iloc[:, position], self.names[position], reading)
        if is_sparse(self.matrix):
            return SparseColumns(self.matrix)[int(position) - self.n_local].astype(np.float64)
        return np.asarray(self.matrix[:, position - self.n_local], np.float64)

    def holds_text(self, position: int) -> bool:
        series = self.frame.iloc[:, position]
        return series.dtype.kind in "OSU" and any(isinstance(cell, str) for cell in series)

    def numeric_store(self) -> ColumnStore:
        """Return the columns that already lie in memory as plain numbers."""
        store = ColumnStore(self.n_rows, len(self.names))
        separate: dict[int, Array] = {}
        for block, positions in _frame_blocks(self.frame):
            if block.dtype.kind not in "iuf":
                continue
            if not isinstance(block, np.ndarray):  # a nullable or Arrow column
                if hasattr(block.dtype, "numpy_dtype") and not block.isna().any():
                    separate[positions[0]] = block.to_numpy(block.dtype.numpy_dtype)[None]
            elif len(block) == 1:
                separate[positions[0]] = block
            else:
                store.add(block, positions)
        store.add(SeparateColumns(list(separate.values())), list(separate))
        if isinstance(self.matrix, np.ndarray):
            store.add(self.matrix.T, np.arange(self.n_local, len(self.names)))
        elif is_sparse(self.matrix):
            store.add(SparseColumns(self.matrix), np.arange(self.n_local, len(self.names)))
        elif self.matrix is not None:
            blocks = self.matrix.T
            edges = self.n_local + np.cumsum([0, *blocks.chunks[0]])
            for k, block in enumerate(blocks.to_delayed().ravel()):
                store.add(block, np.arange(edges[k], edges[k + 1]))
        return store


def _frame_blocks(frame: pd.DataFrame) -> list[tuple[Any, Ints | Sequence[int]]]:
    """Return a frame's arrays, of shape (columns, rows), with the positions of their columns."""
    try:  # pandas has no public way to see many columns at once without copying them
        return [(block.values, block.mgr_locs.as_array) for block in frame._mgr.blocks]
    except AttributeError:
        return [
            (column.to_numpy()[None] if isinstance(column.dtype, np.dtype) else column.array, [j])
            for j, (_, column) in enumerate(frame.items())
        ]
