"""The geometry of a loaded scan, from its settings and its data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odlrecon.files.settings import Settings
from odlrecon.operators.arrays import Array
from odlrecon.operators.errors import InputError, finite, one_of, positive
from odlrecon.operators.geometry import fan_beam, parallel_beam
from odlrecon.rotation_axis import find_axis

GEOMETRIES = ("parallel", "fan")
_DISTANCES = ["source_origin", "source_detector"]


def build_geometry(data: Array, angles: Array, settings: Settings) -> Any:
    has_source = any(settings.get(name) is not None for name in _DISTANCES)
    kind = settings.get("geometry", "fan" if has_source else "parallel")
    settings.note("geometry", f"{one_of(kind, 'geometry', GEOMETRIES)} beam")
    if kind == "parallel":
        if any(settings.given.get(name) for name in [*_DISTANCES, "curved"]):
            raise InputError(
                "A parallel beam has no source distances and no curved detector. Leave them out, "
                "or use --geometry fan."
            )
        spacing = _spacing(settings)
        offset = _offset(data, angles, spacing, None, settings)
        shape = data.shape[1] if data.ndim == 2 else data.shape[1:]
        sizes = np.resize(settings.get("det_spacing", 1.0), data.ndim - 1)
        return parallel_beam(angles, shape, sizes, det_offset=offset)

    settings.require([*_DISTANCES, "det_spacing"], "A fan beam needs its distances and cell size.")
    if data.ndim == 3:
        raise InputError(f"A fan beam has one row, not {data.shape[2]}. Pick one with --rows.")
    spacing, curved = _spacing(settings), bool(settings.get("curved"))
    distances = {name: positive(settings.get(name), name) for name in _DISTANCES}
    for name, value in distances.items():
        settings.note(name, f"{value:g}")
    settings.note("curved", "curved" if curved else "flat", label="detector")

    def fan_angle(columns: Array) -> Array:
        ratio = columns * spacing / distances["source_detector"]
        return ratio if curved else np.arctan(ratio)

    offset = _offset(data, angles, spacing, fan_angle, settings)
    return fan_beam(angles, data.shape[1], spacing, det_offset=offset, curved=curved, **distances)


def _spacing(settings: Settings) -> float:
    """The width of a column."""
    sizes = [positive(s, "det_spacing") for s in np.ravel(settings.get("det_spacing", 1.0))]
    settings.note("det_spacing", " × ".join(f"{size:g}" for size in sizes))
    return sizes[0]


def _offset(
    data: Array,
    angles: Array,
    spacing: float,
    fan_angle: Callable[[Array], Array] | None,
    settings: Settings,
) -> float:
    columns = data.shape[1]
    middle, how = (columns - 1) / 2, "guessed, as cameras centre their data"
    center = settings.get("center", middle if settings.get("emission") else "auto")
    if settings.get("det_offset") is not None:
        center = middle - finite(settings.get("det_offset"), "det_offset") / spacing
        settings.note("det_offset", f"column {center:.6g}", label="axis")
        return (middle - center) * spacing
    if isinstance(center, str) and center == "auto":
        settings.given.pop("center", None)
        settings.read.pop("center", None)
        rows = np.atleast_3d(data)
        third = rows.shape[2] // 3
        center = find_axis(rows[..., third : rows.shape[2] - third].mean(axis=2), angles, fan_angle)
        how = "found from the data"
        if center is None:
            center, how = middle, "guessed, as the views do not determine it"
    center = finite(center, 'center, unless it is "auto",')
    if not -0.5 <= center <= columns - 0.5:
        raise InputError(
            f"center (--center) must be a column from 0 to {columns - 1}, not {center:g}."
        )
    settings.note("center", f"column {center:.6g}", guess=how, label="axis")
    return (middle - center) * spacing
