"""Run independent tasks on any ``concurrent.futures`` executor, or one after another."""

from __future__ import annotations

import os
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import TypeVar

from odlrecon.operators.support.compiled import single_threaded
from odlrecon.operators.support.errors import InputError

Item = TypeVar("Item")
Value = TypeVar("Value")


def outcomes(
    function: Callable[[Item], Value], items: Iterable[Item], executor: Executor | None
) -> Generator[Value | Exception, None, None]:
    """``function(item)``, or the exception that it raised, for each item in order.

    Only a few tasks per worker are submitted at once, so finished images do not fill the memory.
    """
    if executor is None:
        for item in items:
            yield _caught(partial(function, item))
        return
    if not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures executor. For Dask, pass client.get_executor()."
        )
    submit, receive = _transport(function, executor)
    pending: deque[Future] = deque()
    most_pending = 2 * _worker_count(executor)
    try:
        for item in items:
            pending.append(_submitted(partial(submit, item)))
            if len(pending) >= most_pending:
                yield _caught(partial(receive, pending.popleft()))
        while pending:
            yield _caught(partial(receive, pending.popleft()))
    finally:
        for future in pending:
            future.cancel()


def images(
    function: Callable[[Item], Value], items: Sequence[Item], executor: Executor | None, name: str
) -> Iterator[Value]:
    """Like `outcomes`, but the first failure is raised, under the task's ``name`` and number."""
    with closing(outcomes(function, items, executor)) as results:
        for index, outcome in enumerate(results, start=1):
            if isinstance(outcome, Exception):
                kind = InputError if isinstance(outcome, InputError) else RuntimeError
                raise kind(f"{name} {index} of {len(items)} failed: {outcome!r}") from outcome
            yield outcome


def _caught(call: Callable[[], Value]) -> Value | Exception:
    try:
        return call()
    except Exception as error:
        return error


def _transport(
    function: Callable[[Item], Value], executor: Executor
) -> tuple[Callable[[Item], Future], Callable[[Future], Value]]:
    """How to submit an item, and how to read the result from its future."""
    if isinstance(executor, ThreadPoolExecutor):
        return lambda item: executor.submit(in_thread, function, item), Future.result
    import cloudpickle  # unlike pickle, it takes the lambdas and closures of a notebook

    task = partial(_in_process, cloudpickle.dumps(function))
    # Dask runs equal tasks only once, which would make random trials copies of each other.
    return (
        lambda item: executor.submit(task, cloudpickle.dumps(item), uuid.uuid4().hex),
        lambda future: cloudpickle.loads(future.result()),
    )


def _submitted(submit: Callable[[], Future]) -> Future:
    """The task's future. If a broken pool refuses the task, the future holds that error."""
    outcome = _caught(submit)
    if isinstance(outcome, Future):
        return outcome
    failed: Future = Future()
    failed.set_exception(outcome)
    return failed


def _worker_count(executor: Executor) -> int:
    if hasattr(executor, "_client"):  # Dask
        return max(sum(executor._client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def in_thread(function: Callable[[Item], Value], item: Item) -> Value:
    with single_threaded():
        return function(item)


def _in_process(function: bytes, item: bytes, _token: str) -> bytes:
    import cloudpickle
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        value = in_thread(cloudpickle.loads(function), cloudpickle.loads(item))
        return cloudpickle.dumps(value)
