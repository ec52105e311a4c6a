"""The scans, methods and measurements of the noise study."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

import odlrecon as orc
from odlrecon import metrics
from odlrecon.analysis.tasks import images
from odlrecon.methods.options import quick_lbfgs
from odlrecon.operators.support.regions import spectrum_of
from odlrecon.operators.support.types import Array
from odlrecon.studies.report import turn

WATER = 0.02
HU = 1000 / WATER
SAMPLES, SCANS = 32, 48
_TV_EPS = 1e-8
_MOST_TRIES = 8


class Noise(NamedTuple):
    """An STD map in HU, and an NPS that adds up to 1."""

    std: Array
    nps: Array


@dataclass
class Case:
    """One method at one dose."""

    image: Array  # in HU
    truth: Noise
    published: Noise
    refined: Noise
    conventional: list[Array]  # the one-image NPS, for each degree of polynomial up to 3


def scanner(pixels: int, views: int, cells: int) -> orc.Projector:
    geometry = orc.fan_beam(
        turn(views), cells, 0.388 * 1024 / cells, source_origin=1000, source_detector=1500
    )
    return orc.Projector(orc.image_space((pixels, pixels), 256 / pixels), geometry)


def inside_head(space: Any) -> Array:
    return orc.phantoms.head().image(space) > 0.5 * WATER


def uniform_roi(space: Any) -> tuple[slice, slice]:
    """64 mm square of brain."""
    n = space.shape[0]
    return np.s_[n * 3 // 8 : n * 5 // 8, n * 5 // 16 : n * 9 // 16]


def methods(
    A: Any, y: Array, w: Any, photons: float, noise: float
) -> dict[str, Callable[[Any, Any], Any]]:
    """PWLS (3.15) with the given noise in HU, and TV tuned to the same data fidelity."""
    diagonal = 2 * 2**0.5
    roughness = orc.Roughness(
        A.domain, directions={(0, 1): 2, (1, 0): 2, (1, 1): diagonal, (1, -1): diagonal}
    )
    data = orc.LeastSquares(A, y, w)
    beta = _beta_for_noise(data, roughness, photons, noise)
    pwls = quick_lbfgs(data + beta * roughness, orc.fbp(A, y))
    tv = orc.tv(A, y, weights=w, eps=_TV_EPS, fidelity=math.sqrt(2 * data(pwls)))

    def solver(penalty: Any, start: Any) -> Callable[[Any, Any], Any]:
        return lambda y, x0: quick_lbfgs(
            orc.LeastSquares(A, y, w) + penalty, start if x0 is None else x0, progress=False
        )

    return {
        "PWLS": solver(beta * roughness, pwls),
        "TV": solver(tv.parameters["weight"] * orc.TotalVariation(A.domain, eps=_TV_EPS), tv),
    }


def _beta_for_noise(data: Any, roughness: Any, photons: float, target: float) -> float:
    """One linearised noise image gives the level in the head, which falls about as β^(-0.4)."""
    space, inside = data.domain, inside_head(data.domain)
    beta = (
        orc.beta_for_fwhm(data.operator, data.weights, space.cell_sides[0] * 1.5, refine=False) / 2
    )
    for _ in range(_MOST_TRIES):
        maps = orc.predict_noise(
            data + beta * roughness, space.zero(), photons, n=1, seed=0, tol=0.01
        )
        excess = HU * math.sqrt(np.mean(maps.std[inside] ** 2)) / target
        if abs(excess - 1) < 0.01:
            break
        beta *= excess**2.5
    return beta


def measure(
    reconstruct: Any, A: Any, y: Array, exact: Array, photons: float, executor: Executor
) -> Case:
    """The noise from the one scan ``y``, and from new scans of the ``exact`` line integrals."""
    roi, fbp = uniform_roi(A.domain), orc.FilteredBackProjection(A)

    def estimate(**options: Any) -> Noise:
        maps = orc.noise_maps(
            reconstruct, y, photons, n=SAMPLES, seed=0, executor=executor, rois=[roi], **options
        )
        return Noise(HU * maps.std, _normalised(maps.nps(roi)))

    image = reconstruct(y, None).image

    def rescan(seed: int) -> Array:
        return reconstruct(orc.simulate.transmission(exact, photons, seed=seed), image).image

    scans = np.array(list(images(rescan, range(1000, 1000 + SCANS), executor, "Scan")))
    with warnings.catch_warnings():  # of TV's bias, which the table is there to show
        warnings.filterwarnings("ignore", "The samples all differ")
        published = estimate()
    power = sum(np.abs(spectrum_of(noise[roi])) ** 2 for noise in scans - scans.mean(axis=0))
    return Case(
        image=orc.to_hu(image, WATER),
        truth=Noise(HU * scans.std(axis=0, ddof=1), _normalised(power)),
        published=published,
        refined=estimate(projector=A, control=lambda y: gaussian_filter(fbp(y).data, 0.7)),
        conventional=[
            _normalised(metrics.conventional_nps(image, roi, degree=degree)) for degree in range(4)
        ],
    )


def _normalised(spectrum: Any) -> Array:
    return spectrum / spectrum.sum()
