"""A measured scan, ready to reconstruct."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import odl

from odlrecon.files.settings import table
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive, whole
from odlrecon.operators.tomography.geometry import cell_at_axis, image_space
from odlrecon.operators.tomography.projector import Projector
from odlrecon.operators.tomography.redundancy import Coverage
from odlrecon.operators.tomography.spect_projector import SPECTProjector


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan:
    """What `load` returns.

    Attributes
    ----------
    data : array
        Line integrals ``(view, column[, row])``. Unusable rays are filled from their neighbours.
    geometry : ODL geometry
    weights : array
        Zero for unusable rays. Otherwise 1, or the transmission if the file held intensities.
    emission : bool
        Whether the data are SPECT counts, not line integrals.
    radius : array or None
        Of a SPECT camera, for each view: what `Collimator` needs.
    notes : dict
        What was read and what was guessed, in words.
    """

    data: Array
    geometry: Any
    weights: Array
    emission: bool = False
    radius: Array | None = None
    notes: dict[str, str] = field(default_factory=dict)

    def projector(self, shape: Any = None, spacing: Any = None, **model: Any) -> Any:
        """A projector for this scan, by default with one pixel per cell across the whole field.

        Parameters
        ----------
        shape : int or sequence of int, optional
            One number gives a square. Without ``spacing``, the pixels fill the same field.
        spacing : float or sequence of float, optional
            Without ``shape``, there are as many pixels as fill the field.
        **model
            For emission data: the ``attenuation`` and ``collimator`` of `SPECTProjector`.

        In 3-D, the slices follow the detector rows unless three values are given.
        """
        cell, field = self._cell_and_field()
        ndim = len(cell)
        sizes, steps = _padded(shape, ndim, "shape"), _padded(spacing, ndim, "spacing")
        if np.ndim(spacing) == 0 and np.size(shape) == 3:
            steps = [spacing] * 3
        for axis in range(ndim):
            if steps[axis] is None:
                size = sizes[axis]
                steps[axis] = cell[axis] if size is None else field[axis] / whole(size, "shape")
            if sizes[axis] is None:
                sizes[axis] = max(1, round(field[axis] / positive(steps[axis], "spacing")))
        if model and not self.emission:
            raise InputError(
                f"{next(iter(model))} is for emission data. Load them with emission=True."
            )
        build = SPECTProjector if self.emission else Projector
        space = image_space(sizes, steps)
        if hasattr(self.geometry, "pitch") and (level := self._level(cell[2])):
            corners = (np.add(corner, [0, 0, level]) for corner in (space.min_pt, space.max_pt))
            space = odl.uniform_discr(*corners, space.shape, dtype="float32")
        return build(space, self.geometry, **model)

    def _level(self, row: float) -> float:
        """The z that the middle of a cone beam's rows sees, halfway through the scan."""
        detector, angles = self.geometry.det_partition, self.geometry.angles
        lift = self.geometry.pitch * (angles[0] + angles[-1]) / (4 * np.pi)
        return float(lift + row * detector.mid_pt[1] / detector.cell_sides[1])

    def _cell_and_field(self) -> tuple[Array, Array]:
        """The size at the axis of a cell, and of the field of view, along each image axis."""
        geometry, detector = self.geometry, self.geometry.det_partition
        cells, offset = (
            np.array(detector.shape, float),
            abs(detector.mid_pt[0] / detector.cell_sides[0]),
        )
        if offset > 0.1 * cells[0] and Coverage.of(geometry.angles).closed:
            cells[0] += 2 * offset  # an offset detector widens the field of a full turn
        cell, axes = cell_at_axis(geometry), [0, 0, 1][: geometry.ndim]
        field = cell * cells
        field[-1] += abs(getattr(geometry, "pitch", 0)) * np.ptp(geometry.angles) / (2 * np.pi)
        return cell[axes], field[axes]

    def __repr__(self) -> str:
        return table(self.notes) or f"Scan({self.data.shape})"


def _padded(value: Any, ndim: int, name: str) -> list[Any]:
    values = [value, value] if np.ndim(value) == 0 else list(value)
    if not 2 <= len(values) <= ndim:
        raise InputError(f"{name} must be one number, or one for each of the {ndim} image axes.")
    return values + [None] * (ndim - len(values))
