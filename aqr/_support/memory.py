"""Refuse work that cannot fit in memory, before any of it is allocated."""

import os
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
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(needed: float, task: str, remedy: str) -> None:
    if needed > machine_bytes():
        raise AqrError(
            f"{task} would need about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{machine_bytes() / 1e9:,.1f} GB. {remedy}"
        )
