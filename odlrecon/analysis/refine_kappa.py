"""Correct a design of κ by measured impulse responses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from odlrecon.analysis.linearised import Linearised
from odlrecon.methods.defaults.local_resolution import LocalResolution
from odlrecon.methods.designs.certainty import total_weights
from odlrecon.operators.algebra.expressions import apply_transpose, hessian, require_operator
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import broadcast_in, dot, reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Operator
from odlrecon.operators.support.validation import positive, whole
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.projector import as_projector

_ITERATIONS = 3
_SPACING = 3.5  # between the impulses of one probe, in widths of their response
_SMOOTHING = 0.25  # the σ of the Gaussian that spreads the measurements, in those spacings
_LARGEST_CHANGE = math.log(4)  # of κ²


def refine_kappa(
    A: Operator,
    w: ArrayLike | None,
    beta: float,
    kappa: ArrayLike,
    *,
    region: ArrayLike | None = None,
    n_probes: int = 8,
) -> Array:
    """Correct κ by measured impulse responses, so that their peaks are more nearly equal.

    `r_reg` predicts the peak, or CRC, from the sum of a voxel's ray weights. The peak also depends
    on their directions, and on how the voxel lines up with the detector's cells. This function
    measures the peaks on lattices of points, and raises κ where they are above their median, and
    lowers it elsewhere. It does so three times, and κ changes by at most a factor of 2.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like or None
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
        None gives every ray 1.
    beta : float
        The factor that the penalty will have.
    kappa : array-like
        The design to correct, as from `r_reg`, or the ``kappa`` of `directional_roughness`.
    region : array-like of bool, optional
        The voxels to measure, such as the body. The default is all whose κ is not zero.
    n_probes : int, default 8
        The lattices that are measured each time. One costs about as much as a reconstruction.

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((24, 24)), orc.parallel_beam(np.arange(30) / 9.5, 36, 1))
    >>> uneven = np.outer(np.linspace(0.8, 1.2, 24), np.ones(24))
    >>> kappa = orc.refine_kappa(A, 1, 5.0, uneven)
    >>> round(float(kappa[18, 12] / kappa[5, 12]), 1)  # it was 1.25
    1.0
    """
    require_operator(A, "A", linear=True)
    space = A.domain
    beta = positive(beta, "beta")
    w = total_weights(A, 1 if w is None else w, None)
    first = Roughness(space, kappa=kappa).kappa
    inside = first.reshape(-1, *space.shape).max(axis=0) > 0
    if region is not None:
        inside &= broadcast_in(space, region, "region") != 0
    if not (inside.any() and w.any()):
        raise InputError(
            "region must hold a voxel whose kappa is above zero, and w must not be all zero."
        )
    n_probes = whole(n_probes, "n_probes")
    middle = _most_central(inside)
    model = LocalResolution(A, w, Roughness(space, kappa=first), middle)
    spacing = np.ceil(_SPACING * model.widths(beta)).astype(int)
    alignment = _alignment(A, w)
    lattices = _lattices(inside, spacing)

    change = np.zeros(space.shape)  # of log κ²
    points = np.empty((0, space.ndim), int)
    needed = np.empty(0)  # the change that each point asks for
    for _ in range(_ITERATIONS):
        penalty = beta * Roughness(space, kappa=first * np.exp(change / 2))
        probes = list(itertools.islice(lattices, n_probes))
        peaks = np.concatenate(_peaks(LeastSquares(A, A.range.zero(), w), penalty, probes))
        new_points = np.concatenate(probes)
        excess = np.log(np.maximum(peaks / np.median(peaks), 1e-3))
        asked = change[tuple(new_points.T)] + excess / model.peak_slope(beta)
        points = np.concatenate([points, new_points])
        needed = np.concatenate([needed, np.clip(asked, -_LARGEST_CHANGE, _LARGEST_CHANGE)])
        change = _spread(needed, points, alignment, _SMOOTHING * spacing)
        change = np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    return (first * np.exp(change / 2)).astype(space.dtype)


def _most_central(inside: Array) -> tuple[int, ...]:
    """The voxel of a mask that is nearest to its centre."""
    indices = np.argwhere(inside)
    distances = np.sum((indices - indices.mean(axis=0)) ** 2, axis=1)
    return tuple(int(i) for i in indices[np.argmin(distances)])


def _alignment(A: Operator, w: Array) -> Array:
    """``log(Σ a²w / Σ aw)``, which is high for a voxel whose shadow falls on few cells."""
    w = np.asarray(require_scan(A).bare_weights(w))
    projector = as_projector(A)
    ratio = projector._transpose_squared(w) * reciprocal(apply_transpose(projector, w))
    return np.log(np.where(ratio > 0, ratio, ratio.max()))


def _lattices(inside: Array, spacing: Array) -> Iterator[Array]:
    """The points in a mask of one lattice after another. Their offsets are spread evenly."""
    from scipy.stats import qmc

    indices = np.argwhere(inside)
    offsets = qmc.Halton(inside.ndim, scramble=False)
    while True:
        offset = (offsets.random(1)[0][::-1] * spacing).astype(int)
        points = indices[np.all((indices - indices[0]) % spacing == offset, axis=1)]
        if len(points):
            yield points


def _peaks(data: LeastSquares, penalty: Functional, probes: list[Array]) -> list[Array]:
    """The peak of the response at each point. Random signs make the neighbours' tails cancel."""
    space = data.domain
    system = Linearised(data + penalty, None, 1e-2)
    rng = np.random.default_rng(0)
    peaks = []
    for points in probes:
        where = tuple(points.T)
        signs = rng.choice([-1, 1], len(points))
        impulses = np.zeros(space.shape, space.dtype)
        impulses[where] = signs
        peaks.append(signs * system.solve(hessian(data, impulses)(impulses))[where])
    return peaks


def _spread(values: Array, points: Array, alignment: Array, sigma: Array) -> Array:
    """An image that fits values at points: a multiple of the alignment, plus a smooth part."""
    from scipy.ndimage import gaussian_filter

    def smooth(at_points: Array) -> Array:
        image = np.zeros(alignment.shape)
        np.add.at(image, tuple(points.T), at_points)
        return gaussian_filter(image, sigma, mode="constant")

    where = tuple(points.T)
    density = smooth(np.ones(len(points)))
    density += 0.05 * np.median(density[where])  # far from any point, the smooth part fades
    feature = alignment - np.median(alignment[where])
    # The factor is fitted to what the smooth part cannot follow.
    rough_feature = feature[where] - (smooth(feature[where]) / density)[where]
    factor = dot(rough_feature, values) / (dot(rough_feature, feature[where]) or 1)
    return factor * feature + smooth(values - factor * feature[where]) / density
