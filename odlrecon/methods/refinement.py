"""A second stage for a scan of few views: sharpen what the first left blurred, and refit its values."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

import numpy as np
import odl

from odlrecon.methods.defaults.solver import quick_lbfgs
from odlrecon.methods.defaults.starts import mapped_prior
from odlrecon.methods.reconstruct import Prepared
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.filters.differences import differences
from odlrecon.operators.filters.image_noise import image_noise
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.potentials import Log
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import dot, weighted
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.support.typical import typical_value
from odlrecon.operators.tomography.extent.noise_level import find_noise
from odlrecon.solvers.parts.projected_lbfgs import few_iterations
from odlrecon.solvers.result import Result

# Sizes in the image are shares of the object's typical value, so 0.001 is about 1 HU.
_DELTAS = (0.03, 0.01, 0.003)
_CORNER = 0.001
_FAINT = 0.0001  # the corner of the last step, below any structure that it should give back
_UNIFORM = 0.006  # the range of 3 × 3 pixels
_STRONG_EDGE = 0.06
_STRONGER = 3  # times the weight of the first stage
_ANCHOR = 100
_AT_EDGES = 0.1  # of the penalty, where the prior has an edge
_GRID_ERROR = 2  # times the bend of a view
_ITERATIONS = 60  # in each step. More would begin to fit the noise.
_FEWEST_PIXELS = 150  # of a region
_MOST_REGIONS = 60
_AS_GOOD = 1.1  # times the misfit


def refined(
    prepared: Prepared,
    first: Result,
    prior: Array | None,
    progress: bool | Literal["auto"] = "auto",
) -> Result:
    """Go on from a TV-like image with log-TV, in steps of falling δ, and then refit its regions.

    With a ``prior``, the penalty is on the difference from it, and is weak at its edges. Its strong
    edges are held where the first image has them, since few views cannot place them pixel by pixel.
    """
    data, bounds = prepared.data, prepared.bounds
    assert isinstance(data, LeastSquares)
    space, image = data.domain, first.image
    unit, weight = typical_value(image) or 1.0, _STRONGER * first.parameters["weight"]
    factors = _ray_weights(data, image)
    data = data.restated(weights=factors)
    fit: Functional = data
    base, freedom = np.zeros_like(image), None
    if prior is not None:
        base, freedom, is_strong = _from_prior(data, prior, unit)
        if (anchor := _ANCHOR * first.parameters["weight"] / unit * is_strong).any():
            fit = data + LeastSquares(odl.IdentityOperator(space), image, anchor)
    result = first
    for delta in _DELTAS:
        TV = TotalVariation(
            space, eps=(_CORNER * unit) ** 2, potential=Log(delta * unit), weights=freedom
        )
        penalty = TV.translated(space.element(base))
        result = quick_lbfgs(
            fit + weight * penalty, result, n_iter=_ITERATIONS, bounds=bounds, progress=progress
        )
    box = Box(space, bounds)
    image = _refitted(data, result.image, unit, box)
    # Both steps flatten a faint structure. Give back what the data show at the first stage's weight.
    typical_factor = np.average(factors, weights=np.abs(data.data) + 1e-30)
    change = TotalVariation(space, eps=(_FAINT * unit) ** 2).translated(space.element(image))
    objective = data + typical_factor * first.parameters["weight"] * change
    image = few_iterations(objective, box, image, _ITERATIONS)
    fidelity = math.sqrt(2 * prepared.data(image))
    return replace(
        first, image=image, parameters=first.parameters | {"fidelity": fidelity, "refine": True}
    )


def _ray_weights(data: LeastSquares, image: Array) -> Array:
    """Further factors on the rays: less for noisy ones, and for those that graze a sharp edge.

    Pixels cannot give such an edge exactly, and log-TV would turn that error into specks.
    """
    from scipy.ndimage import maximum_filter1d

    if data.scan is None:
        return np.ones_like(data.data)
    own = 1 if data.weights is None else data.weights
    factors = _inverse_variances(data) if data.weights is None else np.ones_like(data.data)
    bend = np.gradient(np.gradient(apply(data.operator, image), axis=1), axis=1)
    errors = _GRID_ERROR * maximum_filter1d(np.abs(bend), 5, axis=1)
    noise = find_noise(data.data, own * factors).overall or float(np.abs(bend).mean()) or 1.0
    return factors / (1 + own * factors * (errors / noise) ** 2)


def _inverse_variances(data: LeastSquares) -> Array:
    """``exp(−a y)``, with the a that the noise shows. It is 1 for X-rays, and 0 for even noise."""
    y, noise = np.abs(data.data), data.noise
    if not (noise.in_air and y.any()):
        return np.ones_like(y)
    rates = np.linspace(0, 8, 33) / y.max()
    sample = y.ravel()[:: 1 + y.size // 10_000]
    ratios = [np.average(np.exp(rate * sample), weights=sample + 1e-30) for rate in rates]
    weights = np.exp(-np.interp((noise.in_object / noise.in_air) ** 2, ratios, rates) * y)
    return (weights / np.average(weights, weights=y)).astype(y.dtype)


def _from_prior(data: LeastSquares, prior: Array, unit: float) -> tuple[Array, Array, Array]:
    """The prior without noise and in the data's grey values, the penalty's weights, and strong edges."""
    from scipy.ndimage import maximum_filter

    space = data.domain
    noise = image_noise(prior) or _CORNER * typical_value(prior) or 1.0
    TV = TotalVariation(space, eps=(0.05 * noise) ** 2, potential=Log(2 * noise))
    objective = LeastSquares(odl.IdentityOperator(space), prior) + 1.5 * noise * TV
    clean = few_iterations(objective, Box(space, None), prior, _ITERATIONS)
    base = mapped_prior([data], clean)
    own, mapped = (np.linalg.norm(differences(each), axis=0) for each in (clean, base))
    freedom = _AT_EDGES + (1 - _AT_EDGES) / (1 + (own / (0.3 * noise)) ** 2)
    return base, freedom, maximum_filter(mapped, 3) > _STRONG_EDGE * unit


def _refitted(data: LeastSquares, image: Array, unit: float, box: Box) -> Array:
    """Give each uniform region the one value that fits the data best, since any penalty lowers contrast.

    If the data then fit worse, the object is not made of such regions, and the image stays.
    """
    from scipy import ndimage

    is_uniform = ndimage.morphological_gradient(image, 3) < _UNIFORM * unit
    labels = ndimage.label(is_uniform & (np.abs(image) > 0.1 * unit))[0]
    sizes = np.bincount(labels.ravel())
    regions = [n for n in np.argsort(-sizes)[:_MOST_REGIONS] if n and sizes[n] >= _FEWEST_PIXELS]
    if not regions:
        return image
    labels[~np.isin(labels, regions)] = 0
    level = np.where(
        labels > 0, np.bincount(labels.ravel(), image.ravel())[labels] / sizes[labels], image
    )
    # Each region's rim gets a factor of its own, which takes up the errors of its edge.
    distances, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    rims = (distances <= 2) & (labels == 0) & (np.abs(image) > 0.1 * unit)
    owners = np.where(rims, labels[*nearest] + len(sizes), labels)
    regions += [n + len(sizes) for n in regions]
    level = level.astype(image.dtype)
    shadows = [apply(data.operator, (owners == n).astype(image.dtype)) for n in regions]
    matrix = [[dot(weighted(a, data.weights), b) for b in shadows] for a in shadows]
    slopes = data.fit(apply(data.operator, level))[1]
    moves = np.zeros(2 * len(sizes), image.dtype)
    moves[regions] = np.linalg.lstsq(matrix, [-dot(slopes, each) for each in shadows])[0]
    if data(box.clip(level + moves[owners])) > _AS_GOOD * data(image):
        return image
    return box.clip(level + moves[owners % len(sizes)])  # a rim's own factor would show as a ring
