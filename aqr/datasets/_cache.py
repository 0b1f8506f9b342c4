"""The folder in which downloads are kept, as they came."""

import os
import warnings
from pathlib import Path

TIMEOUT_SECONDS = 60


def cache_folder() -> Path:
    with warnings.catch_warnings(action="ignore"):  # in Jupyter it misses ipywidgets, loudly
        import pooch

    return Path(os.environ.get("AQR_DATA_DIR") or pooch.os_cache("aqr")).expanduser()


def is_offline() -> bool:
    return os.environ.get("AQR_OFFLINE", "").strip().lower() not in ("", "0", "false", "no")
