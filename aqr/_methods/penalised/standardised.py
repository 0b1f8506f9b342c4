"""The columns that a penalty acts on, each with mean 0 and variance 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aqr._engine.candidates import Candidates
from aqr._support.arrays import Array, Floats, Ints
from aqr._support.jit import kernel
from aqr._support.memory import require_memory

_CELLS_PER_READ = 250_000
_WORKING_COLUMNS = 200  # the solver holds a few copies of about so many
_SAME = 1e-9


class Standardised(NamedTuple):
    columns: Floats  # (p, n). A copy of an earlier column is all 0, so it never enters
    owners: Ints  # the candidate that each column belongs to, ascending


def standardise(
    candidates: Candidates, weights: Floats, advance: Callable[[int], None] = lambda done: None
) -> Standardised:
    """Return the candidates' columns. The weights average 1.

    A variable is one column. A factor has an indicator for every level, so that no level is the
    reference, and their names and order do not matter.
    """
    n, ranked = candidates.n_rows, candidates.ranked
    widths = np.ones(candidates.count, np.intp)
    for candidate, codes in candidates.factors.items():
        widths[candidate] = codes.max() + 1
    for candidate, block in candidates.blocks.items():
        widths[candidate] = block.shape[1]
    count, starts = int(widths.sum()), np.cumsum(widths) - widths
    require_memory(
        8 * (n + 16) * (count + 3 * min(count, _WORKING_COLUMNS)),
        f"A penalised fit of {count:,} columns on {n:,} rows",
        "Screen the columns first with qsis() or aqfs(), and pass n_candidates=.",
    )
    columns = np.empty((count, n))

    def fill(places: Ints, values: Array) -> None:
        values = np.array(values, np.float64, order="C")
        _standardise_rows(values, weights)
        columns[places] = values

    step = max(1, _CELLS_PER_READ // n)
    for start in range(0, len(ranked), step):
        places = starts[ranked[start : start + step]]
        fill(places, candidates.read(start, start + len(places)))
        advance(len(places))
    for candidate, codes in candidates.factors.items():
        levels = np.arange(widths[candidate])
        fill(starts[candidate] + levels, codes == levels[:, None])
        advance(1)
    for candidate, block in candidates.blocks.items():
        fill(starts[candidate] + np.arange(widths[candidate]), block.T)
        advance(1)
    _blank_copies(columns)
    return Standardised(columns, np.repeat(np.arange(candidates.count), widths))


def _blank_copies(columns: Floats) -> None:
    """Keep the first of the columns that are equal up to sign, or rounding would pick one."""
    n = columns.shape[1]
    fingerprints = np.abs(columns @ np.random.default_rng(0).standard_normal(n)) / n**0.5
    order = np.argsort(fingerprints)
    is_close = np.diff(fingerprints[order]) <= _SAME
    bounds = np.flatnonzero(np.diff(is_close, prepend=False, append=False)).reshape(-1, 2)
    for start, last in bounds.tolist():
        first, *others = np.sort(order[start : last + 1]).tolist()
        for other in others:
            sign = np.sign(columns[first] @ columns[other])
            if np.abs(columns[first] - sign * columns[other]).max() <= _SAME:
                columns[other] = 0.0


@kernel
def _standardise_rows(values: Floats, weights: Floats) -> None:
    n = len(weights)
    for j in range(len(values)):
        x, first = values[j], values[j, 0]
        spread = 0.0
        for i in range(n):
            x[i] -= first
            spread += abs(x[i])
        if spread == 0.0:
            continue
        mean, squares, shrink = 0.0, 0.0, 1.0 / max(spread, 1e-300)
        for i in range(n):
            x[i] *= shrink  # so that squares neither overflow nor vanish
            mean += weights[i] * x[i]
        mean /= n
        for i in range(n):
            x[i] -= mean
            squares += weights[i] * x[i] ** 2
        stretch = np.sqrt(n / squares)
        for i in range(n):
            x[i] *= stretch
