"""Rank scores for rows on the fit, when there are more of them than parameters.

Many dual solutions are then optimal. The one that minimises sum_i psi_i^2 / w_i is unique, so it
depends neither on the order of the rows nor on the way the simplex went. It has the form
psi_i = w_i clip(z_i'm, tau - 1, tau), and Newton's method finds the multipliers m.
"""

import numpy as np

from aqr._support.arrays import Bools, Floats

_NEWTON_STEPS = 200


def share_among_tied_rows(
    design: Floats, psi: Floats, on_fit: Bools, weights: Floats, tau: float
) -> Floats:
    """Return the least-norm solution that equals the dual solution `psi` off the fit."""
    root = np.sqrt(weights[on_fit])
    rows = np.linalg.qr(design[on_fit] * root[:, None])[0]
    lower, upper = (tau - 1) * root, tau * root
    target = rows.T @ np.clip(psi[on_fit] / root, lower, upper)
    unclipped = rows @ target
    ridge = np.eye(len(target))
    for _ in range(_NEWTON_STEPS):
        values = np.clip(unclipped, lower, upper)
        shortfall = target - rows.T @ values
        size = float(np.linalg.norm(shortfall))
        if size < 1e-12 * np.sqrt(len(root)):
            break
        inside = rows[values == unclipped]
        step = np.linalg.solve(inside.T @ inside + min(1e-6, max(size, 1e-10)) * ridge, shortfall)
        change = rows @ step
        unclipped += change * _best_length(unclipped, change, lower, upper, step @ shortfall)
    shared = psi.copy()
    shared[on_fit] = root * np.clip(unclipped, lower, upper)
    return shared


def _best_length(
    start: Floats, change: Floats, lower: Floats, upper: Floats, descent: float
) -> float:
    """Return the least t at which change'(clip(start + t change) - clip(start)) is `descent`."""
    moving = np.abs(change) > 1e-12 * np.abs(change).max()
    start, change = start[moving], change[moving]
    bounds = (np.stack([lower[moving], upper[moving]]) - start) / change
    kinks = np.maximum(np.sort(bounds, axis=0), 0).ravel()  # each row enters the box, then leaves
    order = np.argsort(kinks)
    kinks = kinks[order]
    slopes = np.maximum(np.cumsum(np.concatenate([change**2, -(change**2)])[order])[:-1], 0)
    reached = np.concatenate([[0.0], np.cumsum(slopes * np.diff(kinks))])
    descent = min(descent * (1 - 1e-9), reached[-1])
    piece = max(int(np.searchsorted(reached, descent)) - 1, 0)
    return float(kinks[piece] + (descent - reached[piece]) / max(slopes[piece], 1e-300))
