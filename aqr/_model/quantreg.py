"""Fits by statsmodels' QuantReg.

QuantReg iterates reweighted least squares with absolute tolerances, so it is silently wrong on
badly scaled data. It only ever sees an orthonormal design and a standardised response here.
"""

import threading
import warnings
from typing import Any

import numpy as np

from aqr._engine.loss import check_loss, robust_scale
from aqr._engine.simplex.solver import QuantileSimplex
from aqr._engine.simplex.tied_rows import share_among_tied_rows
from aqr._support.arrays import Floats

# QuantReg treats smaller residuals as this large, so rows on the fit end up within it.
_RESIDUAL_FLOOR = 1e-6
_WARNINGS_LOCK = threading.Lock()  # the filters are global


def _run(design: Floats, y: Floats, tau: float, **options: float) -> Any:
    from statsmodels.regression.quantile_regression import QuantReg

    # Its warnings are about convergence, which the callers check, and about its own covariance.
    with _WARNINGS_LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return QuantReg(y, design, hasconst=True).fit(q=tau, **options)


class ReportedFit:
    """QuantReg's fit of a model, checked against the exact optimum and moved onto it."""

    def __init__(self, exact: QuantileSimplex, y: Floats, weights: Floats) -> None:
        self._exact, self._weights = exact, weights / weights.mean()
        design = exact.orthonormal_design
        n, k = design.shape
        self._scale = robust_scale(y - np.median(y))
        # Iterate for a second at most, since the last digits come from `_onto_optimum`.
        iterations = int(np.clip(1e9 / (n * k * (k + 20) + 30 * k**3), 2, 300))
        standard = (y - np.median(y)) / self._scale
        self._results = _run(
            design * self._weights[:, None] * n**0.5,
            standard * self._weights,
            exact.tau,
            max_iter=iterations,
        )
        estimate = self._results.params * n**0.5 * self._scale
        shift = estimate - design.T @ (y - np.median(y) - exact.residuals)
        self.coefficients = exact.coefficients(self._onto_optimum(shift))

    def _onto_optimum(self, shift: Floats) -> Floats | None:
        """Keep the part of QuantReg's departure from the simplex's fit that costs no loss."""
        exact = self._exact
        if exact.is_unique:
            return None
        design, residuals = exact.orthonormal_design, exact.residuals
        pinned = np.linalg.qr(design[exact.pinned_rows()].T)[0]
        shift = shift - pinned @ (pinned.T @ shift)
        least = self._weights @ check_loss(residuals, exact.tau)
        for _ in range(8):
            if self._weights @ check_loss(residuals - design @ shift, exact.tau) <= least * (
                1 + 1e-13
            ):
                return shift
            shift /= 2
        return None

    def as_statsmodels(self, response: Any, design: Any, coefficients: Floats) -> Any:
        """Return QuantReg's results, mapped back to a labelled response and design."""
        from statsmodels.regression.linear_model import RegressionResultsWrapper
        from statsmodels.regression.quantile_regression import QuantReg, QuantRegResults

        exact, scaled = self._exact, self._results
        model = QuantReg(response * self._weights, design.mul(self._weights, axis=0), hasconst=True)
        model.rank = exact.n_params
        model.df_model, model.df_resid = exact.n_params - 1.0, model.nobs - exact.n_params
        back = exact.coefficient_map() * model.nobs**0.5 * self._scale
        results = QuantRegResults(model, coefficients, back @ scaled.cov_params() @ back.T)
        results.q, results.iterations = exact.tau, scaled.iterations
        results.sparsity = scaled.sparsity * self._scale
        results.bandwidth = scaled.bandwidth * self._scale
        return RegressionResultsWrapper(results)


class RefittedQuantReg:
    """A growing fit that starts afresh in QuantReg at each step: slow, plain, and a cross-check."""

    def __init__(self, y: Floats, tau: float, weights: Floats | None = None) -> None:
        self._tau = tau
        self._weights = np.ones(len(y)) if weights is None else weights
        self._scale = robust_scale(y - np.median(y))
        self._y = (y - np.median(y)) / self._scale
        self._refit(np.full((len(y), 1), len(y) ** -0.5))

    def _refit(self, design: Floats) -> None:
        weights = self._weights / self._weights.mean()
        rows = design * len(design) ** 0.5
        results = _run(
            rows * weights[:, None], self._y * weights, self._tau, max_iter=5000, p_tol=1e-9
        )
        self._design, self._residuals = design, self._y - rows @ results.params
        self.n_params = design.shape[1]
        self.is_exact = bool(np.abs(self._residuals).max() <= _RESIDUAL_FLOOR)
        loss = self._scale * float(self._weights @ check_loss(self._residuals, self._tau))
        self.loss = 0.0 if self.is_exact else loss

    def add(self, columns: Floats, max_params: int | None = None) -> int | None:
        centred = columns - columns[0]
        outside = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        for _ in range(2):
            outside = outside - self._design @ (self._design.T @ outside)
        directions, lengths, _ = np.linalg.svd(outside, full_matrices=False)
        new = directions[:, lengths > 1e-8]
        if new.size and max_params is not None and self.n_params + new.shape[1] > max_params:
            return None
        if new.size:
            self._refit(np.hstack([self._design, new]))
        return new.shape[1]

    def rank_scores(self) -> Floats:
        """Give the rows on the fit the values that make the signs orthogonal to the design."""
        weights = self._weights / self._weights.mean()
        sizes = np.abs(self._residuals) * weights / _RESIDUAL_FLOOR
        on_fit = sizes <= max(2.0, np.sort(sizes)[self.n_params - 1])
        psi = weights * (self._tau - (self._residuals < 0)) * np.minimum(sizes, 1)
        psi[on_fit] -= np.linalg.lstsq(self._design[on_fit].T, self._design.T @ psi, rcond=None)[0]
        if on_fit.sum() > self.n_params:
            psi = share_among_tied_rows(self._design, psi, on_fit, weights, self._tau)
        return psi - psi.mean()
