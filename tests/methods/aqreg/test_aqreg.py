import numpy as np
import pandas as pd
import pytest
from oracles import highs_loss, reference, summed_loss
from scipy import stats

import aqr
from aqr import aqreg

REFERENCE = reference("quantreg.json")
BARRO_MODEL = "y.net ~ bs(lgdp2, df=3) + bs(Iy2, df=3) + I(lblakp2)"


def heteroscedastic(seed, n=300):
    """The tau-th quantile is a^3 - a + (0.3 + a) z(tau) + b + 1{g = "q"}, with a in (0, 2)."""
    rng = np.random.default_rng(seed)
    a, b, g = rng.uniform(0, 2, n), rng.normal(size=n), rng.choice(list("pqr"), n)
    y = a**3 - a + b + (g == "q") + (0.3 + a) * rng.normal(size=n)
    return pd.DataFrame({"y": y, "a": a, "b": b, "g": g})


@pytest.mark.parametrize("se", ["nid", "ker"])
def test_estimates_and_standard_errors_match_r(se):
    fit = aqreg(BARRO_MODEL, aqr.datasets.load_barro(), 0.3)
    estimates, errors = np.transpose(REFERENCE["barro_fit"]["estimate_and_se"][se])
    np.testing.assert_allclose(fit.params, estimates, 1e-9)
    # R takes a fixed 1.5e-8 off each gap in "nid", which would tie the result to the units of y.
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov_params(se=se))), errors, 1e-4)
    np.testing.assert_allclose(fit.summary(se=se).tables[1].frame["se"], errors, 1e-4)


@pytest.mark.parametrize(("se", "runs"), [("nid", 150), ("ker", 150), ("boot", 50)])
def test_bands_cover_a_known_effect_under_heteroscedastic_errors(se, runs):
    grid, z, covered = np.linspace(0.2, 1.8, 9), stats.norm.ppf(0.3), []
    for seed in range(runs):
        data = heteroscedastic(seed)
        truth = grid**3 + (z - 1) * grid - np.mean(data.a**3 + (z - 1) * data.a)
        band = aqreg("y ~ a + I(b) + g", data, 0.3).effects("a", grid, se=se)
        covered.append((band.lower <= truth) & (truth <= band.upper))
    assert 0.90 <= np.mean(covered) <= 0.98


def test_a_wald_test_of_one_column_is_its_t_test():
    fit = aqreg("y ~ a + I(b) + g", heteroscedastic(0))
    tests = fit.wald_tests()
    assert list(tests.df) == [3, 1, 2]
    assert tests.F["I(b)"] == pytest.approx((fit.params["I(b)"] / fit.bse["I(b)"]) ** 2)
    block = fit.params.index[1:4]
    b, v = fit.params[block], fit.cov_params().loc[block, block]
    assert tests.p["a"] == pytest.approx(stats.f.sf(b @ np.linalg.solve(v, b) / 3, 3, 293))


def test_intervals_follow_from_the_covariance():
    data = heteroscedastic(0).set_axis(range(300, 0, -1))
    fit = aqreg("y ~ I(a) + I(b)", data, 0.3)
    rows, critical = np.column_stack([np.ones(300), data.a, data.b]), stats.t.ppf(0.95, 297)
    margin = critical * np.sqrt(np.diag(rows @ fit.cov_params().to_numpy() @ rows.T))
    predicted = fit.predict(data, interval=True, alpha=0.1)
    np.testing.assert_allclose(predicted.upper, fit.fittedvalues + margin)
    assert predicted.index.equals(data.index)
    np.testing.assert_allclose(fit.conf_int(0.1).lower, fit.params - critical * fit.bse)


def test_effects_are_centred_and_add_up_to_the_fit():
    data = heteroscedastic(0)
    fit = aqreg("y ~ a + I(b) + g + g:b", data, 0.3)
    effects = [fit.effects(t, data[v]).effect for t, v in [("a", "a"), ("I(b)", "b"), ("g", "g")]]
    parts = np.column_stack([*effects, fit.effects("g:b").effect])
    np.testing.assert_allclose(parts.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(
        parts.sum(axis=1), fit.fittedvalues - fit.fittedvalues.mean(), atol=1e-9
    )


@pytest.mark.parametrize(
    ("shift", "x_scale", "y_scale"), [(1e5, 1, 1), (0, 1e8, 1e-6), (0, 1, 1e9)]
)
def test_badly_scaled_data_get_the_equivalent_fit(shift, x_scale, y_scale):
    data = heteroscedastic(0)
    scaled = data.assign(a=data.a * x_scale + shift, b=data.b * x_scale + shift, y=data.y * y_scale)
    expected, fit = (aqreg("y ~ a + I(b)", table, 0.3) for table in (data, scaled))
    np.testing.assert_allclose(
        fit.statsmodels.fittedvalues / y_scale, expected.fittedvalues, atol=1e-7
    )
    np.testing.assert_allclose(fit.wald_tests().F, expected.wald_tests().F, 1e-6)


def test_the_statsmodels_results_are_those_of_the_design():
    import statsmodels.formula.api as smf

    data = heteroscedastic(0)
    ours = aqreg("y ~ I(a) + I(b)", data, 0.3).statsmodels
    theirs = smf.quantreg("y ~ a + b", data).fit(q=0.3)
    assert type(ours) is type(theirs)
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-3)
    np.testing.assert_allclose(ours.bse, theirs.bse, 0.03)
    assert "QuantReg" in str(ours.summary())


def test_where_many_fits_are_optimal_quantreg_chooses_among_them():
    data = pd.DataFrame({"y": [1.0, 2, 4, 5, 11, 12, 16, 17], "g": list("aaaabbbb")})
    fit = aqreg("y ~ g", data)
    np.testing.assert_allclose(fit.fittedvalues, np.repeat([3, 14], 4), 1e-6)
    assert summed_loss(fit.resid, 0.5) == pytest.approx(fit.loss) == 8


def test_weights_reach_the_weighted_optimum():
    data, weights = heteroscedastic(0), np.random.default_rng(0).uniform(0.1, 9, 300)
    fit = aqreg("y ~ I(a) + I(b)", data, 0.3, weights=weights)
    optimum = pytest.approx(highs_loss(data[["a", "b"]], data.y, 0.3, weights))
    assert fit.loss == optimum
    assert summed_loss(data.y - fit.predict(data), 0.3, weights) == optimum
    scaled = aqreg("y ~ I(a) + I(b)", data, 0.3, weights=100 * weights)
    np.testing.assert_allclose(scaled.bse, fit.bse)


@pytest.mark.parametrize("se", ["nid", "ker", "boot"])
def test_an_extreme_quantile_has_finite_errors_and_a_warning(se):
    fit = aqreg("y ~ a + b", heteroscedastic(0, n=100), 0.02)
    with pytest.warns(aqr.AqrWarning) as caught:
        limits = fit.conf_int(se=se)
    assert "Few rows lie below" in str(caught[0].message)
    assert np.isfinite(limits.to_numpy()).all()
    assert (limits.lower < limits.upper).all()


def test_a_mostly_zero_response_falls_back_to_the_kernel():
    data = heteroscedastic(0).assign(y=lambda d: d.y * (d.index % 5 == 0))
    with pytest.warns(aqr.AqrWarning, match='se="ker" was used'):
        assert np.isfinite(aqreg("y ~ a", data).bse).all()


def test_a_copied_column_is_not_silently_split():
    data = heteroscedastic(0).assign(twin=lambda d: d.b)
    fit = aqreg("y ~ I(b) + I(twin)", data)
    assert fit.params["I(twin)"] == 0
    assert fit.params["I(b)"] == pytest.approx(aqreg("y ~ I(b)", data).params["I(b)"])
    assert "Set to zero" in " ".join(fit.summary().notes)


def test_output_says_when_it_ignores_selection():
    data = heteroscedastic(0)
    result = aqr.aqfs("y ~ .", data)
    for fit, is_selected in [(result.fit, True), (aqreg(result.formula, data), False)]:
        outputs = [fit.bse, fit.conf_int(), fit.predict(interval=True), fit.wald_tests()]
        assert all(("ignoring selection" in str(output)) == is_selected for output in outputs)
        assert ("ignore that selection" in " ".join(fit.summary().notes)) == is_selected
        caption = " ".join(text.get_text() for text in fit.plot_effects()[0].figure.texts)
        assert ("selected on the same rows" in caption.replace("\n", " ")) == is_selected


def test_too_many_terms_are_sent_to_aqfs():
    with pytest.raises(aqr.FormulaError, match="Use aqfs"):
        aqreg("octane ~ .", aqr.datasets.load_gasoline())


def test_panels_that_share_a_y_axis_all_fit_on_it():
    import matplotlib.pyplot as plt

    fit = aqreg("y ~ a + I(b)", heteroscedastic(0).assign(y=lambda d: d.y - 0.9 * d.b))
    low, high = fit.plot_effects(axes=plt.subplots(1, 2, sharey=True)[1])[0].get_ylim()
    assert fit.effects("a").effect.between(low, high).all()
