"""HDF5 scans: Data Exchange (De Carlo et al. 2014, J. Synchrotron Rad. 21, 1224) and NeXus NXtomo."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.angle_lists import in_radians
from odlrecon.files.recording import (
    MM_PER_UNIT,
    Recording,
    Transposed,
    mean_frame,
    read_frames,
    reading,
)
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # the values of NXtomo's image_key
_DEEPEST = 6


def read_hdf5(path: Path, settings: Settings) -> Recording:
    import h5py

    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        if "exchange" in file:
            return _read_exchange(_get(file, "exchange"), settings)
        for _, entry in _children(file):
            if hasattr(entry, "keys") and (names := dict(_walk(entry))) and _find(names, "data"):
                return _read_nexus(entry, names, settings)
        for name in file:
            _get(file, name)  # a dangling link is the likelier cause
        raise InputError(
            f"{path} has neither DXchange's exchange/data nor a NeXus entry with data."
        )


def _get(group: Any, name: str) -> Any:
    """A member, with a clear error if it is missing or its link or source file is."""
    if (node := group.get(name)) is None:
        link = group.get(name, getlink=True)
        if link is None:
            raise InputError(f"{group.file.filename} has no {posixpath.join(group.name, name)}.")
        target = f"{getattr(link, 'filename', '')}:{link.path}".strip(":")
        raise InputError(
            f"{posixpath.join(group.name, name)} links to {target}, which is missing. Copy that "
            "file beside this one."
        )
    for source in node.virtual_sources() if getattr(node, "is_virtual", False) else ():
        if (
            source.file_name != "."
            and not (Path(node.file.filename).parent / source.file_name).exists()
        ):
            raise InputError(
                f"{node.name} is kept in {source.file_name}, which is missing. Copy it too."
            )
    return node


def _children(group: Any) -> Iterator[tuple[str, Any]]:
    return ((name, group.get(name)) for name in group)


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every dataset by path, through links, with None for a dangling one."""
    for name, node in _children(group):
        if not hasattr(node, "keys"):
            yield prefix + name, node
        elif prefix.count("/") < _DEEPEST:
            yield from _walk(node, f"{prefix}{name}/")


def _find(nodes: dict[str, Any], *names: str) -> str | None:
    """The path of the first of these names. One that exists and is the detector's comes first."""
    for name in names:
        paths = [
            p
            for p, node in nodes.items()
            if posixpath.basename(p) == name and (name != "data" or node is None or node.ndim > 1)
        ]
        if paths:
            return min(paths, key=lambda path: (nodes[path] is None, "detector" not in path))
    return None


def _text(node: Any, name: str) -> str:
    value = np.ravel(node.attrs.get(name, ""))[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _angles(node: Any) -> Array:
    return in_radians(node[()], _text(node, "units") or _text(node, "unit"), node.name)


def _read_exchange(group: Any, settings: Settings) -> Recording:
    def frames(name: str) -> Any:
        node = _get(group, name)
        return (
            Transposed(node, (1, 0, 2))
            if _text(node, "axes").startswith("y:") and node.ndim == 3
            else node
        )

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


def _read_nexus(entry: Any, nodes: dict[str, Any], settings: Settings) -> Recording:
    def get(*names: str) -> Any:
        path = _find(nodes, *names)
        return (
            None
            if path is None
            else _get(entry[posixpath.dirname(path) or "."], posixpath.basename(path))
        )

    frames, keys = get("data"), get("image_key_control", "image_key")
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

    if not settings.gives_angles and (node := get("rotation_angle", "theta", "angles")) is not None:
        angles = _angles(node)
        recording.settings["angles"] = (
            angles[keys == _PROJECTION] if len(angles) == len(keys) else angles
        )
    sizes = [nodes.get(_find(nodes, f"{axis}_pixel_size") or "") for axis in "xy"]
    if sizes[0] is not None and _text(sizes[0], "units") in MM_PER_UNIT:
        mm = [
            float(np.ravel(s[()])[0]) * MM_PER_UNIT[_text(sizes[0], "units")]
            for s in sizes
            if s is not None
        ]
        if min(mm) > 0:
            recording.settings["det_spacing"] = tuple(mm)
    return recording
