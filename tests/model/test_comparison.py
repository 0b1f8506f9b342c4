"""Tests of terms, of nested models and of quantiles, against R's quantreg and on simulated data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import reference

import aqr
from aqr import anova, aqreg

R = reference("comparisons.json")
LARGER = "y.net ~ I(lgdp2) + I(fse2) + I(gedy2) + I(Iy2) + I(gcony2)"
COLUMNS = ["statistic", "df", "df_resid", "p"]


@pytest.fixture(scope="module")
def barro():
    return aqr.datasets.load_barro()


def noise(seed, n, p=2):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x").assign(y=rng.normal(size=n))


@pytest.mark.parametrize("expected", R["fits"], ids=lambda fit: str(fit["tau"]))
def test_rank_tests_and_criteria_are_quantregs(expected, barro):
    fit = aqreg(LARGER, barro, expected["tau"])
    smaller = aqreg("y.net ~ I(lgdp2) + I(Iy2)", barro, expected["tau"])
    shown = fit.summary().tables[0].frame[["F", "df", "p"]]
    np.testing.assert_allclose(shown, np.array(expected["terms"])[:, [0, 1, 3]], 1e-7)
    for pair in ((smaller, fit), (fit, smaller)):
        np.testing.assert_allclose(anova(*pair)[COLUMNS].iloc[0], expected["nested"], 1e-7)
    weighted = aqreg(LARGER, barro, expected["tau"], weights=1 + np.arange(1, 162) % 3)
    assert [fit.aic, fit.bic, weighted.aic] == pytest.approx(
        [expected[name] for name in ("aic", "bic", "weighted_aic")], rel=1e-9
    )


@pytest.mark.parametrize("se", ["nid", "ker"])
def test_equal_effects_are_quantregs(se, barro):
    found = aqreg(LARGER, barro, [0.25, 0.5, 0.75]).test_equal_effects(se=se)
    np.testing.assert_allclose(found[COLUMNS], R["equal_effects"][se], 1e-3)


def test_equal_effects_are_quantregs_by_default_where_rows_are_ample(barro):
    found = aqreg("y.net ~ I(Iy2)", barro, [0.25, 0.5, 0.75]).test_equal_effects()
    np.testing.assert_allclose(found[COLUMNS].iloc[0], R["equal_effects"]["one_slope"], 1e-3)


def test_equal_effects_single_out_the_term_that_drives_the_spread():
    data = noise(0, 600, 3).assign(y=lambda d: d.x1**2 + d.y * np.exp(d.x0 / 2))
    p, scaled = (
        aqreg("y ~ .", table, [0.2, 0.5, 0.8]).test_equal_effects()["p"]
        for table in (data, data * [1e6, 1, 1e-3, 50])
    )
    assert p[["(all terms)", "x0"]].max() < 0.001 < 0.05 < p[["x1", "x2"]].min()
    np.testing.assert_allclose(scaled, p, 1e-5)


def test_the_term_test_keeps_its_level_with_a_heavy_level():
    p_values = []
    for seed in range(200):
        data = noise(seed, 300, 0).assign(g=["heavy"] * 30 + ["light"] * 270)
        fit = aqreg("y ~ g", data, 0.31, weights=np.where(data.g == "heavy", 8, 1))
        p_values.append(fit._term_tests.p["g"])
    assert 0.02 <= np.mean(np.array(p_values) < 0.05) <= 0.085


def test_each_term_is_tested_as_anova_would():
    data = noise(1, 201, 4).assign(g=list("abc") * 67)
    fit = aqreg("y ~ .", data, 0.3)
    for term, p in fit.rank_tests()["p"].items():
        assert anova(aqreg(f"y ~ . - {term}", data, 0.3), fit)["p"].item() == pytest.approx(p)


def test_a_copy_of_another_term_has_no_test():
    tests = aqreg("y ~ I(x0) + I(twin)", noise(0, 50).assign(twin=lambda d: d.x0)).rank_tests()
    assert list(tests.df) == [0, 0]
    assert tests.p.isna().all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: aqreg("y ~ x1", d), "not nested"),
        (lambda d: aqreg("y ~ I(2 * x0)", d), "same fits"),
        (lambda d: aqreg("y ~ x0", d[1:]), "different rows"),
        (lambda d: aqreg("x1 ~ x0", d), "different responses"),
        (lambda d: aqreg("y ~ x0", d, weights=d.x1.abs()), "different weights"),
        (lambda d: aqreg("y ~ x0", d, 0.3), "different quantiles"),
        (lambda d: aqreg("y ~ x0", d, [0.3, 0.5]), "one tau"),
        (lambda d: aqr.qscad("y ~ .", d), "unpenalised"),
        (lambda d: None, "rank_tests"),
    ],
)
def test_anova_refuses_what_it_cannot_compare(other, message):
    data = noise(0, 80)
    with pytest.raises(aqr.AqrError, match=message):
        anova(aqreg("y ~ I(x0)", data), other(data))


def test_equal_effects_need_one_model_at_several_levels():
    data = noise(0, 80, 30)
    with pytest.raises(aqr.AqrError, match="two or more"):
        aqreg("y ~ x0", data, [0.5]).test_equal_effects()
    with pytest.raises(aqr.AqrError, match="so close"):
        aqreg("y ~ x0", data, [0.5, 0.501]).test_equal_effects()
    with pytest.raises(aqr.AqrError, match="different models"):
        aqr.aqfs("y ~ .", data, [0.2, 0.8]).test_equal_effects()


def test_tidy_and_glance_repeat_the_fits_own_numbers(barro):
    many = aqreg(LARGER, barro, [0.25, 0.75])
    fit, tidy = many[0.75], many.tidy(alpha=0.1).query("tau == 0.75").set_index("term")
    expected = pd.concat([fit.params, fit.bse, fit.pvalues, fit.conf_int(0.1)], axis=1)
    assert list(tidy.index) == list(fit.params.index)
    columns = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
    np.testing.assert_allclose(tidy[columns], expected)
    row = many.glance().iloc[1]
    assert [row.tau, row.df_resid, row.aic, row.loss] == [0.75, 155, fit.aic, fit.loss]


def test_default_intervals_cover_in_a_tail_with_few_rows():
    covered = []
    for seed in range(100):
        limits = aqreg("y ~ I(x0) + I(x1) + I(x2)", noise(seed, 60, 3), 0.1).conf_int()[1:]
        covered.append((limits.lower < 0) & (limits.upper > 0))
    assert 0.92 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("se", ["blend", "boot"])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ g", r"g = rare \(2 rows\)"),
        ("y ~ flag", r"flag = 1.0 \(2 rows\)"),
        ("y ~ x0:g", "Too few rows"),
        ("y ~ bs(x0, df=25)", "26 parameters for 82 rows"),
        ("np.round(y) ~ I(x0)", "Many rows share a value|Ties in the response"),
    ],
)
def test_thin_data_draw_one_warning(formula, message, se):
    data = noise(0, 82).assign(g=["a", "b"] * 40 + ["rare"] * 2, flag=[0] * 80 + [1] * 2)
    fit = aqreg(formula, data)
    with pytest.warns(aqr.AqrWarning, match=message) as caught:
        fit.conf_int(se=se), fit.summary(se=se)
    assert len(caught) == 1


def test_ordinary_data_draw_none(barro):
    births = aqr.datasets.load_birthwt()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for tau in (0.2, 0.5, 0.9):
            aqreg("bwt ~ lwt + race + smoke + ui", births, tau).summary()
            aqreg(LARGER, barro, tau).summary()
