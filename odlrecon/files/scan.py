"""A measured scan, ready to reconstruct."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from odlrecon.files.medical.attenuation_maps import fitted_map, read_attenuation
from odlrecon.files.settings import flag, table
from odlrecon.files.steps.scan_grid import scan_grid
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import Place, grid_of, with_place
from odlrecon.operators.support.types import Array, ArrayLike, FilePath, Geometry
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.collimator import Collimator
from odlrecon.operators.tomography.projector import Projector
from odlrecon.operators.tomography.spect_projector import SPECTProjector


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan:
    """A measured scan with its geometry, which `load` returns.

    Print it to see which settings were given, read from the file, found or assumed.

    Attributes
    ----------
    data : array
        The line integrals or SPECT counts, with the axes ``(view, column[, row])``. Unusable rays
        are filled in from their neighbours.
    geometry : Geometry
        The ODL geometry of the scan.
    weights : array
        The statistical weight of each ray. It is zero for an unusable ray. Otherwise it is 1, or
        the transmission if the file held intensities, up to that of air.
    emission : bool
        Whether the data are SPECT counts, not line integrals.
    radius : array or None
        The distance from the rotation axis to a SPECT camera's face in each view, which
        `Collimator` needs. It is None if it is unknown.
    photons : float or None
        The mean count of an X-ray through air, as the noise shows it. It is None without noise.
    scatter : array or None
        The scattered counts in ``data``, to use as the background of a `PoissonLikelihood`. They are
        the dual- or triple-window estimate, smoothed. It is None without such windows.
    energy : float or None
        The middle of the SPECT energy window, in keV.
    view_time : float or None
        How long each SPECT view was counted, in seconds.
    notes : dict
        What was given, read, found and assumed, in words.

    Examples
    --------
    >>> np.save("scan.npy", np.tile(np.hanning(64), (90, 1)))
    >>> scan = orc.load("scan.npy", arc=np.pi, center=31.5)
    >>> scan.notes["data"]
    '90 views, 64 columns'
    >>> orc.fbp(scan.projector(), scan.data).shape
    (64, 64)
    """

    data: Array
    geometry: Geometry
    weights: Array
    emission: bool = False
    radius: Array | None = None
    photons: float | None = None
    scatter: Array | None = None
    energy: float | None = None
    view_time: float | None = None
    notes: dict[str, str] = field(default_factory=dict)
    _place: Place | None = None
    _source: Path | None = None
    _cell_area: float = math.nan  # in mm². A 2-D geometry does not know the height of its row.

    @property
    def credit(self) -> str:
        """Who made a public scan from `datasets.load`. It is empty for any other."""
        return self.notes.get("credit", "")

    def projector(
        self,
        shape: int | Sequence[int] | None = None,
        spacing: float | Sequence[float] | None = None,
        *,
        attenuation: ArrayLike | FilePath | None = None,
        collimator: Collimator | None = None,
    ) -> Projector | SPECTProjector:
        """Build a projector for this scan.

        By default the image covers the whole field of view, and a pixel is as wide as a detector
        cell's beam at the rotation axis. In 3-D, the slices follow the detector rows unless
        ``shape`` or ``spacing`` has three values.

        Parameters
        ----------
        shape : int or sequence of int, optional
            The number of pixels along each axis. One number gives a square. The default is as many
            pixels as fill the field of view.
        spacing : float or sequence of float, optional
            The pixel size, in the unit of the geometry's lengths. The default makes ``shape``
            pixels fill the field of view.
        attenuation : array-like, str or Path, optional
            For emission data only: a CT image in HU, or a map of μ in 1/mm, or the file or folder
            of one. It may be on any grid, unless it is a plain array. A warning says if it does not
            hold the activity. The default is no attenuation.
        collimator : Collimator, optional
            For emission data only: the blur of the camera. The default is no blur.

        Returns
        -------
        Projector or SPECTProjector
            The forward model. It is a `SPECTProjector` for emission data.

        Examples
        --------
        >>> np.save("scan.npy", np.tile(np.hanning(64), (90, 1)))
        >>> scan = orc.load("scan.npy", arc=np.pi, det_spacing=0.5, center=31.5)
        >>> scan.projector().domain.shape
        (64, 64)
        >>> scan.projector(16).domain.cell_sides.tolist()
        [2.0, 2.0]
        """
        for name, value in (("attenuation", attenuation), ("collimator", collimator)):
            if value is not None and not self.emission:
                raise InputError(f"{name} is for emission data. Load them with emission=True.")

        space = with_place(scan_grid(self.geometry, shape, spacing, must_fit=True), self._place)
        if attenuation is not None:
            background = 0 if self.scatter is None else self.scatter
            counts = PoissonLikelihood(self.projector(), np.maximum(self.data, 0), background)
            if isinstance(attenuation, str | os.PathLike):
                attenuation = read_attenuation(attenuation, self._source)[0]
            attenuation = fitted_map(attenuation, space, counts, self.energy)
            space = grid_of(attenuation)
        if self.emission:
            return SPECTProjector(
                space, self.geometry, attenuation=attenuation, collimator=collimator
            )
        return Projector(space, self.geometry)

    def calibration(self, sensitivity: float) -> float:
        """The factor that takes a SPECT image of this scan to Bq/mL, at the time of the scan.

        The image is quantitative only if it is corrected for attenuation and scatter.

        Parameters
        ----------
        sensitivity : float
            The counts per second that one head records in this window, for 1 MBq in air.

        Returns
        -------
        float
            The factor. It is the same for every grid.

        Examples
        --------
        >>> np.save("counts.npy", np.ones((60, 8, 8)))
        >>> scan = orc.load("counts.npy", emission=True, arc=2 * np.pi, det_spacing=5, view_time=20)
        >>> round(scan.calibration(sensitivity=100))
        20000
        """
        sensitivity = positive(sensitivity, "sensitivity (--sensitivity)")
        if not self.emission:
            raise InputError("A sensitivity is for emission data. Load them with emission=True.")
        if self.view_time is None or math.isnan(self._cell_area):
            name = "view_time" if self.view_time is None else "det_spacing"
            raise InputError(
                f"Bq/mL needs the time of a view and the size of a cell. Give {flag(name)} (in "
                f"Python: load(..., {name}=))."
            )
        # A value of 1 in one mm³ adds 1 / area counts to a view. 1 MBq/mm³ is 1e9 Bq/mL.
        return 1e9 / (sensitivity * self.view_time * self._cell_area)

    def __repr__(self) -> str:
        return table(self.notes) or f"Scan({self.data.shape})"
