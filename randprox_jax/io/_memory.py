"""Refusing a file that cannot fit, before anything is allocated for it."""

import contextlib
import math
import os
from pathlib import Path

from ._errors import FileError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_size() -> float:
    """The bytes of this machine, or of its container; infinite where the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(size: float, subject: str, line: int | None = None) -> None:
    """Raise unless there are this many bytes."""
    if size > (limit := memory_size()):
        raise FileError(
            f"{subject} would need about {size / 1e9:,.1f} GB of memory, "
            f"and there are {limit / 1e9:,.1f} GB.",
            line,
        )
