"""An array whose bytes lie in one piece: in a file, or in a compressed member of a zip archive."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from odlrecon.files.recording import reading
from odlrecon.files.stored.adapters import as_slice, ranges, runs
from odlrecon.operators.support.types import Array

# A memory map of the whole file would count every page that was ever touched as memory in use.
_WINDOW = 1 << 19  # bytes that are read at a time


@dataclass(frozen=True)
class RawArray:
    """`Frames` in C order, which begin at the byte ``offset``."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    member: str | None = None

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        wanted = ranges(index, self.shape) or [range(1)]
        out = np.empty([len(entries) for entries in wanted], self.dtype.newbyteorder("="))
        if out.size:
            with reading(self.path, "an array"), self._opened() as file:
                self._fill(out, file, self.offset, self.shape[1:], wanted)
        return out if self.shape else out.reshape(())

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        if self.member is None:
            with self.path.open("rb") as file:
                yield file
        else:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as member:
                member.MAX_SEEK_READ = _WINDOW  # type: ignore[attr-defined]
                yield member

    def _fill(
        self, out: Array, file: IO[bytes], offset: int, item: tuple[int, ...], wanted: list[range]
    ) -> None:
        """Read from an array whose entries along its first axis have the shape ``item``."""
        size = math.prod(item) * self.dtype.itemsize
        first, *others = wanted
        # Where few rows of each frame are wanted, skip the others. Small gaps are not worth a seek.
        if size > _WINDOW or (item and size > 1 << 14 and len(others[0]) < item[0]):
            for target, entry in zip(out, first, strict=True):
                self._fill(target, file, offset + entry * size, item[1:], others)
            return
        per_window = 1 if size * (first.step - 1) > 1 << 14 else _WINDOW / (size * first.step)
        for run in runs(range(len(first)), per_window):
            entries = first[as_slice(run)]
            file.seek(offset + entries[0] * size)
            count = entries[-1] - entries[0] + 1
            window = np.frombuffer(file.read(count * size), self.dtype).reshape(count, *item)
            out[as_slice(run)] = window[:: first.step, *map(as_slice, others)]
