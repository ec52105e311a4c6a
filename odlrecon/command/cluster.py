"""Run tasks on a Dask cluster that the user has started."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from odlrecon.analysis.tasks import in_thread
from odlrecon.operators.support.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Value = TypeVar("Value")

_WORKER_SHARE = 0.5  # of a worker's memory for its tasks. Dask pauses a worker at 0.8.


@contextmanager
def cluster(address: str | None) -> Iterator[Client | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install odlrecon's dask extra, or distributed."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"The scheduler at {address} has no worker. Waiting for one…", flush=True)
            client.wait_for_workers(1)
        yield client


def task_count(client: Client) -> int:
    """How many tasks the cluster runs at once."""
    return max(sum(client.nthreads().values()), 1)


def task_memory(client: Client) -> float | None:
    """The bytes that each task may use, if the workers have limits."""
    workers = client.scheduler_info()["workers"].values()
    limits = [each["memory_limit"] / each["nthreads"] for each in workers if each["memory_limit"]]
    return _WORKER_SHARE * min(limits) if limits else None


def worker_memory(client: Client) -> float:
    """The highest of the workers' limits, in bytes."""
    workers = client.scheduler_info()["workers"].values()
    return max((each["memory_limit"] or math.inf for each in workers), default=math.inf)


def in_order(
    client: Client, function: Callable[[Item], Value], items: Iterable[Item]
) -> Iterator[Value]:
    """``function(item)`` for each item. A result stays on its worker until its turn.

    If a worker dies, Dask runs its tasks again on another.
    """
    from distributed import KilledWorker

    pending: deque[Future] = deque()
    try:
        for number, item in enumerate(items):
            pending.append(client.submit(in_thread, function, item, pure=False, priority=-number))
            if len(pending) >= 2 * task_count(client):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except KilledWorker as error:
        raise InputError(
            "Every worker that took one of the tasks died, perhaps for lack of memory. Run the "
            "command again with a smaller --memory."
        ) from error
