import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import aqr
from aqr._methods.aqfs.selectors.cv import CrossValidatedSelection
from aqr._support.splits import make_folds


def make_data(n=90, p=25, seed=0, signal=3.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    data["y"] = signal * (data.x1 + data.x2**2) + rng.normal(size=n)
    return data


def curve_by_hand(formula, data, tau, steps, weights=None, **options):
    """Cross-validate through the public interface alone."""
    folds = make_folds(len(data), 10, np.random.default_rng(0))
    losses = np.empty((len(data), steps + 1))
    for fold in range(10):
        train, test = data[folds != fold], data[folds == fold]
        path = aqr.aqfs(formula, train, tau, select=None, steps=steps, weights=weights, **options)
        for size in range(steps + 1):
            error = test.y - path.reselect(size=min(size, len(path.screened))).predict(test)
            losses[folds == fold, size] = np.maximum(tau * error, (tau - 1) * error)
    by_fold = pd.DataFrame(losses).groupby(folds).mean()
    return np.average(losses, axis=0, weights=data.get(weights)), by_fold.sem()


@pytest.mark.filterwarnings("ignore::aqr.AqrWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x0 + x1 + x2 + x3 + x4", {}),
        ("y ~ x1 + x2 + x3 + g", {"weights": "w", "keep": "x5"}),
        ("y ~ x1 + x2 + gappy", {"missing": "median"}),
        ("y ~ x1:g + I(x1) + g + x2", {}),
    ],
)
def test_curve_equals_the_whole_procedure_redone_in_each_fold(formula, options):
    data, rng = make_data(), np.random.default_rng(1)
    data = data.assign(
        w=rng.uniform(0.5, 3, 90), g=rng.choice(list("abc"), 90), gappy=data.x3.mask(data.x4 > 1)
    )
    result = aqr.aqfs(formula, data, 0.37, select="cv", steps=3, spline_df=4, **options)
    means, errors = curve_by_hand(formula, data, 0.37, 3, spline_df=4, **options)
    curve = result._selection.curve()
    np.testing.assert_allclose(curve.cv_loss, means, rtol=1e-4)
    if "weights" not in options:
        np.testing.assert_allclose(curve.cv_se, errors, rtol=1e-3)


def test_finds_the_signal_and_reports_the_path_model():
    result = aqr.aqfs("y ~ .", make_data(n=150), select="cv")
    assert sorted(result.selected) == ["x1", "x2"]
    assert result.fit.loss == pytest.approx(result.path.loss[2])
    assert "cv_se" in result.summary().as_text()


def test_mostly_selects_nothing_from_noise():
    results = [
        aqr.aqfs("y ~ .", make_data(60, 300, seed, signal=0), 0.3, select="cv")
        for seed in range(12)
    ]
    empty = [result for result in results if not result.selected]
    assert len(empty) >= 9
    assert "No term is selected" in " ".join(empty[0].summary().notes)
    assert empty[0].predict(make_data()).nunique() == 1


def test_rule_takes_the_smallest_size_within_a_standard_error_of_the_difference():
    screening = aqr.aqfs("y ~ .", make_data(), select=None, steps=3)._screening
    hardness, swing = np.arange(10.0)[:, None], np.tile([0.6, -0.6], 5)[:, None]
    # Size 1 is worse in every fold, by far less than the folds differ. Size 2 is worse by chance.
    losses = hardness + np.array([3, 1.1, 1.1, 1]) + swing * np.array([0, 0, 1, 0])
    assert CrossValidatedSelection.from_folds(screening, losses, np.ones(10)).size == 2


def test_unseen_levels_and_values_beyond_the_range_pass_quietly():
    data = make_data()
    data["g"] = ["rare", *np.where(data.y[1:] > data.y.median(), "a", "b")]
    data.loc[5, "x1"] = 9.0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = aqr.aqfs("y ~ .", data, select="cv", keep="x1")
    assert "g" in result.screened
    assert np.isfinite(result._selection.losses).all()


@pytest.mark.filterwarnings("ignore:The path stopped")
def test_a_fold_whose_path_ends_early_keeps_its_last_model():
    result = aqr.aqfs("y ~ .", make_data(n=20), select="cv", steps=19, spline_df=1)
    losses = result._selection.losses
    assert len(losses) == len(result.screened) + 1 == 19
    assert losses[18] == losses[16] != losses[15]  # 18 training rows allow 16 terms


def test_few_rows_get_as_many_folds_and_a_constant_response_gets_no_term():
    assert aqr.aqfs("y ~ .", make_data(n=7), select="cv")._selection.n_folds == 7
    with pytest.warns(aqr.AqrWarning, match="constant"):
        assert aqr.aqfs("y ~ .", make_data().assign(y=1.0), select="cv").selected == []


def test_kept_terms_that_fill_a_fold_are_refused():
    with pytest.raises(aqr.AqrError, match="too many for the 18 rows"):
        aqr.aqfs("y ~ .", make_data(n=20), select="cv", keep=[f"x{j}" for j in range(17)])


def test_warns_when_the_curve_is_still_falling():
    with pytest.warns(aqr.AqrWarning, match="least at the last step"):
        aqr.aqfs("y ~ .", make_data(), select="cv", steps=1)


def test_seed_fixes_the_folds_and_the_solvers_agree():
    def losses(**options):
        data = make_data(n=50, p=5)
        return aqr.aqfs("y ~ .", data, 0.37, select="cv", steps=3, **options)._selection.losses

    assert (losses() == losses()).all()
    assert (losses() != losses(random_state=1)).any()
    np.testing.assert_allclose(losses(solver="statsmodels"), losses())


def test_plots_pickles_and_compares_quantiles():
    many = aqr.aqfs("y ~ .", make_data(), [0.3, 0.5], select="cv")
    assert "cv_loss" in many.summary().as_text()
    result = pickle.loads(pickle.dumps(many[0.3]))
    assert result.summary().as_text() == many[0.3].summary().as_text()
    ax = result.plot_path(ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result._selection.losses)
