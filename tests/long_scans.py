"""Noisy scans of a long body with balls in it, in a Data Exchange file."""

import h5py
import numpy as np

import odlrecon as orc


def write_long_scan(path, columns, rows, views, *, source=None, width=0.86, pitch=0, repeat=1):
    """Return the command's flags. A parallel scan's rows can be repeated, to make a large file."""
    turn = 180 if source is None else 360 * (6 if pitch else 1)
    angles = np.deg2rad(np.arange(views) * turn / views)
    flags = []
    if source is None:
        geometry = orc.parallel_beam(angles, (columns, rows), 1, det_offset=1.3)
    else:
        distances = {"source_origin": source, "source_detector": 1.5 * source, "pitch": pitch}
        geometry = orc.cone_beam(
            angles, (columns, rows), 1.5, det_offset=1.5 * (not pitch), **distances
        )
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in distances.items()]
        flags.append("--det-spacing=1.5")
    across = round(columns * max(width / 0.86, 1))
    space = orc.image_space((across, across, round(1.3 * rows + 13 * pitch)))
    x, y, z = space.meshgrid
    body = np.zeros(space.shape, "f4") + np.float32(0.02) * (
        np.hypot(x, 1.15 * y) < width * columns / 2
    )
    random = np.random.default_rng(0)
    for height in np.arange(z.min(), z.max(), columns / 10):
        a, b = random.uniform(-0.25, 0.25, 2) * columns
        radius = random.uniform(0.04, 0.12) * columns
        near = np.abs(z[0, 0] - height) < radius
        ball = (x - a) ** 2 + (y - b) ** 2 + (z[..., near] - height) ** 2 < radius**2
        body[..., near] += np.float32(random.choice([-0.006, 0.004, 0.012])) * ball
    scale = 64 / columns  # the same shadow at every size
    integrals = scale * orc.Projector(space, geometry)(body.clip(0)).data
    integrals += 0.01 * random.standard_normal(integrals.shape, "f4")
    counts = (20_000 * np.exp(-integrals) + 100).astype("u2").swapaxes(1, 2)
    with h5py.File(path, "w") as file:
        file["exchange/data"] = np.tile(counts, (1, repeat, 1))
        file["exchange/data_white"] = np.full((2, rows * repeat, columns), 20_100, "u2")
        file["exchange/data_dark"] = np.full((2, rows * repeat, columns), 100, "u2")
        file["exchange/theta"] = np.rad2deg(angles)
    return flags
