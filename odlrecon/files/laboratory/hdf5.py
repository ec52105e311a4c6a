"""HDF5 scans: Data Exchange (De Carlo et al. 2014, J. Synchrotron Rad. 21, 1224) and NeXus NXtomo."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from odlrecon.files.angle_lists import in_radians
from odlrecon.files.recording import (
    MM_PER_UNIT,
    Frames,
    Recording,
    Transposed,
    mean_frame,
    read_frames,
    reading,
)
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from h5py import Dataset, Group

    Node: TypeAlias = Group | Dataset

# The values of NXtomo's image_key.
_PROJECTION = 0
_FLAT = 1
_DARK = 2

_DEEPEST = 6  # levels of groups to search, since links can form a loop


def read_hdf5(path: Path, settings: Settings) -> Recording:
    import h5py

    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        if "exchange" in file:
            return _read_exchange(_get(file, "exchange"), settings)
        for _, entry in _children(file):
            nodes = dict(_walk(entry)) if hasattr(entry, "keys") else {}
            if _find(nodes, "data"):
                return _read_nexus(entry, nodes, settings)
        for name in file:
            _get(file, name)  # report a broken link first, since it is the more likely cause
        raise InputError(
            f"{path} has neither DXchange's exchange/data nor a NeXus entry with data."
        )


def _get(group: Group, name: str) -> Node:
    """A member of a group, or a clear error if it or the file that holds it is missing."""
    node = group.get(name)
    if node is None:
        link = group.get(name, getlink=True)
        if link is None:
            raise InputError(f"{group.file.filename} has no {posixpath.join(group.name, name)}.")
        target = f"{getattr(link, 'filename', '')}:{link.path}".strip(":")
        raise InputError(
            f"{posixpath.join(group.name, name)} links to {target}, which is missing. Copy that "
            "file beside this one."
        )
    sources = node.virtual_sources() if getattr(node, "is_virtual", False) else ()
    for source in sources:
        source_path = Path(node.file.filename).parent / source.file_name
        if source.file_name != "." and not source_path.exists():
            raise InputError(
                f"{node.name} is kept in {source.file_name}, which is missing. Copy it too."
            )
    return node


def _children(group: Group) -> Iterator[tuple[str, Node | None]]:
    return ((name, group.get(name)) for name in group)


def _walk(group: Group, prefix: str = "") -> Iterator[tuple[str, Dataset | None]]:
    """Every dataset with its path. Links are followed, and a broken link gives None."""
    for name, node in _children(group):
        if not hasattr(node, "keys"):
            yield prefix + name, node
        elif prefix.count("/") < _DEEPEST:
            yield from _walk(node, f"{prefix}{name}/")


def _find(nodes: dict[str, Dataset | None], *names: str) -> str | None:
    """The path of a dataset with the first of these names that occurs.

    Among several, one that exists is preferred, and then one that belongs to the detector.
    """
    for name in names:
        paths = [
            path
            for path, node in nodes.items()
            if posixpath.basename(path) == name
            and (name != "data" or node is None or node.ndim > 1)
        ]
        if paths:
            return min(paths, key=lambda path: (nodes[path] is None, "detector" not in path))
    return None


def _text(node: Dataset, name: str) -> str:
    """An attribute as text. It is empty if the attribute is missing."""
    value = np.ravel(node.attrs.get(name, ""))[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _angles(node: Dataset) -> Array:
    return in_radians(node[()], _text(node, "units") or _text(node, "unit"), node.name)


def _read_exchange(group: Group, settings: Settings) -> Recording:
    def frames(name: str) -> Frames:
        node = _get(group, name)
        rows_first = _text(node, "axes").startswith("y:") and node.ndim == 3
        return Transposed(node, (1, 0, 2)) if rows_first else node

    recording = read_frames("DXchange HDF5", frames("data"), settings)
    for name, key in (("flat", "data_white"), ("dark", "data_dark")):
        if key in group:
            setattr(recording, name, mean_frame(frames(key), recording, name))
    if not settings.gives_angles:
        if "theta" in group:
            recording.settings["angles"] = _angles(_get(group, "theta"))
        else:
            warn(
                "The file has no angles, so 0° to 180° is assumed, as DXchange specifies. --arc "
                "overrides."
            )
            recording.settings["angles"] = np.linspace(0, np.pi, len(recording.data))
    return recording


def _read_nexus(entry: Group, nodes: dict[str, Dataset | None], settings: Settings) -> Recording:
    def get(*names: str) -> Node:
        """The dataset with the first of these names, or None."""
        path = _find(nodes, *names)
        if path is None:
            return None
        group, name = posixpath.split(path)
        return _get(entry[group or "."], name)

    frames = get("data")
    keys = get("image_key_control", "image_key")
    keys = np.zeros(len(frames), int) if keys is None else keys[()].ravel()
    if len(keys) != len(frames) or not np.any(keys == _PROJECTION):
        raise InputError(
            f"image_key has {len(keys)} entries, {np.sum(keys == _PROJECTION)} of them "
            f"projections, for {len(frames)} frames."
        )
    recording = read_frames("NeXus", frames, settings)
    for name, key in (("flat", _FLAT), ("dark", _DARK)):
        if np.any(keys == key):
            setattr(recording, name, recording.data[keys == key].mean(axis=0, dtype=np.float64))
    recording.data = recording.data[keys == _PROJECTION]

    node = None if settings.gives_angles else get("rotation_angle", "theta", "angles")
    if node is not None:
        angles = _angles(node)
        if len(angles) == len(keys):
            angles = angles[keys == _PROJECTION]
        recording.settings["angles"] = angles
    if sizes := _pixel_sizes(nodes):
        recording.settings["det_spacing"] = sizes
    return recording


def _pixel_sizes(nodes: dict[str, Dataset | None]) -> tuple[float, ...] | None:
    """A cell's width in mm, and its height if the file gives one."""
    width = nodes.get(_find(nodes, "x_pixel_size") or "")
    height = nodes.get(_find(nodes, "y_pixel_size") or "")
    if width is None or _text(width, "units") not in MM_PER_UNIT:
        return None
    unit = MM_PER_UNIT[_text(width, "units")]
    sizes = [float(np.ravel(node[()])[0]) * unit for node in (width, height) if node is not None]
    return tuple(sizes) if min(sizes) > 0 else None
