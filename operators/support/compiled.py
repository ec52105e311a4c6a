"""How kernels are compiled and spread over the cores.

Kernels release the GIL and run on a plain thread pool. Numba's own threading layers are avoided:
``workqueue`` aborts under concurrent calls, and GNU OpenMP dies after ``fork``.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numba

from odlrecon.operators.support.validation import whole

kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
"""Decorator for a compiled function: cached on disk, with fused multiply-adds."""

reducing_kernel = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"}
)
"""Like `kernel`, and free to reorder sums, which lets them vectorise."""

bare_kernel = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False
)
"""Like `kernel`, without the reference counts that slow short loops. It cannot allocate."""

inlined_kernel = numba.njit(inline="always", error_model="numpy")
"""For a short helper of a hot loop, where a call would count references to its arrays."""

_WORK_PER_THREAD = 300_000  # inner-loop steps that repay waking a thread
_WORK_PER_PIECE = 8_000_000  # and that repay a piece's own set-up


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


def in_parallel(
    task: Callable[[int, int], object], count: int, work: float, *, pieces: int = 1
) -> None:
    """Call ``task(start, stop)`` on disjoint ranges that cover ``range(count)``.

    ``work`` is the number of inner-loop steps in all. Small jobs stay on the calling thread. A
    large one is cut into up to ``pieces`` for each thread, so that a fast core can take more.
    """
    threads = max(1, min(thread_count(), count, int(work / _WORK_PER_THREAD)))
    if threads == 1:
        task(0, count)
        return
    parts = min(count, threads * max(1, min(pieces, int(work / threads / _WORK_PER_PIECE))))
    queue = deque((count * part // parts, count * (part + 1) // parts) for part in range(parts))

    def drain() -> None:
        while True:
            try:
                start, stop = queue.popleft()
            except IndexError:
                return
            task(start, stop)

    others = [_pool().submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        queue.clear()
        wait(others)
    for other in others:
        other.result()
