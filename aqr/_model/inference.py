"""Standard errors, intervals and tests for an unpenalised fit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aqr._engine.simplex.solver import QuantileSimplex
from aqr._errors import warn
from aqr._formula import Design
from aqr._model import covariance
from aqr._support.arrays import Bools, Floats

METHODS = ("nid", "ker", "boot", "bootstrap")
SELECTION_NOTE = (
    "The terms were selected on these same rows. Standard errors, intervals and p-values ignore "
    "that selection, so they are too optimistic. For valid ones, select on some rows and call "
    "aqreg(result.formula, ...) on the others."
)
_FEW_ROWS = 5


class Solution(NamedTuple):
    """What inference needs to know of a fit."""

    design: Design
    exact: QuantileSimplex
    coefficients: Floats
    residuals: Floats
    weights: Floats
    is_selected: bool  # whether the terms were chosen on these rows
    seed: int

    @property
    def is_used(self) -> Bools:
        """Whether each column adds to the rank of those before it."""
        return np.isin(np.arange(len(self.coefficients)), self.exact.used_columns)


class Covariance:
    """The covariance of a fit's coefficients, as ``root @ root.T``.

    The root keeps its accuracy where the covariance itself, on a badly scaled design, would not.
    """

    def __init__(self, fit: Solution, method: str) -> None:
        exact, y, tau = fit.exact, fit.design.y, fit.exact.tau
        design, weights = exact.orthonormal_design, fit.weights / fit.weights.mean()
        self.method, self.cautions = method, []
        if (expected := len(y) * min(tau, 1 - tau)) < _FEW_ROWS:
            self.cautions.append(
                f"Few rows lie {'below' if tau <= 0.5 else 'above'} the fit (about {expected:.2g} "
                f"of {len(y)}), so standard errors are unreliable. Use more rows, or a tau nearer "
                "0.5."
            )
        matrix = np.zeros((exact.n_params,) * 2) if exact.is_exact else None
        if matrix is None and method == "nid":
            densities = covariance.local_densities(design, y, tau, weights)
            matrix = covariance.sandwich(design, densities, tau, weights)
            if matrix is None:
                self.method = "ker"
                self.cautions.append(
                    'The fits just above and below tau meet at too many rows for se="nid", so '
                    'se="ker" was used. Ties in the response, or few rows for a term, cause this.'
                )
        if matrix is None and self.method == "ker":
            densities = covariance.kernel_densities(fit.residuals, tau, weights)
            matrix = covariance.sandwich(design, densities, tau, weights)
        if matrix is None:
            self.method = "boot"
            matrix = covariance.bootstrap(design, y, tau, weights, fit.design.splitter(fit.seed))
        values, vectors = np.linalg.eigh(matrix)
        self.root = exact.coefficient_map() @ (vectors * np.sqrt(np.maximum(values, 0)))
        for caution in self.cautions:
            warn(caution)


class Inference:
    """What follows from a covariance at one confidence level."""

    def __init__(self, fit: Solution, covariance: Covariance, alpha: float) -> None:
        from scipy.special import stdtrit

        self._fit, self._alpha, self.covariance = fit, alpha, covariance
        self._degrees = fit.design.n_rows - fit.exact.n_params
        self._critical = float(stdtrit(self._degrees, 1 - alpha / 2))
        # Frames of bare numbers carry the caution in the corner of their heading.
        self.heading = "ignoring selection" if fit.is_selected else None

    def caption(self) -> str:
        bands = f"Pointwise {100 * (1 - self._alpha):g}% bands ({self.covariance.method})."
        caution = " They ignore that the terms were selected on the same rows, so are too narrow."
        return bands + (caution if self._fit.is_selected else "")

    def _with_limits(self, frame: pd.DataFrame, estimate: str, errors: Floats) -> pd.DataFrame:
        margin = self._critical * errors
        frame = frame.assign(lower=frame[estimate] - margin, upper=frame[estimate] + margin)
        return frame.rename_axis(columns=self.heading)

    def coefficients(self) -> pd.DataFrame:
        from scipy.special import stdtr

        frame = pd.DataFrame({"coef": self._fit.coefficients}, self._fit.design.columns)
        errors = np.linalg.norm(self.covariance.root, axis=1)
        errors[~self._fit.is_used] = np.nan
        frame["se"] = errors
        frame["t"] = frame["coef"] / frame["se"]
        frame["p"] = 2 * stdtr(self._degrees, -frame["t"].abs())
        return self._with_limits(frame, "coef", errors)

    def wald_tests(self) -> pd.DataFrame:
        from scipy.special import fdtrc

        fit, rows = self._fit, []
        used = fit.is_used
        for part in fit.design.slices:
            root, coefficients = (
                self.covariance.root[part][used[part]],
                fit.coefficients[part][used[part]],
            )
            errors = np.linalg.norm(root, axis=1)
            statistic = np.nan
            if len(errors) and errors.all():
                solved = np.linalg.lstsq(root / errors[:, None], coefficients / errors, rcond=None)[
                    0
                ]
                statistic = solved @ solved / len(errors)
            rows.append((len(errors), statistic, fdtrc(len(errors), self._degrees, statistic)))
        names = pd.Index([term.name for term in fit.design.terms], name="term", tupleize_cols=False)
        return pd.DataFrame(rows, names, ["df", "F", "p"]).rename_axis(columns=self.heading)

    def predictions(self, new: Any) -> pd.DataFrame:
        design = self._fit.design
        matrix, index = (design.matrix, design.index) if new is None else design.transform(new)
        frame = pd.DataFrame({"fit": matrix @ self._fit.coefficients}, index)
        return self._with_limits(
            frame, "fit", np.linalg.norm(matrix @ self.covariance.root, axis=1)
        )

    def with_effect_bands(self, frame: pd.DataFrame, position: int, values: Any) -> pd.DataFrame:
        root = self.covariance.root[self._fit.design.slices[position]]
        errors = np.linalg.norm(self._fit.design.centred_columns(position, values) @ root, axis=1)
        return self._with_limits(frame.assign(se=errors), "effect", errors)
