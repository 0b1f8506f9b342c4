"""A Gibbs sampler of the model's terms, whose chains advance together as the first axis of arrays.

A step takes out one term, or none, and draws what replaces it from its exact conditional. That is a
step of forward selection with a softmax in place of the maximum, so near-copies swap freely.
"""

from typing import NamedTuple

import numpy as np

from aqr._methods.average import priors
from aqr._methods.average.search.evidence import Regressions, form_deviations
from aqr._methods.average.variables import WIDTH
from aqr._support.arrays import Array, Bools, Floats, Ints

NONE = -1  # for a term or a form
N_SCORES = 3
_MOVES = np.array(list(priors.MOVES), np.float32)
_MOVE_LOG_PRIOR = np.log(list(priors.MOVES.values()), dtype=np.float32)[:, None]
_IMPOSSIBLE = -1e30


class Models(NamedTuple):
    """Each model's terms come first in its row, and NONE after them."""

    terms: Ints  # (models, room)
    forms: Ints  # (models, scores, room); NONE where the term does not move the score
    ratios: Ints  # (models,): positions among the background's ratios

    @classmethod
    def empty(cls, count: int, room: int) -> "Models":
        forms = np.full((count, N_SCORES, room), NONE)
        return cls(np.full((count, room), NONE), forms, np.zeros(count, np.intp))

    @property
    def sizes(self) -> Ints:
        return (self.terms != NONE).sum(axis=1)

    @property
    def room_used(self) -> int:
        """The size of the largest model, or 1 if all are empty."""
        return max(int(self.sizes.max()), 1)

    def take(self, which: Ints) -> "Models":
        return Models(*(part[which] for part in self))

    def deviations(self, score: int) -> tuple[Ints, Floats]:
        """Return the terms that ever move a score, and each model's deviations of their columns."""
        which, at = np.nonzero(self.forms[:, score] != NONE)
        terms, places = np.unique(self.terms[which, at], return_inverse=True)
        table = form_deviations(priors.SHAPE_SIZES if score else priors.LOCATION_SIZES)
        deviations = np.zeros((len(self.terms), len(terms), WIDTH))
        deviations[which, places] = table[self.forms[which, score, at]]
        return terms, deviations.reshape(len(deviations), -1)

    def drop(self, positions: Ints) -> None:
        """Take out each model's term at this position, if it has one there."""
        sizes = self.sizes
        which = np.flatnonzero(positions < sizes)
        at, last = positions[which], sizes[which] - 1
        for part in (self.terms, self.forms.swapaxes(1, 2)):
            part[which, at] = part[which, last]
            part[which, last] = NONE


class Entry(NamedTuple):
    """The prior odds that a variable pays once, with its first term in a model."""

    is_paid_by: Bools  # (k + 1, m): by each of the first k terms, and last by NONE
    is_counted: Bools  # one term of each candidate
    log_odds: Floats  # by the number of candidates that the model has

    @classmethod
    def of(cls, owners: Ints, is_kept: Bools, n_first: int, n_candidates: int) -> "Entry":
        is_paid_by = (np.append(owners[:n_first], NONE)[:, None] == owners) | is_kept
        is_counted = np.zeros(len(owners), bool)
        is_counted[np.unique(owners, return_index=True)[1]] = True
        log_odds = priors.log_odds_of_entry(np.arange(n_first + 1), n_candidates)
        return cls(is_paid_by, is_counted & ~is_kept, log_odds)

    def due(self, terms: Ints) -> Floats:
        """Return the (models, m) log odds that each term would pay to join each model."""
        is_paid = self.is_paid_by[terms].any(axis=1)
        return ~is_paid * self.log_odds[(is_paid & self.is_counted).sum(axis=1), None]


class Target(NamedTuple):
    """The posterior over the models that some m terms can make."""

    location: Regressions  # at each ratio
    shape: Regressions  # for the spread and the skew
    ratio_log_prior: Floats  # with the half log of det(P)
    term_log_odds: Floats
    moves_shape: Bools  # whether the term may
    entry: Entry

    def conditional(self, models: Models) -> tuple[Floats, Floats, tuple[Array, Array]]:
        """Return the (models, m) log odds of adding each term, against adding none.

        Return also their parts: by the scores that the term moves, and by its form in each score.
        """
        count, width = len(models.terms), models.room_used
        terms, forms = models.terms[:, :width], models.forms[:, :, :width]
        location = self.location.log_odds(models.ratios, terms, forms[:, 0])
        shape = self.shape.log_odds(
            np.arange(2 * count) % 2, terms.repeat(2, axis=0), forms[:, 1:].reshape(-1, width)
        ).reshape(-1, count, 2, len(self.moves_shape))
        of_shape = np.where(self.moves_shape, log_sum(shape, 0), _IMPOSSIBLE)
        by_score = np.concatenate([log_sum(location, 0)[:, None], of_shape], axis=1)
        by_moves = _MOVES @ by_score + _MOVE_LOG_PRIOR
        log_odds = log_sum(by_moves, 1) + self.term_log_odds + self.entry.due(terms)
        which, at = np.nonzero(terms != NONE)
        log_odds[which, terms[which, at]] = _IMPOSSIBLE
        return log_odds, by_moves, (location, shape)


def log_sum(logs: Array, axis: int) -> Array:
    top = logs.max(axis=axis, keepdims=True)
    return np.log(np.exp(np.maximum(logs - top, -60)).sum(axis=axis)) + top.squeeze(axis)


def _draw(log_weights: Array, rng: np.random.Generator) -> Ints:
    """Draw a position along the last axis."""
    return (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=-1)


def redraw_term(target: Target, models: Models, rng: np.random.Generator) -> Floats:
    """Advance every chain by one step. Return each term's conditional chance of being in it."""
    models.drop(rng.integers(models.sizes + 1))
    sizes, each = models.sizes, np.arange(len(models.terms))
    log_odds, by_moves, (location, shape) = target.conditional(models)
    # A model of k terms comes here by one choice in k + 1, which the way back must balance.
    log_odds += np.log((sizes + 1) / (sizes + 2))[:, None]
    log_odds[sizes == models.terms.shape[1]] = _IMPOSSIBLE
    log_odds = np.column_stack([log_odds, np.zeros(len(each))])
    chances = np.exp(np.maximum(log_odds - log_sum(log_odds, 1)[:, None], -60))
    chances[each[:, None], models.terms] = 1

    chosen = _draw(log_odds, rng)
    which = np.flatnonzero(chosen < len(target.moves_shape))
    chosen, at = chosen[which], sizes[which]
    forms = [
        _draw(location[:, which, chosen].T, rng),
        _draw(shape[:, which, :, chosen].swapaxes(1, 2), rng),
    ]
    moves = _MOVES[_draw(by_moves[which, :, chosen], rng)]
    models.terms[which, at] = chosen
    models.forms[which, :, at] = np.where(moves, np.column_stack(forms), NONE)
    return chances[:, :-1]


def redraw_ratio(target: Target, models: Models, rng: np.random.Generator) -> Floats:
    """Redraw the size of every chain's background. Return the conditional chance of each ratio."""
    count, n_ratios = len(models.terms), len(target.ratio_log_prior)
    if n_ratios == 1:
        return np.ones((count, 1))
    (chains, ratios), width = np.divmod(np.arange(count * n_ratios), n_ratios), models.room_used
    terms, forms = models.terms[chains, :width], models.forms[chains, 0, :width]
    logs = target.location.log_evidence(ratios, terms, forms).reshape(count, -1)
    logs += target.ratio_log_prior
    models.ratios[:] = _draw(logs, rng)
    return np.exp(logs - log_sum(logs, 1)[:, None])
