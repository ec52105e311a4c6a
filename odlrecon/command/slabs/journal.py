"""A volume that is being made. It lies in a folder of its own until its last slab is done."""

from __future__ import annotations

import json
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import odlrecon as orc
from odlrecon.command.slabs.budget import in_words
from odlrecon.files.output import flush, remove, replace, replacing, writable, writing
from odlrecon.files.volumes.writers import BIGTIFF, ImageFile
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Space

_FORMAT = 1
_NOTES = "journal.json"
_VOLUME = "slices.part"
_SLAB_KEYS = {"first", "slices", "checksum", "iterations", "stop_reason", "parameters"}


@dataclass
class Notes:
    """What a job needs to go on. ``job`` is a fingerprint of the scan and the flags."""

    job: str
    command: list[str]
    budget: float
    choices: dict[str, Any]
    offset: int = 0
    headers: int | None = None  # their checksum
    done: int = 0  # slices
    slabs: list[dict[str, Any]] = field(default_factory=list)
    format: int = _FORMAT

    def hold(self, slabs: list[dict[str, Any]]) -> None:
        self.slabs = sorted(slabs, key=lambda slab: slab["first"])
        self.done = sum(slab["slices"] for slab in slabs)

    def gaps(self, count: int) -> list[range]:
        """The runs of slices that are not done."""
        done = [_slices_of(slab) for slab in self.slabs]
        starts = [0, *(slices.stop for slices in done)]
        return list(map(range, starts, [*(slices.start for slices in done), count]))


def _slices_of(slab: dict[str, Any]) -> range:
    return range(slab["first"], slab["first"] + slab["slices"])


def folder_for(output: Path) -> Path:
    return output.with_name(f"{output.name}.unfinished")


class Journal:
    """The slices that are done, and notes on them. The notes never claim more than is on the disk."""

    def __init__(self, output: Path, suffix: str, space: Space) -> None:
        self.folder = folder_for(output)
        self._output = output
        self._space = space
        suffix = BIGTIFF if suffix.startswith(".tif") else suffix
        self._volume = ImageFile(self.folder / _VOLUME, suffix, space.shape, np.dtype(np.float32))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs out of the folder. The system frees the lock of a job that is killed."""
        from filelock import FileLock, Timeout

        path = self.folder.with_name(f".{self.folder.name}.lock")
        with writing(self._output):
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
            is_begun = notes.done > 0
            if (notes.job, notes.format) == (job, _FORMAT):
                return notes
            other = f"another scan or other flags: {' '.join(notes.command)}. Run that to finish it"
        except (ValueError, TypeError):
            other, is_begun = "a job whose notes are damaged. Use another output name", True
        if is_begun and not force:
            raise InputError(f"{self.folder} holds slabs of {other}, or discard it with --force.")
        return None

    def begin(self, notes: Notes) -> None:
        self.discard()
        size = 4 * math.prod(self._space.shape)
        if size > (free := shutil.disk_usage(self.folder.parent).free):
            raise InputError(
                f"{self._output} takes {in_words(size)}, and its disk has {in_words(free)} free. "
                "Make room, write it elsewhere, or use --bin."
            )
        try:
            with writing(self._output):
                self.folder.mkdir()
                flush(self.folder.parent)
                self._volume = self._empty(self._volume.path)
                self._note_headers(notes)
            self._keep(notes)
        except BaseException:
            self.discard()
            raise

    def check(self, notes: Notes) -> None:
        """Mend the volume's headers, and forget each slab that is not as it was written."""
        self._volume = self._volume._replace(offset=notes.offset)
        if notes.headers is None or self._volume.checksum(None) != notes.headers:
            spare = self.folder / f"{_VOLUME}.new"
            with writing(self._output):
                try:
                    empty = self._empty(spare)
                    self._volume = empty._replace(path=self._volume.path)
                    self._volume.take_headers(empty)
                finally:
                    remove(spare)
                self._note_headers(notes)
        notes.hold([slab for slab in notes.slabs if self._is_intact(slab)])
        self._keep(notes)

    def add(self, notes: Notes, slices: range, slab: orc.Result) -> None:
        with writing(self._output):
            self._volume.write(slices.start, slab.image)
            self._volume.flush(slices)
        entry = {
            "first": slices.start,
            "slices": len(slices),
            "checksum": self._volume.checksum(slices),
            "iterations": slab.n_iter,
            "stop_reason": slab.stop_reason,
            "parameters": slab.parameters,
        }
        later = copy(notes)
        later.hold([*notes.slabs, entry])
        self._keep(later)
        notes.hold(later.slabs)

    def finish(self, *, force: bool) -> None:
        output = writable(self._output, overwrite=force)
        with writing(output):
            replace(self._volume.path, output)
        self.discard()

    def discard(self) -> None:
        remove(self.folder)

    def _empty(self, path: Path) -> ImageFile:
        volume = self._volume
        return ImageFile.create(path, volume.suffix, volume.shape, volume.dtype, self._space)

    def _note_headers(self, notes: Notes) -> None:
        self._volume.flush(None)
        notes.offset = self._volume.offset
        notes.headers = self._volume.checksum(None)

    def _is_intact(self, slab: dict[str, Any]) -> bool:
        if not slab.keys() >= _SLAB_KEYS:  # older releases kept no checksum
            return False
        checksum = self._volume.checksum(_slices_of(slab))
        return checksum is not None and checksum == slab["checksum"]

    def _keep(self, notes: Notes) -> None:
        with replacing(self.folder / _NOTES, named=self._output) as temporary:
            temporary.write_text(json.dumps(asdict(notes)), encoding="utf-8")
