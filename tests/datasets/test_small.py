"""The bundled data sets, against figures computed in R from the original packages."""

import pytest

from aqr import datasets


def test_birthwt():
    births = datasets.load_birthwt()
    assert list(births) == ["age", "lwt", "race", "smoke", "ptl", "ht", "ui", "ftv", "bwt"]
    assert births["race"].value_counts().to_dict() == {"white": 96, "other": 67, "black": 26}
    assert births["bwt"].mean() == pytest.approx(2944.5873015873, rel=1e-13)
    assert births["ftv"].dtype == "int64"


def test_barro():
    growth = datasets.load_barro()
    assert growth.shape == (161, 14)
    assert growth.loc["Algeria75", "y.net"] == 0.0415030398429978992
    assert growth.to_numpy().sum() == pytest.approx(2562.2465317449, rel=1e-13)


def test_gasoline():
    fuel = datasets.load_gasoline()
    assert list(fuel) == ["octane", *(f"nm{length}" for length in range(900, 1701, 2))]
    assert fuel["octane"].mean() == pytest.approx(87.1775, rel=1e-13)
    assert fuel.iloc[:, 1:].to_numpy().sum() == pytest.approx(2665.085391, rel=1e-12)


@pytest.mark.parametrize("name", datasets._BUNDLED)
def test_each_call_gives_a_fresh_frame(name):
    load = datasets._BUNDLED[name]
    assert load is getattr(datasets, f"load_{name}")
    changed = load()
    changed.iloc[0, 0] = -1
    assert load().iloc[0, 0] != -1
