"""Workers: the threads of this process, or those of a Dask distributed cluster."""

import operator
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from mmu_bridge.model.errors import InputError
from mmu_bridge.pencil_beam.tasks import Workers, local_workers


def connect(address: str) -> Any:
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
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return client.submit(operator.call, task, pure=False)

        yield Workers(submit, max(sum(client.nthreads().values()), 1))
