"""What the algorithms need to know about the candidate terms."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from aqr._engine.splines import learn_spline, spline_basis
from aqr._support.arrays import Array, Floats, Ints


class Candidates(Protocol):
    """Candidate terms 0 to ``count - 1``. Each is in one of `ranked`, `factors` and `blocks`."""

    @property
    def n_rows(self) -> int: ...

    @property
    def count(self) -> int: ...

    @property
    def ranked(self) -> Ints:
        """The candidates, ascending, that are a function of one numeric variable."""

    @property
    def factors(self) -> Mapping[int, Ints]:
        """The level codes of each factor. Every code from 0 to the largest occurs."""

    @property
    def blocks(self) -> Mapping[int, Floats]:
        """The (n, k) columns of each remaining term, such as a factor times a number."""

    def read(self, start: int, stop: int) -> Array:
        """Return the variables of ``ranked[start:stop]``, one a row, shape (stop - start, n).

        Any real dtype and strides, all finite, and never written to. Safe from several threads.
        """

    def basis(self, candidate: int, size: int | None = None) -> Floats:
        """Return a candidate's (n, k) columns, without the intercept.

        `size` replaces the default number of columns where `resizable`; 1 is a straight line.
        """

    def resizable(self, candidate: int) -> bool:
        """Say whether the candidate is a spline whose size the formula left open."""


class MatrixCandidates:
    """The columns of an (n, p) array, each with a spline."""

    def __init__(self, matrix: Array, spline_df: int) -> None:
        self.matrix = matrix
        self.spline_df = spline_df
        self.n_rows, self.count = matrix.shape
        self.ranked = np.arange(self.count)
        self.factors: dict[int, Ints] = {}
        self.blocks: dict[int, Floats] = {}

    def read(self, start: int, stop: int) -> Array:
        return self.matrix[:, start:stop].T

    def basis(self, candidate: int, size: int | None = None) -> Floats:
        x = np.array(self.matrix[:, candidate], dtype=np.float64)
        return spline_basis(x, learn_spline(x, size or self.spline_df))

    def resizable(self, candidate: int) -> bool:
        return True
