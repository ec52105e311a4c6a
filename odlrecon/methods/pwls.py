"""Penalized weighted least squares (PWLS), with designed resolution or noise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from odlrecon.methods.defaults.solver import choose_solver
from odlrecon.methods.designs.body import body_in_image
from odlrecon.methods.designs.by_name import Design
from odlrecon.methods.designs.certainty import total_weights
from odlrecon.methods.designs.curvature import curvature_in, curvature_when_flat
from odlrecon.methods.options import (
    NONNEGATIVE,
    Weight,
    is_auto,
    one_image_fit,
    reporting,
    require_known_options,
)
from odlrecon.methods.reconstruct import prepare
from odlrecon.operators.functionals.potentials import Potential, Quadratic
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import ArrayLike, Bounds, Geometry, Operator, Space
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.forward_model import PlainScan
from odlrecon.operators.tomography.geometry import cell_at_axis
from odlrecon.solvers.result import Result

_SAME_STRENGTH = 0.03  # this share of the penalty changes the width by about 1 %
_WIDTH_TOLERANCE = 0.1
_NOT_QUADRATIC = (
    "The potential is not quadratic over the differences in the image there. Use Quadratic(), or "
    "a potential whose delta is well above those differences."
)
_FIDELITY = "The fidelity sets beta. Leave it out to get that width."


def pwls(
    A: Operator,
    y: ArrayLike,
    weights: ArrayLike | None,
    beta: Weight = "auto",
    *,
    design: str | None = None,
    potential: Potential = Quadratic(),  # noqa: B008 (it has no state)
    fwhm: float | None = None,
    isotropic: bool | None = None,
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
    reference: ArrayLike | None = None,
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    **options: Any,
) -> Result:
    """Reconstruct by penalized weighted least squares (Cho and Fessler 2015).

    It minimises ``½ Σ wᵢ (Ax − y)ᵢ² + beta · R(x)`` within the bounds. R is a `Roughness`, whose
    local strength κ is designed to make the resolution or the noise uniform. If you give ``design``
    or ``fwhm``, a warning says when the design is predicted to miss that aim in the body.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``. For CT they are line integrals.
    weights : array-like or None
        Statistical weight of each ray: its inverse variance, up to a factor. See
        `statistical_weights`. Zero ignores the ray, and None gives every ray 1.
    beta : float or "auto", default "auto"
        The factor on the penalty. "auto" gives the resolution ``fwhm`` in the middle of the image,
        for differences so small that the potential is quadratic.
    design : {"uniform", "a-reg", "r-reg", "directional", "n-reg", "variance"}, optional
        How κ is set: see `a_reg`, `r_reg`, `directional_roughness`, `n_reg` and `variance_reg`.
        The default is "r-reg", or "uniform" if ``A`` has no geometry.
    potential : Potential, default Quadratic()
        The cost of a difference between neighbours, such as `Huber`.
    fwhm : float, optional
        The resolution in the x-y plane, as a length. It is the width at half height of the
        response to a point. Where that would misstate the blur of an edge, as on voxels with
        unequal sides, it is that of a thin sheet. The default is twice the pixel, or twice the
        detector cell at the axis if that is larger.
    isotropic : bool, optional
        Whether the penalty smooths over the same length along every axis, on voxels with unequal
        sides. The default is True for ``beta="auto"``. For a given ``beta`` it is False, which is
        the paper's penalty.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights`. Unlike ``weights``, it says
        nothing about the ray's noise. The default is 1.
    G : Projector or Geometry, optional
        The fully sampled scan of the design. The default is that of `r_reg`.
    exact : bool, default False
        Whether the design sums the squares of the projector's entries, as in `r_reg`.
    reference : tuple of int, optional
        The voxel whose noise the others match, in the designs for noise. It also gets ``fwhm``.
        The default is the middle voxel.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    **options
        Those of `reconstruct`: ``x0``, ``fidelity``, ``solver``, ``n_iter``, ``tol``, ``callback``,
        ``metrics``, ``progress``, and the solver's own. A small scan gets 20 passes of
        `ordered_subsets`, as in the paper, and so does any scan with ``n_subsets``.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold ``beta``, ``design``, ``fwhm``, ``isotropic``,
        ``kappa`` and ``fidelity``. That ``fwhm`` is the width in the middle for the final ``beta``,
        and for the potential's curvature in the image there. It is None if there is no such width.
        If the object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(np.arange(90) / 28.6, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, value=0.02))
    >>> round(float(orc.pwls(A, y, np.exp(-y)).image[32, 32]), 3)
    0.02
    """
    require_known_options(pwls, options)
    is_asked_for = design is not None or fwhm is not None
    finds_beta = is_auto(beta, "beta")
    if fwhm is not None and not finds_beta:
        raise InputError("Give beta or fwhm, not both.")
    isotropic = finds_beta if isotropic is None else isotropic
    data = one_image_fit(A, y, 1 if weights is None else weights)
    factors = None if extra is None else total_weights(A, 1, extra)
    if factors is not None:
        data = one_image_fit(A, y, data.weights * factors)
    prepared = prepare(data, enclose=enclose, bounds=bounds)

    # 1. The design, which is made for a quadratic penalty with the factor `strength`.
    scan = prepared.data.scan
    w = prepared.data.weights * (1 if factors is None else reciprocal(factors))
    name = design or ("uniform" if scan is None else "r-reg")
    plan = Design(name, A, w, factors, isotropic, G=G, exact=exact, reference=reference)
    curvature = curvature_when_flat(potential, lambda: math.sqrt(prepared.eps))
    width = None
    if finds_beta:
        wanted = _default_fwhm(A.domain, scan) if fwhm is None else positive(fwhm, "fwhm")
        strength, width = plan.beta(wanted)
        beta = strength / curvature
        _check_width(fwhm, width, "The scan's own blur sets that limit. Ask for a larger fwhm.")
    strength = float(beta) * curvature
    kappa = plan.kappa(strength)

    # 2. The image.
    R = Roughness(A.domain, potential, kappa=kappa, isotropic=isotropic)
    solver = options.pop("solver", None) or choose_solver(
        prepared.data + R, options, in_passes=True
    )
    result = prepared.solve(R, float(beta), solver=solver, **options)
    beta = result.parameters.pop("weight")  # a fidelity changes it

    # 3. What the image got.
    reached = beta * curvature_in(potential, result.image, plan.point)
    if not finds_beta or abs(reached / strength - 1) > _SAME_STRENGTH:
        width = plan.fwhm(reached) if reached or not beta else None
        _check_width(fwhm, width, _NOT_QUADRATIC if options.get("fidelity") is None else _FIDELITY)
    if is_asked_for:
        plan.check(strength, body_in_image(result.image))
    return reporting(
        result, beta=beta, design=plan.name, fwhm=width, isotropic=isotropic, kappa=kappa
    )


def _check_width(asked: float | None, width: float | None, cause: str) -> None:
    if asked is None or (width is not None and abs(width / asked - 1) <= _WIDTH_TOLERANCE):
        return
    found = "has no finite width" if width is None else f"is {width:.3g} wide"
    warn(f"The response in the middle {found}, although fwhm is {asked:g}. {cause}")


def _default_fwhm(space: Space, scan: PlainScan | None) -> float:
    sizes = list(getattr(space, "cell_sides", np.ones(2))[:2])
    if scan is not None:
        sizes.append(cell_at_axis(scan.projector.geometry)[0])
    return 2 * float(max(sizes))
