"""A progress bar that costs nothing until a call turns out to be long."""

import threading
import time
from typing import Any, Literal

from aqr._errors import AqrError
from aqr._support.jit import seconds_since_compiling
from aqr._support.threads import is_worker

ProgressOption = bool | Literal["auto"]

_DELAY_SECONDS = 2.0


def check_progress(progress: object) -> None:
    if not (isinstance(progress, bool) or (isinstance(progress, str) and progress == "auto")):
        raise AqrError(f'progress must be True, False or "auto", not {progress!r}.')


class Progress:
    """Use it in a ``with`` block, and call `advance` from any thread.

    With "auto" the bar appears after two seconds without compiling, and never in a worker of a
    parallel job.
    """

    def __init__(self, label: str, total: int | None, option: ProgressOption) -> None:
        self._label, self._total, self._option = label, total, option
        self._is_wanted = option is True or (option == "auto" and not is_worker())
        self._delay = 0 if option is True else _DELAY_SECONDS
        self._start = time.monotonic()
        self._done = 0
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> "Progress":
        self.advance(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, done: int = 1) -> None:
        if not self._is_wanted:
            return
        with self._lock:
            self._done += done
            if self._bar is not None:
                self._bar.update(done)
            elif min(time.monotonic() - self._start, seconds_since_compiling()) >= self._delay:
                from tqdm import tqdm

                self._bar = tqdm(
                    desc=self._label, total=self._total, initial=self._done,
                    leave=self._option is True, mininterval=0.5,
                )  # fmt: skip
