"""`qscad`, against HiGHS and the invariances that it promises."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import highs_loss, summed_loss
from scipy.optimize import linprog

import aqr
from aqr._methods.penalised import lasso
from aqr._support import memory
from aqr._support.splits import make_folds


def table(n=90, p=120, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p)), columns=[f"x{j}" for j in range(p)])
    return data.assign(y=1 + 2 * data.x1 - 1.5 * data.x4 + 0.5 * rng.standard_normal(n))


def highs_lasso(free, x, y, tau, penalties, weights=1.0):
    """The least summed loss plus penalty, with the coefficients of `free` and of `x`."""
    (n, p), k = x.shape, free.shape[1]
    weights = np.broadcast_to(weights, n)
    solution = linprog(
        np.concatenate([np.zeros(k), penalties, penalties, tau * weights, (1 - tau) * weights]),
        A_eq=np.hstack([free, x, -x, np.eye(n), -np.eye(n)]),
        b_eq=y,
        bounds=[(None, None)] * k + [(0, None)] * (2 * p + 2 * n),
    )
    return solution.fun, solution.x[:k], solution.x[k : k + p] - solution.x[k + p : k + 2 * p]


def hard_problem(kind, rng, n=50, p=140):
    x = rng.standard_normal((n, p))
    if kind in ("discrete", "duplicate rows"):
        x = rng.integers(3, size=(n, p)) - 1.0
    if kind == "collinear":
        x = x[:, :3] @ rng.standard_normal((3, p)) + 1e-3 * x
    y = x[:, 0] - x[:, 1] + rng.standard_t(2, n)
    if kind in ("discrete", "rounded", "duplicate rows"):
        y = y.round()
    if kind == "mostly zero":
        y = np.maximum(y - 1, 0)
    if kind == "duplicate rows":
        x[n // 2 :], y[n // 2 :] = x[: n // 2], y[: n // 2]
    return x, y


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.75])
@pytest.mark.parametrize(
    "kind", ["plain", "discrete", "rounded", "mostly zero", "duplicate rows", "collinear"]
)
def test_a_weighted_lasso_round_matches_highs(kind, tau):
    rng = np.random.default_rng(1)
    x, y = hard_problem(kind, rng)
    n, p = x.shape
    free = np.linalg.qr(np.column_stack([np.ones(n), rng.standard_normal((n, 2))]))[0]
    weights = rng.integers(4, size=n) / 1.5
    solver = lasso.QuantileLasso(free, x.T.copy(), y, weights, tau)
    fit = solver.unpenalised_fit()
    for lam in (0.2, 0.05, 0.001, 0.1):
        penalties = n * lam * rng.uniform(0.3, 1, p) * (rng.random(p) > 0.03)
        fit = solver.solve(penalties, fit)
        slopes = fit.coefficients()
        rest = fit.fitted - x @ slopes
        np.testing.assert_allclose(free @ (free.T @ rest), rest, atol=1e-7)
        objective = summed_loss(y - fit.fitted, tau, weights) + penalties @ np.abs(slopes)
        least = highs_lasso(free, x, y, tau, penalties, weights)[0]
        assert objective == pytest.approx(least, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("penalty", ["lasso", "scad"])
def test_a_given_lambda_follows_the_stated_formulas(penalty):
    data, tau, lam = table(n=91), 0.3, 0.07
    x, y = data.drop(columns="y"), data.y.to_numpy()
    distances = np.abs(y - np.median(y))
    scale, z = np.median(distances[distances > 0]), ((x - x.mean()) / x.std(ddof=0)).to_numpy()
    slopes = np.zeros(x.shape[1])
    for _ in range(1 if penalty == "lasso" else 12):
        size = np.abs(slopes)
        derivative = np.where(size <= lam, lam, np.maximum(3.7 * lam - size, 0) / 2.7)
        _, intercept, slopes = highs_lasso(np.ones((91, 1)), z, y / scale, tau, 91 * derivative)

    result = aqr.qscad("y ~ .", data, tau, penalty=penalty, lam=lam)
    assert result.lam == lam
    assert result.selected == list(x.columns[slopes != 0])
    np.testing.assert_allclose(result.params[1:], (scale * slopes / x.std(ddof=0))[slopes != 0])
    np.testing.assert_allclose(result.predict(data), scale * (intercept + z @ slopes), atol=1e-8)
    np.testing.assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)


def test_scad_finds_the_oracle_fit_by_the_stated_bic():
    data = table()
    result = aqr.qscad("y ~ .", data, 0.4, n_candidates=5000)
    path = result.path
    assert result.selected == ["x1", "x4"]
    assert result.fit.loss == pytest.approx(highs_loss(data[["x1", "x4"]], data.y, 0.4))
    price = np.log(5000) * np.log(np.log(90)) / 180
    np.testing.assert_allclose(path.bic, np.log(path.loss) + price * path.nonzero)
    assert path.bic[path.lam == result.lam].item() == pytest.approx(path.bic.min())
    assert path.nonzero.iloc[0] == 0 < path.nonzero.iloc[1]
    assert path.nonzero.max() <= 90 / np.log(90)


def test_the_papers_examples():
    linear = ["X6", "X12", "X15", "X20"]
    assert aqr.qscad("y ~ .", aqr.simulate.example(1, p=500).data).selected == linear
    result = aqr.qscad("y ~ bs(X25) + bs(X26) + .", aqr.simulate.example(2, p=500).data)
    assert result.selected == ["bs(X25)", "bs(X26)", *linear]
    assert "QN-SCAD" in result.summary().title


def test_splines_and_kept_terms_are_not_penalised():
    data = table()
    result = aqr.qscad("y ~ bs(x7, df=3) + .", data, keep="x9", lam=1e300)
    assert result.selected == ["x9", "bs(x7, df=3)"]
    columns = np.column_stack([data.x9, data.x7, data.x7**2, data.x7**3])
    assert result.fit.loss == pytest.approx(highs_loss(columns, data.y, 0.5))
    assert aqr.qscad("y ~ bs(x7) + x1", data, spline_df=1, lam=1).selected == ["bs(x7)"]


def test_cross_validation_matches_fits_on_each_fold():
    data = table(n=41, p=15)
    result = aqr.qscad("y ~ .", data, 0.3, penalty="lasso", select="cv", folds=3, random_state=4)
    x, y, path = data.drop(columns="y"), data.y.to_numpy(), result.path
    z, folds = (
        ((x - x.mean()) / x.std(ddof=0)).to_numpy(),
        make_folds(41, 3, np.random.default_rng(4)),
    )
    for step in (5, 20):
        total = 0.0
        for train in (folds != fold for fold in range(3)):
            penalties = np.full(15, train.sum() * path.lam[step])
            _, a, b = highs_lasso(np.ones((train.sum(), 1)), z[train], y[train], 0.3, penalties)
            total += summed_loss((y - a - z @ b)[~train], 0.3)
        assert path.cv[step] == pytest.approx(total / 41)
    assert result.lam == path.lam[path.cv.idxmin()]


def test_a_fold_may_lack_a_level_of_a_kept_factor():
    data = table(p=10).assign(g=["rare", *["a", "b"] * 44, "a"])
    result = aqr.qscad("y ~ .", data, keep="g", select="cv", folds=3)
    assert {"g", "x1", "x4"} <= set(result.selected)
    assert np.isfinite(result.path.cv).all()


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_do_not_matter(unit):
    data = table()
    moved = data.assign(y=(data.y + 50 * data.x0) * unit, x1=data.x1 + 1e5, x4=data.x4 * 1e8)
    before, after = (aqr.qscad("y ~ .", d, 0.3, keep="x0") for d in (data, moved))
    assert after.selected == before.selected
    np.testing.assert_allclose(after.path.lam, before.path.lam)
    np.testing.assert_allclose(
        after.predict(moved) / unit - 50 * data.x0, before.predict(data), 1e-6
    )


def test_a_wild_response_counts_only_by_its_side():
    data = table()
    mild, wild = (data.assign(y=data.y.where(data.index > 0, value)) for value in (1e3, 1e13))
    pd.testing.assert_series_equal(*(aqr.qscad("y ~ .", d, lam=0.12).params for d in (mild, wild)))


def test_integer_weights_are_repeated_rows():
    data, weights = table(), np.random.default_rng(0).integers(4, size=90)
    weighted = aqr.qscad("y ~ .", data, 0.3, lam=0.08, weights=weights)
    repeated = aqr.qscad("y ~ .", data.loc[data.index.repeat(weights)], 0.3, lam=0.08)
    pd.testing.assert_series_equal(weighted.params, repeated.params)
    pd.testing.assert_frame_equal(
        weighted.path.drop(columns="bic"), repeated.path.drop(columns="bic")
    )


@pytest.mark.parametrize("tau", [0.25, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_with_ties_the_order_of_rows_does_not_matter(seed, tau):
    data = table(n=80, p=40, seed=seed).round()
    shuffled = data.sample(frac=1, random_state=1)
    before, after = (aqr.qscad("y ~ .", d, tau) for d in (data, shuffled))
    pd.testing.assert_series_equal(before.params, after.params)


def test_a_factor_is_selected_whole_whatever_its_reference():
    data = table(n=121, p=20).assign(g=np.random.default_rng(5).choice(list("abcd"), 121))
    data["y"] += 4 * (data.g == "a")
    renamed = data.assign(g=data.g.replace("a", "z"))
    first, last = (aqr.qscad("y ~ .", d) for d in (data, renamed))
    assert first.selected == last.selected
    assert first.selected[-1] == "g"
    np.testing.assert_allclose(first.predict(data), last.predict(renamed))
    assert last.params["g[T.c]"] == 0
    assert last.params["g[T.z]"] == pytest.approx(4, abs=0.4)
    assert "g[a]" in [text.get_text() for text in first.plot_coefficients().texts]


def test_products_predict_what_was_fitted():
    data = table(n=150, p=6).assign(g=list("abc") * 50)
    data["y"] += 3 * data.x1 * (data.g == "b") + 2 * data.x2 * data.x3
    result = aqr.qscad("y ~ x1 * g + x2:x3 + x4 + x5", data)
    assert {"x1:g", "x2:x3"} <= set(result.selected)
    np.testing.assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)


def test_a_copy_is_passed_over():
    data = table().assign(twin=lambda d: 5 - 3 * d.x1, again=lambda d: d.x4)
    assert aqr.qscad("y ~ .", data).selected == ["x1", "x4"]
    assert aqr.qscad("y ~ .", data, keep="x1").selected == ["x1", "x4"]


@pytest.mark.parametrize("options", [{}, {"select": "cv"}, {"lam": 0.01}])
def test_a_constant_response_selects_nothing(options):
    with pytest.warns(aqr.AqrWarning, match="y is constant"):
        result = aqr.qscad("y ~ .", table().assign(y=2.0), **options)
    assert result.params.to_dict() == {"Intercept": pytest.approx(2)}
    assert "y is constant" in " ".join(result.summary().notes)


def test_an_exact_fit_ends_the_path():
    with pytest.warns(aqr.AqrWarning, match="fits y exactly"):
        result = aqr.qscad("y ~ .", table().assign(y=lambda d: 1 + d.x3 - 2 * d.x8))
    assert result.params.to_dict() == pytest.approx({"Intercept": 1, "x3": 1, "x8": -2})


def test_an_exact_fit_to_a_wild_column_is_not_lost_in_rounding():
    wild = np.random.default_rng(0).standard_cauchy((60, 40)) ** 3
    wild[0, 0] = 3e9
    with pytest.warns(aqr.AqrWarning, match="fits y exactly"):
        result = aqr.qscad("y ~ .", pd.DataFrame(wild).assign(y=3 * wild[:, 0]))
    assert result.selected == [0]


def test_two_rows_leave_no_room_for_a_term():
    with pytest.warns(aqr.AqrWarning, match="stops at 0 penalised"):
        assert aqr.qscad("y ~ .", table(n=2), tau=1e-6).selected == []


def test_a_criterion_that_is_least_at_the_end_is_reported():
    data = table(n=60, p=25)
    data["y"] = data.iloc[:, :25] @ 0.6 ** np.arange(25)
    with pytest.warns(aqr.AqrWarning, match="least at the end of the path"):
        aqr.qscad("y ~ .", data, penalty="lasso")


def test_a_lambda_that_interpolates_is_refused_with_one_that_works():
    with pytest.raises(aqr.AqrError, match="pass through all 30 rows") as caught:
        aqr.qscad("y ~ .", table(n=30), lam=1e-6)
    offered = float(str(caught.value).split("at least ")[1].split(",")[0])
    assert aqr.qscad("y ~ .", table(n=30), lam=offered).fit.loss > 0


def test_an_unverified_optimum_and_too_little_memory_are_errors(monkeypatch):
    monkeypatch.setattr(lasso, "_TOLERANCE", -1.0)
    with pytest.raises(aqr.AqrError, match="could not verify"):
        aqr.qscad("y ~ .", table(p=8))
    monkeypatch.setattr(memory, "machine_bytes", lambda: 50_000)
    with pytest.raises(aqr.AqrError, match="Screen the columns first"):
        aqr.qscad("y ~ .", table())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ .", {"lam": 0}, "use aqreg"),
        ("y ~ .", {"lam": [0.1, 0.2]}, "one positive number"),
        ("y ~ .", {"lam": 0.1, "select": "cv"}, "not both"),
        ("y ~ .", {"penalty": "mcp"}, "'scad' or 'lasso'"),
        ("y ~ .", {"select": "cv", "folds": 500}, "500 folds"),
        ("y ~ .", {"n_candidates": 3}, "120 or more"),
        ("y ~ bs(x1)", {}, "no terms to penalise"),
        ("y ~ bs(x1, df=50) + bs(x2, df=50) + x3", {}, "as many parameters"),
    ],
)
def test_bad_input_is_explained(formula, options, message):
    with pytest.raises(aqr.AqrError, match=message):
        aqr.qscad(formula, table(), **options)


def test_results_pickle_small_and_show_themselves():
    data = table(p=2000)
    many = aqr.qscad("y ~ .", data, [0.3, 0.6])
    saved = pickle.dumps(many)
    assert len(saved) < 40_000
    again = pickle.loads(saved)
    new = data[many.params.index[1:].str.strip("I()")].head(5)
    pd.testing.assert_frame_equal(again.predict(new), many.predict(new))
    assert repr(again) == repr(many)
    assert [ax.get_ylabel() for ax in again.plot_path()] == ["BIC", "BIC"]
    assert again[0.3].plot_effects().size >= len(again[0.3].selected) >= 2
    with pytest.raises(aqr.AqrError, match="no standard errors"):
        again[0.3].predict(new, interval=True)
