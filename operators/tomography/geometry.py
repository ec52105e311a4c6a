"""Image spaces and scan geometries, as ODL's own objects."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import odl
from numpy.typing import DTypeLike
from odl.applications import tomo

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, ArrayLike, Geometry, Space
from odlrecon.operators.support.validation import finite, positive, require_memory, whole

# Golden-angle scans make many turns in large steps, so their radians can look like degrees.
_GOLDEN_STEPS = math.pi * np.array([(5**0.5 - 1) / 2, (3 - 5**0.5) / 2, 3 - 5**0.5, 5**0.5 - 1])


def image_space(
    shape: Sequence[int], spacing: ArrayLike = 1.0, *, dtype: DTypeLike = "float32"
) -> Space:
    """A grid of pixels ``(x, y[, z])`` centred on the rotation axis.

    Parameters
    ----------
    shape : sequence of int
        The number of pixels along each axis, such as ``(256, 256)``.
    spacing : float or sequence of float, default 1.0
        The pixel size, in the unit of the geometry's lengths. Give one number, or one for each axis.
    dtype : {"float32", "float64"}, default "float32"
        The type of the pixel values.

    Returns
    -------
    odl.DiscretizedSpace
        The space of images. Each axis runs from ``−shape · spacing / 2`` to ``shape · spacing / 2``.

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


def parallel_beam(
    angles: ArrayLike,
    det_shape: int | Sequence[int],
    det_spacing: ArrayLike,
    *,
    det_offset: ArrayLike = 0,
) -> Geometry:
    """A parallel-beam scan. At angle 0 the rays run along +y and the detector along +x.

    Parameters
    ----------
    angles : array-like
        The angle of each view in radians, counter-clockwise. The angles must increase. Use
        `sort_views` for any other order.
    det_shape : int or (int, int)
        The number of detector cells, or ``(columns, rows)`` for a 3-D scan about the z axis.
    det_spacing : float or (float, float)
        The size of a cell, or its ``(width, height)``, in the unit of the pixel size.
    det_offset : float or (float, float), default 0
        The shift of the detector's centre from the central ray, as a length. One number shifts it
        sideways. A second number shifts it along z.

    Returns
    -------
    Geometry
        ODL's ``Parallel2dGeometry`` or ``Parallel3dAxisGeometry``. Its data have the axes
        ``(view, column[, row])``.

    Examples
    --------
    >>> orc.parallel_beam(np.deg2rad([0, 60, 120]), 64, 0.5).partition.shape
    (3, 64)
    """
    views = _views(angles)
    cells = _cells(det_shape, det_spacing, det_offset)
    build = tomo.Parallel2dGeometry if cells.ndim == 1 else tomo.Parallel3dAxisGeometry
    return build(views, cells)


def fan_beam(
    angles: ArrayLike,
    det_shape: int | Sequence[int],
    det_spacing: ArrayLike,
    *,
    source_origin: float,
    source_detector: float,
    det_offset: float = 0,
    curved: bool = False,
) -> Geometry:
    """A fan-beam scan. At angle 0 the source is on −y, and the detector runs along +x.

    All lengths are in the unit of the pixel size.

    Parameters
    ----------
    angles : array-like
        The angle of each view in radians, counter-clockwise. The angles must increase. Use
        `sort_views` for any other order.
    det_shape : int
        The number of detector cells.
    det_spacing : float
        The width of a cell on the detector. On a curved detector it is measured along the arc.
    source_origin : float
        The distance from the source to the rotation axis.
    source_detector : float
        The distance from the source to the detector. It must be at least ``source_origin``.
    det_offset : float, default 0
        The shift of the detector's centre from the central ray, as a length along the detector.
    curved : bool, default False
        Whether the detector is an arc centred on the source. Otherwise it is flat.

    Returns
    -------
    Geometry
        ODL's ``FanBeamGeometry``. Its data have the axes ``(view, column)``.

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
    angles: ArrayLike,
    det_shape: Sequence[int],
    det_spacing: ArrayLike,
    *,
    source_origin: float,
    source_detector: float,
    det_offset: ArrayLike = 0,
    curved: bool = False,
    pitch: float = 0,
) -> Geometry:
    """A cone-beam scan about the z axis, on a circle or a helix.

    At angle 0 the source is on −y, at z = 0. The detector's column index then increases along +x,
    and its row index along +z. All lengths are in the unit of the voxel size.

    Parameters
    ----------
    angles : array-like
        The angle of each view in radians, counter-clockwise. The angles must increase. Use
        `sort_views` for any other order.
    det_shape : (int, int)
        The number of detector cells, as ``(columns, rows)``.
    det_spacing : float or (float, float)
        The size of a cell on the detector, or its ``(width, height)``. On a curved detector the
        width is measured along the arc.
    source_origin : float
        The distance from the source to the rotation axis.
    source_detector : float
        The distance from the source to the detector. It must be at least ``source_origin``.
    det_offset : float or (float, float), default 0
        The shift of the detector's centre from the central ray, as a length. One number shifts it
        sideways. A second number shifts it along z.
    curved : bool, default False
        Whether the detector is part of a cylinder around the source. Otherwise it is flat.
    pitch : float, default 0
        How far the source and the detector rise in one turn, as a length. Zero gives a circle.

    Returns
    -------
    Geometry
        ODL's ``ConeBeamGeometry``. Its data have the axes ``(view, column, row)``.

    Examples
    --------
    >>> helix = orc.cone_beam([0, np.pi], (64, 8), 1, source_origin=400, source_detector=600, pitch=6)
    >>> float(helix.src_position(np.pi)[2])
    3.0
    """
    if np.shape(det_shape) != (2,):
        raise InputError(f"A cone beam needs det_shape=(columns, rows), not {det_shape!r}.")
    source_origin, source_detector = _distances(source_origin, source_detector)
    radius = source_detector if curved else None
    pitch = finite(pitch, "pitch")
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


def sort_views(data: ArrayLike, angles: ArrayLike) -> tuple[Array, Array]:
    """Sort views by increasing angle, and average those taken at the same angle.

    Parameters
    ----------
    data : array-like
        The projections. The first axis is the view.
    angles : array-like
        The angle of each view in radians, in any order. Angles within 1e-9 count as the same.

    Returns
    -------
    data : ndarray
        The sorted projections, with one view for each distinct angle.
    angles : ndarray
        The distinct angles, in increasing order.

    Examples
    --------
    >>> data, angles = orc.sort_views([[1.0], [2.0], [4.0]], [0.5, 0.0, 0.5])
    >>> data.tolist(), angles.tolist()
    ([[2.0], [2.5]], [0.0, 0.5])
    """
    data = as_array(data, "data", finite=False)
    angles = _angle_list(angles)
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


def cell_at_axis(geometry: Geometry) -> Array:
    """The width, and in 3-D the height, of a detector cell's beam at the rotation axis."""
    sizes = geometry.det_partition.cell_sides.copy()
    sizes[0] *= getattr(geometry.detector, "radius", 1)
    if hasattr(geometry, "src_radius"):
        sizes *= geometry.src_radius / (geometry.src_radius + geometry.det_radius)
    return sizes


def with_views(geometry: Geometry, views: Array) -> Geometry:
    """The same geometry with only some views.

    ODL's own indexing is not used, because it moves a translated parallel detector. It does that
    in the original geometry too.
    """
    subset = picklable(geometry)
    subset._Geometry__motion_partition = _partition(geometry.angles[views])
    return subset


def completed(geometry: Geometry, more_rows: int) -> Geometry:
    """The same scanner over one full turn at the same mean step, with more rows at each end."""
    angles = geometry.angles
    steps = np.diff(angles)
    count = 1
    if len(steps):
        ordinary_steps = steps[steps <= 5 * np.median(steps)]  # without the gaps in the scan
        count = round(2 * math.pi / ordinary_steps.mean())
    full_turn = angles[0] + 2 * math.pi * np.arange(count) / count
    full = picklable(geometry)
    full._Geometry__motion_partition = _partition(full_turn)
    if more_rows:
        cells = geometry.det_partition
        more = np.array([0, more_rows])
        margin = more * cells.cell_sides
        full = with_cells(
            full, cells.min_pt - margin, cells.max_pt + margin, cells.shape + 2 * more
        )
    return full


def picklable(geometry: Geometry) -> Geometry:
    """A shallow copy, without the lambdas that ODL uses for "no shift", or any back-end's cache."""
    clone = copy.copy(geometry)
    clone._Geometry__implementation_cache = {}
    for name, value in vars(geometry).items():
        made_by_odl = "Geometry.__init__" in getattr(value, "__qualname__", "")
        if name.endswith("_shift_func") and made_by_odl:
            setattr(clone, name, _NoShift(geometry.ndim))
    return clone


class _NoShift:
    """A shift of zero at every angle. Unlike ODL's default, it can be pickled."""

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim

    def __call__(self, angles: ArrayLike) -> Array:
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


def _angle_list(angles: ArrayLike) -> Array:
    values = np.atleast_1d(as_array(angles, "angles", dtype=np.float64))
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"angles must list at least one angle, not have shape {values.shape}.")
    return values


def _views(angles: ArrayLike, *, helical: bool = False) -> odl.RectPartition:
    """The checked angles, as an ODL partition."""
    values = _angle_list(angles)
    steps = np.diff(values)
    if np.any(steps <= 0):
        raise InputError(
            "The angles must be sorted, with no repeats. "
            "Use data, angles = odlrecon.sort_views(data, angles) first."
        )
    if np.ndim(angles) == 0 and isinstance(angles, int | np.integer) and angles > 1:
        warn(
            f"angles={angles} is one view, at {angles} radians. For {angles} views, pass "
            f"np.linspace(0, np.pi, {angles}, endpoint=False), or 2 * np.pi for a full turn."
        )
    if len(steps) and _look_like_degrees(values, helical):
        warn(
            f"The angles run from {values[0]:g} to {values[-1]:g} and look like degrees. "
            "They are read as radians: convert them with np.deg2rad."
        )
    return _partition(values)


def _look_like_degrees(angles: Array, helical: bool) -> bool:
    span = angles[-1] - angles[0]
    step = float(np.median(np.diff(angles)))
    # A golden step may be rounded. But 1.2 and 2.4, which are as close to one, are degrees.
    from_golden = np.abs(step - _GOLDEN_STEPS).min()
    if from_golden < min(1e-3, abs(step - round(step, 1))):
        return False
    coarse_step = 0.5 if helical else 0.045
    many_coarse_turns = span > 20 and step > coarse_step
    whole_numbers = span > 7 and not np.any(angles % 1)
    return many_coarse_turns or whole_numbers


def _partition(angles: Array) -> odl.RectPartition:
    """Cells around exactly these angles. One view gets a width, so that its weight is not zero."""
    if len(angles) == 1:
        return odl.nonuniform_partition(angles.copy(), min_pt=angles - 0.5, max_pt=angles + 0.5)
    return odl.nonuniform_partition(angles.copy())


def _cells(
    shape: int | Sequence[int], spacing: ArrayLike, offset: ArrayLike, radius: float | None = None
) -> odl.RectPartition:
    """The checked detector cells, as an ODL partition. A curved detector has a ``radius``."""
    if np.ndim(shape) > 1 or np.size(shape) not in (1, 2):
        raise InputError(f"det_shape must be a number or (columns, rows), not {shape!r}.")
    sizes = [whole(size, "det_shape") for size in np.atleast_1d(shape).tolist()]
    steps = [positive(s, "det_spacing") for s in _per_axis(spacing, len(sizes), "det_spacing")]
    offsets = _per_axis(offset, len(sizes), "det_offset")
    centre = np.array([finite(value, "det_offset") for value in offsets])
    if np.ndim(offset) == 0:
        centre[1:] = 0  # one number does not shift the rows
    half = np.multiply(sizes, steps) / 2
    low, high = centre - half, centre + half
    if radius is not None:  # ODL's parameter along an arc is the angle
        low[0] /= radius
        high[0] /= radius
        if max(-low[0], high[0]) >= math.pi / 2:
            raise InputError(
                "The curved detector reaches 90° from the central ray. det_spacing is a length "
                "along the arc, in the unit of source_detector."
            )
    return odl.uniform_partition(low, high, sizes)


def _per_axis(value: Any, ndim: int, name: str) -> list[float]:
    """One value for each axis, from a number or a sequence. The caller checks the values."""
    if np.ndim(value) == 0:
        return [value] * ndim
    if len(value) != ndim:
        raise InputError(
            f"{name} must be one number, or one for each of {ndim} axes: not {value!r}."
        )
    return list(value)


def with_cells(geometry: Geometry, low: Array, high: Array, shape: Array) -> Geometry:
    """The same geometry with other detector cells, from ``low`` to ``high`` on the detector."""
    changed = picklable(geometry)
    changed._Geometry__detector = copy.copy(geometry.detector)
    changed.detector._Detector__partition = odl.uniform_partition(low, high, shape)
    return changed


def with_rows(geometry: Geometry, rows: slice) -> Geometry:
    """The same geometry with only some detector rows."""
    cells = geometry.det_partition
    low, high = cells.min_pt.copy(), cells.max_pt.copy()
    low[1], high[1] = low[1] + cells.cell_sides[1] * np.array([rows.start, rows.stop])
    return with_cells(geometry, low, high, np.array([cells.shape[0], rows.stop - rows.start]))
