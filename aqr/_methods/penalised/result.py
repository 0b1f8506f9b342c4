"""The result of `qscad`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aqr._methods.penalised.fit import PenalisedFit
from aqr._model.directions import DIRECTION_NOTE
from aqr._model.selection_result import SelectionResult
from aqr._report.plots.curves import plot_coefficients, plot_curve
from aqr._report.summary import Summary, Table, join_names
from aqr._storage import stored
from aqr._support.arrays import Floats
from aqr._support.checks import explains_options

_RULES = {"bic": "BIC", "cv": "cross-validation", "given": "lambda given"}


@stored("qscad result")
@dataclass(frozen=True, eq=False, repr=False)
class QSCADResult(SelectionResult):
    """The penalised path and the model chosen from it, as `qscad` returns them."""

    _call: str
    _fit: PenalisedFit
    _method: str
    _rule: str  # a key of _RULES
    _path: pd.DataFrame
    _chosen: int  # a position in the path
    _ending: str
    _slopes: Floats  # (lambdas, columns that ever enter), for a standard deviation of each column
    _labels: list[str]  # of those columns
    _unpenalised: list[Hashable]
    _n_candidates: int  # before any pre-screening
    _data_notes: list[str]

    @property
    def fit(self) -> PenalisedFit:
        """The model at the chosen lambda, with its coefficients as the penalty leaves them."""
        return self._fit

    @property
    def lam(self) -> float:
        """The chosen lambda."""
        return float(self._path["lam"].iloc[self._chosen])

    @property
    def path(self) -> pd.DataFrame:
        """A row for each lambda, from the largest.

        Its columns are ``lam``, the number of penalised coefficients that are ``nonzero``, the
        summed check ``loss`` and the ``bic``. Cross-validation adds ``cv``, the mean held-out
        loss, and its standard error ``cv_se``.
        """
        return self._path.copy()

    def _cautions(self) -> list[str]:
        """Return the remarks that are also issued as warnings."""
        response, nonzero = self._fit._design.response, self._path["nonzero"].iloc[-1]
        if self._path["loss"].iloc[-1] == 0:
            if nonzero:
                return [
                    f"The path ends where the model fits {response} exactly. Check that no term "
                    "is computed from the response."
                ]
            varies = np.ptp(self._fit._design.y)
            how = "is fitted exactly by the unpenalised terms" if varies else "is constant"
            return [f"{response} {how}, so there is nothing to explain and no term is selected."]
        if self._ending == "lambdas" or self._chosen < len(self._path) - 1:
            return []
        criterion, other = (
            ("The BIC", "cv") if self._rule == "bic" else ("The held-out loss", "bic")
        )
        return [
            f"The {criterion} is least at the end of the path, which stops at {nonzero} penalised "
            f"coefficients for {self.nobs:,} rows. The model may be fitting noise, or may need "
            f'more terms: compare select="{other}", or give a lam below {self.lam:.3g}.'
        ]

    def summary(self) -> Summary:
        """Return the chosen lambda, the coefficients, and what to beware of."""
        design = self._fit._design
        facts = [
            ("Response", design.response),
            ("Quantile (tau)", f"{self.tau:g}"),
            ("Rows (n)", f"{self.nobs:,}"),
            ("Candidates (p)", f"{self._n_candidates:,}"),
            ("Selection", _RULES[self._rule]),
            ("Lambda", self.lam),
            ("Terms selected", len(design.terms) - len(self._unpenalised)),
            *self._fit._quality_facts(),
        ]
        table = Table(self.params.to_frame("coef"), "Coefficients, in the data's units")
        tables = [table, self._effects_table(self.selected)] if design.terms else [table]
        key = [DIRECTION_NOTE] if design.terms else []
        notes = [*self._cautions(), *key]
        if self._unpenalised:
            notes.append(f"Not penalised: {join_names(self._unpenalised, limit=12)}.")
        if len(design.terms) > len(self._unpenalised):
            notes.append(
                "Penalised coefficients have no standard errors. aqreg(result.formula, data, tau) "
                "refits these terms without the penalty."
            )
        title = f"Penalised quantile regression ({self._method})"
        return Summary(title, facts, tables, notes + self._data_notes, self._call)

    def _comparison(self, summary: Summary) -> list[Table]:
        return [summary.tables[0], self._effects_table(self.selected)]

    @explains_options
    def plot_path(self, *, ax: Any = None) -> Any:
        """Draw the BIC, or the cross-validated loss, against lambda, and return the Axes."""
        path, is_cv = self._path, "cv" in self._path
        return plot_curve(
            path["lam"], path["cv" if is_cv else "bic"], self.lam, se=path.get("cv_se"),
            xlabel="Lambda", ylabel="Mean held-out loss" if is_cv else "BIC", title=self._title,
            log_x=True, reverse_x=True, ax=ax,
        )  # fmt: skip

    @explains_options
    def plot_coefficients(self, *, ax: Any = None) -> Any:
        """Draw the penalised coefficients against lambda, and return the Axes.

        Each is the change in the quantile for one standard deviation of its column.
        """
        return plot_coefficients(
            self._path["lam"], pd.DataFrame(self._slopes, columns=self._labels), self.lam,
            xlabel="Lambda", ylabel="Effect of one standard deviation", title=self._title,
            log_x=True, reverse_x=True, ax=ax,
        )  # fmt: skip

    @property
    def _title(self) -> str:
        return f"{self._method} for the {self.tau:g} quantile of {self._fit._design.response}"
