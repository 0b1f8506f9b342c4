"""A Gibbs sampler of the model's terms, whose chains advance together as the first axis of arrays.

For a score y with the precision P, and a model's columns Z scaled by their prior deviations, the
evidence is

    det(P)^(1/2) det(I + Z'PZ)^(-1/2) Q^(-dof/2),

where Q is the ridge regression's penalised sum of squares. A step takes out one term, or none, and
draws what replaces it from its exact conditional. That is a step of forward selection with a
softmax in place of the maximum, so near-copies swap freely.
"""

from typing import NamedTuple

import numpy as np

from aqr._methods.average import priors
from aqr._methods.average.covariance import Covariance
from aqr._methods.average.variables import WIDTH, row_products
from aqr._support.arrays import Array, Bools, Floats, Ints

NONE = -1  # for a term or a form
N_SCORES = 3
_MOVES = np.array(list(priors.MOVES), np.float32)
_MOVE_LOG_PRIOR = np.log(list(priors.MOVES.values()), dtype=np.float32)[:, None]
_IMPOSSIBLE = -1e30
_FAST = np.float32
_ROUNDING = 30 * float(np.finfo(_FAST).eps)


def form_deviations(sizes: dict[float, float]) -> Floats:
    """Return the prior deviations of a term's columns in each form, and last in the form NONE.

    The forms are a line of each size, and then a curve of each size.
    """
    roots = np.sqrt(list(sizes))[:, None]
    return np.vstack([roots * np.eye(WIDTH)[0], roots * np.ones(WIDTH), np.zeros(WIDTH)])


def _products(columns: Array, n_first: int, scores: Array, weights: Array) -> list[Array]:
    """Return the `gram`, `own` and `squares` of `Regressions`, under each row of weights."""
    width, m, n = columns.shape
    flat, weighted = columns.reshape(width * m, n), scores * weights
    leading = np.multiply(columns[:, :n_first].swapaxes(0, 1), weights[:, None, None], order="C")
    gram = (leading.reshape(len(weights) * n_first * width, n) @ flat.T).reshape(
        len(weights), n_first, width, width * m
    )
    own = np.zeros((width + 1, width, len(weighted), m), columns.dtype)
    for a in range(width):
        for b in range(a + 1):
            own[a, b] = weights @ (columns[a] * columns[b]).T
    own[width] = (weighted @ flat.T).reshape(-1, width, m).swapaxes(0, 1)
    return [gram, own, row_products(weighted, scores)]


class Regressions(NamedTuple):
    """The cross-products of m terms. A variant is one of the background's ratios, or a score."""

    gram: Array  # (ratios, k, width, width m): the first k terms' columns with every term's
    own: Array  # (width + 1, width, variants, m): each term's with its own, and then with the score
    squares: Floats  # (variants,): of the score
    dof: float
    form_log_prior: Array  # (forms, m)
    deviations: Floats
    ridges: Array  # (sizes, 1, 1): the prior precisions

    @classmethod
    def of(
        cls, columns: Array, n_first: int, scores: Floats, covariance: Covariance, ratios: Floats,
        sizes: dict[float, float], line_chances: Floats,
    ) -> "Regressions":  # fmt: skip
        """Take (width, m, rows) whitened columns, and either one score or one ratio."""
        (width, m, n), dtype = columns.shape, columns.dtype
        white = covariance.whiten(scores).astype(dtype)
        parts = _products(columns, n_first, white, np.ones((1, n), dtype))
        # Rounding must not leave the products of near-copies indefinite.
        first, each = np.arange(n_first)[:, None], np.arange(width)
        parts[0][0, first, each, first + m * each] *= 1 + 30 * np.finfo(dtype).eps
        if ratios.any():
            directions, shares = (
                covariance.directions.astype(dtype, copy=False),
                covariance.shares(ratios),
            )
            columns = (columns.reshape(-1, n) @ directions.T).reshape(width, m, -1)
            white, most = white @ directions.T, shares.max(axis=0, keepdims=True)
            for part, lost in zip(
                parts, _products(columns, n_first, white, most.astype(dtype)), strict=True
            ):
                part -= lost
            if len(ratios) > 1:  # the smaller ratios add to that, so single precision serves
                columns, white, shares = (a.astype(_FAST) for a in (columns, white, most - shares))
                least, parts = parts, _products(columns, n_first, white, shares)
                for part, own in zip(parts, least, strict=True):
                    part += own.astype(_FAST)
        gram, own, squares = parts
        shapes = np.log(np.maximum([line_chances, 1 - line_chances], 1e-300))
        form_log_prior = shapes[:, None] + np.log(list(sizes.values()))[:, None]
        return cls(
            gram.astype(_FAST, copy=False), own.astype(_FAST, copy=False),
            np.maximum(squares, 1e-20, dtype=float), covariance.dof,
            form_log_prior.reshape(-1, m).astype(_FAST), form_deviations(sizes)[:, :width].copy(),
            1 / np.array(list(sizes), _FAST)[:, None, None],
        )  # fmt: skip

    def _fit(
        self, variants: Ints, terms: Ints, forms: Ints
    ) -> tuple[Array, Floats, Floats, Floats]:
        """Return the models' rows of `gram`, their deviations, the factor of I + Z'PZ, and Z'Py."""
        count, (width, _, m) = len(terms), self.own.shape[1:]
        deviations, each = (
            self.deviations.take(forms, 0).reshape(count, -1),
            np.arange(count)[:, None],
        )
        is_unused = deviations == 0
        used = is_unused.argsort(kind="stable")[:, : is_unused.shape[1] - is_unused.sum(1).min()]
        at, columns = np.divmod(used, width)
        deviations, places, variants = deviations[each, used], terms[each, at], variants[:, None]
        cross = self.gram[variants % len(self.gram), places, columns]
        gram = cross[each, :, places + m * columns] * deviations[:, :, None]
        gram *= deviations[:, None]
        diagonal = gram.reshape(count, -1)[:, :: used.shape[1] + 1]
        diagonal += 1 + _ROUNDING * np.abs(diagonal)
        sums = deviations * self.own[width, columns, variants, places]
        return cross, deviations, np.linalg.cholesky(gram), sums[..., None]

    def _left(self, variants: Ints, fitted: Floats) -> Floats:
        squares = self.squares[variants]
        return np.maximum(squares - row_products(fitted, fitted), 1e-6 * squares)

    def log_evidence(self, variants: Ints, terms: Ints, forms: Ints) -> Floats:
        """Return each model's, but for det(P)."""
        _, _, factor, sums = self._fit(variants, terms, forms)
        fitted: Array = np.linalg.solve(factor, sums)[..., 0]
        half_log_determinant = np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return -half_log_determinant - self.dof / 2 * np.log(self._left(variants, fitted))

    def log_odds(self, variants: Ints, terms: Ints, forms: Ints) -> Array:
        """Return the Bayes factor of adding each term in each form, times the form's prior.

        Its shape is (forms, models, m).
        """
        # Regress the models' own terms out of all the others, and out of the score.
        own, width = self.own.take(variants, axis=2), self.own.shape[1]
        cross, deviations, factor, sums = self._fit(variants, terms, forms)
        inverse = np.linalg.inv(factor)
        fitted = (inverse @ sums)[..., 0]
        loadings = (inverse * deviations[:, None]).astype(_FAST) @ cross
        own[width] -= (
            (fitted[:, None].astype(_FAST) @ loadings).reshape(len(terms), width, -1).swapaxes(0, 1)
        )
        own[width] /= np.sqrt(self._left(variants, fitted)).astype(_FAST)[:, None]
        loadings = loadings.reshape(*fitted.shape, width, own.shape[3])
        own[:width] -= np.einsum("ckaj,ckbj->abcj", loadings, loadings)

        # Eliminate a term's columns in turn, at every size. After the first, it is a line.
        g = [list(row[: a + 1]) for a, row in enumerate(own)]
        shrinkage, share_left = logs = np.ones((2, width, len(self.ridges), *own.shape[2:]), _FAST)
        for a in range(width):
            pivot = np.maximum(g[a][a], 0) + self.ridges
            for b in range(a + 1, width + 1):
                slope = g[b][a] / pivot
                for c in range(a + 1, min(b + 1, width)):
                    g[b][c] = g[b][c] - slope * g[c][a]
            np.multiply(shrinkage[a - 1], self.ridges / pivot, out=shrinkage[a])
            np.subtract(share_left[a - 1], slope * g[width][a], out=share_left[a])
        ends = slice(None, None, width - 1)
        logs = np.log(shrinkage[ends]) - self.dof * np.log(np.maximum(share_left[ends], 1e-6))
        return logs.reshape(-1, *own.shape[2:]) / 2 + self.form_log_prior[:, None]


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


class Target(NamedTuple):
    """The posterior over the models that some m terms can make."""

    location: Regressions  # at each ratio
    shape: Regressions  # for the spread and the skew
    ratio_log_prior: Floats  # with the half log of det(P)
    term_log_odds: Floats
    owners: Ints  # each term's variable
    is_kept: Bools
    moves_shape: Bools  # whether the term may
    n_candidates: int

    def conditional(self, models: Models) -> tuple[Floats, Floats, tuple[Array, Array]]:
        """Return the (models, m) log odds of adding each term, against adding none.

        Return also their parts: by the scores that the term moves, and by its form in each score.
        """
        count, width = len(models.terms), max(models.sizes.max(), 1)
        terms, forms = models.terms[:, :width], models.forms[:, :, :width]
        location = self.location.log_odds(models.ratios, terms, forms[:, 0])
        shape = self.shape.log_odds(
            np.arange(2 * count) % 2, terms.repeat(2, axis=0), forms[:, 1:].reshape(-1, width)
        ).reshape(-1, count, 2, len(self.owners))
        of_shape = np.where(self.moves_shape, log_sum(shape, 0), _IMPOSSIBLE)
        by_score = np.concatenate([log_sum(location, 0)[:, None], of_shape], axis=1)
        by_moves = _MOVES @ by_score + _MOVE_LOG_PRIOR

        held = np.where(terms == NONE, NONE, self.owners[terms])
        is_paid = (held[:, :, None] == self.owners).any(axis=1) | self.is_kept
        paid = np.sort(np.where(self.is_kept[terms], NONE, held), axis=1)
        n_variables = (paid[:, 0] != NONE) + (paid[:, 1:] != paid[:, :-1]).sum(axis=1)
        entry = priors.log_odds_of_entry(n_variables, self.n_candidates)[:, None]
        log_odds = log_sum(by_moves, 1) + self.term_log_odds + np.where(is_paid, 0, entry)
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
    which = np.flatnonzero(chosen < len(target.owners))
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
    each = models.take(np.arange(count).repeat(n_ratios))
    ratios = np.tile(np.arange(n_ratios), count)
    logs = target.location.log_evidence(ratios, each.terms, each.forms[:, 0]).reshape(count, -1)
    logs += target.ratio_log_prior
    models.ratios[:] = _draw(logs, rng)
    return np.exp(logs - log_sum(logs, 1)[:, None])
