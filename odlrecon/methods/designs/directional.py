"""κ for each direction, for a response that is round."""

from __future__ import annotations

import numpy as np

from odlrecon.methods.defaults.local_resolution import LocalResolution
from odlrecon.methods.designs.body import body_in_weights
from odlrecon.methods.designs.certainty import WEAKEST, Certainty, total_weights
from odlrecon.methods.designs.forecast import Forecast
from odlrecon.operators.filters.neighbours import Offset, opposite
from odlrecon.operators.functionals.potentials import Potential, Quadratic
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array, ArrayLike, Geometry, Operator
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.projector import rays_in

_STRONGEST_HARMONIC = 1.2  # relative to the mean. It was tuned on a body of 340 × 240 mm.
_USUAL_WIDTH = 3  # in pixels. The design is checked at this width if its factor is not known.
# The widest over the narrowest FWHM that still counts as round.
# In a volume, the smoothing along z keeps a point's response from becoming quite round.
_ROUND_IN_THE_MIDDLE = {2: 1.2, 3: 1.4}
_ROUND_FAR_OUT = {2: 1.9, 3: 2.1}  # as a median over the body's outer points


def directional_roughness(
    A: Operator,
    w: ArrayLike,
    *,
    potential: Potential = Quadratic(),  # noqa: B008 (it has no state)
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
    isotropic: bool = False,
) -> Roughness:
    """Design a penalty that gives the same resolution in every direction of the x-y plane.

    Rays along a body's long axis have less weight. So with one κ for each voxel, the edges that
    those rays show are blurred more. This penalty has a κ for each direction, and smooths less
    across such edges (Shi and Fessler 2009, IEEE Trans. Med. Imaging 28). The mean over the
    directions is that of `r_reg`, so the same factor gives about the same mean width. In a volume
    it evens out the edges that run along z. A point's response becomes rounder, but not round.

    A warning says if the response is predicted to stay far from round, as with missing views.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    potential : Potential, default Quadratic()
        The cost of a difference between neighbours, such as `Huber`.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.
    G : Projector or Geometry, optional
        A hypothetical scan that is fully sampled. The default is the same scanner on a circle of
        360°, with a centred detector, enough rows to see every voxel, and no attenuation.
    exact : bool, default False
        Use the squares of the entries of ``A`` and ``G`` (equation 38), and not the entries
        themselves (equation 39).
    isotropic : bool, default False
        Whether to smooth over the same length along z too, on voxels with unequal sides. It is the
        option of `Roughness`.

    Returns
    -------
    Roughness
        The penalty, without its factor. Its ``kappa`` is a stack with one image for each direction,
        which `beta_for_fwhm` takes.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(60) / 19.1, 48, 1))
    >>> w = np.exp(-orc.simulate.line_integrals(A, orc.phantoms.ellipse((15, 9), value=0.15)))
    >>> penalty = 3 * orc.directional_roughness(A, w)
    >>> along_x, along_y = orc.local_impulse_response(A, w, penalty, (16, 16)).fwhm[0]
    >>> bool(abs(along_y / along_x - 1) < 0.1)
    True
    """
    kappa = directional_kappa(A, w, extra=extra, G=G, exact=exact, isotropic=isotropic)
    penalty = Roughness(A.domain, potential, kappa=kappa, isotropic=isotropic)
    middle = point_or_middle(None, A.domain.shape)
    if kappa[0][middle] > 0:
        weights = total_weights(A, w, extra)
        quadratic = Roughness(A.domain, kappa=kappa, isotropic=isotropic)
        estimate = LocalResolution(A, weights, quadratic, middle)
        width = max(_USUAL_WIDTH * A.domain.cell_sides[:2].max(), 1.5 * estimate.narrowest)
        if estimate.reaches(width):
            body = body_in_weights(A, total_weights(A, w, None))
            check_roundness(Forecast(A, weights, quadratic, estimate.beta(width), body, middle))
    return penalty


def check_roundness(forecast: Forecast) -> None:
    """Warn if the responses in the body will be far from round."""
    middle, *others = forecast.elongations()
    far_out = np.median(others or [middle])
    if middle > _ROUND_IN_THE_MIDDLE[forecast.ndim] or far_out > _ROUND_FAR_OUT[forecast.ndim]:
        warn(
            "The directional kappa does not make the response round. Its widest over its narrowest "
            f"width is about {middle:.2f} in the middle, and {far_out:.2f} near the body's edge. "
            "The rays of some directions are missing, or have far less weight than the others. "
            "No penalty on neighbouring pixels can make up for that."
        )


def directional_kappa(
    A: Operator,
    w: ArrayLike,
    *,
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
    isotropic: bool = False,
) -> Array:
    """The stack of κ, in the order of `Roughness`'s offsets.

    A wave with the unit normal n is measured only by the rays with that normal, whose weight is
    w(n). The penalty charges it in proportion to a quadratic form nᵀMn. The resolution is the same
    for every n if the two are in proportion. So M is the least-squares fit to w(n).
    """
    weights = total_weights(A, w, extra)
    certainty = Certainty(A, G, exact)
    mean = certainty(weights)
    cosine, sine = (2 * certainty.signed(weights * wave) for wave in _second_harmonics(A))

    # The fit to a very uneven w(n) leaves one direction with no smoothing, which draws a streak
    # through the response. So the harmonic is limited softly.
    harmonic = np.hypot(cosine, sine) * reciprocal(mean)
    damping = (1 + np.minimum(harmonic / _STRONGEST_HARMONIC, 2) ** 4) ** -0.25
    cosine, sine = damping * cosine, damping * sine

    # The plain penalty gives M its scale. It charges each in-plane step in all the offsets with it.
    offsets = Roughness(A.domain, isotropic=isotropic).directions
    plain: dict[Offset, float] = dict.fromkeys([(1, 0), (0, 1), (1, 1), (1, -1), (0, 0)], 0.0)
    for offset, beta in offsets.items():
        plain[_in_plane(offset)] += beta / int(np.count_nonzero(offset))
    diagonals = plain[1, 1] + plain[1, -1]
    plain_xx, plain_yy = plain[1, 0] + diagonals, plain[0, 1] + diagonals
    dx, dy = A.domain.cell_sides[:2].tolist()
    scale = (plain_xx * dx**2 + plain_yy * dy**2) / 2

    # M for steps of one pixel, and the strength of each step that gives it.
    xx = scale * (mean + cosine) / dx**2
    yy = scale * (mean - cosine) / dy**2
    xy = scale * sine / (dx * dy)
    strengths = _strengths(xx, yy, xy, diagonals / min(plain_xx, plain_yy))
    kappas2 = {step: np.maximum(p / plain[step], WEAKEST * mean) for step, p in strengths.items()}
    if A.domain.ndim == 3:
        kappas2 = _in_a_volume(kappas2, mean, offsets, plain)
    return np.stack([np.sqrt(kappas2[offset]) for offset in offsets], dtype=A.domain.dtype)


def _in_a_volume(
    in_plane: dict[Offset, Array],
    mean: Array,
    offsets: dict[Offset, float],
    plain: dict[Offset, float],
) -> dict[Offset, Array]:
    """κ² of the 13 offsets, with the same M in the plane, and R-REG's smoothing along z.

    An oblique offset mixes the plane with z, so it gets only what all directions have in common.
    The offsets within the plane, and the one along z, make up the rest.
    """
    common = np.minimum(np.min(list(in_plane.values()), axis=0), mean)
    kappas2 = dict.fromkeys(offsets, common)
    for step, kappa2 in in_plane.items():
        own = offsets[*step, 0] / np.count_nonzero(step)
        kappas2[*step, 0] = common + (kappa2 - common) * float(plain[step] / own)
    along_z = sum(beta / np.count_nonzero(offset) for offset, beta in offsets.items() if offset[2])
    kappas2[0, 0, 1] = common + (mean - common) * float(along_z / offsets[0, 0, 1])
    return kappas2


def _second_harmonics(A: Operator) -> tuple[Array, Array]:
    """cos 2φ and sin 2φ of each ray, where φ is the angle of its normal in the x-y plane."""
    rays = rays_in(require_scan(A).projector)
    directions = rays.through((rays.edges[1:] + rays.edges[:-1]) / 2)[1].astype(A.range.dtype)
    if A.domain.ndim == 3:
        directions = directions[:, :, None]
    x, y = np.moveaxis(directions, -1, 0)
    return y**2 - x**2, -2 * x * y


def _in_plane(offset: Offset) -> Offset:
    return max(offset[:2], opposite(offset[:2]))


def _strengths(xx: Array, yy: Array, xy: Array, share: float) -> dict[Offset, Array]:
    """The strengths pₗ ≥ 0 of four steps l, for which ``Σ pₗ l lᵀ`` is closest to the matrix.

    Four strengths have one degree of freedom left. The diagonal steps take ``share`` of it.
    """
    # The steps can make any matrix with |stretch| + |xy| ≤ size. Move to the nearest such one.
    size = (xx + yy) / 2
    stretch = (xx - yy) / 2
    excess = np.maximum(np.abs(stretch) + np.abs(xy) - size, 0)
    stretch, xy = (np.sign(t) * np.clip(np.abs(t) - excess / 2, 0, size) for t in (stretch, xy))

    free = size - np.abs(stretch) - np.abs(xy)
    diagonals = np.abs(xy) + share * free
    return {
        (1, 0): size + stretch - diagonals,
        (0, 1): size - stretch - diagonals,
        (1, 1): (diagonals + xy) / 2,
        (1, -1): (diagonals - xy) / 2,
    }
