"""A quick look at every candidate, to find the few that deserve an exact trial.

The AQFS score gives a U-shaped effect a quarter of the weight of a monotone one, a wavy effect far
less, and it shrinks a variable that the model partly explains. So three more scores stand beside
it: those of a line given the model, of a cubic, and of a step function.
"""

from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from aqr._engine.screening.scores import Scorer
from aqr._engine.screening.shortlist import RemoteScorer
from aqr._support.arrays import Array, Floats
from aqr._support.jit import kernel

_LEADERS = 3  # by each score
_CELLS_PER_BATCH = 1_000_000
_CELLS_HELD = 16_000_000  # at 13 bytes each; the rest of a wider table is read at each scan
_CURVE_RANGE = 2.5  # in standard deviations, so that no outlier shapes a polynomial
_BINS, _BINS_PER_DEVIATION = 10, 2.5


class _Features(NamedTuple):
    polynomials: Array  # (3, variables, n), orthonormal
    bins: Array  # (variables, n)
    inverse_counts: Array  # (variables, bins)


class Scan:
    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self._candidates = scorer, scorer.candidates
        self._held: dict[int, _Features] = {}
        self._remote = scorer.values if isinstance(scorer, RemoteScorer) else None
        self._runs = self._local_runs()

    def shortlist(
        self, residuals: Floats, span: Floats, root_weights: Floats, closed: Collection[int]
    ) -> list[tuple[int, tuple[int, ...]]]:
        """Return the open candidates most related to the residuals, each with sizes to try.

        The residuals and the orthonormal rows of `span` are already multiplied by `root_weights`,
        whose squares average 1.
        """
        psi = residuals * root_weights
        psi /= max(float(np.abs(psi).max()), 1e-300)
        weights = np.square(root_weights).astype(np.float32)
        directions = np.vstack([psi, span * root_weights]).astype(np.float32)
        table = np.zeros((3, self._candidates.count), np.float32)
        for where, features in self._batches():
            table[:, where] = _scores(features, psi, directions, weights)
        if self._remote is not None:
            question = partial(_scores_of_variables, psi, directions, weights)
            table[:, self._remote.positions] = self._remote.map(question)
        line, cubic, steps = table
        by_sizes: dict[tuple[int, ...], Array] = {(1,): line, (2, 3): cubic, (5, 7): steps}
        by_sizes[1, 3] = self._scorer.scores(psi)
        for scores in by_sizes.values():
            scores[list(closed)] = 0
        leads = [(j, sizes) for sizes, scores in by_sizes.items() for j in _leaders(scores)]
        if self._remote is not None:
            self._remote.fetch(j for j, _ in leads)
        return leads

    def _local_runs(self) -> list[list[int]]:
        """Return where each run of variables that are on this machine starts and stops."""
        ranked = self._candidates.ranked
        is_local = ~np.isin(ranked, [] if self._remote is None else self._remote.positions)
        ends = np.flatnonzero(np.diff(is_local, prepend=False, append=False))
        return list(ends.reshape(-1, 2).tolist())

    def _batches(self) -> Iterator[tuple[Array, _Features]]:
        ranked, n = self._candidates.ranked, self._candidates.n_rows
        width, cells = max(1, _CELLS_PER_BATCH // n), 0
        for first, end in self._runs:
            for start in range(first, end, width):
                stop = min(start + width, end)
                features = self._held.get(start) or _describe(self._candidates.read(start, stop))
                if (cells := cells + (stop - start) * n) <= _CELLS_HELD:
                    self._held[start] = features
                yield ranked[start:stop], features


def _scores(features: _Features, psi: Floats, directions: Array, weights: Array) -> Array:
    """Return each variable's scores for a line, a cubic and a step function, in three rows."""
    polynomials, bins, inverse_counts = features
    products = polynomials[0] @ directions.T
    whole, between_bins = np.empty((2, len(products)), np.float32)
    _weighted_squares(polynomials[0], weights, whole)
    _bin_squares(bins, inverse_counts, psi, np.empty((2, _BINS)), between_bins)
    explained = np.einsum("jk,jk->j", products[:, 1:], products[:, 1:])
    gain = products[:, 0] ** 2 / np.maximum(whole - explained, 1e-3 * whole + 1e-30)
    bends = np.square(polynomials[1:] @ directions[0]).sum(axis=0)
    return np.array([gain, gain + bends, between_bins])


def _scores_of_variables(psi: Floats, directions: Array, weights: Array, variables: Array) -> Array:
    # What came off the wire may be read-only, for which the kernels would be compiled anew.
    return _scores(_describe(variables), psi.copy(), directions, weights.copy())


def _describe(variables: Array) -> _Features:
    values = np.require(variables, np.float64, ["C", "A", "E"]).view()
    values.flags.writeable = False  # one type for the kernel, whatever the table allows
    count, n = values.shape
    features = _Features(
        np.empty((3, count, n), np.float32),
        np.empty((count, n), np.uint8),
        np.zeros((count, _BINS)),
    )
    _orthonormal_polynomials(values, np.empty((4, n)), features.polynomials)
    _bin(features.polynomials[0], features.bins, features.inverse_counts)
    return features


def _leaders(scores: Floats) -> list[int]:
    """Return the first few candidates with the highest positive scores."""
    least = np.partition(scores, -min(_LEADERS, len(scores)))[-min(_LEADERS, len(scores))]
    high = np.flatnonzero((scores >= least) & (scores > 0))
    return list(high[np.argsort(-scores[high], kind="stable")[:_LEADERS]].tolist())


@kernel
def _weighted_squares(rows: Array, weights: Array, out: Array) -> None:
    for j in range(len(rows)):
        total = np.float32(0)
        for i in range(len(weights)):
            total += weights[i] * rows[j, i] * rows[j, i]
        out[j] = total


@kernel
def _bin(unit_rows: Array, bins: Array, inverse_counts: Floats) -> None:
    """Cut each centred row of length 1 into bins of equal width. `inverse_counts` starts at 0."""
    n = unit_rows.shape[1]
    scale = np.float32(_BINS_PER_DEVIATION * n**0.5)
    for j in range(len(bins)):
        for i in range(n):
            bins[j, i] = min(max(np.int32(unit_rows[j, i] * scale + _BINS // 2), 0), _BINS - 1)
        for i in range(n):
            inverse_counts[j, bins[j, i]] += 1
        for k in range(_BINS):
            inverse_counts[j, k] = 1 / max(inverse_counts[j, k], 1.0)


@kernel
def _bin_squares(
    bins: Array, inverse_counts: Floats, psi: Floats, sums: Floats, out: Array
) -> None:
    """Find the sum of squares of `psi` that each variable's bins explain."""
    n = len(psi)
    even, odd = sums[0], sums[1]  # two sets, since each addition waits on the last to its bin
    for j in range(len(bins)):
        row = bins[j]
        for k in range(_BINS):
            even[k] = odd[k] = 0.0
        for i in range(np.uintp(n // 2)):
            even[row[i + i]] += psi[i + i]
            odd[row[i + i + np.uintp(1)]] += psi[i + i + np.uintp(1)]
        even[row[n - 1]] += psi[n - 1] * (n % 2)
        total = 0.0
        for k in range(_BINS):
            total += (even[k] + odd[k]) ** 2 * inverse_counts[j, k]
        out[j] = total


@kernel
def _orthonormal_polynomials(variables: Floats, work: Floats, out: Array) -> None:
    """Fill ``out[d]`` with each variable's polynomial of degree d + 1, or 0 if it has none."""
    n = variables.shape[1]
    for i in range(n):
        work[0, i] = n**-0.5
    for j in range(len(variables)):
        x = variables[j]
        for degree in range(1, 4):
            row = work[degree]
            if degree == 1:
                for i in range(n):
                    row[i] = x[i] - x[0]
            else:
                bound = _CURVE_RANGE * n**-0.5
                for i in range(n):
                    row[i] = work[degree - 1, i] * min(max(work[1, i], -bound), bound)
            removed = 0.0
            for lower in range(degree):
                overlap = 0.0
                for i in range(n):
                    overlap += row[i] * work[lower, i]
                for i in range(n):
                    row[i] -= overlap * work[lower, i]
                removed += overlap * overlap
            left = 0.0
            for i in range(n):
                left += row[i] * row[i]
            scale = left**-0.5 if left > 1e-12 * removed and left > 0 else 0.0
            for i in range(n):
                row[i] *= scale
                out[degree - 1, j, i] = row[i]
