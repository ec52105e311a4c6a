"""Local impulse responses and the variance at a voxel (Cho and Fessler 2015, section II)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon.analysis.linearised import Linearised
from odlrecon.methods.options import quick_lbfgs
from odlrecon.operators.algebra.expressions import apply, require_functional
from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.support.arrays import array_in, broadcast_in, dot
from odlrecon.operators.support.local_fourier import impulse, widths
from odlrecon.operators.support.regions import pixel_indices
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import one_of, positive


@dataclass(frozen=True, eq=False)
class ImpulseResponse:
    """What `local_impulse_response` returns. ``np.asarray`` of it is the image.

    Attributes
    ----------
    image : array
        The responses to all the points together.
    points : (n, ndim) array
    """

    image: Array
    space: Space
    points: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype=dtype, copy=copy)

    @property
    def crc(self) -> Array:
        """The contrast recovery coefficient of each point: its response's value there (10)."""
        return self.image[tuple(self.points.T)]

    @property
    def fwhm(self) -> Array:
        """The full width at half maximum of each point along each axis, as lengths."""
        sides = getattr(self.space, "cell_sides", 1)
        return sides * np.array([widths(self.image, tuple(point)) for point in self.points])

    def crc_mismatch(self, reference: float | None = None) -> Array:
        """``|CRC − reference| / reference`` (52). The default reference is the first point's CRC."""
        reference = float(self.crc[0]) if reference is None else positive(reference, "reference")
        return np.abs(self.crc / reference - 1)


def local_impulse_response(
    A: Any,
    w: Any,
    penalty: Any,
    points: Any,
    *,
    image: Any = None,
    method: str = "linear",
    epsilon: float | None = None,
    tol: float = 1e-4,
) -> ImpulseResponse:
    """How the minimiser of ``LeastSquares(A, y, w) + penalty`` responds to a point of the object.

    Parameters
    ----------
    A : linear ODL operator
    w : array or None
        The rays' weights.
    penalty : ODL functional
        With its weight, such as ``beta * Roughness(space)``.
    points : index, or a list of them
        They are solved together, so keep them several widths apart.
    image : array, optional
        Needed unless the penalty is quadratic: the reconstruction for "linear", and the true
        object for "perturbation".
    method : {"linear", "perturbation"}
        Equation 9, with the penalty's Hessian; or equation 7, the difference of two unbounded
        reconstructions of noise-free data.
    epsilon : float, optional
        The perturbation. The default is 1 % of the image's largest value.
    tol : float
        Of the linear solve.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(60) / 19, 48, 1))
    >>> response = orc.local_impulse_response(A, None, 50 * orc.Roughness(A.domain), (16, 16))
    >>> bool(2 < response.fwhm.mean() < 3)
    True
    """
    require_functional(penalty, "penalty")
    space, indices = A.domain, pixel_indices(points, A.domain.shape)
    impulses = impulse(space.shape, tuple(indices.T), space.dtype)
    if one_of(method, "method", ("linear", "perturbation")) == "linear":
        data = LeastSquares(A, A.range.zero(), w)
        system = Linearised(data + penalty, image, positive(tol, "tol"))
        return ImpulseResponse(system.solve(data._hessian(impulses)(impulses)), space, indices)

    truth = 0 * impulses if image is None else array_in(space, image, "image")
    step = (
        0.01 * float(np.abs(truth).max()) or 1.0
        if epsilon is None
        else positive(epsilon, "epsilon")
    )

    def reconstruct(x: Array, start: Array) -> Array:
        objective = LeastSquares(A, apply(A, x), w) + penalty
        return quick_lbfgs(
            objective, start, bounds=None, tol=0.01 * tol * step / np.sqrt(dot(x, x)), n_iter=3000
        ).image

    plain = reconstruct(truth, truth) if truth.any() else truth
    return ImpulseResponse(
        (reconstruct(truth + step * impulses, plain) - plain) / step, space, indices
    )


def voxel_variance(
    A: Any,
    w: Any,
    penalty: Any,
    points: Any,
    *,
    extra: Any = None,
    image: Any = None,
    tol: float = 1e-4,
) -> Array:
    """The variance of the reconstruction at each point, with one solve for each (equation 16).

    ``w`` holds the data's inverse variances. The fit is weighted by ``w * extra``, where ``extra``
    is, say, `parker_weights`. The other arguments are those of `local_impulse_response`.

    Examples
    --------
    >>> identity = odl.IdentityOperator(odl.rn(1))
    >>> orc.voxel_variance(identity, 4, None, [0]).round(6).tolist()
    [0.25]
    """
    space, w = A.domain, broadcast_in(A.range, w, "w")
    extra = broadcast_in(A.range, 1 if extra is None else extra, "extra")
    data = LeastSquares(A, A.range.zero(), w * extra)
    system = Linearised(data if penalty is None else data + penalty, image, positive(tol, "tol"))
    variances = []
    for point in pixel_indices(points, space.shape):
        spread = extra * apply(A, system.solve(impulse(space.shape, tuple(point), space.dtype)))
        variances.append(dot(spread, w * spread))
    return np.array(variances)
