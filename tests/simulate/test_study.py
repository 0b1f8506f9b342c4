import pickle
import warnings
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aqr
from aqr import AqrError
from aqr._errors import warn
from aqr._support.parallel import run_jobs
from aqr.simulate import example, study

SMALL = {"n": 100, "p": 40, "reps": 3}


def numbers(result):
    return result.replications.drop(columns="seconds")


@pytest.fixture(scope="module")
def second():
    return study(2, **SMALL)


class OneCause:
    """A simulated design in which y depends on column `a` alone."""

    def __init__(self, n, p, random_state):
        self.rng = np.random.default_rng(random_state)
        self.data = self.draw(n)

    def active(self, tau):
        return ["a"]

    def draw(self, n):
        rows = pd.DataFrame(self.rng.normal(size=(n, 3)), columns=[*"abc"])
        return rows.assign(y=3 * rows.a + self.rng.normal(size=n))


def test_the_default_tables_have_the_papers_layout(second):
    variables = ["X1", "X6", "X12", "X15", "X20", "X25", "X26"]
    selectors = ["QN-SCAD", "AQFS+QBIC1", "AQFS+QBIC2", "AQFS+QBIC3", "Oracle"]
    assert list(second.screening) == [*variables, "All"]
    assert list(second.screening.loc[0.7].index) == ["QSIS", "QaSIS", "AQFS"]
    assert list(second.selection) == [*variables, "All", "FP", "FN", "QPE"]
    assert list(second.selection.index) == [(tau, m) for tau in (0.5, 0.7) for m in selectors]
    assert list(second.timing) == ["QSIS", "QaSIS", "AQFS", *selectors[:-1]]
    assert second.timing.notna().all(axis=None)

    assert second.selection.loc[0.5, "X1"].isna().all()
    assert list(second.selection.loc[(0.7, "Oracle")].dropna().index) == ["QPE"]
    assert second.selection.loc[(0.7, "QN-SCAD")].isna().sum() == 2  # X25 and X26 are given


def test_the_tables_are_the_means_of_runs_made_one_by_one(second):
    runs = []
    for seed in second.replications["seed"].unique():
        truth = example(2, n=100, p=40, random_state=seed)
        with warnings.catch_warnings(action="ignore"):
            result = aqr.aqfs("y ~ .", truth.data, 0.7, select="qbic1")
            test = truth._test_rows(5000, result.selected)
            errors = test.y - result.predict(test)
        found, true = set(result.selected), set(truth.active(0.7))
        loss = np.maximum(0.7 * errors, -0.3 * errors).mean()
        runs.append(["X25" in found, true <= found, len(found - true), len(true - found), loss])
    cell = (0.7, "AQFS+QBIC1"), ["X25", "All", "FP", "FN", "QPE"]
    assert_allclose(second.selection.loc[cell], np.mean(runs, axis=0), rtol=1e-4)
    errors = np.std(runs, axis=0, ddof=1) / 3**0.5
    assert_allclose(second.standard_errors().loc[cell], errors, rtol=1e-3)


def test_the_oracle_comes_near_the_least_possible_loss():
    result = study(1, 0.5, reps=3, n=2000, p=20, methods="oracle")
    least = 0.7 * 3**0.5 / (2 * np.pi) ** 0.5
    assert result.selection["QPE"].item() == pytest.approx(least, abs=0.012)
    assert result.screening.empty
    assert "Oracle" in str(result)


def test_a_methods_numbers_do_not_depend_on_the_rest_of_the_study(second):
    alone = numbers(study(2, 0.7, methods=["qbic3"], n=100, p=40, reps=2))
    together = numbers(second).query("tau == 0.7 and method == 'AQFS+QBIC3' and rep <= 2")
    pd.testing.assert_frame_equal(alone, together.reset_index(drop=True))
    other = study(2, 0.7, methods=["qbic3"], n=100, p=40, reps=2, random_state=1)
    assert not set(other.replications["QPE"]) & set(alone["QPE"])


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_same_numbers(backend):
    options = {"tau": 0.7, "methods": ["aqfs", "qbic3"], **SMALL}
    with joblib.parallel_config(backend=backend):
        spread = study(2, **options, n_jobs=2)
    pd.testing.assert_frame_equal(numbers(spread), numbers(study(2, **options)))


def test_jobs_keep_their_order_and_show_progress_but_no_warnings(capsys, recwarn):
    def noisy(number):
        warn("again")
        return -number

    assert run_jobs(noisy, range(4), n_jobs=1, label="Jobs", progress=True) == [0, -1, -2, -3]
    assert "4/4" in capsys.readouterr().err
    assert not recwarn.list
    warn("afterwards")
    assert len(recwarn) == 1


def test_the_other_selectors_run():
    result = study(1, 0.5, reps=1, n=150, p=25, methods=["gamboost", "cv", "adaptive", "qscad"])
    assert list(result.selection["All"]) == [1] * 4
    assert result.selection["QPE"].between(0.45, 0.7).all()
    assert "(" not in result.summary().tables[0].frame["QPE"].iloc[0]  # one run has no error


def test_spline_df_reaches_the_methods():
    small, large = (
        study(3, 0.5, reps=2, p=10, methods=["qbic3", "oracle"], spline_df=df) for df in (2, 6)
    )
    assert (large.selection["QPE"] < 0.9 * small.selection["QPE"]).all()


def test_own_design_and_methods():
    def wrong(data, tau):
        data["a"] = 0.0  # which must not reach the next method
        return SimpleNamespace(selected=["b", "c"], predict=lambda new: 3 * new["a"])

    methods = {
        "wrong": wrong,
        "sieve": lambda data, tau: SimpleNamespace(screened=["a"]),
        "wrapped": lambda data, tau: aqr.aqfs("y ~ .", data, tau),
        "named": "qbic3",
    }
    result = study(OneCause, reps=4, n=80, methods=methods)
    assert dict(result.summary().facts)["Candidates (p)"] == "3"
    table = result.selection.loc[0.5]
    assert list(table.loc["wrong", ["a", "All", "FP", "FN"]]) == [0, 0, 2, 1]
    assert table.loc["wrong", "QPE"] == pytest.approx((2 * np.pi) ** -0.5, abs=0.01)
    assert list(table.loc["wrapped"]) == list(table.loc["named"])
    assert table.loc["named", "a"] == result.screening.loc[(0.5, "sieve"), "a"] == 1


def test_designs_whose_true_variables_move_or_are_none():
    def moving(n, p, random_state):
        design = OneCause(n, p, random_state)
        design.active = lambda tau: [] if tau == 0.5 else ["a", "bc"[random_state % 2]]
        return design

    result = study(moving, [0.3, 0.5], reps=8, n=60, methods=["qbic1", "oracle"])
    assert list(result.selection) == ["a", "All", "FP", "FN", "QPE"]
    assert result.selection.loc[(0.5, "AQFS+QBIC1"), "FP"] >= 1
    assert result.selection.loc[(0.5, "Oracle"), "QPE"] > 1


def test_every_form_says_simulated_and_a_pickle_is_the_same(second):
    summary = second.summary()
    forms = [summary.as_latex(), summary.as_markdown(), second._repr_html_(), repr(second)]
    assert all(form.count("on simulated data") == 3 for form in forms)
    frames = [second.screening, second.selection, second.timing, second.standard_errors("timing")]
    assert all("Simulated Example 2" in str(frame) for frame in [*frames, second.replications])
    assert repr(pickle.loads(pickle.dumps(second))) == repr(second)


def returning(**members):
    return lambda data, tau: SimpleNamespace(**members)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"example": 4}, "1, 2 and 3"),
        ({"p": 5}, "20 or more"),
        ({"tau": 30}, "write 0.3"),
        ({"reps": 0}, "reps must be"),
        ({"reps": 10**15}, "GB of memory"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"spline_df": 0}, "spline_df"),
        ({"methods": ["lasso"]}, "not a method"),
        ({"methods": []}, "methods is empty"),
        ({"methods": [returning(), returning()]}, "same label"),
        ({"methods": returning()}, "selected or .screened"),
        ({"methods": returning(selected=[0, 1])}, "column names"),
        ({"methods": returning(selected=[], predict=lambda new: 1)}, "number for each row"),
        ({"example": lambda **options: None}, "design must return"),
        ({"example": lambda **_: SimpleNamespace(data=[], active=0, draw=0)}, 'named "y"'),
        ({"example": lambda: None}, "n, p and random_state"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(AqrError, match=message):
        study(**{"example": 1, "methods": "aqfs", **SMALL, **options})


def test_an_error_in_a_method_says_how_to_meet_it_again():
    with pytest.raises(ZeroDivisionError) as caught:
        study(1, 0.5, methods={"faulty": lambda data, tau: 1 / 0}, **SMALL)
    assert "In faulty at tau 0.5, on the data of seed" in caught.value.__notes__[0]
