"""Awkward input gives its right result in every public function, not only in the shared layer."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import aqr

pytestmark = pytest.mark.filterwarnings("ignore::aqr.AqrWarning")

METHODS = {
    "aqfs": (aqr.aqfs, {}),
    "adaptive": (aqr.aqfs, {"select": "adaptive"}),
    "cv": (aqr.aqfs, {"select": "cv"}),
    "aqfs with gamboost": (aqr.aqfs, {"select": "gamboost"}),
    "aqreg": (aqr.aqreg, {}),
    "gamboost": (aqr.gamboost, {"mstop": 100}),
    "qscad": (aqr.qscad, {}),
    "qsis": (aqr.qsis, {}),
    "qasis": (aqr.qasis, {}),
    "resample": (aqr.resample, {"splits": 3}),
}
NO_MODEL = ("qsis", "qasis", "resample")


def runner(name):
    function, defaults = METHODS[name]
    return lambda data, formula="y ~ .", **options: function(
        formula, data, **{"tau": 0.3} | defaults | options
    )


@pytest.fixture(params=METHODS)
def run(request):
    return runner(request.param)


@pytest.fixture(params=[name for name in METHODS if name not in NO_MODEL])
def fit(request):
    return runner(request.param)


@pytest.fixture
def clean():
    rng, n = np.random.default_rng(0), 103
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    data["count"], data["g"] = rng.poisson(3, n), rng.choice(["p", "q", "r"], n)
    data["flag"] = rng.random(n) < 0.4
    data["y"] = 9 + 2 * data.a + data.b + 3 * (data.g == "q") + rng.normal(size=n) / 2
    return data


def numbers(result):
    """What a result says, without its names."""
    if isinstance(result, aqr.MarginalResult):
        return result.scores.to_numpy()
    if isinstance(result, aqr.ResampleResult):
        return result.splits["qpe"].to_numpy()
    return result.fittedvalues.to_numpy()


def assert_same(result, expected):
    np.testing.assert_allclose(numbers(result), numbers(expected), 1e-6)


@pytest.mark.parametrize(
    "names",
    [
        ("a.b", "a b", "class"),
        ("1007_s_at", "x-z", "váha"),
        (0, 'say "hi"', "it's"),
        ("C", "bs", "I"),
        ("Q", "$x_$", "<i>|\\"),
    ],
)
def test_odd_names_work_and_are_shown_as_spelled(run, clean, names):
    result = run(clean.rename(columns=dict(zip(["a", "b", "g"], names, strict=True))))
    assert_same(result, run(clean))
    assert all(str(name) in str(result) for name in names)
    assert "<i>" not in result._repr_html_()


def test_odd_names_stay_text_in_plots(fit, clean):
    result = fit(clean.rename(columns={"a": "$x_$", "b": "_b"}))
    axes = [*result.plot_effects(), *([result.plot_path()] if hasattr(result, "fit") else [])]
    for figure in {ax.figure for ax in axes}:
        figure.canvas.draw()  # mathtext would reject "$x_$"
    assert {"$x_$", "_b"} <= {ax.get_xlabel() for ax in axes}


def test_spellings_from_r(run, clean):
    typed = run(clean, "log(y) ~ a + factor(g) + I(b^2)")
    assert_same(typed, run(clean.assign(y=np.log(clean.y), b=clean.b**2), "y ~ a + g + I(b)"))


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.assign(a=data.a.map(repr)),
        lambda data: {name: column.to_numpy() for name, column in data.items()},
        lambda data: pytest.importorskip("polars").from_pandas(data),
        lambda data: pytest.importorskip("pyarrow").Table.from_pandas(data),
    ],
    ids=["nullable", "arrow dtypes", "numbers as text", "dict", "polars", "arrow table"],
)
def test_other_types_give_the_same(run, clean, convert):
    assert_same(run(convert(clean)), run(clean))


@pytest.mark.parametrize("gap", [np.nan, pd.NA, "n/a"])
def test_an_incomplete_row_is_dropped_and_counted(run, clean, gap):
    messy = clean.astype({"a": object})
    messy.loc[5, "a"] = gap
    before = messy.copy()
    result = run(messy)
    assert_same(result, run(clean.drop(5)))
    assert "Dropped 1 of 103 rows" in " ".join(result.summary().notes)
    pd.testing.assert_frame_equal(messy, before)


def test_the_other_policies_for_gaps(run, clean):
    messy = clean.assign(c=clean.c.mask(clean.index < 4))
    assert_same(run(messy, missing="columns"), run(clean.drop(columns="c")))
    assert "median" in " ".join(run(messy, missing="median").summary().notes)
    with pytest.raises(aqr.DataError, match="'c'"):
        run(messy, missing="raise")


def test_unusable_columns_are_left_out_with_one_warning(run, clean):
    n = len(clean)
    extra = {"id": [f"s{k}" for k in range(n)], "day": pd.date_range("2020", periods=n)}
    with pytest.warns(aqr.AqrWarning) as caught:
        result = run(clean.assign(**extra, empty=np.nan, same=1.0))
    assert_same(result, run(clean))
    [message] = [str(warning.message) for warning in caught if "same" in str(warning.message)]
    assert all(name in message for name in ("id", "day", "empty"))


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda data: data, {"formula": "y ~ a + cuont"}, "'count'"),
        (lambda data: data.assign(b=data.b.mask(data.index == 7, np.inf)), {}, "'b'.*7"),
        (lambda data: data.rename(columns={"b": "a"}), {}, "called 'a'"),
        (
            lambda data: data.assign(a=data.a.mask(data.a > 0), b=data.b.mask(data.a <= 0)),
            {},
            "median",
        ),
        (lambda data: data, {"tau": 30}, "between 0 and 1"),
        (lambda data: data, {"q": 0.3}, "tau"),
        (lambda data: data, {"weights": -np.ones(103)}, "[Ww]eight"),
    ],
)
def test_faults_are_named(run, clean, spoil, options, message):
    with pytest.raises(aqr.AqrError, match=message):
        run(spoil(clean), **options)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_units_change_nothing(fit, clean, scale):
    result = fit(clean.assign(y=clean.y * scale, a=clean.a + 1e5, b=clean.b * 1e8))
    np.testing.assert_allclose(numbers(result) / scale, numbers(fit(clean)), 1e-6)


@pytest.mark.parametrize(
    "name", ["aqfs", "adaptive", "aqreg", "gamboost", "qscad", "qsis", "qasis"]
)
def test_a_tied_response_is_quiet_and_indifferent_to_row_order(name, clean):
    run = runner(name)
    tied = pd.concat([clean, clean.head(20)], ignore_index=True).assign(
        y=lambda d: (d.y / 3).round()
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result, shuffled = run(tied), run(tied.sample(frac=1, random_state=0))
    if name in NO_MODEL:
        pd.testing.assert_series_equal(shuffled.scores.sort_index(), result.scores.sort_index())
    else:
        np.testing.assert_allclose(shuffled.fittedvalues.sort_index(), result.fittedvalues, 1e-5)


def test_a_constant_response_is_predicted_as_it_is(fit, clean):
    result = fit(clean.assign(y=2.5))
    np.testing.assert_allclose(result.predict(clean), 2.5)
    assert "nan" not in str(result)


def test_new_data(fit, clean):
    result = fit(clean)
    new = clean.head(3).set_axis(list("uvw"))
    used = new[[name for name in new if name in getattr(result, "selected", new.columns[:-1])]]
    np.testing.assert_allclose(result.predict(used), result.fittedvalues.head(3))
    with_gap = result.predict(new.assign(a=[np.nan, 0, 0]))
    assert with_gap.isna().to_dict() == {"u": True, "v": False, "w": False}
    with pytest.raises(aqr.DataError, match="'zz'"):
        result.predict(new.assign(g="zz"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        far = result.predict(clean.iloc[[0, 0, 0]].assign(a=[10, 20, 30]))
    assert len(caught) <= 1
    assert far.iloc[2] - far.iloc[1] == pytest.approx(far.iloc[1] - far.iloc[0])


def test_several_quantiles_do_not_cross(fit, clean):
    many = fit(clean, tau=[0.3, 0.32, 0.34])
    assert (np.diff(many.predict(clean)) >= 0).all()
    assert_same(many[0.3], fit(clean))
    assert "tau = 0.32" in str(many)


def test_copies_say_the_same(run, clean):
    result = run(clean)
    for twin in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert_same(twin, result)
        assert str(twin) == str(result)
