"""Which rows and terms can be used, and what to do about missing values."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import DataError
from aqr._formula.language.expansion import Expansion, Recipe
from aqr._formula.language.gaps import bridges_gaps
from aqr._formula.notes import Notes
from aqr._formula.variables import missing_rows
from aqr._support.arrays import Bools, Floats, Ints
from aqr._support.limits import MAX_LEVELS
from aqr._support.words import counted, listing
from aqr._table import scan
from aqr._table.cells import is_date, is_date_text, refuse_infinite, respellings
from aqr._table.counts import unequal_totals
from aqr._table.names import plain
from aqr._table.source import Source

_ID_NAME = re.compile(
    r"(?i:(?:.*[ _.\-])?id|id[ _.\-].*|#?[fi]id|unnamed: 0|index|row|rownames"
    r"|row[ _.]?(?:names|number))|.*[a-z]I[dD]"
)
_EDGE = 100  # a table of counts or genotypes has its ID among its first or last columns
_FEW_ROWS = 10
_MIN_ROWS = 2
_SAME_AS_TOTALS = 0.95  # the rank correlation of a kept column that allows for library size


class Cleaner:
    """Narrows `rows`, `kept` and the `usable` candidates, and records why."""

    def __init__(self, source: Source, expansion: Expansion, missing: str) -> None:
        self.source, self.expansion, self.missing = source, expansion, missing
        self.rows: Ints | None = None  # None stands for all
        self.kept = expansion.kept
        self.usable = np.ones(len(expansion.columns), bool)
        self.has_filled = False
        self.n_incomplete = 0  # the columns whose gaps are left in
        self._left_out: dict[str, list[Hashable]] = {}
        self._record: dict[str, Any] = {}
        self._flags = np.zeros(len(source.names), np.uint8)
        self._needed_gaps: dict[int, Bools] = {}  # of the columns whose other gaps do no harm

    @property
    def n_rows(self) -> int:
        return len(self.source.index if self.rows is None else self.rows)

    def notes(self) -> Notes:
        return Notes(
            rows_given=len(self.source.index),
            left_out=self._left_out,
            numbers_from_text=self.source.numbers_from_text,
            **self._record,
        )

    def clean(self, weights: Floats | None) -> None:
        self._require_rows("The data have")
        if weights is not None:
            self._drop_rows(weights == 0, "zero_weight_rows")
            self._require_rows("Positive weights are given to")
        self._drop_missing_responses()

        self._needed_gaps = {}
        if self.missing != "median":  # which fills the columns before any term sees them
            self._excuse_gaps(
                [*self.kept, *self.expansion.recipes.values()], self.expansion.columns
            )
        self._scan()
        self._leave_out_unusable()
        gappy = self._in_use()
        gappy = gappy[self._flags[gappy] & scan.GAPS > 0]
        if len(gappy):
            self._handle_gaps(gappy)
        self._record["respelt_levels"] = self._respelt_levels()
        self._note_raw_counts()

    def leave_out(self, candidate: int, reason: str) -> None:
        self.usable[candidate] = False
        self._left_out.setdefault(reason, []).append(self.expansion.recipes[candidate].name)

    def _note_raw_counts(self) -> None:
        source, bare = self.source, self.expansion.columns[self.usable]
        bare = bare[bare >= 0]
        totals = unequal_totals(
            source.store, bare[source.store.holds(bare)], self._flags, self.rows
        )
        if totals is None:
            return
        kept = self._positions(self.kept)
        for position in kept[source.store.holds(kept)].tolist():
            ranks = pd.DataFrame({0: source.column(position, self.rows), 1: totals}).rank()
            if abs(ranks.corr().iloc[0, 1]) > _SAME_AS_TOTALS:
                return
        self._record["count_totals"] = (float(totals.min()), float(totals.max()))

    def _respelt_levels(self) -> dict[Hashable, list[str]]:
        """Find the factors, entered as they are, that seem to spell one level in two ways."""
        source, recipes = self.source, [*self.kept, *self.expansion.recipes.values()]
        bare, is_plain = self.expansion.columns[self.usable], np.zeros(len(source.names), bool)
        named = [source.position(p.columns[0]) for r in recipes for p in r.parts if not p.code]
        is_plain[bare[bare >= 0]] = is_plain[named] = True
        in_use = self._in_use()
        found = {
            source.names[position]: respellings(pd.unique(source.column(position, self.rows)))
            for position in in_use[is_plain[in_use] & ~source.store.holds(in_use)].tolist()
        }
        return {name: levels for name, levels in found.items() if levels}

    def _drop_missing_responses(self) -> None:
        response = self.expansion.response
        positions = self._positions([response])
        for name, column in self.source.columns(response.columns, self.rows).items():
            if column.dtype == np.float64:
                refuse_infinite(column, f"Column {name!r}", self.source.labels(self.rows))
        self._excuse_gaps([response], positions[:0])
        gaps = self._gaps_by_row(positions) > 0
        if gaps.any():
            if self.missing == "raise":
                raise self._gap_error(positions)
            self._drop_rows(gaps, "no_response_rows")
            remedy = "Fill the gaps, or choose between columns with ifelse()." * (
                len(positions) > 1
            )
            self._require_rows(f"The response {response.name!r} has a value in", remedy)

    def _excuse_gaps(self, recipes: list[Recipe], bare: Ints) -> None:
        """Count a column's gap only where it leaves some term without a value."""
        parts = [part for recipe in recipes for part in recipe.parts]
        names = {name for part in parts if bridges_gaps(part) for name in part.columns}
        for part in parts:
            if names.intersection(part.columns):
                columns = self.source.columns(part.columns, None)
                lacks = missing_rows(part, columns)
                for name, column in columns.items():
                    if name in names and (position := self.source.position(name)) not in bare:
                        earlier = self._needed_gaps.get(position, np.False_)
                        self._needed_gaps[position] = earlier | (lacks & pd.isna(column))

    def _gaps(self, position: int) -> Bools:
        if position not in self._needed_gaps:
            return np.asarray(pd.isna(self.source.column(position, self.rows)))
        return self._needed_gaps[position][slice(None) if self.rows is None else self.rows]

    def _scan(self) -> None:
        """Flag each column in use, on the present rows."""
        source, positions = self.source, self._in_use()
        is_number = source.store.holds(positions)
        numeric = positions[is_number]
        for where, flags in source.store.map(scan.column_flags, numeric, self.rows):
            self._flags[numeric[where]] = flags
        for position in positions[~is_number].tolist():
            codes, distinct = pd.factorize(source.column(position, self.rows))
            self._flags[position] = (
                scan.GAPS * (codes < 0).any()
                + scan.EMPTY * (len(distinct) == 0)
                + scan.CONSTANT * (len(distinct) == 1)
            )
        for position in self._needed_gaps:
            if not self._gaps(position).any():
                self._flags[position] &= ~np.uint8(scan.GAPS)
        for position in numeric[self._flags[numeric] & scan.INFINITE > 0][:1].tolist():
            subject = f"Column {source.names[position]!r}"
            refuse_infinite(source.column(position, self.rows), subject, source.labels(self.rows))

    def _leave_out_unusable(self) -> None:
        for position, recipe in enumerate(self.kept):
            option = "of" if position < self.expansion.n_of else "keep"
            for name in recipe.columns:
                if self._flags[self.source.position(name)] & scan.EMPTY:
                    raise DataError(f"{option}= needs column {name!r}, which has no values.")
        self._leave_out_columns(self._flags & scan.EMPTY > 0, "empty")
        self._leave_out_columns(self._flags & scan.CONSTANT > 0, "constant", bare_only=True)

        dot = self.expansion.dot
        dates, identifiers = np.zeros((2, len(self._flags)), bool)
        for position in dot[~self.source.store.holds(dot)].tolist():
            column = self.source.column(position, self.rows)
            dates[position] = is_date(column) or is_date_text(column)
            identifiers[position] = _labels_rows(column)
        counting = dot[self._flags[dot] & scan.COUNTING > 0]
        for position in {*counting[:_EDGE].tolist(), *counting[-_EDGE:].tolist()}:
            if _ID_NAME.fullmatch(str(self.source.names[position])):
                values = pd.Series(self.source.column(position, self.rows)).dropna()
                many = values.nunique() > min(_FEW_ROWS, len(values) - 1)
                identifiers[position] = many and (values % 1 == 0).all()
        self._leave_out_columns(dates, "date")
        self._leave_out_columns(identifiers, "identifier")

    def _leave_out_columns(self, unwanted: Bools, reason: str, bare_only: bool = False) -> None:
        """Leave out the candidates that use any of the unwanted columns."""
        if not unwanted.any():
            return
        columns = self.expansion.columns
        bare = self.usable & (columns >= 0) & unwanted[columns]
        self.usable &= ~bare
        culprits = set(columns[bare].tolist())
        for candidate, recipe in () if bare_only else self.expansion.recipes.items():
            hit = [j for j in map(self.source.position, recipe.columns) if unwanted[j]]
            if hit and self.usable[candidate]:
                self.usable[candidate] = False
                culprits.update(hit)
        if culprits:
            self._left_out.setdefault(reason, []).extend(self.source.names.take(sorted(culprits)))

    def _handle_gaps(self, gappy: Ints) -> None:
        if self.missing == "raise":
            raise self._gap_error(gappy)
        if self.missing == "median":
            # A made-up value of the variable under study would bias its effect.
            needed = np.intersect1d(gappy, self._positions(self.kept[: self.expansion.n_of]))
            if len(needed):
                self._drop_incomplete_rows(needed)
                gappy = gappy[self._flags[gappy] & scan.GAPS > 0]
            self.has_filled = bool(len(gappy))
            self._record["filled_cells"] = int(self._gaps_by_row(gappy).sum())
            self._record["filled_columns"] = self.source.names.take(gappy)
            return
        if self.missing in ("columns", "pairwise"):  # the gaps of a kept term cost rows
            unwanted = np.zeros(len(self._flags), bool)
            unwanted[gappy] = True
            needed = np.intersect1d(gappy, self._positions(self.kept))
            unwanted[needed] = False
            if len(needed):
                self._drop_incomplete_rows(needed)
                unwanted &= self._flags & scan.GAPS > 0
            if self.missing == "pairwise":  # terms are learnt as if filled, and then masked
                self.n_incomplete = int(unwanted.sum())
                self.has_filled = self.n_incomplete > 0
                return
            had_candidates = self.usable.any()
            self._leave_out_columns(unwanted, "incomplete")
            if had_candidates and not self.usable.any() and unwanted.any():
                raise DataError(
                    'Every candidate has missing values, so missing="columns" leaves none. Use '
                    'missing="median" or missing="rows".'
                )
        else:
            self._drop_incomplete_rows(gappy)

    def _drop_incomplete_rows(self, gappy: Ints) -> None:
        gaps = self._gaps_by_row(gappy)
        names = self.source.names.take(gappy)
        n_complete = int(np.count_nonzero(gaps == 0))
        if n_complete < max(_MIN_ROWS, min(_FEW_ROWS, len(gaps) / 2)):
            raise DataError(
                f"{self._earlier_losses()}Only {n_complete:,} of {len(gaps):,} rows are complete, "
                "because of "
                f"{counted(int(gaps.sum()), 'missing value')} in {counted(len(names), 'column')} "
                f'({listing(names)}). Use missing="columns" to leave out the candidates that have '
                'gaps, or missing="median" to fill them.'
            )
        self._drop_rows(gaps > 0, "incomplete_rows")
        self._record["incomplete_columns"] = names
        self._scan()
        self._leave_out_columns(self._flags & scan.CONSTANT > 0, "constant", bare_only=True)

    def _earlier_losses(self) -> str:
        return "".join(f"{line} " for line in self.notes().row_lines())

    def _gap_error(self, positions: Ints) -> DataError:
        gaps = self._gaps_by_row(positions)
        for position in positions.tolist():
            missing = self._gaps(position)
            if missing.any():
                break
        row = plain(self.source.labels(self.rows)[int(missing.argmax())])
        return DataError(
            f"Column {self.source.names[position]!r} is missing in row {row!r} "
            f'({counted(int(gaps.sum()), "missing value")} found), and missing="raise". Fill the '
            'gaps, or choose missing="rows", "columns" or "median".'
        )

    def _gaps_by_row(self, positions: Ints) -> Ints:
        source, gaps = self.source, np.zeros(self.n_rows, np.intp)
        is_number = source.store.holds(positions) & ~np.isin(positions, list(self._needed_gaps))
        for _, counts in source.store.map(scan.gaps_by_row, positions[is_number], self.rows):
            gaps += counts
        for position in positions[~is_number].tolist():
            gaps += self._gaps(position)
        return gaps

    def _drop_rows(self, unwanted: Bools, field: str) -> None:
        if unwanted.any():
            self._record[field] = int(unwanted.sum())
            self.rows = np.flatnonzero(~unwanted) if self.rows is None else self.rows[~unwanted]

    def _require_rows(self, subject: str, remedy: str = "") -> None:
        if self.n_rows < _MIN_ROWS:
            raise DataError(
                f"{subject} {counted(self.n_rows, 'row')}, and a fit needs at least {_MIN_ROWS}. "
                f"{self._earlier_losses()}{remedy}".strip()
            )

    def _positions(self, recipes: Iterable[Recipe]) -> Ints:
        names = dict.fromkeys(name for recipe in recipes for name in recipe.columns)
        return np.array(list(map(self.source.position, names)), np.intp)

    def _in_use(self) -> Ints:
        columns, recipes = self.expansion.columns, self.expansion.recipes
        used = np.zeros(len(self._flags), bool)
        used[columns[self.usable & (columns >= 0)]] = True
        used[self._positions([*self.kept, *(recipes[j] for j in recipes if self.usable[j])])] = True
        return np.flatnonzero(used)


def _labels_rows(column: Any) -> bool:
    """Say whether a column has so many distinct values that it names rows rather than groups."""
    codes, distinct = pd.factorize(column)
    n_present = np.count_nonzero(codes >= 0)
    many = len(distinct) > min(max(n_present / 2, _FEW_ROWS), MAX_LEVELS)
    return bool(many or len(distinct) == n_present > _MIN_ROWS)
