"""Nonlinear diffusion filters for noisy projections (Son, Kim and Lee 2014)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from odlrecon.operators.algebra.base import ArrayOperator
from odlrecon.operators.support.arrays import require_space
from odlrecon.operators.support.compiled import in_parallel, kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive, whole

_PERONA_MALIK, _GEOMETRIC, _COMBINED = range(3)


class _Diffusion(ArrayOperator):
    _kind: int
    _default_K = 1.0  # times the noise
    _default_delta = 1.0

    def __init__(
        self,
        space: Space,
        n_iter: int,
        axes: Any,
        K: float | None = None,
        delta: float | None = None,
        a: float = 0,
        pm_step: float = 0,
        geometric_step: float | None = None,
    ) -> None:
        require_space(space)
        super().__init__(space, space)
        chosen = np.arange(space.ndim)[-2:] if axes is None else np.atleast_1d(axes)
        if (
            space.ndim > 3
            or chosen.dtype.kind != "i"
            or not np.all((-space.ndim <= chosen) & (chosen < space.ndim))
        ):
            raise InputError(
                f"axes must list axes of a space of up to 3 dimensions: not {axes!r} of "
                f"{space.shape}."
            )
        self.axes = tuple(sorted({int(axis) % space.ndim for axis in chosen}))
        self.n_iter = whole(n_iter, "n_iter", minimum=0)
        self.K = None if K is None else positive(K, "K")
        self.delta = None if delta is None else positive(delta, "delta", or_zero=True)
        if geometric_step is None:
            geometric_step = 0.5 / max(len(self.axes), 2)
        steps = {"a": a, "The step": pm_step, "The geometric step": geometric_step}
        self._constants = tuple(
            positive(value, name, or_zero=True) for name, value in steps.items()
        )

    def _apply(self, x: Array) -> Array:
        noise = _noise(x, self.axes) if self.K is None or self.delta is None else 0.0
        K = self.K or self._default_K * noise or 1.0
        delta = self._default_delta * noise if self.delta is None else self.delta
        active = np.isin(np.arange(3), np.add(self.axes, 3 - x.ndim))
        old = x.reshape((1,) * (3 - x.ndim) + x.shape).copy()
        new = np.empty_like(old)

        def step(start: int, stop: int) -> None:
            _diffuse(old, active, self._kind, K, delta, *self._constants, start, stop, new)

        for _ in range(self.n_iter):
            in_parallel(step, len(old), 10 * old.size)
            old, new = new, old
        return old.reshape(x.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(axes={self.axes}, n_iter={self.n_iter})"


class PeronaMalik(_Diffusion):
    """Diffusion that stops at edges: ``p ← p + (step / 4) Σ ∇ / (1 + (∇/K)²)``.

    The sum is over the differences ∇ to the four neighbours (over n axes, 4 becomes 2n). Nothing
    flows across the border, so the total is kept.

    Parameters
    ----------
    space : ODL space
    K : float, optional
        The difference, in counts, at which the flow is halved. The default is the noise measured
        in the input.
    step : float
        Above 1, the result can go negative.
    n_iter : int
    axes : sequence of int, optional
        The default is the last two, so each view of 3-D data is filtered as its own image. For a
        volume, use ``(0, 1)`` or ``(0, 1, 2)``.

    Examples
    --------
    >>> orc.PeronaMalik(odl.rn(3), K=4, n_iter=1)([0, 4, 0]).data.tolist()
    [1.0, 2.0, 1.0]
    """

    _kind = _PERONA_MALIK

    def __init__(
        self,
        space: Space,
        *,
        K: float | None = None,
        step: float = 1.0,
        n_iter: int = 8,
        axes: Any = None,
    ) -> None:
        super().__init__(space, n_iter, axes, K=K, delta=0, pm_step=step)


class GeometricDiffusion(_Diffusion):
    """Diffusion that removes spikes: ``p ← p + step Σ P² / (P² + D²) · (p₊ + p₋ − 2p)``.

    The sum is over the axes, with neighbours p₊ and p₋. ``D = max(|p₊ − p₋| − delta, 0)`` measures
    an edge, and ``P = |p − (p₊ + p₋)/2| − D/2`` a spike. ``axes`` is as in `PeronaMalik`.
    It does not keep the total: at a few counts per bin, about 3 % are lost.

    Parameters
    ----------
    delta : float, optional
        Smaller differences, in counts, are not edges. The default is the noise measured in the
        input.
    step : float, optional
        The default is 0.25, or 1/6 over three axes.
    n_iter : int
        More than 5 to 10 steps blur more than they clean.

    Examples
    --------
    >>> orc.GeometricDiffusion(odl.rn(5), delta=0, n_iter=1)([0, 0, 8, 0, 0]).data.tolist()
    [0.0, 0.0, 4.0, 0.0, 0.0]
    """

    _kind = _GEOMETRIC

    def __init__(
        self,
        space: Space,
        *,
        delta: float | None = None,
        step: float | None = None,
        n_iter: int = 3,
        axes: Any = None,
    ) -> None:
        super().__init__(space, n_iter, axes, K=1, delta=delta, geometric_step=step)


class CombinedDiffusion(_Diffusion):
    """`GeometricDiffusion` where ``|P| > a·D`` along every axis, and `PeronaMalik` elsewhere.

    The paper tests the signed P, which would remove only bright noise and so lose counts.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).poisson(20, (64, 64))
    >>> bool(orc.CombinedDiffusion(odl.rn((64, 64)))(noisy).data.std() < 0.4 * noisy.std())
    True
    """

    _kind = _COMBINED

    def __init__(
        self,
        space: Space,
        *,
        K: float | None = None,
        delta: float | None = None,
        a: float = 1.0,
        pm_step: float = 1.0,
        geometric_step: float | None = None,
        n_iter: int = 5,
        axes: Any = None,
    ) -> None:
        super().__init__(space, n_iter, axes, K, delta, a, pm_step, geometric_step)


def _noise(x: Array, axes: tuple[int, ...]) -> float:
    """The noise where the counts are. A median would be zero in sparse counts, so this is a mean."""
    axis = max(axes, key=lambda axis: x.shape[axis])
    if x.shape[axis] < 3:
        return 0.0
    line = np.moveaxis(x, axis, 0)
    level = np.abs(line[:-2] + line[1:-1] + line[2:])
    rough = np.sum(level * np.abs(np.diff(line, 2, axis=0)), dtype=np.float64)
    return math.sqrt(math.pi / 12) * float(rough) / (float(level.sum(dtype=np.float64)) or 1)


@kernel
def _diffuse(
    old: Array,
    active: Array,
    kind: int,
    K: float,
    delta: float,
    a: float,
    pm_step: float,
    geometric_step: float,
    start: int,
    stop: int,
    new: Array,
) -> None:
    """One step on planes ``start:stop``. A border pixel is its own outer neighbour."""
    planes, rows, length = old.shape
    flow, geometric = np.empty(length), np.empty(length)
    is_spike, padded = np.empty(length, np.bool_), np.empty(length + 2, old.dtype)
    pm_step /= 2 * active.sum()
    for i in range(start, stop):
        for j in range(rows):
            centre = old[i, j]
            flow[:], geometric[:], is_spike[:] = 0, 0, True
            for axis in range(3):
                if not active[axis]:
                    continue
                if axis == 0:
                    before, after = old[max(i - 1, 0), j], old[min(i + 1, planes - 1), j]
                elif axis == 1:
                    before, after = old[i, max(j - 1, 0)], old[i, min(j + 1, rows - 1)]
                else:
                    padded[0], padded[1:-1], padded[-1] = centre[0], centre, centre[-1]
                    before, after = padded[:-2], padded[2:]
                for k in range(length):
                    down, up = np.float64(before[k]) - centre[k], np.float64(after[k]) - centre[k]
                    edge = max(abs(up - down) - delta, 0.0)
                    spike = abs(0.5 * abs(up + down) - 0.5 * edge)
                    flow[k] += down / (1 + (down / K) ** 2) + up / (1 + (up / K) ** 2)
                    geometric[k] += spike**2 / (spike**2 + edge**2 + 1e-300) * (up + down)
                    is_spike[k] &= spike > a * edge
            target = new[i, j]
            for k in range(length):
                chosen = kind == _GEOMETRIC or (kind == _COMBINED and is_spike[k])
                target[k] = centre[k] + (
                    geometric_step * geometric[k] if chosen else pm_step * flow[k]
                )
