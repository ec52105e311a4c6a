"""The JSON file beside an image, which says how it was made."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

import odlrecon as orc
from odlrecon.files.output import replacing

_FORMAT = 1


def record_path(image: Path) -> Path:
    return image.with_name(image.name + ".json")


def has_record(image: Path) -> bool:
    """Whether the JSON file beside an image is one of ours, left over from a deleted image."""
    try:
        return "odlrecon" in json.loads(record_path(image).read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError):
        return False


def plain_parameters(result: orc.Result) -> dict[str, Any]:
    return {name: v for name, v in result.parameters.items() if not isinstance(v, np.ndarray)}


def write_record(
    image: Path,
    words: list[str],
    notes: dict[str, str],
    method: str,
    result: orc.Result,
    **more: object,
) -> None:
    record = {
        "format": _FORMAT,
        "odlrecon": orc.__version__,
        "command": ["odlrecon", *words],
        "scan": notes,
        "method": method,
        "parameters": plain_parameters(result),
        "iterations": result.n_iter,
        "stop_reason": result.stop_reason,
        "shape": result.shape,
        "spacing": result.space.cell_sides.tolist(),
        "origin": result.space.grid.min_pt.tolist(),
        **more,
    }
    with replacing(record_path(image)) as temporary:
        text = json.dumps(record, indent=2, ensure_ascii=False)
        # A file's name may hold bytes that are no text. JSON reads them back from their escapes.
        temporary.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
