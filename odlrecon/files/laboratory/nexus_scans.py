"""Find the scans in a NeXus file, and the fields that belong to each.

An NXentry may hold several: in NXsubentry groups, in NXdata groups, or from several detectors. Links
give the same frames several paths.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from posixpath import basename, dirname
from typing import TYPE_CHECKING, TypeAlias

from odlrecon.files.recording import role_of
from odlrecon.files.stored.hdf5_array import text_of, walk

if TYPE_CHECKING:
    from h5py import Dataset, Group

    Fields: TypeAlias = dict[str, Dataset | None]  # by their paths. None is a broken link.


@dataclass
class NexusScan:
    """One stack of frames. Paths count from the file's root."""

    name: str  # the outermost group that holds no other scan
    paths: list[str]
    entry: Group
    fields: Fields  # of the whole entry
    others: list[str]  # the paths of the entry's other frames

    def is_in(self, group: str) -> bool:
        return any(_is_in(path, group.strip("/")) for path in self.paths)

    def circles(self) -> list[Fields]:
        """The fields that may describe the frames, in widening circles around them.

        First come the groups that hold the frames, and then the rest of their subentry or entry.
        Last comes what the whole entry shares. Another subentry never counts.
        """
        holders = set(map(dirname, self.paths))
        homes = set(map(self._subentry, self.paths))
        homes = homes - {""} or homes
        frames = self.fields[self.paths[0]]
        rivals, unrelated = set(), set()
        for path in self.others:
            if not self.is_in(dirname(path)):
                rivals.add(dirname(path))
                # A copy of the frames, or a plot of the same views, may lend its angles.
                alike = slice(None if "detector" in path else 1)
                shapes = {getattr(n, "shape", ())[alike] for n in (frames, self.fields[path])}
                if len(shapes) > 1 or self._subentry(path) not in homes:
                    unrelated.add(dirname(path))

        def within(subentries: set[str], but: set[str]) -> Fields:
            return {
                path: node
                for path, node in self.fields.items()
                if self._subentry(path) in subentries and not any(_is_in(path, b) for b in but)
            }

        beside = {path: node for path, node in self.fields.items() if dirname(path) in holders}
        return [beside, within(homes, rivals), within(homes | {""}, unrelated)]

    def _subentry(self, path: str) -> str:
        """The name of the NXsubentry that holds a field. It is empty if there is none."""
        _, name, *below = path.split("/")
        return name if below and text_of(self.entry[name], "NX_class") == "NXsubentry" else ""


def scans_in(name: str, entry: Group) -> list[NexusScan]:
    """The scans of an entry, the likeliest first."""
    fields = dict(walk(entry, f"{name}/"))
    stacks = defaultdict(list)
    for path in sorted(fields, key=lambda path: "detector" not in path):
        node = fields[path]
        if node is None or node.ndim > 1:
            signal = text_of(group_of(path, entry), "signal")
            if basename(path) in ("data", signal):
                stacks[path if node is None else node.id].append(path)

    def flaws(paths: list[str]) -> tuple[bool, ...]:
        node = fields[paths[0]]
        is_reference = role_of(basename(dirname(paths[0].partition("/")[2]))) in ("flat", "dark")
        return node is None, getattr(node, "ndim", 0) > 3, is_reference

    def is_nxtomo(paths: list[str]) -> bool:
        return any(f"{dirname(path)}/image_key" in fields for path in paths)

    ranked = sorted(stacks.values(), key=lambda paths: (flaws(paths), not is_nxtomo(paths)))
    listed = [paths for paths in ranked if not any(flaws(paths))] or ranked[:1]

    def depth(group: str) -> tuple[int, bool, bool]:
        is_group = group not in fields  # a field may be a broken link
        is_subentry = is_group and text_of(group_of(f"{group}/", entry), "NX_class") == "NXsubentry"
        return group.count("/"), not is_subentry, "instrument" in group

    scans = []
    for paths in listed:
        others = [path for stack in ranked if stack is not paths for path in stack]
        taken = [path for stack in listed if stack is not paths for path in stack]
        groups = (path.rsplit("/", n)[0] for path in paths for n in range(path.count("/") + 1))
        own = [group for group in groups if not any(_is_in(path, group) for path in taken)]
        scans.append(NexusScan(min(own, key=depth), paths, entry, fields, others))
    return scans


def group_of(path: str, entry: Group) -> Group:
    """The group of this entry that holds a field."""
    return entry[dirname(path).partition("/")[2] or "."]


def _is_in(path: str, group: str) -> bool:
    return f"{path}/".startswith(f"{group}/")
