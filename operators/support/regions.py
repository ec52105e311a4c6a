"""Points and rectangles of an image."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike


def pixel_indices(points: Any, shape: tuple[int, ...]) -> Array:
    """One index or a list of them, as an ``(n, ndim)`` array."""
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
    """Explicit slices, from an index expression or the mask of a rectangle."""
    mask = np.zeros(shape, bool)
    try:
        mask[roi] = True
    except (IndexError, TypeError):
        mask[...] = False
    spans = [
        np.flatnonzero(mask.any(axis=tuple(set(range(mask.ndim)) - {axis})))
        for axis in range(mask.ndim)
    ]
    if mask.any() and mask[box := tuple(slice(int(s[0]), int(s[-1]) + 1) for s in spans)].all():
        return box
    raise InputError(
        f"roi must be a rectangle in the {shape} image: slices like np.s_[8:40, 8:40], or a mask."
    )


def spectrum_of(patch: Array) -> Array:
    """The DFT, with zero frequency in the middle."""
    return np.fft.fftshift(np.fft.fftn(patch.astype(np.float64)))


def point_or_middle(point: ArrayLike | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    """One pixel's index, which is by default the middle one."""
    if point is None:
        return tuple(n // 2 for n in shape)
    return tuple(pixel_indices(point, shape)[0])
