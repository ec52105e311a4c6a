"""How much `em_tv` filters the counts by default."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.filters.diffusion import CombinedDiffusion
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.forward_model import scan_model
from odlrecon.operators.tomography.spect_projector import SPECTProjector

# Fitted to simulated scans of four objects, with 30 to 120 views and no blur up to 1.5 cells of it.
_ENOUGH_COUNTS = 1800  # in a bin, summed over the views: with no blur, more need no filter
_TELLING_BLUR = 0.6  # the σ in cells that halves that number
_WIDE_SHADOW = 32  # in cells
_MOST_ITERATIONS = 4
_GEOMETRIC_STEP = 0.125  # half the paper's, which leaves a checkerboard


def automatic_prefilter(A: Operator, counts: Array, space: Space) -> CombinedDiffusion:
    """The combined filter, with one iteration for each halving of the counts below what is enough.

    A filter trades noise for blur. That pays only while noise is the larger error, and a
    collimator lowers the noise that reaches the image. ``counts`` holds the views that are used.
    """
    total = float(counts.sum(dtype=np.float64))
    typical = dot(counts, counts) / total - 1 if total else 0.0  # the mean, weighted by itself
    share = typical * len(counts) * (1 + (_blur(A) / _TELLING_BLUR) ** 3) / _ENOUGH_COUNTS
    if typical > 0 and counts.ndim > 1:
        # A narrow shadow comes from small sources, which have many counts in each pixel.
        width = total / typical / (counts.size / counts.shape[1])
        share *= max(_WIDE_SHADOW / width, 1) ** 3
    halvings = math.ceil(-math.log2(max(share, 2.0**-_MOST_ITERATIONS)))
    return CombinedDiffusion(space, geometric_step=_GEOMETRIC_STEP, n_iter=max(halvings, 0))


def _blur(A: Operator) -> float:
    """The σ of the collimator's blur at the axis, in detector cells."""
    model = scan_model(A)
    camera = None if model is None else model.parts.projector
    if not isinstance(camera, SPECTProjector) or camera.collimator is None:
        return 0.0
    sigma = camera.collimator.sigma(float(np.mean(camera.collimator.radius)))
    return sigma / float(camera.geometry.det_partition.cell_sides[0])
