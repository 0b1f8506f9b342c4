"""Small groups of variables that stand in for each other.

These are the credible sets of Wang, Sarkar, Carbonetto and Stephens (2020), for curved effects.
"""

from dataclasses import dataclass

import numpy as np

from aqr._methods.average.search.chains import N_CHAINS, Chains, Sample
from aqr._methods.average.search.sampler import NONE, Models
from aqr._methods.average.variables import Variables, in_runs, row_products
from aqr._storage import stored
from aqr._support.arrays import Array, Bools, Floats, Ints

LEVEL = 0.9  # the probability that makes a group a finding
LIKELY = 0.5  # that of a near miss, whose lead is in the model that gives the effects
LEAST = 0.1  # that of the least group that is formed
_STEADY, _MARGIN = 0.025, 2.5  # a Monte Carlo error that does not matter, and so many of them
_FULL = 0.99  # a group takes members until it has this probability
_PURITY = 0.5  # the least correlation between members
_CLOSE = 0.8  # with the lead, for a member that the group does not need to be a finding
_TIED = 0.9  # chances this near each other may differ by rounding alone, as those of copies do
_EXCLUSIVE = 0.3  # the least share of a member's draws that hold none of those before it


@stored("group")
@dataclass(frozen=True, eq=False)
class Group:
    members: list[int]  # the lead first
    probability: float  # that one of them is in the model
    error: float  # of that, by the differences between the chains
    moves: Floats  # given that, the chance that it moves the location, the spread and the skew

    @property
    def lead(self) -> int:
        return self.members[0]

    @property
    def changes_shape(self) -> float:
        return float(self.moves[1:].max())

    @property
    def is_unsteady(self) -> bool:
        """Whether another seed might well decide otherwise if it is a finding."""
        return self.error > _STEADY and abs(self.probability - LEVEL) < _MARGIN * self.error


def find_groups(sample: Sample, chains: Chains) -> list[Group]:
    """Return disjoint groups of candidates, likeliest first."""
    variables, models, inclusion = chains.variables, sample.models, sample.inclusion.mean(axis=0)
    owners = models.terms % variables.count
    which, at = np.nonzero((models.terms != NONE) & ~variables.is_kept[owners])
    drawn, places = np.unique(owners[which, at], return_inverse=True)
    moved = np.zeros((len(owners), len(drawn), 3), bool)
    np.logical_or.at(moved, (which, places), models.forms[which, :, at] != NONE)
    held, similarities = np.asarray(moved.any(axis=2)), _similarities(variables, drawn)
    is_free, groups = np.ones(len(drawn), bool), list[Group]()
    nearby = (similarities >= _PURITY) @ held.mean(axis=0)
    for level in (LEVEL, LEAST):  # findings choose their members first
        n_before = len(groups)
        for lead in np.argsort(-inclusion[drawn], kind="stable").tolist():
            if not is_free[lead] or nearby[lead] < level:
                continue
            members, covered = _grow(lead, held, similarities, is_free)
            found = sorted(drawn[members].tolist(), key=lambda j: -inclusion[j])
            by_chain = covered.reshape(-1, N_CHAINS).mean(axis=0)
            if len(found) == 1 or by_chain.mean() < inclusion[found[0]]:
                by_chain = sample.inclusion[:, found[0]]
            if by_chain.mean() >= level:
                is_free[members] = False
                error = float(by_chain.std(ddof=1)) / N_CHAINS**0.5
                moves = moved[covered][:, members].any(axis=1).mean(axis=0)
                groups.append(Group(found, min(float(by_chain.mean()), 1.0), error, moves))
        is_open = ~variables.is_kept
        is_open[[j for group in groups for j in group.members]] = False
        likely = [group for group in groups[n_before:] if group.probability >= LIKELY]
        for group, is_close in zip(likely, _close_to_leads(variables, likely), strict=True):
            if len(others := np.flatnonzero(is_open & is_close)):
                group.members.extend(_unseen_members(group.members, others, models, chains))
                is_open[group.members] = False
        is_free &= is_open[drawn]
    return sorted(groups, key=lambda group: -group.probability)


def _grow(lead: int, held: Bools, similarities: Floats, is_free: Bools) -> tuple[list[int], Bools]:
    """Add the variables that are most often drawn when the group is not, and seldom when it is."""
    members, covered = [lead], held[:, lead].copy()
    is_open, least = is_free & (similarities[lead] >= _PURITY), _EXCLUSIVE * held.sum(axis=0)
    gains = held[~covered].sum(axis=0)
    while (share := np.count_nonzero(covered) / len(held)) < _FULL:
        is_open &= (gains >= least) & (similarities[lead] >= _CLOSE * (share >= LEVEL))
        if not is_open[best := int((gains * is_open).argmax())]:
            break
        members.append(best)
        gains -= held[held[:, best] & ~covered].sum(axis=0)
        covered |= held[:, best]
        is_open &= similarities[best] >= _PURITY
    return members, covered


def _similarities(variables: Variables, drawn: Ints) -> Floats:
    """Return, for each pair, the higher correlation of one's line with the other's curve."""
    units = variables.columns(drawn, dtype=np.float32)
    units /= np.sqrt(row_products(units, units) + 1e-30)[:, :, None]
    products = units[:, 0] @ units.reshape(-1, variables.n_rows).T
    squares = np.square(products).reshape(len(drawn), *units.shape[:2]).sum(axis=2)
    return np.sqrt(np.maximum(squares, squares.T))


def _unseen_members(members: list[int], others: Ints, models: Models, chains: Chains) -> list[int]:
    """Return those of the others that could take a group's place, though they were not drawn.

    A shortlist and a few hundred draws cannot hold all of many near-copies. So each is weighed
    here, in the last models that held the group.
    """
    is_member = np.isin(models.terms % chains.variables.count, members) & (models.terms != NONE)
    which = np.flatnonzero(is_member.any(axis=1))[-N_CHAINS:]
    rest, room = models.take(which), models.terms.shape[1]
    for position in np.flatnonzero(is_member[which].any(axis=0))[::-1]:
        rest.drop(np.where(is_member[which, position], position, room))
    chances = np.median(chains.chances_of_entering(rest, np.append(others, members)), axis=0)
    order = np.argsort(chances[: len(others)], kind="stable")
    ordered = chances[order]
    least = ordered[np.cumsum(ordered) > (1 - _FULL) * chances.sum()].min(initial=np.inf)
    return others[order[ordered > _TIED * least]][::-1].tolist()


def _close_to_leads(variables: Variables, groups: list[Group]) -> Bools:
    """Return whether each variable is a number that correlates closely with each group's lead."""

    def units(some: list[int] | slice) -> Array:
        values = variables.values[variables.starts[:-1][some]]
        values -= values.mean(axis=1, keepdims=True)
        lengths = np.sqrt(row_products(values, values)) + 1e-30
        return values * (variables.is_number[some] / lengths)[:, None]

    own = units([group.lead for group in groups])
    is_close = np.zeros((len(groups), variables.count), bool)
    for run in in_runs(variables.count, variables.n_rows) if groups else []:
        is_close[:, run] = np.abs(own @ units(run).T) >= _CLOSE
    return is_close
