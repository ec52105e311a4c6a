"""HDF5 scans: Data Exchange (De Carlo et al. 2014, J. Synchrotron Rad. 21, 1224) and NeXus NXtomo."""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from odlrecon.files.angle_lists import in_radians
from odlrecon.files.frames import mean_frame, read_frames, reference_frames
from odlrecon.files.laboratory.bare_arrays import read_named
from odlrecon.files.recording import Recording, mm_per, role_of
from odlrecon.files.settings import Settings
from odlrecon.files.stored.adapters import Averaged, Flipped, Frames, Selected, Transposed
from odlrecon.files.stored.hdf5_array import Hdf5Array, opened_hdf5
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import one_of

if TYPE_CHECKING:
    from h5py import Dataset, Group

    Node: TypeAlias = Group | Dataset

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")

# The values of NXtomo's image_key.
_PROJECTION = 0
_FLAT = 1
_DARK = 2

_DEEPEST = 6  # levels of groups to search, since links can form a loop


def read_hdf5(path: Path, settings: Settings) -> Recording:
    with opened_hdf5(path) as file:
        scans = {name: entry for name, entry in _children(file) if _holds_scan(name, entry)}
        if not scans:
            for name in file:
                _get(file, name)  # report a broken link first, since it is the more likely cause
            arrays = datasets_in(file)
            if not any(len(array.shape) > 1 for array in arrays.values()):
                raise InputError(f"{path} holds no array that could be a scan.")
            return read_named("HDF5", arrays, settings)
        name = one_of(
            settings.get("entry", "exchange" if "exchange" in scans else next(iter(scans))),
            "entry (--entry)",
            scans,
        )
        if len(scans) > 1:
            settings.note("entry", f"{name} of {', '.join(scans)}")
        if name.startswith("exchange"):
            return _read_exchange(_get(file, name), settings)
        return _read_nexus(scans[name], dict(_walk(scans[name])), settings)


def datasets_in(group: Group) -> dict[str, Frames]:
    return {path: Hdf5Array(node) for path, node in _walk(group) if getattr(node, "shape", None)}


def _holds_scan(name: str, entry: Node | None) -> bool:
    if not hasattr(entry, "keys"):
        return False
    return name == "exchange" or _signal(entry, dict(_walk(entry))) is not None


def _signal(entry: Group, nodes: dict[str, Dataset | None]) -> str | None:
    """The path of the frames: the detector's data, or else the signal of an NXdata group."""
    signals = (
        path
        for path, node in nodes.items()
        if node is not None
        and node.ndim > 1
        and _text(entry[posixpath.dirname(path) or "."], "signal") == posixpath.basename(path)
    )
    return _find(nodes, "data") or next(signals, None)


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
        if node is None or hasattr(node, "shape"):
            yield prefix + name, node
        elif hasattr(node, "keys") and prefix.count("/") < _DEEPEST:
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
    def names_of(node: Dataset) -> list[str]:
        names = _text(node, "axes").split(":")
        return names if len(names) == node.ndim == 3 and {"x", "y"} < set(names) else []

    def frames(name: str) -> Frames:
        node = _get(group, name)
        if not (names := names_of(node)) or "axes" in settings.given:
            return Hdf5Array(node)
        rows, columns = names.index("y"), names.index("x")
        return Transposed(Hdf5Array(node), (3 - rows - columns, rows, columns))

    recording = read_frames("DXchange HDF5", frames("data"), settings)
    for name, key in (("flat", "data_white"), ("dark", "data_dark")):
        if key in group and name not in settings.given:
            stored = frames(key)
            if "axes" in settings.given and len(stored.shape) == 3:
                stored = Transposed(stored, recording.stored_order)
            setattr(recording, name, mean_frame(stored, recording, name))
    named = [name for name in names_of(_get(group, "data")) if name not in ("x", "y")]
    keys = [name for name in (*named, "theta") if name in group]
    if keys and not settings.gives_angles:
        recording.settings["angles"] = _angles(_get(group, keys[0]))
    recording.usual_angles = np.linspace(0, np.pi, recording.shape[0])
    return recording


def _read_nexus(entry: Group, nodes: dict[str, Dataset | None], settings: Settings) -> Recording:
    def get(*names: str) -> Node:
        """The dataset with the first of these names, or None."""
        path = _find(nodes, *names)
        if path is None:
            return None
        group, name = posixpath.split(path)
        return _get(entry[group or "."], name)

    folder, name = posixpath.split(_signal(entry, nodes) or "")
    frames = Hdf5Array(_get(entry[folder or "."], name))
    keys = get("image_key_control", "image_key")
    recording = read_frames("NeXus", _unflipped(frames, nodes, settings), settings, every_view=True)
    count = recording.data.shape[0]
    if keys is None:
        for path, node in nodes.items():
            role = role_of(posixpath.basename(path))
            if (
                role in ("flat", "dark")
                and posixpath.dirname(path) == folder
                and node is not None
                and node.ndim > 1
            ):
                setattr(recording, role, reference_frames(Hdf5Array(node), recording, role))
    keys = np.zeros(count, int) if keys is None else keys[()].ravel()
    if len(keys) != count or not np.any(keys == _PROJECTION):
        raise InputError(
            f"image_key has {len(keys)} entries, {np.sum(keys == _PROJECTION)} of them "
            f"projections, for {count} frames."
        )
    for name, key in (("flat", _FLAT), ("dark", _DARK)):
        if np.any(keys == key):
            setattr(
                recording, name, Averaged(Selected(recording.data, np.flatnonzero(keys == key)))
            )
    recording.data = Selected(recording.data, np.flatnonzero(keys == _PROJECTION))
    recording.shape = (recording.data.shape[0], *recording.shape[1:])

    node = None
    if not settings.gives_angles:
        names = ("rotation_angle", "theta", "angles")
        is_there = nodes.get(_find(nodes, *names) or "") is not None
        node = None if is_there else _axis_of_nxdata(entry, nodes, len(keys))
        node = get(*names) if node is None else node
    if node is not None:
        angles = _angles(node)
        if len(angles) == len(keys):
            angles = angles[keys == _PROJECTION]
        recording.settings["angles"] = angles
    places = ["detector"] if settings.get("source_origin") else ["sample", "detector"]
    if sizes := _pixel_sizes(nodes, places):
        recording.settings["det_spacing"] = sizes
    return recording


def _axis_of_nxdata(entry: Group, nodes: dict[str, Dataset | None], count: int) -> Dataset | None:
    """The angles that an NXdata group names for its first dimension. A link among them may dangle."""
    for folder in dict.fromkeys(map(posixpath.dirname, nodes)):
        group = entry[folder or "."]
        first = re.split("[:,]", _text(group, "axes"))[0]
        along = [
            key.removesuffix("_indices")
            for key, value in group.attrs.items()
            if key.endswith("_indices") and np.ravel(value).tolist() in ([0], ["0"], [b"0"])
        ]
        for name in (first, *along):
            node = nodes.get(posixpath.join(folder, name))
            fits = node is not None and node.size == count
            if fits and re.match(r"\s*(rad|deg|°|$)", _text(node, "units").lower()):
                return node
    return None


def _unflipped(frames: Frames, nodes: dict[str, Dataset | None], settings: Settings) -> Frames:
    """Undo the detector's half turns. One about y reverses the columns, and one about x the rows."""
    flips = np.zeros(2, bool)  # of the rows, and of the columns
    for path, node in nodes.items():
        if node is None or "detector" not in path or node.size != 1:
            continue
        if "/transformations/" in path and _text(node, "transformation_type") == "rotation":
            turn = float(np.ravel(node[()])[0])
            turn = turn if _text(node, "units").startswith("rad") else math.radians(turn)
            x, y, z = np.abs(np.array(node.attrs.get("vector", (0, 0, 0)), float)) > 0.99
            flips ^= np.array([x or z, y or z]) & (math.cos(turn) < -0.9999)
    if not flips.any() or len(frames.shape) != 3:
        return frames
    names = " and ".join(np.array(["rows", "columns"])[flips])
    settings.notes["flipped"] = f"the detector's {names} are reversed (read)"
    return Flipped(frames, (np.flatnonzero(flips) + 1).tolist())


def _pixel_sizes(nodes: dict[str, Dataset | None], places: list[str]) -> tuple[float, ...] | None:
    """A cell's width in mm, and its height if the file gives one, from the first place that has it."""
    for place in (*places, ""):
        within = {
            p: node for p, node in nodes.items() if place in p and (place or "sample" not in p)
        }
        sizes: list[float] = []
        for name in ("x_pixel_size", "y_pixel_size"):
            node = within.get(_find(within, name) or "")
            unit = node is not None and mm_per(_text(node, "units") or _text(node, "unit"))
            if node is not None and unit and len(sizes) == (name == "y_pixel_size"):
                sizes.append(float(np.ravel(node[()])[0]) * unit)
        if sizes and min(sizes) > 0:
            return tuple(sizes)
    return None
