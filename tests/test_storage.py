"""Results that were pickled in any format version open, and say what they said."""

import io
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stored.make import numbers

import aqr
from aqr import _storage

FOLDER = Path(__file__).parent / "stored"
PICKLES = sorted(FOLDER.glob("format-*/*.pickle"))
OBJECTS = sorted(FOLDER.glob("objects-*/*.pickle"))
pytestmark = pytest.mark.filterwarnings("ignore::aqr.AqrWarning")


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) == ("aqr._storage", "restore") or module.startswith("numpy"), name
        return super().find_class(module, name)


def assert_close(found, expected):
    if isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_close(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-12)
    else:
        assert found == expected


@pytest.mark.parametrize("file", PICKLES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_stored_result_opens_whole(file):
    result = PlainUnpickler(io.BytesIO(file.read_bytes())).load()
    data = pd.read_json(file.with_name("simulated.json"), orient="split", precise_float=True)
    found = numbers(result, data)
    for name, expected in json.loads(file.with_suffix(".json").read_text()).items():
        assert_close([found[name][part] for part in expected], list(expected.values()))
    assert result.summary().title in str(result)
    for plot in ("plot_path", "plot_effects", "plot_frequencies"):
        if hasattr(result, plot):
            assert np.ravel(getattr(result, plot)())[0].has_data()


@pytest.mark.parametrize("file", OBJECTS, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_stored_object_opens_whole(file):
    pytest.importorskip("sklearn")
    from stored.make_objects import content

    if pd.__version__.startswith("2.") and b"StringDtype" in file.read_bytes():
        pytest.skip("it holds frames as pandas 3 pickles them, which pandas 2 cannot open")
    found = content(pickle.loads(file.read_bytes()))
    assert_close(found, json.loads(file.with_suffix(".json").read_text()))


@pytest.mark.parametrize("module", ["aqr._formula.table", "aqr._results.quantile_set"])
def test_an_old_name_is_found_before_aqr_is_imported(module):
    name = "WideTable" if "table" in module else "QuantileSet"
    code = f"import pickle; c = pickle.loads(b'c{module}\\n{name}\\n.'); import aqr; "
    subprocess.run([sys.executable, "-c", code + f"assert c is aqr.{name}"], check=True)


def test_every_stored_class_is_in_a_pickle_of_the_present_format():
    folder = FOLDER / f"format-{_storage.FORMAT_VERSION}"
    content = b"".join(file.read_bytes() for file in folder.glob("*.pickle"))
    _storage._register_all()
    present = [
        name for name, kind in _storage._CLASSES.items() if ".released." not in kind.__module__
    ]
    assert [name for name in present if name.encode() not in content] == []


def test_a_process_that_has_used_no_method_finds_every_stored_class():
    code = "import pickle, sys; pickle.load(sys.stdin.buffer); "
    code += "print(*sys.modules['aqr._storage']._CLASSES, sep='\\n')"
    known = subprocess.check_output([sys.executable, "-c", code], input=PICKLES[0].read_bytes())
    sources = [file.read_text(encoding="utf-8") for file in Path(aqr.__file__).parent.rglob("*.py")]
    names = re.findall(r'stored\("(.+?)"\)', "".join(sources))
    assert set(known.decode().splitlines()) == set(names)


def test_a_later_format_is_refused():
    with pytest.raises(aqr.AqrError, match="Upgrade aqr"):
        _storage.restore(_storage.FORMAT_VERSION + 1, None)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 65, 2, name="step"),
        pd.Index([f"s{k}" for k in range(30)], name="sample"),
        pd.date_range("2020", periods=30, tz="Europe/Prague"),
        pd.date_range("2020", periods=30),
        pd.period_range("2020-01", periods=30, freq="M"),
        pd.MultiIndex.from_product([list("abc"), range(10)], names=["site", "visit"]),
        pd.CategoricalIndex(list("abc") * 10),
        pd.interval_range(0, 30),
    ],
    ids=lambda index: type(index).__name__,
)
def test_row_labels_survive(index):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), index, ["y", "x"])
    fit = aqr.aqreg("y ~ x", data)
    twin = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(twin.fittedvalues, fit.fittedvalues, check_freq=False)
