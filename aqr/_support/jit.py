"""How kernels are compiled: cached on disk, free of the GIL, and announced the first time."""

import atexit
import gc
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.options import DefaultOptions
from numba.extending import register_jitable

from aqr._support.kernel_cache import KernelFiles, attach_files
from aqr._support.threads import available_threads

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets LLVM vectorise them. NaN and infinity keep their meaning.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}
# Loops with no array expressions and no allocations need no rewrites, and no reference counts.
_PLAIN_LOOPS = {"no_rewrites": True} | ({"_nrt": False} if hasattr(DefaultOptions, "_nrt") else {})
# Compiling takes several seconds. Python gets this long instead, on arrays up to this size.
_INTERPRETED_SECONDS, _INTERPRETED_CELLS = 0.6, 32_000
_STAND_IN_ROWS = 100  # with more, a path's fits alone would use up that time
_STAND_IN_SECONDS, _STAND_IN_CELLS = 0.4, 250_000  # for the stand-ins alone, in a larger job


def _compile(function: Callable[..., Any], **options: Any) -> tuple[Any, KernelFiles | None]:
    # A kernel that is called but not inlined exists in several copies, whose sums are ordered
    # differently. The one loaded first serves all, so last digits would depend on the cache.
    options |= {"forceinline": True, "nogil": True, "error_model": "numpy"}
    options |= {"no_cfunc_wrapper": True}
    with suppress(RuntimeError, OSError):  # no folder is writable
        compiled = numba.njit(cache=True, **options)(function)
        if files := attach_files(compiled):
            return compiled, files
    return numba.njit(**options)(function), None


def kernel(function: _Function) -> _Function:
    """Compile a loop whose sums may be reordered.

    A kernel cannot be interrupted, so each call must do a bounded amount of work.
    """
    return cast(_Function, _compile(function, fastmath=_REORDER_SUMS)[0])


def portable_kernel(function: _Function, stand_in: Callable[..., Any] | None = None) -> _Function:
    """Compile an exact loop that gives the same bits in plain Python, where it may run at first.

    A small job in a new install then needs no compiler. It allocates nothing, and its helpers
    are portable or `inlined`.

    A `stand_in` does the same job with NumPy. That extends to a wide table of few rows, and lets a
    first large job compile only its innermost loops. The last axis of the first argument must then
    be the rows, or no longer.
    """
    compiled, files = _compile(function, fastmath=False, **_PLAIN_LOOPS)
    with suppress(AttributeError):  # numba calls this hook for arguments that it has no code for
        compile_for = compiled._compile_for_args
        is_cached = cache(lambda: files is not None and files.exist())

        def choose(*arguments: Any) -> Any:
            cells = max(getattr(argument, "size", 0) for argument in arguments)
            is_short = stand_in is not None and arguments[0].shape[-1] <= _STAND_IN_ROWS
            is_cheap = stand_in is not None and cells <= _STAND_IN_CELLS
            is_small = is_short or cells <= _INTERPRETED_CELLS
            if INTERPRETER.takes(is_small, is_cheap) and not is_cached():
                return partial(INTERPRETER.run, stand_in or function)
            if files and not is_cached() and available_threads() > 1:
                _compile_ahead()
            return compile_for(*arguments)

        compiled._compile_for_args = choose
    return cast(_Function, compiled)


@cache
def _compile_ahead() -> None:
    """Put a second core to work on the cache. Nothing waits for it, or needs it to succeed."""
    if not Path(sys.executable or "").name.startswith("python"):  # embedded in another program
        return
    script = Path(__file__).parents[1] / "_engine" / "compile_ahead.py"
    settings = {"NUMBA_NUM_THREADS": "1", "NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR)}
    quiet = subprocess.DEVNULL
    with suppress(OSError, RuntimeError):  # no process, or no thread, is to be had
        process = subprocess.Popen(
            [sys.executable, "-P", script], env=os.environ | settings,
            stdin=quiet, stdout=quiet, stderr=quiet,
        )  # fmt: skip
        atexit.register(_end, process, os.getpid())
        threading.Thread(target=process.wait, name="aqr-compile", daemon=True).start()


def _end(process: subprocess.Popen[bytes], parent: int) -> None:
    if os.getpid() == parent:  # and not a fork of it
        process.kill()
        process.wait()


def inlined(function: _Function) -> _Function:
    """Let kernels call an exact function. With no entry from Python, it compiles sooner."""
    options = {"forceinline": True, "error_model": "numpy", "fastmath": False}
    return cast(_Function, register_jitable(**options, no_cfunc_wrapper=True)(function))


class _Interpreter:
    """Runs portable kernels in Python, until it is clear that compiling them would pay."""

    def __init__(self) -> None:
        self.seconds_left = _INTERPRETED_SECONDS + _STAND_IN_SECONDS
        self.has_met_large_job = False
        self._started: dict[int, float] = {}  # by the threads that are within a kernel

    def start_job(self) -> None:
        """More jobs are likely to follow a second one, so after a large one all is compiled."""
        if self.has_met_large_job:
            self.seconds_left = 0.0

    def takes(self, is_small: bool, is_cheap: bool) -> bool:
        # A long kernel's inner loops are compiled under it.
        now = time.thread_time()
        left = self.seconds_left - (now - self._started.get(threading.get_ident(), now))
        self.has_met_large_job |= not is_small or left < _STAND_IN_SECONDS
        return left > 0 and (is_cheap or not self.has_met_large_job)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if (thread := threading.get_ident()) in self._started:
            return function(*arguments)
        self._started[thread] = time.thread_time()
        try:
            with np.errstate(all="ignore"):
                result = function(*arguments)
        finally:
            self.seconds_left -= time.thread_time() - self._started.pop(thread)
        return tuple(map(_plain, result)) if isinstance(result, tuple) else _plain(result)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


INTERPRETER = _Interpreter()


class _Compilations(event.Listener):
    """Explains the wait when a kernel is not in the cache, and shortens it.

    The compiler makes millions of objects, which the garbage collector would go over many times.
    """

    announced = False
    last_ended = -float("inf")
    _paused_for: Any = None  # numba compiles for one thread at a time

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not module.startswith("aqr."):
            return
        if gc.isenabled():
            self._paused_for = compilation.data["dispatcher"]
            gc.disable()
        if not self.announced:
            self.announced = True
            print("aqr: compiling its kernels; later runs load them from a cache.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()
        self.last_ended = time.monotonic()


_COMPILATIONS = _Compilations()
event.register("numba:compile", _COMPILATIONS)


def seconds_since_compiling() -> float:
    return time.monotonic() - _COMPILATIONS.last_ended
