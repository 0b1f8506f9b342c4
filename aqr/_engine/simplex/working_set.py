"""A head start for tall problems: pivot on the rows near the fit alone.

Rows far from the fit keep their side, so they enter only through the gradient (Portnoy and Koenker
1997). The caller finishes on all rows, so nothing here can change the answer.
"""

import copy

import numpy as np

from aqr._engine.simplex import pivoting
from aqr._engine.simplex.vertex import Vertex
from aqr._support.arrays import Floats, Ints

_DESCENT_STEPS = 30


def _working_size(n_params: int) -> int:
    return 6 * n_params + 300


def is_tall(n_rows: int, n_params: int) -> bool:
    return n_rows > max(3000, 4 * _working_size(n_params))


def solve_near_fit(vertex: Vertex, residuals: Floats) -> Floats:
    """Bring the vertex to the optimum or close to it. Return the residuals there."""
    vertex.clear_basis()
    _descend(vertex, residuals)
    design = vertex.columns[: vertex.size]
    leverage = np.sqrt(np.einsum("ki,ki->i", design, design))
    wanted = _working_size(vertex.size)
    while wanted < len(residuals) // 2:
        vertex.set_signs(residuals)
        basis = vertex.basis[: vertex.size]
        nearest = np.argpartition(np.abs(residuals) / leverage, wanted)[:wanted]
        rows = np.union1d(nearest, basis[basis != pivoting.FREE])
        trial = _solve_on(vertex, residuals, rows)
        wanted = wanted * 3 // 2
        if trial is None:
            continue
        moved = residuals.copy()
        trial.interpolate(moved)
        is_optimal = not np.any(moved * trial.psi < 0)
        if is_optimal or _loss(vertex, moved) < _loss(vertex, residuals):
            vertex.basis, vertex.edges, residuals = trial.basis, trial.edges, moved
        if is_optimal:
            break
    return residuals


def _loss(vertex: Vertex, residuals: Floats) -> float:
    return float(np.sum(vertex.weights * residuals * (vertex.tau - (residuals < 0))))


def _solve_on(vertex: Vertex, residuals: Floats, rows: Ints) -> Vertex | None:
    """Return the vertex that is optimal if no row outside `rows` changes side."""
    size = vertex.size
    part = copy.copy(vertex)
    part.columns = vertex.columns[:size].take(rows, axis=1)
    part.weights, part.psi = vertex.weights[rows], vertex.psi[rows]
    part.edges, part.gradient = vertex.edges.copy(), vertex.gradient.copy()
    part.basis = np.where(
        vertex.basis == pivoting.FREE, pivoting.FREE, rows.searchsorted(vertex.basis)
    )
    solved = part.pivot(residuals[rows])
    vertex.pivots = part.pivots
    if not solved:
        return None
    part.basis[:size] = rows[part.basis[:size]]
    psi = vertex.psi.copy()
    psi[rows] = part.psi
    part.columns, part.weights, part.psi = vertex.columns, vertex.weights, psi
    return part


def _descend(vertex: Vertex, residuals: Floats) -> None:
    """Approach the optimum by conjugate gradients, until a step crosses few rows.

    With many rows the loss is nearly smooth, and the orthonormal design makes it nearly round.
    """
    n, size = len(residuals), vertex.size
    steps, rows = np.empty(n), np.empty(n + 1, np.intp)
    direction, previous = np.zeros(size), np.zeros(size)
    reach = 1e-3
    for _ in range(_DESCENT_STEPS):
        vertex.set_signs(residuals)
        gradient = vertex.gradient[:size].copy()
        if previous.any():
            direction *= max(0.0, np.sum(gradient * (gradient - previous)) / np.sum(previous**2))
        direction += gradient
        if np.sum(direction * gradient) <= 0:
            direction = gradient.copy()
        previous = gradient
        rise = np.zeros(n)
        pivoting.combine(vertex.columns, size, direction, rise)
        descent = float(np.sum(direction * gradient))
        crossed = pivoting.line_search(
            residuals, rise, vertex.psi, vertex.weights, descent, reach, 0.0, steps, rows
        )
        if crossed < 0:
            return
        reach = max(float(steps[rows[crossed]]), 1e-20)
        residuals -= reach * rise
        if crossed < size // 2 + 10:
            return
