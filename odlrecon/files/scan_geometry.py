"""The geometry of a loaded scan, from its settings and its data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, Geometry
from odlrecon.operators.support.validation import finite, one_of, positive
from odlrecon.operators.tomography.geometry import cone_beam, fan_beam, parallel_beam
from odlrecon.preprocessing.rotation_axis import find_axis

GEOMETRIES = ("parallel", "fan", "cone")
_DISTANCES = ["source_origin", "source_detector"]


def build_geometry(
    data: Array, angles: Array, recording: Recording, settings: Settings
) -> Geometry:
    """The parallel, fan or cone beam that the settings describe."""
    default = "parallel"
    if any(settings.get(name) is not None for name in _DISTANCES):
        default = "fan" if data.ndim == 2 else "cone"
    kind = one_of(settings.get("geometry", default), "geometry", GEOMETRIES)
    settings.note("geometry", f"{kind} beam")
    if settings.get("pitch") and (kind != "cone" or data.ndim == 2):
        raise InputError("--pitch needs a cone beam with several rows.")
    if kind == "parallel":
        if any(settings.given.get(name) for name in [*_DISTANCES, "curved"]):
            raise InputError(
                "A parallel beam has no source distances and no curved detector. Leave them out, "
                "or use --geometry fan or cone."
            )
        sizes = _spacing(settings)[: data.ndim - 1]
        offset = _offset(data, angles, sizes[0], None, settings)
        return parallel_beam(angles, data.shape[1:], sizes, det_offset=offset)

    settings.require(
        [*_DISTANCES, "det_spacing"], f"A {kind} beam needs its distances and cell size."
    )
    if kind == "fan" and data.ndim == 3:
        raise InputError(
            f"A fan beam has one row, not {data.shape[2]}. Pick one with --rows, or use --geometry "
            "cone."
        )
    width, height = _spacing(settings)
    curved = bool(settings.get("curved"))
    scanner = {name: positive(settings.get(name), name) for name in _DISTANCES}
    for name, value in scanner.items():
        settings.note(name, f"{value:g}")
    settings.note("curved", "curved" if curved else "flat", label="detector")

    def fan_angle(columns: Array) -> Array:
        ratio = columns * width / scanner["source_detector"]
        return ratio if curved else np.arctan(ratio)

    offset = _offset(data, angles, width, fan_angle, settings)
    # How far the middle of the rows that were read lies above the middle of the detector.
    rise = (recording.rows.start + recording.rows.stop - recording.all_rows) / 2 * height
    if data.ndim == 3:
        pitch = settings.get("pitch", 0)
        return cone_beam(
            angles,
            data.shape[1:],
            (width, height),
            det_offset=(offset, rise),
            curved=curved,
            pitch=pitch,
            **scanner,
        )
    if abs(rise) > 2 * height:
        warn(
            "One row of a cone beam is a fan beam only at the detector's middle. Read a range of "
            "rows."
        )
    return fan_beam(angles, data.shape[1], width, det_offset=offset, curved=curved, **scanner)


def _spacing(settings: Settings) -> list[float]:
    """The width and the height of a cell."""
    sizes = [positive(s, "det_spacing") for s in np.ravel(settings.get("det_spacing", 1.0))]
    settings.note("det_spacing", " × ".join(f"{size:g}" for size in sizes))
    return [sizes[0], sizes[-1]]


def _offset(
    data: Array,
    angles: Array,
    spacing: float,
    fan_angle: Callable[[Array], Array] | None,
    settings: Settings,
) -> float:
    """The geometry's ``det_offset``: from the settings, or from a search for the rotation axis."""
    columns = data.shape[1]
    middle = (columns - 1) / 2
    how = "guessed"
    can_search = not (settings.get("emission") or settings.get("pitch"))
    center = settings.get("center", "auto" if can_search else middle)
    if settings.get("det_offset") is not None:
        center = middle - finite(settings.get("det_offset"), "det_offset") / spacing
        settings.note("det_offset", f"column {center:.6g}", label="axis")
        return (middle - center) * spacing
    if isinstance(center, str) and center == "auto":
        settings.given.pop("center", None)
        settings.read.pop("center", None)
        rows = np.atleast_3d(data)
        skip = int(0.45 * rows.shape[2])  # this leaves the middle tenth of the rows
        sinogram = rows[..., skip : rows.shape[2] - skip].mean(axis=2)
        center = find_axis(sinogram, angles, fan_angle)
        how = "found from the data"
        if center is None:
            center = middle
            how = "guessed, as the views do not determine it"
    center = finite(center, 'center, unless it is "auto",')
    if not -0.5 <= center <= columns - 0.5:
        raise InputError(
            f"center (--center) must be a column from 0 to {columns - 1}, not {center:g}."
        )
    settings.note("center", f"column {center:.6g}", guess=how, label="axis")
    return (middle - center) * spacing
