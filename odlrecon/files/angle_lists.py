"""Lists of angles in degrees, in a text file."""

from pathlib import Path

import numpy as np

from odlrecon.files.recording import reading
from odlrecon.operators.arrays import Array


def read_angles(path: Path) -> Array:
    """The angles in radians."""
    with reading(path, "a list of angles"):
        if path.suffix.lower() == ".npy":
            return np.deg2rad(np.load(path, allow_pickle=False).astype(np.float64).ravel())
        return parse_angles(path.read_text(encoding="utf-8-sig"))


def parse_angles(text: str) -> Array:
    return np.deg2rad([float(word) for word in text.replace(",", " ").split()])
