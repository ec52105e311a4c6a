"""The local strength κ of `Roughness`, for uniform resolution or noise (Cho and Fessler 2015).

With any of these, use ``LeastSquares(A, y, w * extra) + beta * Roughness(space, kappa=kappa)``.
The equation numbers are those of the paper.
"""

from __future__ import annotations

import math

import numpy as np

from odlrecon.methods.defaults.local_resolution import local_spectra
from odlrecon.operators.algebra.expressions import apply_transpose
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import broadcast_in, reciprocal
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array, ArrayLike, Geometry, Operator
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.extent.row_reach import missing_rows
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.geometry import completed
from odlrecon.operators.tomography.projector import Projector, as_projector

_WEAKEST = 0.01  # of the reference's κ²: some smoothing everywhere keeps the problem well posed


def a_reg(A: Operator, w: ArrayLike, *, extra: ArrayLike | None = None) -> Array:
    """Design κ for uniform resolution in a fully sampled scan (A-REG, Cho and Fessler 2015).

    κ is the aggregated certainty, ``κⱼ² = Σᵢ aᵢⱼ² wᵢ / Σᵢ aᵢⱼ²`` (equation 6), where aᵢⱼ are the
    entries of ``A``. It makes the resolution uniform where each voxel is seen from every direction.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam([0, 1, 2], 16, 1))
    >>> round(float(orc.a_reg(A, 9)[4, 4]), 3)
    3.0
    """
    A, w = bare_scan(A, w)
    (kappa2,) = _certainties(A, A, [total_weights(A, w, extra)], exact=True)
    return np.sqrt(kappa2)


def r_reg(
    A: Operator,
    w: ArrayLike,
    *,
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
) -> Array:
    """Design κ for uniform resolution, even where views are missing (R-REG, Cho and Fessler 2015).

    ``κⱼ² = Σᵢ aᵢⱼ wᵢ / Σᵢ gᵢⱼ`` (equation 39), where aᵢⱼ and gᵢⱼ are the entries of ``A`` and ``G``.
    So a voxel that fewer rays pass through gets a weaker penalty.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.
    G : Projector or Geometry, optional
        A hypothetical scan that is fully sampled. The default is the same scanner over 360°, with
        enough rows to see every voxel. A helical scan has no default.
    exact : bool, default False
        Use the squares of the entries of ``A`` and ``G`` (equation 38), and not the entries
        themselves (equation 39).

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> half_turn = orc.parallel_beam(np.arange(10) * np.pi / 10, 16, 1)
    >>> round(float(orc.r_reg(orc.Projector(orc.image_space((8, 8)), half_turn), 8)[4, 4]), 3)
    2.0
    """
    if G is None:
        A, w = bare_scan(A, w)
    (kappa2,) = _certainties(A, _hypothetical(A, G), [total_weights(A, w, extra)], exact)
    return np.sqrt(kappa2)


def n_reg(
    A: Operator,
    w: ArrayLike,
    beta: float,
    *,
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
    reference: ArrayLike | None = None,
) -> Array:
    """Design κ so that each voxel has the reference's noise spectrum (N-REG, Cho and Fessler 2015).

    It suits strong regularization. Equation 51 is::

        κⱼ² = cⱼ + E (cⱼ − λ̄ⱼ²),   cⱼ = λ̄²_ref λ̂ⱼ / λ̂_ref,   E = Σ B²R / Σ BR²

    λ̄² is the κ² of `r_reg`, and λ̂² is the same with ``extra`` squared. B and R are the frequency
    responses of GᵀG and of the penalty at the reference. κ is at least a tenth of the reference's.
    A warning says if the formula gives a negative κ² anywhere.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    beta : float
        The factor that the penalty will have.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.
    G : Projector or Geometry, optional
        A hypothetical scan that is fully sampled. The default is the same scanner over 360°, with
        enough rows to see every voxel. A helical scan has no default.
    exact : bool, default False
        Use the squares of the entries of ``A`` and ``G`` (equation 38), and not the entries
        themselves (equation 39).
    reference : tuple of int, optional
        The index of the voxel whose noise the others match. The default is the middle voxel.

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam(np.arange(20) * np.pi / 10, 16, 1))
    >>> round(float(orc.n_reg(A, 9, 5.0)[2, 2]), 3)
    3.0
    """
    bar2, hat2, point, B, R = _noise_model(A, w, beta, extra, G, exact, reference)
    E = np.sum(B * B * R) / np.sum(B * R * R)
    c = bar2[point] * np.sqrt(hat2 / hat2[point])
    kappa2 = c + float(E) * (c - bar2)
    n_negative = int(np.sum(kappa2 < 0))
    if n_negative:
        warn(
            f"N-REG has no solution in {n_negative / kappa2.size:.0%} of the voxels (E = {E:.2g}), "
            "so kappa is clipped there. Use a larger beta, or variance_reg."
        )
    return np.sqrt(np.maximum(kappa2, _WEAKEST * bar2[point]))


def variance_reg(
    A: Operator,
    w: ArrayLike,
    beta: float,
    *,
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
    reference: ArrayLike | None = None,
) -> Array:
    """Design κ so that each voxel has the variance of the reference voxel.

    By equation 44 of Cho and Fessler (2015), the variance of a voxel is::

        (λ̂² / λ̄⁴) S(κ² / λ̄²),   S(t) = Σ B / (B + tR)²

    λ̄² is the κ² of `r_reg`, and λ̂² is the same with ``extra`` squared. B and R are the frequency
    responses of GᵀG and of the penalty at the reference. S falls as t grows, so one table of S
    gives κ for every voxel. κ is at least a tenth of the reference's, even if the voxel then has
    less noise than the reference.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    beta : float
        The factor that the penalty will have.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.
    G : Projector or Geometry, optional
        A hypothetical scan that is fully sampled. The default is the same scanner over 360°, with
        enough rows to see every voxel. A helical scan has no default.
    exact : bool, default False
        Use the squares of the entries of ``A`` and ``G`` (equation 38), and not the entries
        themselves (equation 39).
    reference : tuple of int, optional
        The index of the voxel whose noise the others match. The default is the middle voxel.

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam(np.arange(20) * np.pi / 10, 16, 1))
    >>> round(float(orc.variance_reg(A, 9, 5.0)[2, 2]), 2)
    3.0
    """
    bar2, hat2, point, B, R = _noise_model(A, w, beta, extra, G, exact, reference)
    penalized = (B > 0) & (R > 0)  # leaves out frequency zero, which the penalty does not change
    B = B[penalized]
    R = R[penalized]

    # A table of S. Its middle entry has t = 1, as the reference does.
    log_t = np.linspace(-12, 12, 97)
    log_S = np.log([np.sum(B / (B + t * R) ** 2) for t in np.exp(log_t)])
    log_reference_S = log_S[len(log_S) // 2]

    # The factor λ̂² / λ̄⁴ of each voxel, relative to that of the reference.
    seen = (bar2 > 0) & (hat2 > 0)
    reference_factor = float(hat2[point]) / float(bar2[point]) ** 2
    factor = hat2[seen].astype(float) / bar2[seen].astype(float) ** 2 / reference_factor

    # Solve factor · S(t) = S(1). The signs are changed because np.interp needs a rising table.
    t = np.exp(np.interp(np.log(factor) - log_reference_S, -log_S, log_t))
    kappa2 = np.zeros_like(bar2)
    kappa2[seen] = bar2[seen] * t
    return np.sqrt(np.maximum(kappa2, _WEAKEST * bar2[point]))


def total_weights(A: Operator, w: ArrayLike, extra: ArrayLike | None) -> Array:
    """``w * extra``, in the shape of the data."""
    w = broadcast_in(A.range, w, "w")
    extra = broadcast_in(A.range, 1 if extra is None else extra, "extra")
    product = w * extra
    if product.min() < 0:
        raise InputError("w and extra must not be negative.")
    return product


def bare_scan(A: Operator, w: ArrayLike) -> tuple[Operator, Array]:
    """The projector inside ``A``, and the weights that give it the same data term."""
    model = require_scan(A)
    return model.projector, np.asarray(model.bare_weights(broadcast_in(A.range, w, "w")))


def _hypothetical(A: Operator, G: Operator | Geometry | None) -> Operator:
    """The projector of the fully sampled scan."""
    if G is not None:
        G = G if hasattr(G, "domain") else Projector(A.domain, G)
        if G.domain.shape != A.domain.shape:
            raise InputError("G must project the same grid as A.")
        return G
    A = as_projector(A)
    if getattr(A.geometry, "pitch", 0):
        raise InputError(
            "A helical scan has no standard fully sampled counterpart. Give G, or use a_reg."
        )
    added_rows = 0
    if A.domain.ndim == 3 and A.rays.divergent:
        added_rows = missing_rows(A.domain, A.geometry)
    elif A.domain.ndim == 3:
        cells = A.geometry.det_partition
        below = cells.min_pt[1] - A.domain.min_pt[2]
        above = A.domain.max_pt[2] - cells.max_pt[1]
        added_rows = math.ceil(max(below, above, 0) / cells.cell_sides[1])
    return Projector(A.domain, completed(A.geometry, added_rows))


def _certainties(A: Operator, G: Operator, weights: list[Array], exact: bool) -> list[Array]:
    """λ² of equation 38 or 39, for each array of weights. It is zero where no ray passes."""

    def sums(op: Operator, values: Array) -> Array:
        return as_projector(op)._transpose_squared(values) if exact else apply_transpose(op, values)

    scale = reciprocal(sums(G, np.ones(G.range.shape, G.range.dtype)))
    return [np.maximum(scale * sums(A, values), 0).astype(A.domain.dtype) for values in weights]


def _noise_model(
    A: Operator,
    w: ArrayLike,
    beta: float,
    extra: ArrayLike | None,
    G: Operator | Geometry | None,
    exact: bool,
    reference: ArrayLike | None,
) -> tuple[Array, Array, tuple[int, ...], Array, Array]:
    """λ̄² (equation 41), λ̂² (equation 42), the reference's index, and B and βR at every frequency."""
    beta = positive(beta, "beta")
    if G is None:
        A, w = bare_scan(A, w)
    G = _hypothetical(A, G)
    point = point_or_middle(reference, A.domain.shape)
    extra_once = total_weights(A, w, extra)
    extra_twice = total_weights(A, extra_once, extra)
    bar2, hat2 = _certainties(A, G, [extra_once, extra_twice], exact)
    if hat2[point] == 0:
        raise InputError("No ray reaches the reference voxel. Choose another with reference=.")
    B, R = local_spectra(G, 1, Roughness(A.domain), point)
    # A real FFT gives half of the spectrum. These entries stand for two frequencies each.
    mirrored = slice(1, (A.domain.shape[-1] + 1) // 2)
    B, R = (np.concatenate([half, half[..., mirrored]], axis=-1) for half in (B, R))
    return bar2, hat2, point, B, beta * R
