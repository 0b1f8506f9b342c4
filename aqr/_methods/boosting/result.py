"""The result of `gamboost`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from aqr._methods.boosting.fit import BoostedFit
from aqr._model.selection_result import SelectionResult
from aqr._report.summary import Summary, Table, join_names
from aqr._storage import stored
from aqr._support.checks import explains_options


@stored("gamboost result")
@dataclass(frozen=True, eq=False, repr=False)
class GamBoostResult(SelectionResult):
    """A boosted model and the search for its number of iterations, as `gamboost` returns them."""

    _call: str
    _fit: BoostedFit
    _n_candidates: int
    _notes: list[str]

    @property
    def fit(self) -> BoostedFit:
        """The boosted model."""
        return self._fit

    @property
    def mstop(self) -> int:
        """The number of iterations, given or chosen."""
        return self._fit.mstop

    @property
    def path(self) -> pd.DataFrame:
        return self._fit.path

    path.__doc__ = BoostedFit.path.__doc__

    def summary(self) -> Summary:
        """Return the selected terms, with the share of the fit that each accounts for."""
        fit, tuning = self._fit, self._fit._model.tuning
        facts = [
            ("Response", fit._design.response),
            ("Quantile (tau)", f"{self.tau:g}"),
            ("Rows (n)", f"{self.nobs:,}"),
            ("Candidates (p)", f"{self._n_candidates:,}"),
            ("Terms selected", len(self.selected) - fit._n_kept),
            ("Iterations (mstop)", f"{self.mstop:,}"),
            ("Tuning", f"{len(tuning.risk)}-fold CV" if tuning else "none"),
            *fit._quality_facts(),
        ]
        notes = fit._notes()
        if tuning:
            risk = tuning.risk.mean(axis=0)
            facts.append(("Cross-validated risk", float(risk[self.mstop])))
            facts.append(("Risk at iteration 0", float(risk[0])))
            notes.append(
                "The cross-validated risk is the mean check loss on held-out rows. The search "
                f"covered {len(risk) - 1:,} iterations."
            )
        if kept := self.selected[: fit._n_kept]:
            notes.append(f"Kept in every model: {join_names(kept, limit=12)}.")
        terms, key = self._with_directions(fit._terms_table())
        tables, notes = [terms] if self.selected else [], [*notes, *key, *self._notes]
        return Summary("Additive quantile boosting", facts, tables, notes, self._call)

    def _comparison(self, summary: Summary) -> list[Table]:
        table = self._fit._terms_table()
        frame = table.frame.set_index("term")[["entered", "share"]]
        return [Table(frame, "Selected terms", table.formats), self._effects_table(self.selected)]

    @explains_options
    def plot_path(self, *, ax: Any = None) -> Any:
        """Draw the cross-validated risk against the iteration, and return the Axes.

        If `mstop` was given, it draws the risk on the rows used.
        """
        return self._fit._plot_risk(ax)
