"""The sampler and the held-out errors of ``select="average"``, against the naive formulas."""

import itertools
import math
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import nnls

from aqr._engine.observations import Observations
from aqr._methods.average import priors
from aqr._methods.average.covariance import Covariance, Noise
from aqr._methods.average.fit.centre import _least_on_simplex, stacking_shares
from aqr._methods.average.fit.regression import average_fit
from aqr._methods.average.search import sampler
from aqr._methods.average.search.working import WorkingResponses
from aqr._methods.average.variables import Standardiser, Variables


def variables_of(x, n_candidates=None):
    p = x.shape[1]
    values, curved = Standardiser.learn(x.T)(x.T), np.ones(p, bool)
    return Variables(values, np.arange(p + 1), curved, ~curved, np.arange(p), n_candidates or p)


def naive_evidence(covariance, y, dof):
    """With a flat prior on the intercept, and Jeffreys's on the noise."""
    inverse, ones = np.linalg.inv(covariance), np.ones(len(y))
    total = ones @ inverse @ ones
    squares = y @ inverse @ y - (ones @ inverse @ y) ** 2 / total
    return -(np.linalg.slogdet(covariance)[1] + np.log(total) + dof * np.log(squares)) / 2


def test_each_variables_columns_are_orthogonal_and_alike_on_new_rows():
    x = np.random.default_rng(0).lognormal(size=(50, 3)) * [1, 1e-200, 1e200]
    variables = variables_of(np.column_stack([x, x[:, 0] > 1]))
    columns = variables.columns(np.arange(4))
    grams = np.einsum("jai,jbi->jab", columns, columns) / 50
    np.testing.assert_allclose(grams, [*[np.diag(priors.CURVE)] * 3, np.diag([1, 0, 0])], atol=1e-9)
    every = np.arange(8)
    again = variables.columns(every, variables.values[:, :7])
    np.testing.assert_allclose(again, variables.columns(every)[..., :7], atol=1e-9)
    np.testing.assert_allclose(variables.basis(1)[:3], columns[1], atol=1e-9)


def test_the_odds_of_adding_a_term_hold_at_every_ratio_though_the_background_fits_closely():
    rng, n = np.random.default_rng(1), 50
    x = rng.normal(size=(n, 4)) @ rng.normal(size=(4, 30)) + 0.01 * rng.normal(size=(n, 30))
    y = x.mean(axis=1) + 0.02 * np.abs(x[:, 1]) + 0.01 * rng.normal(size=n)
    variables, terms, ratios = variables_of(x), np.arange(3), priors.BACKGROUND_RATIOS
    working, count = WorkingResponses(variables, Observations(y)), len(ratios)
    location = working.target(terms, 3, np.arange(count)).location
    held, form = np.zeros((count, 1), int), 5  # a curve of the second size
    found = location.log_odds(np.arange(count), held, held + form)
    found -= location.form_log_prior[:, None]

    def prior(term, form):
        columns = variables.columns(terms)[term, : 3 if form >= 4 else 1]
        return list(priors.LOCATION_SIZES)[form % 4] * columns.T @ columns

    features = working.linear().features
    for k, ratio in enumerate(ratios):
        covariance = np.eye(n) + ratio * features.T @ features + prior(0, form)
        before = naive_evidence(covariance, working.response, n - 1)
        for added, term in itertools.product(range(8), (1, 2)):
            after = naive_evidence(covariance + prior(term, added), working.response, n - 1)
            assert found[added, k, term] == pytest.approx(after - before, abs=0.05, rel=0.01)


def test_a_variable_pays_to_enter_once_and_a_kept_one_never():
    owners = np.array([7, 7, 3, 5, 9])
    entry = sampler.Entry.of(owners, owners == 3, 4, 100)
    first, second, third = np.log(np.array([5 / 100, 6 / 99, 7 / 98]) / 2)
    found = entry.due(np.array([[-1, -1, -1], [1, 0, 2], [3, 1, -1]]))
    expected = [[first, first, 0, first, first], [0, 0, 0, second, second], [0, 0, 0, 0, third]]
    np.testing.assert_allclose(found, expected)


def test_a_background_that_the_kept_terms_span_adds_nothing():
    rng = np.random.default_rng(0)
    values = np.tile(rng.normal(size=(40, 1)), 30)
    variables = replace(variables_of(values), is_kept=np.arange(30) == 0)
    working = WorkingResponses(variables, Observations(values[:, 0] + rng.normal(size=40)))
    location = working.target(np.arange(3), 3, np.array([0, 5])).location
    np.testing.assert_allclose(location.own[:, :, 0], location.own[:, :, 1], atol=1e-6)


def test_the_chains_draw_from_the_posterior_over_all_models_with_uneven_weights():
    rng, n, p = np.random.default_rng(3), 60, 30
    x = rng.normal(size=(n, 5))
    x[:, 1] = x[:, 0] + 0.4 * x[:, 1]
    y = 0.6 * x[:, 0] + np.exp(0.6 * x[:, 2]) * rng.normal(size=n)
    weights = np.where(x[:, 2] > 0.8, 2.0, rng.uniform(0.7, 1.3, n))
    variables, weights = variables_of(x, p), weights / weights.mean()
    working = WorkingResponses(variables, Observations(y, weights))
    terms, ratios, room = np.array([0, 1, 2, 5]), np.array([0, 3]), 2  # 5 is x0's finer block
    target = working.target(terms, 4, ratios)
    # The weights lower some terms' priors, by as much in each form.
    discounts = [np.exp(part.form_log_prior).sum(axis=0) for part in target[:2]]
    assert discounts[0].min() < 0.9
    assert target.moves_shape.tolist() == [True, True, True, False]
    dof = (n - 1) / np.square(weights).mean()

    @cache
    def evidence(score, held, ratio):
        """Sum over the forms of the terms that move a score."""
        columns = variables.columns(terms, for_shape=score > 0)
        sizes = priors.SHAPE_SIZES if score else priors.LOCATION_SIZES
        response = working._shape_scores[score - 1] if score else working.response
        features = working.linear().features
        kernel = priors.BACKGROUND_RATIOS[ratio] * features.T @ features
        total = 0.0
        for forms in itertools.product(itertools.product(sizes, (1, 3)), repeat=len(held)):
            covariance, chance = np.diag(1 / weights) + kernel, 1.0
            for k, (size, width) in zip(held, forms, strict=True):
                covariance += size * columns[k, :width].T @ columns[k, :width]
                line = (priors.SHAPE_LINE if score else priors.LOCATION_LINE) * (k < 3)
                chance *= discounts[score > 0][k] * sizes[size] * (line if width == 1 else 1 - line)
            total += chance * np.exp(naive_evidence(covariance, response, dof))
        return total

    exact, with_background = Counter(), 0.0
    for held in (c for size in range(room + 1) for c in itertools.combinations(range(4), size)):
        k = len({terms[t] % 5 for t in held})
        of_size = math.comb(k + priors.EXPECTED_VARIABLES - 1, k) / 2**k / math.comb(p, k)
        for moves in itertools.product(priors.MOVES, repeat=len(held)):
            by_score = [
                tuple(t for t, m in zip(held, moves, strict=True) if m[s]) for s in range(3)
            ]
            if 3 in by_score[1] + by_score[2]:
                continue
            mass = of_size * np.exp(target.term_log_odds[list(held)].sum())
            mass *= math.prod(map(priors.MOVES.get, moves))
            mass *= evidence(1, by_score[1], 0) * evidence(2, by_score[2], 0)
            without, with_it = (
                mass * np.exp(priors.BACKGROUND_LOG_PRIOR[r]) * evidence(0, by_score[0], r)
                for r in ratios
            )
            exact[held] += without + with_it
            with_background += with_it
    total = exact.total()

    models, drawn, chances, backgrounds = sampler.Models.empty(500, room), Counter(), [], []
    for step in range(150):
        conditional = sampler.redraw_term(target, models, rng)
        sampler.redraw_ratio(target, models, rng)
        if step >= 30:
            drawn.update(tuple(sorted(t for t in row if t >= 0)) for row in models.terms.tolist())
            chances.append(conditional.mean(axis=0))
            backgrounds.append(models.ratios.mean())
    assert sum(mass / total > 0.03 for mass in exact.values()) >= 4
    for held, mass in exact.items():
        assert drawn[held] / drawn.total() == pytest.approx(mass / total, abs=0.015)
    inclusion = [sum(mass for held, mass in exact.items() if k in held) / total for k in range(4)]
    np.testing.assert_allclose(np.mean(chances, axis=0), inclusion, atol=0.015)
    assert np.mean(backgrounds) == pytest.approx(with_background / total, abs=0.01)


@pytest.mark.parametrize("n_clusters", [None, 13, 2])
def test_held_out_errors_are_those_of_refitting_without_the_row(n_clusters):
    rng = np.random.default_rng(0)
    columns, features = rng.normal(size=(2, 4, 30))
    y, weights = columns[0] + rng.normal(size=30), rng.uniform(0.5, 2, 30)
    codes = np.arange(30) % (n_clusters or 30)
    noise = Noise(weights, 1.0, codes, 0.7) if n_clusters else Noise(weights, 1.0)
    of_noise = np.diag(1 / weights) + noise.intercept_variance * (codes[:, None] == codes)
    covariance = Covariance(noise, features, np.ones((1, 30)))
    deviations, ratios = np.array([[1.0, 0, 0, 0], [0.5, 2, 0, 1]]), np.array([0.0, 0.3])
    errors, log_densities = np.empty((2, 2, 30))
    for k, (own, ratio) in enumerate(zip(deviations, ratios, strict=True)):
        naive = of_noise + ratio * features.T @ features + columns.T * own**2 @ columns
        for row in range(30):
            rest, loose = codes != codes[row], naive + 1e7
            errors[k, row] = y[row] - loose[row, rest] @ np.linalg.solve(
                loose[rest][:, rest], y[rest]
            )
            without = naive_evidence(naive[rest][:, rest], y[rest], rest.sum() - 1)
            log_densities[k, row] = naive_evidence(naive, y, 29) - without
        fit = average_fit(covariance, columns, own[None], ratios[[k]], y[None])
        np.testing.assert_allclose(fit.errors[0], errors[k], atol=1e-5)
    shares = np.exp(-log_densities) / np.exp(-log_densities).sum(axis=0)
    is_untruncated = shares.max(axis=0) < 0.7
    assert is_untruncated.sum() > 10 or n_clusters == 2
    both = average_fit(covariance, columns, deviations, ratios, y[None]).errors[0]
    expected = (shares * errors).sum(axis=0)
    np.testing.assert_allclose(both[is_untruncated], expected[is_untruncated], atol=1e-5)


def test_the_clusters_variance_is_learnt():
    rng, codes = np.random.default_rng(0), np.arange(8000) % 1000
    errors = 2**0.5 * rng.normal(size=1000)[codes] + rng.normal(size=8000)
    noise = Noise.learn(Observations(5 * errors, None, codes))
    assert noise.intercept_variance * noise.precisions[0] == pytest.approx(2, rel=0.15)


def test_the_least_on_the_simplex_is_that_of_nonnegative_least_squares():
    rng, sizes = np.random.default_rng(0), set()
    for _ in range(100):
        root = rng.normal(size=(6, 4)) + rng.normal(size=(6, 1)) * rng.exponential(2, 4)
        expected = nnls(np.vstack([root, np.ones(4)]), np.eye(7)[-1])[0]
        found = _least_on_simplex(root.T @ root)
        np.testing.assert_allclose(found, expected / expected.sum(), atol=1e-9)
        sizes.add(np.count_nonzero(found))
    assert sizes == {1, 2, 3, 4}


def test_stacking_weighs_independent_errors_by_their_precision():
    errors = np.random.default_rng(0).normal(size=(2, 20_000)) * [[1], [2]]
    shares = stacking_shares(np.vstack([errors, 3 * errors[0]]), np.ones(20_000))
    np.testing.assert_allclose(shares, [0.8, 0.2, 0], atol=0.02)
