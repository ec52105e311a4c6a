"""How kernels are compiled and spread over the cores.

Kernels release the GIL and run on a plain thread pool. Numba's own threading layers are avoided:
``workqueue`` aborts under concurrent calls, and GNU OpenMP dies after ``fork``.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import numba

kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
"""Decorator for a compiled function: cached on disk, with fused multiply-adds."""

reducing_kernel = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"}
)
"""Like `kernel`, and free to reorder sums, which lets them vectorise."""

inlined_kernel = numba.njit(inline="always", error_model="numpy")
"""For a short helper of a hot loop, where a call would count references to its arrays."""

_WORK_PER_THREAD = 300_000  # inner-loop steps that repay waking a thread


def thread_count() -> int:
    """The cores this process may use, or ``NUMBA_NUM_THREADS`` if that is set."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, thread_count() - 1), thread_name_prefix="odlrecon")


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
