"""Provide workers: the threads of this process, or those of a Dask distributed cluster."""

import logging
import math
import operator
import threading
import time
from asyncio import CancelledError
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any, Generic, TypeVar

from mmu_bridge.dose.workers import Pool, Workers, local_workers
from mmu_bridge.model.errors import InputError
from mmu_bridge.runtime.memory_sharing import OverWorkerLimit, shared_memory
from mmu_bridge.runtime.overlapping import overlapping, without_library_warnings
from mmu_bridge.runtime.spelling import Spelling, spell, spelling_in_use, use_spelling

log = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")

_LOOK_AGAIN_S, _POLL_S = 10.0, 0.2
_USABLE_SHARE = 0.9
"""Of a worker's memory limit. Dask ends the worker at 0.95."""
_MOST_DEATHS = 3
"""Of the workers that are given one task, as in Dask itself."""
_ALL_DIED = "each worker that was given a part of this work died, probably for lack of memory"
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class _Job(Generic[Task]):
    task: Task
    needed_bytes: float = 0.0
    deaths: int = 0


@overlapping
@contextmanager
def _without_dask_tracebacks() -> Iterator[None]:
    """Drop the tracebacks that Dask's client logs of its attempts to reconnect, as our own error names the cause."""
    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_plain := lambda record: not record.exc_info)
    try:
        yield
    finally:
        logger.removeFilter(is_plain)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a client of that scheduler. While it has no workers, tasks wait with a note, as a queue may start some."""
    with _without_dask_tracebacks(), _client(address) as client:
        done, has_workers = threading.Event(), _look_for_workers(client, address, had_workers=True)

        def watch(had_workers: bool) -> None:
            with suppress(Exception, CancelledError):  # the tasks themselves fail when the scheduler is gone
                while not done.wait(_LOOK_AGAIN_S):
                    had_workers = _look_for_workers(client, address, had_workers=had_workers)

        watcher = threading.Thread(target=watch, args=[has_workers], daemon=True)
        watcher.start()
        try:
            yield client
        except (Exception, CancelledError) as error:
            if isinstance(error, InputError) or not (fault := _cluster_fault(client, error)):
                raise
            raise InputError(f"{fault}; start it again, or leave out {spell('scheduler')} to work here") from None
        finally:
            done.set()
            watcher.join()


def _cluster_fault(client: Any, error: BaseException) -> str:
    """Describe an error that is the cluster's own, and return nothing for any other."""
    if type(error).__name__ == "KilledWorker":
        return _ALL_DIED
    if is_connected(client) and not isinstance(error, CancelledError | futures.CancelledError):
        return ""
    return "the Dask scheduler went away before the work was done"


def is_connected(client: Any) -> bool:
    return bool(client.status == "running" and client.scheduler_comm and not client.scheduler_comm.closed())


def _look_for_workers(client: Any, address: str, *, had_workers: bool) -> bool:
    has_workers = bool(client.nthreads())
    if had_workers and not has_workers:
        log.warning("The scheduler has no workers, so the work waits. Start one with: dask worker %s", address)
    return has_workers


def _client(address: str) -> Any:
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError(
            "a scheduler needs Dask; install mmu-bridge's extra 'cluster', or run: pip install distributed"
        ) from None
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at '{address}' ({error}); start one, and give its address as tcp://HOST:PORT"
        ) from None


@contextmanager
def dose_workers(address: str | None) -> Iterator[Workers]:
    if address is None:
        with local_workers() as workers:
            yield workers
        return
    with connect(address) as client:

        def submit(task: Callable[[], Any]) -> Any:
            # A task carries its part of the patient, so that workers need no shared folder.
            with without_library_warnings():
                return client.submit(operator.call, task, pure=False)

        yield Pool(submit, max(sum(client.nthreads().values()), 1))


def one_for_each_worker(
    address: str, function: Callable[[Task], Result], tasks: Sequence[Task]
) -> Iterator[tuple[Task, Result | Exception]]:
    """Yield each task with its result or its error, as they end. A worker has one at a time, if its memory holds that.

    A task that is too large for its worker goes to a larger one, and a dead worker's goes to the next that is free.
    Dask's own way would put that beside a running task, or never hand it to a worker that starts later.
    """
    waiting, running = [_Job(task) for task in tasks], dict[Any, tuple[_Job[Task], str]]()
    with connect(address) as client:
        while waiting or running:
            limits = _memory_limits(client)
            for future, (job, worker) in list(running.items()):
                if worker not in limits:
                    del running[future]
                    future.cancel()
                    if job.deaths + 1 < _MOST_DEATHS:
                        log.warning("The worker %s is gone, so another takes its work up.", worker)
                        waiting.insert(0, replace(job, deaths=job.deaths + 1))
                    else:
                        yield job.task, InputError(_ALL_DIED)
            busy = {worker for _, worker in running.values()}
            busy |= {worker for worker, keys in client.processing().items() if keys}  # with others' work
            for job in list(waiting):
                fitting = [worker for worker, limit in limits.items() if job.needed_bytes <= _USABLE_SHARE * limit]
                if limits and not fitting:
                    waiting.remove(job)
                    lack = f"it needs about {job.needed_bytes / 1e9:.1f} GB, and no worker's memory limit allows that"
                    yield job.task, InputError(f"{lack}; start one with a higher limit")
                elif free := [worker for worker in fitting if worker not in busy]:
                    waiting.remove(job)
                    busy.add(worker := min(free, key=limits.__getitem__))
                    given = partial(_within_memory, function, job.task, spelling_in_use())
                    running[client.submit(operator.call, given, workers=[worker], pure=False)] = job, worker
            time.sleep(_POLL_S)
            for future in [own for own in running if own.done()]:
                job, worker = running.pop(future)
                try:
                    yield job.task, future.result(timeout=_LOOK_AGAIN_S)
                except OverWorkerLimit as error:
                    waiting.insert(0, replace(job, needed_bytes=error.args[0]))
                except Exception as error:
                    if not is_connected(client):
                        raise
                    if isinstance(error, TimeoutError) and future.status != "error":  # it may have died just now
                        running[future] = job, worker
                    else:
                        yield job.task, InputError(fault) if (fault := _cluster_fault(client, error)) else error


def _memory_limits(client: Any) -> dict[str, float]:
    """Ask for each worker's limit, by a function that travels whole, as the scheduler may lack mmu-bridge."""
    limits = client.run_on_scheduler(
        lambda dask_scheduler: {address: own.memory_limit for address, own in dask_scheduler.workers.items()}
    )
    return {address: limit or math.inf for address, limit in limits.items()}


def _within_memory(function: Callable[[Task], Result], task: Task, spelling: Spelling) -> Result:
    limit = import_module("distributed").get_worker().memory_manager.memory_limit
    with _ONE_AT_A_TIME, shared_memory(limit and _USABLE_SHARE * limit):  # two sweeps may pick one worker
        use_spelling(spelling)
        return function(task)
