"""Penalized weighted least squares."""

from typing import Any

import numpy as np

from odlrecon.methods.fbp import smooth_start
from odlrecon.methods.fidelity import is_auto, minimize, reporting
from odlrecon.methods.kappa_designs import a_reg, beta_for_fwhm, n_reg, r_reg, variance_reg
from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.functionals.potentials import Potential, Quadratic
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.errors import InputError, one_of
from odlrecon.operators.tomography.geometry import cell_at_axis
from odlrecon.solvers.ordered_subsets import ordered_subsets
from odlrecon.solvers.result import Result

DESIGNS = ("uniform", "a-reg", "r-reg", "n-reg", "variance")


def pwls(
    A: Any,
    y: Any,
    weights: Any,
    beta: float | str = "auto",
    *,
    design: str | None = None,
    potential: Potential = Quadratic(),  # noqa: B008 (it has no state)
    fwhm: float | None = None,
    **options: Any,
) -> Result:
    """Minimise ``LeastSquares(A, y, weights) + beta * Roughness`` by `ordered_subsets`, from an FBP.

    Parameters
    ----------
    A : linear ODL operator
    y : array
    weights : array or None
        The data's inverse variances, up to a factor, such as `statistical_weights`.
    beta : float or "auto"
        "auto" aims at ``fwhm`` in the middle of the image, for a quadratic potential.
    design : {"uniform", "a-reg", "r-reg", "n-reg", "variance"}, optional
        How κ is set: see `a_reg`, `r_reg`, `n_reg` and `variance_reg`. The default is "r-reg",
        "a-reg" for a helical scan, and "uniform" if ``A`` has no geometry.
    potential : Potential
    fwhm : float, optional
        A length. The default is twice the pixel, or twice the cell at the axis if that is larger.
    **options
        As in `tv`, and ``n_subsets``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(np.arange(90) / 28.6, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, value=0.02))
    >>> round(float(orc.pwls(A, y, np.exp(-y)).image[32, 32]), 3)
    0.02
    """
    data = LeastSquares(A, y, 1 if weights is None else weights)
    w, design = data.weights, one_of(design or _default_design(A), "design", DESIGNS)
    kappa = None if design == "uniform" else (a_reg if design == "a-reg" else r_reg)(A, w)
    if is_auto(beta, "beta"):
        fwhm = _default_fwhm(A) if fwhm is None else fwhm
        beta = beta_for_fwhm(A, w, fwhm, kappa=kappa, refine=False)
    elif fwhm is not None:
        raise InputError("Give beta or fwhm, not both.")
    if design in ("n-reg", "variance"):
        kappa = (n_reg if design == "n-reg" else variance_reg)(A, w, float(beta))

    penalty = Roughness(A.domain, potential, kappa=kappa)
    options.setdefault("solver", ordered_subsets)
    result = minimize(data, beta, penalty, smooth_start(A, data.data, w), **options)
    return reporting(
        result, beta=result.parameters.pop("weight"), design=design, fwhm=fwhm, kappa=kappa
    )


def _default_design(A: Any) -> str:
    if not hasattr(A, "geometry"):
        return "uniform"
    return "a-reg" if getattr(A.geometry, "pitch", 0) else "r-reg"


def _default_fwhm(A: Any) -> float:
    sizes = list(getattr(A.domain, "cell_sides", np.ones(2))[:2])
    if hasattr(A, "geometry"):
        sizes.append(cell_at_axis(A.geometry)[0])
    return 2 * float(max(sizes))
