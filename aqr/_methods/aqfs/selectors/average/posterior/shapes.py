"""The columns that a numeric variable gets. All are bounded, so that no new row can explode."""

from dataclasses import dataclass, fields

import numpy as np

from aqr._storage import stored
from aqr._support.arrays import Floats, Ints

_CELLS_AT_ONCE = 60_000  # so that the temporaries stay in the cache
REACH = 0.5  # how far a line goes on beyond the training range, in ranges


@stored("averaging shapes")
@dataclass(frozen=True, eq=False, repr=False)
class Shapes:
    """For each variable: a line, a bowl and an S, orthonormal on the training rows."""

    low: Floats
    high: Floats
    median: Floats
    scale: Floats  # robust
    means: Floats  # (4, variables): of the raw line, bowl and S, and of the squashed variable
    factors: Floats  # (7, variables): the lower triangle that whitens the three; 1 / sd of the last

    @classmethod
    def learn(cls, values: Floats) -> "Shapes":
        step = max(1, _CELLS_AT_ONCE // len(values))
        starts = range(0, max(values.shape[1], 1), step)
        parts = [_learn(values[:, start : start + step]) for start in starts]
        return cls(*(np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)))

    def take(self, places: Ints | slice) -> "Shapes":
        return Shapes(*(getattr(self, field.name)[..., places] for field in fields(self)))

    def _robust(self, values: Floats) -> Floats:
        margin = REACH * (self.high - self.low)
        scaled = np.maximum(values, self.low - margin)
        np.minimum(scaled, self.high + margin, out=scaled)
        scaled -= self.median
        scaled /= self.scale
        return scaled

    def lines(self, values: Floats) -> Floats:
        """Return the variables, standardised."""
        scaled = self._robust(values)
        scaled -= self.means[0]
        scaled *= self.factors[0]
        return scaled

    def squashed(self, values: Floats) -> Floats:
        """Return the variables with their tails drawn in, standardised."""
        return (_squash(self._robust(values)) - self.means[3]) * self.factors[6]

    def columns(self, values: Floats) -> Floats:
        """Return an array of shape (rows, 3, variables)."""
        columns = np.empty((len(values), 3, values.shape[1]))
        step = max(1, _CELLS_AT_ONCE // max(values.shape[1], 1))
        f = self.factors
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            line, bowl, twist = map(np.subtract, _raw(self._robust(values[rows])), self.means)
            columns[rows, 0] = f[0] * line
            columns[rows, 1] = f[1] * line + f[2] * bowl
            columns[rows, 2] = f[3] * line + f[4] * bowl + f[5] * twist
        return columns


def _squash(z: Floats, knee: float = 3.0) -> Floats:
    return z / np.sqrt(knee + z * z)


def _raw(z: Floats) -> list[Floats]:
    """Over the bulk of the data, the bowl is nearly a parabola."""
    squares = z * z
    return [z, squares / (12 + squares), _squash(z, 1.5)]


def _learn(values: Floats) -> tuple[Floats, ...]:
    n, ordered = len(values), np.array(values.T, order="C")
    ordered.sort(axis=1)
    low, high, median = ordered[:, 0].copy(), ordered[:, -1].copy(), ordered[:, n // 2].copy()
    span = np.where(high > low, high - low, 1.0)
    deviation = span * ((ordered - median[:, None]) / span[:, None]).std(axis=1)
    scale = np.maximum((ordered[:, 3 * n // 4] - ordered[:, n // 4]) / 1.349, deviation / 2)
    scale = np.where(scale > 0, scale, 1.0)
    z = (ordered - median[:, None]) / scale[:, None]
    raw = np.array([*_raw(z), _squash(z)])
    means = raw.mean(axis=2)
    raw -= means[:, :, None]

    def product(a: int, b: int) -> Floats:
        return np.einsum("ji,ji->j", raw[a], raw[b]) / n

    def inverse_root(variance: Floats, least: float) -> Floats:
        # A variable with two or three values has no further shape, and gets a column of zeros.
        return np.where(variance > least, np.maximum(variance, least) ** -0.5, 0.0)

    f00 = inverse_root(product(0, 0), 1e-20)
    l10, l20 = product(1, 0) * f00, product(2, 0) * f00
    f11 = inverse_root(product(1, 1) - l10**2, 1e-6)
    l21 = (product(2, 1) - l20 * l10) * f11
    f22 = inverse_root(product(2, 2) - l20**2 - l21**2, 1e-6)
    f10 = -l10 * f00 * f11
    f20, f21 = -(l20 * f00 + l21 * f10) * f22, -l21 * f11 * f22
    factors = np.array([f00, f10, f11, f20, f21, f22, inverse_root(product(3, 3), 1e-20)])
    return low, high, median, scale, means, factors
