"""The sampler and the left-out errors of ``select="average"``, against the naive formulas."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

from aqr._methods.aqfs.selectors.average.posterior.centre import blend
from aqr._methods.aqfs.selectors.average.posterior.left_out import fit_models
from aqr._methods.aqfs.selectors.average.posterior.pool import Pool
from aqr._methods.aqfs.selectors.average.sampler import chains
from aqr._methods.aqfs.selectors.average.sampler.noise import Noise
from aqr._methods.aqfs.selectors.average.sampler.space import Kernel, Space


def problem(n=30, p=4, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    x[:, 1] = x[:, 0] + 0.4 * x[:, 1]
    pool = Pool(x, np.zeros(p, bool), [], np.empty(0, np.intp), np.arange(p), p)
    y = x[:, 0] + 0.4 * x[:, 2] ** 2 + rng.normal(size=n)
    return pool, y, rng.uniform(0.5, 2, n), rng.normal(size=(n, 6)) / 3


def naive_evidence(covariance, y):
    """With a flat prior on the intercept, and Jeffreys's on the noise."""
    inverse, ones = np.linalg.inv(covariance), np.ones(len(y))
    total = ones @ inverse @ ones
    squares = y @ inverse @ y - (ones @ inverse @ y) ** 2 / total
    return -(np.linalg.slogdet(covariance)[1] + np.log(total) + (len(y) - 1) * np.log(squares)) / 2


def test_each_variables_columns_are_orthonormal():
    x = np.random.default_rng(0).lognormal(size=(50, 3)) * [1, 1e-200, 1e200]
    x = np.column_stack([x, x[:, 0] > 1])
    columns = Pool(x, np.zeros(4, bool), [], np.empty(0, np.intp), np.arange(4), 4).slot_columns()
    grams = np.einsum("iaj,ibj->jab", columns, columns) / 50
    np.testing.assert_allclose(grams, [*[np.eye(3)] * 3, np.diag([1, 0, 0])], atol=1e-9)


@pytest.mark.parametrize("is_factor", [False, True])
def test_the_chain_draws_from_the_posterior_over_all_models(is_factor):
    pool, y, weights, features = problem()
    columns, p, n_slots = pool.slot_columns(), 4, 2
    ratios = chains.background_ratios(30)
    prior = chains.Prior(np.full(p, 1 / p), np.full(p, 0.5), np.ones(p), ratios, n_slots, False)
    kernel = Kernel(features if is_factor else features @ features.T, is_factor)
    space = Space(kernel, Noise(weights), pool.constant)
    (rotated, response), eigenvalues = space.rotate(columns.reshape(30, -1), y[:, None])
    target = chains.make_target(rotated, response[:, 0], eigenvalues, space.dof, prior)

    exact, with_background = Counter(), 0.0
    for size in range(n_slots + 1):
        of_size = math.perm(n_slots, size) * prior.slot_odds()[:size].prod()
        for terms in itertools.combinations(range(p), size):
            for forms in itertools.product(range(len(chains.VARIANCES)), repeat=size):
                covariance, chance = np.diag(1 / weights), of_size
                for j, form in zip(terms, forms, strict=True):
                    covariance += columns[:, :, j] * chains.VARIANCES[form] @ columns[:, :, j].T
                    chance *= target.form_prior[form, j]
                for ratio, log_prior in zip(target.ratios, target.ratio_log_prior, strict=True):
                    evidence = naive_evidence(covariance + ratio * features @ features.T, y)
                    exact[terms] += (mass := chance * np.exp(evidence + log_prior))
                    with_background += mass * (ratio > 0)
    total = exact.total()

    chain = chains.Chain(target, chains.empty_start(prior, 0), np.random.default_rng(0))
    for _ in range(20_000):
        chain.step()
    drawn = Counter(tuple(j for j, _ in draw.filled()) for draw in chain.draws)
    assert max(abs(drawn[terms] / 20_000 - mass / total) for terms, mass in exact.items()) < 0.02
    inclusion = [sum(mass for terms, mass in exact.items() if j in terms) / total for j in range(p)]
    np.testing.assert_allclose(chain.chances, inclusion, atol=0.02)
    shown = np.mean([draw.ratio > 0 for draw in chain.draws])
    assert shown == pytest.approx(with_background / total, abs=0.03)


@pytest.mark.parametrize("is_factor", [False, True])
@pytest.mark.parametrize("is_clustered", [False, True])
def test_left_out_errors_are_those_of_refitting_without_the_row(is_factor, is_clustered):
    pool, y, weights, features = problem()
    clusters = np.arange(30) % (13 if is_clustered else 30)
    noise = Noise(weights, clusters, 0.7) if is_clustered else Noise(weights)
    of_noise = np.diag(1 / weights) + noise.shared * (clusters[:, None] == clusters)
    terms, models = pool.expand(range(4), [2]), [((0, 2),), ((1, 4), (2, 3))]
    kernel = Kernel(features if is_factor else features @ features.T, is_factor)
    ratios, space = np.array([0.0, 3.0]), Space(kernel, noise, pool.constant)
    fits = fit_models(space, terms, models, ratios, y[:, None])
    shifts, gaps = [], []
    for k, model in enumerate(models):
        scaled = terms.scaled(model)
        covariance = of_noise + ratios[k] * features @ features.T + scaled @ scaled.T
        gaps.append(space.log_evidence(scaled, y, ratios)[k] - naive_evidence(covariance, y))
        for row in range(30):
            rest, loose = clusters != clusters[row], covariance + 1e7
            predicted = loose[row, rest] @ np.linalg.solve(loose[rest][:, rest], y[rest])
            assert fits.left_out[k, row, 0] == pytest.approx(y[row] - predicted, abs=1e-5)
            without = naive_evidence(covariance[rest][:, rest], y[rest])
            shifts.append(without - naive_evidence(covariance, y))
    assert gaps[0] == pytest.approx(gaps[1])
    first, second = np.reshape(shifts, (2, 30))
    is_untruncated = abs(first - second) < 0.8
    found = fits.without_each_row()[0, :, 0]
    assert is_untruncated.sum() > 10
    expected = 1 / (1 + np.exp(second - first))
    np.testing.assert_allclose(found[is_untruncated], expected[is_untruncated])


def test_the_clusters_variance_is_learnt():
    rng = np.random.default_rng(0)
    clusters, weights = rng.integers(0, 1000, 8000), rng.uniform(0.5, 2, 8000)
    clusters = np.unique(clusters, return_inverse=True)[1]
    errors = 2**0.5 * rng.normal(size=1000)[clusters] + rng.normal(size=8000) / np.sqrt(weights)
    assert Noise.learn(weights, clusters, 5 * errors).shared == pytest.approx(2, rel=0.15)


def test_the_blend_weighs_independent_errors_by_their_precision():
    errors = np.random.default_rng(0).normal(size=(20_000, 2)) * [1, 2]
    errors = np.column_stack([errors, 3 * errors[:, 0]])
    np.testing.assert_allclose(blend(errors, np.ones(20_000)), [0.8, 0.2, 0], atol=0.02)
