"""The scans, methods and measurements of the noise study."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.ndimage import gaussian_filter

import odlrecon as orc
from odlrecon import metrics
from odlrecon.analysis.tasks import images
from odlrecon.operators.support.regions import spectrum_of
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Space
from odlrecon.studies.report import turn

Reconstruct: TypeAlias = Callable[[ArrayLike, ArrayLike | None], orc.Result]
"""A function ``reconstruct(y, x0)`` of the data and a first image."""

WATER = 0.02
HU = 1000 / WATER  # HU per unit of attenuation
SAMPLES = 32  # noise samples drawn from the one scan
SCANS = 48  # independent scans, which give the true noise
_TV_EPS = 1e-8
_MOST_TRIES = 8
_FIRST_SEED = 1000  # of the independent scans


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


def scanner(pixels: int, views: int, cells: int, run: int = 0) -> orc.Projector:
    """The paper's fan beam and its field of 256 mm, with these numbers of pixels, views and cells."""
    geometry = orc.fan_beam(
        turn(views, run=run), cells, 0.388 * 1024 / cells, source_origin=1000, source_detector=1500
    )
    return orc.Projector(orc.image_space((pixels, pixels), 256 / pixels), geometry)


def inside_head(space: Space) -> Array:
    return orc.phantoms.head().image(space) > 0.5 * WATER


def uniform_roi(space: Space) -> tuple[slice, slice]:
    """A square of uniform brain, 64 mm wide."""
    n = space.shape[0]
    return np.s_[n * 3 // 8 : n * 5 // 8, n * 5 // 16 : n * 9 // 16]


def methods(
    A: orc.Projector, y: Array, w: Array | None, photons: float, noise: float
) -> dict[str, Reconstruct]:
    """PWLS (equation 3.15) tuned to the given noise in HU, and TV tuned to the same data fidelity."""
    diagonal = 2 * 2**0.5
    roughness = orc.Roughness(
        A.domain, directions={(0, 1): 2, (1, 0): 2, (1, 1): diagonal, (1, -1): diagonal}
    )
    data = orc.LeastSquares(A, y, w)
    beta = _beta_for_noise(data, roughness, photons, noise)
    pwls = orc.reconstruct(data, roughness, beta)
    tv = orc.tv(A, y, weights=w, eps=_TV_EPS, fidelity=math.sqrt(2 * data(pwls)))

    def solver(penalty: Functional, start: orc.Result) -> Reconstruct:
        def reconstruct(y: ArrayLike, x0: ArrayLike | None) -> orc.Result:
            data = orc.LeastSquares(A, y, w)
            x0 = start if x0 is None else x0
            return orc.reconstruct(data, penalty, 1, x0=x0, enclose=False, progress=False)

        return reconstruct

    return {
        "PWLS": solver(beta * roughness, pwls),
        "TV": solver(tv.parameters["weight"] * orc.TotalVariation(A.domain, eps=_TV_EPS), tv),
    }


def _beta_for_noise(
    data: orc.LeastSquares, roughness: orc.Roughness, photons: float, target: float
) -> float:
    """The β that gives a noise of ``target`` HU in the head.

    Each try measures the noise in one linearised noise image. The noise falls about as β^(−0.4).
    """
    space = data.domain
    inside = inside_head(space)
    fwhm = space.cell_sides[0] * 1.5
    beta = orc.beta_for_fwhm(data.operator, data.weights, fwhm, refine=False) / 2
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
    reconstruct: Reconstruct,
    A: orc.Projector,
    y: Array,
    exact: Array,
    photons: float,
    executor: Executor,
) -> Case:
    """The noise from the one scan ``y``, and from new scans of the ``exact`` line integrals."""
    roi = uniform_roi(A.domain)
    fbp = orc.FilteredBackProjection(A)

    def blurred_fbp(y: ArrayLike) -> Array:
        return gaussian_filter(fbp(y).data, 0.7)

    def estimate(*, refined: bool) -> Noise:
        maps = orc.noise_maps(
            reconstruct,
            y,
            photons,
            n=SAMPLES,
            seed=0,
            executor=executor,
            rois=[roi],
            projector=A if refined else None,
            control=blurred_fbp if refined else None,
        )
        return Noise(HU * maps.std, _normalised(maps.nps(roi)))

    image = reconstruct(y, None).image

    def rescan(seed: int) -> Array:
        return reconstruct(orc.simulate.transmission(exact, photons, seed=seed), image).image

    seeds = range(_FIRST_SEED, _FIRST_SEED + SCANS)
    scans = np.array(list(images(rescan, seeds, executor, "Scan")))
    with warnings.catch_warnings():  # the warning is about TV's bias, which the table shows
        warnings.filterwarnings("ignore", "The samples all differ")
        published = estimate(refined=False)
    noise_images = scans - scans.mean(axis=0)
    power = np.sum([np.abs(spectrum_of(noise[roi])) ** 2 for noise in noise_images], axis=0)
    return Case(
        image=orc.to_hu(image, WATER),
        truth=Noise(HU * scans.std(axis=0, ddof=1), _normalised(power)),
        published=published,
        refined=estimate(refined=True),
        conventional=[
            _normalised(metrics.conventional_nps(image, roi, degree=degree)) for degree in range(4)
        ],
    )


def _normalised(spectrum: Array) -> Array:
    return spectrum / spectrum.sum()
