"""The local strength κ of `Roughness`, for uniform resolution or noise (Cho and Fessler 2015).

With any of these, use ``LeastSquares(A, y, w * extra) + beta * Roughness(space, kappa=kappa)``.
"""

import math
from typing import Any

import numpy as np
import scipy.fft

from odlrecon.analysis.resolution import local_impulse_response, widths
from odlrecon.operators.algebra.expressions import apply, apply_transpose, require_operator
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import Array, broadcast_in
from odlrecon.operators.support.errors import InputError, positive, warn
from odlrecon.operators.support.local_fourier import impulse, local_spectrum
from odlrecon.operators.support.regions import pixel_indices
from odlrecon.operators.tomography.geometry import completed
from odlrecon.operators.tomography.projector import Projector, as_projector, missing_rows
from odlrecon.operators.tomography.view_subsets import reciprocal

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
    return np.sqrt(_certainties(A, A, [_product(A, w, extra)], exact=True)[0])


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
    return np.sqrt(_certainties(A, _hypothetical(A, G), [_product(A, w, extra)], exact)[0])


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


def beta_for_fwhm(
    A: Any, w: Any, fwhm: float, *, kappa: Any = None, point: Any = None, refine: bool = True
) -> float:
    """The β for which ``beta * Roughness(space, kappa=kappa)`` gives a wanted resolution.

    Parameters
    ----------
    A : linear ODL operator
    w : array or None
        The rays' weights in the data term.
    fwhm : float
        Of the local impulse response, as a length: the mean of its widths along x and y.
    point : index, optional
        Where, by default in the middle.
    refine : bool
        Correct the local Fourier estimate (28) with exact impulse responses, which cost a few
        dozen projections each.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(60) / 19, 48, 1))
    >>> penalty = orc.beta_for_fwhm(A, None, 3.0) * orc.Roughness(A.domain)
    >>> round(float(orc.local_impulse_response(A, None, penalty, (16, 16)).fwhm.mean()), 1)
    3.0
    """
    from scipy.optimize import brentq

    require_operator(A, "A", linear=True)
    space, fwhm = A.domain, positive(fwhm, "fwhm")
    point, roughness = _reference(space, point), Roughness(space, kappa=kappa)
    B, R = _spectra(A, _product(A, 1 if w is None else w, None), roughness, point)
    if not (B.any() and R.any()):
        raise InputError(
            "No ray, or no penalty, reaches that point. Check w and kappa, or choose another."
        )
    middle, sides = _reference(space, None), getattr(space, "cell_sides", np.ones(space.ndim))

    def predicted(log_beta: float) -> float:
        response = scipy.fft.irfftn(B * reciprocal(B + math.exp(log_beta) * R, 1e-30), space.shape)
        found = widths(np.roll(response, middle, range(space.ndim)), middle)[:2] * sides[:2]
        return float(np.nan_to_num(found, nan=1e30).mean())

    low, high = math.log(B.mean() / R.mean()) + np.array([-10, 14])
    if not predicted(low) < fwhm < min(predicted(high), 0.5 * space.shape[0] * sides[0]):
        raise InputError(
            f"A FWHM of {fwhm:g} is out of reach. It is a length, above {predicted(low):.3g} for "
            "this grid and scan, and well inside the image."
        )
    aim = fwhm
    for _ in range(5):
        beta = math.exp(
            brentq(lambda log_beta, aim=aim: predicted(log_beta) - aim, low, high, xtol=1e-4)
        )
        if not refine:
            break
        reached = local_impulse_response(A, w, beta * roughness, point, tol=1e-3).fwhm[0, :2].mean()
        aim *= fwhm / reached
        if abs(reached / fwhm - 1) < 0.005 or not predicted(low) < aim < predicted(high):
            break
    return beta


def _product(A: Any, w: Any, extra: Any) -> Array:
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


def _reference(space: Any, point: Any) -> tuple[int, ...]:
    return (
        tuple(n // 2 for n in space.shape)
        if point is None
        else tuple(pixel_indices(point, space.shape)[0])
    )


def _spectra(
    A: Any, weights: Any, roughness: Roughness, point: tuple[int, ...]
) -> tuple[Array, Array]:
    """The local frequency responses of AᵀWA and of the penalty's Hessian."""
    delta = impulse(A.domain.shape, point, A.domain.dtype)
    fisher = apply_transpose(A, weights * apply(A, delta))
    return local_spectrum(fisher, point, taper=True), local_spectrum(
        roughness._evaluate(delta)[1], point
    )


def _noise_model(
    A: Any, w: Any, beta: float, extra: Any, G: Any, exact: bool, reference: Any
) -> tuple[Array, Array, tuple[int, ...], Array, Array]:
    """λ̄² (41), λ̂² (42), the reference, and B and R at every frequency."""
    beta, G, point = positive(beta, "beta"), _hypothetical(A, G), _reference(A.domain, reference)
    once = _product(A, w, extra)
    bar2, hat2 = _certainties(A, G, [once, _product(A, once, extra)], exact)
    if hat2[point] == 0:
        raise InputError("No ray reaches the reference voxel. Choose another with reference=.")
    B, R = _spectra(G, 1, Roughness(A.domain), point)
    mirrored = slice(1, (A.domain.shape[-1] + 1) // 2)  # these stand for two frequencies each
    B, R = (np.concatenate([half, half[..., mirrored]], axis=-1) for half in (B, R))
    return bar2, hat2, point, B, beta * R
