"""The fit of each drawn model, and each row's error when it is left out.

For a precision matrix P, leaving out row i gives the error (P y)_i / P_ii. The selection is paid
for by weighting each draw by 1 / p(y_i | the other rows), which turns the posterior into that
without the row (Gelfand, Dey and Chang 1992).
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.pool import Terms
from aqr._methods.aqfs.selectors.average.sampler.space import Space
from aqr._support.arrays import Floats

Model = tuple[tuple[int, int], ...]  # each term's candidate and form


class Fits(NamedTuple):
    """Each array's first axis is the draw, and its last the response."""

    duals: Floats  # (draws, rows, responses): P y
    precisions: Floats  # (draws, rows, 1): P's diagonal
    squares: Floats  # (draws, 1, responses): y' P y
    coefficients: Floats  # (draws, columns, responses): their posterior mean
    deviates: Floats  # (draws, columns): a draw about it, for noise of variance 1
    dof: int

    def without_each_row(self) -> Floats:
        """Return the draws' weights in the posterior without each row."""
        own = np.square(self.duals) / self.precisions
        rest = np.maximum(self.squares - own, 1e-9 * self.squares + 1e-300)
        surprise = np.log(rest / self.precisions) / 2 + self.dof / 2 * np.log1p(own / rest)
        weights = np.exp(surprise - surprise.max(axis=0))
        # Ionides's truncation keeps one draw from taking all the weight.
        weights = np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
        return weights / weights.sum(axis=0)

    def errors(self, weights: Floats | float) -> Floats:
        return (weights * self.duals / self.precisions).sum(axis=0)

    def looseness(self, row_weights: Floats) -> Floats:
        """Return how much wider each row's error is than the noise, for what is estimated."""
        return np.sqrt(np.maximum(row_weights / self.precisions.mean(axis=0)[:, 0], 1))


def fit_models(
    space: Space, terms: Terms, models: Sequence[Model], ratios: Floats, responses: Floats
) -> Fits:
    """Fit each model, with its own ratio of the background, to the (rows, k) responses."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    (n, k), count, width = responses.shape, len(models), terms.columns.shape[1]
    fits = Fits(
        np.empty((count, n, k)), np.empty((count, n, 1)), np.empty((count, 1, k)),
        np.zeros((count, width, k)), np.zeros((count, width)), space.dof,
    )  # fmt: skip
    rng = np.random.default_rng(0)
    by_ratio: dict[float, dict[Model, list[int]]] = defaultdict(lambda: defaultdict(list))
    for draw, (ratio, model) in enumerate(zip(ratios.tolist(), models, strict=True)):
        by_ratio[ratio][model].append(draw)
    for ratio, draws_of in by_ratio.items():
        priors = [terms.prior(model) for model in draws_of]
        used = np.unique(np.concatenate([columns for columns, _ in priors]))
        both = np.hstack([terms.columns[:, used], responses])
        applied = np.ascontiguousarray(space.precision_times(both, ratio).T)
        gram, diagonal = applied @ both, space.precision_diagonal(ratio)
        for (columns, deviations), draws in zip(priors, draws_of.values(), strict=True):
            at = used.searchsorted(columns)
            root = gram[at[:, None], at] * deviations * deviations[:, None] + np.eye(len(at))
            if len(at):
                root = dtrtri(dpotrf(root, lower=1)[0], lower=1)[0] * deviations
            loadings, fitted = root @ applied[at], root @ gram[at, -k:]
            fits.duals[draws] = applied[-k:].T - loadings.T @ fitted
            fits.precisions[draws, :, 0] = diagonal - np.einsum("ki,ki->i", loadings, loadings)
            fits.squares[draws] = gram.diagonal()[-k:] - np.square(fitted).sum(axis=0)
            cells = np.array(draws)[:, None], columns
            fits.coefficients[cells] = root.T @ fitted
            fits.deviates[cells] = rng.standard_normal((len(draws), len(at))) @ root
    np.maximum(fits.precisions, 1e-14, out=fits.precisions)
    np.maximum(fits.squares, 1e-300, out=fits.squares)
    return fits
