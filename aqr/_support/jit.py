"""How kernels are compiled: cached on disk, free of the GIL, and announced the first time."""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets LLVM vectorise them. NaN and infinity keep their meaning.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}


def _compile(function: _Function, **options: Any) -> _Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """Compile a loop whose sums may be reordered.

    numba's cache notices changes to a kernel's own file only, so kernels that call each other
    share a file. A kernel cannot be interrupted, so each call must do a bounded amount of work.
    """
    return _compile(function, fastmath=_REORDER_SUMS)


def ordered_kernel(function: _Function) -> _Function:
    """Compile a loop whose sums must be taken in the order written."""
    return _compile(function, fastmath={"contract"})


class _Announcer(event.Listener):
    """Explains the wait when a kernel is not in the cache."""

    announced = False
    last_ended = -float("inf")

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("aqr.") and not self.announced:
            self.announced = True
            print("aqr: compiling its kernels; later runs load them from a cache.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        self.last_ended = time.monotonic()


_ANNOUNCER = _Announcer()
event.register("numba:compile", _ANNOUNCER)


def seconds_since_compiling() -> float:
    return time.monotonic() - _ANNOUNCER.last_ended
