"""How much memory there is."""

from __future__ import annotations

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")
_GROUPS = Path("/sys/fs/cgroup")
# For each version of Linux's control groups: its controller, its limit, and the memory in use.
_VERSIONS = [("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss")]


def usable_memory() -> float:
    """The most bytes that a job can get: the machine's, or what is left under a lower limit."""
    return max(min([_of_machine(), *_left_in_containers(), *_left_in_process()]), 0)


def _of_machine() -> float:
    try:
        if sys.platform == "win32":
            status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which begins with its length
            ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
            return status[1] or math.inf
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _left_in_containers() -> Iterator[float]:
    """Docker, Slurm and systemd limit the control group of a process, or a group above it."""
    groups = dict(re.findall(r"^\d+:(.*?):/(.*)$", _text(_PROCESS / "cgroup"), re.MULTILINE))
    for controller, limit_name, used_name in _VERSIONS:
        own = Path(groups.get(controller, ""))
        for group in (own, *own.parents):
            folder = _GROUPS / controller / group
            if (limit := _text(folder / limit_name).strip()).isdigit():
                yield int(limit) - _number(folder / "memory.stat", used_name)


def _left_in_process() -> Iterator[float]:
    """The limits that ``ulimit -v`` and ``ulimit -d`` set."""
    try:
        import resource
    except ImportError:  # on Windows
        return
    for kind, used_name in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - 1024 * _number(_PROCESS / "status", used_name)


def _number(path: Path, name: str) -> int:
    found = re.search(rf"^{name}\s+(\d+)", _text(path), re.MULTILINE)
    return int(found[1]) if found else 0


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:  # this system has no such limit
        return ""
