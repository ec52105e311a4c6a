"""Reconstruction with a denoiser in the place of a penalty."""

from __future__ import annotations

from typing import Literal

from odlrecon.methods.defaults.denoiser import Denoiser, ScaledDenoiser, denoiser_weight
from odlrecon.methods.options import NONNEGATIVE, Weight, is_auto, reporting
from odlrecon.methods.reconstruct import prepare
from odlrecon.operators.algebra.expressions import require_functional
from odlrecon.operators.algebra.terms import require_gradients
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Progress,
)
from odlrecon.operators.support.validation import one_of, positive, whole
from odlrecon.solvers.fixed_point import METHODS, fixed_point
from odlrecon.solvers.loop import start_image
from odlrecon.solvers.result import Result


def plug_and_play(
    data: Functional,
    denoiser: Denoiser,
    x0: ArrayLike | None = None,
    *,
    method: Literal["admm", "red"] = "admm",
    weight: Weight = "auto",
    sigma: float | None = None,
    window: tuple[float, float] | None = None,
    value_range: tuple[float, float] | None = None,
    n_inner: int = 5,
    n_iter: int = 100,
    tol: float = 2e-4,
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
) -> Result:
    """Reconstruct with any denoiser D in the place of a penalty.

    It alternates between D and the data step ``P(c) = argmin data(x) + weight ‖x − c‖² / 2``.
    ADMM repeats ``x = P(z − u)``, ``z = D(x + u)`` and ``u ← u + x − z`` (Venkatakrishnan, Bouman and
    Wohlberg 2013, IEEE GlobalSIP). RED repeats ``x = P(D(x))``, and so solves
    ``∇data(x) + weight (x − D(x)) = 0`` (Romano, Elad and Milanfar 2017, SIAM J. Imaging Sci. 10,
    1804). Neither is sure to converge, and a warning says when the iteration does not settle.

    Parameters
    ----------
    data : Functional
        The data term, such as ``LeastSquares(A, y)``. Any smooth functional will do. One that is not
        made of our data terms gets a cruder start and automatic weight.
    denoiser : callable
        ``denoiser(image)`` gives a cleaner array. One that needs a second argument gets the noise
        level ``sigma``. A PyTorch module gets a tensor with the axes (1, 1, x, y[, z]).
    x0 : array-like, optional
        The first image. The default is a rough TV image.
    method : {"admm", "red"}, default "admm"
        ADMM returns the denoiser's output. RED returns its input, which keeps a little noise.
    weight : float or "auto", default "auto"
        How much the denoiser counts against the data. A larger weight smooths more. "auto" makes it
        resist the data as strongly as the automatic penalty of `tv` does, and raises it if the
        iteration runs away.
    sigma : float, optional
        The noise level that the denoiser is told, as a float in its own unit. If it has no default
        of its own, the default is a twentieth of ``value_range``.
    window : (float, float), optional
        The values, in the image's own unit, that are mapped to ``value_range``. Nothing is clipped.
        The default reaches from zero to the brightest values of the rough image.
    value_range : (float, float), optional
        The values that the denoiser was made for, such as (0, 255). The default is (0, 1). An ODL
        operator gets the image as it is.
    n_inner : int, default 5
        The iterations of L-BFGS in each data step.
    n_iter : int, default 100
        The most iterations. Each calls the denoiser once.
    tol : float, default 2e-4
        Stop when the distance from a fixed point stays below this share of the image.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some. It is reconstructed
        roughly on a larger grid, and its part of the data is set aside. That needs a linear model.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    callback : callable, optional
        Called with each iterate. It may raise StopIteration to stop.
    metrics : dict of callables, optional
        Functions of the image that each give a number. The history records them by their names.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one in a terminal or a notebook.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold the ``weight``, ``sigma``, ``window`` and ``value_range``.
        In its history, the objective is the data term, and "gap" is what ``tol`` limits.

    Examples
    --------
    >>> from skimage.restoration import denoise_tv_chambolle
    >>> A = orc.Projector(orc.image_space((48, 48)), orc.parallel_beam(np.arange(12) / 3.8, 48, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(16, value=0.02))
    >>> result = orc.plug_and_play(orc.LeastSquares(A, y), denoise_tv_chambolle)
    >>> round(float(result.image[24, 24]), 3)
    0.02
    """
    require_functional(data, "data")
    require_gradients(data, "plug_and_play")
    if not callable(denoiser):
        raise InputError(f"denoiser must be a function of an image, not {denoiser!r}.")
    one_of(method, "method", METHODS)
    space = data.domain
    box = Box(space, bounds)
    start = None if x0 is None else box.clip(start_image(space, x0))
    prepared = prepare(data, enclose=enclose, bounds=bounds)
    rough, pull = prepared._estimates.near(start).tv_image()
    denoise = ScaledDenoiser(
        denoiser, space, rough, sigma=sigma, window=window, value_range=value_range
    )
    denoise.warn_if_unfit(rough, pull)
    result = fixed_point(
        prepared.data,
        denoise,
        rough if start is None else start,
        method=method,
        weight=denoiser_weight(denoise, rough, pull)
        if is_auto(weight)
        else positive(weight, "weight"),
        may_raise_weight=is_auto(weight),
        n_inner=whole(n_inner, "n_inner"),
        box=box,
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )
    return reporting(
        result,
        sigma=denoise.sigma,
        window=denoise.window,
        value_range=denoise.value_range,
        enclosing_shape=prepared.enclosing_shape,
    )
