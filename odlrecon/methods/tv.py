"""Least squares with a total-variation penalty."""

from __future__ import annotations

from typing import Any

from odlrecon.methods.options import NONNEGATIVE, Weight, one_image_fit, require_known_options
from odlrecon.methods.reconstruct import prepare
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.types import ArrayLike, Bounds, Operator
from odlrecon.solvers.result import Result


def tv(
    A: Operator,
    y: ArrayLike,
    weight: Weight = "auto",
    *,
    weights: ArrayLike | None = None,
    eps: float | None = None,
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    **options: Any,
) -> Result:
    """Reconstruct by least squares with a total-variation penalty.

    It minimises ``½ Σ wᵢ (Ax − y)ᵢ² + weight · TV(x)`` within the bounds. The penalty removes
    noise and streaks, and keeps edges.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``. For CT they are line integrals.
    weight : float or str, default "auto"
        The factor on the penalty. "auto" sets it from the data's noise and a rough first image,
        and aims at the least RMSE. It may also name a rule of `choose_weight`.
    weights : array-like, optional
        Statistical weight of each ray, usually its inverse variance. Zero ignores the ray. The
        default is 1.
    eps : float, optional
        Rounds off the corner of the TV, in the image's unit squared. The default is the square of
        0.3 % of the object's typical value.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    **options
        Those of `reconstruct`: ``x0``, ``fidelity``, ``solver``, ``n_iter``, ``tol``, ``callback``,
        ``metrics``, ``progress``, and the solver's own.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold the ``weight``, ``eps`` and ``fidelity``.
        If the object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(np.arange(12) / 3.8, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, value=0.02))
    >>> round(float(orc.tv(A, y).image[32, 32]), 3)
    0.02
    """
    require_known_options(tv, options)
    prepared = prepare(one_image_fit(A, y, weights), enclose=enclose, bounds=bounds)
    return prepared.solve(TotalVariation(A.domain, eps=eps), weight, **options)
