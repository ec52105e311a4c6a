"""Small asymmetric scans, and references that share no code with the library."""

import importlib.util
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import numpy as np
import odl

import odlrecon as orc

HAS_TORCH = importlib.util.find_spec("torch") is not None
KINDS = ["parallel", "flat", "curved"]


def turn(views, degrees=360, start=0):
    return np.deg2rad(np.linspace(start, start + degrees, views, endpoint=False))


def beam(kind, angles, cells=96, spacing=1.0, offset=0.0, unit=1.0):
    """``spacing`` and ``offset`` are measured at the axis."""
    if kind == "parallel":
        return orc.parallel_beam(angles, cells, spacing * unit, det_offset=offset * unit)
    return orc.fan_beam(
        angles,
        cells,
        1.5 * spacing * unit,
        source_origin=150 * unit,
        source_detector=225 * unit,
        det_offset=1.5 * offset * unit,
        curved=kind == "curved",
    )


def small_projector(kind="flat", views=24, dtype="float64"):
    space = orc.image_space((14, 12), (1.5, 2.0), dtype=dtype)
    return orc.Projector(space, beam(kind, turn(views, start=7), 26, 1.4, 0.3))


def blobs(unit=1.0):
    """A disc of 0.02 per unit length with two inserts, within a radius of 34."""
    disc = orc.phantoms.disc
    return (
        disc(30 * unit, value=0.02 / unit, center=(3 * unit, -2 * unit))
        + disc(6 * unit, value=0.015 / unit, center=(15 * unit, 9 * unit))
        + disc(4 * unit, value=-0.01 / unit, center=(-12 * unit, 6 * unit))
    )


def rays_by_odl(geometry):
    """A point and a unit direction for each ray, from ODL's own formulas."""
    cells = geometry.det_partition.coord_vectors[0]
    return tuple(
        np.array([function(angle, cells) for angle in geometry.angles])
        for function in (geometry.det_point_position, geometry.det_to_src)
    )


def gaussian(space, centre, sigma):
    return np.exp(
        -sum((x - c) ** 2 for x, c in zip(space.meshgrid, centre, strict=True)) / (2 * sigma**2)
    )


def gaussian_integrals(points, directions, centre, sigma):
    relative = points - centre
    squared = np.sum(relative**2, axis=-1) - np.sum(relative * directions, axis=-1) ** 2
    return np.sqrt(2 * np.pi) * sigma * np.exp(-squared / (2 * sigma**2))


def flat(x):
    """Any array, element, result or tuple of them, as one vector."""
    x = x.image if isinstance(x, orc.Result) else x
    if isinstance(x, tuple | list) or hasattr(x, "parts"):
        return np.concatenate([flat(part) for part in x])
    return np.ravel(x.data if hasattr(x, "space") else x)


def unflat(space, vector):
    """The opposite of `flat`: an array, or a tuple of arrays for unequal spaces."""
    if not isinstance(space, odl.ProductSpace):
        return vector.reshape(space.shape).astype(space.dtype)
    ends = np.cumsum([flat(part.zero()).size for part in space.spaces])
    parts = tuple(map(unflat, space.spaces, np.split(vector, ends[:-1])))
    return np.stack(parts) if space.is_power_space else parts


def dense(op):
    """The matrix of a linear operator, column by column."""
    units = np.eye(flat(op.domain.zero()).size)
    return np.column_stack([flat(op(op.domain.element(unflat(op.domain, u)))) for u in units])


def random(space, seed=0, low=0.5, high=1.5):
    real, imaginary = np.random.default_rng(seed).uniform(low, high, (2, flat(space.zero()).size))
    return unflat(space, real + 1j * imaginary if space.is_complex else real)


def distance(a, b):
    a, b = (flat(x) + np.float64(0) for x in (a, b))
    return np.linalg.norm(a - b) / np.linalg.norm(b)


class Counting(odl.Operator):
    """A linear operator that counts its calls."""

    def __init__(self, op):
        super().__init__(op.domain, op.range, linear=True)
        self.op, self.calls = op, 0

    def _call(self, x):
        self.calls += 1
        return self.op(x)

    @property
    def adjoint(self):
        return self.op.adjoint


def hessian_of(penalty, x):
    return dense(penalty.gradient.derivative(x)) * penalty.domain.cell_volume


@contextmanager
def serving(folder):
    """The address of a web server for this folder, on this machine only."""

    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)) as server:
        Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def widths_around(image, point, sides=(1, 1)):
    """The FWHM of a 2-D peak along 12 directions, from a cubic spline."""
    from scipy.ndimage import map_coordinates

    angles, radii = np.arange(24) * np.pi / 12, np.arange(0, 8, 0.01) * max(sides)
    steps = np.array([np.cos(angles) / sides[0], np.sin(angles) / sides[1]])
    profiles = map_coordinates(image, np.reshape(point, (2, 1, 1)) + steps[..., None] * radii)
    halves = radii[np.argmax(profiles < image[tuple(point)] / 2, axis=1)]
    return halves[:12] + halves[12:]
