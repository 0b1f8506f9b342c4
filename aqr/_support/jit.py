"""How kernels are compiled: cached on disk, free of the GIL, and announced the first time."""

import hashlib
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets LLVM vectorise them. NaN and infinity keep their meaning.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}


_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (aqr[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source(module: str) -> bytes:
    try:
        return _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    except OSError:  # a package, or a name within a module
        return b""


@cache
def _digest(module: str) -> str:
    """Hash a module's source, and that of the package's modules that it draws on."""
    digest = hashlib.sha256(_source(module))
    for found, names in _IMPORT.findall(_source(module)):
        parent = found.decode()
        children = [f"{parent}.{name}" for name in re.findall(r"\w+", names.decode())]
        for used in [parent] if _source(parent) else children:
            digest.update(_digest(used).encode())
    return digest.hexdigest()


def _compile(function: _Function, **options: Any) -> _Function:
    # A kernel that is called but not inlined exists in several copies, whose sums are ordered
    # differently. The one loaded first serves all, so last digits would depend on the cache.
    options |= {"forceinline": True, "nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(_Function, numba.njit(**options)(function))
    # A kernel holds copies of the kernels and constants that it uses, but numba watches only its
    # own file, and has no public way to watch more.
    with suppress(AttributeError):
        index = compiled._cache._cache_file
        index._source_stamp = (index._source_stamp, _digest(function.__module__))
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile a loop whose sums may be reordered.

    A kernel cannot be interrupted, so each call must do a bounded amount of work.
    """
    return _compile(function, fastmath=_REORDER_SUMS)


def ordered_kernel(function: _Function) -> _Function:
    """Compile a loop whose sums must be taken in the order written."""
    return _compile(function, fastmath={"contract"})


def exact_kernel(function: _Function) -> _Function:
    """Compile a loop in which every operation is rounded as written."""
    return _compile(function, fastmath=False)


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
