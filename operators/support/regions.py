"""Check and convert the points and rectangles that a user picks in an image."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike


def pixel_indices(points: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Convert one pixel's index, or a list of them, to an ``(n, ndim)`` array."""
    indices = np.atleast_2d(points)
    if (
        indices.dtype.kind not in "iu"
        or indices.shape[1:] != (len(shape),)
        or np.any((indices < 0) | (indices >= shape))
    ):
        raise InputError(
            f"A point must be the integer index of a pixel of the {shape} image: not {points!r}."
        )
    return indices


def box_of(roi: Any, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """One slice for each axis, from an index expression or from the mask of a rectangle."""
    mask = np.zeros(shape, bool)
    try:
        mask[roi] = True
    except (IndexError, TypeError):
        mask[...] = False
    if mask.any():
        box = tuple(_extent(mask, axis) for axis in range(mask.ndim))
        if mask[box].all():
            return box
    raise InputError(
        f"roi must be a rectangle in the {shape} image: slices like np.s_[8:40, 8:40], or a mask."
    )


def _extent(mask: Array, axis: int) -> slice:
    """The shortest slice along ``axis`` that holds every true entry of the mask."""
    other_axes = tuple(other for other in range(mask.ndim) if other != axis)
    used = np.flatnonzero(mask.any(axis=other_axes))
    return slice(int(used[0]), int(used[-1]) + 1)


def spectrum_of(patch: Array) -> Array:
    """The DFT, with zero frequency in the middle."""
    return np.fft.fftshift(np.fft.fftn(patch.astype(np.float64)))


def point_or_middle(point: ArrayLike | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The checked index of one pixel. None gives the middle pixel."""
    if point is None:
        return tuple(n // 2 for n in shape)
    return tuple(pixel_indices(point, shape)[0])
