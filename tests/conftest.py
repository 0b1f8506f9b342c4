import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["AQR_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets that may not be redistributed."""
    folder = os.environ.get("AQR_TEST_DATA")
    if not (folder and Path(folder).is_dir()):
        pytest.skip("the real data sets are absent; set AQR_TEST_DATA to their folder")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
