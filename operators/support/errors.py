"""The error and the warning that odlrecon raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class InputError(ValueError):
    """An argument or a file cannot be used.

    The message says what is wrong and how to correct it. This is a kind of ``ValueError``.

    Examples
    --------
    >>> try:
    ...     orc.Huber(delta=-1)
    ... except orc.InputError as error:
    ...     print(error)
    delta must be positive, not -1.
    """


class ReconstructionWarning(UserWarning):
    """The computation continues, but its result may not be what you wanted.

    Python's ``warnings`` module can hide these warnings, or turn them into errors.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     weights = orc.statistical_weights([100, 0])
    >>> caught[0].category is orc.ReconstructionWarning
    True
    >>> print(caught[0].message)
    1 of 2 rays have no usable counts, and get zero weight.
    """


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather our warnings of this thread in a list, as around a user's function or a worker's task.

    It changes no computation. ``warnings.catch_warnings`` would do, but is not safe in threads.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `ReconstructionWarning` that points at the caller's own code."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and _is_in_library(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ReconstructionWarning, stacklevel=level)


def _is_in_library(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").split(".")[0]
    return package in ("odlrecon", "odl")
