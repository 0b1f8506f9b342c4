"""How each variable's effect changes with tau: step 2 of the model in `priors`.

The errors about a centre are fitted at a grid of levels, one variable at a time. A Newton step on
the check loss estimates the variable's coefficients at each level. Across the levels those have the
covariance of a Brownian bridge over the densities, so their posterior is a mixture of normals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aqr._engine.observations import Observations
from aqr._methods.average import priors
from aqr._methods.average.search.sampler import log_sum
from aqr._methods.average.search.scores import ErrorLaw
from aqr._methods.average.variables import row_products
from aqr._storage import stored
from aqr._support.arrays import Bools, Floats

_GRID = np.arange(-2.5, 2.6, 0.5)  # the levels, as normal quantiles
_FEWEST_BEYOND = 3  # rows, for a level to be fitted
_N_SWEEPS = 4
_LONGEST_STEP = 0.5  # in normal quantiles: a density holds only so far, and a longer step diverges
_SPREAD_RANGE = 4.0  # how far from the typical one, as a ratio, a row's density is believed


class Term(NamedTuple):
    columns: Floats  # (k, rows), centred and orthonormal
    shifts: Floats  # their coefficients in the centre
    is_optional: Bools  # whether each may be zero at every tau


def interpolation(grid: Floats, z: float) -> Floats:
    """Return the weights of the grid's points that give a value at z: linear, also beyond it."""
    below = int(np.clip(grid.searchsorted(z) - 1, 0, len(grid) - 2))
    weights, share = np.zeros(len(grid)), (z - grid[below]) / (grid[below + 1] - grid[below])
    weights[below : below + 2] = 1 - share, share
    return weights


@stored("profile")
@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Estimates of a variable's k coefficients at the levels of a grid, in units of the errors."""

    grid: Floats
    error_quantiles: Floats
    estimates: Floats  # (k, levels)
    covariances: Floats  # (k, levels, levels)
    is_optional: Bools
    unit: float

    def posterior(self, patterns: slice = slice(None)) -> "Mixture":
        """Return the posterior under these patterns of `priors.patterns`."""
        chances, has_shift, shapes = (
            part[patterns] for part in priors.patterns(self.grid, self.error_quantiles)
        )
        shifts = np.maximum(np.square(self.estimates.mean(axis=1)), priors.LEAST_SHIFT)
        sizes = np.append(priors.DEVIATION_SIZES, 0)[
            :, None, None
        ]  # the last is for an unused column
        shifts = (has_shift[:, None] * shifts)[:, :, None, None, None]
        prior = shifts * (sizes > 0) + sizes * shapes[:, None, None]
        total = prior + self.covariances[:, None]
        inverse = np.linalg.inv(total)
        solved = np.einsum("pasmn,an->pasm", inverse, self.estimates)
        squares = np.einsum("pasm,am->pas", solved, self.estimates)
        unused = np.where(self.is_optional, priors.UNUSED, 1e-300)[:, None]
        size_prior = np.where(sizes[:, 0, 0] > 0, (1 - unused) / (len(sizes) - 1), unused)
        logs = np.log(size_prior) - (squares + np.linalg.slogdet(total)[1]) / 2
        of_pattern = np.log(chances) + log_sum(logs, 2).sum(axis=1)
        means = np.einsum("pasmn,pasn->pasm", prior, solved)
        return Mixture(
            of_pattern - log_sum(of_pattern, 0), logs - log_sum(logs, 2)[..., None],
            self.unit * means, self.unit**2 * prior,
            self.unit**2 * (prior - prior @ inverse @ prior),
        )  # fmt: skip


class Mixture(NamedTuple):
    """Normal laws of the coefficients at the levels, by pattern, by column and by prior size."""

    of_pattern: Floats  # log weights
    of_size: Floats  # the same, given the pattern
    means: Floats
    prior_covariances: Floats
    covariances: Floats

    @property
    def _weights(self) -> Floats:
        return np.exp(self.of_pattern[:, None, None] + self.of_size)

    def mean(self) -> Floats:
        return np.einsum("pas,pasm->am", self._weights, self.means)

    def moments(self, at: Floats) -> tuple[Floats, Floats]:
        """Return each column's mean and variance at a level, given as weights of the grid's."""
        mean = self.mean() @ at
        squares = self.covariances @ at @ at + np.square(self.means @ at - mean[:, None])
        return mean, np.maximum(np.einsum("pas,pas->a", self._weights, squares), 0)

    def chance_of_acting(self, at: Floats, only_shifts: float) -> float:
        """Return the chance that some column is not zero at a level.

        A small shift would pass for no effect at all, which step 1 has ruled out. So the shift gets
        no more than the chance that it has there, `only_shifts`.
        """
        before = self.prior_covariances @ at @ at
        is_free = before > 1e-20 * np.abs(self.covariances).max()
        before, after = (np.maximum(v, 1e-100) for v in (before, self.covariances @ at @ at))
        # Savage and Dickey's ratio is the evidence that a pattern passes through zero here.
        ratios = np.where(is_free, np.log(before / after) - np.square(self.means @ at) / after, 0)
        zero = np.log(priors.ZERO_HERE) + log_sum(self.of_size + ratios / 2, 2).sum(axis=1)
        is_free = is_free.any(axis=(1, 2))
        others = np.where(np.arange(len(zero)) == priors.SHIFT, -1e30, self.of_pattern)
        acts = log_sum(np.where(is_free, others, -1e30), 0)
        idle = log_sum(others + np.where(is_free, zero, 0), 0)
        shifts = min(float(np.exp(self.of_pattern[priors.SHIFT])), only_shifts)
        return shifts + (1 - shifts) * float(np.exp(acts - np.logaddexp(acts, idle)))


@stored("error quantiles")
@dataclass(frozen=True, eq=False, repr=False)
class ErrorQuantiles:
    """The errors' quantiles at any row: a curve over the grid, read where held-out errors fell."""

    grid: Floats
    intercepts: Floats
    coefficients: Floats  # (columns of all the terms, levels)
    levels: Floats
    positions: Floats  # of the training rows' errors on their curves: the quantiles at `levels`

    def at(self, columns: Floats, taus: Sequence[float]) -> Floats:
        positions = np.interp(taus, self.levels, self.positions)
        curves = _increasing(self.intercepts[:, None] + self.coefficients.T @ columns)
        return np.array([interpolation(self.grid, z) for z in positions]) @ curves


def _increasing(curves: Floats) -> Floats:
    """Sort each row's quantiles, which undoes any crossing (Chernozhukov and others 2010)."""
    least = 1e-3 * max(float(np.ptp(curves.mean(axis=1))), 1e-12) / len(curves)
    return np.sort(curves, axis=0) + least * (np.arange(len(curves)) - len(curves) // 2)[:, None]


def _slopes(curves: Floats, grid: Floats) -> Floats:
    """Return each row's slopes over the grid, each averaged with its neighbours'."""
    slopes = np.pad(np.gradient(curves, grid, axis=0), [(1, 1), (0, 0)], "edge")
    return (slopes[:-2] + 2 * slopes[1:-1] + slopes[2:]) / 4


def _positions(errors: Floats, curves: Floats, grid: Floats) -> Floats:
    below = np.clip(np.count_nonzero(curves < errors, axis=0) - 1, 0, len(grid) - 2)
    low, high = np.take_along_axis(curves, np.array([below, below + 1]), axis=0)
    return grid[below] + (errors - low) / (high - low) * (grid[1] - grid[0])


def fit_profiles(
    errors: Observations, terms: Sequence[Term], patterns: slice
) -> tuple[list[Profile], ErrorQuantiles]:
    """Fit the quantiles of a centre's held-out errors on these terms, shrunk to these patterns."""
    from scipy.special import ndtr

    weights, e = errors.relative_weights, errors.y
    law = ErrorLaw.of(errors)
    tails = np.minimum(ndtr(-np.abs(_GRID)), 1 - law.chances[-1] * errors.is_censored - ndtr(_GRID))
    scores = np.minimum(tails * len(e) / np.square(weights).mean(), _FEWEST_BEYOND)
    grid = _GRID[scores >= np.sort(scores)[-3]]
    taus = ndtr(grid)[:, None]
    bridge = np.minimum(taus, taus.T) - taus * taus.T

    changes = [np.zeros((len(term.columns), len(grid))) for term in terms]
    offsets, profiles = np.zeros((len(grid), len(e))), list[Profile]()

    def intercepts() -> Floats:
        pairs = zip(offsets, taus[:, 0], strict=True)
        return np.array([errors.with_response(e - own).quantile(tau) for own, tau in pairs])

    for _ in range(_N_SWEEPS if terms else 0):
        levels = intercepts()
        curves = levels[:, None] + offsets
        slopes = _slopes(_increasing(curves), grid)
        typical = slopes.mean(axis=1, keepdims=True)
        unit = float(np.median(typical))
        typical = np.maximum(typical, unit / _SPREAD_RANGE)
        slopes = np.clip(slopes, typical / _SPREAD_RANGE, typical * _SPREAD_RANGE)
        pulls = weights / (slopes / typical).mean(axis=0)  # a row counts less where it varies more
        densities = np.exp(-(grid[:, None] ** 2) / 2) / np.sqrt(2 * np.pi) / slopes
        bandwidths = slopes * len(e) ** (-1 / 3)
        lost = ndtr(_positions(e, _increasing(curves), grid)) if errors.is_censored else 0.0
        # Of a censored row below a quantile, only this share counts as below it (Portnoy 2003).
        counted = np.where(errors.events, 1, np.maximum(taus - lost, 0) / (1 - lost + 1e-12))
        followed = np.ones((len(grid), 1))
        if errors.is_censored:
            psi = taus - counted * (e < curves)
            followed = np.clip(np.square(psi).mean(axis=1)[:, None] / (taus * (1 - taus)), 0.05, 1)
        curvatures, profiles = pulls * densities * followed, []
        for term, change in zip(terms, changes, strict=True):
            psi = pulls * (taus - counted * np.clip(0.5 + (curves - e) / bandwidths, 0, 1))
            steps, covariances, means = _newton(term.columns, psi, curvatures, pulls, errors)
            covariances *= bridge * np.sqrt(followed * followed.T) + _jumps(
                term.columns, pulls, grid
            )
            steps /= np.maximum(np.linalg.norm(steps, axis=0) / typical[:, 0] / _LONGEST_STEP, 1)
            estimates = term.shifts[:, None] + change + steps
            profiles.append(
                Profile(
                    grid,
                    levels / unit,
                    estimates / unit,
                    covariances / unit**2,
                    term.is_optional,
                    unit,
                )
            )
            moved = profiles[-1].posterior(patterns).mean() - term.shifts[:, None] - change
            change += moved
            offsets += (step := moved.T @ term.columns)
            curves += step - (moved.T * means).sum(axis=1, keepdims=True)

    levels = intercepts()
    positions = _positions(e, _increasing(levels[:, None] + offsets), grid)
    law = ErrorLaw.of(errors.with_response(positions))
    # With equal weights the k-th of n is at k / (n + 1), where a new error falls below it.
    shares, is_step = (len(e) * law.levels + 0.5) / (len(e) + 1), law.chances > 0
    coefficients = np.vstack([np.empty((0, len(grid))), *changes])
    return profiles, ErrorQuantiles(
        grid, levels, coefficients, shares[is_step], law.values[is_step]
    )


def _newton(
    columns: Floats, psi: Floats, curvatures: Floats, pulls: Floats, errors: Observations
) -> tuple[Floats, Floats, Floats]:
    """Return the Newton steps, their sandwich but for the bridge, and the columns' means.

    The means are weighted by each level's curvatures, so that its intercept follows the step.
    """
    totals = curvatures.sum(axis=1, keepdims=True)
    means = curvatures @ columns.T / totals
    hessians = np.array([(columns * own) @ columns.T for own in curvatures])
    hessians -= totals[:, :, None] * means[:, :, None] * means[:, None]
    inverses = np.linalg.inv(hessians + 1e-9 * totals[:, :, None] * np.eye(len(columns)))
    steps = np.einsum("mab,mb->am", inverses, psi @ columns.T - means * psi.sum(axis=1)[:, None])
    centred = columns - means.mean(axis=0)[:, None]
    meat = (centred * pulls**2) @ centred.T
    covariances = np.einsum("mac,nac->amn", inverses @ meat, inverses)
    if errors.is_clustered:
        sums = sum(np.square(errors.units.sums((centred * own).T)).sum(axis=0) for own in psi)
        independent = np.square(centred) @ np.square(psi).sum(axis=0)
        covariances *= np.maximum(sums / (independent + 1e-300), 1)[:, None, None]
    return steps, covariances, means


def _jumps(columns: Floats, pulls: Floats, grid: Floats) -> Floats:
    """Return a continuity correction: a score moves in jumps, which matter if few rows carry it."""
    squares = np.square(columns * pulls)
    shares = row_products(squares, squares) / np.square(squares.sum(axis=1))
    return shares[:, None, None] * np.eye(len(grid)) / 2
