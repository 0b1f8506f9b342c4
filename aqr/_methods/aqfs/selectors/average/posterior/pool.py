"""The candidates that are averaged over, as arrays, and the columns that each gets."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.shapes import Shapes
from aqr._methods.aqfs.selectors.average.sampler.chains import CURVE, SIZES, VARIANCES
from aqr._methods.aqfs.selectors.average.sampler.gibbs import WIDTH
from aqr._storage import stored
from aqr._support.arrays import Bools, Floats, Ints

KEPT = -1  # stands for the kept terms, among the candidates
_FLAT = 1e7  # the prior variance of a kept column
# The prior variance of a term's first ripples, over its own, if it is a line and if it is a curve.
_RIPPLE_SHARES = (0.005, 0.05)


@dataclass(frozen=True, eq=False, repr=False)
class Pool:
    """The first candidates are numeric, and are the first columns of `values`.

    Each of the others, a factor or a block, has the columns at its `places`.
    """

    values: Floats  # (rows, columns)
    is_linear: Bools  # for each numeric candidate
    places: list[Ints]
    kept: Ints  # the kept terms' columns
    background: Ints  # columns that were not chosen by looking at the response
    total: int  # the number of candidates that the search pays for

    @property
    def n_numeric(self) -> int:
        return len(self.is_linear)

    @property
    def count(self) -> int:
        return self.n_numeric + len(self.places)

    @property
    def constant(self) -> Floats:
        return np.ones((len(self.values), 1))

    def places_of(self, candidate: int) -> Ints:
        is_numeric = candidate < self.n_numeric
        return np.array([candidate]) if is_numeric else self.places[candidate - self.n_numeric]

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes.learn(self.values)

    @cached_property
    def contrasts(self) -> dict[int, Floats]:
        """For each factor or block, what turns its standardised columns into orthogonal ones.

        Their variances sum to 1. A factor's levels have alike priors, whatever their order.
        """
        contrasts = {}
        for candidate, places in enumerate(self.places, self.n_numeric):
            values = self.values[:, places]
            is_factor = np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all()
            units = values.std(axis=0) if is_factor else np.ones(len(places))
            scaled = self.standardised(places) * units
            variances, vectors = np.linalg.eigh(scaled.T @ scaled / len(scaled))
            real = np.flatnonzero(variances > 1e-10 * max(variances[-1], 1e-10))[::-1]
            contrasts[candidate] = units[:, None] * vectors[:, real] / variances[real].sum() ** 0.5
        return contrasts

    def standardised(self, places: Ints) -> Floats:
        return self.shapes.take(places).lines(self.values[:, places])

    def block(self, candidate: int) -> Floats:
        return self.standardised(self.places_of(candidate)) @ self.contrasts[candidate]

    @cached_property
    def wide(self) -> list[int]:
        """The candidates with too many columns for a slot of the sampler."""
        return [j for j, contrasts in self.contrasts.items() if contrasts.shape[1] > WIDTH]

    def slot_columns(self, candidates: Ints | None = None) -> Floats:
        """Return the (rows, 3, candidates) columns of these ascending candidates, or of all."""
        if candidates is None:
            numeric: Ints | slice = slice(self.n_numeric)
            others = list(self.contrasts)
        else:
            numeric = candidates[candidates < self.n_numeric]
            others = candidates[candidates >= self.n_numeric].tolist()
        columns = self.shapes.take(numeric).columns(self.values[:, numeric])
        if not others:
            return columns
        rest = np.zeros((len(columns), WIDTH, len(others)))
        for k, candidate in enumerate(others):
            if candidate not in self.wide:  # a curve's unequal variances are undone
                block = self.block(candidate)
                rest[:, : block.shape[1], k] = block / np.sqrt(CURVE[: block.shape[1]])
        return np.concatenate([columns, rest], axis=2)

    def expand(self, candidates: Iterable[int], rippled: Iterable[int] = ()) -> "Terms":
        """Return the columns of the kept terms and these candidates. Some get ripples too."""
        candidates = sorted({*candidates})
        numeric = np.array([j for j in candidates if j < self.n_numeric], np.intp)
        others = {j: self.places[j - self.n_numeric] for j in candidates[len(numeric) :]}
        linear = np.concatenate([self.kept, *others.values()])
        n = len(self.values)
        n_ripples = int(np.clip(1.2 * n ** (1 / 3), 4, 24))
        knots = {}
        for j in sorted({*rippled} & {*numeric.tolist()}):
            x = np.sort(self.values[:, j])
            distinct = np.unique(x[np.linspace(0, n - 1, min(n, 40)).astype(np.intp)])
            if len(distinct) > 4 and not self.is_linear[j]:
                ranks = (x.searchsorted(distinct) + x.searchsorted(distinct, "right")) / (2 * n)
                knots[j] = np.array([distinct, (ranks + (distinct - x[0]) / (x[-1] - x[0])) / 2])
        maps = [np.eye(len(self.kept)), *(self.contrasts[j] for j in others)]
        expansion = Expansion(
            numeric, self.shapes.take(numeric), knots, n_ripples, linear, self.shapes.take(linear),
            maps,
        )  # fmt: skip
        where = {j: k + len(numeric) * np.arange(WIDTH) for k, j in enumerate(numeric.tolist())}
        end = WIDTH * len(numeric)
        for j in knots:
            where[j], end = np.append(where[j], end + np.arange(n_ripples)), end + n_ripples
        for j, matrix in zip([KEPT, *others], maps, strict=True):
            where[j], end = end + np.arange(matrix.shape[1]), end + matrix.shape[1]
        return Terms(expansion, expansion.columns(self.values), where, self.n_numeric)


@stored("averaging expansion")
@dataclass(frozen=True, eq=False, repr=False)
class Expansion:
    """Makes some terms' columns from any rows of a pool's `values`."""

    numeric: Ints
    shapes: Shapes
    knots: dict[int, Floats]  # values of a variable, and where they lie between 0 and 1
    n_ripples: int
    linear: Ints
    linear_shapes: Shapes
    maps: list[Floats]  # one for each run of `linear`

    def columns(self, values: Floats) -> Floats:
        shapes = self.shapes.columns(values[:, self.numeric])
        parts = [shapes.reshape(len(values), WIDTH * len(self.numeric))]
        waves = np.arange(1, self.n_ripples + 1)
        heights = np.minimum(1, (3 / waves) ** 1.5)
        for place, (knots, positions) in self.knots.items():
            angles = np.pi * np.interp(values[:, place], knots, positions)
            parts.append(heights * np.cos(angles[:, None] * waves))
        lines, start = self.linear_shapes.lines(values[:, self.linear]), 0
        for matrix in self.maps:
            parts.append(lines[:, start : start + len(matrix)] @ matrix)
            start += len(matrix)
        return np.hstack(parts)


class Terms(NamedTuple):
    expansion: Expansion
    columns: Floats  # on the training rows
    where: dict[int, Ints]  # each candidate's columns
    n_numeric: int
    kept_variance: float = _FLAT

    def prior(self, model: Iterable[tuple[int, int]]) -> tuple[Ints, Floats]:
        """Return the columns of the kept terms and of a model's, and their prior deviations."""
        columns, variances = (
            [self.where[KEPT]],
            [np.full(len(self.where[KEPT]), self.kept_variance)],
        )
        for candidate, form in model:
            own, size = self.where[candidate], SIZES[form // 2]
            variance = np.full(len(own), size)
            if candidate < self.n_numeric:
                variance *= _RIPPLE_SHARES[form % 2]
                variance[:WIDTH] = VARIANCES[form]
            columns.append(own)
            variances.append(variance)
        joined = np.concatenate(variances)
        return np.concatenate(columns)[joined > 0], np.sqrt(joined[joined > 0])

    def scaled(self, model: Iterable[tuple[int, int]]) -> Floats:
        """Return a model's columns, scaled so that each coefficient's prior variance is 1."""
        columns, deviations = self.prior(model)
        return self.columns[:, columns] * deviations
