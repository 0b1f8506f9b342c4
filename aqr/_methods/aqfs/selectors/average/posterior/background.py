"""Kernels that give every column a small effect: along lines, or smoothly and jointly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.pool import Pool
from aqr._methods.aqfs.selectors.average.posterior.shapes import Shapes
from aqr._methods.aqfs.selectors.average.sampler.space import Kernel
from aqr._storage import stored
from aqr._support.arrays import Floats, Ints

# Up to so many rows a kernel is exact. Beyond, it is Nystrom's, on evenly spaced rows.
_EXACT_ROWS = 800
_MOST_CELLS = 5_000_000  # rows times landmarks


@stored("averaging geometry")
@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """How far any row lies from the landmarks, which are training rows."""

    places: Ints  # of the background's columns, among a pool's values
    shapes: Shapes
    found: Ints  # of the findings' columns
    found_shapes: Shapes
    relevance: Floats  # of each of those; they sum to 1
    landmarks: Floats  # rows of the pool's values

    def lines(self, values: Floats) -> Floats:
        return self.shapes.lines(_take(values, self.places)) / np.sqrt(max(len(self.places), 1))

    def squashed(self, values: Floats) -> Floats:
        return self.shapes.squashed(_take(values, self.places)) / np.sqrt(max(len(self.places), 1))

    def findings(self, values: Floats) -> Floats:
        own, shapes = values[:, self.found], self.found_shapes
        return (shapes.lines(own) + shapes.squashed(own)) / 2 * np.sqrt(self.relevance)


def _take(values: Floats, places: Ints) -> Floats:
    return values if len(places) == values.shape[1] else values[:, places]


def landmark_rows(n_rows: int) -> Ints:
    count = n_rows if n_rows <= _EXACT_ROWS else int(np.clip(_MOST_CELLS // n_rows, 50, 600))
    return np.linspace(0, n_rows - 1, count).round().astype(np.intp)


def make_geometry(pool: Pool, relevance: dict[int, float]) -> Geometry:
    """`relevance` is the size of the effect of each candidate that is part of a finding."""
    places = {j: pool.places_of(j).tolist() for j in relevance}
    found = np.array([place for own in places.values() for place in own], np.intp)
    sizes = np.array([relevance[j] / len(own) for j, own in places.items() for _ in own])
    rows = landmark_rows(len(pool.values))
    return Geometry(
        pool.background, pool.shapes.take(pool.background), found, pool.shapes.take(found),
        sizes / max(sizes.sum(), 1e-300),
        pool.values if len(rows) == len(pool.values) else pool.values[rows],
    )  # fmt: skip


class Distances:
    """Some rows' mean squared distances from the landmarks, in three senses."""

    def __init__(self, geometry: Geometry, values: Floats) -> None:
        self._geometry, self._values = geometry, values

    def add_findings(self, geometry: Geometry) -> None:
        """Take a geometry that differs only in its findings, before any thread needs it."""
        self._geometry = geometry
        _ = self.plain, self.squashed, self.findings

    @property
    def lines(self) -> Floats:
        is_small = self._values.size < _MOST_CELLS
        return self._held_lines if is_small else self._geometry.lines(self._values)

    @cached_property
    def _held_lines(self) -> Floats:
        return self._geometry.lines(self._values)

    @cached_property
    def plain(self) -> Floats:
        return self._between(self.lines, self._geometry.lines)

    @cached_property
    def squashed(self) -> Floats:
        return self._between(self._geometry.squashed(self._values), self._geometry.squashed)

    @cached_property
    def findings(self) -> Floats:
        return self._between(self._geometry.findings(self._values), self._geometry.findings)

    def _between(self, rows: Floats, features: Callable[[Floats], Floats]) -> Floats:
        landmarks = self._geometry.landmarks
        others = rows if landmarks is self._values else features(landmarks)
        squares = rows @ others.T
        squares *= -2
        squares += np.einsum("ij,ij->i", rows, rows)[:, None]
        squares += np.einsum("ij,ij->i", others, others)
        return np.maximum(squares, 0, out=squares)

    def isolation(self, clusters: Ints | None = None) -> Floats:
        """Return each row's distance from its nearest landmarks.

        Given the training rows' clusters, each row passes over its own.
        """
        distances = self.plain
        if clusters is not None:
            is_own = clusters[:, None] == clusters[landmark_rows(len(clusters))]
            distances = np.where(is_own, distances.max(), distances)
        return np.partition(distances, 2, axis=1)[:, :3].mean(axis=1)


def _matern(squares: Floats) -> Floats:
    distances = np.sqrt(3 * squares)
    return (1 + distances) * np.exp(-distances)


# What each background is linear in. Results store these names.
INPUTS: dict[str, Callable[[Distances], Floats]] = {
    "lines": lambda distances: distances.lines,
    "smooth": lambda distances: np.exp(-distances.plain / 100),
    "local": lambda distances: _matern(distances.squashed / 2),
    "findings": lambda distances: _matern(distances.findings / 2),
    "mixed": lambda distances: _matern((distances.findings + distances.squashed) / 4),
}


class Background:
    """A kernel on the training rows, scaled to a variance of 1."""

    def __init__(self, name: str, inputs: Floats) -> None:
        n, rows = len(inputs), landmark_rows(len(inputs))
        self._inputs, self._lift, self._is_linear = inputs, None, name == "lines"
        if len(rows) == n:
            matrix = inputs @ inputs.T if self._is_linear else inputs
            self._variance = max(matrix.diagonal().mean() - matrix.mean(), 1e-12)
            self.kernel = Kernel(matrix / self._variance, False)
            return
        if not self._is_linear:
            values, vectors = np.linalg.eigh(inputs[rows])
            is_real = values > 1e-11 * values[-1]
            self._lift = vectors[:, is_real] / np.sqrt(values[is_real])
        elif inputs.shape[1] > _EXACT_ROWS:
            spaced = np.linspace(0, n - 1, _EXACT_ROWS).astype(np.intp)
            self._lift = np.linalg.qr(inputs[spaced].T)[0]
        features = inputs if self._lift is None else inputs @ self._lift
        self._variance = max(features.var(axis=0).sum(), 1e-12)
        self.kernel = Kernel(features / np.sqrt(self._variance), True)

    def coefficients(self, duals: Floats) -> Floats:
        """Return the coefficients of the inputs that give K times the duals."""
        if self._is_linear or self.kernel.is_factor:
            duals = self._inputs.T @ duals
        if self._lift is not None:
            duals = self._lift @ (self._lift.T @ duals)
        return duals / self._variance
