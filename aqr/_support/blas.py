"""Hold BLAS to one thread, for work that runs its own threads or must round alike on any number."""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LOCK = threading.Lock()
_holders: list[Any] = []  # one entry for each caller; all share the first one's limiter


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # SciPy has a BLAS of its own, which numba calls
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _LOCK:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()
