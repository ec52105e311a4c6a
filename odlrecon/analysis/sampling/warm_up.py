"""Choose the settings of the Langevin chains, from a trial chain."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.analysis.sampling.langevin import STRONGEST_PULL, Dynamics, Energy
from odlrecon.analysis.sampling.proper import refuse_improper, require_rise
from odlrecon.operators.algebra.expressions import value_of
from odlrecon.operators.algebra.splitting.blocks import Block
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

_LONGEST_STEP = 0.3  # of a pixel's scale
_STIFFNESS = 1.5  # step² · curvature, of the smooth terms and of the corners. A sum of 4 diverges.
_DRAWS = 32  # in each stage
_SCALE_STAGES = 16
_MOST_THIN = 12  # in those stages
_MOST_GROWTH = 4.0  # of a scale, in one stage
_FRICTION_STAGES = 6
_POWER_STEPS = 12
_MOST_DROP = 0.2  # of a corner's envelope. It raises the standard deviation by under 1 %.


def warm_up(energy: Energy, start: Array, seed: np.random.SeedSequence) -> tuple[Dynamics, Array]:
    """The settings of the chains, and a typical image to start them from."""
    scale, x = _scales(energy, start, seed)
    dynamics = _dynamics(energy, scale, x, friction=0.3)
    thin = 8
    for _ in range(_FRICTION_STAGES):
        images = dynamics.run(x, _DRAWS, thin, *seed.spawn(1)).images
        x = images[-1]
        # A low friction lets the momentum carry a pixel across its whole range.
        spreads = images.std(0, np.float64)[scale > 0] / scale[scale > 0]
        friction = 0.5 / max(float(np.percentile(spreads, 95)), 1)
        earlier, dynamics = dynamics, _dynamics(energy, scale, x, friction)
        dynamics = dynamics.shortened(min(1.2 * earlier.step / dynamics.step, 1))
        if 4 * thin >= dynamics.memory:
            break
        thin *= 2
    require_rise(energy.objective, energy.box, x, scale, x - start)
    _require_finite(energy, images)
    return dynamics, x


def _scales(energy: Energy, x: Array, seed: np.random.SeedSequence) -> tuple[Array, Array]:
    """Each pixel's scale, and the image that the trial chain has reached.

    A scale is one over the pixel's usual gradient. For a Gaussian, that is its standard deviation
    when all other pixels are fixed.
    """
    widest = (energy.upper - energy.lower) / 4
    scale = np.minimum(_first_scale(energy, x), widest)
    is_close = False
    for _ in range(_SCALE_STAGES):
        dynamics = _dynamics(energy, scale, x, friction=1)
        count = 4 * _DRAWS if is_close else _DRAWS  # the last stage measures more exactly
        run = dynamics.run(x, count, min(dynamics.memory, _MOST_THIN), *seed.spawn(1))
        x, previous = run.images[-1], scale
        growth = 1 / run.pull.clip(1 / _MOST_GROWTH, _MOST_GROWTH)
        scale = np.minimum(scale * growth, widest).astype(x.dtype)
        if is_close:
            return scale, x
        is_close = bool(np.all((scale <= 3.5 * previous) & (previous <= 3.5 * scale)))
    if np.any((run.pull == 0) & np.isinf(widest)):  # nothing holds these pixels
        refuse_improper()
    return scale, x


def _first_scale(energy: Energy, x: Array) -> float:
    """The size of white noise that raises the objective by about a half for each pixel."""
    noise = np.random.default_rng(0).standard_normal(x.shape, x.dtype)
    highest = value_of(energy.objective, x) + x.size / 2
    size = float(np.abs(x).max()) or 1.0
    low, high = 1e-7 * size, 1e7 * size
    while high > 2 * low:
        middle = math.sqrt(low * high)
        with np.errstate(all="ignore"):
            value = value_of(energy.objective, energy.box.clip(x + middle * noise))
        low, high = (middle, high) if value < highest else (low, middle)
    return low


def _stable_step(energy: Energy, scale: Array, x: Array) -> float:
    """A step that suits the largest curvature of the smooth terms, by the power method."""
    here = energy.smooth_gradient(x)
    v = np.random.default_rng(0).normal(0.5, 1, x.shape).astype(x.dtype)
    curvature = 0.0
    for _ in range(_POWER_STEPS):
        if not 0 < np.abs(v).max() < np.inf:
            break
        v *= 0.3 / np.abs(v).max()
        change = scale * (energy.smooth_gradient(energy.box.clip(x + scale * v)) - here)
        change = change.clip(-STRONGEST_PULL, STRONGEST_PULL)
        curvature, v = max(curvature, norm(change) / norm(v)), change
    return math.sqrt(_STIFFNESS / max(curvature, _STIFFNESS / _LONGEST_STEP**2))


def _dynamics(energy: Energy, scale: Array, x: Array, friction: float) -> Dynamics:
    """The longest step that is stable near ``x``, and that rounds the corners only a little."""
    step = _stable_step(energy, scale, x)
    share = _STIFFNESS / max(len(energy.corners), 1)
    roundings = tuple(step**2 * _squared_norm(block, scale) / share for block in energy.corners)
    dynamics = Dynamics(energy, scale, step, friction, roundings)
    for _ in range(2):
        drops = (_drop(*pair, x) for pair in zip(energy.corners, dynamics.roundings, strict=True))
        dynamics = dynamics.shortened(math.sqrt(_MOST_DROP / max([_MOST_DROP, *drops])))
    return dynamics


def _drop(block: Block, rounding: float, x: Array) -> float:
    """About how far the Moreau envelope lies below the term, in the entry where that is furthest."""
    z = block.input_for(x)
    return float(np.abs(z - block.proximal(z, rounding)).max()) ** 2 / (2 * rounding)


def _squared_norm(block: Block, scale: Array) -> float:
    """‖K · diag(scale)‖² for the block's operator K, by the power method."""
    v = np.random.default_rng(0).normal(0.5, 1, scale.shape).astype(scale.dtype)
    for _ in range(_POWER_STEPS):
        v = scale * block.transposed(block.forward(scale * (v / (norm(v) or 1))))
    return norm(v) or 1.0


def _require_finite(energy: Energy, images: Array) -> None:
    if not all(math.isfinite(value_of(energy.objective, image)) for image in images):
        raise InputError(
            "The objective is infinite at an image that the chain reached. posterior can keep to "
            "bounds, but to no other constraint. Pass bounds=, or write the constraint as a penalty."
        )
