import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import reference

import aqr
from aqr import AqrError, AqrWarning, DataError, FormulaError
from aqr._methods.boosting.function import gamboost

REFERENCE = reference("gamboost.json")
MIXED = "y ~ a + I(b) + g + c:h + c + bs(d, df=5)"

pytestmark = pytest.mark.filterwarnings("error::aqr.AqrWarning")


@pytest.fixture
def data():
    """Simulated rows in which y depends on each term of MIXED, and not on `noise`."""
    rng, n = np.random.default_rng(0), 150
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=[*"abcd", "noise"], index=range(7, n + 7))
    frame["g"], frame["h"] = rng.choice([*"uvw"], n), rng.choice([*"pq"], n)
    signal = frame.eval("sin(2 * a) + b + c + d ** 2 / 2") + (frame.g == "v")
    return frame.assign(y=signal + frame.c * (frame.h == "p") + rng.normal(size=n) / 3)


@pytest.mark.parametrize("expected", REFERENCE["fits"], ids=lambda fit: str(fit["tau"]))
def test_matches_mboost(expected):
    barro = aqr.datasets.load_barro()
    barro["y.net"] *= 100
    call = "`y.net` ~ .", barro, expected["tau"]
    for mstop in (100, 500):
        result = gamboost(*call, mstop=mstop, mboost=True)
        assert list(result.path["term"][1:]) == expected["chosen"][:mstop]
        assert_allclose(result.predict(barro), expected[f"fitted_{mstop}"], atol=1e-6, rtol=0)
    lambdas = result.summary().tables[0].frame.set_index("term")["lambda"]
    assert_allclose(lambdas, [expected["lambda"][name] for name in result.selected], rtol=1e-6)

    with warnings.catch_warnings(action="ignore", category=AqrWarning):
        tuned = gamboost(*call, folds=np.arange(161) % 10, max_mstop=500, mboost=True)
    assert_allclose(tuned.path["cv_risk"], expected["cv_risk_0_to_500"], rtol=1e-7)
    assert tuned.mstop == np.argmin(expected["cv_risk_0_to_500"])


def test_predictions_effects_and_params_agree_for_every_kind_of_term(data):
    result = gamboost(MIXED, data, 0.3, mstop=50, keep=["a", "I(b)", "g", "c:h", "c"])
    assert result.selected == ["a", "I(b)", "g", "c:h", "c", "bs(d, df=5)"]
    assert_allclose(result.predict(data), result.fittedvalues)
    assert result.predict(data).index.equals(data.index)

    variables = {"a": data.a, "I(b)": data.b, "g": data.g, "c": data.c, "bs(d, df=5)": data.d}
    effects = [result.effects(term, at)["effect"].to_numpy() for term, at in variables.items()]
    total = sum(effects) + result.effects("c:h")["effect"].to_numpy()
    assert_allclose(total, result.fittedvalues - result.fittedvalues.mean(), atol=1e-10)

    params = result.params
    assert params["I(b)"] == pytest.approx(np.diff(result.effects("I(b)", [0, 1])["effect"])[0])
    by_level = result.effects("g")["effect"]
    assert params["g[v]"] - params["g[u]"] == pytest.approx(by_level["v"] - by_level["u"])
    assert len(params) == 1 + 24 + 1 + 3 + 2 + 24 + 5


def test_the_params_of_lines_give_the_fit(data):
    result = gamboost("y ~ I(b) + I(c + 100)", data, mstop=200)
    slopes = result.params
    line = slopes["Intercept"] + slopes["I(b)"] * data.b + slopes["I(c + 100)"] * (data.c + 100)
    assert_allclose(result.fittedvalues, line, atol=1e-9)


def test_a_tuned_fit_is_near_the_true_quantile():
    truth = aqr.simulate.example(3, n=1000, p=6)
    result = gamboost("y ~ .", truth.data, 0.2, folds=4)
    assert (result.resid < 0).mean() == pytest.approx(0.2, abs=0.03)
    wanted = truth.quantile(truth.data, 0.2)
    assert (result.fittedvalues - wanted).std() < 0.2 * wanted.std()
    assert result.mstop == result.path["cv_risk"].idxmin()


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_and_the_order_of_rows_do_not_matter(data, unit):
    folds = pd.Series(np.arange(len(data)) % 3, data.index)
    plain = gamboost("y ~ .", data, 0.3, folds=folds)
    changed = data.assign(y=data.y * unit, a=data.a + 1e5, b=data.b * 1e8)
    other = gamboost("y ~ .", changed.sample(frac=1, random_state=0), 0.3, folds=folds)
    assert (other.mstop, other.selected) == (plain.mstop, plain.selected)
    assert_allclose(other.fittedvalues[data.index] / unit, plain.fittedvalues, atol=1e-6)


def test_integer_weights_act_as_repeated_rows(data):
    counts = np.random.default_rng(1).integers(0, 4, len(data))
    weighted = gamboost("y ~ .", data.assign(w=counts), mstop=200, weights="w")
    repeated = gamboost("y ~ .", data.loc[data.index.repeat(counts)], mstop=200)
    assert weighted.fit.loss == pytest.approx(repeated.fit.loss)


def test_given_folds_follow_the_rows_that_are_dropped(data):
    folds = np.array([*"xyz"] * 50)
    data.iloc[:4, 0] = np.nan
    holed = gamboost("y ~ .", data, folds=folds)
    pd.testing.assert_frame_equal(holed.path, gamboost("y ~ .", data[4:], folds=folds[4:]).path)
    assert "Dropped 4 of 150 rows" in str(holed)


def test_the_seed_sets_the_folds(data):
    first, again, other = (
        gamboost("y ~ a + noise", data, folds=3, random_state=seed).path for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_new_data(data):
    result = gamboost("y ~ a + g", data, mstop=100)
    new = pd.DataFrame({"a": [10, 11, 12, np.nan], "g": "u"}, index=[*"wxyz"])
    with pytest.warns(AqrWarning, match="beyond the training range") as caught:
        predicted = result.predict(new)
    assert len(caught) == 1
    assert predicted["x"] == pytest.approx((predicted["w"] + predicted["y"]) / 2)
    assert np.isnan(predicted["z"])
    with pytest.raises(DataError, match="unseen"):
        result.predict(data.assign(g="unseen"))
    with pytest.raises(AqrError, match="no standard errors"):
        result.predict(data, interval=True)


def test_copies_and_columns_with_few_values(data):
    rng = np.random.default_rng(2)
    data = data.assign(
        twin=data.b,
        binary=1.0 * (data.g == "v"),
        genotype=rng.integers(0, 3, len(data)),
        sparse=data.a.clip(lower=0.3) - 0.3,
        y=data.y.round(),
    )
    result = gamboost("y ~ b + twin + binary + genotype + sparse", data, mstop=500)
    learners = result.summary().tables[0].frame.set_index("term")["learner"]
    assert "twin" not in learners
    assert list(learners[["binary", "sparse"]]) == ["linear", "P-spline"]


def test_few_rows_still_get_splines(data):
    result = gamboost("y ~ d", data[:20], mstop=20)
    assert len(result.params) == 25


def test_a_constant_response_is_explained(data):
    with pytest.warns(AqrWarning, match="y is constant"):
        result = gamboost("y ~ a", data.assign(y=2.0), mstop=10)
    assert result.selected == []
    assert (result.predict(data) == 2).all()
    assert "the model is a constant" in str(result)


def test_a_search_that_ends_at_its_limit_warns(data):
    with pytest.warns(AqrWarning, match="Raise max_mstop"):
        result = gamboost("y ~ .", data, max_mstop=20)
    assert result.mstop == 20
    assert "Raise max_mstop" in " ".join(result.summary().notes)


def test_a_pickle_predicts_the_same_and_holds_no_other_column(data):
    result = gamboost("y ~ .", data, mstop=60)
    assert "noise" not in result.selected
    saved = pickle.dumps(result)
    assert b"noise" not in saved
    for twin in (pickle.loads(saved), copy.deepcopy(result)):
        assert twin.predict(data).equals(result.predict(data))
        assert str(twin) == str(result)


def test_several_quantiles(data):
    many = gamboost("y ~ .", data, [0.2, 0.8], mstop=150)
    alone = gamboost("y ~ .", data, 0.8, mstop=150)
    assert many[0.8].fittedvalues.equals(alone.fittedvalues)
    assert (many.predict(data).diff(axis=1)[0.8] >= 0).all()
    assert list(many.summary().tables[0].frame["tau = 0.8"]) == ["entered", "share"]
    assert len(many.plot_path()) == 2


def test_plots_draw_the_risk_and_the_effects(data):
    result = gamboost("y ~ a + g", data, folds=3)
    assert_allclose(result.plot_path().lines[0].get_ydata(), result.path["cv_risk"])
    assert result.plot_effects(partial_residuals=True).size == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 30}, "write 0.3"),
        ({"q": 0.3}, "Did you mean tau"),
        ({"mstop": -1}, "mstop must be a whole number"),
        ({"mstop": 5, "folds": 3}, "either them or mstop"),
        ({"mstop": 10**14}, "GB of memory"),
        ({"folds": 1}, "folds must be a whole number"),
        ({"folds": 151}, "cannot be split"),
        ({"folds": [0, 1]}, "each of the 150 rows"),
        ({"folds": [0] * 150}, "at least 2 folds"),
        ({"folds": [0, 1, None] * 50}, "every row a fold"),
        ({"folds": pd.Series([0, 1] * 75)}, "index of folds"),
        ({"max_mstop": 0}, "max_mstop must"),
        ({"mboost": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(AqrError, match=message):
        gamboost("y ~ a", data, **options)


def test_a_formula_needs_terms(data):
    with pytest.raises(FormulaError, match="no terms"):
        gamboost("y ~ 1", data)


def test_aqfs_boosts_the_screened_terms(data):
    result = aqr.aqfs("y ~ .", data, 0.3, select="gamboost", steps=4, keep="noise")
    formula = "y ~ " + " + ".join(result.screened)
    direct = gamboost(formula, data, 0.3, keep="noise", mstop=result.fit.mstop)
    assert result.selected == direct.selected
    assert_allclose(result.predict(data), direct.predict(data))
    assert len(result.fit.path) == len(data) + 1  # the search stops at one iteration a row
    assert "optimistic" in str(result)
    assert "optimistic" in result.plot_path().get_ylabel()

    table = result.summary().tables[0].frame
    assert list(table["term"]) == list(result.path["term"][table["step"]]) == result.selected[1:]
    again = result.reselect(size=1).reselect("gamboost")
    assert pickle.loads(pickle.dumps(again)).fittedvalues.equals(result.fittedvalues)


def test_aqfs_boosts_for_longer_while_a_strong_signal_is_left():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (400, 200))).add_prefix("x")
    truth = 3 * x.x0 + 2 * np.sin(2 * x.x1) + 1.5 * x.x2**3
    train = x.assign(y=truth + 0.05 * rng.normal(size=400))[:100]
    result = aqr.aqfs("y ~ .", train, 0.2, select="gamboost")
    short = gamboost("y ~ " + " + ".join(result.screened), train, 0.2, mstop=100)
    with pytest.warns(AqrWarning, match="beyond the training range"):
        errors = [(fit.predict(x[100:]) - truth[100:]).abs().mean() for fit in (result, short)]
    assert errors[0] < errors[1] / 2


def test_aqfs_boosts_at_several_quantiles_and_with_nothing_screened(data):
    many = aqr.aqfs("y ~ .", data, [0.3, 0.6], select="gamboost", steps=2)
    assert list(many.summary().tables[0].frame["tau = 0.6"]) == ["share", "p_noise"]
    with pytest.warns(AqrWarning, match="constant"):
        empty = aqr.aqfs("y ~ .", data.assign(y=1.0), select="gamboost")
    assert "the model is a constant" in str(empty)
