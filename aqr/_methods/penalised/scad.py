"""The lasso and SCAD along a falling lambda, and the ways to choose a point on that path.

The columns are standardised, and y is divided by the spread of its residuals from the unpenalised
terms. The objective is then the weighted mean check loss plus sum_j P(|b_j|). For the lasso
P(t) = lambda t. SCAD's slope is lambda up to t = lambda, and falls evenly to 0 at t = 3.7 lambda.
It is minimised by local linear approximation: start from the lasso, and solve the lasso weighted by
the slopes at the last solution until that stays put.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from aqr._engine.loss import OUTLIER_SIZE, check_loss, robust_scale, weighted_quantile
from aqr._engine.simplex.solver import ZERO_RESIDUAL, QuantileSimplex
from aqr._methods.penalised.lasso import LassoFit, QuantileLasso
from aqr._path.criteria import qbic
from aqr._support.arrays import Floats, Ints
from aqr._support.threads import Team, available_threads

SCAD_A = 3.7
_GRID = np.geomspace(1, 1e-3, 150)
_AMPLE = 1e3  # keeps every column out, as any larger lambda would, and cannot overflow
_MOST_ROUNDS = 50
# A path ends once it has this many columns more than its best model; only large n gets so far.
_PATIENCE = 100

Ending = Literal["lambdas", "size", "exact", "patience"]


def bic_price(n_rows: int, n_columns: int) -> float:
    """Return what the BIC adds to log(loss) for each coefficient that is not zero.

    With few columns, log(p) log(log n) would fall below log(n), the ordinary BIC's.
    """
    log_n = math.log(n_rows)
    return max(math.log(n_columns) * math.log(log_n), log_n) / (2 * n_rows)


def scad_slope(sizes: Floats, lam: float) -> Floats:
    return np.clip((SCAD_A * lam - sizes) / (SCAD_A - 1), 0.0, lam)


@dataclass
class PenalisedPath:
    """A fit for each lambda. Losses and coefficients are in the units of y."""

    lambdas: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    capped_losses: list[float] = field(default_factory=list)  # with outliers drawn in
    supports: list[Ints] = field(default_factory=list)
    slopes: list[Floats] = field(default_factory=list)  # of the standardised columns, none 0
    shifts: list[Floats] = field(default_factory=list)  # in the base fit's orthonormal design
    ending: Ending = "lambdas"

    @property
    def sizes(self) -> Ints:
        return np.array([len(support) for support in self.supports])

    def bic(self, price: float) -> Floats:
        return qbic(np.array(self.capped_losses), self.sizes, price)

    def slope_matrix(self) -> tuple[Ints, Floats]:
        """Return the columns that ever enter, and their slopes with a row for each lambda."""
        entered = np.unique(np.concatenate(self.supports))
        matrix = np.zeros((len(self.lambdas), len(entered)))
        for row, support, slopes in zip(matrix, self.supports, self.slopes, strict=True):
            row[entered.searchsorted(support)] = slopes
        return entered, matrix


class PenalisedProblem:
    """Paths for one response and one tau.

    `base` is the fit on the unpenalised columns, `columns` (p, n) are standardised, and the weights
    average 1.
    """

    def __init__(
        self, base: QuantileSimplex, columns: Floats, y: Floats, weights: Floats, is_scad: bool
    ) -> None:
        self._base, self._columns, self._weights, self._is_scad = base, columns, weights, is_scad
        residuals, self._free = base.residuals, base.orthonormal_design
        # y - residuals would lose the digits of the fit in a row whose y is huge.
        on_fit = residuals == 0
        self._start = self._free @ np.linalg.lstsq(self._free[on_fit], y[on_fit], rcond=None)[0]
        distances = np.abs(residuals - weighted_quantile(residuals, weights, 0.5))
        is_off = distances > ZERO_RESIDUAL * robust_scale(residuals)
        self.scale = weighted_quantile(distances, weights * is_off, 0.5) if is_off.any() else 1.0
        self._y = residuals / self.scale

    def lambdas(self) -> Floats:
        """Return the default grid. At its first value, no column is in the fit."""
        pull = 0.0 if self._base.is_exact else np.abs(self._columns @ self._base.rank_scores())
        largest = float(np.max(pull)) / len(self._y)
        return (1 + 1e-5) * largest * _GRID if largest > 1e-9 else np.ones(1)

    def path(
        self,
        lambdas: Floats,
        max_size: int,
        price: float | None,
        advance: Callable[[int], None] = lambda done: None,
    ) -> PenalisedPath:
        """Follow the lambdas for as long as the fit has at most `max_size` penalised columns.

        Given the BIC's `price`, also stop where there is no point in going on.
        """
        solver, path = self._solver(self._weights), PenalisedPath()
        for lam, fit in zip(lambdas.tolist(), self._fits(solver, lambdas), strict=False):
            if fit.size > max_size:
                path.ending = "size"
                break
            path.lambdas.append(lam)
            path.losses.append(solver.loss(fit) * self.scale)
            path.capped_losses.append(self._capped_loss(fit) if path.losses[-1] else 0.0)
            path.supports.append(fit.support[fit.slopes != 0])
            path.slopes.append(fit.slopes[fit.slopes != 0] * self.scale)
            unpenalised = fit.fitted - fit.slopes @ self._columns[fit.support]
            path.shifts.append(unpenalised @ self._free * self.scale)
            advance(1)
            if price is not None and not path.losses[-1]:
                path.ending = "exact"
                break
            if price is not None and fit.size > _PATIENCE + path.sizes[path.bic(price).argmin()]:
                path.ending = "patience"
                break
        return path

    def _capped_loss(self, fit: LassoFit) -> float:
        """Return the loss with each residual capped, so that outliers cannot drown every gain."""
        residuals = np.clip(self._y - fit.fitted, -OUTLIER_SIZE, OUTLIER_SIZE)
        return float(self._weights @ check_loss(residuals, self._base.tau)) * self.scale

    def fitted(self, path: PenalisedPath, step: int) -> Floats:
        penalised = path.slopes[step] @ self._columns[path.supports[step]]
        return self._start + self._free @ path.shifts[step] + penalised

    def cross_validate(
        self, lambdas: Floats, folds: Ints, advance: Callable[[int], None] = lambda done: None
    ) -> tuple[Floats, Floats]:
        """Return the mean held-out check loss at each lambda, and its standard error over folds."""
        totals = np.bincount(folds, self._weights)
        losses = np.empty((len(totals), len(lambdas)))
        solvers = [self._solver(self._weights * (folds != fold)) for fold in range(len(totals))]
        paths = [self._fits(solver, lambdas) for solver in solvers]
        team = Team(available_threads())
        # The folds move in step, so that Ctrl-C never waits for a whole path.
        for step in range(len(lambdas)):

            def take_step(fold: int, step: int = step) -> None:
                errors = check_loss(self._y - next(paths[fold]).fitted, self._base.tau)
                losses[fold, step] = (self._weights * errors)[folds == fold].sum() / totals[fold]

            team.run(take_step, range(len(totals)))
            advance(1)
        mean = np.average(losses, axis=0, weights=totals)
        variance = np.average((losses - mean) ** 2, axis=0, weights=totals) / (len(totals) - 1)
        return mean * self.scale, np.sqrt(variance) * self.scale

    def _solver(self, weights: Floats) -> QuantileLasso:
        return QuantileLasso(self._free, self._columns, self._y, weights, self._base.tau)

    def _fits(self, solver: QuantileLasso, lambdas: Floats) -> Iterator[LassoFit]:
        lasso = solver.unpenalised_fit()
        for lam in np.minimum(lambdas, _AMPLE).tolist():
            lasso = solver.solve(np.full(len(self._columns), lam * solver.total_weight), lasso)
            yield _reweight(solver, lasso, lam) if self._is_scad else lasso


def _reweight(solver: QuantileLasso, lasso: LassoFit, lam: float) -> LassoFit:
    """Return SCAD's fit. Each round lowers its objective and ends on a vertex, so few do."""
    fit, slopes = lasso, np.full(len(lasso.pull), lam)
    for _ in range(_MOST_ROUNDS):
        previous, slopes = slopes, scad_slope(np.abs(fit.coefficients()), lam)
        if np.abs(slopes - previous).max() <= 1e-9 * lam:
            break
        fit = solver.solve(slopes * solver.total_weight, fit)
    return fit
