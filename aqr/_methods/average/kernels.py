"""Kernels that give many columns a small effect each: along lines, or smoothly and jointly."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aqr._methods.average.variables import Variables, in_runs, row_products, squashed
from aqr._storage import stored
from aqr._support.arrays import Array, Floats, Ints
from aqr._support.threads import Team, available_threads

# Up to so many rows a kernel is exact. Beyond, it is Nystrom's, on evenly spaced landmarks.
_EXACT_ROWS = 600
_CELLS_AT_ONCE = 150_000


def landmarks_of(variables: Variables) -> Ints:
    n, width = variables.n_rows, len(variables.values)
    count = n if n <= _EXACT_ROWS else int(np.clip(width // 3, 150, _EXACT_ROWS))
    return np.linspace(0, n - 1, count).round().astype(np.intp)


def team_for(variables: Variables) -> Team:
    """Return the threads that decompose kernels: just one, if several at once would be large."""
    cells = len(landmarks_of(variables)) * variables.n_rows
    is_small = cells <= max(_EXACT_ROWS**2, variables.values.size // 4)
    return Team(min(available_threads(), 2) if is_small else 1)


@stored("kernel")
@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """A function of some rows of the variables' values, each weighted by its relevance.

    `shape` is "linear", "gaussian" or "matern". The last draws in the values' tails.
    """

    shape: str
    places: Ints
    relevance: Floats
    landmarks: Ints  # training rows

    def between(self, training: Array, new: Array) -> Floats:
        """Return the (landmarks, rows) kernel between the landmarks and these values' rows."""
        products, n = np.zeros((len(self.landmarks), new.shape[1])), training.shape[1]
        squares, own_squares = np.zeros(new.shape[1]), np.zeros((len(self.landmarks), 1))
        has_every_row = np.array_equal(self.landmarks, np.arange(n))
        for run in in_runs(len(self.places), max(n, new.shape[1]), max(_CELLS_AT_ONCE, 128 * n)):
            own = self._inputs(training[self.places[run]])
            means = own.mean(axis=1, keepdims=True)
            own -= means
            variances = row_products(own, own) / n
            factors = np.sqrt(self.relevance[run] / np.where(variances > 0, variances, 1))[:, None]
            own *= factors
            other = own
            if new is not training:
                other = (self._inputs(new[self.places[run]]) - means) * factors
            own = own if has_every_row else own[:, self.landmarks]
            products += own.T @ other  # which takes half the time if they are one array
            if self.shape != "linear":
                squares += np.einsum("ji,ji->i", other, other)
                own_squares[:, 0] += np.einsum("ji,ji->i", own, own)
        for run in in_runs(*products.shape) if self.shape != "linear" else []:
            distances = np.maximum(own_squares[run] + squares - 2 * products[run], 0)
            if self.shape == "gaussian":
                products[run] = np.exp(-distances / 100)
            else:
                distances = np.sqrt(1.5 * distances)
                products[run] = (1 + distances) * np.exp(-distances)
        return products

    def _inputs(self, values: Array) -> Floats:
        values = values.astype(np.float64)
        return values / 2 + 2 * squashed(values / 1.4) if self.shape == "matern" else values

    def factorised(self, training: Array) -> "Factorisation":
        from scipy.linalg import solve_triangular
        from scipy.linalg.lapack import dpstrf

        matrix = self.between(training, training)
        square = matrix[:, self.landmarks]
        factor, order, rank, _ = dpstrf(square, tol=1e-10 * square.max() + 1e-300, lower=True)
        order, factor = order[:rank] - 1, factor[:rank, :rank]
        features = matrix[:rank]
        for run in in_runs(*matrix.shape[::-1]) if rank else []:
            features[:, run] = solve_triangular(factor, matrix[order, run], lower=True)
        variance = np.einsum("ki,ki->", features, features) / features.shape[1]
        features /= np.sqrt(max(variance - np.square(features.mean(axis=1)).sum(), 1e-12))
        return Factorisation(replace(self, landmarks=self.landmarks[order]), features, factor)


class Factorisation(NamedTuple):
    kernel: Kernel  # without needless landmarks
    features: Floats  # F, whose F'F is the kernel at a variance of 1
    factor: Floats  # Cholesky's, of the kernel among the landmarks


def over_all(variables: Variables, shape: str) -> Kernel:
    """Return a kernel in which all the background's columns are equally relevant."""
    count = len(variables.background)
    relevance = np.full(count, 1 / max(count, 1))
    return Kernel(shape, variables.background, relevance, landmarks_of(variables))
