"""The arrays that the pivoting kernels share, and the calls that drive them."""

import copy

import numpy as np

from aqr._engine.simplex import pivoting
from aqr._support.arrays import Floats

# About a tenth of a second's arithmetic, after which Python can notice Ctrl-C.
_WORK_PER_CALL = 200_000_000
_PIVOTS_PER_COLUMN = 500


def _aligned(n_rows: int, n_columns: int) -> Floats:
    """Return an array that starts on a cache line, so that few vector loads straddle two."""
    memory = np.empty(n_rows * n_columns + 8)
    start = -memory.ctypes.data // 8 % 8
    return memory[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


class Vertex:
    """A design and a basis of its rows; `pivoting` describes the arrays."""

    def __init__(self, weights: Floats, tau: float) -> None:
        n = len(weights)
        self.weights, self.tau = weights, tau
        self.size = 1
        self.columns = np.full((1, n), n**-0.5)
        self.edges = np.ones((1, 1))
        self.basis = np.full(1, pivoting.FREE, np.intp)
        self.psi = np.zeros(n)
        self.gradient = np.zeros(1)
        self.pivots = 0

    def copy(self) -> "Vertex":
        twin = copy.copy(self)
        twin._reallocate(min(len(self.basis), self.size + 8))
        twin.psi = self.psi.copy()
        return twin

    def reserve(self, extra: int) -> None:
        """Make room for more columns."""
        needed = self.size + extra
        if needed > len(self.basis):
            self._reallocate(8 * -(-max(needed, self.size * 3 // 2) // 8))

    def _reallocate(self, capacity: int) -> None:
        size = self.size
        columns, edges = _aligned(capacity, len(self.psi)), _aligned(capacity, capacity)
        columns[:size], edges[:size, :size] = self.columns[:size], self.edges[:size, :size]
        basis = np.empty(capacity, np.intp)
        basis[:size] = self.basis[:size]
        self.columns, self.edges, self.basis = columns, edges, basis
        self.gradient = np.zeros(capacity)

    def grow_to(self, size: int) -> None:
        """Take the orthonormal columns written after the present ones into the design."""
        for k in range(self.size, size):
            pivoting.add_edge(self.columns, k, self.basis, self.edges)
        self.size = size

    def clear_basis(self) -> None:
        self.basis[: self.size] = pivoting.FREE
        self.edges[: self.size, : self.size] = np.eye(self.size)

    def interpolate(self, residuals: Floats) -> Floats:
        """Move the fit through the basis rows, in place. Return the fall in the coefficients."""
        total, change = np.zeros(self.size), np.empty(self.size)
        for _ in range(3):
            left = pivoting.interpolate(
                self.columns, self.size, self.basis, self.edges, residuals, change
            )
            total += change
            if left < 1e-14:
                break
        return total

    def set_signs(self, residuals: Floats) -> None:
        """Compute `psi` and `gradient` afresh."""
        pivoting.set_signs(residuals, self.weights, self.tau, self.basis, self.size, self.psi)
        pivoting.project(self.columns, self.size, self.psi, self.gradient)

    def optimise(self, residuals: Floats) -> bool:
        """Pivot from the present basis to an optimal one, and say whether that succeeded."""
        self.interpolate(residuals)
        self.set_signs(residuals)
        return self.pivot(residuals)

    def pivot(self, residuals: Floats) -> bool:
        """Like `optimise`, but trusting `psi` and `gradient` as they are."""
        size = self.size
        budget = 1 + _WORK_PER_CALL // ((len(residuals) + 2 * size) * (size + 16))
        limit = _PIVOTS_PER_COLUMN * (size + 10)
        for _ in range(0, limit, budget):
            status, count = pivoting.pivot(
                self.columns, size, self.basis, self.edges, residuals, self.weights, self.tau,
                self.psi, self.gradient, min(budget, limit),
            )  # fmt: skip
            self.pivots += count
            if status != pivoting.UNFINISHED:
                return status == pivoting.OPTIMAL
        return False

    def certify(self, residuals: Floats, zero: float) -> tuple[float, float, int, int]:
        return pivoting.certify(
            self.columns, self.size, self.basis, self.edges, residuals, self.weights, self.tau,
            zero, self.psi, self.gradient,
        )  # fmt: skip
