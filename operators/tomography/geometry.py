"""Image spaces and scan geometries, as ODL's own objects."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import finite, positive, require_memory, whole

_GOLDEN_STEPS = math.pi * np.array([(5**0.5 - 1) / 2, (3 - 5**0.5) / 2, 3 - 5**0.5, 5**0.5 - 1])


def image_space(shape: Any, spacing: Any = 1.0, *, dtype: Any = "float32") -> Space:
    """A grid of pixels ``(x, y[, z])`` centred on the rotation axis.

    Parameters
    ----------
    shape : sequence of int
    spacing : float or sequence of float
        The pixel size, in the unit of the geometry's lengths.
    dtype : {"float32", "float64"}

    Examples
    --------
    >>> orc.image_space((48, 64), (1, 2)).max_pt.tolist()
    [24.0, 64.0]
    """
    if np.ndim(shape) != 1 or len(shape) == 0:
        raise InputError(f"shape must give each axis's size, such as (256, 256), not {shape!r}.")
    sizes = [whole(size, "Each size in shape") for size in shape]
    steps = [positive(step, "spacing") for step in _per_axis(spacing, len(sizes), "spacing")]
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = repr(dtype)
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be float32 or float64, not {name}.")
    require_memory(
        math.prod(sizes) * np.dtype(name).itemsize,
        f"One image of shape {tuple(sizes)}",
        "Use fewer, larger pixels.",
    )
    half = np.multiply(sizes, steps) / 2
    return odl.uniform_discr(-half, half, sizes, dtype=name)


def parallel_beam(angles: Any, det_shape: Any, det_spacing: Any, *, det_offset: Any = 0) -> Any:
    """A parallel-beam scan. At angle 0 the rays run along +y and the detector along +x.

    Parameters
    ----------
    angles : array
        Rising angles in radians, counter-clockwise. See `sort_views` for any other order.
    det_shape : int or (int, int)
        The number of cells, or ``(columns, rows)`` for a 3-D scan about the z axis.
    det_spacing : float or (float, float)
        The size of a cell.
    det_offset : float or (float, float)
        Where the detector's centre lies on the detector axis. One number moves the columns only.

    Examples
    --------
    >>> orc.parallel_beam(np.deg2rad([0, 60, 120]), 64, 0.5).partition.shape
    (3, 64)
    """
    views, cells = _views(angles), _cells(det_shape, det_spacing, det_offset)
    build = tomo.Parallel2dGeometry if cells.ndim == 1 else tomo.Parallel3dAxisGeometry
    return build(views, cells)


def fan_beam(
    angles: Any,
    det_shape: Any,
    det_spacing: Any,
    *,
    source_origin: float,
    source_detector: float,
    det_offset: float = 0,
    curved: bool = False,
) -> Any:
    """A fan-beam scan. At angle 0 the source is on −y, and the detector runs along +x.

    Parameters
    ----------
    angles : array
        Rising angles in radians, counter-clockwise. See `sort_views` for any other order.
    det_shape : int
        The number of cells.
    det_spacing : float
        The size of a cell on the detector, along the arc of a curved one.
    source_origin, source_detector : float
        The distances from the source to the rotation axis and to the detector.
    det_offset : float
        Where the detector's centre lies on the detector axis.
    curved : bool
        Whether the detector is an arc centred on the source.

    Examples
    --------
    >>> orc.fan_beam([0.0, 1.0], 64, 0.5, source_origin=400, source_detector=600).det_radius
    200.0
    """
    if np.size(det_shape) != 1:
        raise InputError(
            f"A fan beam has one detector row: det_shape cannot be {det_shape!r}. Use cone_beam."
        )
    source_origin, source_detector = _distances(source_origin, source_detector)
    radius = source_detector if curved else None
    return tomo.FanBeamGeometry(
        _views(angles),
        _cells(det_shape, det_spacing, det_offset, radius),
        src_radius=source_origin,
        det_radius=source_detector - source_origin,
        det_curvature_radius=radius,
        src_shift_func=_NoShift(2),
        det_shift_func=_NoShift(2),
    )


def cone_beam(
    angles: Any,
    det_shape: Any,
    det_spacing: Any,
    *,
    source_origin: float,
    source_detector: float,
    det_offset: Any = 0,
    curved: bool = False,
    pitch: float = 0,
) -> Any:
    """A cone-beam scan about the z axis. The other arguments are those of `fan_beam`.

    Parameters
    ----------
    det_shape : (int, int)
        Columns and rows.
    det_spacing, det_offset : float or (float, float)
        One offset moves the columns only.
    curved : bool
        Whether the detector is a cylinder around the source.
    pitch : float
        How far the source and detector rise in one turn, as a length. They are at z = 0 at angle 0.

    Examples
    --------
    >>> helix = orc.cone_beam([0, np.pi], (64, 8), 1, source_origin=400, source_detector=600, pitch=6)
    >>> float(helix.src_position(np.pi)[2])
    3.0
    """
    if np.shape(det_shape) != (2,):
        raise InputError(f"A cone beam needs det_shape=(columns, rows), not {det_shape!r}.")
    source_origin, source_detector = _distances(source_origin, source_detector)
    radius, pitch = source_detector if curved else None, finite(pitch, "pitch")
    return tomo.ConeBeamGeometry(
        _views(angles, helical=pitch != 0),
        _cells(det_shape, det_spacing, det_offset, radius),
        src_radius=source_origin,
        det_radius=source_detector - source_origin,
        det_curvature_radius=(radius, None) if curved else None,
        pitch=pitch,
        src_shift_func=_NoShift(3),
        det_shift_func=_NoShift(3),
    )


def sort_views(data: Any, angles: Any) -> tuple[Array, Array]:
    """Put views in order of rising angle, and average those taken at the same angle.

    Examples
    --------
    >>> data, angles = orc.sort_views([[1.0], [2.0], [4.0]], [0.5, 0.0, 0.5])
    >>> data.tolist(), angles.tolist()
    ([[2.0], [2.5]], [0.0, 0.5])
    """
    data, angles = as_array(data, "data", finite=False), _angle_list(angles)
    if data.shape[:1] != angles.shape:
        raise InputError(
            f"There are {len(angles)} angles for data of shape {data.shape}. "
            "The first axis of the data must be the view."
        )
    order = np.argsort(angles, kind="stable")
    starts = np.flatnonzero(np.diff(angles[order], prepend=-np.inf) > 1e-9)
    if len(starts) == len(angles):
        return data[order], angles[order]
    repeats = np.diff(starts, append=len(angles)).reshape(-1, *[1] * (data.ndim - 1))
    mean = np.add.reduceat(data[order], starts, dtype=np.float64) / repeats
    return mean.astype(data.dtype), angles[order][starts]


def cell_at_axis(geometry: Any) -> Array:
    """The width, and in 3-D the height, of a detector cell's beam at the rotation axis."""
    sizes = geometry.det_partition.cell_sides.copy()
    sizes[0] *= getattr(geometry.detector, "radius", 1)
    if hasattr(geometry, "src_radius"):
        sizes *= geometry.src_radius / (geometry.src_radius + geometry.det_radius)
    return sizes


def with_views(geometry: Any, views: Array) -> Any:
    """The same geometry with only some views.

    ODL's own indexing is avoided: it moves a translated parallel detector, in the original too.
    """
    subset = picklable(geometry)
    subset._Geometry__motion_partition = _partition(geometry.angles[views])
    return subset


def completed(geometry: Any, more_rows: int) -> Any:
    """The same scanner over one full turn at the same mean step, with more rows at each end."""
    angles, full = geometry.angles, picklable(geometry)
    steps = np.diff(angles)
    count = round(2 * math.pi / steps[steps <= 5 * np.median(steps)].mean()) if len(steps) else 1
    full._Geometry__motion_partition = _partition(
        angles[0] + 2 * math.pi * np.arange(count) / count
    )
    if more_rows:
        cells, more = geometry.det_partition, np.array([0, more_rows])
        margin = more * cells.cell_sides
        full._Geometry__detector = detector = copy.copy(geometry.detector)
        detector._Detector__partition = odl.uniform_partition(
            cells.min_pt - margin, cells.max_pt + margin, cells.shape + 2 * more
        )
    return full


def picklable(geometry: Any) -> Any:
    """A shallow copy, without the lambdas that ODL uses for "no shift", or any back-end's cache."""
    clone = copy.copy(geometry)
    clone._Geometry__implementation_cache = {}
    for name, value in vars(geometry).items():
        if name.endswith("_shift_func") and "Geometry.__init__" in getattr(
            value, "__qualname__", ""
        ):
            setattr(clone, name, _NoShift(geometry.ndim))
    return clone


class _NoShift:
    def __init__(self, ndim: int) -> None:
        self.ndim = ndim

    def __call__(self, angles: Any) -> Array:
        return np.zeros((1, self.ndim))


def _distances(source_origin: float, source_detector: float) -> tuple[float, float]:
    source_origin = positive(source_origin, "source_origin")
    source_detector = positive(source_detector, "source_detector")
    if source_detector < source_origin:
        raise InputError(
            f"source_detector ({source_detector:g}) is less than source_origin "
            f"({source_origin:g}). Both are measured from the source: are they swapped?"
        )
    return source_origin, source_detector


def _angle_list(angles: Any) -> Array:
    values = np.atleast_1d(as_array(angles, "angles", dtype=np.float64))
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"angles must list at least one angle, not have shape {values.shape}.")
    return values


def _views(angles: Any, *, helical: bool = False) -> Any:
    values = _angle_list(angles)
    steps = np.diff(values)
    if np.any(steps <= 0):
        raise InputError(
            "The angles must be sorted, with no repeats. "
            "Use data, angles = odlrecon.sort_views(data, angles) first."
        )
    if len(steps):
        span, step = values[-1] - values[0], float(np.median(steps))
        golden = np.any(np.abs(step - _GOLDEN_STEPS) < 1e-3)
        many_coarse_turns = span > 20 and step > (0.5 if helical else 0.045)
        if not golden and (many_coarse_turns or (span > 7 and not np.any(values % 1))):
            warn(
                f"The angles run from {values[0]:g} to {values[-1]:g} and look like degrees. "
                "They are read as radians: convert them with np.deg2rad."
            )
    return _partition(values)


def _partition(angles: Array) -> Any:
    """Cells around exactly these angles. One view gets a width, so that its weight is not zero."""
    if len(angles) == 1:
        return odl.nonuniform_partition(angles.copy(), min_pt=angles - 0.5, max_pt=angles + 0.5)
    return odl.nonuniform_partition(angles.copy())


def _cells(shape: Any, spacing: Any, offset: Any, radius: float | None = None) -> Any:
    if np.ndim(shape) > 1 or np.size(shape) not in (1, 2):
        raise InputError(f"det_shape must be a number or (columns, rows), not {shape!r}.")
    sizes = [whole(size, "det_shape") for size in np.atleast_1d(shape).tolist()]
    steps = [positive(s, "det_spacing") for s in _per_axis(spacing, len(sizes), "det_spacing")]
    if np.ndim(offset) == 0:
        offset = [offset, 0][: len(sizes)]
    centre = np.array(
        [finite(o, "det_offset") for o in _per_axis(offset, len(sizes), "det_offset")]
    )
    half = np.multiply(sizes, steps) / 2
    low, high = centre - half, centre + half
    if radius is not None:  # ODL's parameter along an arc is the angle
        low[0], high[0] = low[0] / radius, high[0] / radius
        if max(-low[0], high[0]) >= math.pi / 2:
            raise InputError(
                "The curved detector reaches 90° from the central ray. det_spacing is a length "
                "along the arc, in the unit of source_detector."
            )
    return odl.uniform_partition(low, high, sizes)


def _per_axis(value: Any, ndim: int, name: str) -> list[Any]:
    if np.ndim(value) == 0:
        return [value] * ndim
    if len(value) != ndim:
        raise InputError(
            f"{name} must be one number, or one for each of {ndim} axes: not {value!r}."
        )
    return list(value)
