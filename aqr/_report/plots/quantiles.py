"""Several quantiles in one picture: their curves over the data, and their coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from aqr._report.plots import canvas
from aqr._report.plots.effect_panel import name_levels
from aqr._report.plots.effects import add_captions, wrapped_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 5000
_MOST_TICKS = 5


def plot_quantile_curves(
    rows: tuple[np.ndarray, np.ndarray],
    curves: pd.DataFrame,
    levels: Sequence[str] | None,
    *,
    xlabel: str,
    ylabel: str,
    note: str = "",
    censored: np.ndarray | None = None,
    follow_up: float = np.inf,
    ax: Any = None,
) -> Axes:
    """Draw the rows' (x, y), and a column of `curves` for each tau against its index.

    With `levels`, x is a level's position. Past the end of the `follow_up`, no curve is drawn.
    """
    own_figure, ax = ax is None, canvas.one_axes(ax, (7.5, 4.8))
    generator = np.random.default_rng(0)  # the same picture each time
    shown = np.sort(generator.permutation(len(rows[0]))[:_MOST_DOTS])
    x, y = rows[0][shown], rows[1][shown]
    if levels is not None:
        x = x + generator.uniform(-0.25, 0.25, len(x))
    size, alpha = (14, 0.55) if len(x) <= 500 else (5, 0.35)
    later = np.zeros(len(x), bool) if censored is None else censored[shown]
    dots = ax.scatter(x[~later], y[~later], size, color=canvas.GREY, alpha=alpha, linewidths=0)
    entries: list[tuple[Any, str]] = []
    if censored is not None:
        crosses = ax.scatter(x[later], y[later], 2 * size, canvas.GREY, marker="+", linewidths=0.7)
        entries = [(crosses, "Censored"), (dots, "Event")]

    grid, curves = curves.index.to_numpy(), curves.mask(curves > follow_up)
    for number, (tau, curve) in enumerate(curves.items()):
        style = {"linewidth": 2.4 if tau == 0.5 else 1.6, **canvas.line_style(number)}
        across, heights = grid, curve.to_numpy()
        if levels is not None:  # a bar across each level
            across, heights = (grid[:, None] + [-0.35, 0.35, np.nan]).ravel(), heights.repeat(3)
        entries.append((ax.plot(across, heights, **style)[0], f"τ = {tau:g}"))
    if levels is not None:
        name_levels(ax, levels, rows[0])
    if own_figure:
        canvas.add_legend(ax.figure, entries[::-1], loc="outside right center")
    else:
        canvas.add_legend(ax, entries[::-1], loc="best")
    canvas.set_labels(ax, xlabel=xlabel, ylabel=ylabel)
    if len(shown) < len(rows[0]):
        note = f"{len(shown):,} of {len(rows[0]):,} rows are drawn. {note}"
    add_captions(np.array([ax]), f"Quantiles of {ylabel}", note, own_figure)
    return ax


def plot_coefficient_panels(
    coefficients: Mapping[str, pd.DataFrame], *, title: str, note: str = "", axes: Any = None
) -> np.ndarray:
    """Draw a panel for each frame: its ``coef`` by tau, with any ``lower`` and ``upper``."""
    panels, n_columns = wrapped_panels(len(coefficients), axes)
    for number, (ax, (name, frame)) in enumerate(zip(panels, coefficients.items(), strict=True)):
        taus = frame.index.to_numpy()
        if name != "Intercept":
            ax.axhline(0, color=canvas.GREY, linewidth=0.7, zorder=1)
        if "lower" in frame:
            band = [canvas.finite_or_nan(frame[side]) for side in ("lower", "upper")]
            ax.fill_between(taus, *band, color=canvas.BLUE, alpha=0.2, linewidth=0)
            ax.vlines(taus, *band, colors=canvas.BLUE, alpha=0.35, linewidth=0.8)
        ax.plot(taus, frame["coef"].to_numpy(), "o-", color=canvas.BLUE, markersize=3.5)
        ax.set_xlim(0, 1)
        if len(taus) <= _MOST_TICKS and np.diff(taus).min(initial=1) >= 0.14:
            ax.set_xticks(taus, [f"{tau:g}" for tau in taus])
        canvas.set_labels(ax, xlabel="τ", ylabel="" if number % n_columns else "Coefficient")
        ax.set_title(
            canvas.fitted(name, canvas.size_in_points(ax)[0], 10), size=10, **canvas.LITERAL
        )
    add_captions(panels, title if axes is None else "", note, own_figure=axes is None)
    return panels
