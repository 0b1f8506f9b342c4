import pickle

import numpy as np
import pandas as pd
import pytest

import aqr
from aqr._report.side_by_side import side_by_side

TAUS = [0.45, 0.5, 0.55]


@pytest.fixture(scope="module")
def data():
    return aqr.simulate.example(1, n=100, p=30).data


@pytest.fixture(scope="module")
def many(data):
    return aqr.aqfs("y ~ .", data, TAUS, select="qbic1")


def test_each_result_is_that_of_its_own_call(data, many):
    assert list(many) == TAUS
    for tau in TAUS:
        alone = aqr.aqfs("y ~ .", data, tau, select="qbic1")
        pd.testing.assert_frame_equal(many[tau].path, alone.path)
        assert many.selected[tau] == alone.selected


def test_predictions_do_not_cross_unless_asked_to(data, many):
    raw = many.predict(data, noncrossing=False)
    assert (np.diff(raw) < 0).any()
    pd.testing.assert_series_equal(raw[0.5], many[0.5].predict(data), check_names=False)
    np.testing.assert_array_equal(many.predict(data), np.sort(raw))
    limits = many.predict(data, interval=True)
    np.testing.assert_allclose(limits.xs("fit", axis=1, level=1), np.sort(raw))
    assert (limits[0.5].lower <= limits[0.5].fit).all()


def test_a_gap_stays_with_the_quantile_that_needs_the_value(data):
    many = aqr.aqfs("y ~ .", data, [0.1, 0.5, 0.9]).reselect(size=2)
    needed_once = (
        pd.Series([n for names in many.selected.values() for n in names]).value_counts().index[-1]
    )
    predicted = many.predict(data.assign(**{needed_once: np.nan}))
    assert list(predicted.isna().all()) == [
        needed_once in names for names in many.selected.values()
    ]
    assert not predicted.isna().all(axis=None)


def test_the_summary_sets_the_quantiles_side_by_side(many):
    frame = many.summary().tables[0].frame
    for tau, selected in many.selected.items():
        assert list(frame[f"tau = {tau}", "step"].dropna().sort_values().index) == selected


def test_plots_have_a_row_for_each_quantile(many):
    assert len(many.plot_path()) == 3
    assert many.plot_effects(["X6", "X12"]).shape == (3, 2)
    assert many.plot_effects("X6", overlay=True).shape == (1,)


def test_aqreg_takes_several_quantiles(data):
    many = pickle.loads(pickle.dumps(aqr.aqreg("y ~ X6 + I(X12)", data, np.arange(0.1, 0.4, 0.1))))
    expected = aqr.aqreg("y ~ X6 + I(X12)", data, 0.3)
    np.testing.assert_allclose(many.params[0.3], expected.params)
    errors = many.summary(se="ker").tables[1].frame["tau = 0.3", "se"]
    np.testing.assert_allclose(errors, expected.summary(se="ker").tables[1].frame.se)


def test_an_unknown_quantile_is_named(many):
    assert 0.3 not in many
    with pytest.raises(KeyError, match=r"only for 0.45, 0.5 and 0.55"):
        many[0.3]


def test_a_note_that_some_quantiles_share_is_given_once():
    def summary(*notes):
        return aqr.Summary("Title", [("Quantile (tau)", "0.5")], [], list(notes))

    summaries = [summary("all", "outer"), summary("all"), summary("outer", "all")]
    merged = side_by_side(["low", "middle", "high"], summaries, [[], [], []])
    assert list(merged.notes) == ["At low and high: outer", "all"]
