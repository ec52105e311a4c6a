"""How much memory a job may use."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

_SHARE_OF_FREE = 0.75
_PREFIXES = "kmgt"
_CONTAINER = Path("/sys/fs/cgroup")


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


def default_budget() -> float:
    """Most of the memory that is free. In a container, that is within the container's limit."""
    import psutil

    free = psutil.virtual_memory().available
    try:
        limit = int((_CONTAINER / "memory.max").read_text())
        used = dict(line.split() for line in (_CONTAINER / "memory.stat").read_text().splitlines())
        free = min(free, limit - int(used["anon"]))
    except (OSError, ValueError, KeyError):  # there is no limit
        pass
    return _SHARE_OF_FREE * free
