"""Bring a CT or an attenuation map onto a SPECT scan's grid, and check it against the counts."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import odl

from odlrecon.files.images import image_from, load_image
from odlrecon.files.medical.dicom_files import describe
from odlrecon.files.medical.dicom_images import read_series
from odlrecon.files.medical.study import study_ct
from odlrecon.files.recording import existing
from odlrecon.materials import attenuation_from_ct
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.steps.em_step import EMStep
from odlrecon.operators.support.arrays import as_array, dot, norm
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.places import Place, grid_of, place_of, with_place
from odlrecon.operators.support.types import Array, ArrayLike, Element, FilePath, Space
from odlrecon.operators.tomography.grids import grid_around, on_grid
from odlrecon.operators.tomography.resampling import (
    lies_on,
    possible_origins,
    resampled,
    shares_a_point,
)
from odlrecon.operators.tomography.spect_projector import SPECTProjector
from odlrecon.solvers.result import Result

_ROUGH_VOXELS = 40  # across the field of view
_ROUGH_ITERATIONS = 12
_BODY = 0.05  # of the map's typical value. Lung has more.
_CLEARLY_BETTER = 0.05  # of the activity or the misfit, for one position of a map against another
_MOST_OUTSIDE = 0.3  # of the activity. Scatter and blur put some beside the body.
_MOST_BEYOND = 0.1  # of the activity, beyond the ends of the map


def read_attenuation(path: FilePath, projections: Path | None) -> tuple[Element, str]:
    """An image file, or the CT in a folder, or else its only series. The text says which it is."""
    path = existing(path)
    return (path.is_dir() and found_ct(path, projections)) or (load_image(path), str(path))


def found_ct(folder: Path, projections: Path | None) -> tuple[Element, str] | None:
    series = study_ct(folder, projections)
    return (
        None if series is None else (image_from(read_series(series), str(folder)), describe(series))
    )


def fitted_map(
    image: ArrayLike, space: Space, counts: PoissonLikelihood, energy: float | None
) -> Element:
    """μ on the grid. The element's space has the place at which the map fits the activity.

    ``counts`` holds the scan's data, for a plain projector on the whole field of view.
    """
    values = as_array(image, "attenuation")
    own = space if lies_on(image, space) else grid_of(image)
    if not isinstance(own, odl.DiscretizedSpace) or not (
        own is space or getattr(image, "has_spacing", True)
    ):
        raise InputError(
            f"The attenuation map is on another grid: shape {values.shape}, against the image's "
            f"{space.shape}. It has no pixel size to resample it by. Load it from DICOM or NIfTI."
        )
    if own.ndim < space.ndim:
        raise InputError(
            "The attenuation map is one slice. Give a volume, or the folder of its series."
        )
    if values.min() < -100 or (values.min() < 0 and values.max() > 20):
        if energy is None:
            raise InputError(
                "The attenuation map looks like HU, and the file does not give the photopeak. Give "
                "--energy in keV (in Python: load(..., energy=)), or a map in 1/mm."
            )
        values = np.asarray(attenuation_from_ct(values, energy))
    if values.max() > 0 and counts.counts.any():
        has_place = place_of(grid_of(image)) is not None and not grid_of(image)._place.doubtful
        if own is space and not has_place and place_of(space) is not None and space.ndim == 3:
            values = _right_way_up(values, space, counts)
        space = _fitting_grid(values, own, space, counts)
    return space.element(resampled(values, own, space, extend_z=True))


def _fitting_grid(mu: Array, own: Space, space: Space, counts: PoissonLikelihood) -> Space:
    """The grid, at that one of its possible places where most of the activity lies in the body."""
    from scipy.ndimage import binary_dilation

    voxel = counts.domain.partition.extent[0] / _ROUGH_VOXELS
    rough = _rough_activity(counts, voxel)
    small = _coarse(own, voxel / 2)
    mu = resampled(mu, own, small)
    body = (mu > _BODY * dot(mu, mu) / np.abs(mu).sum()).astype(np.float32)
    coarse = _coarse(space, voxel)
    activity = resampled(rough.image, rough.space, coarse)
    activity /= activity.sum() or 1

    def body_on(place: Place | None) -> Array:
        return resampled(body, small, with_place(coarse, place), extend_z=True)

    place = place_of(space)
    if place is not None and own is not space and place_of(own) is not None:
        origins = possible_origins(place, own)
        is_anchored = place.anchored or own._place.anchored
        places = [replace(place.at(origin), anchored=is_anchored) for origin in origins]
        shares = np.array([dot(body_on(each), activity) for each in places])
        shares[1:] -= _CLEARLY_BETTER
        if place.anchored != own._place.anchored and not _is_as_long(own, space):
            warn(
                "One of the scan and the attenuation map has no position in the patient, so their "
                "middles or origins are taken to coincide. Check their alignment in the image."
            )
        place = places[int(np.argmax(shares))]
        space = with_place(space, place)
    if not shares_a_point(own, space):
        raise InputError(
            "The attenuation map does not overlap the scan. Is it of another study or bed position?"
        )
    inside = binary_dilation(body_on(place) > 0.2)
    outside = float(activity[~inside].sum())
    covered = resampled(np.ones_like(body), small, with_place(coarse, place))
    beyond = float(np.sum(activity * inside * (covered.max(axis=(0, 1)) < 0.5)))
    if outside > _MOST_OUTSIDE:
        warn(
            f"{outside:.0%} of the activity lies outside the body in the attenuation map, so the "
            "correction is wrong there. Is the map shifted, mirrored, upside down or of another study?"
        )
    elif beyond > _MOST_BEYOND:
        warn(
            f"{beyond:.0%} of the activity lies beyond the ends of the attenuation map. Its end "
            "slices are repeated there, so those values are less exact."
        )
    return space


def _right_way_up(mu: Array, space: Space, counts: PoissonLikelihood) -> Array:
    """A map with no place of its own, reversed along z if the counts clearly fit it better so."""
    coarse = _coarse(counts.domain, counts.domain.partition.extent[0] / _ROUGH_VOXELS)
    upright = resampled(mu, space, coarse, extend_z=True)
    reverse = resampled(mu[..., ::-1], space, coarse, extend_z=True)
    if norm(upright - reverse) < 0.05 * norm(upright):
        return mu
    misfits = []
    for candidate in (upright, reverse):
        A = SPECTProjector(coarse, counts.operator.geometry, attenuation=candidate)
        step = EMStep(A, counts.counts, counts.background, n_subsets=min(A.range.shape[0], 6))
        misfits.append(step.data_term((step**4)(step.start)) - step.data_term.least_value)
    if misfits[0] < (1 + _CLEARLY_BETTER) * misfits[1] + 30:
        return mu
    warn(
        "The counts fit the attenuation map much better upside down, so it is reversed along z. "
        "The z of a scan from DICOM or Interfile points to the head."
    )
    return np.ascontiguousarray(mu[..., ::-1])


def _is_as_long(own: Space, space: Space) -> bool:
    return own.ndim != 3 or abs(own.partition.extent[-1] / space.partition.extent[-1] - 1) < 0.05


def _coarse(space: Space, voxel: float) -> Space:
    """The same box, with voxels of about this size if its own are smaller."""
    counts = np.clip(np.round(space.partition.extent / voxel), 1, space.shape).astype(int)
    return grid_around(space, space.min_pt, space.max_pt, counts)


def _rough_activity(counts: PoissonLikelihood, voxel: float) -> Result:
    """A coarse image of the whole field of view, with no correction for attenuation."""
    A = on_grid(counts.operator, _coarse(counts.domain, voxel))
    step = EMStep(A, counts.counts, counts.background)
    return Result(image=apply(step**_ROUGH_ITERATIONS, step.start), space=A.domain)
