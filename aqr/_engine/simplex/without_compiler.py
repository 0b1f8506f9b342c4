"""NumPy's stand-ins for the kernels of `pivoting`. They sum in the same order, to the same bits."""

import numpy as np

from aqr._support.arrays import Floats, Ints

FREE = -1


def _sum_in_lanes(terms: Floats) -> Floats:
    """Sum each row: every fourth term into one lane, then the lanes, then the terms left over."""
    count, length = terms.shape
    whole = length - length % 4
    a, b, c, d = terms[:, :whole].reshape(count, whole // 4, 4).sum(axis=1, initial=0.0).T
    return np.asarray(sum(terms.T[whole:], (a + c) + (b + d)))


def dot(a: Floats, b: Floats, size: int) -> float:
    return _sum_in_lanes(a[None, :size] * b[:size]).item()


def project(columns: Floats, size: int, vector: Floats, out: Floats) -> None:
    out[:size] = _sum_in_lanes(columns[:size] * vector)


def combine(columns: Floats, size: int, coefficients: Floats, out: Floats) -> None:
    terms = np.zeros((size + -size % 4, len(out)))
    terms[:size] = coefficients[:size, None] * columns[:size]
    for four in (terms[::4] + terms[1::4]) + (terms[2::4] + terms[3::4]):
        out += four


def orthogonalise(
    columns: Floats, size: int, loadings: Floats, work: Floats, tolerance: float
) -> bool:
    column, n = columns[size], columns.shape[1]
    loadings[0], loadings[1:size] = column[0] * np.sqrt(n), 0.0
    column -= column[0]
    original = np.sqrt(dot(column, column, n))
    for _ in range(2):
        project(columns, size, column, work)
        loadings[:size] += work[:size]
        combine(columns, size, -work, column)
    if not (norm := np.sqrt(dot(column, column, n))) > tolerance * original:
        return False
    loadings[size] = norm
    column /= norm
    return True


def _cancelling(values: Floats, size: int, basis: Ints, edges: Floats) -> Floats:
    """Return the coefficients that fit minus these values at the basis rows."""
    held = np.flatnonzero(basis[:size] != FREE)
    return np.subtract.reduce(values[basis[held], None] * edges[held, :size], initial=0.0)


def add_edge(columns: Floats, size: int, basis: Ints, edges: Floats) -> None:
    edges[size, :size], edges[:size, size] = _cancelling(columns[size], size, basis, edges), 0.0
    edges[size, size], basis[size] = 1.0, FREE


def interpolate(
    columns: Floats, size: int, basis: Ints, edges: Floats, residuals: Floats, change: Floats
) -> float:
    change[:size] = _cancelling(residuals, size, basis, edges)
    combine(columns, size, change, residuals)
    return np.abs(residuals[basis[:size][basis[:size] != FREE]]).max(initial=0.0)


def set_signs(
    residuals: Floats, weights: Floats, tau: float, basis: Ints, size: int, psi: Floats
) -> None:
    psi[:] = weights * (tau - (residuals < 0.0))
    psi[basis[:size][basis[:size] != FREE]] = 0.0


def certify(
    columns: Floats, size: int, basis: Ints, edges: Floats, residuals: Floats, weights: Floats,
    tau: float, zero: float, psi: Floats, gradient: Floats,
) -> tuple[float, float, int, int]:  # fmt: skip
    rows, is_off = basis[:size], np.abs(residuals) > zero
    for _ in range(2):
        project(columns, size, psi, gradient)
        psi[rows] -= _sum_in_lanes(edges[:size, :size] * gradient[:size])
    values, drift = psi[rows] / weights[rows], np.sqrt(dot(gradient, gradient, size))
    breach = max(values.max() - tau, tau - 1.0 - values.min(), drift)
    loss = np.cumsum(weights * residuals * (tau - (residuals < 0.0)))[-1]
    return loss, breach, int(np.sum(is_off & (residuals * psi < 0.0))), int(np.sum(~is_off))


def exchange(edges: Floats, leaving: int, work: Floats) -> None:
    row, direction, gradient, duals, lengths = work[:5]
    used = edges[: len(row), : len(row)]
    multiples = np.where(np.arange(len(row)) == leaving, -1.0, _sum_in_lanes(used * row))
    used -= multiples[:, None] * direction
    duals[:], lengths[:] = _sum_in_lanes(used * -gradient), _sum_in_lanes(used * used)
