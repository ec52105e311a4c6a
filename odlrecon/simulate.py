"""Simulate scans: line integrals that do not depend on the reconstruction's grid, and noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import odl

from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.functionals.fits.poisson_likelihood import checked_counts
from odlrecon.operators.support.arrays import array_in, as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, ArrayLike, Operator, Seed, Space
from odlrecon.operators.support.validation import positive, whole
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.grids import on_grid
from odlrecon.operators.tomography.kernels.rays import row_edges
from odlrecon.operators.tomography.projector import Projector, as_projector
from odlrecon.phantoms import Phantom

__all__ = ["counts", "emission", "line_integrals", "transmission"]

_FEWEST_PHOTONS = 0.02  # a ray with a lower mean count carries no information
_MOST_DARK_RAYS = 0.05
_RAYS_PER_BLOCK = 100_000  # limits the memory that exact integrals take
_LEAST_COUNT = 0.5  # keeps the logarithm finite


def line_integrals(A: Operator, phantom: Phantom | ArrayLike, *, oversample: int = 2) -> Array:
    """Simulate the line integrals of an object, without noise.

    Data from ``A`` itself fit the reconstruction's grid exactly, so every method looks too good on
    them. These data are exact, or come from a finer grid.

    Parameters
    ----------
    A : Projector
        Gives the scan's geometry and the field of view. An ODL ray transform also works. A
        `SPECTProjector` keeps its attenuation and blur, and then projects on a finer grid.
    phantom : Phantom or array-like
        The object. A `Phantom` is integrated in closed form. An image must cover the same field as
        ``A.domain``, on the same grid or a finer one. On the same grid, it is first interpolated
        (cubic) to a finer one.
    oversample : int, default 2
        For a `Phantom`, the number of rays across each side of a detector cell. For an image on the
        grid of ``A``, how many times finer the new grid is along x and y.

    Returns
    -------
    ndarray
        The line integrals, in the shape of ``A.range``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam([0.3], 1, 0.01))
    >>> round(float(orc.simulate.line_integrals(A, orc.phantoms.disc(3))[0, 0]), 3)
    6.0
    """
    model = require_scan(A)
    if model.parts.before is not None:
        raise InputError(
            "A changes the image before it projects it, which cannot be done on a finer grid. "
            "Pass the projector alone, and change the phantom."
        )
    n = whole(oversample, "oversample")
    projector = model.projector
    is_camera = any(
        getattr(projector, name, None) is not None for name in ("attenuation", "collimator")
    )
    if isinstance(phantom, Phantom) and not is_camera:
        return model.as_measured(_exact_integrals(as_projector(projector), phantom, n))
    image, grid = _on_finer_grid(phantom, projector.domain, n)
    return model.as_measured(apply(on_grid(projector, grid), image))


def _on_finer_grid(phantom: Phantom | ArrayLike, space: Space, n: int) -> tuple[Array, Space]:
    """An image and its grid. That is ``n`` times finer along x and y, unless the image has its own."""
    from scipy.ndimage import zoom

    def grid_of(shape: Sequence[int]) -> Space:
        return odl.uniform_discr(space.min_pt, space.max_pt, shape, dtype=space.dtype.name)

    factors = (n, n, 1)[: space.ndim]
    if isinstance(phantom, Phantom):
        grid = grid_of(np.multiply(space.shape, factors).tolist())
        return phantom.image(grid), grid
    image = as_array(phantom, "phantom", dtype=space.dtype)
    if image.ndim != space.ndim or np.any(np.less(image.shape, space.shape)):
        array_in(space, image, "phantom")  # raises, naming both shapes
    if image.shape == space.shape and n > 1:
        finer = zoom(image, factors, order=3, mode="reflect", grid_mode=True)
        image = finer.clip(image.min(), image.max())
    return image, grid_of(image.shape)


def _exact_integrals(A: Projector, phantom: Phantom, n: int) -> Array:
    """The mean of the exact integrals along ``n`` rays across each side of a detector cell."""
    data = np.zeros(A.range.shape)
    edges = A.rays.edges
    fractions = (np.arange(n) + 0.5) / n
    block = max(1, _RAYS_PER_BLOCK // data[0].size)
    for first in range(0, len(data), block):
        views = slice(first, first + block)
        for fraction in fractions:
            ends = edges[:-1] + fraction * np.diff(edges, axis=0)
            points, directions = A.rays.views(views).through(ends)
            if data.ndim == 2:
                data[views] += phantom._line_integrals(points, directions) / n
                continue
            for height in fractions:
                rays = _rays_in_3d(A, views, points, directions, height)
                data[views] += phantom._line_integrals(*rays) / n**2
    return data.astype(A.range.dtype)


def _rays_in_3d(
    A: Projector, views: slice, points: Array, directions: Array, height: float
) -> tuple[Array, Array]:
    """Points and unit directions of the rays that end at the fraction ``height`` of each row.

    ``points`` and ``directions`` are those of the same rays, seen along z.
    """
    geometry = A.geometry
    angles = geometry.angles[views]
    rows = row_edges(geometry)
    detector_z = geometry.det_refpoint(angles)[:, 2, None, None]
    z = detector_z + rows[:-1] + height * np.diff(rows)
    slope = np.zeros_like(z)
    if A.rays.divergent:
        source = geometry.src_position(angles)[:, None]
        distance = np.linalg.norm(points - source[..., :2], axis=-1, keepdims=True)
        slope = (z - source[..., 2:]) / distance
    length = np.sqrt(1 + slope**2)
    return _lifted(points, z), _lifted(directions, slope) / length[..., None]


def _lifted(in_plane: Array, z: Array) -> Array:
    """Vectors (view, column, row, 3) from (view, column, 2) and their z."""
    return np.stack(np.broadcast_arrays(in_plane[..., :1], in_plane[..., 1:], z), axis=-1)


def counts(
    y: ArrayLike, photons: ArrayLike, *, electronic_noise: float = 0, seed: Seed = None
) -> Array:
    """Simulate the counts of a CT detector.

    Each count is drawn from a Poisson distribution with the mean ``photons · exp(−y)``.

    Parameters
    ----------
    y : array-like
        Line integrals of attenuation, without noise.
    photons : float or array-like
        The mean count of a ray through air. An array must broadcast to the shape of ``y``.
    electronic_noise : float, default 0
        The standard deviation of Gaussian noise that is added to the counts, in counts.
    seed : int or numpy.random.Generator, optional
        Makes the noise repeatable. The default gives new noise at each call.

    Returns
    -------
    ndarray
        The counts in float64, in the shape of ``y``. Electronic noise can make some negative.

    Examples
    --------
    >>> detected = orc.simulate.counts(np.full(10_000, np.log(2)), photons=100, seed=0)
    >>> round(float(detected.mean()))
    50
    """
    y = as_array(y, "y", dtype=np.float64)
    rng = np.random.default_rng(seed)
    sigma = positive(electronic_noise, "electronic_noise", or_zero=True)
    mean = photons_per_ray(photons, y.shape) * np.exp(-y)
    if (dark := float(np.mean(mean < _FEWEST_PHOTONS))) > _MOST_DARK_RAYS:
        warn(
            f"Almost no photon gets through in {dark:.0%} of the rays, where the line integrals "
            f"reach {y.max():.3g}. They should be below about 10: water is 0.02 per mm. Scale the "
            "phantom's values, or use more photons."
        )
    detected = rng.poisson(mean).astype(np.float64)
    return detected + rng.normal(0, sigma, y.shape) if sigma else detected


def transmission(
    y: ArrayLike, photons: ArrayLike, *, electronic_noise: float = 0, seed: Seed = None
) -> Array:
    """Add the noise of a CT scan to line integrals.

    It draws Poisson `counts` with the mean ``photons · exp(−y)``, and returns ``log(photons /
    counts)``. A count below 0.5 is raised to 0.5.

    Parameters
    ----------
    y : array-like
        Line integrals of attenuation, without noise.
    photons : float or array-like
        The mean count of a ray through air. An array must broadcast to the shape of ``y``.
    electronic_noise : float, default 0
        The standard deviation of Gaussian noise that is added to the counts, in counts.
    seed : int or numpy.random.Generator, optional
        Makes the noise repeatable. The default gives new noise at each call.

    Returns
    -------
    ndarray
        The noisy line integrals, in the shape of ``y``.

    Examples
    --------
    >>> noisy = orc.simulate.transmission(np.zeros(10_000), 1e4, seed=0)
    >>> round(float(noisy.std()), 3)
    0.01
    """
    y = as_array(y, "y")
    detected = counts(y, photons, electronic_noise=electronic_noise, seed=seed)
    incident = photons_per_ray(photons, y.shape)
    return np.log(incident / np.maximum(detected, _LEAST_COUNT)).astype(y.dtype)


def emission(mean: ArrayLike, *, total: float | None = None, seed: Seed = None) -> Array:
    """Simulate the Poisson counts of a SPECT scan.

    Parameters
    ----------
    mean : array-like
        The expected count in each bin, such as a projection of the activity.
    total : float, optional
        ``mean`` is first scaled so that its sum is this count. The default is no scaling.
    seed : int or numpy.random.Generator, optional
        Makes the noise repeatable. The default gives new noise at each call.

    Returns
    -------
    ndarray
        The counts in float64, in the shape of ``mean``.

    Examples
    --------
    >>> round(float(orc.simulate.emission(np.ones(100), total=1e6, seed=0).mean()), -2)
    10000.0
    """
    expected = checked_counts(as_array(mean, "mean", dtype=np.float64), "mean")
    if total is not None:
        expected *= positive(total, "total") / positive(expected.sum(), "The sum of mean")
    return np.random.default_rng(seed).poisson(expected).astype(np.float64)


def photons_per_ray(photons: ArrayLike, shape: tuple[int, ...]) -> Array:
    """``photons``, checked and broadcast to the shape of the data."""
    flux = as_array(photons, "photons", dtype=np.float64)
    if np.any(flux <= 0):
        raise InputError("photons must be positive: it is the mean count of a ray through air.")
    try:
        return np.broadcast_to(flux, shape)
    except ValueError:
        raise InputError(
            f"photons has shape {flux.shape}, which does not fit data of shape {shape}."
        ) from None
