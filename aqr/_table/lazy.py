"""What it takes to read a Dask array, where any column costs as much as its whole block."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from aqr._errors import warn
from aqr._support.arrays import Array, Ints

_QUIET_COLUMNS, _QUIET_BYTES = 1_000, 10**9  # what a call may take from a cluster unannounced
_REMEMBERED_CELLS = 2**24


def find_client() -> Any:
    """Return the distributed Client that Dask would compute with, or None.

    A job that is itself on a worker gets None: jobs that wait for tasks could fill the cluster.
    """
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client, get_worker

    with suppress(ValueError):
        get_worker()
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def column_blocks(matrix: Any) -> Any:
    """Return a Dask array whose blocks hold all the rows, and are not made huge by that."""
    if matrix.numblocks[0] == 1:
        return matrix
    # Unlike a shuffle, tasks can compute one block without the others.
    joined, narrowed = (matrix.rechunk({0: -1, 1: w}, method="tasks") for w in (None, "auto"))
    return narrowed if narrowed.chunksize[1] < joined.chunksize[1] else joined


def compact(places: Ints) -> Ints | range:
    """Spell neighbouring columns briefly, since they travel with each task."""
    return range(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def compute(tasks: list[Any]) -> tuple[Any, ...]:
    import dask

    # A cluster would be sent the whole array's graph, and any data in it, for a single block.
    return dask.compute(*(dask.optimize(*tasks) if len(tasks) == 1 else tasks))


class Fetched:
    """The columns last brought from a Dask array, and a count of all that were."""

    def __init__(self) -> None:
        self.columns: dict[int, Array] = {}
        self._count, self._has_warned = 0, False

    def remember(self, columns: dict[int, Array], n_rows: int) -> None:
        if (len(self.columns) + len(columns)) * n_rows > _REMEMBERED_CELLS:
            self.columns = {}
        self.columns.update(columns)

    def announce(self, count: int, n_rows: int) -> None:
        self._count += count
        is_much = self._count > _QUIET_COLUMNS or 8 * n_rows * self._count > _QUIET_BYTES
        if is_much and not self._has_warned and find_client() is not None:
            self._has_warned = True
            warn(
                "This call is bringing much of the Dask array from the cluster to this machine, "
                "which may take long. aqfs(), qsis() and qasis() score the columns on the workers. "
                "Screen with those first, and then name the best columns."
            )


class ReadAhead:
    """Serves many small reads, in ascending order, from one read of each run between `edges`."""

    def __init__(self, edges: Ints) -> None:
        self._edges = edges
        self._runs: dict[int, Array] = {}
        self._lock = threading.Lock()

    def read(self, source: Callable[[int, int], Array], start: int, stop: int) -> Array:
        edges, pieces = self._edges, []
        stop = min(stop, int(edges[-1]))
        for k in range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)):
            with self._lock:
                if k not in self._runs:  # another thread may still be in the run before
                    self._runs = {j: run for j, run in self._runs.items() if j == k - 1}
                    self._runs[k] = source(edges[k], edges[k + 1])
                pieces.append(self._runs[k][max(start - edges[k], 0) : stop - edges[k]])
        return np.concatenate(pieces) if pieces else source(start, stop)
