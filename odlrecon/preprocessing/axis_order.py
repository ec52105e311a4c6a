"""Which axis of an array counts the views, which the columns, and which the rows."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.extent.noise_level import find_noise
from odlrecon.preprocessing.air import level_in_air
from odlrecon.preprocessing.consistency import Consistency
from odlrecon.preprocessing.readings import looks_like_intensity
from odlrecon.preprocessing.spikes import tamed

_FEWEST_COLUMNS = 8
_FEWEST_VIEWS = 15  # for the consistency score. Almost anything fits fewer.
_TRUNCATED = 0.02  # a larger change of mass says that the object may leave the detector
_CLEARLY = 2  # times less change of mass


def find_order(planes: dict[tuple[int, int], Array]) -> tuple[tuple[int, int], bool]:
    """The best pair (view axis, column axis), and whether the data decide it.

    ``planes`` has the sinogram for each possible pair, with the usual pair first. From view to view
    the shadow moves, but keeps its mass. Along any other axis, the mass changes with the shadow.
    """
    usual = next(iter(planes))
    wide = {pair: plane for pair, plane in planes.items() if plane.shape[1] >= _FEWEST_COLUMNS}
    sinograms = {pair: _line_integrals(plane) for pair, plane in wide.items() if len(plane) > 3}
    if not sinograms:
        return usual, False
    changes = {pair: _change_of_mass(sinogram) for pair, sinogram in sinograms.items()}
    best, *others = sorted(changes, key=changes.__getitem__)
    if changes[best] > _TRUNCATED and (fitting := _only_fit(sinograms)) is not None:
        return fitting, True
    if changes[best] < 0.5 and all(changes[pair] > _CLEARLY * changes[best] for pair in others):
        return best, True
    if changes[best] < 0.5:
        return usual if changes.get(usual, 1) < _CLEARLY * changes[best] else best, False

    # Nothing moves. Then the columns are the axis along which the mean changes most.
    def merit(pair: tuple[int, int]) -> float:
        sinogram = sinograms[pair]
        contrast = sinogram.mean(axis=0).std() - sinogram.mean(axis=1).std()
        return contrast * (_CLEARLY if pair == usual else 1 + 0.1 * math.log(len(sinogram)))

    best = max(sinograms, key=merit)
    return best if merit(best) > 0 else usual, False


def _only_fit(sinograms: dict[tuple[int, int], Array]) -> tuple[int, int] | None:
    """The pair whose sinogram fits a half or a full turn far better than the others, if any does."""
    misfits = {}
    for pair, drifting in sinograms.items():
        sinogram = level_in_air(drifting)
        if (
            min(sinogram.shape) >= _FEWEST_VIEWS
            and not (score := Consistency(sinogram, quick=True)).is_round
        ):
            arcs = (
                np.linspace(0, arc, len(sinogram), endpoint=False) for arc in (np.pi, 2 * np.pi)
            )
            fit = max(map(score.fit, arcs))
            misfits[pair] = math.inf if score.is_poor(fit) else fit.unexplained
    if math.isinf(min(misfits.values(), default=math.inf)):
        return None
    best, *others = sorted(misfits, key=misfits.__getitem__)
    return best if all(misfits[pair] > 5 * misfits[best] for pair in others) else None


def _line_integrals(plane: Array) -> Array:
    """Taking the logarithm of counts is right for the true order, and harms no other."""
    values = np.nan_to_num(tamed(plane)).astype(np.float64)
    if not (looks_like_intensity(values) or looks_like_intensity(values.T)):
        return values
    return -np.log(np.maximum(values, 0.01 * np.percentile(values, 99)))


def _change_of_mass(sinogram: Array) -> float:
    """The share of the change between views that is a change of their means. Noise makes it 1."""
    from scipy.ndimage import uniform_filter1d

    width = max(sinogram.shape[1] // 16, 1)
    smooth = uniform_filter1d(sinogram, width, axis=1)
    noise = find_noise(sinogram).overall ** 2 / width + 1e-6 * smooth.var() + 1e-300

    def share(values: Array) -> float:
        change = values.var(axis=0).mean()
        return 1.0 if change < 3 * noise else float(values.mean(axis=1).var() / change)

    # A beam that drifts changes the means too, but it lifts the air with them.
    return min(share(smooth), 0.05 + 3 * share(smooth - smooth.min(axis=1, keepdims=True)))
