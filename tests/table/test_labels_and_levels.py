"""Rows are matched by label, doubtful levels are named, and every lost row is counted."""

import numpy as np
import pandas as pd
import pytest

from aqr import AqrWarning, DataError, WideTable, aqreg

pytestmark = pytest.mark.filterwarnings("error::aqr.AqrWarning")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(60, 2)), [f"s{i}" for i in range(60)], ["x", "y"])


def test_a_wide_table_matches_labelled_rows(data):
    matrix, backwards = data[["x"]], data[["y"]].iloc[::-1]
    for columns in (backwards, {"y": backwards["y"]}, {"y": data["y"].to_numpy()}):
        pd.testing.assert_frame_equal(WideTable(matrix, columns=columns).columns, data[["y"]])
    with pytest.raises(DataError, match="labelled 's0'"):
        WideTable(matrix, columns=backwards.rename(str.upper))
    with pytest.raises(DataError, match="by position"):
        WideTable(matrix.reset_index(drop=True), columns=backwards.set_axis(range(59, -1, -1)))


@pytest.mark.parametrize(
    ("levels", "dtype"),
    [(["Male", "male", "F"], object), (["Male", "Male ", "F"], "category"), (["A 1", "A1"], str)],
)
def test_a_level_spelt_two_ways_is_named(data, levels, dtype):
    data["g"] = pd.Series(np.resize(levels, 60), data.index, dtype)
    with pytest.warns(AqrWarning, match=f"'{levels[0]}', '{levels[1]}' differ only"):
        aqreg("y ~ g", data)


def test_the_case_of_a_genotype_is_meant(data):
    assert len(aqreg("y ~ g", data.assign(g=np.resize(["AA", "Aa", "aa"], 60))).params) == 3


def test_measurements_among_placeholders_are_no_factor(data):
    data["assay"] = data["x"].round(2).astype(str).mask(np.arange(60) % 12 > 0, "<LOD")
    with pytest.raises(DataError, match="reads '<LOD'"):
        aqreg("y ~ assay", data)


def test_every_dropped_row_is_counted(data):
    data.iloc[:5, 1], data.iloc[5:8, 0] = np.nan, np.nan
    with pytest.warns(AqrWarning, match="2 of 60.*weight.*5 of 60.*response.*3 of 60.*'x'"):
        assert aqreg("y ~ x", data, weights=np.arange(60) < 58).nobs == 50
    data.iloc[5:57, 0] = np.nan
    with pytest.raises(DataError, match=r"5 of 60.*Only 3 of 55"):
        aqreg("y ~ x", data)


@pytest.mark.parametrize("start", [pd.Timestamp("2020-01-01"), pd.Timedelta(0)])
def test_dates_and_durations_as_levels(data, start):
    day = np.arange(60) % 3
    data["date"] = start + pd.to_timedelta(day, unit="D").as_unit("ns")
    fit = aqreg("y ~ C(date)", data)
    assert fit.loss == pytest.approx(aqreg("y ~ C(day)", data.assign(day=day)).loss)
    np.testing.assert_allclose(fit.predict(data), fit.fittedvalues)


@pytest.mark.parametrize("form", ["%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y", "%d.%m.%y"])
def test_dates_in_any_spelling_are_no_candidates(data, form):
    data["visit"] = np.resize(pd.date_range("2024-01-03", periods=3).strftime(form), 60)
    with pytest.warns(AqrWarning, match="of dates: 'visit'"):
        aqreg("y ~ .", data)
