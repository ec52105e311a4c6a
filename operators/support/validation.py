"""Checks on plain arguments. Each error names the argument and what it must be."""

from __future__ import annotations

import importlib
import math
import numbers
import os
from collections.abc import Collection
from types import ModuleType
from typing import Any

from odlrecon.operators.support.errors import InputError


def finite(value: Any, name: str) -> float:
    """Require a finite number, and return it as a Python float, the only scalar that ODL takes."""
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return number


def positive(value: object, name: str, *, or_zero: bool = False) -> float:
    """Require a finite number above zero, or also zero with ``or_zero``. Return it as a float."""
    number = finite(value, name)
    if number < 0 or (number == 0 and not or_zero):
        allowed = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be {allowed}, not {number:g}.")
    return number


def whole(value: object, name: str, *, minimum: int = 1) -> int:
    """Require an integer of at least ``minimum``, and return it as a Python int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """Require one of the strings in ``choices``, and return it."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
    return value


def require_memory(size: float, what: str, cure: str) -> None:
    """Refuse a job of ``size`` bytes if the computer has less memory. ``cure`` is the advice."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        # Windows has no sysconf. It does not overcommit memory, so NumPy raises a MemoryError.
        return
    if size > memory:
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory / 1e9:.1f} GB. {cure}"
        )


def optional_library(name: str, extra: str, job: str) -> ModuleType:
    """Import a library that only one of our extras installs."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name.split(".")[0]:
            raise
        raise ModuleNotFoundError(
            f'{job} needs {error.name}. In the clone, run: pip install -e ".[{extra}]"',
            name=error.name,
        ) from None
