import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from oracles import highs_loss, naive_scores, reference, summed_loss

import aqr
from aqr import aqfs

REFERENCE = reference("quantreg.json")
pytestmark = pytest.mark.filterwarnings("ignore:.*least at the last step")


def simulated(seed, n=90, p=25, ties=False):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    if ties:
        x[:, ::2] = x[:, ::2].round()
        x[:, 1::6] = x[:, 1::6] > 0.5
    y = 2 * x[:, 0] + x[:, 3] ** 2 + np.sin(2 * x[:, 5]) + rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(y=y.round() if ties else y)


def assert_matches_r(result, reference):
    expected = pd.DataFrame(reference["path"])
    assert result.screened == list(expected["term"])
    np.testing.assert_allclose(result.path[["score", "loss"]], expected[["score", "loss"]], 1e-6)


def test_barro_path_matches_r():
    result = aqfs("y.net ~ .", aqr.datasets.load_barro(), 0.3)
    assert_matches_r(result, REFERENCE["barro_path"])


def test_riboflavin_path_matches_r(real_data):
    data = pd.read_csv(real_data / "riboflavin.csv.xz")
    assert_matches_r(aqfs("y ~ . - id", data, 0.3), REFERENCE["riboflavin_path"])


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_each_step_has_the_loss_of_highs_on_patsys_design(seed, ties):
    data, tau = simulated(seed, ties=ties), [0.2, 0.5, 0.5, 0.85][seed]
    result = aqfs("y ~ .", data, tau, steps=9, spline_df=seed + 2)
    for step, row in result.path.iterrows():
        y, design = patsy.dmatrices(result.reselect(size=step).formula, data)
        assert row.loss == pytest.approx(highs_loss(design, np.ravel(y), tau), rel=1e-7)
        assert row.n_params == np.linalg.matrix_rank(design)


@pytest.mark.parametrize("seed", range(3))
def test_scores_are_the_papers_with_rank_scores_on_the_fit(seed):
    data, tau = simulated(seed, n=91), 0.3
    result = aqfs("y ~ .", data, tau)
    for step in (1, 2, 6):
        before = result.reselect(size=step - 1)
        design = np.asarray(patsy.dmatrices(before.formula, data)[1])
        residuals = before.resid.to_numpy()
        on_fit, psi = residuals == 0, tau - (residuals < 0)
        psi[on_fit] = np.linalg.solve(design[on_fit].T, -design[~on_fit].T @ psi[~on_fit])
        scores = result.scores(step)
        assert set(scores.index) == set(data.columns) - {"y", *before.selected}
        assert scores.index[0] == result.screened[step - 1]
        assert scores.is_monotonic_decreasing
        np.testing.assert_allclose(scores, naive_scores(data[scores.index].to_numpy(), psi), 1e-8)


CHANGES = {
    "y * 1e-6": lambda data, rng: data.assign(y=data.y * 1e-6),
    "y * 1e9": lambda data, rng: data.assign(y=data.y * 1e9),
    "y + 1e4": lambda data, rng: data.assign(y=data.y + 1e4),
    "x + 1e5": lambda data, rng: (data + 1e5).assign(y=data.y),
    "x * 1e8": lambda data, rng: (data * 1e8).assign(y=data.y),
    "rows shuffled": lambda data, rng: data.iloc[rng.permutation(len(data))],
    "columns shuffled": lambda data, rng: data.iloc[:, rng.permutation(data.shape[1])],
}


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_units_and_order_change_nothing(change, ties):
    for seed in range(3):
        data = simulated(seed, ties=ties)
        changed = CHANGES[change](data, np.random.default_rng(seed))
        expected, result = aqfs("y ~ .", data, 0.3), aqfs("y ~ .", changed, 0.3)
        assert (result.screened, result.selected) == (expected.screened, expected.selected)
        scale = changed.y.std() / data.y.std()
        np.testing.assert_allclose(result.path.loss, expected.path.loss * scale, 1e-7)
        reported = summed_loss(changed.y - result.predict(changed), 0.3)
        assert reported == pytest.approx(expected.fit.loss * scale, rel=1e-7)


@pytest.mark.parametrize(("seed", "ties"), [(0, False), (1, False), (2, True)])
def test_the_solvers_agree_on_the_early_steps(seed, ties):
    data = simulated(seed, n=121, ties=ties)
    weights = np.random.default_rng(seed).uniform(1, 3, len(data)) if seed == 1 else None
    exact, plain = (
        aqfs("y ~ .", data, 0.3, steps=5, solver=solver, weights=weights).path
        for solver in ("simplex", "statsmodels")
    )
    assert list(plain.term) == list(exact.term)
    np.testing.assert_allclose(plain.loss, exact.loss, 1e-5)
    np.testing.assert_allclose(plain.score, exact.score, 1e-3)


@pytest.mark.parametrize("ties", [False, True])
def test_statsmodels_reaches_the_same_loss_from_the_formula(ties):
    data = simulated(0, ties=ties)
    result = aqfs("y ~ .", data, 0.3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = smf.quantreg(result.formula, data).fit(q=0.3, max_iter=5000)
    assert summed_loss(theirs.resid, 0.3) == pytest.approx(result.fit.loss, rel=1e-4)
    assert aqr.aqreg(result.formula, data, 0.3).loss == pytest.approx(result.fit.loss)


@pytest.mark.parametrize(
    ("n", "tau", "genotypes"), [(60, 0.5, False), (300, 0.3, False), (300, 0.5, True)]
)
def test_p_noise_holds_its_level_on_pure_noise(n, tau, genotypes):
    rng = np.random.default_rng(n)
    x = rng.binomial(2, 0.4, (n, 200)) if genotypes else rng.normal(size=(n, 200))
    tables = (aqr.WideTable(x, columns={"y": rng.normal(size=n)}) for _ in range(600))
    p_noise = np.array(
        [aqfs("y ~ .", t, tau, steps=1, select=None).path.p_noise[1] for t in tables]
    )
    assert np.mean(p_noise <= 0.05) <= 0.06
    assert np.mean(p_noise <= 0.5) >= 0.1  # and it is not simply always large


@pytest.mark.parametrize(("p", "n_candidates"), [(25, None), (400, None), (25, 25_000)])
def test_the_criteria_follow_their_formula(p, n_candidates):
    result = aqfs("y ~ .", simulated(0, p=p), n_candidates=n_candidates)
    path = result.path
    for name, share in [("qbic1", 1), ("qbic2", 0.75), ("qbic3", 0.5)]:
        factor = max(1, np.log(share * np.log(n_candidates or p)))
        expected = np.log(path.loss) + path.n_params * np.log(90) / 180 * factor
        np.testing.assert_allclose(path[name], expected)
        assert result.reselect(name).selected == result.screened[: expected.idxmin()]


@pytest.mark.parametrize(("n", "steps", "columns"), [(242, 44, 2), (243, 44, 3), (64, 15, 2)])
def test_default_sizes(n, steps, columns):
    path = aqfs("y ~ .", simulated(0, n=n, p=60)).path
    assert list(path.n_params) == [1 + columns * step for step in range(1, steps + 1)]


def test_a_long_path_stops_ten_steps_after_its_best_unless_told_otherwise():
    data = simulated(0, n=700, p=40)
    result = aqfs("y ~ .", data)
    assert len(result.screened) == len(result.selected) + 10
    assert "no QBIC improved" in " ".join(result.summary().notes)
    assert len(aqfs("y ~ .", data, steps=30).screened) == 30


def test_the_path_stops_before_it_interpolates():
    with pytest.warns(aqr.AqrWarning, match="as many parameters as rows"):
        result = aqfs("y ~ .", simulated(0, n=31), steps=20, spline_df=3)
    assert result.path.n_params.iloc[-1] == 28


def test_kept_terms_are_in_every_model():
    data = simulated(0)
    result = aqfs("y ~ .", data, keep=["x9", "I(x0)"])
    assert result.selected[:2] == ["x9", "I(x0)"]
    assert not {"x9", "x0"} & set(result.screened)
    by_hand = aqr.aqreg(f"y ~ x9 + I(x0) + {result.screened[0]}", data)
    assert result.path.loss[1] == pytest.approx(by_hand.loss)
    assert result.reselect(size=0).selected == ["x9", "I(x0)"]


def test_integer_weights_act_as_repeated_rows():
    data = simulated(0)
    weights = np.random.default_rng(0).integers(0, 4, len(data))
    options = {"tau": 0.3, "steps": 6, "spline_df": 3}
    weighted = aqfs("y ~ .", data, weights=weights, **options).path
    repeated = aqfs("y ~ .", data.loc[data.index.repeat(weights)], **options).path
    assert list(weighted.term) == list(repeated.term)
    np.testing.assert_allclose(weighted[["score", "loss"]], repeated[["score", "loss"]], 1e-7)


def test_a_copy_of_a_selected_column_is_passed_over():
    data = simulated(0, p=6)
    result = aqfs("y ~ .", data.assign(twin=data.x0, scaled=2 * data.x0 + 1))
    assert result.screened == aqfs("y ~ .", data).screened


def test_a_factor_is_one_candidate_whatever_its_levels_are_called():
    data = simulated(0)
    codes = np.arange(len(data)) % 4
    data["y"] += np.array([0, 8, 0, 8])[codes]
    first, second = (
        aqfs("y ~ .", data.assign(g=np.array(list(names))[codes])).path
        for names in ("abcd", "zxwy")
    )
    assert (first.term[1], first.n_params[1]) == ("g", 4)
    pd.testing.assert_frame_equal(first, second)


def test_a_constant_response_takes_no_step():
    data = simulated(0).assign(y=3.0)
    with pytest.warns(aqr.AqrWarning, match="y is constant"):
        result = aqfs("y ~ .", data)
    assert result.selected == result.screened == []
    assert (result.predict(data) == 3).all()
    assert "is constant" in str(result)
    assert result.plot_path().figure is not result.plot_effects()[0].figure


@pytest.mark.parametrize(
    ("solver", "offset"), [("simplex", -1), ("simplex", 1e9), ("statsmodels", -1)]
)
def test_an_exact_fit_ends_the_path(solver, offset):
    data = simulated(0)
    with pytest.warns(aqr.AqrWarning, match="fits y exactly"):
        result = aqfs("y ~ .", data.assign(y=3 * data.x2 + offset), solver=solver)
    assert result.selected == result.screened == ["x2"]
    assert result.fit.prsquared == 1
    assert "fits y exactly" in " ".join(result.summary().notes)


def test_a_tied_response_is_fitted_quietly():
    data = simulated(0).assign(y=lambda d: np.maximum(d.y - 2, 0).round())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = aqfs("y ~ .", data, 0.7, select="qbic1")
        assert summed_loss(result.resid, 0.7) == pytest.approx(result.fit.loss)
        assert summed_loss(data.y - result.fittedvalues, 0.7) == pytest.approx(result.fit.loss)


def test_the_summary_says_when_the_model_is_noise():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 3000))).assign(y=rng.normal(size=60))
    with pytest.warns(aqr.AqrWarning, match=r"least at the last step.*fitting noise") as caught:
        result = aqfs("y ~ .", data, steps=4)
    assert caught[0].filename == __file__
    notes = " ".join(result.summary().notes)
    assert "All 4 terms score no higher than noise" in notes
    assert "least at the last step" in notes


def test_the_summary_reports_the_fit():
    data = simulated(0)
    result = aqfs("y ~ .", data, 0.3)
    facts = dict(result.summary().facts)
    null = highs_loss(np.empty((90, 0)), data.y, 0.3)
    assert facts["Pseudo R²"] == f"{1 - summed_loss(data.y - result.predict(data), 0.3) / null:.3f}"
    assert facts["Rows below the fit"] == f"{np.mean(data.y < result.fittedvalues - 1e-9):.1%}"
    assert list(result.summary().tables[0].frame.term) == result.selected
    assert 'aqfs("y ~ .", tau=0.3)' in repr(result)


def test_names_are_escaped_in_a_notebook():
    html = aqfs("y ~ .", simulated(0).rename(columns={"x0": "<b>x</b>"}))._repr_html_()
    assert "&lt;b&gt;x" in html
    assert "<b>x" not in html


def test_screening_alone_keeps_every_screened_term():
    result = aqfs("y ~ .", simulated(0), select=None, steps=7)
    assert result.selected == result.screened
    assert result.reselect("qbic3").selected == aqfs("y ~ .", simulated(0), steps=7).selected


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))]
)
def test_a_copy_predicts_the_same_and_holds_no_unscreened_column(clone):
    data = simulated(0, p=300)
    result = aqfs("y ~ .", data, 0.3, steps=6)
    twin = clone(result)
    pd.testing.assert_series_equal(twin.predict(data), result.predict(data))
    pd.testing.assert_series_equal(twin.scores(2), result.scores(2))
    assert str(twin.reselect(size=6)) == str(result.reselect(size=6))
    stored = pickle.dumps(result)
    held = [name for name in data if data[name].to_numpy()[:3].tobytes() in stored]
    assert set(held) == {"y", *result.screened}


def test_the_table_and_the_result_are_independent():
    data = simulated(0)
    before = data.copy(deep=True)
    result = aqfs("y ~ .", data)
    pd.testing.assert_frame_equal(data, before)
    data.iloc[:, :] = 0.0
    pd.testing.assert_series_equal(result.fittedvalues, aqfs("y ~ .", before).fittedvalues)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 30}, "strictly between 0 and 1 .*write 0.3"),
        ({"tau": 0}, "strictly between 0 and 1"),
        ({"tau": float("nan")}, "strictly between 0 and 1"),
        ({"tau": "0.3"}, "tau must be a number"),
        ({"tau": []}, "tau is empty"),
        ({"tau": [0.3, 0.3]}, "twice"),
        ({"q": 0.3}, "no option 'q'. Did you mean tau="),
        ({"select": "bic"}, "select must be .*'qbic3'"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"spline_df": 0}, "spline_df"),
        ({"solver": "highs"}, "solver must be 'simplex' or 'statsmodels'"),
        ({"n_candidates": 3}, "n_candidates must be a whole number, 25 or more"),
        ({"random_state": -1}, "random_state"),
        ({"progress": "yes"}, "progress must be"),
        ({"keep": [f"x{j}" for j in range(24)], "spline_df": 4}, "kept terms"),
        ({"formula": "y ~ 1"}, "no candidates"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(aqr.AqrError, match=message):
        aqfs(**{"formula": "y ~ .", "data": simulated(0)} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.scores(0), "step must be"),
        (lambda result: result.scores(99), "no step 99"),
        (lambda result: result.reselect(size=99), "more than the path's"),
        (lambda result: result.reselect("qbic1", size=1), "not both"),
        (lambda result: result.reselect("cv"), "needs all the candidates"),
        (lambda result: result.effects("x24"), "not a term of this model"),
        (lambda result: result.predict(interval=True, se="iid"), "se must be"),
    ],
)
def test_bad_requests_of_a_result_are_named(call, message):
    with pytest.raises(aqr.AqrError, match=message):
        call(aqfs("y ~ .", simulated(0), steps=3))


def test_a_path_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("aqr._support.memory.machine_bytes", lambda: 10_000)
    with pytest.raises(aqr.AqrError, match=r"would need about .* fewer steps"):
        aqfs("y ~ .", simulated(0))


def test_the_summary_says_why_a_rare_marker_scores_low():
    births = aqr.datasets.load_birthwt()
    assert "write C(ui)" in " ".join(aqfs("bwt ~ .", births).summary().notes)
    assert "write C(" not in " ".join(aqfs("bwt ~ . + C(ui) - ht", births).summary().notes)


def test_inference_is_pointed_to_the_fit():
    result = aqfs("y ~ .", simulated(0))
    assert result.loss == pytest.approx(summed_loss(result.resid, 0.5))
    with pytest.raises(AttributeError, match=r"result\.fit\.bse"):
        result.bse  # noqa: B018
