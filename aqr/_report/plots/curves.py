"""Curves along a tuning parameter: the loss, and the coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aqr._report.plots import canvas
from aqr._report.table import format_value
from aqr._report.words import shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ERROR_BARS = 40
_MOST_NAMES = 12
_LONGEST_NAME = 26


def plot_curve(
    x: ArrayLike,
    y: ArrayLike,
    chosen: float | None,
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    se: ArrayLike | None = None,
    log_x: bool = False,
    reverse_x: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw `y`, give or take a standard error, against `x`, and mark the x that was chosen."""
    ax = canvas.one_axes(ax, (6.4, 4))
    x, y = np.asarray(x, dtype=float), canvas.finite_or_nan(y)
    few = len(x) <= _MOST_ERROR_BARS
    ax.plot(x, y, "o-" if few else "-", color=canvas.BLUE, markersize=4, linewidth=1.5, zorder=3)
    entries: list[tuple[Any, str]] = []
    if chosen is not None:
        entries.append(_mark_choice(ax, chosen))
        for row in np.flatnonzero(x == chosen)[:1]:
            canvas.ring(ax, chosen, y[row])
    if se is not None:
        error = canvas.finite_or_nan(se)
        spread: Any
        if few:
            spread = ax.errorbar(x, y, error, fmt="none", color=canvas.BLUE, alpha=0.5, capsize=2)
        else:
            spread = ax.fill_between(x, y - error, y + error, color=canvas.BLUE, alpha=0.2, lw=0)
        entries.append((spread, "± 1 standard error"))
    _scale_x(ax, x, log_x, reverse_x)
    canvas.set_labels(ax, xlabel=xlabel, ylabel=ylabel, title=title)
    canvas.add_legend(ax, entries, loc="best")
    return ax


def plot_coefficients(
    x: ArrayLike,
    paths: pd.DataFrame,
    chosen: float | None,
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    log_x: bool = False,
    reverse_x: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each column of `paths` against `x`, and name the largest at the chosen x."""
    from matplotlib.collections import LineCollection

    ax = canvas.one_axes(ax, (7.4, 4.4))
    x = np.asarray(x, dtype=float)
    order = np.argsort(-x if reverse_x else x, kind="stable")  # from left to right
    x, values = x[order], canvas.finite_or_nan(paths)[order]
    known = np.nan_to_num(values)
    sizes = abs(known[-1 if chosen is None else np.argmin(abs(x - chosen))])
    active = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    named, unnamed = active[:_MOST_NAMES], active[_MOST_NAMES:]
    inactive = np.flatnonzero(known.any(axis=0) & (sizes == 0))

    ax.axhline(0, color=canvas.GREY, linewidth=0.7)
    entries = [] if chosen is None else [_mark_choice(ax, chosen)]
    for columns, colour, label in [
        (unnamed, canvas.ink(), f"{len(unnamed):,} more in the model"),
        (inactive, canvas.GREY, "Not in the model"),
    ]:
        if columns.size:
            segments = [np.column_stack([x, values[:, column]]) for column in columns]
            lines = LineCollection(segments, colors=colour, linewidths=0.7, alpha=0.55, zorder=1)
            entries.append((ax.add_collection(lines), label))
    for number, column in enumerate(named):
        marker = "o" if len(x) == 1 else ""
        ax.plot(x, values[:, column], marker=marker, linewidth=1.6, **canvas.line_style(number))
    ax.margins(x=0.01)
    _scale_x(ax, x, log_x, reverse_x)
    ax.autoscale_view()
    _name_ends(ax, shorten(paths.columns[named], _LONGEST_NAME), known[-1, named])
    canvas.set_labels(ax, xlabel=xlabel, ylabel=ylabel, title=title)
    canvas.add_legend(ax, entries, loc="best")
    return ax


def _mark_choice(ax: Axes, chosen: float) -> tuple[Any, str]:
    line = ax.axvline(chosen, color=canvas.ink(), linestyle="--", linewidth=0.9, zorder=2)
    return line, f"Chosen: {format_value(chosen)}"


def _scale_x(ax: Axes, x: np.ndarray, log_x: bool, reverse_x: bool) -> None:
    from matplotlib.ticker import LogLocator

    positive = x[x > 0]
    if log_x and positive.size == x.size:
        ax.set_xscale("log")
        if x.max() < 100 * x.min():  # too short for powers of ten to label it
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter("")
    elif log_x and positive.size:  # a log scale would lose iteration 0, or a penalty of 0
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.4)
    elif np.array_equal(x, np.round(x)):
        canvas.whole_number_ticks(ax.xaxis)
    if reverse_x:
        ax.xaxis.set_inverted(True)


def _spread(wanted: np.ndarray, gap: float) -> np.ndarray:
    """Move sorted places within [0, 1] until neighbours are at least `gap` apart."""
    offsets = gap * np.arange(len(wanted))
    slack = wanted - offsets
    pushed_up = np.maximum.accumulate(slack)
    pushed_down = np.minimum.accumulate(slack[::-1])[::-1]
    return np.clip((pushed_up + pushed_down) / 2, 0, 1 - offsets.max(initial=0)) + offsets


def _name_ends(ax: Axes, labels: list[str], ends: np.ndarray) -> None:
    """Name the paths in the right margin, each with a line to where it ends."""
    low, high = ax.get_ylim()
    height = canvas.size_in_points(ax)[1]
    font_size = min(canvas.SMALL, height / (1.4 * max(len(labels), 1)))
    order = np.argsort(ends, kind="stable")
    places = _spread((ends[order] - low) / (high - low), 1.4 * font_size / height)
    for number, place in zip(order, places, strict=True):
        colour = canvas.colour(number)
        ax.annotate(
            labels[number],
            (1, ends[number]),
            xycoords=ax.get_yaxis_transform(),
            xytext=(1.05, place),
            textcoords="axes fraction",
            va="center",
            color=colour,
            fontsize=font_size,
            arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.6, "relpos": (0, 0.5)},
            **canvas.LITERAL,
        )
