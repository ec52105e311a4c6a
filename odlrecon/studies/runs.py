"""Fair figures: several runs of each experiment, and each method at its own best weight."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from odlrecon.operators.support.compiled import thread_count
from odlrecon.operators.support.types import Array
from odlrecon.studies.report import beside

RUNS = 4
"""Each run has its own noise and its own first angle."""
_MOST_MOVES = 6

_Outcome = TypeVar("_Outcome")


def each_run(experiment: Callable[[int], _Outcome], n_runs: int = RUNS) -> list[_Outcome]:
    """The outcome of ``experiment(run)`` for each run."""
    with ThreadPoolExecutor(thread_count()) as executor:
        return list(executor.map(experiment, range(n_runs)))


def spread(values: Sequence[float] | Array, digits: int = 2) -> str:
    """The mean of a figure over the runs, with its range in brackets."""
    low, mean, high = (beside(float(f(values)), None, digits) for f in (np.min, np.mean, np.max))
    return mean if low == high else f"{mean} ({low} to {high})"


def best_weight(error: Callable[[float], float], first: float) -> float:
    """The weight with the least error, to a factor of 2.

    The search walks downhill from ``first``, and goes no further than a factor of 64.
    """
    tried = cache(lambda power: error(first * 2.0**power))
    direction = -1 if tried(-1) < tried(0) else 1
    best = 0
    while abs(best) < _MOST_MOVES and tried(best + direction) < tried(best):
        best += direction
    return first * 2.0**best
