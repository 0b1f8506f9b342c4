"""The fit of each drawn model, and each row's error when it is left out.

For a precision matrix P, leaving out row i gives the error (P y)_i / P_ii, and leaving out a
cluster does the same with its block of P. The selection is paid for
by weighting each draw by 1 / p(y_i | the other rows), which turns the posterior into that
without the row (Gelfand, Dey and Chang 1992).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.pool import Terms
from aqr._methods.aqfs.selectors.average.sampler.noise import Noise
from aqr._methods.aqfs.selectors.average.sampler.space import Space
from aqr._support.arrays import Floats, Ints

Model = tuple[tuple[int, int], ...]  # each term's candidate and form


class Fits(NamedTuple):
    """Each array's first axis is the draw, and its last the response."""

    duals: Floats  # (draws, rows, responses): P y
    left_out: Floats  # the same shape: each row's error, without it or its cluster
    surprises: Floats  # the same shape: minus the log density of what was left out
    variances: Floats  # (draws, rows): of those errors, over the noise's
    squares: Floats  # (draws, responses): y' P y
    coefficients: Floats  # (draws, columns, responses): their posterior mean
    deviates: Floats  # (draws, columns): a draw about it, for noise of variance 1
    noise: Noise
    dof: int

    def without_each_row(self) -> Floats:
        """Return the draws' weights in the posterior without each row."""
        weights = np.exp(self.surprises - self.surprises.max(axis=0))
        # Ionides's truncation keeps one draw from taking all the weight.
        weights = np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
        return weights / weights.sum(axis=0)

    def errors(self, weights: Floats | float) -> Floats:
        return (weights * self.left_out).sum(axis=0)

    def looseness(self) -> Floats:
        """Return how much wider each row's error is than the noise, for what is estimated."""
        return np.sqrt(np.maximum(1 / (1 / self.variances).mean(axis=0) / self.noise.variances, 1))


class _LeftOut(NamedTuple):
    """By row. The last three are those of the row's whole cluster."""

    errors: Floats
    variances: Floats
    squares: Floats  # the part of y' P y that goes with it
    log_determinants: Floats  # of its errors' covariance
    sizes: Floats | int


def _leave_out_rows(diagonal: Floats, loadings: Floats, duals: Floats) -> _LeftOut:
    variances = 1 / np.maximum(diagonal - np.einsum("ki,ki->i", loadings, loadings), 1e-14)
    errors = duals * variances[:, None]
    return _LeftOut(errors, variances, errors * duals, np.log(variances)[:, None], 1)


def _leave_out_clusters(
    blocks: list[tuple[Ints, Floats]], loadings: Floats, duals: Floats
) -> _LeftOut:
    errors, squares = np.empty((2, *duals.shape))
    variances, log_determinants, sizes = np.empty((3, len(duals)))
    for rows, before in blocks:
        own = loadings.T[rows]
        ridge = (1e-12 * np.abs(before).max() + 1e-14) * np.eye(rows.shape[1])
        covariance = np.linalg.inv(before - own @ own.swapaxes(1, 2) + ridge)
        errors[rows] = covariance @ duals[rows]
        squares[rows] = (errors[rows] * duals[rows]).sum(axis=1, keepdims=True)
        variances[rows] = np.abs(covariance.diagonal(axis1=1, axis2=2))
        log_determinants[rows], sizes[rows] = (
            np.linalg.slogdet(covariance)[1][:, None],
            rows.shape[1],
        )
    return _LeftOut(errors, variances, squares, log_determinants[:, None], sizes[:, None])


def fit_models(
    space: Space, terms: Terms, models: Sequence[Model], ratios: Floats, responses: Floats
) -> Fits:
    """Fit each model, with its own ratio of the background, to the (rows, k) responses."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    (n, k), count, width = responses.shape, len(models), terms.columns.shape[1]
    fits = Fits(
        np.empty((count, n, k)), np.empty((count, n, k)), np.empty((count, n, k)),
        np.empty((count, n)), np.empty((count, k)), np.zeros((count, width, k)),
        np.zeros((count, width)), space.noise, space.evidence_dof,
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
        gram = applied @ both
        if space.noise.clusters is None:
            leave_out = partial(_leave_out_rows, space.precision_diagonal(ratio))
        else:
            leave_out = partial(_leave_out_clusters, space.precision_blocks(ratio))
        for (columns, deviations), draws in zip(priors, draws_of.values(), strict=True):
            at = used.searchsorted(columns)
            root = gram[at[:, None], at] * deviations * deviations[:, None] + np.eye(len(at))
            if len(at):
                root = dtrtri(dpotrf(root, lower=1)[0], lower=1)[0] * deviations
            loadings, fitted = root @ applied[at], root @ gram[at, -k:]
            duals = applied[-k:].T - loadings.T @ fitted
            squares = np.maximum(gram.diagonal()[-k:] - np.square(fitted).sum(axis=0), 1e-290)
            out = leave_out(loadings, duals)
            rest = np.maximum(squares - out.squares, 1e-9 * squares)
            fits.surprises[draws] = (
                out.log_determinants
                + out.sizes * np.log(rest)
                + space.evidence_dof * np.log(squares / rest)
            ) / 2
            fits.duals[draws], fits.squares[draws] = duals, squares
            fits.left_out[draws], fits.variances[draws] = out.errors, out.variances
            cells = np.array(draws)[:, None], columns
            fits.coefficients[cells] = root.T @ fitted
            fits.deviates[cells] = rng.standard_normal((len(draws), len(at))) @ root
    return fits
