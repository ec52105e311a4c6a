"""Checks on plain arguments. Each error names the argument and what it must be."""

from __future__ import annotations

import math
import numbers
import os
from typing import Any

from odlrecon.operators.support.errors import InputError


def finite(value: Any, name: str) -> float:
    """``value`` as a Python float, which is the only scalar that ODL takes."""
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return number


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    number = finite(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' * or_zero}positive, not {number:g}.")
    return number


def whole(value: Any, name: str, *, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def one_of(value: Any, name: str, choices: Any) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
    return value


def require_memory(size: float, what: str, cure: str) -> None:
    """Refuse a job of ``size`` bytes that this machine cannot hold."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return  # Windows does not say, and does not overcommit: NumPy's MemoryError names the size
    if size > memory:
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory / 1e9:.1f} GB. {cure}"
        )
