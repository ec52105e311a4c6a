"""Local impulse responses and the variance at a voxel (Cho and Fessler 2015, section II)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from odlrecon.analysis.linearised import Linearised
from odlrecon.methods.defaults.solver import quick_lbfgs
from odlrecon.operators.algebra.expressions import apply, hessian, require_functional
from odlrecon.operators.algebra.terms import require_gradients
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import array_in, broadcast_in, dot, require_space
from odlrecon.operators.support.local_fourier import impulse, widths
from odlrecon.operators.support.regions import pixel_indices
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Operator, Space
from odlrecon.operators.support.validation import one_of, positive


@dataclass(frozen=True, eq=False)
class ImpulseResponse:
    """The responses that `local_impulse_response` returns. ``np.asarray`` of it is the image.

    Attributes
    ----------
    image : numpy.ndarray
        The sum of the responses to all the points.
    space : Space
        The image's space.
    points : (n, ndim) array
        The index of each point.

    Examples
    --------
    >>> identity = odl.IdentityOperator(odl.rn(5))
    >>> penalty = orc.LeastSquares(identity, np.zeros(5))
    >>> orc.local_impulse_response(identity, 3, penalty, [2]).crc.round(3).tolist()
    [0.75]
    """

    image: Array
    space: Space
    points: Array

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype=dtype, copy=copy)

    @property
    def crc(self) -> Array:
        """The contrast recovery coefficient (CRC) of each point: the response's value there.

        This is equation 10 of Cho and Fessler (2015).
        """
        return self.image[tuple(self.points.T)]

    @property
    def fwhm(self) -> Array:
        """The full width at half maximum of each point along each axis, as lengths."""
        sides = getattr(self.space, "cell_sides", 1)
        return sides * np.array([widths(self.image, tuple(point)) for point in self.points])

    def crc_mismatch(self, reference: float | None = None) -> Array:
        """How far each CRC is from a reference (Cho and Fessler 2015, equation 52).

        Parameters
        ----------
        reference : float, optional
            The wanted CRC. The default is the first point's CRC.

        Returns
        -------
        numpy.ndarray
            ``|CRC − reference| / reference`` for each point.
        """
        reference = float(self.crc[0]) if reference is None else positive(reference, "reference")
        return np.abs(self.crc / reference - 1)


def local_impulse_response(
    A: Operator,
    w: ArrayLike | None,
    penalty: Functional,
    points: ArrayLike,
    *,
    image: ArrayLike | None = None,
    method: str = "linear",
    epsilon: float | None = None,
    tol: float = 1e-4,
) -> ImpulseResponse:
    """How the minimiser of ``LeastSquares(A, y, w) + penalty`` responds to a point of the object.

    The response to the impulse eⱼ at pixel j is ``(AᵀWA + ∇²R)⁻¹ AᵀWA eⱼ``, for the penalty R (Cho
    and Fessler 2015, equation 9). Its width is the resolution at that pixel. Bounds are ignored.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    w : array-like or None
        Statistical weight of each ray in the data term. None gives every ray 1.
    penalty : Functional
        The penalty with its factor, such as ``beta * Roughness(space)``.
    points : tuple of int, or a list of them
        The index of each point. They are solved together, so keep them several widths apart.
    image : array-like, optional
        The reconstruction for "linear", and the true object for "perturbation". The default is
        zero, which is enough only for a quadratic penalty.
    method : {"linear", "perturbation"}, default "linear"
        "linear" solves the formula above. "perturbation" reconstructs noise-free data with and
        without a small impulse, and takes the difference (equation 7).
    epsilon : float, optional
        The height of that impulse, in the image's unit. The default is 1 % of the image's largest
        absolute value, or 1 for a zero image.
    tol : float, default 1e-4
        The relative residual at which conjugate gradients stop. For "perturbation" it scales the
        tolerance of the two reconstructions.

    Returns
    -------
    ImpulseResponse
        The response ``.image``, with the ``.fwhm`` and the ``.crc`` of each point.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(60) / 19, 48, 1))
    >>> response = orc.local_impulse_response(A, None, 50 * orc.Roughness(A.domain), (16, 16))
    >>> bool(2 < response.fwhm.mean() < 3)
    True
    """
    require_functional(penalty, "penalty")
    require_space(penalty.domain, "The domain of penalty")
    require_gradients(penalty, "This analysis")
    space = A.domain
    indices = pixel_indices(points, space.shape)
    impulses = impulse(space.shape, tuple(indices.T), space.dtype)
    if one_of(method, "method", ("linear", "perturbation")) == "linear":
        data = LeastSquares(A, A.range.zero(), w)
        system = Linearised(data + penalty, image, positive(tol, "tol"))
        blurred = hessian(data, impulses)(impulses)  # AᵀWA eⱼ
        return ImpulseResponse(system.solve(blurred), space, indices)

    truth = 0 * impulses if image is None else array_in(space, image, "image")
    if epsilon is None:
        epsilon = 0.01 * float(np.abs(truth).max()) or 1.0
    else:
        epsilon = positive(epsilon, "epsilon")

    def reconstruct(x: Array, start: Array) -> Array:
        objective = LeastSquares(A, apply(A, x), w) + penalty
        # The solver's tol is relative to the whole image, and the error must be small beside epsilon.
        solver_tol = 0.01 * tol * epsilon / np.sqrt(dot(x, x))
        return quick_lbfgs(objective, start, bounds=None, tol=solver_tol, n_iter=3000).image

    plain = reconstruct(truth, truth) if truth.any() else truth
    perturbed = reconstruct(truth + epsilon * impulses, plain)
    return ImpulseResponse((perturbed - plain) / epsilon, space, indices)


def voxel_variance(
    A: Operator,
    w: ArrayLike,
    penalty: Functional | None,
    points: ArrayLike,
    *,
    extra: ArrayLike | None = None,
    image: ArrayLike | None = None,
    tol: float = 1e-4,
) -> Array:
    """The variance of the minimiser of ``LeastSquares(A, y, w * extra) + penalty`` at some points.

    At pixel j it is ``Σᵢ wᵢ extraᵢ² (A H⁻¹ eⱼ)ᵢ²``, where H is the objective's Hessian and eⱼ is an
    impulse (Cho and Fessler 2015, equation 16). Each point needs one linear solve. Bounds are
    ignored.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    w : array-like
        The inverse variance of the data in each ray.
    penalty : Functional or None
        The penalty with its factor, such as ``beta * Roughness(space)``. None is no penalty.
    points : tuple of int, or a list of them
        The index of each point.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights`. The default is 1.
    image : array-like, optional
        The reconstruction, at which the Hessian is taken. The default is zero, which is enough
        only for a quadratic penalty.
    tol : float, default 1e-4
        The relative residual at which conjugate gradients stop.

    Returns
    -------
    numpy.ndarray
        The variance at each point, in the image's unit squared.

    Examples
    --------
    >>> identity = odl.IdentityOperator(odl.rn(1))
    >>> orc.voxel_variance(identity, 4, None, [0]).round(6).tolist()
    [0.25]
    """
    space = A.domain
    w = broadcast_in(A.range, w, "w")
    extra = broadcast_in(A.range, 1 if extra is None else extra, "extra")
    data = LeastSquares(A, A.range.zero(), w * extra)
    system = Linearised(data if penalty is None else data + penalty, image, positive(tol, "tol"))
    variances = []
    for point in pixel_indices(points, space.shape):
        solution = system.solve(impulse(space.shape, tuple(point), space.dtype))  # H⁻¹ eⱼ
        projected = extra * apply(A, solution)
        variances.append(dot(projected, w * projected))
    return np.array(variances)
