"""Additive quantile regression on given terms."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from aqr._engine.simplex.solver import QuantileSimplex, fit_quantile
from aqr._formula import Design
from aqr._model.inference import METHODS, SELECTION_NOTE, Covariance, Inference, Solution
from aqr._model.linear_in_basis import BasisModel
from aqr._model.quantreg import ReportedFit
from aqr._report.shown import Shown
from aqr._report.summary import Summary, Table, format_p, join_names
from aqr._storage import stored
from aqr._support.arrays import Floats, Ints
from aqr._support.checks import check_choice, check_fraction, explains_options


@stored("additive fit")
@dataclass(eq=False, repr=False)
class AdditiveFit(BasisModel, Shown):
    """An additive quantile regression, as `aqreg` returns it. It is fitted on first use.

    Attributes
    ----------
    tau : float
        The quantile level.
    """

    _design: Design
    tau: float
    _call: str = ""
    _notes: list[str] = field(default_factory=list)
    _is_selected: bool = False  # whether the terms were chosen on these rows
    _seed: int = 0
    _estimate: Floats | None = None

    @cached_property
    def _exact(self) -> QuantileSimplex:
        design = self._design
        return fit_quantile(design.matrix[:, 1:], design.y, self.tau, design.weights)

    @cached_property
    def _exact_without_patsy(self) -> QuantileSimplex:
        """The same fit from the engine's own bases, for what needs no coefficients."""
        design = self._design
        columns = np.hstack([np.empty((self.nobs, 0)), *design.bases()])
        return fit_quantile(columns, design.y, self.tau, design.weights)

    @cached_property
    def _reported(self) -> ReportedFit:
        return ReportedFit(self._exact, self._design.y, self._weights)

    @cached_property
    def _covariances(self) -> dict[str, Covariance]:
        return {}

    @property
    def _coefficients(self) -> Floats:
        if self._estimate is None:
            self._estimate = self._reported.coefficients
        return self._estimate

    def _before_storing(self) -> None:
        # Where several fits share the least loss, a later release must not report another one.
        self._estimate = self._coefficients

    @property
    def loss(self) -> float:
        """The check loss, summed over the rows with their weights."""
        return self._exact_without_patsy.loss

    def _residuals(self) -> Floats:
        exact = self._exact_without_patsy
        if exact.is_unique or exact.is_exact:
            return exact.residuals
        residuals = super()._residuals()
        return np.where(np.abs(residuals) < 1e-9 * self.loss / self._weights.sum(), 0.0, residuals)

    def _predict_quickly(self, new: Any) -> Floats:
        # The exact optimum serves without QuantReg, and without patsy unless blocks need placing.
        has_blocks = any(term.kind == "block" for term in self._design.terms)
        exact = self._exact if has_blocks else self._exact_without_patsy
        return self._design.transform(new, quiet=True)[0] @ exact.coefficients()

    def _aliased_columns(self) -> Ints:
        return np.setdiff1d(np.arange(len(self._design.columns)), self._exact.used_columns)

    def _inference(self, se: str, alpha: float = 0.05) -> Inference:
        check_choice("se", se, METHODS)
        method, alpha = se.removesuffix("strap"), check_fraction("alpha", alpha, 0.05)
        solution = Solution(
            self._design, self._exact, self._coefficients, self._residuals(), self._weights,
            self._is_selected, self._seed,
        )  # fmt: skip
        if method not in self._covariances:
            self._covariances[method] = Covariance(solution, method)
        return Inference(solution, self._covariances[method], alpha)

    @property
    def statsmodels(self) -> Any:
        """The QuantReg results behind this fit, in terms of its design.

        Their standard errors are statsmodels' own, which assume one error density for all rows.
        With weights, their rows are multiplied by the weights.
        """
        design = self._design
        response = pd.Series(design.y, design.index, name=str(design.response))
        columns = pd.DataFrame(design.matrix, design.index, design.columns)
        return self._reported.as_statsmodels(response, columns, self._coefficients.copy())

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors by "nid". `cov_params` and `summary` offer others."""
        inference = self._inference("nid")
        return inference.coefficients()["se"].rename(inference.heading)

    @property
    def pvalues(self) -> pd.Series:
        """The p-value of each coefficient's t test, by "nid"."""
        inference = self._inference("nid")
        return inference.coefficients()["p"].rename(inference.heading)

    @explains_options
    def cov_params(self, *, se: str = "nid") -> pd.DataFrame:
        """Return the coefficients' covariance matrix. `se` is as in `summary`."""
        inference, names = self._inference(se), self._design.columns
        root = inference.covariance.root
        return pd.DataFrame(root @ root.T, names, pd.Index(names, name=inference.heading))

    @explains_options
    def conf_int(self, alpha: float = 0.05, *, se: str = "nid") -> pd.DataFrame:
        """Return each coefficient's ``lower`` and ``upper`` limit. The options are `summary`'s."""
        return self._inference(se, alpha).coefficients()[["lower", "upper"]]

    @explains_options
    def wald_tests(self, *, se: str = "nid") -> pd.DataFrame:
        """Test that each term's coefficients are all zero: ``df``, ``F`` and ``p`` by term."""
        return self._inference(se).wald_tests()

    @explains_options
    def summary(self, *, se: str = "nid", alpha: float = 0.05) -> Summary:
        """Return a test of each term, and the coefficients with their standard errors.

        Parameters
        ----------
        se : {"nid", "ker", "boot"}
            "nid" estimates each row's error density from fits just above and below tau, and "ker"
            by a kernel on the residuals. "boot" (or "bootstrap") refits with 200 sets of random
            weights. All three allow the spread to vary between rows.
        alpha : float
            One minus the confidence level.
        """
        inference, design = self._inference(se, alpha), self._design
        facts = [
            ("Response", design.response),
            ("Quantile (tau)", f"{self.tau:g}"),
            ("Rows (n)", f"{self.nobs:,}"),
            ("Terms", len(design.terms)),
            ("Parameters", self._exact.n_params),
            ("Standard errors", inference.covariance.method),
            *self._quality_facts(),
        ]
        title = f"Coefficients, with {100 * (1 - alpha):g}% intervals"
        coefficients = inference.coefficients().rename_axis(columns=None)
        tables = [Table(coefficients, title, {"t": ".2f", "p": format_p})]
        if design.terms:
            tests = inference.wald_tests().rename_axis(columns=None)
            tables.insert(0, Table(tests, "Wald test of each term", {"F": ".2f", "p": format_p}))
        notes = [SELECTION_NOTE] if self._is_selected else []
        if aliased := [design.columns[k] for k in self._aliased_columns()]:
            notes.append(
                f"Set to zero, since the columns before them determine them: {join_names(aliased)}."
            )
        notes += [*inference.covariance.cautions, *self._notes]
        return Summary("Additive quantile regression", facts, tables, notes, self._call)

    def _comparison(self, summary: Summary) -> list[Table]:
        """Return the few columns of `summary` that stand beside those of other quantiles."""
        *tests, coefficients = summary.tables
        return [
            *(Table(table.frame[["F", "p"]], table.title, table.formats) for table in tests),
            Table(coefficients.frame[["coef", "se"]], "Coefficients"),
        ]
