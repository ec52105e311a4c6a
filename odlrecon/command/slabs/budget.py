"""How much memory a job may use."""

from __future__ import annotations

import argparse
import re

from odlrecon.operators.support.memory import usable_memory

_SHARE_OF_FREE = 0.75
_PREFIXES = "kmgt"


def memory_size(text: str) -> float:
    """The bytes in a size such as 500MB, 1.5G or 2GiB."""
    found = re.fullmatch(r"\s*(\d*[.,]?\d+)\s*(?:([kmgt])(i?)b?|b)\s*", text.lower())
    if not found or not (number := float(found[1].replace(",", "."))):
        raise argparse.ArgumentTypeError(f"give a size with its unit, such as 500MB, not {text!r}")
    return number * (1024 if found[3] else 1000) ** (
        _PREFIXES.index(found[2]) + 1 if found[2] else 0
    )


def in_words(size: float) -> str:
    power = sum(size >= 999.5 * 1000**n for n in range(len(_PREFIXES)))
    return f"{size / 1000**power:.3g} {['', 'k', 'M', 'G', 'T'][power]}B"


def budget_of(arguments: argparse.Namespace) -> float:
    """--memory, if there is so much or if it is for a cluster. Otherwise most of what is free."""
    import psutil

    usable = usable_memory()
    if arguments.memory and (arguments.memory <= usable or arguments.scheduler):
        return arguments.memory
    return _SHARE_OF_FREE * min(psutil.virtual_memory().available, usable)
