"""A volume that is being made. It lies in a folder of its own until its last slab is done."""

from __future__ import annotations

import json
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import odlrecon as orc
from odlrecon.command.slabs.budget import in_words
from odlrecon.files.output import remove, replace, replacing, writable
from odlrecon.files.volumes.writers import EmptyImage, create, write_slices
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Space

_FORMAT = 1
_NOTES = "journal.json"
_VOLUME = "slices.part"


@dataclass
class Notes:
    """What a job needs to go on. ``job`` is a fingerprint of the scan and the flags."""

    job: str
    command: list[str]
    budget: float
    choices: dict[str, Any]
    offset: int = 0
    done: int = 0  # slices
    slabs: list[dict[str, Any]] = field(default_factory=list)
    format: int = _FORMAT


def folder_for(output: Path) -> Path:
    return output.with_name(f"{output.name}.unfinished")


class Journal:
    """The slices that are done, and notes on them. The notes never claim more than is on the disk."""

    def __init__(self, output: Path, suffix: str) -> None:
        self.folder = folder_for(output)
        self._output = output
        self._suffix = suffix
        self._volume = self.folder / _VOLUME

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs out of the folder. The system frees the lock of a job that is killed."""
        from filelock import FileLock, Timeout

        path = self.folder.with_name(f".{self.folder.name}.lock")
        try:
            lock = FileLock(path).acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another job is writing {self._output}. Wait for it, or use another output name."
            ) from None
        try:
            with lock:
                yield
        finally:
            with suppress(OSError):
                path.unlink()

    def earlier(self, job: str, *, force: bool) -> Notes | None:
        """The notes of this job, if it was begun. Another job's slabs are only given up by force."""
        if not self.folder.exists():
            return None
        names = [path.name for path in self.folder.glob("*")]
        if self.folder.is_file() or not all(_NOTES in n or _VOLUME in n for n in names):
            raise InputError(f"{self.folder} is in the way. Move it, or use another output name.")
        if not {_NOTES, _VOLUME} <= set(names):
            return None
        try:
            notes = Notes(**json.loads((self.folder / _NOTES).read_text(encoding="utf-8")))
            if (notes.job, notes.format) == (job, _FORMAT):
                return notes
            other = f"another scan or other flags: {' '.join(notes.command)}. Run that to finish it"
            is_begun = notes.done > 0
        except (ValueError, TypeError):
            other, is_begun = "a job whose notes are damaged. Use another output name", True
        if is_begun and not force:
            raise InputError(f"{self.folder} holds slabs of {other}, or discard it with --force.")
        return None

    def begin(self, notes: Notes, space: Space) -> None:
        self.discard()
        size = 4 * math.prod(space.shape)
        if size > (free := shutil.disk_usage(self.folder.parent).free):
            raise InputError(
                f"The volume takes {in_words(size)}, and its disk has {in_words(free)} free. Make "
                "room, write it elsewhere, or use --bin."
            )
        self.folder.mkdir()
        image = EmptyImage(space.shape, np.dtype(np.float32), space)
        notes.offset = create(self._volume, self._suffix, image)
        self._keep(notes)

    def add(self, notes: Notes, slab: orc.Result) -> None:
        write_slices(self._volume, self._suffix, notes.offset, notes.done, slab.image)
        notes.done += slab.shape[2]
        how = {"iterations": slab.n_iter, "stop_reason": slab.stop_reason}
        notes.slabs.append({"slices": slab.shape[2], **how, "parameters": slab.parameters})
        self._keep(notes)

    def finish(self, *, force: bool) -> None:
        replace(self._volume, writable(self._output, overwrite=force))
        self.discard()

    def discard(self) -> None:
        remove(self.folder)

    def _keep(self, notes: Notes) -> None:
        with replacing(self.folder / _NOTES) as temporary:
            temporary.write_text(json.dumps(asdict(notes)), encoding="utf-8")
