"""`qsis` and `qasis`, against the plain formulas and fits made one by one with HiGHS."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from oracles import naive_scores
from scipy.optimize import linprog

import aqr
from aqr._methods.marginal import single_fits as marginal

both = pytest.mark.parametrize("method", [aqr.qsis, aqr.qasis])


def table(n=81, p=12, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p)), columns=[f"x{j}" for j in range(p)])
    return data.assign(y=2 * data.x1 + data.x4**2 + rng.standard_normal(n))


def tied_table(seed):
    rng, data = np.random.default_rng(seed), table(n=80, p=7, seed=seed)
    return data.assign(
        y=data.y.round(),
        x0=rng.integers(2, size=80),
        x2=rng.integers(3, size=80),
        x3=data.x3.clip(lower=0.3),
        x5=data.x5.round(),
        g=rng.choice(list("abcde"), 80),
    )


def lowest_fit(columns, y, tau):
    """The fitted values with the least sum among those of least loss: two linear programmes."""
    n, design = len(y), np.column_stack([np.ones(len(y)), columns])
    k = design.shape[1]
    loss = np.concatenate([np.zeros(k), np.full(n, tau), np.full(n, 1 - tau)])
    shared = {
        "A_eq": np.hstack([design, np.eye(n), -np.eye(n)]),
        "b_eq": y,
        "bounds": [(None, None)] * k + [(0, None)] * (2 * n),
    }
    least = linprog(loss, **shared).fun
    height = np.concatenate([design.sum(axis=0), np.zeros(2 * n)])
    return design @ linprog(height, A_ub=[loss], b_ub=[least + 1e-11], **shared).x[:k]


def basis(x, size):
    if not pd.api.types.is_numeric_dtype(x):
        return pd.get_dummies(x).to_numpy(float)
    return np.asarray(patsy.bs(x, df=size, degree=min(size, 3)))


@pytest.mark.parametrize(("tau", "size"), [(0.5, 1), (0.3, 2), (0.5, 3), (0.9, 3), (0.3, 5)])
def test_qasis_matches_fits_made_one_by_one(tau, size):
    data = table()
    scores = aqr.qasis("y ~ .", data, tau, spline_df=size).scores
    quantile = np.quantile(data.y, tau, method="inverted_cdf")
    for name, score in scores.items():
        fitted = lowest_fit(basis(data[name], size), data.y, tau)
        assert score == pytest.approx(np.mean((fitted - quantile) ** 2), rel=1e-6)
    assert scores.is_monotonic_decreasing


@pytest.mark.parametrize("tau", [0.25, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_qasis_takes_the_lowest_optimal_fit_under_ties(seed, tau):
    data = tied_table(seed)
    quantile = np.quantile(data.y, tau, method="inverted_cdf")
    for name, score in aqr.qasis("y ~ .", data, tau, spline_df=3).scores.items():
        fitted = lowest_fit(basis(data[name], 3), data.y, tau)
        assert score == pytest.approx(np.mean((fitted - quantile) ** 2), rel=1e-6, abs=1e-9)


def test_qasis_adjusts_for_kept_terms():
    data = table()
    kept = lowest_fit(data.x1, data.y, 0.3)
    scores = aqr.qasis("y ~ .", data, 0.3, keep="I(x1)", spline_df=2).scores
    fitted = lowest_fit(np.column_stack([data.x1, basis(data.x4, 2)]), data.y, 0.3)
    assert scores.index[0] == "x4"
    assert scores["x4"] == pytest.approx(np.mean((fitted - kept) ** 2), rel=1e-6)


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("limit", ["_MOST_WORK", "_PIVOTS_PER_COLUMN"])
def test_batches_agree_with_the_general_simplex(monkeypatch, limit, size):
    data = tied_table(4)
    batched = aqr.qasis("y ~ .", data, 0.3, spline_df=size).scores
    monkeypatch.setattr(marginal, limit, 0)
    pd.testing.assert_series_equal(aqr.qasis("y ~ .", data, 0.3, spline_df=size).scores, batched)


def test_qsis_is_the_double_sum_and_the_first_step_of_aqfs():
    data = table()
    result = aqr.qsis("y ~ .", data, 0.3)
    psi = 0.3 - (data.y < np.quantile(data.y, 0.3, method="inverted_cdf")).to_numpy()
    psi[data.y.argsort().iloc[24]] -= psi.sum()  # the row on the fit takes the remainder
    x = data.drop(columns="y")
    np.testing.assert_allclose(result.scores[x.columns], naive_scores(x.to_numpy(), psi))
    first = aqr.aqfs("y ~ .", data, 0.3, steps=1, select=None, n_candidates=500).path.loc[1]
    shown = aqr.qsis("y ~ .", data, 0.3, n_candidates=500).summary().tables[0].frame.loc[1]
    assert (shown.term, shown.p_noise) == (first.term, pytest.approx(first.p_noise))


@both
def test_size_is_n_over_log_n_unless_given(method):
    data = table(p=40)
    result = method("y ~ .", data)
    assert result.screened == list(result.scores.index[:18])
    assert (result.screened[0], result.nobs, result.tau) == ("x1", 81, 0.5)
    assert method("y ~ .", data, size=3).screened == result.screened[:3]
    assert len(method("y ~ .", data, size=99).screened) == 40


@both
@pytest.mark.parametrize("seed", range(3))
def test_order_of_rows_and_names_of_levels_do_not_matter(method, seed):
    data = tied_table(seed)
    other = data.sample(frac=1, random_state=1)
    other["g"] = other.g.map(dict(zip("abcde", "zxyvw", strict=True)))
    pd.testing.assert_series_equal(method("y ~ .", other).scores, method("y ~ .", data).scores)


@both
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_do_not_matter(method, unit):
    data = table()
    moved = data.assign(y=data.y * unit, x1=data.x1 + 1e5, x4=data.x4 * 1e8, x5=data.x5 * 1e-200)
    expected = method("y ~ .", data).scores * (unit**2 if method is aqr.qasis else 1)
    pd.testing.assert_series_equal(method("y ~ .", moved).scores, expected, atol=0, rtol=1e-7)


@both
def test_integer_weights_are_repeated_rows(method):
    data = tied_table(1).drop(columns="g")
    weights = np.random.default_rng(0).integers(4, size=len(data))
    repeated = data.loc[data.index.repeat(weights)]
    pd.testing.assert_series_equal(
        method("y ~ .", data, 0.3, weights=weights, spline_df=3).scores,
        method("y ~ .", repeated, 0.3, spline_df=3).scores,
    )


@both
def test_a_copy_follows_its_original_and_adds_nothing_to_a_kept_term(method):
    data = table().assign(twin=lambda d: 3 * d.x1 + 1)
    assert method("y ~ .", data).screened[:2] == ["x1", "twin"]
    adjusted = method("y ~ .", data, keep="x1")
    assert adjusted.scores["twin"] == 0
    assert not {"x1", "twin"} & set(adjusted.screened)


@both
def test_nothing_to_explain_is_said(method):
    with pytest.warns(aqr.AqrWarning, match="y is constant"):
        result = method("y ~ .", table().assign(y=2.0))
    assert result.screened == []
    assert "y is constant" in repr(result)
    with pytest.warns(aqr.AqrWarning, match="fitted exactly by the kept terms"):
        many = method("y ~ .", table().assign(y=lambda d: 2 * d.x1), [0.3, 0.5], keep="x1")
    assert "fitted exactly" in repr(many)


def test_qasis_says_when_ties_hold_the_quantile_still():
    data = table()
    data["y"] = data.y.where(data.index < 5, 0.0)
    with pytest.warns(aqr.AqrWarning, match="No term moves the 0.5 quantile"):
        assert aqr.qasis("y ~ .", data).screened == []


def test_qasis_points_out_wide_terms():
    assert "may flatter g" in " ".join(aqr.qasis("y ~ .", tied_table(0)).summary().notes)


@both
def test_several_quantiles_show_plot_and_pickle(method):
    many = pickle.loads(pickle.dumps(method("y ~ .", table(), [0.7, 0.3], size=4)))
    assert many.screened[0.3] == method("y ~ .", table(), 0.3, size=4).screened
    assert "tau = 0.7" in many.summary().as_text()
    assert len(many.plot_path()) == 2
    labels = many[0.3].plot_scores(5).get_yticklabels()
    assert [label.get_text() for label in labels] == list(many[0.3].scores.index[:5])
    with pytest.raises(aqr.AqrError, match="fits no model"):
        many.predict()


@both
def test_bad_input_is_explained(method):
    for options, message in [
        ({"size": 0}, "size must"),
        ({"q": 0.3}, "tau="),
        ({"tau": 30}, "0.3"),
    ]:
        with pytest.raises(aqr.AqrError, match=message):
            method("y ~ .", table(), **options)
    with pytest.raises(aqr.FormulaError, match="no candidates"):
        method("y ~ 1", table())
