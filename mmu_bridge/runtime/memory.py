"""Find how much more memory this process can take."""

import ctypes
import sys
from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def used_bytes() -> int:
    return int(psutil.Process().memory_info().rss)


def container_bytes() -> int:
    """Return the limit of the container that this process runs in, or a number beyond any memory."""
    limits = [sys.maxsize]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limits)


def free_bytes() -> int:
    """Return the free memory with the swap, within a container's limit and the process's own."""
    free = [psutil.virtual_memory().available]
    with suppress(OSError, RuntimeError):  # Windows tells the swap only if its performance counters are on
        free[0] += psutil.swap_memory().free
    free.append(container_bytes() - used_bytes())
    if sys.platform == "linux" and (most := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(most - psutil.Process().memory_info().vms)
    return max(int(min(free)), 0)


def release_freed_memory() -> None:
    """Hand freed memory back to the system. Only glibc keeps it, where it lies between blocks that are in use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
