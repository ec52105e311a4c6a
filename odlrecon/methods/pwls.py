"""Penalized weighted least squares (PWLS), with designed resolution or noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.methods.defaults.local_resolution import LocalResolution
from odlrecon.methods.defaults.solver import choose_solver
from odlrecon.methods.kappa_designs import a_reg, n_reg, r_reg, variance_reg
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
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Operator, Space
from odlrecon.operators.support.validation import one_of, positive
from odlrecon.operators.tomography.forward_model import PlainScan
from odlrecon.operators.tomography.geometry import cell_at_axis
from odlrecon.solvers.result import Result

DESIGNS = ("uniform", "a-reg", "r-reg", "n-reg", "variance")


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
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    **options: Any,
) -> Result:
    """Reconstruct by penalized weighted least squares (Cho and Fessler 2015).

    It minimises ``½ Σ wᵢ (Ax − y)ᵢ² + beta · R(x)`` within the bounds. R is a `Roughness`, whose
    local strength κ is designed to make the resolution or the noise uniform.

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
        for a quadratic potential.
    design : {"uniform", "a-reg", "r-reg", "n-reg", "variance"}, optional
        How κ is set: see `a_reg`, `r_reg`, `n_reg` and `variance_reg`. The default is "r-reg". It
        is "a-reg" for a helical scan, and "uniform" if ``A`` has no geometry.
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
        ``kappa`` and ``fidelity``.
        If the object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(np.arange(90) / 28.6, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, value=0.02))
    >>> round(float(orc.pwls(A, y, np.exp(-y)).image[32, 32]), 3)
    0.02
    """
    require_known_options(pwls, options)
    prepared = prepare(
        one_image_fit(A, y, 1 if weights is None else weights), enclose=enclose, bounds=bounds
    )
    scan = prepared.data.scan
    design = one_of(design or _default_design(scan), "design", DESIGNS)
    isotropic = is_auto(beta, "beta") if isotropic is None else isotropic
    if is_auto(beta, "beta"):
        fwhm = _default_fwhm(A.domain, scan) if fwhm is None else fwhm
    elif fwhm is not None:
        raise InputError("Give beta or fwhm, not both.")
    kappa, beta = _designed(A, prepared.data.weights, design, beta, fwhm, isotropic)
    R = Roughness(A.domain, potential, kappa=kappa, isotropic=isotropic)
    solver = options.pop("solver", None) or choose_solver(
        prepared.data + R, options, in_passes=True
    )
    result = prepared.solve(R, beta, solver=solver, **options)
    beta = result.parameters.pop("weight")
    return reporting(result, beta=beta, design=design, fwhm=fwhm, isotropic=isotropic, kappa=kappa)


def _designed(
    A: Operator, w: Array, design: str, beta: Weight, fwhm: float | None, isotropic: bool
) -> tuple[Array | None, float]:
    """κ and β. The designs for noise need β first, and take the one that suits R-REG."""
    kappa = None
    if design == "a-reg":
        kappa = a_reg(A, w)
    elif design != "uniform":
        kappa = r_reg(A, w)
    if beta == "auto":
        middle = point_or_middle(None, A.domain.shape)
        quadratic = Roughness(A.domain, kappa=kappa, isotropic=isotropic)
        estimate = LocalResolution(A, w, quadratic, middle)
        beta = estimate.beta_for_edges(positive(fwhm, "fwhm"))
    if design == "n-reg":
        kappa = n_reg(A, w, float(beta))
    elif design == "variance":
        kappa = variance_reg(A, w, float(beta))
    return kappa, float(beta)


def _default_design(scan: PlainScan | None) -> str:
    if scan is None:
        return "uniform"
    return "a-reg" if getattr(scan.projector.geometry, "pitch", 0) else "r-reg"


def _default_fwhm(space: Space, scan: PlainScan | None) -> float:
    sizes = list(getattr(space, "cell_sides", np.ones(2))[:2])
    if scan is not None:
        sizes.append(cell_at_axis(scan.projector.geometry)[0])
    return 2 * float(max(sizes))
