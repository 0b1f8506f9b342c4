import numpy as np
import pytest
from oracles import naive_scores
from scipy import stats

from aqr._engine.candidates import MatrixCandidates
from aqr._engine.screening import noise, ranks
from aqr._engine.screening.scores import Scorer, leader


def centred(rng, n):
    psi = rng.normal(size=n)
    return psi - psi.mean()


def mixed_columns(rng, n):
    return np.column_stack(
        [
            *rng.normal(size=(9, n)),
            rng.normal(size=n).round(1),
            rng.integers(0, 3, n),
            np.ones(n),
            rng.choice([-0.0, 0.0, 1.0, -1.0], n),
            np.r_[0.0, -0.0, rng.normal(size=n)][:n],
            1 + rng.permutation(n) * 2.0**-52,  # differ in their last bits only
            -1 - rng.integers(0, 5, n) * 2.0**-52,
            np.where(rng.random(n) < 0.5, -1e308, 1e308) * rng.random(n),
            rng.normal(size=n) * 1e-320,
            # Values that share a sorting key: a few at a time, and nearly all.
            rng.integers(0, n // 2, n) + rng.integers(0, 2, n) * 1e-11,
            np.r_[1e300, rng.normal(size=n - 1).round(1)],
            np.exp(4 * rng.normal(size=n)),
        ]
    )


@pytest.mark.parametrize("n", [2, 3, 4, 17, 64, 128, 129, 300, 2049])
@pytest.mark.parametrize("weighted", [False, True])
def test_scores_equal_the_double_sum(n, weighted):
    rng = np.random.default_rng(n)
    x, psi = mixed_columns(rng, n), centred(rng, n)
    weights = rng.uniform(0.5, 3, n) if weighted else None
    scores = Scorer(MatrixCandidates(x, 3)).scores(psi, weights)
    np.testing.assert_allclose(scores, naive_scores(x, psi, weights), rtol=1e-10, atol=1e-20)


@pytest.mark.parametrize("n", [32_768, 32_769, 70_000])
def test_row_numbers_do_not_overflow(n):
    rng = np.random.default_rng(0)
    x, psi = np.column_stack([rng.normal(size=n), rng.integers(0, 50, n)]), centred(rng, n)
    expected = []
    for column in x.T:
        _, groups = np.unique(column, return_inverse=True)
        sums = np.bincount(groups, psi)
        expected.append(np.mean(((sums.cumsum() - sums)[groups] / n) ** 2))
    np.testing.assert_allclose(Scorer(MatrixCandidates(x, 3)).scores(psi), expected, rtol=1e-9)


def test_a_tie_is_found_among_values_that_share_a_sorting_key():
    rng = np.random.default_rng(0)
    x, psi = rng.integers(0, 4, (6, 3000)) * 1e-12, centred(rng, 6)
    x[0] = 1
    scores = Scorer(MatrixCandidates(x, 3)).scores(psi)
    np.testing.assert_allclose(scores, naive_scores(x, psi), rtol=1e-10, atol=1e-20)


def test_scores_do_not_depend_on_the_number_of_threads(monkeypatch):
    rng = np.random.default_rng(0)
    x, psi = rng.normal(size=(101, 9001)).round(4), centred(rng, 101)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(ranks, "available_threads", lambda threads=threads: threads)
        results.append(Scorer(MatrixCandidates(x, 3)).scores(psi))
    np.testing.assert_array_equal(*results)


def test_scores_that_differ_by_rounding_go_to_the_first_candidate():
    assert leader(np.array([0.1, 0.3, 0.1 + 0.2, -1])) == 1
    assert leader(np.array([-1, 0.0, 0.0])) == 1


def test_the_tail_has_the_published_critical_values():
    # Anderson and Darling (1952), Table 1.
    statistics = np.array([0.11888, 0.34730, 0.46136, 0.74346, 1.16786])
    np.testing.assert_allclose(
        np.exp(noise.log_tail(statistics)), [0.5, 0.1, 0.05, 0.01, 0.001], 1e-3
    )


def test_equivalent_statistics_are_as_unlikely():
    values, degrees = np.array([0.5, 4, 30, 90, 1300.0]), np.array([1, 2, 5, 40, 3])
    log_tails = noise.log_tail(noise.equivalent_statistic(values, degrees))
    np.testing.assert_allclose(log_tails, stats.chi2.logsf(values, degrees), rtol=1e-6)
    far = noise.equivalent_statistic(np.array([5000.0]), np.array([2]))
    assert noise.log_tail(far) == pytest.approx(-2500)


def test_the_stretch_is_the_largest_eigenvalue():
    rng = np.random.default_rng(0)
    n = 240
    x = np.stack([np.arange(n) >= 80, rng.integers(0, 3, n), rng.poisson(1, n)]).astype(float)
    stretch = ranks.Ranks(lambda start, stop: x[start:stop], len(x), n).stretch
    for variable, found in zip(x, stretch, strict=True):
        below = (variable[:, None] > variable).astype(float)
        below -= below.mean(axis=1, keepdims=True)
        assert found == pytest.approx(max(1, np.linalg.norm(below, 2) / n * np.pi) ** 2, rel=2e-3)


def grouped(n, factors=(), blocks=()):
    candidates = MatrixCandidates(np.empty((n, 0)), 3)
    candidates.factors = dict(enumerate(factors))
    candidates.blocks = dict(enumerate(blocks, len(factors)))
    candidates.count = len(factors) + len(blocks)
    return Scorer(candidates)


def test_a_factor_scores_the_same_under_any_coding():
    rng = np.random.default_rng(0)
    codes, psi = np.arange(60) % 4, centred(rng, 60)
    dummies = (codes[:, None] == np.arange(1, 4)) * [1e-6, 1, 1e6]
    scores = grouped(60, [codes, np.array([2, 0, 3, 1])[codes]], [dummies]).scores(psi)
    np.testing.assert_allclose(scores, scores[0])


def test_noise_factors_score_like_noise_variables_whatever_their_levels():
    rng = np.random.default_rng(0)
    n = 300
    psi = 0.3 - (np.arange(n) < 90)
    for levels in (2, 5, 30):
        factors = [rng.permutation(n) % levels for _ in range(1000)]
        statistics = grouped(n, factors).scores(psi) / noise.score_unit(psi)
        assert 0.02 < np.mean(statistics > 0.46136) < 0.08
