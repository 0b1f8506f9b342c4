"""Draws of what a finding, or a kept term, adds to the centre and to the log spread."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.left_out import Fits
from aqr._methods.aqfs.selectors.average.posterior.pool import KEPT, Pool, Terms
from aqr._support.arrays import Floats, Ints


class Curves(NamedTuple):
    """The draws are ``columns @ coefficients``. The columns have mean 0."""

    columns: Floats  # (rows, k)
    coefficients: Floats  # (k, draws)

    def at(self, rows: Ints) -> Floats:
        return self.columns[rows] @ self.coefficients


class TermDraws:
    def __init__(self, pool: Pool, terms: Terms, fits: Fits) -> None:
        self._pool, self._terms = pool, terms
        self._means = fits.coefficients[:, :, 0]
        noise = np.sqrt(fits.squares / fits.dof)
        # In opposite pairs, the draws average to the posterior mean exactly.
        self._draws = np.vstack([self._means + sign * noise * fits.deviates for sign in (1, -1)])

    def size(self, candidate: int) -> float:
        """Return the standard deviation, over the rows, of a candidate's mean effect."""
        own = self._terms.where.get(candidate, np.empty(0, np.intp))
        return float((self._terms.columns[:, own] @ self._means[:, own].mean(axis=0)).std())

    def of_kept(self, part: slice) -> Curves:
        return self._of(self._terms.where[KEPT][part])

    def of_group(self, members: Sequence[int]) -> Curves:
        """Return the members' effects together, as a function of the first.

        A draw that holds none of them adds nothing, so the draws vary with the selection too.
        """
        where, none, pool = self._terms.where, np.empty(0, np.intp), self._pool
        lead, *others = members
        own = self._of(where.get(lead, none))
        theirs = self._of(np.concatenate([none, *(where.get(j, none) for j in others)]))
        basis = pool.expand([lead])
        shapes = basis.columns[:, basis.where[lead]]
        if lead < pool.n_numeric and pool.is_linear[lead]:
            shapes = shapes[:, :1]
        projected = np.linalg.lstsq(shapes, theirs.columns, rcond=None)[0] @ theirs.coefficients
        return Curves(np.hstack([own.columns, shapes]), np.vstack([own.coefficients, projected]))

    def _of(self, places: Ints) -> Curves:
        columns = self._terms.columns[:, places]
        return Curves(columns - columns.mean(axis=0), self._draws[:, places].T)
