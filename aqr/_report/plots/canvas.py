"""What the plots share: their axes, their colours, and labels that stay literal text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from aqr._errors import AqrError
from aqr._report.words import printable, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

# Okabe and Ito's colours, then some of Paul Tol's. Both sets suit colour-blind readers.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#8C8C8C"
_PALETTE = (BLUE, RED, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
_DASHES = ("-", "--", "-.", ":")

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
POINTS_PER_INCH = 72
SMALL = 9  # points
_CHAR_WIDTH = 0.58  # of the font size, on average


def colour(number: int) -> str:
    """Return the colour of one of several series."""
    return _PALETTE[number % len(_PALETTE)]


def line_style(number: int) -> dict[str, Any]:
    """Return a series' colour, with dashes once the colours are used up."""
    return {"color": colour(number), "linestyle": dashes(number // len(_PALETTE))}


def dashes(number: int) -> Any:
    return _DASHES[number % len(_DASHES)]


def ink() -> Any:
    """Return the colour of text, which a dark style changes."""
    from matplotlib import rcParams

    return rcParams["text.color"]


def new_grid(shape: tuple[int, int], size: tuple[float, float]) -> np.ndarray:
    """Return the axes, in two dimensions, of a new figure of `size` inches."""
    from matplotlib import pyplot
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    layout = ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.07)
    grid = pyplot.subplots(*shape, figsize=size, layout=layout, squeeze=False)[1]
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=SMALL)
    return grid


def one_axes(ax: object, size: tuple[float, float]) -> Axes:
    """Return the caller's axes, checked, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        return new_grid((1, 1), size)[0, 0]
    if not isinstance(ax, Axes):
        raise AqrError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Pass the ax of "
            "fig, ax = plt.subplots(), or leave it out for a new figure."
        )
    return ax


def given_axes(axes: object, shape: tuple[int, int]) -> np.ndarray:
    """Return the caller's axes as an array, having checked that they can fill `shape`."""
    from matplotlib.axes import Axes

    needed = shape[0] * shape[1]
    remedy = f"Pass plt.subplots{shape}[1], or leave axes out for a new figure."
    try:
        array = np.array(axes, dtype=object, ndmin=1)
    except ValueError:  # nested arrays of different shapes
        raise AqrError(f"axes must be a regular array of matplotlib Axes. {remedy}") from None
    for ax in array.flat:
        if not isinstance(ax, Axes):
            raise AqrError(f"axes must hold matplotlib Axes, not {type(ax).__name__}. {remedy}")
    if array.size < needed:
        raise AqrError(f"axes holds {array.size} Axes, but this plot needs {needed}. {remedy}")
    return array


def size_in_points(ax: Axes) -> tuple[float, float]:
    """Return the width and height of `ax` as they stand before any automatic layout."""
    scale = POINTS_PER_INCH / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def text_length(labels: Sequence[str], font_size: float) -> float:
    """Return the length in points of the longest label."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=font_size)
    measure = text_to_path.get_text_width_height_descent
    return max((measure(label, font, ismath=False)[0] for label in labels if label), default=0.0)


def fitted(text: object, points: float, font_size: float | str) -> str:
    """Return `text` broken into lines about `points` long."""
    return "\n".join(wrap(printable(text), max(12, int(points / (_CHAR_WIDTH * float(font_size))))))


def set_labels(ax: Axes, *, xlabel: str = "", ylabel: str = "", title: str = "") -> None:
    """Set those labels that are given, wrapped to the size of the axes."""
    width, height = size_in_points(ax)
    if xlabel:
        ax.set_xlabel(fitted(xlabel, 1.1 * width, ax.xaxis.label.get_fontsize()), **LITERAL)
    if ylabel:
        ax.set_ylabel(fitted(ylabel, 1.1 * height, ax.yaxis.label.get_fontsize()), **LITERAL)
    if title:
        ax.set_title(fitted(title, width, ax.title.get_fontsize()), **LITERAL)


def add_legend(
    owner: Axes | Figure | SubFigure, entries: Sequence[tuple[Any, str]], **placement: Any
) -> None:
    """Add a legend of (handle, label) pairs."""
    if not entries:
        return
    # matplotlib drops a label that starts with "_", so the labels are filled in afterwards.
    legend = owner.legend(
        [handle for handle, _ in entries],
        [" "] * len(entries),
        fontsize=SMALL,
        edgecolor=(0.5, 0.5, 0.5),
        framealpha=0.9,
        **placement,
    )
    legend.get_frame().set_linewidth(0.4)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=printable(label), **LITERAL)


def ring(ax: Axes, x: float, y: float, **placement: Any) -> Any:
    """Circle the chosen point, and return the handle for a legend."""
    style: dict[str, Any] = {"markersize": 12, "markerfacecolor": "none", "markeredgewidth": 2}
    return ax.plot([x], [y], "o", color=GREEN, zorder=5, **style, **placement)[0]


def say(ax: Axes, *lines: str) -> None:
    """Fill a panel that has nothing to draw with a few words."""
    message = "\n".join(fitted(line, size_in_points(ax)[0], 10) for line in lines)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.set_facecolor((0.5, 0.5, 0.5, 0.07))
    ax.text(
        0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", alpha=0.6, **LITERAL
    )


def finite_or_nan(values: Any) -> np.ndarray:
    """Return a float copy of `values` with NaN, which matplotlib skips, for infinities."""
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array, np.nan)


def whole_number_ticks(axis: Any) -> None:
    """Tick an axis of counts at whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
