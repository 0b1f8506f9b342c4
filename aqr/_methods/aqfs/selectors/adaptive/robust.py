"""Robust fits of the location and of the spread, each with a working response.

A working response is the fit plus the bounded score of each residual, divided by the score's mean
slope. Least-squares tests on it are the robust fit's own, and no row can weigh much in them.
"""

from typing import NamedTuple

import numpy as np

from aqr._engine.loss import robust_scale
from aqr._engine.simplex.solver import fit_quantile
from aqr._methods.aqfs.selectors.adaptive.squares import orthonormal_span
from aqr._support.arrays import Floats

_ITERATIONS = 12
_OVERSTEP = 1.5  # Huber's iteration converges for any step below 2
_DOUBT = 2.0  # standard errors by which a window's estimated deviation is raised
# The quantiles of the residuals between which a score may be left unclipped.
_WINDOWS = np.array(
    [
        *[(0.025, 0.975), (0.125, 0.875), (0.25, 0.75), (0.35, 0.65)],
        *[(0.025, 0.75), (0.025, 0.5), (0.025, 0.3), (0.25, 0.975), (0.5, 0.975), (0.7, 0.975)],
    ]
)
_HALF_SCORE = 2.5  # the size of residual, in medians, that gets half the spread's greatest score
_SPREAD_RANGE = 5.0  # how far from its median, as a ratio, the spread is believed
_OWN_LEVERAGE = 0.9  # the residual of a row that is fitted by itself says nothing of the spread


class Working(NamedTuple):
    response: Floats
    weights: Floats
    scores: Floats  # on one scale for all rows

    def n_effective(self, user_weights: Floats, critical: float) -> float:
        """Return the n that gives a statistic of `critical` nats about its right tail.

        Uneven weights widen its law by Kish's factor. Scores with a greater kurtosis than the
        normal's lengthen its tail, by the first term of Cramer's series.
        """
        n, squares = len(self.scores), np.square(self.scores)
        weighted = user_weights * squares
        if not weighted.any():
            return n
        n_kish = min(n, user_weights.sum() * weighted.sum() / (user_weights @ weighted))
        kurtosis = user_weights.sum() * (weighted @ squares) / weighted.sum() ** 2
        return float(n_kish / (1 + max(kurtosis - 3, 0) * critical / (2 * n)))


def fit_location(
    design: Floats, y: Floats, weights: Floats, spread: Floats
) -> tuple[Working, Floats, Floats]:
    """Fit Huber's regression, clipped where that suits the errors, so unevenly if they are skewed.

    Return the working response, the residuals and the leverages. The fit is centred at the median.
    """
    residuals = fit_quantile(design[1:].T, y, 0.5, weights / spread).residuals / spread
    lower, upper = _best_window(residuals)
    centre = np.average(np.clip(residuals, lower, upper), weights=weights)
    root = np.sqrt(weights)
    span = orthonormal_span(design, root / spread)
    for _ in range(_ITERATIONS):
        scores = np.clip(residuals, lower, upper) - centre
        residuals = residuals - _OVERSTEP * (span @ (root * scores)) @ span / root
    scores = np.clip(residuals, lower, upper) - centre
    slope = max(np.average((lower <= residuals) & (residuals <= upper), weights=weights), 0.2)
    response = y + (scores / slope - residuals) * spread
    leverages = np.einsum("ki,ki->i", span, span)
    return Working(response, weights / np.square(spread), scores), residuals * spread, leverages


def _best_window(residuals: Floats) -> Floats:
    """Return the clipping points that most surely give the fit a low variance."""
    values = np.sort(residuals[residuals != 0])  # the fit's own zeros would look like a peak
    if not len(values):
        return np.zeros(2)
    ends = np.quantile(values, _WINDOWS)
    shares = _WINDOWS[:, 1] - _WINDOWS[:, 0]
    deviations = np.clip(values, ends[:, :1], ends[:, 1:]).std(axis=1) / shares
    doubt = np.exp(_DOUBT * np.sqrt((1 - shares) / (shares * len(values))))
    # A window within one run of ties would clip every residual to the same score.
    is_open = ends[:, 1] - ends[:, 0] > 1e-6 * np.abs(ends).max(axis=1)
    if not is_open.any():
        return np.array([min(ends.min(), 0), max(ends.max(), 0)])
    return np.asarray(ends[np.where(is_open, deviations * doubt, np.inf).argmin()])


def fit_spread(
    design: Floats, residuals: Floats, leverages: Floats, weights: Floats
) -> tuple[Working, Floats]:
    """Fit the log of the spread by the score of Student's t. Return the working response and it."""
    sizes = np.abs(residuals) / np.sqrt(1 - np.minimum(leverages, _OWN_LEVERAGE))
    weights = np.where(leverages < _OWN_LEVERAGE, weights, 1e-6 * weights)
    root = np.sqrt(weights)
    span = orthonormal_span(design, root)
    log_spread = np.zeros(len(sizes))
    for _ in range(_ITERATIONS):
        scaled = sizes * np.exp(-log_spread)
        squares = np.square(scaled / (_HALF_SCORE * robust_scale(scaled)))
        scores = squares / (1 + squares)
        slope = max(float(weights @ (2 * scores * (1 - scores)) / weights.sum()), 0.1)
        scores -= weights @ scores / weights.sum()
        response = log_spread + scores / slope
        if len(span) == 1:
            break
        # Rows whose residuals are all zero would drive their spread down without end.
        log_spread = np.clip((span @ (root * response)) @ span / root, -30, 30)
    bound = np.log(_SPREAD_RANGE)
    spread = np.exp(np.clip(log_spread - np.median(log_spread), -bound, bound))
    return Working(response, weights, scores), spread
