"""Find the header in a scanner's folder."""

from __future__ import annotations

from pathlib import Path

from odlrecon.files.scanners import mrc, nikon
from odlrecon.files.scanners.bruker import is_scan_log
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError


def header_in(folder: Path, settings: Settings) -> Path | None:
    """The file that describes the folder's scan, or None if there is none."""
    found = sorted(path for path in folder.iterdir() if _is_header(path))
    entry = settings.given.get("entry")
    if len(named := [path for path in found if entry in (path.name, path.stem)]) == 1:
        return named[0]
    # The scanners' reconstruction programs leave copies, such as name_recon.xtekct and name_rec.log.
    found = [path for path in found if not path.stem.lower().endswith(("_rec", "_recon"))] or found
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(
            f"{folder} holds several scans, or parts of one: {names}. Name the file of one, or "
            "choose it with --entry (in Python: entry=)."
        )
    return found[0] if found else None


def _is_header(path: Path) -> bool:
    suffix = path.suffix.lower()
    if path.name.startswith(".") or not path.is_file():
        return False
    if suffix in mrc.SUFFIXES:
        return mrc.angle_file(path) is not None
    return suffix in (*nikon.SUFFIXES, ".pca", ".txrm") or (suffix == ".log" and is_scan_log(path))
