"""Refuse work that cannot fit in memory, before any of it is allocated."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from aqr._errors import AqrError

_ASSUMED_BYTES = 64 * 2**30  # where the system does not say


@cache
def machine_bytes() -> int:
    """Return the machine's memory, or the container's if that is less."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", limit).read_text()))
    return total


def _bytes_under_ulimit() -> float:
    """Return what the process may still allocate under ``ulimit -v`` and ``-d``, on Linux."""
    if sys.platform != "linux":
        return math.inf
    import resource

    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[field])
                limit -= pages * resource.getpagesize()
            left = min(left, max(limit, 0))
    return left


def require_memory(needed: float, task: str, remedy: str) -> None:
    if needed > machine_bytes():
        room = f"this machine has {machine_bytes() / 1e9:,.1f} GB"
    elif needed > (left := _bytes_under_ulimit()):
        room = f"this process's limit (ulimit) leaves {left / 1e9:,.1f} GB"
    else:
        return
    raise AqrError(
        f"{task} would need about {needed / 1e9:,.1f} GB of memory, and {room}. {remedy}"
    )
