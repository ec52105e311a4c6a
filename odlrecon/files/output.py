"""Write files safely: never replace one by accident, and never leave one half written."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from odlrecon.files.volumes.ome_zarr import SUFFIX, is_zarr
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import FilePath

_CURES = {
    errno.ENOSPC: "Make room, or use another disk.",
    errno.EDQUOT: "Make room, or use another disk.",
    errno.EFBIG: "Use a disk that allows larger files, or write a .zarr image.",
    errno.EACCES: "Check its permissions, and close any program that has it open.",
    errno.EPERM: "Check its permissions.",
    errno.ENAMETOOLONG: "Use a shorter name.",
}
_KEPT_LETTERS = 24  # of a name, in that of its temporary file. The whole name may be too long.


def writable(path: FilePath, *, overwrite: bool) -> Path:
    """The path, or an error that says why nothing can be written there."""
    path = Path(path).expanduser()
    with writing(path), suppress(FileNotFoundError, NotADirectoryError):
        path.lstat()  # it fails if the name is too long, or a folder is closed to us
    if path.is_dir() and not (path.suffix.lower() == SUFFIX and is_zarr(path)):
        raise InputError(f"{path} is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or use another.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} is not writable. Use another.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists. Use another name, or --force (in Python: overwrite=True)."
        )
    return path


def unused_name(path: Path) -> Path:
    """``path``, with a number added if that is taken."""
    stem, dot, suffix = path.name.partition(".")
    number = 1
    while path.exists():
        number += 1
        path = path.with_name(f"{stem}-{number}{dot}{suffix}")
    return path


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make a failed write name the user's file, the cause and the cure. It stays an OSError."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        cure = _CURES.get(error.errno or 0, "Check the disk, or use another folder.")
        message = f"{path} cannot be written: {cause}. {cure}"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


@contextmanager
def replacing(path: Path, *, named: Path | None = None) -> Iterator[Path]:
    """A temporary file with the same suffixes, which becomes ``path`` if all goes well.

    An error gives the name of ``path``, or that of the file that it is ``named`` after.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name[-_KEPT_LETTERS:]}")
    try:
        with writing(named or path):
            yield temporary
            flush(temporary, *temporary.rglob("*"))
            replace(temporary, path)
    finally:
        with suppress(OSError):  # it must not hide the first error
            remove(temporary)


def replace(new: Path, path: Path) -> None:
    """Move a file, or a folder such as a Zarr image, to ``path``. It must be on the disk already."""
    old = new.with_name(f"{new.name}.old")
    try:
        if path.is_dir() or (new.is_dir() and path.exists()):
            remove(old)
            os.replace(path, old)
        os.replace(new, path)
    except BaseException:
        if old.exists() and not path.exists():
            os.replace(old, path)
        raise
    flush(path, path.parent)  # Windows keeps the new name when the file is flushed
    remove(old)


def flush(*paths: Path) -> None:
    """Wait until these files, and the names in these folders, are on the disk."""
    for path in sorted(paths, key=lambda path: -len(path.parts)):  # a folder after its files
        is_folder = path.is_dir()
        try:
            # Windows flushes only a file that is open for writing, and opens no folder.
            handle = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
            try:
                os.fsync(handle)
                if sys.platform == "darwin":  # its fsync leaves the data in the drive's cache
                    import fcntl

                    with suppress(OSError):
                        fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
            finally:
                os.close(handle)
        except OSError as error:
            is_unsupported = error.errno in (
                errno.EINVAL,
                errno.ENOTSUP,
            )  # as on some network disks
            if not (is_unsupported or (is_folder and error.errno in (errno.EACCES, errno.EBADF))):
                raise


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
