"""Timing two things fairly on a machine whose speed drifts."""

import platform
import time
import tracemalloc
from pathlib import Path

from odlrecon.operators.support.compiled import thread_count


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {thread_count()} threads"


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def race(*functions, rounds=3, budget=1.0):
    """The best time of each. They take turns, each repeating for ``budget`` seconds a round."""
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            spent = 0.0
            while spent < budget:
                elapsed = seconds(function)
                best[index], spent = min(best[index], elapsed), spent + elapsed
    return best


def peak_bytes(function):
    """The most memory that NumPy and Numba hold at once during the call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
