"""select="adaptive" through the public interface."""

import pickle

import numpy as np
import pandas as pd
import pytest

import aqr
from aqr._engine.loss import check_loss


def noise(n=300, p=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, p + 1)), columns=["y", *(f"x{j}" for j in range(p))])


def adaptive(data, tau=0.5, formula="y ~ .", **options):
    return aqr.aqfs(formula, data, tau, select="adaptive", **options)


def terms(result):
    return result.summary().tables[0].frame.set_index("term")


def notes(result):
    return " ".join(result.summary().notes)


@pytest.fixture(scope="module")
def example():
    return aqr.simulate.example(2, p=200, random_state=3).data


@pytest.fixture(scope="module")
def upper(example):
    return adaptive(example, 0.8)


def test_the_summary_tells_lines_from_curves_and_location_from_spread(upper):
    table = terms(upper)
    assert set(table.index[table["shape"] == "linear"]) == {"X1", "X6", "X12", "X15", "X20"}
    assert set(table.index[table["shape"] == "curved"]) == {"X25", "X26"}
    assert list(table.index[table["drives"] != "location"]) == ["X1"]
    assert table["columns"].sum() == len(upper.params) - 1
    assert "The spread depends on X1." in notes(upper)


def test_a_spread_variable_is_named_but_not_selected_at_the_median(example):
    result = adaptive(example)
    assert set(result.selected) == {"X6", "X12", "X15", "X20", "X25", "X26"}
    assert "not clearly this quantile: X1." in notes(result)


def test_a_weighted_fit_is_measured_without_its_weights_and_repeats_with_them(example, upper):
    residuals = example.y - upper.predict(example)
    loss = check_loss(residuals, 0.8).sum()
    facts = dict(upper.summary().facts)
    assert upper.fit.loss == pytest.approx(loss)
    assert upper.fit.prsquared == pytest.approx(1 - loss / aqr.aqreg("y ~ 1", example, 0.8).loss)
    assert facts["Rows below the fit"] == f"{(residuals < -1e-9).mean():.1%}"
    assert upper.fit.weights.corr(example.X1, method="spearman") < -0.9

    again = aqr.aqreg(upper.formula, example, 0.8, weights=upper.fit.weights)
    np.testing.assert_allclose(again.fittedvalues, upper.fittedvalues, atol=1e-8)
    np.testing.assert_allclose(again.bse, upper.fit.bse, rtol=1e-6)
    assert "fitted spread" in " ".join(upper.fit.summary().notes)


def test_with_constant_spread_the_formula_alone_repeats_the_fit():
    data = noise()
    data["y"] += data.x0 + data.x1**2
    result = adaptive(data)
    assert result.fit.loss == pytest.approx(aqr.aqreg(result.formula, data).loss)


def test_units_and_order_change_nothing(example, upper):
    rng = np.random.default_rng(0)
    changed = example * 10.0 ** rng.integers(-8, 9, example.shape[1])
    changed = (changed + 1e4 * changed.std()).sample(frac=1, random_state=1)
    changed["y"] = 1e-7 * example.y + 1e-4
    result = adaptive(changed.iloc[:, ::-1], 0.8)
    assert result.selected == upper.selected
    np.testing.assert_allclose(
        (result.fittedvalues.sort_index() - 1e-4) * 1e7, upper.fittedvalues, atol=1e-5
    )


def test_several_quantiles_equal_single_calls(example, upper):
    many = adaptive(example, [0.5, 0.8])
    assert many[0.8].params.equals(upper.params)
    assert "spread" in many.summary().as_text()


def test_a_result_pickles(example, upper):
    restored = pickle.loads(pickle.dumps(upper))
    assert restored.summary().as_text() == upper.summary().as_text()
    assert restored.predict(example).equals(upper.predict(example))


def test_the_plot_names_the_moves_and_the_stages(upper):
    texts = {text.get_text() for text in upper.plot_path().texts}
    assert {"+ X1", "spread", "quantile"} <= texts


@pytest.mark.parametrize("n", [40, 150])
def test_noise_rarely_gives_a_term(n):
    chosen = [bool(adaptive(noise(n, 200, seed) ** 3, 0.3, steps=3).selected) for seed in range(40)]
    assert sum(chosen) <= 5


def test_the_empty_model_predicts_the_sample_quantile():
    data = noise(101)
    result = adaptive(data)
    assert result.selected == []
    assert "Nothing was selected" in notes(result)
    np.testing.assert_allclose(result.predict(data), data.y.median())
    assert "tried and undone" in {text.get_text() for text in result.plot_path().texts}


def test_a_proxy_that_enters_first_is_dropped():
    data = noise()
    data["y"] = 0.5 * data.y + data.x0 + data.x1
    data["x2"] = 0.7 * data.x2 + data.x0 + data.x1
    result = adaptive(data)
    assert result.screened[0] == "x2"
    assert sorted(result.selected) == ["x0", "x1"]


def test_a_wavy_effect_is_found_and_given_columns_enough():
    data = noise(p=500)
    data["x7"] = np.random.default_rng(1).uniform(size=300)
    data["y"] += 1.2 * np.cos(6 * np.pi * data.x7)
    table = terms(adaptive(data))
    assert list(table.index) == ["x7"]
    assert table.loc["x7", "columns"] >= 7


def test_a_wild_response_hides_nothing():
    data = noise()
    data["y"] += data.x0 - data.x1
    data.loc[:9, "y"] = 1e8
    assert sorted(adaptive(data).selected) == ["x0", "x1"]


def test_kept_terms_factors_products_and_fixed_sizes():
    data = noise()
    data["g"] = np.resize(list("abcd"), 300)
    data["h"] = np.resize(list("uvw"), 300)
    data["y"] += 2 * (data.g == "b") + data.x0 + data.x1 + data.x3 * data.x4 + 2 * data.x5
    result = adaptive(data, formula="y ~ I(x0) + bs(x1, df=6) + x3:x4 + .", keep=["x5", "x6"])
    assert result.selected[:2] == ["x5", "x6"]
    assert terms(result)["columns"].to_dict() == {"I(x0)": 1, "bs(x1, df=6)": 6, "x3:x4": 1, "g": 3}


def test_factors_alone():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("abc"), (200, 5)), columns=list("fghij"))
    data["y"] = rng.normal(size=200) * np.where(data.g == "a", 4, 1) + 3 * (data.f == "c")
    assert terms(adaptive(data, 0.9))["drives"].to_dict() == {"f": "location", "g": "spread"}


def test_weights_decide_which_rows_count_but_their_scale_does_not():
    data = noise(400)
    first = np.arange(400) < 200
    data["y"] += 1.5 * np.where(first, data.x0, data.x1)
    weights = np.where(first, 1, 1e-4)
    assert adaptive(data, weights=weights).selected == ["x0"]
    assert adaptive(data, weights=1e6 * weights[::-1]).selected == ["x1"]


def test_uneven_weights_do_not_make_noise_look_real():
    weights = np.random.default_rng(0).exponential(size=150) ** 2
    results = [adaptive(noise(150, seed=seed), weights=weights, steps=3) for seed in range(30)]
    assert sum(bool(result.selected) for result in results) <= 4


@pytest.mark.parametrize("tie", [np.round, lambda y: np.maximum(y, 0), lambda y: 1.0 * (y > 0)])
def test_ties_in_the_response(tie):
    data = noise()
    data["y"] = tie(data.y + 1.5 * data.x0 - 1.5 * data.x1)
    assert sorted(adaptive(data, 0.6).selected) == ["x0", "x1"]


def test_a_copy_of_a_selected_column_stays_out():
    data = noise()
    data["y"] += data.x3
    data["x9"] = 2 * data.x3
    assert adaptive(data).selected == ["x3"]


@pytest.mark.filterwarnings("ignore::aqr.AqrWarning")
@pytest.mark.parametrize(("slope", "expected"), [(0, []), (2, ["x1"])])
def test_an_exact_fit_takes_no_further_term(slope, expected):
    data = noise(100)
    data["y"] = 3 + slope * data.x1
    result = adaptive(data)
    assert result.selected == expected
    assert len(result.params) == 1 + len(expected)
    assert result.summary().as_text()


@pytest.mark.filterwarnings("ignore::aqr.AqrWarning")
@pytest.mark.parametrize("tau", [0.01, 0.5])
@pytest.mark.parametrize("n", [3, 4, 6, 10])
def test_tiny_samples_leave_half_of_the_rows_free(n, tau):
    for seed in range(5):
        assert len(adaptive(noise(n, 8, seed), tau).params) <= 1 + (n - 1) // 2


def test_many_rows_and_three_candidates():
    data = noise(20_000, 3)
    data["y"] = data.y * np.exp(0.1 * data.x1) + np.sin(2 * data.x0)
    assert terms(adaptive(data, 0.9))["drives"].to_dict() == {"x0": "location", "x1": "spread"}


def test_prescreening_raises_the_bar():
    data = noise(p=3)
    data["y"] += 0.25 * data.x0
    assert adaptive(data).selected == ["x0"]
    assert adaptive(data, n_candidates=10**7).selected == []
