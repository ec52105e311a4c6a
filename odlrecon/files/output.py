"""Write files safely: never replace one by accident, and never leave one half written."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from odlrecon.files.volumes.ome_zarr import SUFFIX, is_zarr
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import FilePath


def writable(path: FilePath, *, overwrite: bool) -> Path:
    """The path, or an error that says why nothing can be written there."""
    path = Path(path).expanduser()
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
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file with the same suffixes, which becomes ``path`` if all goes well."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        replace(temporary, path)
    finally:
        remove(temporary)


def replace(new: Path, path: Path) -> None:
    """Move a file, or a folder such as a Zarr image, to ``path``."""
    old = new.with_name(f"{new.name}.old")
    if path.is_dir() or (new.is_dir() and path.exists()):
        os.replace(path, old)
    os.replace(new, path)
    remove(old)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
