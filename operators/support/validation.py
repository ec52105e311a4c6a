"""Checks on plain arguments. Each error names the argument and what it must be."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Collection
from types import ModuleType
from typing import Any

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.memory import usable_memory

_ALWAYS_FITS = 1e6  # bytes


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
    """Refuse a job of ``size`` bytes if there is less memory. ``cure`` is the advice."""
    if size > _ALWAYS_FITS and size > (memory := usable_memory()):
        raise InputError(
            f"{what} would need {_in_gb(size)} of memory, and only {_in_gb(memory)} can be used "
            f"here. {cure}"
        )


def _in_gb(size: float) -> str:
    return format(size / 1e9, ".2f" if size < 1e9 else ",.1f" if size < 1e18 else ".1e") + " GB"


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
