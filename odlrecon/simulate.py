"""Simulated scans that the reconstruction's own projector did not make."""

from __future__ import annotations

from typing import Any

import numpy as np
import odl

from odlrecon.operators.functionals.poisson_likelihood import checked_counts
from odlrecon.operators.support.arrays import array_in, as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive, whole
from odlrecon.operators.tomography.kernels.rays import cell_edges
from odlrecon.operators.tomography.projector import Projector, as_projector
from odlrecon.phantoms import Phantom

__all__ = ["counts", "emission", "line_integrals", "transmission"]


def line_integrals(A: Any, phantom: Any, *, oversample: int = 2) -> Array:
    """Noise-free data for the geometry of ``A``, without its discretisation.

    Parameters
    ----------
    A : Projector
    phantom : Phantom or array
        A `Phantom` is integrated in closed form. An image covers the same field as ``A.domain``. If
        it is on that very grid, it is first interpolated (cubic) to a finer one.
    oversample : int
        How many times finer that grid is in the plane, or how many rays sample a cell.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam([0.3], 1, 0.01))
    >>> round(float(orc.simulate.line_integrals(A, orc.phantoms.disc(3))[0, 0]), 3)
    6.0
    """
    A, n = as_projector(A), whole(oversample, "oversample")
    space = A.domain
    if isinstance(phantom, Phantom):
        return _exact_integrals(A, phantom, n)

    image = as_array(phantom, "phantom", dtype=space.dtype)
    if image.ndim != space.ndim or np.any(np.less(image.shape, space.shape)):
        array_in(space, image, "phantom")  # raises, naming both shapes
    if image.shape == space.shape and n > 1:
        from scipy.ndimage import zoom

        finer = zoom(image, (n, n, 1)[: image.ndim], order=3, mode="reflect", grid_mode=True)
        image = finer.clip(image.min(), image.max())
    fine = odl.uniform_discr(space.min_pt, space.max_pt, image.shape, dtype=space.dtype.name)
    return Projector(fine, A.geometry)(image).data


def _exact_integrals(A: Projector, phantom: Phantom, n: int) -> Array:
    data, edges, geometry = np.zeros(A.range.shape), A._rays.edges, A.geometry
    fractions = (np.arange(n) + 0.5) / n
    block = max(1, 100_000 // data[0].size)
    for views in (slice(first, first + block) for first in range(0, len(data), block)):
        for fraction in fractions:
            points, directions = A._rays.views(views).through(
                edges[:-1] + fraction * np.diff(edges, axis=0)
            )
            if data.ndim == 2:
                data[views] += phantom._line_integrals(points, directions) / n
                continue
            angles, rows = geometry.angles[views], cell_edges(geometry.det_partition, 1, "rows")
            for height in fractions:
                z = (
                    geometry.det_refpoint(angles)[:, 2, None, None]
                    + rows[:-1]
                    + height * np.diff(rows)
                )
                rise = np.zeros(1)
                if A._rays.divergent:
                    source = geometry.src_position(angles)[:, None]
                    rise = (z - source[..., 2:]) / np.linalg.norm(
                        points - source[..., :2], axis=-1
                    )[..., None]
                unit = _lifted(directions, rise + 0 * z) / np.sqrt(1 + rise**2)[..., None]
                data[views] += phantom._line_integrals(_lifted(points, z), unit) / n**2
    return data.astype(A.range.dtype)


def _lifted(in_plane: Array, z: Array) -> Array:
    """Vectors (view, column, row, 3) from (view, column, 2) and their z."""
    return np.stack(np.broadcast_arrays(in_plane[..., :1], in_plane[..., 1:], z), axis=-1)


def counts(y: Any, photons: Any, *, electronic_noise: float = 0, seed: Any = None) -> Array:
    """Poisson counts with mean ``photons · exp(−y)``.

    Parameters
    ----------
    y : array
        Line integrals of attenuation.
    photons : float or array
        The mean count of a ray through air.
    electronic_noise : float
        The standard deviation of added Gaussian noise, in counts.
    seed : int or numpy.random.Generator, optional
    """
    y, rng = as_array(y, "y", dtype=np.float64), np.random.default_rng(seed)
    sigma = positive(electronic_noise, "electronic_noise", or_zero=True)
    detected = rng.poisson(photons_per_ray(photons, y.shape) * np.exp(-y)).astype(np.float64)
    return detected + rng.normal(0, sigma, y.shape) if sigma else detected


def transmission(y: Any, photons: Any, *, electronic_noise: float = 0, seed: Any = None) -> Array:
    """Noisy line integrals ``log(photons / counts)``, with the arguments of `counts`.

    A ray with no counts is given half of one.

    Examples
    --------
    >>> noisy = orc.simulate.transmission(np.zeros(10_000), 1e4, seed=0)
    >>> round(float(noisy.std()), 3)
    0.01
    """
    y = as_array(y, "y")
    detected = counts(y, photons, electronic_noise=electronic_noise, seed=seed)
    return np.log(photons_per_ray(photons, y.shape) / np.maximum(detected, 0.5)).astype(y.dtype)


def emission(mean: Any, *, total: float | None = None, seed: Any = None) -> Array:
    """Poisson counts around the projections ``mean``, scaled first to sum to ``total`` if given.

    Examples
    --------
    >>> round(float(orc.simulate.emission(np.ones(100), total=1e6, seed=0).mean()), -2)
    10000.0
    """
    expected = checked_counts(as_array(mean, "mean", dtype=np.float64), "mean")
    if total is not None:
        expected *= positive(total, "total") / positive(expected.sum(), "The sum of mean")
    return np.random.default_rng(seed).poisson(expected).astype(np.float64)


def photons_per_ray(photons: Any, shape: tuple[int, ...]) -> Array:
    flux = as_array(photons, "photons", dtype=np.float64)
    if np.any(flux <= 0):
        raise InputError("photons must be positive: it is the mean count of a ray through air.")
    try:
        return np.broadcast_to(flux, shape)
    except ValueError:
        raise InputError(
            f"photons has shape {flux.shape}, which does not fit data of shape {shape}."
        ) from None
