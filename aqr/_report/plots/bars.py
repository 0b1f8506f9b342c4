"""Horizontal bars, for selection frequencies and marginal scores."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from aqr._report.plots import canvas
from aqr._report.words import shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 100
_LONGEST_NAME = 36


def plot_bars(
    values: pd.Series | pd.DataFrame,
    *,
    xlabel: str,
    title: str = "",
    threshold: float | None = None,
    threshold_label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw a bar for each value, the first at the top. A frame's columns make groups of bars."""
    frame = pd.DataFrame(values).iloc[:_MOST_ROWS]
    count, group_size = frame.shape
    labels = shorten(map(_label, frame.index), _LONGEST_NAME)
    width = 5.4 + canvas.text_length(labels, canvas.SMALL) / canvas.POINTS_PER_INCH
    height = float(np.clip(1.2 + count * (0.13 + 0.09 * group_size), 2, 20))
    ax = canvas.one_axes(ax, (width, height))
    if len(values) > count:
        xlabel += f" (the first {count} of {len(values):,})"
    canvas.set_labels(ax, xlabel=xlabel, title=title)
    if frame.empty:
        canvas.say(ax, "No terms to show")
        return ax

    entries: list[tuple[Any, str]] = []
    thickness = 0.76 / group_size
    for number, (name, column) in enumerate(frame.items()):
        places = np.arange(count) + (number - (group_size - 1) / 2) * thickness
        lengths = canvas.finite_or_nan(column.to_numpy(dtype=float, na_value=np.nan))
        bars = ax.barh(places, np.nan_to_num(lengths), thickness, color=canvas.colour(number))
        if isinstance(values, pd.DataFrame):
            entries.append((bars, _label(name)))
    if threshold is not None and np.isfinite(threshold):
        line = ax.axvline(threshold, color=canvas.ink(), linestyle="--", linewidth=1)
        if threshold_label:
            entries.append((line, threshold_label))
    font_size = min(canvas.SMALL, canvas.size_in_points(ax)[1] / count)
    ax.set_yticks(range(count), labels, fontsize=font_size, **canvas.LITERAL)
    ax.set_ylim(count - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color=canvas.GREY, alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    canvas.add_legend(ax, entries, loc="best")
    return ax


def _label(entry: object) -> str:
    return ", ".join(map(str, entry)) if isinstance(entry, tuple) else str(entry)
