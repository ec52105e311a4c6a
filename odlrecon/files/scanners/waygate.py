"""The .pca header of a Waygate (GE) phoenix scanner, with the angles of its .pcp table."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.scanners.headers import Header, beside, logged_angles
from odlrecon.files.scanners.tiff_series import TiffSeries
from odlrecon.files.settings import Settings


def read_waygate(path: Path, settings: Settings) -> Recording:
    header = Header(path)
    geometry = partial(header.number, "Geometry")
    views = header.size("CT", "NumberImages")
    near, far = geometry("FOD"), geometry("FDD")
    cell = None
    # The voxel's size allows for any binning, and the detector's own pixel size does not.
    if near and far and (voxel := geometry("VoxelSizeX")):
        cell = (voxel * far / near, (geometry("VoxelSizeY") or voxel) * far / near)
    sector = header.number("CT", "RotationSector")
    degrees = sector / views * np.arange(views) if sector else None
    if not settings.gives_angles and (table := beside(path, f"{path.stem}.pcp")):
        degrees = logged_angles(table, "rotpos", views)
    column = geometry("cx")
    paths = [
        f"[{section}] is active"
        for section in header.sections("heli|spiral|trajectory")
        if header.number(section, "Active") or header.number(section, "Enable")
    ]
    return TiffSeries(
        format="Waygate phoenix",
        header=path,
        folder=path.parent,
        prefix=path.stem,
        digits=(5,),
        views=views,
        cells=(header.size("Image", "DimX"), header.size("Image", "DimY")),
        cell=cell,
        source_origin=near,
        source_detector=far,
        degrees=degrees,
        white_level=header.number("Image", "FreeRay"),
        axis=None if column is None else column + (geometry("CalibValue") or 0),
        beam_row=geometry("cy"),
        helix=" and ".join(paths),
    ).recording(settings)
