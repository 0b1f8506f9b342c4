"""A quantile fit with roughness penalties, whose strengths are estimated.

It minimises sum_i w_i l(r_i / s_i) / phi + sum_j lambda_j b'S_j b / 2, for residuals r and local
spreads s. The loss l(u) = tau u + h log(1 + exp(-u / h)) is the check loss with its corner rounded,
and phi = E l'^2 / E l'' makes it count as a log-likelihood would. Each lambda_j climbs the marginal
likelihood by the Fellner-Schall update. The S_j are diagonal: each is a row of `penalties`.
"""

from typing import NamedTuple

import numpy as np

from aqr._engine.loss import robust_scale, weighted_quantile
from aqr._support.arrays import Floats

_MOST_ROUNDS = 60
_SETTLED = 1e-3  # a round's squared change of the fit, in units of one parameter's noise
_ROUNDING = 0.8  # h, in median distances of the residuals from their median
_FIRST_STRENGTH, _STRENGTHS = 1e-4, (1e-9, 1e5)  # relative to the weight of the data
_RIDGE = 1e-9
_SPREAD_RATIO = 10  # how far a local spread may lie from the typical one


class Pilot(NamedTuple):
    fitted: Floats
    coefficients: Floats
    noise: float  # the variance that one free parameter adds to the fit, summed over the rows


def fit_pilot(matrix: Floats, y: Floats, tau: float, weights: Floats, penalties: Floats) -> Pilot:
    """Fit columns of about unit size, of which the first is constant. The weights average 1."""
    even = np.ones(len(y))
    sizes = np.abs(y - _fit(matrix, y, tau, weights, penalties, even).fitted)
    # The spread is fitted with every column penalised, so that an even one is found to be so.
    rest = ~penalties.any(axis=0) & (np.arange(matrix.shape[1]) > 0)
    shrunk = np.vstack([penalties, rest]) if rest.any() else penalties
    logs = _fit(
        matrix, np.log(sizes / robust_scale(sizes) + 0.1), 0.5, weights, shrunk, even
    ).fitted
    spread = np.clip(np.exp(logs - np.median(logs)), 1 / _SPREAD_RATIO, _SPREAD_RATIO)
    fitted, coefficients, noise = _fit(matrix, y, tau, weights, penalties, spread)
    # Rounding the loss moves the fit off the quantile, in proportion to the spread.
    fitted = fitted + spread * weighted_quantile((y - fitted) / spread, weights, tau)
    return Pilot(fitted, coefficients, noise * float(np.mean(spread**2)))


def _fit(
    matrix: Floats, y: Floats, tau: float, weights: Floats, penalties: Floats, spread: Floats
) -> Pilot:
    from scipy.special import expit

    n, start = len(y), weighted_quantile(y, weights, tau)
    scale = robust_scale(y - np.median(y))
    rows, residuals = matrix / spread[:, None], (y - start) / scale / spread
    units = n / np.array([row[row > 0].min() for row in penalties], np.float64)
    strengths, coefficients = _FIRST_STRENGTH * units, np.zeros(matrix.shape[1])
    for _ in range(_MOST_ROUNDS):
        h = _ROUNDING * max(robust_scale(residuals - np.median(residuals)), 1e-4)
        below = expit(-residuals / h)
        slopes, curvatures = tau - below, below * (1 - below) / h
        variance = max(weights**2 @ slopes**2 / n, 0.1 * tau * (1 - tau))
        density = max(weights @ curvatures / n, 1e-3)
        counts = weights * density / variance  # w / phi
        penalty = strengths @ penalties

        # A Newton step. Rows far from the fit have no curvature, so each gets some of the average.
        information = (rows.T * (counts * (0.9 * curvatures + 0.1 * density))) @ rows
        inverse = np.linalg.inv(information + np.diag(penalty + _RIDGE * information[0, 0]))
        step = inverse @ (rows.T @ (counts * slopes) - penalty * coefficients)
        change, least = rows @ step, np.inf
        for share in 0.5 ** np.arange(12):
            u, b = residuals - share * change, coefficients + share * step
            cost = counts @ (tau * u + h * np.logaddexp(0, -u / h)) + penalty @ b**2 / 2
            if cost >= least:
                break
            least, best = cost, (u, b)
        residuals, coefficients = best

        freedom = np.einsum("ij,ji->i", inverse, information)
        shares = strengths[:, None] * penalties
        spent = shares / np.maximum(penalty, 1e-300) @ freedom
        ratios = np.maximum(spent, 1e-12) / np.maximum(shares @ coefficients**2, 1e-12)
        strengths = np.clip(strengths * np.clip(ratios, 0.2, 5), *np.outer(_STRENGTHS, units))
        if step @ information @ step < _SETTLED and spent @ np.abs(np.log(ratios)) < 0.05:
            break
    coefficients = scale * coefficients
    return Pilot(start + matrix @ coefficients, coefficients, scale**2 * variance / density**2)
