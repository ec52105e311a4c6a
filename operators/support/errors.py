"""The error and the warning that odlrecon raises, and the checks on plain arguments."""

import math
import numbers
import os
import sys
import warnings
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the cure."""


class ReconstructionWarning(UserWarning):
    """The work goes on, but its result may not be what was meant."""


def warn(message: str) -> None:
    """Issue a `ReconstructionWarning` that points at the caller's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("odlrecon", "odl"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReconstructionWarning, stacklevel=level)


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
