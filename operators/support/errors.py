"""The error and the warning that odlrecon raises, and the checks on plain arguments."""

from __future__ import annotations

import sys
import warnings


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
