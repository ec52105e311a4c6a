"""Find a public file on this computer, or download it."""

from __future__ import annotations

import os
from pathlib import Path

from odlrecon.operators.support.errors import InputError

_REGISTRY = Path(__file__).with_name("registry.txt")
_PATIENCE = 15  # seconds


class Unavailable(InputError, OSError):
    """A public file is not here, and cannot be downloaded."""


def fetch(name: str) -> Path:
    """The file of the registry with this name. Its checksum has been tested."""
    import pooch

    lines = map(str.split, _REGISTRY.read_text(encoding="utf-8").splitlines())
    checksum, *addresses = next(words[1:] for words in lines if words[0] == name)
    if folder := os.environ.get("ODLRECON_DATA"):
        path = Path(folder).expanduser() / name
        if path.is_file():
            if pooch.file_hash(str(path)) != checksum:
                raise InputError(
                    f"{path} is not the published file: its checksum differs. Move it away, or "
                    "read it with odlrecon.load."
                )
            return path
    if mirror := os.environ.get("ODLRECON_MIRROR"):
        if not mirror.startswith(("http://", "https://")):
            raise InputError(
                f"ODLRECON_MIRROR must begin with http:// or https://, not be {mirror}."
            )
        addresses = [f"{mirror.rstrip('/')}/{name}"]
    cache = Path(pooch.os_cache("odlrecon"))
    if (cache / name).is_file() and pooch.file_hash(str(cache / name)) == checksum:
        return cache / name
    cure = f"Put the file in a folder as {name}, and name that folder in ODLRECON_DATA."
    if folder:
        cure = f"ODLRECON_DATA names {folder}, so you can also put the file at {path}."
    if not addresses:
        raise Unavailable(f"{name} has no pinned address, so it is not downloaded. {cure}")
    store = pooch.create(cache, "", registry={name: checksum}, urls={name: addresses[0]})
    try:
        return Path(store.fetch(name, downloader=pooch.HTTPDownloader(timeout=_PATIENCE)))
    except ValueError as error:
        raise Unavailable(
            f"What {addresses[0]} sent has the wrong checksum, so it was not kept. {cure}"
        ) from error
    except OSError as error:
        reason = f"({type(error).__name__}). Are you offline?"
        if status := getattr(getattr(error, "response", None), "status_code", None):
            reason = f"(HTTP status {status})."
        elif not hasattr(error, "response"):  # so it is no error of the network
            reason = f"into {cache} ({error})."
        raise Unavailable(f"{addresses[0]} cannot be downloaded {reason} {cure}") from error
