"""NumPy's stand-ins for the kernels of `ranks`, which documents their arguments.

They are ten to thirty times slower, give the same ranks and scores, and spare a wide table of few
rows the wait for the compiler.
"""

import numpy as np

from aqr._support.arrays import Array, Bools, Floats, Ints

_WIDE = 1000  # with so many variables, a loop over the rows is quicker than cumulative sums


def pack(values: Floats, row_mask: int, largest_key: int, keys: Array) -> None:
    above = values - values.min(axis=1, keepdims=True)
    places = np.nan_to_num(above / above.max(axis=1, keepdims=True)) * largest_key
    keys[:] = places.astype(keys.dtype) & ~row_mask | np.arange(values.shape[1])


def unpack(
    keys: Array,
    row_mask: int,
    values: Floats,
    tie_bit: int,
    order: Array,
    tied: Bools,
    misordered: Bools,
) -> bool:
    order[:] = keys & row_mask
    ordered = np.take_along_axis(values, order, axis=1)
    is_tie = ordered[:, 1:] == ordered[:, :-1]
    order[:, 1:][is_tie] |= tie_bit
    tied[:], misordered[:] = is_tie.any(axis=1), (ordered[:, 1:] < ordered[:, :-1]).any(axis=1)
    return bool(misordered.any())


def walk(order: Array, groups: Ints, psi: Floats, sums: Floats, scores: Floats) -> None:
    no_tie = 1 << (8 * order.itemsize - 1)
    walk_with_ties(order, groups, no_tie, psi, np.ones(len(psi)), scores)


def walk_with_ties(
    order: Array, groups: Ints, tie_bit: int, psi: Floats, weights: Floats, scores: Floats
) -> None:
    n, variables = len(psi), groups.ravel()
    add_up = _row_by_row if len(variables) >= _WIDE else _by_cumulative_sums
    scores[variables] = 1.0 / n / n / n * add_up(order[variables], tie_bit, psi, weights)


def _row_by_row(order: Array, tie_bit: int, psi: Floats, weights: Floats) -> Floats:
    running, below, squares = np.zeros((3, len(order)))
    for entries in order.T:
        rows = entries & (tie_bit - 1)
        below = np.where(rows == entries, running, below)
        running = running + psi.take(rows)
        squares += weights.take(rows) * below * below
    return squares


def _by_cumulative_sums(order: Array, tie_bit: int, psi: Floats, weights: Floats) -> Floats:
    rows, running = order & (tie_bit - 1), np.zeros(order.shape)
    np.cumsum(psi.take(rows[:, :-1]), axis=1, out=running[:, 1:])
    run_starts = np.maximum.accumulate(np.where(rows == order, np.arange(len(psi)), 0), axis=1)
    below = np.take_along_axis(running, run_starts, axis=1)
    return np.cumsum(weights.take(rows) * below * below, axis=1)[:, -1]  # sum() would reorder
