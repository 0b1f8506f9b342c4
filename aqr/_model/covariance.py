"""The covariance of quantile regression coefficients, for a design Z of full rank.

The sandwich is tau (1 - tau) (Z'FZ)^-1 Z'Z (Z'FZ)^-1, where F holds each row's error density at the
quantile. Weights multiply the rows of Z and y.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from aqr._engine.censored_fit import redistribute
from aqr._engine.loss import robust_scale
from aqr._engine.simplex.solver import ZERO_RESIDUAL, fit_quantile
from aqr._engine.survival import Censoring
from aqr._support.arrays import Floats
from aqr._support.splits import Splitter

BOOTSTRAP_DRAWS = 200

_DISCOUNT = 0.7  # of the density at the rows that the fit was made to pass through
_NORMAL = NormalDist()


def bandwidth(n_rows: int, tau: float) -> float:
    """Return Hall and Sheather's bandwidth, halved until tau plus or minus it lies in (0, 1)."""
    z = _NORMAL.inv_cdf(tau)
    width = (1.5 * _NORMAL.inv_cdf(0.975) ** 2 * _NORMAL.pdf(z) ** 2 / (2 * z**2 + 1) / n_rows) ** (
        1 / 3
    )
    while width >= min(tau, 1 - tau):
        width /= 2
    return width


def local_densities(design: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """Estimate each density from the gap between the fits just above and below tau ("nid")."""
    width = bandwidth(len(y), tau)
    below, above = (
        fit_quantile(design, y, t, weights).residuals for t in (tau - width, tau + width)
    )
    gap = below - above
    is_open = gap > 10 * ZERO_RESIDUAL * robust_scale(y - np.median(y))
    return np.where(is_open, 2 * width / np.where(is_open, gap * weights, 1), 0)


def kernel_densities(residuals: Floats, tau: float, weights: Floats) -> Floats:
    """Estimate each density by a normal kernel on the residuals ("ker")."""
    residuals = residuals * weights
    return _kernel(residuals, _window(residuals, len(residuals), tau))


def narrow_densities(residuals: Floats, tau: float, weights: Floats, n_params: int) -> Floats:
    """Estimate each density by a kernel that is not flattered by the fit.

    The fit passes through `n_params` rows, which would count as a peak of density. And in a tail,
    the window of "ker" reaches into the bulk of the rows.
    """
    residuals, on_fit = residuals * weights, residuals == 0
    others = residuals[~on_fit] if on_fit.sum() == n_params < len(residuals) - 1 else residuals
    densities = _kernel(residuals, _window(others, len(residuals), tau) / 2)
    return densities * (1 - on_fit * _DISCOUNT * n_params / max(on_fit.sum(), n_params))


def tail_widening(n_rows: int, n_params: int, tau: float) -> float:
    """Return the factor for standard errors when fewer rows lie beyond the fit than on it.

    The fit is then drawn towards the centre, a bias that the sandwich does not see.
    """
    return float(np.clip(n_params / (n_rows * min(tau, 1 - tau)), 1, 2)) ** 0.5


def _window(residuals: Floats, n_rows: int, tau: float) -> float:
    width = bandwidth(n_rows, tau)
    lower, upper = np.quantile(residuals, [0.25, 0.75])
    deviation = float(residuals.std(ddof=1))
    spread = min(deviation, (upper - lower) / 1.34) or deviation  # ties can close the quartiles
    return (_NORMAL.inv_cdf(tau + width) - _NORMAL.inv_cdf(tau - width)) * spread


def _kernel(residuals: Floats, window: float) -> Floats:
    heights = np.exp(-0.5 * np.minimum(np.abs(residuals) / window, 30) ** 2)
    return heights / window / np.sqrt(2 * np.pi)


def influence(design: Floats, densities: Floats, weights: Floats) -> Floats | None:
    """Return Z (Z'FZ)^-1: each row moves the coefficients by its row of this, times its score.

    Return None if too few rows have a density to determine it.
    """
    rows = design * weights[:, None]
    values, vectors = np.linalg.eigh((rows.T * densities) @ rows)
    if values[0] <= 1e-12 * values[-1]:
        return None
    return rows @ (vectors / values) @ vectors.T


def sandwich(influences: Sequence[Floats], tau: float) -> Floats:
    """Return the covariance, averaged over one or more estimates of the influence."""
    return across_levels([influences], [tau])


def across_levels(influences: Sequence[Sequence[Floats]], taus: Sequence[float]) -> Floats:
    """Return the joint covariance of the coefficients at several levels, one after the other."""
    levels = np.repeat(taus, influences[0][0].shape[1])
    of_scores = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    return of_scores * mean_products(influences)


def mean_products(parts: Sequence[Sequence[Floats]]) -> Floats:
    """Set the levels' matrices side by side, and return A'A, averaged over the estimates."""
    # A level with one estimate, beside levels with two, uses it twice.
    count = max(map(len, parts))
    stacks = [np.hstack([each[k % len(each)] for each in parts]) for k in range(count)]
    return np.sum([stack.T @ stack for stack in stacks], axis=0) / count


def bootstrap(
    design: Floats, y: Floats, tau: float, weights: Floats, splitter: Splitter,
    censoring: Censoring | None = None,
) -> Floats:  # fmt: skip
    """Refit with random weights, and return A, a row for each refit, whose A'A is the covariance.

    `design` is orthonormal. With censoring, each refit redistributes the censored rows afresh.
    """

    def residuals(drawn: Floats) -> Floats:
        if censoring:
            return redistribute(design[:, 1:], censoring, tau, drawn).residuals
        return fit_quantile(design, y, tau, drawn).residuals

    draws = np.array(
        [
            design.T @ residuals(weights * splitter.bootstrap_weights())
            for _ in range(BOOTSTRAP_DRAWS)
        ]
    )
    return (draws - draws.mean(axis=0)) / (BOOTSTRAP_DRAWS - 1) ** 0.5
