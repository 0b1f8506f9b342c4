"""Where to evaluate a term's effect."""

from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import AqrError
from aqr._formula import Design
from aqr._model.smooth.grids import smooth_grid
from aqr._report.summary import join_names
from aqr._table.names import as_list

GRID_POINTS = 200


def term_points(design: Design, position: int, at: Any) -> Any:
    """Return `term_values`, or the points of a smooth term that has several variables."""
    grid = smooth_grid(design, position, at)
    return term_values(design, position, at) if grid is None else grid


def term_values(design: Design, position: int, at: Any) -> Any:
    """Return where to evaluate a term: at the values asked for, or else over its range."""
    observed, label = design.variable(position), design.terms[position].label
    if observed is None:
        if at is not None:
            raise AqrError(f"{label} has no single variable to set. Use predict() instead.")
        return design.matrix[:, design.slices[position]]
    if isinstance(observed, pd.Categorical):
        levels = list(observed.categories)
        wanted = levels if at is None else as_list(at)
        if unknown := [level for level in wanted if level not in levels]:
            raise AqrError(f"{label} has no level {unknown[0]!r}. It has {join_names(levels)}.")
        return pd.Categorical(wanted, dtype=observed.dtype)
    if at is None:
        distinct = np.unique(observed)
        is_few = len(distinct) <= 2
        return distinct if is_few else np.linspace(distinct[0], distinct[-1], GRID_POINTS)
    try:
        return np.asarray(at, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise AqrError(f"at must hold numbers, values of {label}, not {at!r}.") from None
