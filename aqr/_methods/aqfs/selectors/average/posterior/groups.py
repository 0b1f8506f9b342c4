"""Findings: small groups of candidates that stand in for each other.

These are the credible sets of Wang, Sarkar, Carbonetto and Stephens (2020), for curved effects.
"""

from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.search import Sample, Workshop
from aqr._support.arrays import Bools, Floats

LEVEL = 0.9  # the probability that makes a group a finding
MOST_MEMBERS = 40
_FULL = 0.99  # a group takes members until it has this probability
_PURITY = 0.5  # the least correlation between members
_NEAR_COPY = 0.8  # with the lead, for a member that the group does not need to reach the level
_EXCLUSIVE = 0.3  # the least share of a member's draws that hold none of those before it
_LEAST_LEAD = LEVEL / MOST_MEMBERS
_COPY = 1 - 1e-9
_LEAST_MENTIONED = 0.3
_DISAGREEMENT = 0.6  # between two chains' probabilities for a group


class Group(NamedTuple):
    members: list[int]  # the lead first
    probability: float
    is_disputed: bool  # whether the chains disagree about it


def find_groups(sample: Sample, shop: Workshop) -> list[Group]:
    """Return disjoint groups that are likely to hold an effect, likeliest first."""
    candidates, held = sample.held()
    if not len(candidates):
        return []
    wide = np.isin(candidates, shop.pool.wide)
    similarities = _similarities(shop.columns[:, :, candidates])
    is_close = similarities >= _PURITY
    is_free, groups = ~wide, []
    shares = held.mean(axis=0)
    # Most leads could not make a group even with all their neighbours.
    is_hopeful = (shares >= _LEAST_LEAD) & (is_close @ shares >= LEVEL / sample.n_chains)
    leads = [k for k in np.argsort(-shares, kind="stable").tolist() if is_hopeful[k]]
    # Findings choose their members first.
    for level in (LEVEL, 0.0):
        for lead in leads:
            if is_free[lead]:
                members, covered = _grow(lead, held, similarities, is_free)
                by_chain = [part.mean() for part in np.array_split(covered, sample.n_chains)]
                is_disputed = max(by_chain) >= LEVEL and np.ptp(by_chain) > _DISAGREEMENT
                found = sorted(candidates[members].tolist(), key=lambda j: -sample.chances[j])
                # A candidate's chance is steadier than its share of the draws.
                probability = max(sample.chances[found[0]], covered.mean() * (len(found) > 1))
                if probability >= max(level, _LEAST_MENTIONED) or (is_disputed and not level):
                    is_free[members] = False
                    groups.append(Group(found, float(probability), bool(is_disputed)))
    groups = _with_copies(groups, shop)
    groups += [Group([j], float(sample.chances[j]), False) for j in candidates[wide].tolist()]
    return sorted(groups, key=lambda group: -group.probability)


def _grow(lead: int, held: Bools, similarities: Floats, is_free: Bools) -> tuple[list[int], Bools]:
    """Add the candidates that are most often drawn when the group is not, and seldom when it is."""
    members, covered = [lead], held[:, lead].copy()
    is_open, least = is_free & (similarities[lead] >= _PURITY), _EXCLUSIVE * held.sum(axis=0)
    gains, count = held[~covered].sum(axis=0), np.count_nonzero(covered)
    while count < _FULL * len(held) and len(members) < MOST_MEMBERS:
        if count >= LEVEL * len(held):
            is_open &= similarities[lead] >= _NEAR_COPY
        is_open &= gains >= least
        best = int((gains * is_open).argmax())
        if not is_open[best]:
            break
        members.append(best)
        count += gains[best]
        gains -= held[held[:, best] & ~covered].sum(axis=0)
        covered |= held[:, best]
        is_open &= similarities[best] >= _PURITY
    return members, covered


def _similarities(columns: Floats) -> Floats:
    """Return, for each pair, the higher correlation of one's line with the other's curves."""
    units = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    products = units[:, 0].T @ units.reshape(len(units), -1)
    squares = np.square(products).reshape(len(products), 3, -1).sum(axis=1)
    return np.sqrt(np.maximum(squares, squares.T))


def _with_copies(groups: list[Group], shop: Workshop) -> list[Group]:
    """Add the exact copies of each group's members, which no data could tell from them."""
    lines, taken = shop.columns[:, 0], {j for group in groups for j in group.members}
    lengths = np.maximum(np.sqrt(np.einsum("ij,ij->j", lines, lines)), 1e-300)
    for group in groups:
        if group.probability >= LEVEL:
            own = lines[:, group.members] / lengths[group.members]
            is_copy = np.abs(own.T @ lines).max(axis=0) >= _COPY * lengths
            group.members.extend(j for j in np.flatnonzero(is_copy).tolist() if j not in taken)
            taken.update(group.members)
    return groups
