"""Test objects. Those made of ellipses also have exact line integrals (see `simulate`)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon.operators.arrays import Array, Space, as_array, require_space
from odlrecon.operators.errors import InputError, finite, positive, whole

__all__ = ["Ellipses", "disc", "shepp_logan"]

# Shepp and Logan (1974, IEEE Trans. Nucl. Sci. 21, 21), with the higher contrasts of Toft (1996).
_SHEPP_LOGAN = np.array(
    [
        [1.0, 0.69, 0.92, 0.0, 0.0, 0],
        [-0.8, 0.6624, 0.874, 0.0, -0.0184, 0],
        [-0.2, 0.11, 0.31, 0.22, 0.0, -np.pi / 10],
        [-0.2, 0.16, 0.41, -0.22, 0.0, np.pi / 10],
        [0.1, 0.21, 0.25, 0.0, 0.35, 0],
        [0.1, 0.046, 0.046, 0.0, 0.1, 0],
        [0.1, 0.046, 0.046, 0.0, -0.1, 0],
        [0.1, 0.046, 0.023, -0.08, -0.605, 0],
        [0.1, 0.023, 0.023, 0.0, -0.606, 0],
        [0.1, 0.023, 0.046, 0.06, -0.605, 0],
    ]
)


@dataclass(frozen=True, eq=False)
class Ellipses:
    """A sum of uniform ellipses in the plane, with lengths in the geometry's unit.

    Parameters
    ----------
    table : (n, 6) array
        For each ellipse: its value, its two semi-axes, the x and y of its centre, and its
        counter-clockwise rotation in radians.

    Examples
    --------
    >>> ring = orc.phantoms.disc(10) + orc.phantoms.disc(8, value=-1)
    >>> float(ring.image(orc.image_space((32, 32)))[16, 16])
    0.0
    """

    table: Array

    def __post_init__(self) -> None:
        table = np.atleast_2d(as_array(self.table, "table", dtype=np.float64)).copy()
        if table.shape[1:] != (6,) or np.any(table[:, 1:3] <= 0):
            raise InputError(
                "Each row of table must be (value, semi-axis, semi-axis, x, y, rotation), "
                "with positive semi-axes."
            )
        object.__setattr__(self, "table", table)

    def __add__(self, other: "Ellipses") -> "Ellipses":
        return Ellipses(np.vstack([self.table, other.table]))

    def moved(self, *, shift: Any = (0, 0), rotation: float = 0) -> "Ellipses":
        """The phantom turned counter-clockwise about the origin, and then shifted."""
        table = self.table.copy()
        centres = (table[:, 3] + 1j * table[:, 4]) * np.exp(1j * finite(rotation, "rotation"))
        table[:, 3:5] = np.column_stack([centres.real, centres.imag]) + shift
        table[:, 5] += rotation
        return Ellipses(table)

    def image(self, space: Space, *, oversample: int = 4) -> Array:
        """The phantom on a 2-D grid, each pixel the mean of ``oversample``² points."""
        require_space(space)
        if space.ndim != 2:
            raise InputError(f"Ellipses need a 2-D space, not one of shape {space.shape}.")
        n = whole(oversample, "oversample")
        within = (np.arange(n) + 0.5) / n - 0.5
        image = np.zeros(space.shape)
        for value, a, b, *centre, rotation in self.table:
            window, offsets = [], []
            for nodes, side, middle in zip(
                space.grid.coord_vectors, space.cell_sides, centre, strict=True
            ):
                reach = max(a, b) + side
                window.append(slice(*np.searchsorted(nodes, [middle - reach, middle + reach])))
                offsets.append((nodes[window[-1], None] + side * within - middle).ravel())
            u, v = _to_unit_disc(offsets[0][:, None], offsets[1], a, b, rotation)
            inside = (u**2 + v**2 <= 1).reshape(len(u) // n, n, u.shape[1] // n, n)
            image[tuple(window)] += value * inside.sum(axis=(1, 3)) / n**2
        image[np.abs(image) < 1e-12 * np.abs(self.table[:, 0]).max()] = 0  # cancelled values
        return image.astype(space.dtype)

    def _line_integrals(self, points: Array, directions: Array) -> Array:
        total = np.zeros(points.shape[:-1])
        for value, a, b, x, y, rotation in self.table:
            pu, pv = _to_unit_disc(points[..., 0] - x, points[..., 1] - y, a, b, rotation)
            du, dv = _to_unit_disc(directions[..., 0], directions[..., 1], a, b, rotation)
            speed = du**2 + dv**2
            total += 2 * value * np.sqrt(np.maximum(speed - (pu * dv - pv * du) ** 2, 0)) / speed
        return total


def _to_unit_disc(x: Array, y: Array, a: float, b: float, rotation: float) -> tuple[Array, Array]:
    cos, sin = np.cos(rotation), np.sin(rotation)
    return (x * cos + y * sin) / a, (y * cos - x * sin) / b


def disc(radius: float, *, value: float = 1.0, center: Any = (0, 0)) -> Ellipses:
    """One uniform disc."""
    radius = positive(radius, "radius")
    return Ellipses(np.array([[value, radius, radius, *center, 0]]))


def shepp_logan(width: float, *, value: float = 1.0) -> Ellipses:
    """The modified Shepp-Logan head, in a square field of the given width.

    ``value`` is the skull's, and the brain has a fifth of it.
    """
    half = positive(width, "width") / 2
    return Ellipses(_SHEPP_LOGAN * [finite(value, "value"), half, half, half, half, 1])
