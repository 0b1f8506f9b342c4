import numpy as np
import pytest
from oracles import highs_loss, summed_loss

from aqr._engine.simplex.solver import QuantileSimplex, fit_quantile
from aqr._engine.splines import learn_spline, spline_basis

RESPONSES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "counts": lambda rng, n: rng.poisson(2, n).astype(float),
    "binary": lambda rng, n: rng.integers(0, 2, n).astype(float),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.25),
}
VARIABLES = [
    lambda rng, n: rng.normal(size=n),
    lambda rng, n: rng.integers(0, 3, n).astype(float),
    lambda rng, n: (rng.random(n) < 0.15).astype(float),
    lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.4),
    lambda rng, n: rng.normal(size=n).round(1),
]


def awkward_problem(seed, response, n=None, terms=8):
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(12, 120))
    rows = rng.integers(0, n, n) if seed % 3 == 0 else np.arange(n)  # duplicate rows
    variables = [VARIABLES[rng.integers(len(VARIABLES))](rng, n)[rows] for _ in range(terms)]
    variables[4] = variables[1]
    bases = [spline_basis(x, learn_spline(x, int(rng.integers(1, 6)))) for x in variables]
    weights = rng.integers(1, 5, n).astype(float) if seed % 2 else None
    return RESPONSES[response](rng, n)[rows], bases, rng.choice([0.05, 0.25, 0.5, 0.7]), weights


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("seed", range(12))
def test_each_step_reaches_the_optimum_with_a_dual_that_proves_it(seed, response):
    y, bases, tau, weights = awkward_problem(seed, response)
    w = np.ones(len(y)) if weights is None else weights
    fit = QuantileSimplex(y, tau, weights)
    for step, basis in enumerate(bases, 1):
        fit.add(basis)
        columns = np.hstack(bases[:step])
        design = np.column_stack([np.ones(len(y)), columns])
        optimum = pytest.approx(highs_loss(columns, y, tau, weights), rel=1e-7, abs=1e-7)
        assert fit.loss == optimum
        assert summed_loss(y - design @ fit.coefficients(), tau, w) == optimum
        psi = fit.rank_scores() * w.mean()
        assert psi @ y == optimum
        assert np.abs(design.T @ psi).max() < 1e-6
        assert np.all((psi / w > tau - 1 - 1e-6) & (psi / w < tau + 1e-6))


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("seed", range(8))
def test_rank_scores_do_not_depend_on_the_order_of_the_rows(seed, response):
    y, bases, tau, weights = awkward_problem(seed, response)
    columns = np.hstack(bases[:3])
    order = np.random.default_rng(seed).permutation(len(y))
    shuffled = fit_quantile(
        columns[order], y[order], tau, None if weights is None else weights[order]
    )
    expected = fit_quantile(columns, y, tau, weights).rank_scores()[order]
    np.testing.assert_allclose(shuffled.rank_scores(), expected, atol=1e-7)


@pytest.mark.parametrize("response", ["normal", "counts", "mostly zero"])
def test_tall_problems_reach_the_optimum(response):
    y, bases, tau, weights = awkward_problem(1, response, n=3300, terms=5)
    fit = QuantileSimplex(y, tau, weights)
    for basis in bases:
        fit.add(basis)
    assert fit.loss == pytest.approx(highs_loss(np.hstack(bases), y, tau, weights), rel=1e-8)


def test_rows_tied_at_the_quantile_share_the_remainder_equally():
    psi = QuantileSimplex(np.array([0.0, 1, 1, 1, 2, 3]), 0.4).rank_scores()
    np.testing.assert_allclose(psi, [-0.6, -0.2 / 3, -0.2 / 3, -0.2 / 3, 0.4, 0.4])


def test_columns_past_the_limit_change_nothing():
    rng = np.random.default_rng(0)
    y, columns = rng.normal(size=20), rng.normal(size=(20, 6))
    fit = fit_quantile(columns[:, :2], y, 0.3)
    assert fit.add(columns[:, 3:], max_params=5) is None
    assert fit.add(columns[:, 2:3]) == 1
    assert fit.loss == pytest.approx(highs_loss(columns[:, :3], y, 0.3))
