"""Each candidate's probability, in the data's order, with the groups marked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from aqr._report.plots import canvas
from aqr._report.words import shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _TICKS, _RUNNERS_UP = 30, 7, 3
_INVISIBLE = 0.002
_LEVEL_CHARACTERS = 70  # that fit along the axis


def plot_inclusion(
    chances: np.ndarray,
    names: Sequence[Any],
    groups: Sequence[tuple[np.ndarray, float]],
    labels: Sequence[str],
    *,
    title: str,
    ax: Axes | None = None,
) -> Axes:
    """Draw a stem for each candidate. A group is its members' positions and its probability."""
    ax = canvas.one_axes(ax, (9, 3.8))
    count = len(chances)
    shown = np.flatnonzero(chances > _INVISIBLE)
    ax.vlines(shown, 0, chances[shown], color=canvas.GREY, linewidth=1)
    entries = []
    for number, ((members, probability), label) in enumerate(
        zip(groups, shorten(labels, 28), strict=True)
    ):
        colour = canvas.colour(number)
        ax.vlines(members, 0, chances[members], color=colour, linewidth=1.6)
        style: dict[str, Any] = {"color": colour, "markersize": 4.5, "clip_on": False}
        marker = "osD"[number // 8 % 3]
        entries.append((ax.plot(members, chances[members], marker, **style)[0], label))
        if len(members) > 1:
            style |= {"markersize": 8, "markerfacecolor": "none"}
            ax.plot(members[:1], [probability], marker, **style)
            ax.vlines(members[0], chances[members[0]], probability, colour, ":", linewidth=1)
    if any(len(members) > 1 for members, _ in groups):
        ring = ax.plot([], [], "o", color=canvas.ink(), markersize=8, markerfacecolor="none")[0]
        entries.append((ring, "the whole group"))
    if not groups:  # the likeliest are named instead
        for number, place in enumerate(np.argsort(-chances, kind="stable")[:_RUNNERS_UP].tolist()):
            if chances[place] > 10 * _INVISIBLE:
                dot = ax.plot([place], [chances[place]], "osD"[number], color=canvas.GREY)[0]
                entries.append((dot, shorten([names[place]], 28)[0]))
    ax.axhline(0, color=canvas.GREY, linewidth=0.7)
    margin = max(0.5, 0.01 * count)
    ax.set(xlim=(-margin, count - 1 + margin), ylim=(0, 1.05))
    ticks = np.linspace(0, count - 1, count if count <= _MOST_NAMED else _TICKS).astype(int)
    texts = shorten([names[k] for k in ticks], 14)
    is_crowded = len(texts) * max(map(len, texts), default=0) > _LEVEL_CHARACTERS
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
    ax.set_xticks(ticks, texts, **slant, **canvas.LITERAL)
    canvas.set_labels(
        ax, xlabel="Candidates, in the data's order", ylabel="Probability of an effect", title=title
    )
    canvas.add_legend(
        ax, entries, loc="upper left", bbox_to_anchor=(1.01, 1), ncols=1 + len(entries) // 15
    )
    return ax
