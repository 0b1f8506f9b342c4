"""The fit of a drawn model, and each row's error when it is held out.

For a precision matrix P, holding out row i gives the error (P y)_i / P_ii, and a cluster does the
same with its block of P. Weighting each drawn model by 1 / p(y_i | the other rows) turns the
posterior into that without the row (Gelfand, Dey and Chang 1992), which pays for the selection.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from aqr._methods.average.covariance import Covariance
from aqr._support.arrays import Floats

_RIDGE, _MOST_INFLATION = 1e-9, 30.0  # for a row or a cluster that a kept level fits exactly


class Fit(NamedTuple):
    """Of (responses, rows). What has no axis for them is of the first response."""

    errors: Floats  # held out
    inflation: Floats  # of each error's deviation over the noise's, by the row's leverage
    coefficients: Floats
    variances: Floats  # of the coefficients
    background: Floats  # its fitted values, whitened, on the kernel's eigenvectors
    log_densities: Floats  # of each row, or its cluster, given the others


def average_fit(
    covariance: Covariance, columns: Floats, deviations: Floats, ratios: Floats,
    responses: Floats,
) -> Fit:  # fmt: skip
    """Average over models. Each has its ratio, and its row of the columns' prior deviations."""
    white = covariance.whiten(np.vstack([columns, responses]))
    rotated, k = white @ covariance.directions.T, len(columns)
    drawn = Counter(map(tuple, np.column_stack([ratios, deviations]).tolist()))
    models, counts = map(np.array, zip(*sorted(drawn.items()), strict=True))
    fits = []
    for ratio in np.unique(models[:, 0]):
        shares, own = covariance.shares(ratio), models[models[:, 0] == ratio, 1:]
        used = np.append(np.flatnonzero(own.any(axis=0)), np.arange(k, len(white)))
        taken = covariance.directions[: len(shares) * bool(ratio)]
        applied = white[used] - (rotated[used] * shares)[:, : len(taken)] @ taken
        gram = applied @ white[used].T
        leverages = np.einsum("ki,ki,k->i", taken, taken, shares[: len(taken)])
        leverages += np.square(covariance.fixed).sum(axis=0)
        for deviation in own:
            active = np.flatnonzero(deviation)
            at, ys = used.searchsorted(active), slice(len(used) - len(responses), None)
            scales = deviation[active]
            precision = gram[at[:, None], at] * (1 + 1e-12 * np.eye(len(at))) + np.diag(scales**-2)
            root = np.linalg.inv(np.linalg.cholesky(precision))
            loadings, fitted = root @ applied[at], root @ gram[at, ys]
            duals = applied[ys] - fitted.T @ loadings
            squares = max(gram[ys, ys][0, 0] - fitted[:, 0] @ fitted[:, 0], 1e-20)
            diagonal = np.maximum(1 - leverages - np.einsum("ki,ki->i", loadings, loadings), _RIDGE)
            errors, log_sizes = duals / diagonal, np.log(diagonal)
            explained, sizes = errors[0] * duals[0], np.ones(1, np.intp)
            if (codes := covariance.noise.codes) is not None:
                parts = [covariance.fixed, taken * np.sqrt(shares[: len(taken), None]), loadings]
                errors, log_sizes = _without_clusters(np.vstack(parts), duals, covariance)
                explained = np.bincount(codes, errors[0] * duals[0])[codes]
                sizes = np.bincount(codes)[codes]
            coefficients, variances = np.zeros((2, k))
            coefficients[active] = fitted[:, 0] @ root
            variances[active] = np.square(root).sum(axis=0) * squares / covariance.dof
            log_left = np.log(np.maximum(1 - explained / squares, 1e-9))
            log_sizes += covariance.dof * log_left - sizes * (log_left + np.log(squares))
            fits.append(
                Fit(
                    covariance.noise.unwhiten(errors), np.minimum(diagonal**-0.5, _MOST_INFLATION),
                    coefficients, variances,
                    shares * (rotated[k] - coefficients @ rotated[:k]),
                    log_sizes / 2,
                )
            )  # fmt: skip
    return _averaged(
        Fit(*map(np.array, zip(*fits, strict=True))), counts / counts.sum(), len(ratios)
    )


def _averaged(fits: Fit, shares: Floats, n_draws: int) -> Fit:
    weights = np.exp(fits.log_densities.min(axis=0) - fits.log_densities)
    # Ionides's truncation keeps one draw from taking all the weight.
    weights = np.minimum(weights, shares @ weights * np.sqrt(n_draws)) * shares[:, None]
    errors = np.einsum("dqi,di->qi", fits.errors, weights / weights.sum(axis=0))
    return Fit(errors, *(shares @ part for part in fits[1:]))


def _without_clusters(
    taken: Floats, duals: Floats, covariance: Covariance
) -> tuple[Floats, Floats]:
    """Return the errors, and the log determinant of each row's block of P = I - taken' taken."""
    clusters = covariance.noise.clusters
    errors, log_sizes = np.empty(duals.shape), np.empty(duals.shape[1])
    order = np.argsort(clusters.codes, kind="stable")
    for size in np.unique(clusters.sizes):
        rows = order[clusters.sizes[clusters.codes[order]] == size].reshape(-1, size)
        own, sums = taken.T[rows], duals.T[rows]
        across = own.swapaxes(1, 2)
        if size <= len(taken):
            block = (1 + _RIDGE) * np.eye(size) - own @ across
            errors.T[rows] = np.linalg.solve(block, sums)
        else:  # by Woodbury's identity
            block = (1 + _RIDGE) * np.eye(len(taken)) - across @ own
            errors.T[rows] = sums + own @ np.linalg.solve(block, across @ sums)
        log_sizes[rows] = np.linalg.slogdet(block)[1][:, None]
    return errors, log_sizes
