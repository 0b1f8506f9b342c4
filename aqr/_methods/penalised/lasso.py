"""Quantile regression with a weighted lasso penalty, solved exactly for very many columns.

The problem is to minimise, over a and b,

    sum_i w_i rho_tau(y_i - z_i'a - x_i'b) + sum_j c_j |b_j|.

Since c |b| = 2c rho_tau(-b) + 2c (tau - 1/2) b, a penalty is one more row, with response 0 and
weight 2c, and a constant in the gradient. So `pivoting` solves it, and b_j is 0 while that row is
in the basis. Pivots are made on a working set of columns. The dual solution psi then shows whether
another column should enter: the fit is optimal when |x_j'psi| <= c_j for all j.
"""

from dataclasses import dataclass

import numpy as np

from aqr._engine.loss import check_loss
from aqr._engine.simplex.vertex import Vertex
from aqr._errors import AqrError
from aqr._support.arrays import Floats, Ints
from aqr._support.lanes import padded

# Ties in y make pivots of length zero, which can cycle. A fixed jitter prevents them. It chooses
# the basis only: the fit is then taken through the true y.
_JITTER = 1e-10
_TOLERANCE = 1e-9  # for the conditions of optimality, per row
_SPARE_COLUMNS = 24  # the least number in a working set that are not yet in the fit
_MOST_PASSES = 1000


@dataclass(frozen=True)
class LassoFit:
    """A vertex of the problem: the fit passes through `rows`, using the columns in `support`."""

    rows: Ints
    support: Ints
    slopes: Floats  # b on the support. Ties in y can leave some exactly 0
    fitted: Floats  # on all rows, with those held out
    pull: Floats  # |x_j'psi| for every column

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.slopes))

    def coefficients(self) -> Floats:
        coefficients = np.zeros(len(self.pull))
        coefficients[self.support] = self.slopes
        return coefficients


class QuantileLasso:
    """Solves the problem for any penalties, starting from an earlier solution.

    Parameters
    ----------
    free : (n, N) array
        The unpenalised columns, orthonormal. They span the constant.
    columns : (p, n) array
        The penalised ones, standardised. It is never copied.
    y, weights : (n,) arrays
        The spread of y is about 1, and the weights average 1. Rows of weight 0 are held out.
    """

    def __init__(
        self, free: Floats, columns: Floats, y: Floats, weights: Floats, tau: float
    ) -> None:
        self._used = np.flatnonzero(weights)
        self._columns, self._tau = columns, tau
        self._y, self._weights = y[self._used], weights[self._used]
        self._jittered = self._y + _JITTER * np.random.default_rng(0).uniform(-1, 1, len(self._y))
        # Holding out rows can lower the rank.
        _, lengths, directions = np.linalg.svd(free[self._used], full_matrices=False)
        is_seen = lengths > 1e-8
        self._free = directions[is_seen] @ free.T * (len(y) ** 0.5 / lengths[is_seen, None])
        self.n_free, self.n_rows = len(self._free), len(self._used)
        self.total_weight = float(self._weights.sum())

    def unpenalised_fit(self) -> LassoFit:
        """Return the optimum with every b_j at 0."""
        from scipy.linalg import qr

        rows = qr(self._free[:, self._used], mode="r", pivoting=True)[1][: self.n_free]
        count, n = self._columns.shape
        none = np.empty(0, np.intp)
        start = LassoFit(rows.astype(np.intp), none, np.empty(0), np.zeros(n), np.zeros(count))
        return self._improve(start, none, np.zeros(count))[0]

    def residuals(self, fit: LassoFit) -> Floats:
        """Return the residuals of the rows used, exactly 0 where the fit passes through one."""
        residuals = self._y - fit.fitted[self._used]
        return np.where(np.abs(residuals) > _negligible(fit.fitted), residuals, 0.0)

    def loss(self, fit: LassoFit) -> float:
        return float(self._weights @ check_loss(self.residuals(fit), self._tau))

    def solve(self, penalties: Floats, start: LassoFit) -> LassoFit:
        """Return the optimum for the penalties c."""
        fit, tolerance = start, _TOLERANCE * self.n_rows
        for _ in range(_MOST_PASSES):
            fit, gap = self._improve(fit, self._most_promising(fit, penalties), penalties)
            if gap <= tolerance and np.max(fit.pull - penalties) <= tolerance:
                return fit
        raise _unverified()

    @staticmethod
    def _most_promising(fit: LassoFit, penalties: Floats) -> Ints:
        slack = penalties - fit.pull
        slack[fit.support] = np.inf
        count = min(_SPARE_COLUMNS + len(fit.support) // 4, len(slack) - len(fit.support))
        return np.sort(np.argpartition(slack, count - 1)[:count])

    def _improve(self, start: LassoFit, spare: Ints, penalties: Floats) -> tuple[LassoFit, float]:
        """Return the optimum on the support and the spare columns, and its duality gap there."""
        n, n_free = self.n_rows, self.n_free
        working = np.concatenate([start.support, spare])
        design, costs = np.concatenate([self._free, self._columns[working]]), penalties[working]
        vertex = self._vertex(design, costs, start.rows)
        residuals = np.concatenate([self._jittered, np.zeros(len(working))])
        vertex.interpolate(residuals)
        vertex.set_signs(residuals)
        vertex.gradient[n_free:] -= (2 * self._tau - 1) * costs
        if not vertex.pivot(residuals):
            raise _unverified()

        basis = vertex.basis
        vertex.psi[basis] = -vertex.edges[: len(basis), : len(basis)] @ vertex.gradient
        psi = np.zeros(design.shape[1])
        psi[self._used] = vertex.psi[:n]
        coefficients = -vertex.interpolate(np.concatenate([self._y, np.zeros(len(working))]))
        slopes = coefficients[n_free:]
        is_in = np.ones(len(working), np.bool_)
        is_in[basis[basis >= n] - n] = False
        fitted = coefficients @ design
        slopes[~is_in | (np.abs(slopes) <= _negligible(fitted))] = 0.0
        pull = self._columns @ psi
        fit = LassoFit(basis[basis < n], working[is_in], slopes[is_in], fitted, np.abs(pull))

        # The gap is summed term by term, so that a huge y cannot drown it in rounding.
        left = self.residuals(fit)
        gap = left @ (self._weights * (self._tau - (left < 0)) - vertex.psi[:n])
        gap += np.sum(np.abs(costs * np.sign(slopes) - pull[working])[slopes != 0])
        return fit, float(gap + np.abs(self._free @ psi).sum())

    def _vertex(self, design: Floats, costs: Floats, rows: Ints) -> Vertex:
        """Return the vertex through these rows, at which the later columns have b_j = 0."""
        n, size, n_in = self.n_rows, len(design), len(rows)
        vertex = Vertex(np.concatenate([self._weights, 2 * costs]), self._tau)
        vertex.size, vertex.gradient = size, np.empty(size)
        vertex.columns = np.empty((size, n + len(costs)))
        vertex.columns[:, :n] = design if n == design.shape[1] else design[:, self._used]
        vertex.columns[:, n:] = np.eye(size, len(costs), -self.n_free)
        vertex.basis = np.concatenate([rows, n - self.n_free + np.arange(n_in, size)])
        at_rows = vertex.columns[:, rows]
        vertex.edges = np.diag(np.arange(padded(size)) < size).astype(np.float64)
        vertex.edges[:n_in, :n_in] = np.linalg.inv(at_rows[:n_in])
        vertex.edges[n_in:size, :n_in] = -at_rows[n_in:] @ vertex.edges[:n_in, :n_in]
        return vertex


def _negligible(fitted: Floats) -> float:
    """Return the size below which a coefficient or a residual is only rounding."""
    return max(1e-9, 1e-15 * float(np.abs(fitted).max()))


def _unverified() -> AqrError:
    return AqrError(
        "The simplex method could not verify the penalised optimum. The design is nearly singular: "
        "transform variables that have extreme outliers, or use a larger lam."
    )
