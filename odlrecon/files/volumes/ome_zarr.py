"""OME-Zarr images. We write version 0.4, at one resolution, with the axes ``([slice,] row, column)``.

Zarr encodes the files in memory. Its own threads would go on writing after one of them had failed.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.display.orientation import upright
from odlrecon.files.recording import StoredImage, mm_per, reading
from odlrecon.files.stored.adapters import FromUpright, Transposed
from odlrecon.files.volumes.origins import centre_from, first_pixel
from odlrecon.files.volumes.text_places import place_as_text, place_from_text
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space

SUFFIX = ".zarr"

_LEVEL = "0"
_TILE = 1024  # pixels along a chunk's side. A chunk lies in one slice, so slabs share none.
_HEADERS = (".zgroup", ".zattrs", f"{_LEVEL}/.zarray")


def create_zarr(path: Path, shape: tuple[int, ...], dtype: np.dtype, space: Space | None) -> None:
    import zarr

    unit = {} if space is None else {"unit": "millimeter"}
    steps = {"scale": np.ones(len(shape))}
    if space is not None:
        steps = {"scale": space.cell_sides, "translation": first_pixel(space)}
    transforms = [{"type": kind, kind: values[::-1].tolist()} for kind, values in steps.items()]
    image = {
        "version": "0.4",
        "name": "image",
        "axes": [{"name": name, "type": "space", **unit} for name in "zyx"[-len(shape) :]],
        "datasets": [{"path": _LEVEL, "coordinateTransformations": transforms}],
    }
    files: dict[str, Any] = {}
    attributes = {"multiscales": [image], **place_as_text(space)}
    zarr.create_group(files, zarr_format=2, attributes=attributes)
    _new_array(files, shape, dtype)
    _write(path, {name: files[name] for name in _HEADERS})


def write_zarr(path: Path, first: int, values: Array) -> None:
    files: dict[str, Any] = {}
    is_volume = values.ndim == 3
    shape = (*values.shape[:2], first + values.shape[2]) if is_volume else values.shape
    array = _new_array(files, shape, values.dtype)
    for index, plane in (
        enumerate(upright(values), first) if is_volume else [(..., upright(values))]
    ):
        files.clear()
        array[index] = plane
        _write(path, files)


def _new_array(files: dict[str, Any], shape: tuple[int, ...], dtype: np.dtype) -> Any:
    import zarr

    return zarr.create_array(
        files,
        name=_LEVEL,
        shape=shape[::-1],
        dtype=dtype,
        chunks=(1, min(shape[1], _TILE), min(shape[0], _TILE))[-len(shape) :],
        compressors={"id": "blosc"},
        zarr_format=2,
        chunk_key_encoding={"name": "v2", "separator": "/"},
        config={"write_empty_chunks": True},  # so that a new slice replaces all of an old one
    )


def _write(path: Path, files: dict[str, Any]) -> None:
    for name, contents in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(contents.to_bytes())


def zarr_files(path: Path, shape: tuple[int, ...], slices: range | None) -> list[Path]:
    """The chunks of these slices of a volume that we wrote, or with None its headers."""
    if slices is None:
        return [path / name for name in _HEADERS]
    tiles = list(np.ndindex(-(-shape[1] // _TILE), -(-shape[0] // _TILE)))
    return [path / f"{_LEVEL}/{z}/{y}/{x}" for z in slices for y, x in tiles]


def read_zarr(path: Path) -> StoredImage:
    import zarr

    with reading(path, "OME-Zarr"):
        group: Any = zarr.open_group(path.absolute(), mode="r")
        if "bioformats2raw.layout" in group.attrs.get("ome", group.attrs) and "1" not in group:
            group = group["0"]  # the only image of a collection
        images = group.attrs.get("ome", group.attrs).get("multiscales")
        if not images:
            raise InputError(
                f"{path} is not one OME-Zarr image, since it has no multiscales. If it holds "
                "several, name the folder of one."
            )
        finest = images[0]["datasets"][0]
        array = group[finest["path"]]
        # Before version 0.4 the axes were only names, and before 0.3 they were always these.
        axes = [
            {"name": axis} if isinstance(axis, str) else axis
            for axis in images[0].get("axes", "tczyx")
        ]
        kept = _image_axes(path, axes, array.shape)
        picture = Transposed(_Only(array, kept), np.argsort(np.argsort(kept))[::-1].tolist())
        values = FromUpright(picture)
        units = [mm_per(axes[axis].get("unit") or "") for axis in kept]
        if None in units:
            return StoredImage(values)

        scale = np.ones(len(axes))
        first = np.zeros(len(axes))
        steps = [
            *finest["coordinateTransformations"],
            *images[0].get("coordinateTransformations", []),
        ]
        for step in steps:
            if step["type"] == "scale":
                scale, first = scale * step["scale"], first * step["scale"]
            elif step["type"] != "identity":
                first = first + step["translation"]
        spacing = scale[kept] * np.array(units)
        centre = None
        if any(step["type"] == "translation" for step in steps):
            centre = centre_from(first[kept] * np.array(units), values.shape, spacing)
        return StoredImage(values, spacing.tolist(), centre, place_from_text(group.attrs, centre))


def _image_axes(path: Path, axes: list[dict[str, Any]], shape: tuple[int, ...]) -> list[int]:
    """Which of the file's axes are x, y and, in a volume, z. Each other must have one entry."""
    names = [axis["name"].lower() for axis in axes]
    kept = [
        number
        for number, axis in enumerate(axes)
        if axis.get("type") == "space"
        or (not axis.get("type") and names[number] in ("x", "y", "z"))
    ][::-1]
    if {names[number] for number in kept} <= {"x", "y", "z"}:
        kept.sort(key=names.__getitem__)
    for number, (axis, size) in enumerate(zip(axes, shape, strict=True)):
        if number not in kept and size != 1:
            kind = axis.get("type") or {"c": "channel", "t": "time"}.get(axis["name"], "value")
            raise InputError(
                f"{path} has {size} {kind}s along its axis {axis['name']}, but an image has one. "
                "Pick one with the zarr library, and save that."
            )
    is_padded_slice = len(axes) > len(kept) == 3 and shape[kept[2]] == 1
    return kept[:2] if is_padded_slice else kept


class _Only:
    """`Frames` with only these axes of an array, in its own order. The others have one entry."""

    def __init__(self, array: Any, axes: list[int]) -> None:
        self._array = array
        self._axes = sorted(axes)
        self.shape = tuple(array.shape[axis] for axis in self._axes)
        self.dtype = array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        parts = dict(zip(self._axes, index, strict=True))
        return self._array[tuple(parts.get(axis, 0) for axis in range(self._array.ndim))]


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))
