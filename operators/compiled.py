"""How kernels are compiled and spread over the cores.

Kernels release the GIL and run on a plain thread pool. Numba's own threading layers are avoided:
``workqueue`` aborts under concurrent calls, and GNU OpenMP dies after ``fork``.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numba

from odlrecon.operators.errors import whole

kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
"""Decorator for a compiled function: cached on disk, with fused multiply-adds."""

reducing_kernel = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"}
)
"""Like `kernel`, and free to reorder sums, which lets them vectorise."""

inlined_kernel = numba.njit(inline="always", error_model="numpy")
"""For a short helper of a hot loop, where a call would count references to its arrays."""

_WORK_PER_THREAD = 300_000  # inner-loop steps that repay waking a thread


_setting: int | None = None
_in_worker: ContextVar[bool] = ContextVar("in_worker", default=False)


def set_threads(count: int | None) -> int:
    """Set how many threads the kernels use, and return the count that held before.

    The default, which None restores, is ``NUMBA_NUM_THREADS`` or else every core that this
    process may use.

    Examples
    --------
    >>> before = orc.set_threads(1)
    >>> orc.set_threads(None)
    1
    """
    global _setting
    before, _setting = thread_count(), None if count is None else whole(count, "count")
    return before


def thread_count() -> int:
    return 1 if _in_worker.get() else _setting or int(numba.config.NUMBA_NUM_THREADS)


@contextmanager
def single_threaded() -> Iterator[None]:
    """For a task of an executor, whose other workers have the other cores."""
    token = _in_worker.set(True)
    try:
        yield
    finally:
        _in_worker.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(256, thread_name_prefix="odlrecon")  # it starts them only on demand


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(task: Callable[[int, int], object], count: int, work: float) -> None:
    """Call ``task(start, stop)`` on disjoint ranges that cover ``range(count)``.

    ``work`` is the number of inner-loop steps in all. Small jobs stay on the calling thread.
    """
    parts = max(1, min(thread_count(), count, int(work / _WORK_PER_THREAD)))
    cuts = [count * part // parts for part in range(parts + 1)]
    others = [_pool().submit(task, cuts[part], cuts[part + 1]) for part in range(1, parts)]
    try:
        task(cuts[0], cuts[1])
    finally:
        if others:
            wait(others)
    for other in others:
        other.result()
