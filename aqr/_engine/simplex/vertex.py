"""The arrays that the pivoting kernels share, and the calls that drive them."""

import copy

import numpy as np

from aqr._engine.simplex import pivoting
from aqr._support.arrays import Floats
from aqr._support.lanes import padded

# About a tenth of a second's arithmetic, after which Python can notice Ctrl-C.
_WORK_PER_CALL = 200_000_000
_PIVOTS_PER_COLUMN = 500
_LARGE_DESIGN = 1_000_000  # cells; it gets no spare room, and grows where it lies


def _aligned(memory: Floats, n_rows: int, n_columns: int) -> Floats:
    """Return a view that starts on a cache line, so that few vector loads straddle two."""
    start = -memory.ctypes.data // 8 % 8
    return memory[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


class Vertex:
    """A design and a basis of its rows; `pivoting` describes the arrays."""

    def __init__(self, weights: Floats, tau: float) -> None:
        n = len(weights)
        self.weights, self.tau = weights, tau
        self.size = 1
        self._memory = np.full(n, n**-0.5)  # what `columns` is a view of
        self.columns = self._memory.reshape(1, n)
        self.edges = np.diag([1.0, 0, 0, 0])
        self.basis = np.full(1, pivoting.FREE, np.intp)
        self.psi = np.zeros(n)
        self.gradient = np.zeros(1)
        self.pivots = 0

    def copy(self) -> "Vertex":
        twin = copy.copy(self)
        capacity = min(len(self.basis), self.size + 8)
        twin._move_columns(capacity)
        twin._move_edges(capacity)
        twin.psi = self.psi.copy()
        return twin

    def reserve(self, extra: int) -> None:
        """Make room for more columns."""
        needed = self.size + extra
        if needed <= len(self.basis):
            return
        is_large = self.size * len(self.psi) >= _LARGE_DESIGN
        capacity = needed if is_large else 8 * -(-max(needed, self.size * 3 // 2) // 8)
        if not (is_large and self._extend_columns(capacity)):
            self._move_columns(capacity)
        self._move_edges(capacity)

    def _move_columns(self, capacity: int) -> None:
        self._memory = np.empty(capacity * len(self.psi) + 8)
        columns = _aligned(self._memory, capacity, len(self.psi))
        columns[: self.size] = self.columns[: self.size]
        self.columns = columns

    def _extend_columns(self, capacity: int) -> bool:
        """Grow without holding two copies, and say whether that could be done."""
        if self.columns.base is not self._memory:  # as after unpickling
            return False
        start = (self.columns.ctypes.data - self._memory.ctypes.data) // 8
        n_columns, n = self.columns.shape
        del self.columns
        try:
            self._memory.resize(start + capacity * n)
            n_columns = capacity
        except ValueError:  # NumPy refuses while someone holds a view
            pass
        finally:
            self.columns = self._memory[start : start + n_columns * n].reshape(n_columns, n)
        return n_columns == capacity

    def _move_edges(self, capacity: int) -> None:
        size, side = self.size, padded(capacity)
        edges = _aligned(np.zeros(side * side + 8), side, side)
        edges[:size, :size] = self.edges[:size, :size]
        basis = np.empty(capacity, np.intp)
        basis[:size] = self.basis[:size]
        self.edges, self.basis = edges, basis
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
        workspace = pivoting.workspace(len(residuals), size)
        for _ in range(0, limit, budget):
            status, count = pivoting.pivot(
                self.columns, size, self.basis, self.edges, residuals, self.weights, self.tau,
                self.psi, self.gradient, min(budget, limit), *workspace,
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
