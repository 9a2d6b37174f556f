"""Run independent tasks, with results in their order and few of them waiting."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, Protocol, TypeVar

from mmu_bridge.runtime.cores import core_count

Result = TypeVar("Result")


class Workers(Protocol):
    """Workers run tasks, and give their results in order."""

    @property
    def share_memory(self) -> bool: ...

    def run(self, tasks: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]: ...


@dataclass(frozen=True)
class Pool:
    """A pool is the threads of this process, or those of a cluster."""

    submit: Callable[[Callable[[], Any]], "Future[Any]"]
    count: int
    share_memory: bool = False

    def run(self, tasks: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
        waiting: deque[Future[Result]] = deque()
        try:
            for task in tasks:
                waiting.append(self.submit(task))
                if len(waiting) >= 2 * self.count:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Workers]:
    """Yield a pool of threads, which share one import and the patient, and need no guard in the caller's script. The
    tasks free the GIL."""
    count = count or core_count()
    with ThreadPoolExecutor(count, thread_name_prefix="mmu-bridge-dose") as pool:
        yield Pool(pool.submit, count, share_memory=True)


@dataclass(frozen=True)
class LastingWorkers:
    """These start workers anew for each run, so an engine can outlive the call that made it and serve many threads."""

    start: Callable[[], AbstractContextManager[Workers]] = local_workers
    share_memory: bool = True

    def run(self, tasks: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
        waiting = iter(tasks)
        if (first := next(waiting, None)) is not None:
            with self.start() as workers:
                yield from workers.run(chain([first], waiting))
