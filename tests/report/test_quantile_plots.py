"""The plots of several quantiles, and of smooth terms of two variables, draw the fits' numbers."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.contour import ContourSet

import aqr

TAUS = [0.2, 0.5, 0.8]


@pytest.fixture(scope="module")
def births():
    return aqr.datasets.load_birthwt()


@pytest.fixture(scope="module")
def many(births):
    return aqr.aqreg("log(bwt) ~ s(lwt) + I(age) + race", births, TAUS)


def test_quantile_curves_are_predictions_at_typical_values(many, births):
    ax = many.plot_quantiles("lwt")
    new = {"lwt": ax.lines[0].get_xdata(), "age": births["age"].median(), "race": "white"}
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], many.predict(new).T)
    rows = np.column_stack([births["lwt"], np.log(births["bwt"])])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), rows)
    assert "race = white" in ax.figure.get_supxlabel()


def test_a_factor_gets_a_bar_for_each_level(births):
    many, own = aqr.aqreg("bwt ~ race", births, TAUS), plt.subplots()[1]
    assert many.plot_quantiles(ax=own) is own
    levels = [label.get_text().split()[0] for label in own.get_xticklabels()]
    np.testing.assert_allclose(own.lines[1].get_ydata()[::3], many[0.5].predict({"race": levels}))


def test_coefficients_come_with_their_intervals(many):
    axes = many.plot_coefficients(alpha=0.1)
    assert [ax.get_title() for ax in axes] == ["I(age)", "race[T.other]", "race[T.white]"]
    np.testing.assert_allclose(axes[0].lines[-1].get_xydata().T, [TAUS, many.params.loc["I(age)"]])
    limits = [many[tau].conf_int(0.1).loc["I(age)"] for tau in TAUS]
    np.testing.assert_allclose(np.array(axes[0].collections[1].get_segments())[:, :, 1], limits)
    assert len(many.plot_coefficients("race")) == 2


@pytest.mark.filterwarnings("ignore::aqr.AqrWarning")
def test_selections_that_differ_between_quantiles(births):
    many = aqr.aqfs("bwt ~ I(lwt) + I(age) + smoke + ui + ht", births, TAUS, select=None, steps=2)
    drawn = {ax.get_title(): ax.lines[-1].get_ydata() for ax in many.plot_coefficients()}
    assert np.isnan(list(drawn.values())).any()
    np.testing.assert_allclose(list(drawn.values()), many.params.loc[list(drawn)])
    assert len(many.plot_quantiles("ui").lines) == 3


def test_what_cannot_be_drawn(many, births):
    with pytest.raises(aqr.AqrError, match="lwt, age and race"):
        many.plot_quantiles("ftv")
    with pytest.raises(aqr.AqrError, match="'s\\(lwt\\)' is no linear term"):
        many.plot_coefficients("s(lwt)")
    with pytest.raises(aqr.AqrError, match=r"write I\(x\)"):
        aqr.aqreg("bwt ~ lwt", births, TAUS).plot_coefficients()


@pytest.mark.filterwarnings("ignore::aqr.AqrWarning")
def test_a_surface_has_contours_and_groups_have_curves(births):
    many = aqr.aqreg("bwt ~ te(lwt, age) + s(ftv, by=race)", births, [0.3, 0.5])
    surface, groups = many[0.5].plot_effects()
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("lwt", "age")
    lines = [child for child in surface.get_children() if isinstance(child, ContourSet)][-1]
    level, path = max(zip(lines.levels, lines.get_paths(), strict=True), key=lambda p: len(p[1]))
    heights = many[0.5].effects("te(lwt, age)", at=path.vertices)["effect"]
    np.testing.assert_allclose(heights, level, atol=0.1 * np.diff(lines.levels)[0])

    assert [text.get_text() for text in groups.get_legend().texts] == ["black", "other", "white"]
    expected = many[0.5].effects("s(ftv, by=race)").xs("other", level="race")["effect"]
    np.testing.assert_allclose(groups.lines[2].get_xydata(), expected.reset_index())
    assert many.plot_effects().shape == (2, 2)
    assert len(many.plot_effects(overlay=True)[1].lines) == 1 + 2 * 3 + 1
