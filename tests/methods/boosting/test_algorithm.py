import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import reference
from scipy.interpolate import BSpline
from scipy.optimize import brentq

from aqr._engine.loss import check_loss
from aqr._errors import AqrError
from aqr._methods.boosting import algorithm as boosting
from aqr._methods.boosting.algorithm import boost
from aqr._methods.boosting.learners import Factor, Linear, PSpline
from aqr._support.splits import make_folds
from aqr.datasets import load_barro

REFERENCE = reference("gamboost.json")
KINDS = [PSpline, Factor, PSpline, Linear, Linear, Factor, PSpline, Linear]


def mixed_data(n=120, seed=0):
    """Return simulated values for KINDS, and a y that depends on all of them."""
    rng = np.random.default_rng(seed)
    values = [
        rng.random(n),
        rng.permutation(np.arange(n) % 7),
        rng.normal(size=n),
        rng.normal(size=n),
        rng.normal(size=(n, 5)),
        rng.permutation(np.arange(n) % 3),
        rng.choice([0.0, 1.0, 2.0], n),
        rng.normal(size=(n, 2)),
    ]
    a, g, b, c, wide, h, genotype, narrow = values
    signal = np.sin(6 * a) + g % 2 + b**2 / 2 + c / 2 + wide[:, 0] + (h == 1) + (genotype == 1)
    return values, signal + narrow[:, 1] / 2 + rng.normal(size=n) / 2


def fit(values, y, tau=0.3, kinds=KINDS, **options):
    learners = [kind.learn(column) for kind, column in zip(kinds, values, strict=True)]
    return boost(learners, values, y, tau, **options)


def predict(model, values):
    return model.offset + sum(model.effect(term, values[term]) for term in model.selected)


def equal_knots(x):
    return x.min() + np.ptp(x) / 21 * np.arange(-3, 25)


def naive_smoother(kind, x, weights):
    """Return the (n, n) smoother, with its penalty found from the trace of that matrix."""
    if kind is PSpline:
        basis = BSpline.design_matrix(x, equal_knots(x), 3, extrapolate=True).toarray()
        differences = np.diff(np.eye(24), 2, axis=0)
        penalty, target = differences.T @ differences, min(4, len(set(x)) - 0.5)
    elif kind is Factor:
        basis = np.eye(x.max() + 1)[x]
        penalty, target = np.eye(x.max() + 1), 4
    else:
        basis = np.column_stack([np.ones(len(x)), x])
        penalty, target = (basis.T * weights) @ basis, 4

    def smoother(log_lambda):
        weighted = basis.T * weights
        return basis @ np.linalg.solve(weighted @ basis + np.exp(log_lambda) * penalty, weighted)

    def excess(log_lambda):
        matrix = smoother(log_lambda)
        return np.trace(2 * matrix - matrix @ matrix) - target

    return smoother(brentq(excess, -8, 16) if basis.shape[1] > target else -np.inf)


def naive_boost(values, y, tau, weights, mstop, first=()):
    smoothers = [naive_smoother(kind, x, weights) for kind, x in zip(KINDS, values, strict=True)]
    fits, chosen = [np.full(len(y), np.median(np.repeat(y, weights)))], []
    for forced in [*first, *[None] * mstop]:
        gradient = tau - (y < fits[-1])
        errors = [weights @ (gradient - smoother @ gradient) ** 2 for smoother in smoothers]
        chosen.append(np.argmin(errors) if forced is None else forced)
        fits.append(fits[-1] + 0.1 * smoothers[chosen[-1]] @ gradient)
    return chosen[len(first) :], np.array(fits[len(first) :])


@pytest.mark.parametrize("expected", REFERENCE["fits"], ids=lambda fit: str(fit["tau"]))
def test_matches_mboost(expected):
    barro = load_barro()
    names = list(expected["lambda"])
    data = [barro[name].to_numpy() for name in names], 100 * barro["y.net"].to_numpy()
    options = {"tau": expected["tau"], "kinds": [PSpline] * 13, "mboost": True}

    for mstop in (100, 500):
        model = fit(*data, mstop=mstop, **options)
        assert [names[term] for term in model.chosen] == expected["chosen"][:mstop]
        assert_allclose(model.fitted, expected[f"fitted_{mstop}"], atol=1e-6, rtol=0)
        assert model.offset == pytest.approx(expected["offset"])
    lambdas = fit(*data, mstop=0, keep=range(13), **options).lambdas
    assert {names[j]: value for j, value in lambdas.items()} == pytest.approx(expected["lambda"])
    tuning = fit(*data, folds=np.arange(161) % 10, max_search=500, **options).tuning
    assert_allclose(tuning.risk.mean(axis=0), expected["cv_risk_0_to_500"], rtol=1e-7)


@pytest.mark.parametrize("keep", [(), (5, 0)])
def test_matches_the_naive_algorithm(keep):
    values, y = mixed_data()
    weights = np.random.default_rng(1).integers(0, 4, len(y))
    model = fit(values, y, mstop=600, weights=weights, keep=keep, mboost=True)
    chosen, fits = naive_boost(values, y, 0.3, weights, 600, keep * boosting.KEPT_ROUNDS)

    assert sorted(model.selected) == list(range(len(KINDS)))
    assert_array_equal(model.chosen, chosen)
    assert_allclose(model.fitted, fits[-1], atol=1e-8)
    assert_allclose(predict(model, values), fits[-1], atol=1e-8)
    assert_allclose(model.risk, check_loss(y - fits, 0.3) @ weights / weights.sum())


def test_held_out_risk_matches_the_naive_algorithm():
    values, y = mixed_data()
    rng = np.random.default_rng(2)
    weights, folds = rng.integers(1, 4, len(y)), make_folds(len(y), 3, rng)
    model = fit(values, y, folds=folds, weights=weights, max_search=200, mboost=True)
    for fold, risk in enumerate(model.tuning.risk):
        held = weights * (folds == fold)
        _, fits = naive_boost(values, y, 0.3, weights - held, 200)
        assert_allclose(risk, check_loss(y - fits, 0.3) @ held / held.sum())


def test_shares_divide_the_fall_in_risk():
    model = fit(*mixed_data(), mstop=80)
    falls = -np.diff(model.risk) / (model.risk[0] - model.risk[-1])
    assert model.shares == pytest.approx({j: falls[model.chosen == j].sum() for j in model.chosen})


@pytest.mark.parametrize("rounded", [False, True])
class TestInvariance:
    @pytest.fixture
    def case(self, rounded):
        values, y = mixed_data()
        y, folds = np.round(y) if rounded else y, np.arange(len(y)) % 5
        return values, y, folds, fit(values, y, folds=folds)

    @pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (3, 1e5)])
    def test_units_of_y(self, case, scale, shift):
        values, y, folds, model = case
        other = fit(values, scale * y + shift, folds=folds)
        assert_array_equal(other.chosen, model.chosen)
        assert_allclose((predict(other, values) - shift) / scale, model.fitted, atol=1e-8)
        assert_allclose(other.tuning.risk / scale, model.tuning.risk)

    def test_units_of_x_and_order_of_levels(self, case):
        values, y, folds, model = case
        changed = [
            x.max() - x if kind is Factor else -1e8 * (x + 1e4)
            for kind, x in zip(KINDS, values, strict=True)
        ]
        changed[4] = values[4] @ np.random.default_rng(3).normal(size=(5, 6))  # the same span
        other = fit(changed, y, folds=folds)
        assert_array_equal(other.chosen, model.chosen)
        assert_allclose(other.fitted, model.fitted, atol=1e-7)

    def test_order_of_rows(self, case):
        values, y, folds, model = case
        order = np.random.default_rng(4).permutation(len(y))
        other = fit([x[order] for x in values], y[order], folds=folds[order])
        assert_array_equal(other.chosen, model.chosen)
        assert_allclose(other.fitted, model.fitted[order], atol=1e-9)

    def test_weights_are_repeated_rows_in_any_unit(self, case):
        values, y, folds, _ = case
        counts = np.random.default_rng(5).integers(1, 4, len(y))
        rows = np.repeat(np.arange(len(y)), counts)
        repeated = fit([x[rows] for x in values], y[rows], folds=folds[rows])
        for weights in (counts, counts * 1e-7):
            weighted = fit(values, y, folds=folds, weights=weights)
            assert_array_equal(weighted.chosen, repeated.chosen)
            assert_allclose(weighted.fitted[rows], repeated.fitted, atol=1e-9)
            assert_allclose(weighted.tuning.risk, repeated.tuning.risk)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_new_rows_fall_below_the_fit_at_about_the_rate_tau(tau):
    values, y = mixed_data(n=1500)
    model = fit(values, y, tau, folds=np.arange(len(y)) % 5)
    new_values, new_y = mixed_data(n=5000, seed=1)
    residuals = new_y - predict(model, new_values)
    assert np.mean(residuals < 0) == pytest.approx(tau, abs=0.04)
    assert check_loss(residuals, tau).mean() < 0.4 * check_loss(new_y - model.offset, tau).mean()


def test_the_search_lengthens_up_to_its_limit():
    values, y = mixed_data()
    options = {"folds": np.arange(len(y)) % 4, "nu": 0.02}
    full, cut = fit(values, y, **options), fit(values, y, max_search=1500, **options)

    searched = full.tuning.risk.shape[1] - 1
    assert searched in (4000, 8000, 16000)
    assert full.mstop == full.tuning.risk.mean(axis=0).argmin() <= 0.8 * searched
    assert not full.tuning.hit_limit
    assert cut.tuning.hit_limit
    assert_allclose(cut.tuning.risk, full.tuning.risk[:, :1501])
    assert_allclose(full.fitted, fit(values, y, mstop=full.mstop, nu=0.02).fitted)


def test_small_chunks_change_nothing_and_report_progress(monkeypatch):
    values, y = mixed_data()
    folds, calls = np.arange(len(y)) % 3, []
    whole = fit(values, y, folds=folds)
    monkeypatch.setattr(boosting, "_WORK_PER_CALL", 100_000)
    pieces = fit(values, y, folds=folds, advance=calls.append)

    assert_array_equal(pieces.tuning.risk, whole.tuning.risk)
    assert max(calls) < 30
    assert sum(calls) == whole.tuning.risk[:, 1:].size + whole.mstop


def test_many_splines_are_set_up_in_parts():
    rng = np.random.default_rng(6)
    x = rng.random((700, 80))
    y = 3 * x[650] + rng.normal(size=80) / 3
    model, alone = (
        fit(columns, y, kinds=[PSpline] * len(columns), mstop=5) for columns in (x, x[650:651])
    )
    assert model.selected == [650]
    assert_allclose(model.fitted, alone.fitted)


@pytest.mark.parametrize("kind", [PSpline, Linear, Factor])
def test_a_term_that_is_constant_on_the_fitted_rows_is_never_chosen(kind):
    y = np.random.default_rng(7).normal(size=40)
    almost = np.array([0, 9] + [4] * 38)
    weights = np.array([0, 0] + [1] * 38)
    model = fit([np.full(40, 3), almost], y, kinds=[kind] * 2, mstop=20, weights=weights)
    assert model.selected == []
    assert set(model.chosen) == {-1}
    assert_allclose(model.fitted, model.offset)


def test_a_spline_in_two_values_is_a_line_and_a_copy_is_passed_over():
    values, y = mixed_data()
    x = (values[1] % 2).astype(float)
    line = fit([x], y, kinds=[Linear], mstop=50)
    model = fit([x, x, 1 - x], y, kinds=[PSpline, Linear, PSpline], mstop=50)
    assert model.selected == [0]
    assert_allclose(model.effect(0, np.array([0, 0.4, 3])), line.effect(0, np.array([0, 0.4, 3])))


@pytest.mark.parametrize("outlier", [30, 1e3, 1e5, 1e6, 1e9])
def test_an_outlying_x_does_no_harm(outlier):
    values, y = mixed_data()
    values[2][0] = outlier
    model = fit(values, y, folds=np.arange(len(y)) % 5)
    assert np.isfinite(model.tuning.risk).all()
    assert model.risk[-1] < 0.6 * model.risk[0]


def test_many_levels_are_not_favoured_on_noise():
    rng = np.random.default_rng(8)
    values = [rng.permutation(np.arange(200) % levels) for levels in (4, 40)]
    first = [
        fit(values, rng.normal(size=200), 0.5, kinds=[Factor] * 2, mstop=1).chosen[0]
        for _ in range(200)
    ]
    assert 0.4 < np.mean(first) < 0.8  # unpenalised, the 40 levels would always win


def test_a_constant_y_or_no_terms_gives_a_constant():
    values, y = mixed_data()
    model = fit(values, np.full(len(y), 2.5), mstop=10)
    assert model.selected == []
    assert_array_equal(model.fitted, 2.5)
    empty = boost([], [], y, 0.5, folds=np.arange(len(y)) % 4)
    assert empty.mstop == 0
    assert_allclose(empty.fitted, np.median(y))


def test_a_kept_term_is_fitted_before_the_first_iteration():
    rng = np.random.default_rng(9)
    x = rng.normal(size=(2, 2000))
    model = fit(x, x[1] + rng.normal(size=2000), kinds=[Linear] * 2, mstop=0, keep=[1])
    assert model.selected == [1]
    assert np.diff(model.effect(1, np.array([0.0, 1.0]))) == pytest.approx(1, abs=0.1)


def test_a_spline_continues_along_its_tangent():
    coefficients = np.random.default_rng(10).normal(size=24)
    curve = BSpline(equal_knots(np.array([2.0, 5.0])), coefficients, 3)
    x = np.linspace(-4, 11, 301)
    nearest = x.clip(2, 5)
    expected = curve(nearest) + (x - nearest) * curve(nearest, 1)
    assert_allclose(PSpline(2.0, 5.0).evaluate(x, coefficients), expected, atol=1e-10)


def test_a_pickled_model_predicts_the_same_and_passes_nan_through():
    values, y = mixed_data()
    model = fit(values, y, folds=np.arange(len(y)) % 4, keep=range(len(KINDS)))
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.tuning.risk, model.tuning.risk)
    for term, column in enumerate(values):
        holed = column.astype(float)
        holed.flat[0] = np.nan
        assert_array_equal(copy.effect(term, holed), [np.nan, *model.effect(term, column)[1:]])
        assert copy.effect(term, column[:0]).shape == (0,)
    assert np.isnan(copy.effect(1, np.array([-1]))).all()


def test_impossible_requests_are_refused():
    x = np.linspace(0, 1, 20_000)
    with pytest.raises(AqrError, match="GB of memory"):
        boost([PSpline.learn(x)] * 10**6, [x] * 10**6, x, 0.5, mstop=10)
    with pytest.raises(AqrError, match="GB of memory"):
        fit([x], x, kinds=[PSpline], mstop=10**13)
    with pytest.raises(AqrError, match="1,001 columns"):
        fit([np.eye(5, 1001)], x[:5], kinds=[Linear], mstop=1)
    with pytest.raises(AqrError, match="at least 2 folds"):
        fit([x], x, kinds=[PSpline], folds=(x > 0.5).astype(int), weights=x > 0.5)


def test_folds_are_balanced_and_seeded():
    first, again, other = (make_folds(58, 10, np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert sorted(np.bincount(first)) == [5] * 2 + [6] * 8
    assert_array_equal(first, again)
    assert (first != other).any()
    for n_folds in (1, 59):
        with pytest.raises(AqrError, match="cannot be split"):
            make_folds(58, n_folds, np.random.default_rng(0))
