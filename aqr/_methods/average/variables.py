"""The variables that are averaged over, and the columns that each of them gets.

Throughout the method, rows are an array's last axis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from aqr._methods.average import priors
from aqr._storage import stored
from aqr._support.arrays import Array, Bools, Floats, Ints

WIDTH = 3  # columns of a term
REACH = 0.5  # how far a line goes on beyond the training range, in ranges
_CELLS_AT_ONCE = 100_000  # so that the temporaries stay in the cache


def in_runs(count: int, size: int, cells: int = _CELLS_AT_ONCE) -> list[slice]:
    """Cut so many items of this size into runs of about so many cells."""
    step = max(1, cells // max(size, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def squashed(z: Array) -> Array:
    """Return a standardised variable with its tails drawn in: an S between -1 and 1."""
    return z / np.sqrt(1.5 + z * z)


def row_products(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def orthogonal(columns: Array, n_rows: int, variances: Floats) -> Array:
    """Make (k, ..., rows) columns centred and orthogonal on their first rows, in place.

    They get these variances, but a column that adds nothing to those before it becomes zero.
    """
    training = columns[..., :n_rows]
    least = 1e-6 * row_products(training, training) + 1e-20
    columns -= np.einsum("...i->...", training)[..., None] / n_rows
    for a, own in enumerate(training):
        left = row_products(own, own)
        left = np.where(left > least[a], left, np.inf)
        for b in range(a + 1, len(columns)):
            columns[b] -= (row_products(training[b], own) / left)[..., None] * columns[a]
        columns[a] *= np.sqrt(float(variances[a]) * n_rows / left)[..., None]
    return columns


def _curve_basis(z: Array, n_rows: int, variances: Floats, out: Array) -> Array:
    """Fill (3, ..., rows) `out` with a line, a bowl and an S of some standardised values."""
    line, bowl, wave = out
    line[:] = z
    wave[:] = squashed(line)
    np.square(line, out=bowl)
    bowl /= 12 + bowl
    return orthogonal(out, n_rows, variances)


def _rank_basis(ranks: Array, n_rows: int, variances: Floats, out: Array) -> Array:
    """Fill it with a line that leans towards a step, a bowl, and zeros."""
    line, bowl, _ = out
    bowl[:], out[2] = ranks, 0
    np.sin(bowl / 10, out=line)
    bowl *= bowl
    orthogonal(out[:2], n_rows, variances)
    return out


@stored("standardiser")
@dataclass(frozen=True, eq=False, repr=False)
class Standardiser:
    """Each column's median and robust deviation, and the bounds that new values are held within."""

    medians: Floats
    scales: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def learn(cls, columns: Array, is_level: bool = False) -> "Standardiser":
        """Learn from (columns, rows) values. The levels of a factor keep one unit."""
        ordered, n = np.sort(np.asarray(columns, np.float64)), columns.shape[1]
        low, high, medians = ordered[:, 0], ordered[:, -1], ordered[:, n // 2].copy()
        spans = np.where(high > low, high - low, 1.0)
        deviations = spans * ((ordered - medians[:, None]) / spans[:, None]).std(axis=1)
        scales = np.maximum((ordered[:, 3 * n // 4] - ordered[:, n // 4]) / 1.349, deviations / 2)
        scales = np.where((scales > 0) & (not is_level), scales, 1.0)
        return cls(medians, scales, low - REACH * (high - low), high + REACH * (high - low))

    @classmethod
    def joined(cls, parts: Sequence["Standardiser"]) -> "Standardiser":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def raw(self, standardised: Array, place: int) -> Floats:
        """Return one column's values again, to the digits that single precision has kept."""
        values = standardised.astype(np.float64) * self.scales[place] + self.medians[place]
        return np.round(values, 6 - int(np.ceil(np.log10(np.ptp(values) or 1.0))))

    def __call__(self, columns: Array, places: Ints | slice = slice(None)) -> Array:
        held = np.clip(columns, self.lowest[places, None], self.highest[places, None])
        return ((held - self.medians[places, None]) / self.scales[places, None]).astype(np.float32)


@stored("averaged variables")
@dataclass(frozen=True, eq=False, repr=False)
class Variables:
    """A number is one row of `values`. A factor has one for each level, and a block its own.

    A variable's columns are cut into blocks of three, its terms. Term ``j + count * b`` is block b
    of variable j. A number's first block is a line, a bowl and an S, and the rest are finer waves.
    """

    values: Array  # standardised, in single precision
    starts: Ints  # variable j is values[starts[j]:starts[j + 1]]
    is_curved: Bools  # whether it is a number that may bend
    is_kept: Bools
    background: Ints  # the rows of `values` that were not chosen by looking at the response
    n_candidates: int  # that the search pays for
    _bases: dict[int, Callable[[Floats], Floats]] = field(default_factory=dict, init=False)

    @property
    def count(self) -> int:
        return len(self.is_curved)

    @property
    def n_rows(self) -> int:
        return self.values.shape[1]

    @cached_property
    def is_number(self) -> Bools:
        return np.diff(self.starts) == 1

    @cached_property
    def kept(self) -> list[int]:
        return np.flatnonzero(self.is_kept).tolist()

    @cached_property
    def n_blocks(self) -> Ints:
        of_curve = int(np.clip(1.5 + self.n_rows ** (1 / 3) / 3, 2, 6))
        return np.where(self.is_curved, of_curve, -(-np.diff(self.starts) // WIDTH))

    def places(self, variable: int) -> slice:
        return slice(self.starts[variable], self.starts[variable + 1])

    def basis(self, variable: int, own: Array | None = None) -> Floats:
        """Return all of a variable's columns, at the training rows or at (k, m) values of its own.

        They are centred and orthogonal on the training rows, and scaled by their prior deviations.
        """
        training = self.values[self.places(variable)].astype(np.float64)
        if variable not in self._bases:
            size = WIDTH * self.n_blocks[variable]
            learn = _learn_curve if self.is_curved[variable] else _learn_contrasts
            self._bases[variable] = learn(training, size)
        return self._bases[variable](training if own is None else own.astype(np.float64))

    @cached_property
    def _ranks(self) -> Array:
        """How many of its column's sixteenths each value is above, less how many it is below."""
        ranks, cuts = np.zeros(self.values.shape, np.int8), np.arange(1, 16) * self.n_rows // 16
        for run in in_runs(*self.values.shape):
            for cut in np.sort(self.values[run])[:, cuts].T[:, :, None]:
                ranks[run] += (self.values[run] > cut).view(np.int8)
                ranks[run] -= (self.values[run] < cut).view(np.int8)
        return ranks

    def columns(
        self, terms: Ints, new: Array | None = None, for_shape: bool = False, dtype: type = float
    ) -> Array:
        """Return some terms' (terms, 3, rows) columns, at the training rows or at new `values`.

        For the errors' shape, a number gets a line and a bowl in its ranks. In memory all the first
        columns come first, where they are quickest to work on.
        """
        n, (blocks, owners) = self.n_rows, np.divmod(terms, self.count)
        columns: Array = np.empty((WIDTH, len(terms), n if new is None else new.shape[1]), dtype)
        source, fill = (self._ranks, _rank_basis) if for_shape else (self.values, _curve_basis)
        # Most terms are a number's first block. These are made as in `basis`, but many at once.
        for run in in_runs(len(terms), n):
            places = self.starts[owners[run]]
            if new is None:
                fill(source[places], n, priors.CURVE, columns[:, run])
            else:
                both = np.hstack([source[places], new[places]])
                room: Array = np.empty((WIDTH, *both.shape), dtype)
                columns[:, run] = fill(both, n, priors.CURVE, room)[..., n:]
        columns, is_number = columns.swapaxes(0, 1), self.is_number[owners]
        columns[~self.is_curved[owners], 1:] = 0
        columns[blocks > 0] = 0
        others = ~is_number | (blocks > 0) & (not for_shape)
        for j in np.unique(owners[others]).tolist():
            own = others & (owners == j)
            basis = self.basis(j, None if new is None else new[self.places(j)])
            columns[own] = basis.reshape(self.n_blocks[j], WIDTH, -1)[blocks[own]]
        return columns

    def fixed(self, new: Array | None = None) -> Floats:
        """Return the columns that are in every model: a constant, and the kept variables'.

        Of a number that may bend, that is its line.
        """
        columns = [np.ones((1, self.n_rows if new is None else new.shape[1]))]
        for j in self.kept:
            basis = self.basis(j, None if new is None else new[self.places(j)])
            columns.append(basis[:1] if self.is_curved[j] else basis)
        return np.vstack(columns)

    def term_log_odds(self, terms: Ints) -> Floats:
        """Return each term's prior log odds, beside those of its variable's being in the model."""
        blocks, owners = np.divmod(terms, self.count)
        of_curve = np.where(blocks > 0, priors.FINER_CURVE, 1.0)
        odds = np.where(self.is_curved[owners], of_curve, 1 / self.n_blocks[owners])
        return np.log(odds * np.where(self.is_kept[owners], priors.KEPT_BENDS, 1.0))


def _learn_curve(training: Floats, size: int) -> Callable[[Floats], Floats]:
    """The finer blocks are cosines, less what the first block holds of them, smoothest first."""
    ordered, n = np.sort(training[0]), training.shape[1]
    knots = np.unique(ordered[np.linspace(0, n - 1, min(n, 40)).astype(np.intp)])
    ranks = (ordered.searchsorted(knots) + ordered.searchsorted(knots, "right")) / (2 * n)
    angles = np.pi * (ranks + (knots - knots[0]) / max(np.ptp(knots), 1e-300)) / 2
    waves = np.arange(1, size + 1, dtype=np.float32)[:, None]

    def raw(own: Floats) -> tuple[Floats, Floats]:
        both = training[0] if own is training else np.append(training[0], own[0])
        first = _curve_basis(both, n, np.ones(WIDTH), np.empty((WIDTH, len(both))))
        first = first[:, len(both) - own.shape[1] :]
        cosines = np.cos(waves * np.interp(own[0], knots, angles).astype(np.float32)) / waves
        return np.vstack([np.ones(own.shape[1]), first]), cosines

    first, cosines = raw(training)
    slopes = cosines @ first.T / n
    left = cosines - slopes @ first
    variances, vectors = np.linalg.eigh(left @ left.T / n)
    variances, vectors = variances[: WIDTH - 1 : -1], vectors[:, : WIDTH - 1 : -1]
    turn = vectors.T / np.sqrt(np.where(variances > 1e-6, 10 * variances, np.inf))[:, None]

    def basis(own: Floats) -> Floats:
        first, cosines = raw(own)
        finer = turn @ (cosines - slopes @ first)
        return np.vstack([np.sqrt(priors.CURVE)[:, None] * first[1:], finer])

    return basis


def _learn_contrasts(training: Floats, size: int) -> Callable[[Floats], Floats]:
    """The principal components, whose variances sum to 1. So a factor's levels are all alike."""
    means = training.mean(axis=1, keepdims=True)
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(training, bias=True)))
    real = np.flatnonzero(variances > 1e-10 * max(variances[-1], 1e-10))[::-1]
    turn = np.zeros((size, len(training)))
    turn[: len(real)] = vectors[:, real].T / np.sqrt(max(variances[real].sum(), 1e-300))
    return lambda own: turn @ (own - means)
