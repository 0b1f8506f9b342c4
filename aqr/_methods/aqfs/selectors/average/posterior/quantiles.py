"""Quantiles from the average: the centre, plus the spread times a quantile of left-out errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aqr._engine.survival import Censoring
from aqr._methods.aqfs.selectors.average.posterior.background import Distances, Geometry
from aqr._methods.aqfs.selectors.average.posterior.centre import Part
from aqr._methods.aqfs.selectors.average.posterior.pool import Expansion
from aqr._methods.aqfs.selectors.average.posterior.scales import Scale
from aqr._methods.aqfs.selectors.average.posterior.spread import Spread
from aqr._storage import stored
from aqr._support.arrays import Bools, Floats

_CELLS_AT_ONCE = 4_000_000
_PILE = 0.05  # so many rows at the lowest or highest response show a bound


@stored("averaging law")
@dataclass(frozen=True, eq=False, repr=False)
class ErrorLaw:
    """The quantile function of the standardised errors, and the way back to the response."""

    levels: Floats
    errors: Floats
    scale: Scale
    lowest: float
    highest: float

    @classmethod
    def learn(
        cls, errors: Floats, weights: Floats, events: Bools | None, scale: Scale, y: Floats
    ) -> "ErrorLaw":
        if events is not None:
            return cls(*_kaplan_meier(errors, weights, events), scale, -np.inf, np.inf)
        order = np.argsort(errors)
        # With equal weights the k-th error is at k / (n + 1), where a new one falls below it.
        levels = (np.cumsum(weights[order]) - weights[order] / 2 + 0.5) / (weights.sum() + 1)
        low, high = (
            float(end) if np.sum(y == end) >= max(_PILE * len(y), 3) else beyond
            for end, beyond in ((y.min(), -np.inf), (y.max(), np.inf))
        )
        return cls(levels, errors[order], scale, low, high)

    def error_at(self, tau: float) -> float:
        return float(np.interp(tau, self.levels, self.errors))

    def level_of_zero(self) -> float:
        """Return the tau at which the spread does not move the quantile."""
        return float(np.interp(0, self.errors, self.levels))

    def quantile(self, centres: Floats, spreads: Floats, tau: float) -> Floats:
        values = self.scale.back(centres + spreads * self.error_at(tau))
        return np.clip(values, self.lowest, self.highest)


def _kaplan_meier(errors: Floats, weights: Floats, events: Bools) -> tuple[Floats, Floats]:
    """Return the level midway up each step of the curve, and where the step is."""
    values, surviving, _ = Censoring(errors, events).curves(weights)
    before = np.append(1, surviving[:-1])
    is_step = surviving < before
    is_step[-1] = True
    return (1 - (before + surviving) / 2)[is_step], values[is_step]


class Guides(NamedTuple):
    """What the spread may depend on, besides its terms."""

    sorted_centres: Floats
    error_size: float
    distance: float

    def of(self, terms: Floats, centres: Floats, shares: Floats, isolation: Floats) -> Floats:
        """`centres` has a column for each part. Errors grow where those disagree, and far out."""
        centre, n = centres @ shares, len(self.sorted_centres)
        rank = np.interp(centre, self.sorted_centres, (np.arange(n) + 0.5) / n)
        disagreement = np.square(centres - centre[:, None]) @ shares + 0.1 * self.error_size**2
        logs = np.log([disagreement + 1e-300, isolation + 0.05 * self.distance + 1e-12])
        return np.column_stack([terms, centre, np.square(rank - 0.5), *logs])

    def strengths(self) -> Floats:
        """A centre that hardly varies is no guide: left out, it only mirrors the row's response."""
        variance = self.sorted_centres.var() + 1e-300
        share = variance / (variance + 0.25 * self.error_size**2)
        return np.array([1, share, share, 1, 1])


@stored("averaging predictor")
@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    """The centre and the spread at any rows of a pool's values."""

    geometry: Geometry
    expansion: Expansion
    parts: list[Part]
    shares: Floats
    spread_expansion: Expansion
    spread_coefficients: Floats
    guides: tuple[Floats, float, float]  # the fields of `Guides`
    spread: Spread

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        width = max(values.shape[1], len(self.geometry.landmarks))
        step = max(64, _CELLS_AT_ONCE // width)
        pieces = [
            self.at_distances(values[rows], Distances(self.geometry, values[rows]))
            for rows in (slice(start, start + step) for start in range(0, len(values) or 1, step))
        ]
        centres, spreads = map(np.concatenate, zip(*pieces, strict=True))
        return centres, spreads

    def at_distances(self, values: Floats, distances: Distances) -> tuple[Floats, Floats]:
        columns = self.expansion.columns(values)
        centres = np.column_stack([part.at(distances, columns) for part in self.parts])
        terms = self.spread_expansion.columns(values) @ self.spread_coefficients
        guides = Guides(*self.guides).of(terms, centres, self.shares, distances.isolation())
        return centres @ self.shares, self.spread.at(guides)
