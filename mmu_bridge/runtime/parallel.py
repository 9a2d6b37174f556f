"""Run kernels on several cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

from mmu_bridge.runtime.cores import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")


def parts(count: int, part_count: int | None = None) -> list[slice]:
    """Cut work whose result does not depend on the cuts. Each core gets two parts, as they take unequal times."""
    part_count = part_count or 2 * core_count()
    return [slice(first, last) for first, last in pairwise(count * i // part_count for i in range(part_count + 1))]


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return the results in order. The caller works too, so few threads are woken and none is waited for in vain."""
    listed = list(items)
    waiting, results = iter(list(enumerate(listed))), dict[int, Result]()

    def work() -> None:
        for index, item in waiting:
            results[index] = function(item)

    helpers = [_workers(os.getpid()).submit(work) for _ in range(min(core_count(), len(listed)) - 1)]
    try:
        work()
    finally:
        deque(waiting, 0)  # after a fault, nothing more is begun
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[index] for index in range(len(listed))]


@cache
def _workers(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(core_count(), thread_name_prefix="mmu-bridge")
