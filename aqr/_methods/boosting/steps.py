"""The iterations of componentwise boosting.

A learner with basis B and penalty P fits the gradient g by beta = (B'WB + lambda P)^-1 B'Wg. The
gradient changes only where a residual changes sign, so the moments B'Wg of all learners are kept
up to date row by row, and an iteration never multiplies by a whole design.

Moments and coefficients live in flat vectors of slots. The P-splines come first, as a table with
a column for each spline, so that their banded systems are solved side by side in SIMD lanes.
"""

from typing import NamedTuple

import numpy as np

from aqr._methods.boosting.learners import SPLINE_SIZE, SPLINE_WIDTH
from aqr._support.arrays import Array, Floats, Ints
from aqr._support.jit import kernel

# Rows of zeros above and below the splines' table spare the band's ends a special case.
MARGIN = SPLINE_WIDTH - 1
TABLE_ROWS = SPLINE_SIZE + 2 * MARGIN
NO_LEARNER = -1

# Rounding must decide neither the sign of a zero residual nor a tie between learners.
_TIE = 1e-9


class Layout(NamedTuple):
    """The bases of all learners, shared by the folds."""

    splines: Ints  # the learners that are P-splines
    others: Ints
    first_slot: Ints  # by learner: its coefficients are `size` slots, `stride` apart
    size: Ints
    stride: Ints
    first_entry: Ints  # by learner, and one more: its rows of `slots` and `entries`
    slots: Array  # (entries in a row, n), unsigned
    entries: Floats
    slots_by_row: Array  # the same two, transposed
    entries_by_row: Floats


class Smoothers(NamedTuple):
    """Every learner's map from moments to coefficients, under one set of weights."""

    lambdas: Floats  # by spline
    bands: Floats  # (4, TABLE_ROWS, splines): 1 / D, then the subdiagonals of L, in L D L'
    inverses: Floats  # for each slot of the other learners, `width` entries of its row of the map
    gains: Floats  # by slot: the squared error falls by the sum of gain * moment * beta


class State(NamedTuple):
    """What the iterations change."""

    residuals: Floats
    gradient: Floats  # times the weights, as last added to the moments
    moments: Floats
    coefficients: Floats


@kernel
def iterate(
    layout: Layout,
    smoothers: Smoothers,
    state: State,
    weights: Floats,
    risk_weights: Floats,
    tau: float,
    step: float,
    chosen: Ints,
    risk: Floats,
) -> None:
    """Take a step for each element of `chosen`, and record the risk after it.

    Where `chosen` holds `NO_LEARNER`, the best learner is taken and written there.
    """
    residuals, coefficients = state.residuals, state.coefficients
    betas = np.zeros(len(coefficients))
    scores = np.zeros(len(layout.size))
    spline_scores = np.zeros(len(layout.splines))
    for iteration in range(len(chosen)):
        _update_moments(layout.slots_by_row, layout.entries_by_row, state, weights, tau)
        _fit_splines(smoothers.bands, smoothers.lambdas, state.moments, betas, spline_scores)
        for spline in range(len(spline_scores)):
            scores[layout.splines[spline]] = spline_scores[spline]
        if len(layout.others):
            _fit_others(layout, smoothers.inverses, smoothers.gains, state.moments, betas, scores)

        best = chosen[iteration]
        if best == NO_LEARNER and step > 0:
            to_beat = _TIE**2
            for learner in range(len(scores)):
                if scores[learner] > to_beat:
                    best, to_beat = learner, scores[learner] * (1 + _TIE)
            chosen[iteration] = best
        if best != NO_LEARNER:
            for column in range(layout.size[best]):
                slot = layout.first_slot[best] + column * layout.stride[best]
                coefficients[slot] += step * betas[slot]
            for entry in range(layout.first_entry[best], layout.first_entry[best + 1]):
                slots, entries = layout.slots[entry], layout.entries[entry]
                for row in range(len(residuals)):
                    residuals[row] -= step * entries[row] * betas[slots[row]]

        total = 0.0
        for row in range(len(residuals)):
            total += risk_weights[row] * residuals[row] * (tau - (residuals[row] < 0))
        risk[iteration] = total


@kernel
def _update_moments(
    slots: Array, entries: Floats, state: State, weights: Floats, tau: float
) -> None:
    residuals, gradient, moments = state.residuals, state.gradient, state.moments
    for row in range(len(residuals)):
        slope = weights[row] * (tau - (residuals[row] < -_TIE))
        if slope != gradient[row]:
            change = slope - gradient[row]
            gradient[row] = slope
            for entry in range(slots.shape[1]):
                moments[slots[row, entry]] += change * entries[row, entry]


@kernel
def _fit_splines(
    bands: Floats, lambdas: Floats, moments: Floats, betas: Floats, scores: Floats
) -> None:
    """Solve each banded system. The squared error falls by beta'B'Wg + lambda beta'P beta."""
    count = len(scores)
    b = moments[: TABLE_ROWS * count].reshape(TABLE_ROWS, count)
    x = betas[: TABLE_ROWS * count].reshape(TABLE_ROWS, count)
    for k in range(MARGIN, MARGIN + SPLINE_SIZE):
        for j in range(count):
            x[k, j] = (
                b[k, j]
                - bands[1, k - 1, j] * x[k - 1, j]
                - bands[2, k - 2, j] * x[k - 2, j]
                - bands[3, k - 3, j] * x[k - 3, j]
            )
    for j in range(count):
        scores[j] = 0.0
    for k in range(MARGIN + SPLINE_SIZE - 1, MARGIN - 1, -1):
        penalised = 1.0 if k + 2 < MARGIN + SPLINE_SIZE else 0.0
        for j in range(count):
            beta = (
                bands[0, k, j] * x[k, j]
                - bands[1, k, j] * x[k + 1, j]
                - bands[2, k, j] * x[k + 2, j]
                - bands[3, k, j] * x[k + 3, j]
            )
            bend = beta - 2 * x[k + 1, j] + x[k + 2, j]
            scores[j] += beta * b[k, j] + penalised * lambdas[j] * bend * bend
            x[k, j] = beta


@kernel
def _fit_others(
    layout: Layout, inverses: Floats, gains: Floats, moments: Floats, betas: Floats, scores: Floats
) -> None:
    position = 0
    for learner in layout.others:
        first = layout.first_slot[learner]
        width = layout.first_entry[learner + 1] - layout.first_entry[learner]
        score = 0.0
        for slot in range(first, first + layout.size[learner]):
            start = slot if width == 1 else first  # a factor's map is diagonal
            beta = 0.0
            for shift in range(width):
                beta += inverses[position + shift] * moments[start + shift]
            position += width
            betas[slot] = beta
            score += gains[slot] * moments[slot] * beta
        scores[learner] = score
