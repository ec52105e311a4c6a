"""Compile kernels with Numba, and run them on several cores.

Kernels release the GIL and run on a plain thread pool. Numba's own threading layers are avoided:
``workqueue`` aborts under concurrent calls, and GNU OpenMP fails after ``fork``.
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


def _cached(**options: object) -> Callable[[Callable], Callable]:
    """A decorator that compiles a function, and keeps the code on disk if it can."""
    options |= {"nogil": True, "error_model": "numpy"}

    def compile(function: Callable) -> Callable:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder can be written to, so each process compiles anew
            return numba.njit(**options)(function)

    return compile


kernel = _cached(fastmath={"contract"})
"""Decorator for a compiled function: cached on disk, with fused multiply-adds."""

reducing_kernel = _cached(fastmath={"contract", "reassoc"})
"""Like `kernel`, but the compiler may reorder sums, so that it can vectorise them."""

bare_kernel = _cached(fastmath={"contract"}, _nrt=False)
"""Like `kernel`, without the reference counts that slow short loops. It cannot allocate."""

inlined_kernel = numba.njit(inline="always", error_model="numpy")
"""For a short function in an inner loop. Inlining avoids counting references to its arrays."""

_WORK_PER_THREAD = 300_000  # the fewest inner-loop steps that are worth another thread
_WORK_PER_PIECE = 8_000_000  # the fewest steps that are worth the set-up of another piece
_MOST_THREADS = 256  # the pool starts a thread only when it is needed

_FIRST_PROCESS = os.getpid()

_setting: int | None = None  # the count given to set_threads
_in_worker: ContextVar[bool] = ContextVar("in_worker", default=False)


def set_threads(count: int | None) -> int:
    """Set how many threads the compiled kernels use, such as those of `Projector`.

    Parameters
    ----------
    count : int or None
        The largest number of threads, at least 1. None restores the default. That is the
        environment variable ``NUMBA_NUM_THREADS``, or else every core that this process may use.

    Returns
    -------
    int
        The number of threads before this call.

    Examples
    --------
    >>> before = orc.set_threads(1)
    >>> orc.set_threads(None)
    1
    """
    global _setting
    before = thread_count()
    _setting = None if count is None else whole(count, "count")
    return before


def is_forked() -> bool:
    """Whether this process is a copy of the one that imported the package."""
    return os.getpid() != _FIRST_PROCESS


def thread_count() -> int:
    """How many threads a kernel may use now."""
    if _in_worker.get():
        return 1
    return _setting or int(numba.config.NUMBA_NUM_THREADS)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Use one thread inside an executor's task, because its other workers use the other cores."""
    token = _in_worker.set(True)
    try:
        yield
    finally:
        _in_worker.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="odlrecon")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(
    task: Callable[[int, int], object], count: int, work: float, *, pieces: int = 1
) -> None:
    """Call ``task(start, stop)`` on disjoint ranges that cover ``range(count)``.

    ``work`` is the total number of inner-loop steps. A small job stays on the calling thread. A
    large job is cut into up to ``pieces`` ranges per thread, so that a fast core can take more.
    """
    threads = max(1, min(thread_count(), count, int(work / _WORK_PER_THREAD)))
    if threads == 1:
        task(0, count)
        return
    pieces_per_thread = max(1, min(pieces, int(work / threads / _WORK_PER_PIECE)))
    parts = min(count, threads * pieces_per_thread)
    queue = deque((count * part // parts, count * (part + 1) // parts) for part in range(parts))

    def work_through_queue() -> None:
        while True:
            try:
                start, stop = queue.popleft()
            except IndexError:
                return
            task(start, stop)

    others = [_pool().submit(work_through_queue) for _ in range(threads - 1)]
    try:
        work_through_queue()
    finally:
        queue.clear()
        wait(others)
    for other in others:
        other.result()  # raises the thread's exception, if there was one
