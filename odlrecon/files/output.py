"""Write files safely: never replace one by accident, and never leave one half written."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import FilePath


def writable(path: FilePath, *, overwrite: bool) -> Path:
    """The path, or an error that says why nothing can be written there."""
    path = Path(path).expanduser()
    if path.is_dir():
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
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
