"""The local strength κ of `Roughness`, for uniform resolution or noise (Cho and Fessler 2015).

With any of these, use ``LeastSquares(A, y, w * extra) + beta * Roughness(space, kappa=kappa)``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from odlrecon.methods.defaults.local_resolution import local_spectra
from odlrecon.operators.algebra.expressions import apply_transpose
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import broadcast_in, reciprocal
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.geometry import completed
from odlrecon.operators.tomography.projector import Projector, as_projector, missing_rows

_WEAKEST = 0.01  # of the reference's κ²: some smoothing everywhere keeps the problem well posed


def a_reg(A: Any, w: Any, *, extra: Any = None) -> Array:
    """The aggregated certainty ``κⱼ² = Σᵢ aᵢⱼ² wᵢ / Σᵢ aᵢⱼ²`` (equation 6).

    It evens out the resolution where every voxel is seen in every direction.

    Parameters
    ----------
    A : Projector
    w : array
        The data's inverse variances, such as `statistical_weights`.
    extra : array, optional
        Further weights on the rays, such as `parker_weights` (equation 14).

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam([0, 1, 2], 16, 1))
    >>> round(float(orc.a_reg(A, 9)[4, 4]), 3)
    3.0
    """
    A = as_projector(A)
    return np.sqrt(_certainties(A, A, [total_weights(A, w, extra)], exact=True)[0])


def r_reg(A: Any, w: Any, *, extra: Any = None, G: Any = None, exact: bool = False) -> Array:
    """``κⱼ² = Σᵢ aᵢⱼ wᵢ / Σᵢ gᵢⱼ`` (equation 39), for uniform resolution even where views are missing.

    The other arguments are those of `a_reg`.

    Parameters
    ----------
    G : Projector or ODL geometry, optional
        The hypothetical, fully sampled scan. The default is the same scanner over 360°, with
        enough rows to see every voxel. A helical scan has no default.
    exact : bool
        Square the a and g (equation 38).

    Examples
    --------
    >>> half_turn = orc.parallel_beam(np.arange(10) * np.pi / 10, 16, 1)
    >>> round(float(orc.r_reg(orc.Projector(orc.image_space((8, 8)), half_turn), 8)[4, 4]), 3)
    2.0
    """
    return np.sqrt(_certainties(A, _hypothetical(A, G), [total_weights(A, w, extra)], exact)[0])


def n_reg(
    A: Any,
    w: Any,
    beta: float,
    *,
    extra: Any = None,
    G: Any = None,
    exact: bool = False,
    reference: Any = None,
) -> Array:
    """κ that matches each voxel's noise spectrum to the reference's (equation 51).

    It suits strong regularization. Where the root in (51) is negative, κ is clipped to a tenth of
    the reference's, with a warning. The other arguments are those of `r_reg`.

    Parameters
    ----------
    beta : float
        The weight that the penalty will have.
    reference : index, optional
        The voxel whose noise the others match, by default the middle one.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam(np.arange(20) * np.pi / 10, 16, 1))
    >>> round(float(orc.n_reg(A, 9, 5.0)[2, 2]), 3)
    3.0
    """
    bar2, hat2, point, B, R = _noise_model(A, w, beta, extra, G, exact, reference)
    E = np.sum(B * B * R) / np.sum(B * R * R)
    first = bar2[point] * np.sqrt(hat2 / hat2[point])
    square = first + float(E) * (first - bar2)
    if negative := int(np.sum(square < 0)):
        warn(
            f"N-REG has no solution in {negative / square.size:.0%} of the voxels (E = {E:.2g}), "
            "so kappa is clipped there. Use a larger beta, or variance_reg."
        )
    return np.sqrt(np.maximum(square, _WEAKEST * bar2[point]))


def variance_reg(
    A: Any,
    w: Any,
    beta: float,
    *,
    extra: Any = None,
    G: Any = None,
    exact: bool = False,
    reference: Any = None,
) -> Array:
    """κ that matches each voxel's variance to the reference's. The arguments are those of `n_reg`.

    By equation 44 the variance is ``(λ̂² / λ̄⁴) S(κ² / λ̄²)``, with ``S(t) = Σ B / (B + tR)²`` over
    the frequencies. S falls with t, so one table of it is inverted at every voxel. Where even a
    tenth of the reference's κ leaves less noise than the reference has, κ stays at that.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam(np.arange(20) * np.pi / 10, 16, 1))
    >>> round(float(orc.variance_reg(A, 9, 5.0)[2, 2]), 2)
    3.0
    """
    bar2, hat2, point, B, R = _noise_model(A, w, beta, extra, G, exact, reference)
    B, R = B[(B > 0) & (R > 0)], R[(B > 0) & (R > 0)]  # the mean is not the penalty's to change
    log_t = np.linspace(-12, 12, 97)
    log_S = np.log([np.sum(B / (B + t * R) ** 2) for t in np.exp(log_t)])
    seen = (bar2 > 0) & (hat2 > 0)
    gain = (
        hat2[seen].astype(float)
        / bar2[seen].astype(float) ** 2
        / (float(hat2[point]) / float(bar2[point]) ** 2)
    )
    square = np.zeros_like(bar2)
    square[seen] = bar2[seen] * np.exp(np.interp(np.log(gain) - log_S[48], -log_S, log_t))
    return np.sqrt(np.maximum(square, _WEAKEST * bar2[point]))


def total_weights(A: Any, w: Any, extra: Any) -> Array:
    product = broadcast_in(A.range, w, "w") * broadcast_in(
        A.range, 1 if extra is None else extra, "extra"
    )
    if product.min() < 0:
        raise InputError("w and extra must not be negative.")
    return product


def _hypothetical(A: Any, G: Any) -> Any:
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
    more = 0
    if A.domain.ndim == 3 and A._rays.divergent:
        more = missing_rows(A.domain, A.geometry)
    elif A.domain.ndim == 3:
        cells = A.geometry.det_partition
        beyond = max(cells.min_pt[1] - A.domain.min_pt[2], A.domain.max_pt[2] - cells.max_pt[1], 0)
        more = math.ceil(beyond / cells.cell_sides[1])
    return Projector(A.domain, completed(A.geometry, more))


def _certainties(A: Any, G: Any, weights: list[Array], exact: bool) -> list[Array]:
    """λ² of equation 38 or 39, for each array of weights. It is zero where no ray passes."""

    def sums(op: Any, values: Array) -> Array:
        return as_projector(op)._transpose_squared(values) if exact else apply_transpose(op, values)

    scale = reciprocal(sums(G, np.ones(G.range.shape, G.range.dtype)))
    return [np.maximum(scale * sums(A, values), 0).astype(A.domain.dtype) for values in weights]


def _noise_model(
    A: Any, w: Any, beta: float, extra: Any, G: Any, exact: bool, reference: Any
) -> tuple[Array, Array, tuple[int, ...], Array, Array]:
    """λ̄² (41), λ̂² (42), the reference, and B and R at every frequency."""
    beta, G, point = (
        positive(beta, "beta"),
        _hypothetical(A, G),
        point_or_middle(reference, A.domain.shape),
    )
    once = total_weights(A, w, extra)
    bar2, hat2 = _certainties(A, G, [once, total_weights(A, once, extra)], exact)
    if hat2[point] == 0:
        raise InputError("No ray reaches the reference voxel. Choose another with reference=.")
    B, R = local_spectra(G, 1, Roughness(A.domain), point)
    mirrored = slice(1, (A.domain.shape[-1] + 1) // 2)  # these stand for two frequencies each
    B, R = (np.concatenate([half, half[..., mirrored]], axis=-1) for half in (B, R))
    return bar2, hat2, point, B, beta * R
