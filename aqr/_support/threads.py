"""Spread kernel calls over the cores, unless something else already does."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def is_worker() -> bool:
    """Say whether this is a thread or process that someone started, probably one of several."""
    in_child = multiprocessing.parent_process() is not None
    return in_child or threading.current_thread() is not threading.main_thread()


def available_threads() -> int:
    if is_worker():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")]
    return max(1, min([cores or 1, *(int(limit) for limit in limits if limit.isdecimal())]))


class Team:
    """The calling thread and its assistants, which end when the team is dropped.

    numba's own parallel loops are not used: no threading layer that is always installed is safe
    both after a fork and when called from several threads.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._assistants = ThreadPoolExecutor(max(1, size - 1), thread_name_prefix="aqr")

    def __reduce__(self) -> tuple[type["Team"], tuple[int]]:
        return Team, (1,)  # only Dask pickles one, and it runs the threads itself

    def start(self, work: Callable[[], _Result]) -> Callable[[], _Result]:
        """Hand `work` to an assistant, and return a function that waits for its result.

        With no assistant, the work is done when its result is first asked for.
        """
        return self._assistants.submit(work).result if self.size > 1 else cache(work)

    def run(self, work: Callable[[_Task], None], tasks: Sequence[_Task]) -> None:
        """Call `work` on each task, in any order."""
        waiting = deque(tasks)

        def drain() -> None:
            try:
                for _ in tasks:
                    try:
                        task = waiting.popleft()
                    except IndexError:
                        return
                    work(task)
            finally:
                waiting.clear()  # after an error or Ctrl-C, the others stop too

        futures = [self._assistants.submit(drain) for _ in range(min(self.size, len(tasks)) - 1)]
        try:
            drain()
        finally:
            errors = [future.exception() for future in futures if not future.cancel()]
        for error in filter(None, errors):
            raise error
