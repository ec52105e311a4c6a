"""The options of `load`: given by the user, else read from the file, found from the data, or assumed."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np

from odlrecon.files.angle_lists import read_angles
from odlrecon.files.recording import existing
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

OPTIONS = (
    "geometry",
    "angles",
    "arc",
    "det_spacing",
    "source_origin",
    "source_detector",
    "curved",
    "pitch",
    "remove_rings",
    "clean",
    "center",
    "det_offset",
    "intensity",
    "transposed",
    "axes",
    "entry",
    "flat",
    "dark",
    "correct_air",
    "tilt",
    "emission",
    "energy_window",
    "radius",
    "energy",
    "view_time",
    "bed",
    "every",
    "rows",
    "bin",
)
_RIVALS = [
    ("angles", "arc"),
    ("center", "det_offset"),
    ("axes", "transposed"),
]  # two ways to give the same thing


def flag(name: str) -> str:
    """The command's flag for an option, such as ``--det-spacing``."""
    return "--" + name.replace("_", "-")


def table(notes: dict[str, str]) -> str:
    """The notes as two aligned columns."""
    width = max(map(len, notes), default=0)
    return "\n".join(f"{name:<{width}}  {note}" for name, note in notes.items())


class MissingSetting(InputError):
    """Neither the file nor the user gave a value that the data do not decide."""


class Settings:
    """Looks up options, and keeps a note of where each value came from."""

    def __init__(self, given: dict[str, Any], *, only_a_look: bool = False) -> None:
        self.only_a_look = only_a_look  # then a large scan is read only in part
        if unknown := sorted(set(given) - set(OPTIONS)):
            raise InputError(f"load has no option {unknown[0]!r}. It takes {', '.join(OPTIONS)}.")
        self.given = {name: value for name, value in given.items() if value is not None}
        for first, second in _RIVALS:
            if first in self.given and second in self.given:
                raise InputError(f"Give either {flag(first)} or {flag(second)}, not both.")
        self.read: dict[str, Any] = {}
        self.notes: dict[str, str] = {}

    @property
    def gives_angles(self) -> bool:
        """Whether the user gave the angles. Readers then skip the file's, which may be damaged."""
        return "angles" in self.given or "arc" in self.given

    @cached_property
    def listed_angles(self) -> Array | None:
        """The angles that the user gave, in radians."""
        angles = self.given.get("angles")
        if isinstance(angles, str | os.PathLike):
            return read_angles(existing(angles))
        return None if angles is None else as_array(angles, "angles", dtype=np.float64).ravel()

    @property
    def angles(self) -> Array | None:
        """The list of angles that the user or the file gave, in radians."""
        return self.listed_angles if "angles" in self.given else self.get("angles")

    def add_from_file(self, stated: dict[str, Any]) -> None:
        """Keep the options that the file states, except where the user gave the rival option."""
        overruled: set[str] = set()
        for first, second in _RIVALS:
            if first in self.given:
                overruled.add(second)
            if second in self.given:
                overruled.add(first)
        self.read = {name: value for name, value in stated.items() if name not in overruled}

    def get(self, name: str, default: Any = None) -> Any:
        """The user's value, or else the file's, or else the default."""
        return self.given.get(name, self.read.get(name, default))

    def require(self, names: list[str], why: str) -> None:
        """Raise `MissingSetting` unless all these options have a value."""
        if missing := [name for name in names if self.get(name) is None]:
            raise MissingSetting(
                f"{why} Give {' and '.join(map(flag, missing))} "
                f"(in Python: {', '.join(name + '=' for name in missing)})."
            )

    def note(self, name: str, text: str, *, guess: str = "assumed", label: str = "") -> None:
        """Record an option's value in words, and its origin. That is ``guess`` unless it is stated."""
        origin = "read" if name in self.read else guess
        origin = "given" if name in self.given else f"{origin}; {flag(name)} overrides"
        self.notes[label or name.replace("_", " ")] = f"{text} ({origin})"
