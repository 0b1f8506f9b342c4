"""An exact quantile regression that stays warm while columns are added."""

import copy
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from aqr._engine.loss import robust_scale
from aqr._engine.simplex import pivoting
from aqr._engine.simplex.tall_columns import orthogonalise_together
from aqr._engine.simplex.tied_rows import share_among_tied_rows
from aqr._engine.simplex.vertex import Vertex
from aqr._engine.simplex.working_set import is_tall, solve_near_fit
from aqr._errors import AqrError
from aqr._support.arrays import Floats, Ints

# A column whose part outside the design is smaller than this adds nothing.
_DEPENDENT = 1e-8
# Residuals this small, in units of the spread of y, count as zero.
ZERO_RESIDUAL = 1e-10
# Ties in y make pivots of length zero, which can cycle. A fixed jitter prevents them. It chooses
# the basis only: the fit is then taken through the true y, and checked for optimality.
_JITTERS = (1e-9, 1e-11, 1e-13, 1e-8, 1e-10, 1e-12)
_ACCEPTED_BREACH = 1e-7
_WILD_START = 100  # a typical residual, in units of the spread of y


@lru_cache(maxsize=4)
def _jitter(n_rows: int, attempt: int) -> Floats:
    return np.random.default_rng(attempt).uniform(-1, 1, n_rows)


class QuantileSimplex:
    """Minimise sum_i w_i rho_tau(y_i - b_0 - z_i'b) exactly, for a design that grows.

    It starts with the intercept alone. After each `add`, it holds the optimum.

    Attributes
    ----------
    loss : float
        The summed check loss.
    n_params : int
        The rank of the design, with the intercept.
    """

    def __init__(self, y: Floats, tau: float, weights: Floats | None = None) -> None:
        n = len(y)
        self.tau = tau
        self._centre = float(np.partition(y, n // 2)[n // 2])
        self._scale = robust_scale(y - self._centre)
        last_digits = 16 * float(np.spacing(np.abs(y).max())) / self._scale
        self._rounding = max(ZERO_RESIDUAL, last_digits)
        self._weight_scale = 1.0 if weights is None else float(weights.mean())
        scaled_weights = np.ones(n) if weights is None else weights / self._weight_scale
        self._vertex = Vertex(scaled_weights, tau)
        self._residuals = (y - self._centre) / self._scale
        self._coefficients = np.zeros(0)  # of the orthonormal columns
        self._loadings: list[Floats] = [np.array([np.sqrt(n)])]
        self._used: list[int] = [0]
        self._n_offered = 1
        self._scaled_loss = float(n)
        self._n_on_fit = 0
        self._solve()

    @property
    def n_params(self) -> int:
        return self._vertex.size

    @property
    def loss(self) -> float:
        return 0.0 if self.is_exact else self._scaled_loss * self._scale * self._weight_scale

    @property
    def is_exact(self) -> bool:
        """Whether the fit passes through every row, as far as the digits of y can tell."""
        # The loss settles most cases without a pass over the rows.
        is_small = self._scaled_loss <= self._rounding * len(self._residuals)
        return is_small and bool(np.abs(self._residuals).max() <= self._rounding)

    @property
    def is_unique(self) -> bool:
        """Whether the dual values prove that no other fit has the same loss."""
        return len(self.pinned_rows()) == self.n_params

    @property
    def zero_residual(self) -> float:
        """The largest residual that counts as zero."""
        return ZERO_RESIDUAL * self._scale

    @property
    def residuals(self) -> Floats:
        """The residuals, exactly zero where the fit passes through a row."""
        residuals = self._residuals * self._scale
        residuals[self.is_exact or np.abs(self._residuals) <= ZERO_RESIDUAL] = 0.0
        return residuals

    @property
    def orthonormal_design(self) -> Floats:
        """An (n, n_params) orthonormal basis of the design."""
        return self._vertex.columns[: self.n_params].T

    @property
    def used_columns(self) -> Ints:
        """The columns that added to the rank, among all those given; the intercept is 0."""
        return np.array(self._used)

    def copy(self) -> "QuantileSimplex":
        """Return an independent fit, to try columns on."""
        twin = copy.copy(self)
        twin._vertex = self._vertex.copy()
        twin._residuals = self._residuals.copy()
        twin._loadings, twin._used = self._loadings.copy(), self._used.copy()
        return twin

    def add(
        self,
        columns: Floats,
        max_params: int | None = None,
        start: Callable[[Floats], Floats] | None = None,
    ) -> int | None:
        """Add (n, k) columns and refit. Return how many of them raised the rank.

        If the rank would pass `max_params`, change nothing and return None. `start` is given the
        new `orthonormal_design`, and returns the coefficients from which the pivots set out.
        """
        vertex, before = self._vertex, self.n_params
        vertex.reserve(columns.shape[1])
        loadings, used = self._orthogonalise(columns)
        size = before + len(used)
        if max_params is not None and size > max(max_params, before):
            return None
        self._loadings += loadings
        self._used += [self._n_offered + k for k in used]
        self._n_offered += columns.shape[1]
        vertex.grow_to(size)
        if start is not None:
            self._move_to(start(self.orthonormal_design))
        if size > before or start is not None:
            self._solve()
        return size - before

    def refit(self, tau: float, weights: Floats) -> None:
        """Move to the optimum at another level, with other weights. No weight may fall to zero."""
        self.tau = self._vertex.tau = tau
        self._weight_scale = float(weights.sum()) / len(weights)
        self._vertex.weights = weights / self._weight_scale
        self._solve()

    def _orthogonalise(self, columns: Floats) -> tuple[list[Floats], list[int]]:
        """Write the columns after the design. Return the loadings and places of the new ones."""
        design, size = self._vertex.columns, self.n_params
        if loadings := orthogonalise_together(design, size, columns):
            return loadings, list(range(len(loadings)))
        loadings, used, work = [], [], np.empty(len(design))
        for k, column in enumerate(columns.T):
            design[size] = column
            loading = np.empty(size + 1)
            if pivoting.orthogonalise(design, size, loading, work, _DEPENDENT):
                loadings.append(loading)
                used.append(k)
                size += 1
        return loadings, used

    def _move_to(self, coefficients: Floats) -> None:
        target = coefficients / self._scale
        target[0] -= self._centre / self._scale * len(self._residuals) ** 0.5
        change = target.copy()
        change[: len(self._coefficients)] -= self._coefficients
        moved = self._residuals - self.orthonormal_design @ change
        # A start that is far worse than the present fit would only cost digits.
        if robust_scale(moved) <= _WILD_START:
            self._residuals, self._coefficients = moved, target
            self._vertex.clear_basis()

    def rank_scores(self) -> Floats:
        """Return the regression rank scores times the weights, which average 1.

        They solve the dual problem, so they are orthogonal to the design. Where ties leave a
        choice, they are the solution of least norm, whatever the order of the rows.
        """
        vertex = self._vertex
        if self._n_on_fit <= vertex.size:
            return vertex.psi.copy()
        on_fit = np.abs(self._residuals) <= ZERO_RESIDUAL
        on_fit[vertex.basis[: vertex.size]] = True
        return share_among_tied_rows(
            self.orthonormal_design, vertex.psi, on_fit, vertex.weights, self.tau
        )

    @property
    def orthonormal_coefficients(self) -> Floats:
        """The fit's coefficients for `orthonormal_design`."""
        coefficients = self._coefficients * self._scale
        coefficients[0] += self._centre * len(self._residuals) ** 0.5
        return coefficients

    def pinned_rows(self) -> Ints:
        """Return basis rows that every optimal fit passes through."""
        vertex = self._vertex
        rows = vertex.basis[: vertex.size]
        values = vertex.psi[rows] / vertex.weights[rows]
        return rows[np.minimum(self.tau - values, values - self.tau + 1) > 1e-9]

    def coefficient_map(self) -> Floats:
        """Return M: coefficients b of `orthonormal_design` are M b for the columns as given."""
        return self._solve_triangle(np.eye(self.n_params))

    def coefficients(self, shift: Floats | None = None) -> Floats:
        """Return the intercept and a coefficient for each column given; 0 for dependent ones.

        `shift` is first added to the coefficients of the orthonormal design.
        """
        orthonormal = self._coefficients * self._scale + (0.0 if shift is None else shift)
        coefficients = self._solve_triangle(orthonormal)
        coefficients[0] += self._centre
        return coefficients

    def _solve_triangle(self, orthonormal: Floats) -> Floats:
        from scipy.linalg.lapack import dtrtrs  # solve_triangular's checks take longer than this

        triangle = np.zeros((self.n_params, self.n_params))
        for k, loading in enumerate(self._loadings):
            triangle[: k + 1, k] = loading
        solution = np.zeros((self._n_offered, *orthonormal.shape[1:]))
        solution[self._used] = dtrtrs(triangle.T, orthonormal, lower=1, trans=1)[0]
        return solution

    def _solve(self) -> None:
        vertex, n = self._vertex, len(self._residuals)
        coefficients = np.zeros(vertex.size)
        coefficients[: len(self._coefficients)] = self._coefficients
        self._coefficients = coefficients
        spread = min(1.0, max(self._scaled_loss / n, 1e-4))
        for attempt, jitter in enumerate(_JITTERS):
            jittered = self._residuals + jitter * spread * _jitter(n, attempt // 3)
            if is_tall(n, vertex.size) and attempt == 0:
                jittered = solve_near_fit(vertex, jittered)
            if vertex.optimise(jittered):
                coefficients -= vertex.interpolate(self._residuals)
                self._scaled_loss, breach, wrong, self._n_on_fit = vertex.certify(
                    self._residuals, ZERO_RESIDUAL
                )
                if breach <= _ACCEPTED_BREACH and not wrong:
                    return
            vertex.clear_basis()  # starting afresh also removes any drift in the edges
        raise AqrError(
            "The simplex method could not verify its optimum. The design is nearly singular: use "
            "a smaller spline_df, or transform variables that have extreme outliers."
        )


def fit_quantile(
    columns: Floats, y: Floats, tau: float, weights: Floats | None = None
) -> QuantileSimplex:
    """Return the exact fit of y on an intercept and (n, k) columns."""
    fit = QuantileSimplex(y, tau, weights)
    fit.add(columns)
    return fit
