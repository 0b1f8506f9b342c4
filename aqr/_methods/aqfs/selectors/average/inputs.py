"""A problem's candidates become a `Pool`, and new rows become more of its values."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import DataError
from aqr._formula import Design, Problem
from aqr._methods.aqfs.selectors.average.posterior.pool import Pool
from aqr._model.smooth.inference import search_design
from aqr._storage import stored
from aqr._support.arrays import Bools, Floats, Ints
from aqr._support.words import counted, listing
from aqr._table.cells import refuse_infinite
from aqr._table.input_table import InputTable


@stored("averaging inputs")
@dataclass(frozen=True, eq=False, repr=False)
class Inputs:
    """Where each column of a pool's values comes from.

    The table's own numeric columns come first, and are read together. The other candidates follow,
    and then the kept terms.
    """

    columns: pd.Index
    design: Design  # the kept terms, then the other candidates, numeric ones first
    n_kept: int
    medians: Floats  # of the values; for a factor, its levels' shares

    @property
    def names(self) -> list[Hashable]:
        return [*self.columns.tolist(), *(recipe.name for recipe in self.design.recipes)]

    def values(self, table: InputTable, new: Any) -> tuple[Floats, Bools]:
        """Return the values on new rows with their gaps filled, and which rows had any."""
        values = _joined([self._read(table), *_computed(self.design, self.n_kept, new)])
        gaps = np.isnan(values)
        filled = np.where(gaps, self.medians, values) if gaps.any() else values
        return filled, np.asarray(gaps.any(axis=1))

    def _read(self, table: InputTable) -> Floats:
        names = table.names
        positions = np.full(len(self.columns), -1)
        if names.index.is_unique:
            positions = names.index.get_indexer(self.columns)
        for k in np.flatnonzero(positions < 0).tolist():
            found = names.find(self.columns[k])
            positions[k] = -1 if found is None else found
        if absent := self.columns[positions < 0].tolist():
            raise DataError(
                f"The new data lack {listing(absent)}. The average gives every candidate a small "
                f"effect, so it needs all {counted(len(self.columns), 'column')}. To predict from "
                "the findings alone, use result.fit.predict(new)."
            )
        store = table.numeric_store()
        is_held, values = store.holds(positions), np.empty((table.n_rows, len(positions)))
        if is_held.any():
            values[:, is_held] = store.read(positions[is_held], None).T
        for k in np.flatnonzero(~is_held).tolist():
            values[:, k] = table.column(positions[k], "numbers")
        for k in np.flatnonzero(np.isinf(values).any(axis=0))[:1].tolist():
            refuse_infinite(
                values[:, k], f"Column {self.columns[k]!r} of the new data", table.index
            )
        return values


def _joined(parts: list[Floats]) -> Floats:
    parts = [part for part in parts if part.shape[1]] or parts[:1]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _computed(design: Design, n_kept: int, new: Any = None) -> list[Floats]:
    """Return each candidate's columns, then the kept terms', on new rows or the training ones."""
    kept = design.select(range(n_kept))
    own = design.select(range(n_kept, len(design.recipes)))
    if new is None:
        variables = [own.variable(k) for k in range(len(own.recipes))]
    else:
        variables = own.variables(new, quiet=True)[0] if own.recipes else []
    parts = []
    for k, variable in enumerate(variables):
        if own.terms[k].kind == "block":  # whole, whatever other terms it overlaps
            alone = own.select([k])
            parts.append(
                alone.bases()[0] if new is None else alone.variables(new, quiet=True)[0][0]
            )
        elif isinstance(variable, pd.Categorical):
            levels = np.eye(len(variable.categories))
            parts.append(np.vstack([levels, levels[0] * np.nan])[variable.codes])
        else:
            parts.append(variable[:, None])
    if n_kept:
        parts.append((kept.matrix if new is None else kept.transform(new, quiet=True)[0])[:, 1:])
    return parts


def make_pool(
    problem: Problem, chosen: Ints, unbiased: Ints, total: int
) -> tuple[Pool, Ints, Inputs]:
    """Return a pool of the chosen candidates, which candidate each of its own is, and its inputs.

    The `unbiased` ones among them make the background.
    """
    layout = problem.candidates.layout
    is_bare, is_ranked = layout.columns[chosen] >= 0, np.isin(chosen, layout.ranked)
    bare, others = chosen[is_bare], [*chosen[~is_bare & is_ranked], *chosen[~is_ranked]]
    order, n_numeric = np.array([*bare, *others], np.intp), int(is_ranked.sum())
    n_kept, design = len(problem.kept_names), search_design(problem, others, 0.5)

    parts = [np.empty((problem.n_rows, 0))]
    if len(bare):
        own = problem if len(bare) == len(layout) else problem.restrict(bare)
        parts = [np.array(own.candidates.read(0, len(bare)).T, np.float64, order="C")]
    parts += _computed(design, n_kept)
    edges = np.cumsum([part.shape[1] for part in parts])
    places = list(map(np.arange, edges[:-1], edges[1:]))
    values = _joined(parts)
    owners = np.repeat(order, [1] * len(bare) + [len(at) for at in places[: len(others)]])
    # A small default size makes the path's terms lines, but only the user's makes these so.
    is_linear = np.full(n_numeric, problem._given_spline_df == 1)
    computed = design.terms[n_kept : n_kept + n_numeric - len(bare)]
    is_linear[len(bare) :] = [term.kind == "linear" for term in computed]
    pool = Pool(
        values, is_linear, places[n_numeric - len(bare) : len(others)],
        places[-1] if n_kept else np.empty(0, np.intp),
        np.flatnonzero(np.isin(owners, unbiased)), total,
    )  # fmt: skip
    medians = np.append(pool.shapes.median[:n_numeric], values[:, n_numeric:].mean(axis=0))
    columns = layout.source.names.index.take(layout.columns[bare])
    return pool, order, Inputs(columns, design, n_kept, medians)
