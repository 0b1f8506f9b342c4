"""Where to evaluate a smooth term of two variables, and how to draw the result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import AqrError
from aqr._formula import Design
from aqr._formula.codings import Levels
from aqr._formula.terms import LearntPart
from aqr._report.plots.effect_panel import Effect
from aqr._report.plots.surface import Surface

_CURVE_POINTS, _SURFACE_POINTS = 100, 40


def smooth_grid(design: Design, position: int, at: Any) -> pd.MultiIndex | None:
    """Return the points asked for, or else a grid. Only a smooth term of two parts has a grid."""
    term = design.learnt(position)
    if not term.recipe.margins or len(term.parts) == 1:
        return None
    names = [part.part.text for part in term.parts]
    if at is not None:
        return _given_points(at, names, str(term.recipe.name))
    if len(names) != 2:
        return None
    first, second = term.parts
    if second.part.margin:
        axes = [_span(part.values, _SURFACE_POINTS) for part in term.parts]
        return pd.MultiIndex.from_product(axes, names=names)
    points = [
        (x, level)
        for level, rows in _groups(second)
        for x in _span(first.values[rows], _CURVE_POINTS)
    ]
    return pd.MultiIndex.from_tuples(points, names=names)


def _span(x: Any, count: int) -> Any:
    return np.linspace(x.min(), x.max(), count)


def _groups(by: LearntPart) -> list[tuple[Any, Any]]:
    """Return each value of a by= that gets a curve, with the rows whose range the curve covers."""
    if isinstance(by.coding, Levels):
        return [(level, by.values == code) for code, level in enumerate(by.coding.levels)]
    distinct = np.unique(by.values)
    shown = distinct if len(distinct) <= 3 else np.quantile(by.values, [0.1, 0.5, 0.9])
    return [(value, slice(None)) for value in np.unique(shown).tolist()]


def _given_points(at: Any, names: list[str], label: str) -> pd.MultiIndex:
    try:
        frame = (
            pd.DataFrame(at)
            if isinstance(at, Mapping | pd.DataFrame)
            else pd.DataFrame(list(at), columns=names)
        )
        frame = frame.rename(columns=str)[names]
    except (KeyError, TypeError, ValueError):
        frame = None
    if frame is None or frame.isna().any(axis=None):
        raise AqrError(
            f"For {label}, at must be a table with the columns {', '.join(names)} and no gaps, or "
            "a list of such rows."
        )
    return pd.MultiIndex.from_frame(frame)


def grid_panel(design: Design, position: int, frame: pd.DataFrame) -> Effect:
    """Return what to draw for effects on `smooth_grid`: a surface, or each group's curve."""
    label, effect = design.terms[position].label, frame["effect"].to_numpy()
    first, second = design.learnt(position).parts
    x, other = (frame.index.get_level_values(k).to_numpy() for k in range(2))
    if second.part.margin:
        surface = Surface(
            (first.part.text, second.part.text),
            x[::_SURFACE_POINTS],
            other[:_SURFACE_POINTS],
            effect.reshape(_SURFACE_POINTS, -1),
            np.column_stack([first.values, second.values]),
        )
        return Effect(label, None, effect, surface=surface)
    curves = []
    for k, (level, rows) in enumerate(_groups(second)):
        own = slice(k * _CURVE_POINTS, (k + 1) * _CURVE_POINTS)
        name = (
            str(level) if isinstance(second.coding, Levels) else f"{second.part.text} = {level:.3g}"
        )
        band = [frame[side].to_numpy()[own] for side in ("lower", "upper") if side in frame]
        lower, upper = band or (None, None)
        curves.append(Effect(name, x[own], effect[own], lower, upper, rug=first.values[rows]))
    return Effect(label, None, effect, rug=first.values, curves=curves)
