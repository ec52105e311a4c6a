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
from odlrecon.files.laboratory.nexus_scans import NexusScan, group_of, scans_in
from odlrecon.files.recording import Recording, mm_per, role_of
from odlrecon.files.settings import Settings
from odlrecon.files.stored.adapters import Averaged, Flipped, Frames, Selected, Transposed
from odlrecon.files.stored.hdf5_array import Hdf5Array, datasets_in, opened_hdf5, text_of, units_of
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import one_of

if TYPE_CHECKING:
    from h5py import Dataset, Group

    from odlrecon.files.laboratory.nexus_scans import Fields

    Node: TypeAlias = Group | Dataset

# The values of NXtomo's image_key.
_PROJECTION = 0
_FLAT = 1
_DARK = 2

_ANGLE_NAMES = ("rotation_angle", "theta", "angles")


def read_hdf5(path: Path, settings: Settings) -> Recording:
    with opened_hdf5(path) as file:
        scans: dict[str, NexusScan | None] = {}  # None stands for Data Exchange
        for name in file:
            if hasattr(entry := file.get(name), "keys"):
                found = {} if name == "exchange" else {s.name: s for s in scans_in(name, entry)}
                is_exchange = name == "exchange" or (found and name.startswith("exchange"))
                scans |= {name: None} if is_exchange else found
        if not scans:
            for name in file:
                _get(file, name)  # report a broken link first, since it is the more likely cause
            arrays = datasets_in(file)
            if not any(len(array.shape) > 1 for array in arrays.values()):
                raise InputError(f"{path} holds no array that could be a scan.")
            return read_named("HDF5", arrays, settings)
        wanted = str(
            settings.get("entry", "exchange" if "exchange" in scans else next(iter(scans)))
        )
        within = (name for name, scan in scans.items() if scan and scan.is_in(wanted))
        name = one_of(next(within, wanted.strip("/")), "entry (--entry)", scans)
        if len(scans) > 1:
            settings.note("entry", f"{name} of {', '.join(scans)}")
        if scan := scans[name]:
            return _read_nexus(scan, settings)
        return _read_exchange(_get(file, name), settings)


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


def _find(fields: Fields, *names: str) -> list[str]:
    """The paths of the datasets with these names, name by name, and the detector's own first."""
    paths = sorted(fields, key=lambda path: "detector" not in path)
    return [path for name in names for path in paths if posixpath.basename(path) == name]


def _angles(node: Dataset) -> Array:
    return in_radians(node[()], units_of(node), node.name)


def _read_exchange(group: Group, settings: Settings) -> Recording:
    def names_of(node: Dataset) -> list[str]:
        names = text_of(node, "axes").split(":")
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


def _read_nexus(scan: NexusScan, settings: Settings) -> Recording:
    def first_of(paths: list[str]) -> Dataset | None:
        """The first of these datasets that exists. If all are broken links, that is an error."""
        paths = sorted(paths, key=lambda path: scan.fields[path] is None)
        return _get(group_of(paths[0], scan.entry), posixpath.basename(paths[0])) if paths else None

    beside, *wider = circles = scan.circles()
    frames = _unflipped(Hdf5Array(first_of(scan.paths)), wider, settings)
    keys = first_of(
        [p for fields in circles for p in _find(fields, "image_key_control", "image_key")]
    )
    recording = read_frames("NeXus", frames, settings, every_view=True)
    count = recording.data.shape[0]
    if keys is None:
        for path, node in beside.items():
            role = role_of(posixpath.basename(path))
            if role in ("flat", "dark") and node is not None and node.ndim > 1:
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

    paths = []
    for fields in circles:
        paths += _find(fields, *_ANGLE_NAMES)
        paths += _axes_of_nxdata(scan.entry, fields, count, needs_unit=fields is beside)
    paths.sort(key=lambda p: getattr(scan.fields[p], "size", 0) not in (count, recording.shape[0]))
    if not settings.gives_angles and (node := first_of(paths)) is not None:
        angles = _angles(node)
        if len(angles) == len(keys):
            angles = angles[keys == _PROJECTION]
        recording.settings["angles"] = angles
    places = ["detector"] if settings.get("source_origin") else ["sample", "detector"]
    if sizes := _pixel_sizes(wider[0], places) or _pixel_sizes(wider[1], places):
        recording.settings["det_spacing"] = sizes
    return recording


def _axes_of_nxdata(entry: Group, fields: Fields, count: int, *, needs_unit: bool) -> Iterator[str]:
    """The paths of the angles that NXdata groups name for their first dimension."""
    for folder, path in {posixpath.dirname(path): path for path in fields}.items():
        group = group_of(path, entry)
        first = re.split("[:,]", text_of(group, "axes"))[0]
        along = [
            key.removesuffix("_indices")
            for key, value in group.attrs.items()
            if key.endswith("_indices") and np.ravel(value).tolist() in ([0], ["0"], [b"0"])
        ]
        for name in (first, *along):
            node = fields.get(f"{folder}/{name}")
            if node is not None and node.size == count:
                units = units_of(node).strip().lower()
                if units.startswith(("rad", "deg", "°")) or not (units or needs_unit):
                    yield f"{folder}/{name}"


def _unflipped(frames: Frames, circles: list[Fields], settings: Settings) -> Frames:
    """Undo the detector's half turns. One about y reverses the columns, and one about x the rows."""
    nodes = next(
        (c for c in circles if any(re.search("detector.*/transformations/", p) for p in c)), {}
    )
    flips = np.zeros(2, bool)  # of the rows, and of the columns
    for path, node in nodes.items():
        if node is None or "detector" not in path or node.size != 1:
            continue
        if "/transformations/" in path and text_of(node, "transformation_type") == "rotation":
            turn = float(np.ravel(node[()])[0])
            turn = turn if units_of(node).startswith("rad") else math.radians(turn)
            x, y, z = np.abs(np.array(node.attrs.get("vector", (0, 0, 0)), float)) > 0.99
            flips ^= np.array([x or z, y or z]) & (math.cos(turn) < -0.9999)
    if not flips.any() or len(frames.shape) != 3:
        return frames
    names = " and ".join(np.array(["rows", "columns"])[flips])
    settings.notes["flipped"] = f"the detector's {names} are reversed (read)"
    return Flipped(frames, (np.flatnonzero(flips) + 1).tolist())


def _pixel_sizes(nodes: Fields, places: list[str]) -> tuple[float, ...] | None:
    """A cell's width in mm, and its height if the file gives one, from the first place that has it."""
    for place in (*places, ""):
        inner = {path.partition("/")[2]: node for path, node in nodes.items() if node is not None}
        within = {
            p: node for p, node in inner.items() if place in p and (place or "sample" not in p)
        }
        sizes: list[float] = []
        for name in ("x_pixel_size", "y_pixel_size"):
            node = next((within[path] for path in _find(within, name)), None)
            unit = node is not None and mm_per(units_of(node))
            if node is not None and unit and len(sizes) == (name == "y_pixel_size"):
                sizes.append(float(np.ravel(node[()])[0]) * unit)
        if sizes and min(sizes) > 0:
            return tuple(sizes)
    return None
