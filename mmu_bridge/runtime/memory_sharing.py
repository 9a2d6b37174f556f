"""Let the tasks of several processes share one computer's memory, by waiting until what they will take is free."""

import logging
import random
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

import psutil

from mmu_bridge.runtime.memory import container_bytes, release_freed_memory, used_bytes
from mmu_bridge.runtime.ownership import abandoned, owning

log = logging.getLogger(__name__)

_PREFIX, _CLAIM = "mmu-bridge-memory-", "claim"
_WAIT_S = 1.0
_claiming: ContextVar[Callable[[float], None] | None] = ContextVar("claiming", default=None)


class OverWorkerLimit(Exception):
    """A task will take more than its process may have. Its one argument is that number of bytes."""


def claim_memory(more_bytes: float) -> None:
    """Say that this process will grow by so much. Inside `shared_memory`, that waits until the others leave room."""
    if claim := _claiming.get():
        claim(more_bytes)


@contextmanager
def shared_memory(limit_bytes: float | None) -> Iterator[None]:
    """Share the memory with all other such blocks on this computer. A killed process's claim ends with it."""
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    token = _claiming.set(partial(_claim, folder, limit_bytes))
    try:
        with owning(folder):
            yield
    finally:
        _claiming.reset(token)
        release_freed_memory()
        shutil.rmtree(folder, ignore_errors=True)


def _claim(folder: Path, limit_bytes: float | None, more_bytes: float) -> None:
    peak, has_waited = used_bytes() + more_bytes, False
    if limit_bytes and peak > limit_bytes:
        raise OverWorkerLimit(peak)
    while True:
        # Each claims before it looks, so that of two at the same moment at least one sees the other.
        (folder / _CLAIM).write_text(f"{psutil.Process().pid} {peak}\n", encoding="ascii")
        others = list(_other_claims(folder))
        room = min(
            available_bytes() - sum(max(claimed - used, 0) for claimed, used in others),
            container_bytes() - used_bytes() - sum(map(max, others)),
        )
        if more_bytes <= room or not others:  # alone, waiting gains nothing
            return
        (folder / _CLAIM).write_text("", encoding="ascii")
        if not has_waited:
            log.info("Waiting until %.1f GB of memory are free.", more_bytes / 1e9)
        has_waited = True
        time.sleep(_WAIT_S * random.uniform(0.5, 1.5))


def available_bytes() -> int:
    return int(psutil.virtual_memory().available)


def _other_claims(folder: Path) -> Iterator[tuple[float, float]]:
    """Yield what each other task has claimed, and what its process has by now."""
    for left in abandoned(folder.parent, _PREFIX):
        shutil.rmtree(left, ignore_errors=True)
    for other in folder.parent.glob(f"{_PREFIX}*"):
        with suppress(OSError, ValueError, psutil.Error):
            process, claimed = (other / _CLAIM).read_text(encoding="ascii").split()
            if other != folder:
                yield float(claimed), psutil.Process(int(process)).memory_info().rss
