"""The result of `study`: its records, and the paper's tables of them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from aqr._report.shown import Shown
from aqr._report.summary import Summary, Table
from aqr._storage import stored
from aqr._support.checks import check_choice

TEST_ROWS = 5_000

_TABLES = ("screening", "selection", "timing")


@stored("simulation study")
@dataclass(frozen=True, eq=False, repr=False)
class Study(Shown):
    """How some methods did on simulated data, as `study` returns it."""

    _design: str
    _n: int
    _p: int
    _spline_df: int | None
    _seed: int
    _records: pd.DataFrame

    @property
    def screening(self) -> pd.DataFrame:
        """By tau and method: how often each true variable was screened in, and ``All`` of them."""
        return self._table("screening", "mean")

    @property
    def selection(self) -> pd.DataFrame:
        """By tau and method: how often each true variable was selected, and ``All`` of them.

        ``FP`` and ``FN`` are the mean numbers of false variables selected and of true ones missed.
        ``QPE`` is the mean check loss on 5,000 new rows.
        """
        return self._table("selection", "mean")

    @property
    def timing(self) -> pd.DataFrame:
        """The mean seconds, by tau, of each method. An AQFS selector's include the screening."""
        return self._table("timing", "mean")

    def standard_errors(self, table: str = "selection") -> pd.DataFrame:
        """Return the Monte Carlo standard errors of "screening", "selection" or "timing"."""
        check_choice("table", table, _TABLES)
        return self._table(table, "sem")

    @property
    def replications(self) -> pd.DataFrame:
        """A row for each data set, tau and method, with the ``terms`` found and their measures.

        The design gives that data set again when its ``random_state`` is the row's ``seed``.
        """
        records = self._records
        described = records[["rep", "seed", "tau", "method"]].assign(terms=records.terms.map(list))
        measures = self._measures[["All", "FP", "FN", "QPE", "seconds"]]
        return pd.concat([described, measures], axis=1).rename_axis(columns=self._heading)

    def summary(self) -> Summary:
        """Return the three tables, to read or to export with ``as_latex`` or ``as_markdown``."""
        facts = [
            ("Replications", f"{self._records['rep'].max():,}"),
            ("Seed", self._seed),
            ("Rows (n)", f"{self._n:,}"),
            ("Candidates (p)", f"{self._p:,}"),
            *([("Spline columns", self._spline_df)] if self._spline_df else []),
        ]
        selection, timing = self.selection, self.timing
        selection["FP"] = self._with_errors("selection", "FP", 2)
        selection["QPE"] = self._with_errors("selection", "QPE", 3)
        for method in timing:
            timing[method] = self._with_errors("timing", method, 3)
        frames = {"Screening": self.screening, "Selection": selection, "Seconds": timing.T}
        frames["Seconds"].columns = [f"tau = {tau:g}" for tau in timing.index]
        frames["Seconds"].index.name = "method"
        tables = [
            Table(frame, f"{title}, on simulated data", dict.fromkeys(frame, ".2f"))
            for title, frame in frames.items()
            if len(frame)
        ]
        return Summary(f"Simulation study of {self._design}", facts, tables, self._notes())

    def _notes(self) -> list[str]:
        notes = [
            "A variable's column is the share of replications that found it, and All the share "
            "that found every true variable."
        ]
        if len(self.selection):
            notes.append(
                "FP counts the false variables selected, and FN the true ones missed. QPE is the "
                f"mean check loss on {TEST_ROWS:,} new rows."
            )
        errors = self._measures.groupby([self._records.tau, self._records.method]).sem().max()
        largest = {"a share": errors[[*self._variables, "All"]].max()}
        largest["FN"] = self.standard_errors()["FN"].max()
        if known := [f"{error:.2f} for {name}" for name, error in largest.items() if error >= 0]:
            notes.append(
                "Monte Carlo standard errors are in brackets. The others are at most "
                f"{' and '.join(known)}."
            )
        return notes

    def _with_errors(self, table: str, column: str, decimals: int) -> list[str | None]:
        means, errors = (self._table(table, statistic)[column] for statistic in ("mean", "sem"))
        return [
            None
            if np.isnan(mean)
            else f"{mean:.{decimals}f}" + ("" if np.isnan(error) else f" ({error:.{decimals}f})")
            for mean, error in zip(means, errors, strict=True)
        ]

    @property
    def _heading(self) -> str:
        return f"Simulated {self._design}"

    @cached_property
    def _steady(self) -> dict[float, list[Hashable]]:
        """The variables, by tau, that are true in every replication. Only these have rates."""
        steady = {}
        for tau, sets in self._records.groupby("tau")["active"]:
            common = set.intersection(*map(set, sets))
            steady[tau] = [name for name in sets.iloc[0] if name in common]
        return steady

    @cached_property
    def _variables(self) -> list[Hashable]:
        longest_first = sorted(self._steady.values(), key=len, reverse=True)
        names = dict.fromkeys(name for names in longest_first for name in names)
        return [name for name in names if name not in ("All", "FP", "FN", "QPE", "seconds")]

    @cached_property
    def _measures(self) -> pd.DataFrame:
        """A row for each record, with NaN where a measure does not apply."""
        rows = []
        for record in self._records.itertuples():
            found, true = set(record.terms), set(record.active)
            row: dict[Hashable, float] = {}
            if record.stage != "oracle":
                rated = set(self._steady[record.tau]) - set(record.given)
                row = {name: name in found for name in rated}
                row |= {"All": true <= found, "FP": len(found - true), "FN": len(true - found)}
            rows.append(row | {"QPE": record.QPE, "seconds": record.seconds})
        columns = [*self._variables, "All", "FP", "FN", "QPE", "seconds"]
        return pd.DataFrame(rows, columns=columns).astype(np.float64)

    def _table(self, name: str, statistic: str) -> pd.DataFrame:
        records = self._records
        screens = records.stage == "screening"
        rows, columns = {
            "screening": (screens, [*self._variables, "All"]),
            "selection": (~screens, [*self._variables, "All", "FP", "FN", "QPE"]),
            "timing": (records.stage != "oracle", ["seconds"]),
        }[name]
        groups = self._measures.loc[rows, columns].groupby(
            [records.tau, records.method], sort=False
        )
        table = groups.agg(statistic)
        if name == "timing":
            table = table["seconds"].unstack().reindex(columns=records.method[rows].unique())
        else:
            table = table.sort_index(level="tau", sort_remaining=False)
        return table.rename_axis(columns=self._heading)
