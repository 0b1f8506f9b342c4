"""Lays the learners out for boosting, and penalises each to the same degrees of freedom.

A smoother S has trace(2S - S'S) degrees of freedom, which is what it is expected to gain on pure
noise. Making them equal keeps flexible learners from being favoured.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from aqr._methods.boosting.learners import SPLINE_SIZE, SPLINE_WIDTH, Factor, Learner, PSpline
from aqr._methods.boosting.steps import MARGIN, TABLE_ROWS, Layout, Smoothers
from aqr._support.arrays import Array, Bools, Floats, Ints
from aqr._support.jit import kernel

DEGREES_OF_FREEDOM = 4

_LINE_DF = 2  # a P-spline's penalty leaves straight lines alone
_NEGLIGIBLE = 1e-11  # a pivot or eigenvalue this small, relatively, is rounding
_LEAST_CURVATURE = 1e-8  # the eigenvalue below which the rows do not determine a spline's bend
_SPLINES_AT_ONCE = 512
_SECOND_DIFFERENCES = np.diff(np.eye(SPLINE_SIZE), 2, axis=0)


def lay_out(learners: Sequence[Learner], values: Sequence[Array], n_rows: int) -> Layout:
    """Evaluate each learner's basis, and give its coefficients their slots."""
    is_spline = np.array([isinstance(learner, PSpline) for learner in learners], dtype=bool)
    splines, others = np.flatnonzero(is_spline), np.flatnonzero(~is_spline)
    size = np.array([learner.size for learner in learners], dtype=np.intp)
    stride = np.where(is_spline, len(splines), 1).astype(np.intp)
    first_slot = np.empty(len(learners), np.intp)
    first_slot[splines] = MARGIN * len(splines) + np.arange(len(splines))
    first_slot[others] = TABLE_ROWS * len(splines) + np.cumsum(size[others]) - size[others]
    first_entry = np.cumsum([0] + [learner.width for learner in learners], dtype=np.intp)

    slots = np.empty((first_entry[-1], n_rows), np.uint32)
    entries = np.empty(slots.shape)
    slots_by_row, entries_by_row = np.empty(slots.T.shape, np.uint32), np.empty(slots.T.shape)
    for j, (learner, column) in enumerate(zip(learners, values, strict=True)):
        own = slice(first_entry[j], first_entry[j + 1])
        first, entries[own] = learner.rows(column)
        slots[own] = first_slot[j] + stride[j] * (first + np.arange(learner.width)[:, None])
        slots_by_row[:, own], entries_by_row[:, own] = slots[own].T, entries[own].T
    tables = slots, entries, slots_by_row, entries_by_row
    return Layout(splines, others, first_slot, size, stride, first_entry, *tables)


def make_smoothers(learners: Sequence[Learner], layout: Layout, weights: Floats) -> Smoothers:
    """Return the smoothers under `weights`, which sum to 1.

    A learner that is constant on the rows with weight gets the zero map, so it is never chosen.
    """
    count = len(layout.splines)
    lambdas, bands = np.empty(count), np.zeros((SPLINE_WIDTH, TABLE_ROWS, count))
    for start in range(0, count, _SPLINES_AT_ONCE):
        part = slice(start, start + _SPLINES_AT_ONCE)
        lambdas[part], factors = _spline_smoothers(layout, layout.splines[part], weights)
        bands[:, MARGIN:-MARGIN, part] = factors.transpose(1, 2, 0)

    inverses, gains = [np.empty(0)], [np.zeros(TABLE_ROWS * count)]
    for j in layout.others:
        start, stop = layout.first_entry[j : j + 2]
        if isinstance(learners[j], Factor):
            codes = layout.slots[start].astype(np.intp) - layout.first_slot[j]
            inverse, shrinkage = _factor_smoother(np.bincount(codes, weights, layout.size[j]))
        else:
            inverse, shrinkage = _linear_smoother(layout.entries[start:stop], weights)
        inverses.append(inverse.ravel())
        gains.append(2 - shrinkage)
    return Smoothers(lambdas, bands, np.concatenate(inverses), np.concatenate(gains))


def _factor_smoother(level_weights: Array) -> tuple[Floats, Floats]:
    present = level_weights > 0
    n_present = np.count_nonzero(present)
    ridge = np.zeros(1)
    if n_present > DEGREES_OF_FREEDOM:
        _solve_lambdas(level_weights[None], np.array([float(DEGREES_OF_FREEDOM)]), ridge)
    inverse = np.zeros(len(level_weights))
    if n_present > 1:
        inverse[present] = 1 / (level_weights[present] + ridge)
    return inverse, inverse * level_weights


def _linear_smoother(basis: Floats, weights: Floats) -> tuple[Floats, Floats]:
    eigenvalues, vectors = np.linalg.eigh((basis * weights) @ basis.T)
    real = eigenvalues > _NEGLIGIBLE * eigenvalues[-1]
    rank = np.count_nonzero(real)
    # rank * (2 s - s^2) degrees of freedom are left by the factor s.
    shrinkage = 1 - max(0, 1 - DEGREES_OF_FREEDOM / rank) ** 0.5 if rank > 1 else 0.0
    inverse = (vectors[:, real] * (shrinkage / eigenvalues[real])) @ vectors[:, real].T
    return inverse, np.full(len(basis), shrinkage)


def _spline_smoothers(layout: Layout, splines: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Return each spline's lambda, and the banded factors of B'WB + lambda P."""
    grams = np.zeros((len(splines), SPLINE_WIDTH, SPLINE_SIZE))
    _spline_grams(layout, splines, weights, grams)

    eigenvalues, varies = _curvature_eigenvalues(grams)
    eigenvalues[eigenvalues < _LEAST_CURVATURE] = 0.0
    # With few distinct values, stop half a degree of freedom short of interpolating them.
    rank = np.count_nonzero(eigenvalues, axis=1)
    targets = np.minimum(DEGREES_OF_FREEDOM - _LINE_DF, rank - 0.5)
    lambdas = np.ones(len(splines))
    _solve_lambdas(eigenvalues, targets, lambdas)

    factors = grams + lambdas[:, None, None] * _penalty_bands()
    _factorise(factors)
    factors[~varies] = 0.0
    return lambdas, factors


@cache
def _penalty_bands() -> Floats:
    penalty = _SECOND_DIFFERENCES.T @ _SECOND_DIFFERENCES
    return np.array([np.pad(penalty.diagonal(lag), (0, lag)) for lag in range(SPLINE_WIDTH)])


@cache
def _bands_to_rotated() -> Floats:
    """Return the map from G's bands to T'GT, where T is a line's two columns and then T'PT = I."""
    line = np.vander(np.linspace(-1, 1, SPLINE_SIZE), _LINE_DF, increasing=True)
    rotation = np.hstack([line, np.linalg.pinv(_SECOND_DIFFERENCES)])
    result = np.zeros((SPLINE_WIDTH, SPLINE_SIZE, SPLINE_SIZE, SPLINE_SIZE))
    for lag in range(SPLINE_WIDTH):
        outer = rotation[: SPLINE_SIZE - lag, :, None] * rotation[lag:, None, :]
        result[lag, : SPLINE_SIZE - lag] = outer + outer.transpose(0, 2, 1) if lag else outer
    return result.reshape(SPLINE_WIDTH * SPLINE_SIZE, -1)


def _curvature_eigenvalues(grams: Floats) -> tuple[Floats, Bools]:
    """Return the d for which each smoother's eigenvalues are 1, 1 and d / (d + lambda).

    Also say which variables vary: the slope's pivot is the variance, relative to the range.
    """
    rotated = grams.reshape(len(grams), -1) @ _bands_to_rotated()
    rotated = rotated.reshape(-1, SPLINE_SIZE, SPLINE_SIZE)
    for _ in range(_LINE_DF):  # eliminate the unpenalised columns
        pivot, column = rotated[:, :1, :1], rotated[:, 1:, :1]
        scaled = column / np.where(pivot > _NEGLIGIBLE, pivot, np.inf)
        rotated = rotated[:, 1:, 1:] - scaled * column.transpose(0, 2, 1)
    eigenvalues = np.ascontiguousarray(np.linalg.eigvalsh(rotated), dtype=np.float64)
    return eigenvalues, pivot.ravel() > _NEGLIGIBLE


@kernel
def _spline_grams(layout: Layout, splines: Ints, weights: Floats, grams: Floats) -> None:
    """Fill grams[j, lag, k] with (B'WB)[k + lag, k]."""
    slots, entries = layout.slots, layout.entries
    for j in range(len(splines)):
        top, first_slot = layout.first_entry[splines[j]], layout.first_slot[splines[j]]
        per_slot = 1 / layout.stride[splines[j]]
        for row in range(len(weights)):
            if weights[row] == 0:
                continue
            first = int((slots[top, row] - first_slot) * per_slot + 0.5)
            for k in range(SPLINE_WIDTH):
                weighted = weights[row] * entries[top + k, row]
                for lag in range(SPLINE_WIDTH - k):
                    grams[j, lag, first + k] += weighted * entries[top + k + lag, row]


@kernel
def _solve_lambdas(eigenvalues: Floats, targets: Floats, lambdas: Floats) -> None:
    """Find by bisection where sum(2s - s^2) meets each positive target, s = d / (d + lambda)."""
    for j in range(len(targets)):
        if targets[j] <= 0:
            continue
        low, high = 1e-30, 1e10
        for _ in range(52):
            middle = np.sqrt(low * high)
            degrees = 0.0
            for k in range(eigenvalues.shape[1]):
                shrinkage = eigenvalues[j, k] / (eigenvalues[j, k] + middle)
                degrees += shrinkage * (2 - shrinkage)
            if degrees > targets[j]:
                low = middle
            else:
                high = middle
        lambdas[j] = high


@kernel
def _factorise(bands: Floats) -> None:
    """Overwrite banded matrices with 1 / D and L of L D L', leaving out dependent columns."""
    for j in range(len(bands)):
        floor = _NEGLIGIBLE * bands[j, 0, 0]
        for k in range(SPLINE_SIZE):
            inverse = 1 / bands[j, 0, k] if bands[j, 0, k] > floor else 0.0
            bands[j, 0, k] = inverse
            reach = min(SPLINE_WIDTH, SPLINE_SIZE - k)
            for lag in range(1, reach):
                multiplier = bands[j, lag, k] * inverse
                for below in range(lag, reach):
                    bands[j, below - lag, k + lag] -= multiplier * bands[j, below, k]
                bands[j, lag, k] = multiplier
