"""The evidence for many small ridge regressions of one score, from their terms' cross-products.

For a score y with the precision P, and a model's columns Z scaled by their prior deviations, it is

    det(P)^(1/2) det(I + Z'PZ)^(-1/2) Q^(-dof/2),

where Q is the penalised sum of squares. The arrays are small, so the time goes to the number of
NumPy calls, and every call takes all the models at once.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from aqr._methods.average.covariance import Covariance
from aqr._methods.average.variables import WIDTH, row_products
from aqr._support.arrays import Array, Floats, Ints

_FAST = np.float32
_ROUNDING = 30 * float(np.finfo(_FAST).eps)


def form_deviations(sizes: dict[float, float]) -> Floats:
    """Return the prior deviations of a term's columns in each form, and last in the form NONE.

    The forms are a line of each size, and then a curve of each size.
    """
    roots = np.sqrt(list(sizes))[:, None]
    return np.vstack([roots * np.eye(WIDTH)[0], roots * np.ones(WIDTH), np.zeros(WIDTH)])


def _products(columns: Array, scores: Array, weights: Array | None, n_first: int) -> list[Array]:
    """Return the `gram`, `own` and `squares` of `Regressions`, under each row of any weights."""
    (width, m, n), count = columns.shape, 1 if weights is None else len(weights)
    flat, leading, weighted = columns.reshape(width * m, n), columns[:, :n_first], scores
    if weights is not None:
        leading, weighted = leading * weights[:, None, None], scores * weights
    gram = leading.reshape(count * width * n_first, n) @ flat.T
    own = np.zeros((width + 1, width, len(weighted), m), columns.dtype)
    for a, b in combinations_with_replacement(range(width), 2):
        pair = columns[a], columns[b]
        own[b, a] = row_products(*pair) if weights is None else weights @ np.multiply(*pair).T
    own[width] = (weighted @ flat.T).reshape(-1, width, m).swapaxes(0, 1)
    return [gram.reshape(count, width, n_first, width * m), own, row_products(weighted, scores)]


def _products_by_ratio(
    columns: Array, white: Array, covariance: Covariance, ratios: Floats, n_first: int
) -> list[Array]:
    """Return them less what the background takes of them."""
    (width, m, n), dtype = columns.shape, columns.dtype
    parts = _products(columns, white, None, n_first)
    # Rounding must not leave the products of near-copies indefinite.
    first, each = np.arange(n_first)[:, None], np.arange(width)
    parts[0][0, each, first, first + m * each] *= 1 + 30 * np.finfo(dtype).eps
    if not ratios.any():
        return parts
    directions = covariance.directions.astype(dtype, copy=False)
    columns = (columns.reshape(-1, n) @ directions.T).reshape(width, m, -1)
    white, shares = white @ directions.T, covariance.shares(ratios)
    most = shares.max(axis=0, keepdims=True)
    lost = _products(columns, white, most.astype(dtype), n_first)
    parts = [(whole - own).astype(_FAST) for whole, own in zip(parts, lost, strict=True)]
    if len(ratios) == 1:
        return parts
    # The smaller ratios add to the largest's. Nothing cancels, so single precision serves.
    columns, white, shares = (part.astype(_FAST) for part in (columns, white, most - shares))
    regained = _products(columns, white, shares, n_first)
    return [np.add(own, least, out=own) for own, least in zip(regained, parts, strict=True)]


class Regressions(NamedTuple):
    """The cross-products of m terms. A variant is one of the background's ratios, or a score."""

    gram: Array  # (ratios, width, k, width m): the first k terms' columns with every term's
    own: Array  # (width + 1, width, variants, m): a lower triangle, then a row with the score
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
        white = covariance.whiten(scores).astype(columns.dtype)
        gram, own, squares = _products_by_ratio(columns, white, covariance, ratios, n_first)
        shapes = np.log(np.maximum([line_chances, 1 - line_chances], 1e-300))
        form_log_prior = shapes[:, None] + np.log(list(sizes.values()))[:, None]
        return cls(
            gram.astype(_FAST, copy=False), own.astype(_FAST, copy=False),
            np.maximum(squares, 1e-20, dtype=float), covariance.dof,
            form_log_prior.reshape(-1, len(line_chances)).astype(_FAST),
            form_deviations(sizes)[:, : len(columns)].copy(),
            1 / np.array(list(sizes), _FAST)[:, None, None],
        )  # fmt: skip

    def _fit(
        self, variants: Ints, terms: Ints, forms: Ints
    ) -> tuple[Array, Floats, Floats, Floats]:
        """Return the models' rows of `gram`, their deviations, the factor of I + Z'PZ, and Z'Py."""
        count, (width, _, m) = len(terms), self.own.shape[1:]
        deviations = self.deviations.take(forms, axis=0).reshape(count, -1)
        is_unused, each = deviations == 0, np.arange(count)[:, None]
        used = is_unused.argsort(kind="stable")[:, : is_unused.shape[1] - is_unused.sum(1).min()]
        at, columns = np.divmod(used, width)
        deviations, places, variants = deviations[each, used], terms[each, at], variants[:, None]
        cross = self.gram[variants % len(self.gram), columns, places]
        gram = cross[each, :, places + m * columns] * deviations[:, :, None]
        gram *= deviations[:, None]
        diagonal = gram.reshape(count, -1)[:, :: used.shape[1] + 1]
        diagonal += 1 + _ROUNDING * np.abs(diagonal)
        sums = deviations * self.own[width, columns, variants, places]
        return cross, deviations, np.linalg.cholesky(gram), sums[..., None]

    def _left(self, variants: Ints, fitted: Floats) -> Floats:
        squares = self.squares[variants]
        return np.maximum(squares - (fitted * fitted).sum(axis=1), 1e-6 * squares)

    def log_evidence(self, variants: Ints, terms: Ints, forms: Ints) -> Floats:
        """Return each model's, but for det(P)."""
        _, _, factor, sums = self._fit(variants, terms, forms)
        fitted: Array = np.linalg.solve(factor, sums)[..., 0]
        half_log_determinant = np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return -half_log_determinant - self.dof / 2 * np.log(self._left(variants, fitted))

    def _adjusted(self, variants: Ints, terms: Ints, forms: Ints) -> Array:
        """Return `own` with each model's terms regressed out, and the score then of length 1."""
        own, (width, _, m) = self.own.take(variants, axis=2), self.own.shape[1:]
        cross, deviations, factor, sums = self._fit(variants, terms, forms)
        inverse = np.linalg.inv(factor)
        fitted = (inverse @ sums)[..., 0]
        loadings = (inverse * deviations[:, None]).astype(_FAST) @ cross
        explained = fitted[:, None].astype(_FAST) @ loadings
        own[width] -= explained.reshape(-1, width, m).swapaxes(0, 1)
        own[width] /= np.sqrt(self._left(variants, fitted), dtype=_FAST)[:, None]
        loadings = loadings.reshape(*fitted.shape, width, m)
        own[:width] -= np.einsum("ckaj,ckbj->abcj", loadings, loadings)
        return own

    def log_odds(self, variants: Ints, terms: Ints, forms: Ints) -> Array:
        """Return the Bayes factor of adding each term in each form, times the form's prior.

        Its shape is (forms, models, m).
        """
        own, width = self._adjusted(variants, terms, forms), self.own.shape[1]
        # Eliminate a term's columns in turn, at every size. After the first, it is a line.
        g = [[own[b, a] for a in range(min(b + 1, width))] for b in range(width + 1)]
        shrinkage, share_left, by_shape = 1, 1, []
        for a in range(width):
            pivot = np.maximum(g[a][a], 0) + self.ridges
            for b in range(a + 1, width + 1):
                slope = g[b][a] / pivot
                for c in range(a + 1, min(b + 1, width)):
                    g[b][c] = g[b][c] - slope * g[c][a]
            shrinkage = shrinkage * self.ridges / pivot
            share_left = share_left - slope * g[width][a]
            if a in (0, width - 1):
                by_shape.append(np.log(shrinkage) - self.dof * np.log(np.maximum(share_left, 1e-6)))
        return np.concatenate(by_shape) / 2 + self.form_log_prior[:, None]
